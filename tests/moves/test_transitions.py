"""Every kernel alone, on every reference, in all of their coordinates and by both routes."""

from functools import cache

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.inverses import Recursion
from pymc_pcn.maps.stages import Gather, Product
from pymc_pcn.maps.terms import Term
from pymc_pcn.moves.kernels import crank_nicolson, loop, widened
from pymc_pcn.moves.kernels.transition import Kernel, Move
from pymc_pcn.numerics.discovery import modules_in
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference, prior_reference
from pymc_pcn.references.geometry import POTENTIAL_SIGNATURE
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from tests import plain
from tests.one_step import assert_invariant, exact_draws
from tests.plain import first_states

KERNELS = {
    module.__name__.rpartition(".")[2]: getattr(module, "KERNEL", None) or Kernel(module.propose)
    for module in modules_in("pymc_pcn.moves.kernels")
    if getattr(getattr(module, "propose", None), "__module__", None) == module.__name__
}
LABELS, NO_PARAMS = np.array([1.0, 0, 0, 1, 1, 0, 1]), np.empty(0)
N_UNIFORMS = max(kernel.n_uniforms for kernel in KERNELS.values())


def phi(field, params, gradient):
    """Of a logistic regression."""
    if gradient.size:
        gradient[:] = 1 / (1 + np.exp(-field)) - LABELS
    return np.sum(np.log1p(np.exp(field)) - LABELS * field)


compiled_phi = cache(lambda: numba.njit(POTENTIAL_SIGNATURE)(phi))


@cache
def field_map_of(name):
    rng, everywhere = np.random.default_rng(0), slice(0, LABELS.size)
    if name == "bordered":
        walk = field_map_of("markov")
        border = Term(slice(20, 22), 0.8, (Product(rng.normal(size=(2, LABELS.size))),), everywhere)
        shared = {"border": [(np.arange(20), {}), (np.arange(20, 22), {})]}
        return FieldMap([*walk.terms, border], 22, walk.offset, shared)
    if name == "markov":  # a walk less its mean, which is a wide sum
        walk = Recursion((1, 20, 1), np.full((1, 1, 1, 1), 0.9))
        seen = Gather(rng.choice(20, LABELS.size), 20)
        mean = Product(np.full((20, 1), 1 / 20)), Product(-np.ones((1, LABELS.size)))
        terms = [Term(slice(0, 20), 0.7, (walk, *s), everywhere) for s in ((seen,), mean)]
        return FieldMap(terms, 20, rng.normal(0, 0.5, LABELS.size))
    field_map = plain.dense_map(
        rng.normal(0, 1.2, (LABELS.size, 4)), rng.normal(0, 0.5, LABELS.size)
    )
    field_map.is_dense = name == "dense"
    return field_map


def references(field_map):
    """None of them is the posterior's own approximation, so that there is much to correct."""
    rng, n = np.random.default_rng(1), field_map.n_modes
    yield "prior", prior_reference(n)
    yield "diagonal", Reference(rng.normal(0, 0.3, n), rng.uniform(0.3, 1.3, n))
    for kind in plain.implementations(ReferenceMeasure):
        for rank in (None, 2):
            if kind.cost(field_map, rank) is not None:
                root = (
                    rng.normal(0, 0.3, (rank, LABELS.size)) if rank else np.full(LABELS.size, 0.5)
                )
                quadratic = Quadratic(field_map.offset, 0.5 - LABELS, root, 0.0)
                yield f"{kind.name}{'-low' * bool(rank)}", kind.of(quadratic, field_map)


def every_setting():
    """Each reference's coordinates, under whatever arguments make them differ."""
    found = {}
    for name in ("dense", "matrix_free", "markov", "bordered"):
        field_map = field_map_of(name)
        for label, reference in references(field_map):
            for scope in (None, "active", "all"):
                for is_final in (False, True):
                    coordinates = reference.coordinates(field_map, scope, is_final)
                    geometry = coordinates.geometry(NO_PARAMS, NO_PARAMS)
                    kinds = type(coordinates).__name__, type(geometry.images).__name__
                    share = np.digitize(geometry.scales.size, [1, geometry.slope.size])
                    key = "-".join([label, *kinds, ("none", "some", "all")[share]])
                    found.setdefault(key, coordinates)
    return found


SETTINGS = every_setting()


CASES = [
    pytest.param(kernel, coordinates, id=f"{name}-{key}")
    for name, kernel in KERNELS.items()
    for key, coordinates in SETTINGS.items()
    if not kernel.uses_spectrum or (key.startswith("prior") and key.endswith("all"))
]


class Transition:
    def __init__(self, kernel, coordinates, n_kicks=1):
        self.kernel, self.coordinates, self.n_kicks = kernel, coordinates, n_kicks
        self.field_map, self.width = (
            coordinates.field_map,
            3.0 if kernel.propose is widened.propose else 1,
        )
        spectrum = np.linspace(1, 0.1, self.field_map.n_modes * kernel.uses_spectrum)
        self.geometry = coordinates.geometry(NO_PARAMS, spectrum)

    def log_likelihood(self, coeffs):
        return special.log_expit((2 * LABELS - 1) * self.field_map(coeffs)).sum(axis=-1)

    def log_density(self, coeffs):
        return self.log_likelihood(coeffs) - np.sum(coeffs**2, axis=-1) / 2

    def position(self, coeffs):
        field, gradient = self.field_map(coeffs), np.empty(LABELS.size)
        return Position(coeffs, field, phi(field, None, gradient), gradient)

    def proposal(self, coeffs, noise, uniforms):
        """Its end, and the log ratio that the kernel gives."""
        coordinates, geometry = self.coordinates, self.geometry
        here, there = first_states(coordinates, geometry, self.position(coeffs))
        lifted = coordinates.lift(noise[None], np.array([self.width]))[0]
        move = Move(lifted, uniforms, 0.6, self.n_kicks, self.width)
        log_ratio = self.kernel.propose(here, there, move, geometry, coordinates.potential(phi))
        rows = there.lifted[None], there.energy[:1], there.byproducts[None]
        end, field, potential, _ = (part[0] for part in coordinates.leave(*rows))
        assert np.abs(field - self.field_map(end)).max() < 1e-10
        assert abs(potential + self.log_likelihood(end)) < 1e-10
        return end.copy(), log_ratio

    def law(self, coeffs):
        """That of the proposal, measured from the code; None unless it is affine in the noise."""
        rng, n = np.random.default_rng(2), coeffs.size
        noises = np.vstack([np.zeros(n), np.eye(n), rng.normal(size=n)])
        mean, *ends, last = (self.proposal(coeffs, z, rng.random(N_UNIFORMS))[0] for z in noises)
        root = np.subtract(ends, mean)
        is_affine = np.allclose(mean + noises[-1] @ root, last, rtol=0, atol=1e-9)
        return stats.multivariate_normal(mean, root.T @ root) if is_affine else None

    def assert_exact(self):
        rng, n = np.random.default_rng(3), self.field_map.n_modes
        start = rng.normal(size=n)
        if (forward := self.law(start)) is None:
            return self.assert_one_step()
        end, log_ratio = self.proposal(start, rng.normal(size=n), rng.random(N_UNIFORMS))
        expected = self.log_density(end) + self.law(end).logpdf(start)
        expected -= self.log_density(start) + forward.logpdf(end)
        assert log_ratio == pytest.approx(expected, abs=1e-8)

    def run(self, coeffs, potential, widths, substeps, rng):
        """The loop takes the widened move in place of any kernel, by the width."""
        kernel = crank_nicolson.KERNEL if self.width > 1 else self.kernel
        steps = np.full(widths.size, 0.6), np.full(widths.size, self.n_kicks), widths
        given = self.coordinates, self.geometry, potential, self.position(coeffs), steps
        return loop.run(kernel, *given, substeps, rng)

    def assert_one_step(self):
        """A step of several transitions, over which a bias grows."""
        rng, n = np.random.default_rng(4), self.field_map.n_modes
        starts = exact_draws(lambda r, m: r.normal(size=(m, n)), self.log_likelihood, 1000, rng)
        potential = compiled_phi() if self.kernel in KERNELS.values() else phi
        ends = [self.run(row, potential, np.full(4, self.width, float), 4, rng) for row in starts]
        assert_invariant(starts, np.array([end.coeffs[0] for end in ends]), self.log_density)


@pytest.mark.parametrize(("kernel", "coordinates"), CASES)
def test_it_keeps_the_posterior(kernel, coordinates):
    """By the plain Metropolis–Hastings ratio if the proposal is Gaussian, or else by one step."""
    transition, path = Transition(kernel, coordinates), Transition(kernel, coordinates, 3)
    transition.assert_exact()
    inputs = *np.ones((2, coordinates.field_map.n_modes)), np.full(N_UNIFORMS, 0.3)
    if path.proposal(*inputs)[1] != transition.proposal(*inputs)[1]:
        path.assert_exact()


@pytest.mark.parametrize(("kernel", "coordinates"), CASES)
def test_both_routes_make_the_same_chain(kernel, coordinates):
    transition, start = Transition(kernel, coordinates, 2), np.zeros(coordinates.field_map.n_modes)
    widths = np.resize([1.0] if kernel.uses_spectrum else [transition.width, 1.0, 3.0], 60)
    python, compiled = (
        transition.run(start, f, widths, 2, np.random.default_rng(0)) for f in (phi, compiled_phi())
    )
    assert np.ptp(python.coeffs, axis=0).all()
    np.testing.assert_allclose(compiled.coeffs, python.coeffs, atol=1e-9)
    np.testing.assert_allclose(compiled.potentials, -transition.log_likelihood(python.coeffs))


def too_eager(*arguments):
    return 0.5 * crank_nicolson.propose(*arguments)


@pytest.mark.parametrize("judge", [Transition.assert_exact, Transition.assert_one_step])
def test_a_wrong_kernel_fails(judge):
    with pytest.raises(AssertionError, match=r"errors off|Obtained"):
        judge(Transition(Kernel(too_eager), next(iter(SETTINGS.values()))))

"""Problems made of plain arrays, and every implementation of an interface, for shared tests."""

import importlib
import pkgutil
from dataclasses import replace

import numpy as np

from pymc_pcn.engine.chain import Chain
from pymc_pcn.engine.options import Options
from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stages import Product
from pymc_pcn.maps.terms import Term
from pymc_pcn.moves.kernels import crank_nicolson, hamiltonian, langevin
from pymc_pcn.moves.kernels.loop import blank_states
from pymc_pcn.moves.kernels.transition import complete
from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Context, Posterior
from tests.moments import weighted_moments

KERNELS = {
    "crank_nicolson": (crank_nicolson.KERNEL, 0.234),
    "langevin": (langevin.KERNEL, 0.54),
    "hamiltonian": (hamiltonian.KERNEL, 0.75),
}
BASIS = np.array([[1.1, 0.4], [0.8, -0.3], [0.3, -0.8]])
OFFSET, COUNTS = np.array([0.4, -0.2, 0.1]), np.array([0, 3, 1])


def dense_map(matrix, offset):
    size, n_modes = matrix.shape
    term = Term(slice(0, n_modes), 1.0, (Product(matrix.T),), slice(0, size))
    return FieldMap([term], n_modes, offset)


def bordered(field_map):
    """The same map, with its last mode taken for a border."""
    matrix, n = field_map.apply(np.eye(field_map.n_modes)), field_map.n_modes
    spans, outputs = (slice(0, n - 1), slice(n - 1, n)), slice(0, field_map.size)
    terms = [Term(span, 1.0, (Product(matrix[span]),), outputs) for span in spans]
    shared = {"border": [(np.arange(n)[span], {}) for span in spans]}
    return FieldMap(terms, n, field_map.offset, shared)


def suited(kind, field_map):
    return field_map if kind.cost(field_map, None) else bordered(field_map)


def implementations(interface):
    """Each subclass in the interface's folder, so that a new file is tested with no edit here."""
    package = interface.__module__.rpartition(".")[0]
    walked = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    found = [item for info in walked for item in vars(importlib.import_module(info.name)).values()]
    kinds = {kind for kind in found if isinstance(kind, type) and issubclass(kind, interface)}
    kinds = {kind for kind in kinds if getattr(kind, "is_exact", True)}  # others have own tests
    return sorted(kinds - {interface}, key=lambda kind: kind.__name__)


def first_states(coordinates, geometry, at):
    here, there = blank_states(geometry, *coordinates.enter(at))
    complete(here, geometry)
    return here, there


def poisson(field):
    return (np.exp(field) - COUNTS * field).sum(axis=-1)


def counts(has_scale, with_gradient, change=lambda field_map: field_map):
    """Counts of exp(field), which a solver hands on. θ, if any, is the log of the amplitude."""

    def condition(hyper, previous=None):
        field_map = change(dense_map(np.exp(hyper.sum()) * BASIS, OFFSET))
        return Context(field_map, hyper=hyper, log_prior=-2 * hyper @ hyper)

    likelihood = Likelihood(
        value=lambda u, params, out: [poisson(out)],
        gradient=lambda u, params, out: [poisson(out), np.exp(out) - COUNTS],
        partials=lambda u, params, out: [poisson(out), np.zeros(3), np.exp(out) - COUNTS],
        solve=lambda u, params: u.copy(),
        n_outputs=3,
    )
    first = condition(np.zeros(int(has_scale)))
    return Posterior(likelihood, first, condition, has_scale, with_gradient=with_gradient)


def truth(has_scale):
    """The moments of the coefficients, followed by θ, by quadrature."""
    axes = [np.linspace(-6, 6, 161)] * 2 + [np.linspace(-3, 3, 81)] * has_scale
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    coeffs, hyper = grid[:, :2], grid[:, 2:].sum(axis=1, keepdims=True)
    field = OFFSET + np.exp(hyper) * coeffs @ BASIS.T
    log_weights = -poisson(field) - (coeffs**2).sum(axis=1) / 2 - 2 * hyper[:, 0] ** 2
    return weighted_moments(grid, log_weights, jointly=True)


def new_chain(name, has_scale, **plan):
    kernel, target_accept = KERNELS[name]
    options = Options(0.2, target_accept, 1 if kernel.uses_path else 3, False, None, "low_rank")
    chain = Chain(kernel, options, counts(has_scale, kernel.uses_gradient))
    chain.plan = replace(chain.plan, **plan)
    return chain


def advance(chain, count, is_tuning, rng):
    rows = []
    while len(rows) < count:
        coeffs, _ = chain.advance(is_tuning, rng)
        rows += [np.r_[row, chain.posterior.context.hyper] for row in coeffs]
    return np.array(rows)[None]


def sample(chain, draws=1500, tune=210):
    rng, posterior = np.random.default_rng(1), chain.posterior
    chain.start(posterior.locate(np.zeros(2), posterior.context), True, rng)
    advance(chain, tune, True, rng)
    chain.end_tuning(rng)
    return advance(chain, draws, False, rng)

"""Each acceptance ratio against the plain Metropolis–Hastings ratio, in the coefficients."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from pymc_pcn.moves.kernels import crank_nicolson, hamiltonian, langevin, marginal, widened
from pymc_pcn.moves.kernels.transition import Move
from pymc_pcn.moves.proposals.transport import transport
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference
from tests.plain import dense_map, first_states

N_MODES, SIZE = 5, 7
SHAPES = ["prior", "diagonal", "low_rank", "full_rank"]
quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
cases = given(seed=st.integers(0, 2**32 - 1), beta=st.floats(0.02, 1))


def random_reference(shape, rng):
    if shape == "prior":
        return Reference(np.zeros(N_MODES), np.ones(N_MODES))
    rank = 2 if shape == "low_rank" else N_MODES
    directions = np.linalg.qr(rng.normal(size=(N_MODES, rank)))[0].T
    mean, variances = rng.normal(0, 0.5, N_MODES), rng.uniform(0.1, 1.5, rank)
    return Reference(mean, variances, None if shape == "diagonal" else directions)


def covariance_of(reference):
    directions = np.eye(N_MODES) if reference.directions is None else reference.directions
    return np.eye(N_MODES) + directions.T * (reference.variances - 1) @ directions


class Trial:
    """One proposal from a random point of a random logistic model."""

    def __init__(self, propose, shape, scope, seed, beta, n_kicks=1, matrix_free=False, width=1.0):
        rng = np.random.default_rng(seed)
        self.basis, self.offset = rng.normal(0, 0.6, (SIZE, N_MODES)), rng.normal(size=SIZE)
        self.labels = rng.integers(2, size=SIZE)
        field_map = dense_map(self.basis, self.offset)
        field_map.is_dense = not matrix_free
        self.reference = reference = random_reference(shape, rng)
        self.covariance = covariance_of(reference)
        self.spectrum = np.r_[1.0, rng.uniform(0, 1, N_MODES - 1)]
        # The projection onto the coordinates that the gradient acts on.
        self.kicked = np.eye(N_MODES)
        if scope == "active" and reference.directions is not None:
            self.kicked = reference.directions.T @ reference.directions

        coordinates = reference.coordinates(field_map, scope, is_final=bool(seed % 2))
        spectrum = self.spectrum if propose is marginal.propose else np.empty(0)
        geometry = coordinates.geometry(np.empty(0), spectrum)
        self.start, gradient = rng.normal(size=N_MODES), np.empty(SIZE)
        field = field_map(self.start)
        at = Position(self.start, field, self.phi(field, None, gradient), gradient)
        here, there = first_states(coordinates, geometry, at)
        self.noise = rng.normal(size=N_MODES)
        move = Move(
            coordinates.lift(self.noise[None], np.array([width]))[0],
            np.empty(0),
            beta,
            n_kicks,
            width,
        )
        self.log_ratio = propose(here, there, move, geometry, self.phi)
        self.end = coordinates.leave(there.lifted[None], None, None)[0][0]
        np.testing.assert_allclose(there.field, field_map(self.end), atol=1e-10)

    def phi(self, field, params, gradient):
        gradient[:] = 1 / (1 + np.exp(-field)) - self.labels
        return np.sum(np.logaddexp(0, field) - self.labels * field)

    def log_posterior(self, coeffs):
        return (
            -self.phi(self.offset + self.basis @ coeffs, None, np.empty(SIZE)) - coeffs @ coeffs / 2
        )

    def residual_gradient(self, coeffs):
        """The gradient of minus the log of posterior over reference, where it acts."""
        self.phi(self.offset + self.basis @ coeffs, None, gradient := np.empty(SIZE))
        own = np.linalg.solve(self.covariance, coeffs - self.reference.mean)
        return self.kicked @ (self.basis.T @ gradient + coeffs - own)

    def assert_plain_ratio(self, mean_from, covariance):
        step = linalg.sqrtm(covariance).real @ self.noise
        np.testing.assert_allclose(self.end, mean_from(self.start) + step, atol=1e-8)
        plain = self.log_posterior(self.end) - self.log_posterior(self.start)
        plain += stats.multivariate_normal.logpdf(self.start, mean_from(self.end), covariance)
        plain -= stats.multivariate_normal.logpdf(self.end, mean_from(self.start), covariance)
        assert self.log_ratio == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@quick
@cases
def test_crank_nicolson(shape, seed, beta):
    trial = Trial(crank_nicolson.propose, shape, None, seed, beta)
    rho, mean = np.sqrt(1 - beta**2), trial.reference.mean
    trial.assert_plain_ratio(lambda x: mean + rho * (x - mean), beta**2 * trial.covariance)


@pytest.mark.parametrize("shape", SHAPES)
@quick
@cases
def test_widened(shape, seed, beta):
    trial = Trial(widened.propose, shape, None, seed, beta, width=1.6)
    rho, reference = np.sqrt(1 - beta**2), trial.reference
    variances = np.maximum(reference.variances, np.minimum(1.6**2 * reference.variances, 1))
    covariance = covariance_of(Reference(reference.mean, variances, reference.directions))
    trial.assert_plain_ratio(lambda x: rho * x + (1 - rho) * reference.mean, beta**2 * covariance)


SCOPES = pytest.mark.parametrize(
    ("scope", "matrix_free"), [("active", False), ("all", False), ("all", True)]
)


@SCOPES
@pytest.mark.parametrize("shape", SHAPES)
@quick
@cases
def test_langevin(shape, scope, matrix_free, seed, beta):
    trial = Trial(langevin.propose, shape, scope, seed, beta, matrix_free=matrix_free)
    rho, mean = np.sqrt(1 - beta**2), trial.reference.mean

    def mean_from(x):
        return mean + rho * (x - mean) - (1 - rho) * trial.covariance @ trial.residual_gradient(x)

    trial.assert_plain_ratio(mean_from, beta**2 * trial.covariance)


@quick
@given(seed=st.integers(0, 2**32 - 1), beta=st.floats(0.02, 0.999))
def test_marginal_is_the_proposal_of_titsias_and_papaspiliopoulos(seed, beta):
    trial = Trial(marginal.propose, "prior", "all", seed, beta)
    rho, prior = np.sqrt(1 - beta**2), trial.spectrum
    delta = 2 * (1 - rho) / rho
    a = 1 / (1 / prior + 2 / delta)

    def mean_from(x):
        u, gradient = np.sqrt(prior) * x, -trial.residual_gradient(x) / np.sqrt(prior)
        return a * (2 / delta * u + gradient) / np.sqrt(prior)

    trial.assert_plain_ratio(mean_from, np.diag((2 / delta * a**2 + a) / prior))


@SCOPES
@pytest.mark.parametrize("shape", SHAPES)
@quick
@cases
def test_hamiltonian_ratio_is_the_change_in_total_energy(shape, scope, matrix_free, seed, beta):
    trial = Trial(hamiltonian.propose, shape, scope, seed, beta, 3, matrix_free)
    angle, mean, covariance = np.arcsin(beta), trial.reference.mean, trial.covariance

    def energy(x, v):
        return v @ np.linalg.solve(covariance, v) / 2 - trial.log_posterior(x)

    x, v = trial.start, linalg.sqrtm(covariance).real @ trial.noise
    before = energy(x, v)
    for _ in range(3):
        v = v - angle / 2 * covariance @ trial.residual_gradient(x)
        turned = (x - mean + 1j * v) * np.exp(-1j * angle)
        x, v = mean + turned.real, turned.imag
        v = v - angle / 2 * covariance @ trial.residual_gradient(x)
    np.testing.assert_allclose(trial.end, x, atol=1e-8)
    assert trial.log_ratio == pytest.approx(before - energy(x, v), abs=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_transport_is_reversible_and_has_the_right_jacobian(shape):
    rng = np.random.default_rng(0)
    start, end = random_reference("low_rank", rng), random_reference(shape, rng)
    coeffs = rng.normal(size=N_MODES)
    moved, log_ratio = transport(coeffs, start, end)
    np.testing.assert_allclose(transport(moved, end, start)[0], coeffs)
    jacobian = [transport(coeffs + row, start, end)[0] - moved for row in np.eye(N_MODES)]
    plain = np.linalg.slogdet(jacobian)[1] + (coeffs @ coeffs - moved @ moved) / 2
    assert log_ratio == pytest.approx(plain, abs=1e-10)

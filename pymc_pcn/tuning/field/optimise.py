"""The posterior's mode, by Newton's method."""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import cheapest, kinds, reference_of
from pymc_pcn.references.dense_cholesky import DenseCholesky
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.field.curvature import diagonal_curvature, hessian_product, is_pointwise
from pymc_pcn.tuning.field.trust import is_stiff
from pymc_pcn.tuning.survival import survived

MAX_NEWTON_STEPS = 50
MAX_SOLVES = 1000  # for products with the Hessian


class _BudgetSpent(Exception):
    pass


def find_mode(posterior: Posterior, start: np.ndarray) -> np.ndarray:
    """The best coefficients found. It need not converge: tuning only starts from here."""
    field_map, field = posterior.field_map, posterior.field_map(start)
    kind = cheapest(field_map, None, True)[0]
    if kind in kinds() and kinds()[kind].keeps_diagonal:
        gradient = posterior.gradient(field)[1]
        diagonal = np.maximum(diagonal_curvature(posterior, field, gradient), 0)
        is_hard = kind != DenseCholesky.name or is_stiff(field_map, diagonal)
        if is_hard and is_pointwise(posterior, field, gradient):
            return _by_factorisation(posterior, start, kind)
    return _in_trust_region(posterior, start)


@np.errstate(all="ignore")
def has_one_mode(posterior: Posterior, coeffs: np.ndarray, spread: np.ndarray) -> bool:
    """Whether Φ looks like a sum of convex terms, one a value, along a line through the prior."""
    if posterior.is_expensive or posterior.likelihood.gradient is None:
        return False
    line = spread * np.random.default_rng(0).standard_normal(coeffs.size)
    fields = posterior.field_map(coeffs + np.outer([-1, -0.3, -0.03, 0, 0.03, 0.3, 1], line))
    gradients = np.array([posterior.gradient(field)[1] for field in fields])
    rises = np.diff(gradients, axis=0) * np.sign(np.diff(fields, axis=0))
    is_moved = np.abs(np.diff(fields, axis=0)) > 1e-9 * np.abs(fields[1:])
    return not (is_moved & (rises < -1e-6 * np.abs(gradients[1:]) - 1e-9)).any()


def _by_factorisation(posterior: Posterior, coeffs: np.ndarray, kind: str) -> np.ndarray:
    """A Markov prior, or a covariate in a huge unit, defeats conjugate gradients."""
    field_map = posterior.field_map
    for _ in range(MAX_NEWTON_STEPS):
        field = field_map(coeffs)
        gradient = posterior.gradient(field)[1]
        curvature = diagonal_curvature(posterior, field, gradient)
        quadratic = Quadratic(field, gradient, np.maximum(curvature, 0) ** 0.5, 0, kind)
        step = reference_of(quadratic, field_map).mean - coeffs
        coeffs, gain = descend(posterior, coeffs, step, np.zeros((1, field.size)))
        if not gain > 1e-2:
            break
    return coeffs


def descend(
    posterior: Posterior, coeffs: np.ndarray, step: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, float]:
    """Along `step`, shortened until it gains, with Φ averaged over these shifts of the field."""

    def potential(at: np.ndarray) -> float:
        return float(np.mean([posterior.potential(u) for u in posterior.field_map(at) + shifts]))

    level = potential(coeffs)
    for _ in range(40):
        trial = coeffs + step
        if (gain := level - potential(trial) - step @ (coeffs + trial) / 2) > 0:
            return trial, gain
        step = step / 3
    return coeffs, 0.0


def _in_trust_region(posterior: Posterior, start: np.ndarray) -> np.ndarray:
    field_map = posterior.field_map
    budget = min(MAX_SOLVES, posterior.solves_left / 4) if posterior.is_expensive else 5000
    best = np.inf, start
    latest: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def objective(coeffs: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, latest
        field = field_map(coeffs)
        potential, gradient = posterior.gradient(field)
        latest = coeffs.copy(), field, gradient
        value = potential + coeffs @ coeffs / 2
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(coeffs)
        if value < best[0]:
            best = value, latest[0]
        return value, coeffs + field_map.adjoint(gradient)

    def curvature(coeffs: np.ndarray, direction: np.ndarray) -> np.ndarray:
        nonlocal budget
        budget -= 1
        if budget < 0:
            raise _BudgetSpent
        if latest is None or not np.array_equal(latest[0], coeffs):
            objective(coeffs)
        assert latest is not None
        product = hessian_product(posterior, latest[1], latest[2], field_map.apply(direction))
        return direction + field_map.adjoint(product)

    options = {"gtol": 1e-3, "maxiter": 400, "initial_trust_radius": 3.0}
    with suppress(_BudgetSpent), survived("the search for the mode"), np.errstate(all="ignore"):
        minimize(objective, start, jac=True, hessp=curvature, method="trust-ncg", options=options)
    return best[1]

"""The posterior's mode, by Newton's method in a trust region."""

import contextlib

import numpy as np
from scipy.optimize import minimize

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.tuning.curvature import hessian_product


class _BudgetSpent(Exception):
    pass


def find_mode(posterior: Posterior, start: np.ndarray) -> np.ndarray:
    """The best coefficients found. It need not converge: tuning only starts from here."""
    field_map = posterior.field_map
    budget = 1000 if posterior.is_expensive else 5000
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

    options = {"gtol": 1e-3, "maxiter": 100, "initial_trust_radius": 3.0}
    with contextlib.suppress(_BudgetSpent), np.errstate(all="ignore"):
        minimize(objective, start, jac=True, hessp=curvature, method="trust-ncg", options=options)
    return best[1]

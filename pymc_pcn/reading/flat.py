"""Flat priors: whether the data hold them, and how wide a Gaussian must be to stand in for one."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.reading.target import Target
from pymc_pcn.symbolic.evaluator import Evaluator, Point

# The stand-in's width over that of the likelihood, the others held fixed. Wider suits covariates
# that are more nearly collinear, and costs precision.
MARGIN = 1000.0
JOINT_MARGIN = 10.0  # the same, over their joint reach
FARTHEST = 4.0**24
MAX_TESTED = 500  # flat coefficients; of more, a sample is tested, each alone
DRIFTED = 20.0  # widths of the stand-in: only a chain that nothing holds goes so far


def improper(cause: str, remedy: str = "Give it a proper prior, such as pm.Normal") -> ValueError:
    return ValueError(f"The posterior is improper: {cause}. {remedy}.")


def stand_in_widths(target: Target, point: Point) -> np.ndarray:
    """One for each flat coefficient of a `target` that was read with widths of 1."""
    context, graph, flat = target.condition(point), target.graph, target.flat
    start = np.nan_to_num(target.whiten(point, context))
    evaluators = [Evaluator([x]) for x in (graph.value, graph.gradient) if x is not None]

    def evaluate(order: int, coeffs: np.ndarray) -> np.ndarray:
        with suppress(Infeasible):
            inputs = {"u": context.field_map(coeffs), "params": context.params}
            return evaluators[order].read(evaluators[order](inputs), *evaluators[order].outputs)
        return np.full((context.field_map.size,) * order, np.nan)

    def potential(coeffs: np.ndarray) -> float:
        """Without the part that takes the stand-in out."""
        return float(evaluate(0, coeffs) + coeffs[flat] @ coeffs[flat] / 2)

    def gradient(coeffs: np.ndarray) -> np.ndarray:
        return (context.field_map.adjoint(evaluate(1, coeffs)) + coeffs)[flat]

    if not np.isfinite(potential(start)):
        return np.full(flat.size, MARGIN)
    _require_data_on_each_part(target, point, lambda at: potential(target.whiten(at, context)))
    reaches, stride = np.empty((flat.size, 2)), -(-flat.size // MAX_TESTED)
    for span in target.spans:
        own = np.flatnonzero((span.start <= flat) & (flat < span.stop))
        if found := [_reach(potential, start, index, target) for index in flat[own[::stride]]]:
            reaches[own] = found if stride == 1 else np.max(found, axis=0)
    local = np.sqrt(reaches.prod(axis=1))
    widths = np.maximum(MARGIN * local, 3 * reaches.max(axis=1))
    if 1 < flat.size <= MAX_TESTED and graph.gradient is not None:
        _require_full_rank(gradient, start, local, target)
        widths = np.maximum(widths, JOINT_MARGIN * _joint_reach(gradient, start, local, flat))
    return widths


def _joint_reach(
    gradient: Callable, start: np.ndarray, steps: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """Newton's step plus a standard deviation, or zeros if the potential is not convex here."""
    rows = []
    for index, step in zip(flat, 1e-3 * steps, strict=True):
        shift = step * (np.arange(start.size) == index)
        rows.append(steps * (gradient(start + shift) - gradient(start - shift)) / 2e-3)
    values, vectors = np.linalg.eigh(np.nan_to_num(rows, posinf=0, neginf=0))
    if not values[0] > 1e-10 * max(values[-1], 1):
        return np.zeros(flat.size)
    inverse = vectors / values @ vectors.T
    return steps * (np.abs(inverse @ (steps * gradient(start))) + np.sqrt(np.diag(inverse)))


def _require_data_on_each_part(target: Target, point: Point, potential: Callable) -> None:
    for name, gaussian in zip(target.block_names, target.gaussians, strict=True):
        for part, nodes in gaussian.loose_parts().items():
            shifted, values = np.array(point[name], float), []
            for _ in range(3):
                values.append(potential({**point, name: shifted}))
                shifted[nodes] += 0.61
            if np.allclose(values, values[0], rtol=1e-11, atol=1e-9):
                raise improper(
                    f"the graph of {name!r} is disconnected, and {part} has no data",
                    "Link that part to the rest, leave it out, or use pymc_pcn.Besag",
                )


def _reach(potential: Callable, start: np.ndarray, index: int, target: Target) -> list[float]:
    """How far the coefficient must go, either way, for the potential to rise by 1."""
    level, found = potential(start) + 1, []

    def has_risen(step: float) -> bool:
        coeffs = start.copy()
        coeffs[index] += step
        # The stand-in's own term is added and taken out, which rounds.
        return not potential(coeffs) < level + 1e-13 * step**2

    for step in (1.0, -1.0):
        while abs(step) > 1 / FARTHEST and has_risen(step / 4):
            step /= 4
        while not has_risen(step):
            step *= 4
            if abs(step) > FARTHEST:
                raise improper(f"{target.name_of(index)!r} has a flat prior, and no data bound it")
        found.append(abs(step))
    return found


def _require_full_rank(
    gradient: Callable, start: np.ndarray, steps: np.ndarray, target: Target
) -> None:
    """Along a direction that the data do not see, every gradient is zero."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(steps.size + 10):
        coeffs = start.copy()
        coeffs[target.flat] += steps * rng.normal(size=steps.size) / np.sqrt(steps.size)
        rows.append(steps * gradient(coeffs))
    if np.isfinite(rows).all():
        _, values, vectors = np.linalg.svd(rows, full_matrices=False)
        if values[-1] < 1e-13 * values[0]:
            names = {target.name_of(i) for i in target.flat[np.abs(vectors[-1]) > 1e-3]}
            raise improper(
                f"the data leave free a combination of the flat coefficients in {sorted(names)}",
                "Remove a collinear covariate, or give them proper priors, such as pm.Normal",
            )


def require_no_drift(target: Target, coeffs: np.ndarray) -> None:
    if target.flat.size and (sizes := np.abs(coeffs[target.flat])).max() > DRIFTED:
        name = target.name_of(target.flat[sizes.argmax()])
        raise improper(f"{name!r} has a flat prior and drifts without bound, as under separation")

"""A curvature kept entry by entry: with its signs, and the coupling of several predictors."""

from dataclasses import replace

import numpy as np

from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.choice import cheapest_cholesky
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.quadratic import Quadratic

SMALL_FIELD = 64  # up to this size a dense Hessian is cheap, and its transitions are compiled
N_DIFFERENCES = 300  # for a Hessian, which is averaged over as many draws as they allow
MOST_FOLLOWED = 8  # colours, each of which takes two gradients at each θ
CHEAP = 2e8  # operations that following may add to a move of θ


def nudged(context: Context) -> Context:
    return Context(context.field_map, context.params * 1.001)


def _entries(
    posterior: Posterior, coupling: Coupling, field: np.ndarray, context: Context
) -> np.ndarray:
    shift = np.sqrt(posterior.difference_step * np.maximum(np.abs(field), 1)) / 10
    entries = coupling.measure(lambda u: posterior.gradient(u, context)[1], field, shift)[1]
    return np.nan_to_num(entries, nan=0.0, posinf=0.0, neginf=0.0)


def coupled_quadratic(
    posterior: Posterior, blank: Quadratic, fields: np.ndarray
) -> Quadratic | None:
    """With the Hessian averaged over some of `fields`, if it is sparse and not small."""
    coupling = posterior.coupling if blank.centre.size > SMALL_FIELD else None
    if coupling is None or not (kind := cheapest_cholesky(posterior.field_map)[0]):
        return None
    anchors = fields[:: -(len(fields) * len(coupling.masks) // N_DIFFERENCES + 1)]
    entries = [_entries(posterior, coupling, field, posterior.context) for field in anchors]
    return replace(blank, factorisation=kind).with_entries(coupling, np.mean(entries, axis=0))


def kind_to_follow(posterior: Posterior, coupling: Coupling, field: np.ndarray) -> str | None:
    """The factorisation in which the curvature is to follow Φ's parameters entry by entry.

    None if one factor does as well, as for a Gaussian likelihood, or if it would cost too much.
    """
    field_map, context = posterior.field_map, posterior.context
    if posterior.is_expensive or not posterior.params_move or len(coupling.masks) > MOST_FOLLOWED:
        return None
    here, there, moved = (
        _entries(posterior, coupling, *own)
        for own in ((field, context), (field, nudged(context)), (1.1 * field, nudged(context)))
    )
    if _is_multiple(moved, here) or np.array_equal(there, here):
        return None
    # If only the lean changes the curvature's shape, following it is worth no new Gram matrix.
    allowance = 1 if _is_multiple(there, here) else CHEAP
    kind, cost = cheapest_cholesky(field_map, curvature_moves=True)
    return kind if kind and cost < allowance + cheapest_cholesky(field_map)[1] else None


def _is_multiple(entries: np.ndarray, of: np.ndarray) -> bool:
    factor = of @ entries / (of @ of or 1)
    return bool(np.abs(entries - factor * of).sum() <= 1e-6 * np.abs(of).sum())

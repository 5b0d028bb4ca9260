"""One Metropolis–Hastings move of the hyperparameters, carrying the coefficients along."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_pcn.adaptation.hyper import HyperProposal
from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.transport import transport
from pymc_pcn.model.cut import consecutive, flatten
from pymc_pcn.model.evaluator import Infeasible
from pymc_pcn.steps.audit import Visit
from pymc_pcn.steps.posterior import Posterior
from pymc_pcn.steps.state import ChainState


def move_hyper(
    state: ChainState,
    posterior: Posterior,
    proposal: HyperProposal,
    guide: Callable[[FieldMap], Reference],
    is_tuning: bool,
    rng: np.random.Generator,
) -> Visit:
    """Update `state` and the posterior's context. Returns the proposal."""
    target, here, context = posterior.target, state.position, posterior.current
    old = [state.values[name] for name in target.hyper_names]
    vector, log_ratio, is_independent = proposal.draw(flatten(old), rng)
    spans = consecutive([value.size for value in old])
    values = dict(state.values)
    for name, value, span in zip(target.hyper_names, old, spans, strict=True):
        values[name] = vector[span].reshape(value.shape).astype(value.dtype)

    probability, visit = 0.0, Visit(values, None, None)
    try:
        with np.errstate(all="ignore"):
            new = target.condition(values, context)
            if not np.isfinite(new.log_prior):
                raise Infeasible("the prior of the hyperparameters is not finite")
            ends = guide(context.field_map), guide(new.field_map)
            coeffs, log_transport = transport(here.coeffs, *ends)
    except (Infeasible, np.linalg.LinAlgError):
        pass
    else:
        changed = frozenset(target.hyper_names)
        there = posterior.relocate(replace(here, coeffs=coeffs), changed, new)
        log_ratio += log_transport + new.log_prior - context.log_prior
        log_ratio += here.potential - there.potential
        visit = Visit(values, new, there)
        probability = (
            0.0 if visit.has_failed or np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))
        )
        if rng.random() < probability:
            state.position, state.values, posterior.context = there, values, new
    if is_tuning:
        current = flatten([state.values[name] for name in target.hyper_names])
        proposal.observe(current, probability, is_independent)
    return visit

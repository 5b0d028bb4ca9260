"""Leave-out cross-validation, with the latent field integrated out (Vehtari et al., 2016)."""

import logging
import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse, special

from pymc_pcn.checking.cavities import Cavities, Estimate, Marginalised, Refactored
from pymc_pcn.checking.fitted import N_SURVEYED, Fitted, Sample, progress, spaced
from pymc_pcn.checking.observations import Observations, Pointwise
from pymc_pcn.checking.sites import Approximation
from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.references.choice import cheapest_exact

_log = logging.getLogger("pymc.pcn")

OPERATIONS = 4e10  # which decide how many draws of θ are used, between these:
N_DRAWS = 100, 1000
N_POINTS, N_POINTS_IF_FIXED = 64, 4096  # of the field, at each θ
MOST_COLOURS = 8  # groups that read one value, past which its variable is not integrated out
FEW_GROUPS = 40  # values for each group, from which a factorisation for each is cheaper
MOST_UNEVENNESS = 4.0
MOST_SPREAD = 2.5  # the draws' mean square about the approximation, over its variance
MOST_DISCREPANCY = 0.1  # in the mean log-likelihood, beyond four Monte Carlo errors
FLAG = 1.0  # the least Pareto k that a point gets where the approximation fails


def loo(
    result: Any,
    *,
    model: pm.Model | None = None,
    var_name: Any = None,
    groups: Any = None,
    progressbar: bool = True,
) -> Any:
    """Estimate how well the model predicts each observation, or group, from all the others.

    ``az.loo`` fails where an observation has an effect nearly to itself. This integrates the
    Gaussian variables out for each draw of the others, and then weights those draws as ArviZ does.

    Parameters
    ----------
    result
        The draws of every free variable, from any sampler.
    model
        The model that was sampled; by default, the one in context.
    var_name
        The observed variable, or a list of them. It may be omitted if there is only one.
    groups
        A label for each observation. Those with the same label are left out together. For several
        variables, a dict of labels by name.
    progressbar
        Whether to show progress.

    Returns
    -------
    ELPDData
        What ``az.loo(pointwise=True)`` returns, for ``az.compare`` and ArviZ's plots. Its ``pit``
        has each observation's leave-out probability of a smaller value, with ties counted half.
        Where the approximation itself fails, ``pareto_k`` is set to 1 or more, with a warning.
    """
    sample = Sample(result, model, "loo")
    observations = Observations(sample.model, sample.start, var_name, groups)
    with BLAS.single(), np.errstate(all="ignore"):
        fitted, pointwise, cavities, moments = _plan(sample, observations)
        field_map, count = fitted.context.field_map, observations.template.size
        cost = cheapest_exact(field_map, False)[1] * (1 + count * isinstance(cavities, Refactored))
        cost += 2e4 * field_map.size + (cavities.n_evaluations * 2e6 if cavities else 0)
        n_draws = np.clip(OPERATIONS / cost, *N_DRAWS)
        indices = spaced(0, sample.size, n_draws if cavities else sample.size)
        plain, estimates, squares = [], [], np.zeros(field_map.size)
        for index in progress(list(indices), "Leaving out", progressbar):
            context, coeffs = fitted.visit(index)
            field = context.field_map(coeffs)
            plain.append(own := observations.summed(pointwise.log_likelihoods(field)))
            if cavities is None:
                estimates.append(Estimate(own, 1 + 0 * own, own, pointwise.cdfs(field)))
                continue
            if not (fitted.is_fixed and estimates):
                q = Approximation.of(fitted.posterior, context, moments, cavities.pairs)
                estimate = cavities.estimate(q, context)
            estimates.append(estimate)
            squares += (field - q.mean) ** 2 / (
                q.covariances[: field.size] + 1e-20 * field**2 + 1e-300
            )
        spread = cavities.by_group(squares / indices.size) if cavities else np.ones(count)
        every = Estimate._make(map(np.array, zip(*estimates, strict=True)))
        return _report(observations, np.array(plain), every, spread)


def _plan(
    sample: Sample, observations: Observations
) -> tuple[Fitted, Pointwise, Cavities | None, np.ndarray]:
    """With no cavities if nothing can be integrated out, and the field's means and deviations."""
    split, count = sample.split(), observations.template.size
    while True:
        fitted = Fitted(sample, split, observations.graphs)
        fields, pointwise = fitted.fields(spaced(0, sample.size, N_SURVEYED)), Pointwise(fitted)
        moments = np.array([fields.mean(axis=0), fields.std(axis=0)])
        given = observations, pointwise, N_POINTS_IF_FIXED if fitted.is_fixed else N_POINTS
        is_shared = np.ones(fields.shape[1], bool)
        if fitted.posterior.coupling is not None:
            if (reads := pointwise.reads(fields[0])) is not None:
                ones = np.ones(reads.shape[0]), (observations.groups, np.arange(reads.shape[0]))
                reads = (sparse.csr_array(ones) @ reads).sign().tocsr()
                is_shared = reads.sum(axis=0) > MOST_COLOURS
            if count * FEW_GROUPS <= fields.shape[1]:
                return fitted, pointwise, Refactored(*given, reads), moments
            if not is_shared.any():
                return fitted, pointwise, Marginalised(*given, reads), moments
        probe = is_shared * np.random.default_rng(0).normal(size=is_shared.size)
        is_behind = fitted.context.field_map.adjoint(probe) != 0
        pairs = zip(split.block, fitted.target.spans, strict=True)
        kept = [rv for rv, span in pairs if not is_behind[span].any()]
        names = [rv.name for rv in split.block if rv not in kept]
        _log.info("loo: %s are not integrated out, since many observations share them", names)
        if not (kept and names):
            return fitted, pointwise, None, moments
        split = sample.split(kept)


def _report(
    observations: Observations, plain: np.ndarray, every: Estimate, spread: np.ndarray
) -> Any:
    """With a row for each draw: the log-likelihoods at its own field, and the estimates."""
    logs, unevenness, expected, pit = every
    like, is_improper = observations.template, ~np.isfinite(logs)
    logs = np.where(is_improper, plain, logs)
    errors = np.where(is_improper, 0, plain - expected)
    discrepancy = abs(errors.mean(axis=0)) - 4 * errors.std(axis=0) / np.sqrt(len(errors) / 2)
    is_flagged = (is_improper.mean(axis=0) > 0.05) | (np.nanmedian(unevenness, 0) > MOST_UNEVENNESS)
    is_flagged |= spread > MOST_SPREAD
    is_flagged |= discrepancy > MOST_DISCREPANCY * np.maximum(plain.std(axis=0), 1)
    # Weights that are all equal, as with a fixed θ, have no tail for ArviZ to fit.
    logs += 1e-9 * np.random.default_rng(0).random(logs.shape)
    draws = like.expand_dims(chain=[0], draw=range(len(logs))).copy(
        data=logs.reshape(1, -1, *like.shape)
    )
    groups = {name: xr.Dataset({"y": draws}) for name in ("posterior", "log_likelihood")}
    is_new = int(az.__version__.split(".")[0]) >= 1
    with warnings.catch_warnings(action="ignore"):
        data = xr.DataTree.from_dict(groups) if is_new else az.InferenceData(**groups)
        found = az.loo(data, pointwise=True, reff=1.0)
    shapes, total = found.pareto_k.to_numpy().ravel(), found.elpd if is_new else found.elpd_loo
    shapes = np.where(is_flagged, np.fmax(shapes, FLAG), shapes)
    weights, is_doubtful = (
        special.softmax(-logs, axis=0)[:, observations.groups],
        shapes > found.good_k,
    )
    changes = {
        "pareto_k": found.pareto_k.copy(data=shapes.reshape(like.shape)),
        "warning": bool(is_doubtful.any()),
        "p" if is_new else "p_loo": special.logsumexp(plain, 0, 1 / len(plain)).sum() - total,
        "pit": observations.each.copy(data=(weights * pit).sum(0).reshape(observations.each.shape)),
    }
    for name, value in changes.items():
        if is_new or name == "pit":
            object.__setattr__(found, name, value)
        else:
            found[name] = value
    if is_doubtful.any():
        warnings.warn(
            f"Do not trust loo at {is_doubtful.sum()} of {like.size} points, whose pareto_k is "
            f"over {found.good_k:.2f}. At {is_flagged.sum()} the field is too far from Gaussian, "
            "and at the rest leaving out moves the other variables too far. Refit without each.",
            stacklevel=3,
        )
    return found

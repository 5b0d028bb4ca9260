"""The observations to be left out, their groups, and their log-likelihoods given the field."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from scipy import sparse

from pymc_pcn.checking.fitted import Fitted
from pymc_pcn.inputs.labels import axis_labels, matching_order
from pymc_pcn.reading.potential.potential_graph import unpack
from pymc_pcn.reading.potential.sparsity import values_read
from pymc_pcn.symbolic.evaluator import Evaluator
from pymc_pcn.symbolic.rewrites import STABLE, rewrite
from pymc_pcn.symbolic.traversal import has_dims, substitute
from pymc_pcn.symbolic.values import inline, interpret


class Observations:
    """`template` has the shape and labels of a figure for each group."""

    def __init__(self, model: pm.Model, start: Mapping, var_name: Any, groups: Any) -> None:
        self.rvs = _named(model, var_name)
        terms = [x.values if has_dims(x) else x for x in model.logp(self.rvs, sum=False)]
        shapes = interpret(model.value_vars, [x.shape for x in terms])(
            *(start[x.name] for x in model.value_vars)
        )
        templates = [_template(model, rv, tuple(s)) for rv, s in zip(self.rvs, shapes, strict=True)]
        self.each = _joined(templates)
        cdfs = [_mid_cdf(model, rv, term) for rv, term in zip(self.rvs, terms, strict=True)]
        self.graphs = [pt.concatenate([x.ravel() for x in own]) for own in (terms, cdfs)]
        if groups is None:
            self.groups, self.template = np.arange(self.each.size), self.each
            return
        if len(self.rvs) > 1 and not isinstance(groups, Mapping):
            raise TypeError("For several variables, `groups` must be a dict with labels for each.")
        given = groups if isinstance(groups, Mapping) else {self.rvs[0].name: groups}
        pairs = zip(self.rvs, templates, strict=True)
        labels = np.concatenate([_labels(model, rv, given, own) for rv, own in pairs])
        self.groups, names = pd.factorize(labels, sort=True)
        if self.groups.min() < 0:
            raise ValueError("`groups` has missing labels. Give every observation one.")
        self.template = xr.DataArray(np.zeros(len(names)), {"group": list(names)})

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups, values, self.template.size)


def _named(model: pm.Model, var_name: Any) -> list[Variable]:
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed:
        raise ValueError(
            "The model has no observed variable to leave out. Write a likelihood that is in a "
            "pm.Potential as a pm.CustomDist with `observed=`."
        )
    if var_name is None and len(observed) > 1:
        raise ValueError(f"The model observes {list(observed)}. Name one or more in `var_name`.")
    names = [var_name] if isinstance(var_name, str) else list(var_name or observed)
    found = [observed.get(name, observed.get(f"{name}_observed")) for name in names]
    if any(rv is None for rv in found) or len(set(found)) < len(found):
        raise ValueError(f"`var_name` is {var_name!r}. Choose among {list(observed)}, each once.")
    return found


def _template(model: pm.Model, rv: Variable, shape: tuple[int, ...]) -> xr.DataArray:
    given = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    shape = shape or (1,)
    dims = [(given[k:] or [None])[0] or f"{rv.name}_dim_{k}" for k in range(len(shape))]
    coords = {
        dim: pd.Index(model.coords.get(dim) or range(n), tupleize_cols=False)
        for dim, n in zip(dims, shape, strict=True)
    }
    return xr.DataArray(np.zeros(shape), coords, dims, rv.name)


def _joined(templates: Sequence[xr.DataArray]) -> xr.DataArray:
    if len(templates) == 1:
        return templates[0]
    labels = [f"{own.name}[{k}]" for own in templates for k in range(own.size)]
    return xr.DataArray(np.zeros(len(labels)), {"observation": labels})


def _labels(model: pm.Model, rv: Variable, groups: Mapping, like: xr.DataArray) -> np.ndarray:
    whole = rv.name.removesuffix("_observed")
    if (given := groups.get(rv.name, groups.get(whole))) is None:
        raise ValueError(f"`groups` has no labels for {rv.name!r}. Give them under that name.")
    labels = np.asarray(given, dtype=object)
    if rows := axis_labels(given)[:1]:
        wanted = like.indexes[like.dims[0]] if model.coords.get(like.dims[0]) else None
        order = matching_order(rows[0], wanted, "groups", may_be_shuffled=True)
        labels = labels if order is None else labels[order]
    with suppress(ValueError):
        if labels.ndim == like.ndim:
            return np.broadcast_to(labels, like.shape).ravel()
    raise ValueError(
        f"`groups` has shape {labels.shape}, but {rv.name!r} has {like.shape} observations. Give a "
        "label for each, and none for missing values."
    )


def _mid_cdf(model: pm.Model, rv: Variable, log_density: Variable) -> Variable:
    """For counts, halfway up the step. NaN if PyMC has no distribution function."""
    with suppress(NotImplementedError, TypeError, ValueError):
        [cdf] = model.replace_rvs_by_values(
            [pt.exp(pm.logcdf(rv, model.rvs_to_values[rv], warn_rvs=False))]
        )
        if cdf.ndim == log_density.ndim:
            return cdf if rv.dtype.startswith("float") else cdf - pt.exp(log_density) / 2
    return pt.full_like(log_density, np.nan)


class Pointwise:
    """Functions of the field, in the context that `fitted` has last visited."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, cut, self._field = fitted, fitted.target.cut, fitted.target.graph.field
        holes = unpack(self._field, cut.variables, [cut.shapes[x] for x in cut.variables])
        graphs = substitute(fitted.target.watched, holes | cut.known_shapes)
        self._terms, self._cdf = rewrite(graphs, inline, *STABLE)
        cost = -pt.sum(pt.dvector("mask") * self._terms)
        gradient = pt.grad(cost, self._field, disconnected_inputs="ignore")
        self._evaluators = [
            Evaluator([x]) for x in (self._terms, self._cdf, *rewrite([gradient], *STABLE))
        ]
        self._latest: list[Any] = [None] * 3

    def _run(self, which: int, **inputs: np.ndarray) -> np.ndarray:
        evaluator, point = self._evaluators[which], {**self._fitted.context.values, **inputs}
        self._latest[which] = evaluator(point, self._latest[which])
        return np.asarray(evaluator.read(self._latest[which], *evaluator.outputs), float)

    def log_likelihoods(self, field: np.ndarray) -> np.ndarray:
        return self._run(0, u=field)

    def cdfs(self, field: np.ndarray) -> np.ndarray:
        return self._run(1, u=field)

    def gradient(self, mask: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Of the terms of Φ that the observations in `mask` make."""
        return self._run(2, u=field, mask=mask)

    def reads(self, field: np.ndarray) -> sparse.csr_array | None:
        """A row for each observation, with the field's values that it depends on."""
        point = {**self._fitted.context.values, "u": field}
        own, other = (values_read(x, self._field, point) for x in (self._terms, self._cdf))
        return own if own is None or other is None else own + other

"""Split a model's variables into the Gaussian block, hyperparameters, and the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.compat.names import GP_SUFFIXES, SUFFIX
from pymc_pcn.engine.options import Options
from pymc_pcn.gaussians.kinds import NAMES, free_variable, recognise
from pymc_pcn.reading.forward import missing_responses
from pymc_pcn.reading.survey import MAX_WALKED, Survey
from pymc_pcn.references.eigen import Reference


@dataclass(frozen=True)
class Partition:
    block: list[Variable]
    hyper: list[Variable]
    rest: list[Variable]
    inputs: list[Variable]  # those of `hyper` that move with the block
    forward: Sequence[Variable] = ()  # drawn after each draw

    @property
    def moved(self) -> tuple[list[Variable], list[Variable]]:
        """The variables behind the coefficients, and those behind θ."""
        return [*self.block, *self.inputs], [rv for rv in self.hyper if rv not in self.inputs]


def partition(
    model: pm.Model,
    vars: Any,
    hyper: Any,
    point: Mapping[str, np.ndarray],
    options: Options,
    uses_gradient: bool,
) -> Partition:
    """Resolve a step's `vars` and `hyper`; None for both takes as much of the model as suits."""
    moved = [_as_hyper(model, item) for item in _as_list(hyper)]
    named = [_resolve(model, item) for item in _as_list(vars)]
    missing = [rv for rv in missing_responses(model) if rv in named]
    kept = [rv for rv in missing if recognise(free_variable(model, rv, point))]
    survey = _survey(partial(Survey, model, point, moved, kept=kept), options, uses_gradient)
    forward = [rv for rv in survey.forward if vars is None or rv in named]
    if vars is None:
        block = survey.suitable or [
            rv
            for rv, gaussian in survey.gaussians.items()
            if rv not in moved and (gaussian.is_gaussian or not survey.calls_solver)
        ]
    else:
        block = [rv for item in named if item not in forward for rv in _as_block(survey, item)]
    inputs = survey.joining(block) if _may_join(survey, block, options) else []
    if vars is None and hyper is None:
        moved = [*inputs, *_default_hyper(survey, [*block, *inputs], options)]
    inputs = [rv for rv in inputs if rv in moved]
    if not (block or inputs):
        raise ValueError(
            "The model has no Gaussian variable for this step to update. Declare a field with "
            f"KLPrior, GMRF, pm.gp.Latent or pm.gp.HSGP, or use an untransformed {NAMES}."
        )
    if options.adaptation is None and (
        flat := [rv.name for rv in block if survey.gaussians[rv].flat.size]
    ):
        raise ValueError(
            f"This step proposes from the prior, which for {flat} is flat in some direction. Use "
            "PCN_MV, PCNL_V or InfHMC, or give a proper prior."
        )
    if both := [rv.name for rv in moved if rv in block]:
        raise ValueError(f"{both} are in both `vars` and `hyper`. Name each in only one.")
    return Partition(
        [rv for rv in model.free_RVs if rv in block],
        [rv for rv in model.free_RVs if rv in moved],
        [rv for rv in model.free_RVs if rv not in (*block, *moved, *forward)],
        inputs,
        forward,
    )


def _survey(make: Callable[..., Survey], options: Options, uses_gradient: bool) -> Survey:
    """A user's reference says by its size whether it covers priors that are not Gaussian."""
    if isinstance(options.reference, Reference):
        strict = make(takes_flat=False)
        if strict.total(strict.suitable) == options.reference.mean.size:
            return strict
    # With no gradient, the corrections of many heavy tails would reject all but tiny steps.
    most_heavy = np.inf if uses_gradient else MAX_WALKED
    return make(options.fits_quadratic, most_heavy)


def _may_join(survey: Survey, block: Sequence[Variable], options: Options) -> bool:
    """A user's reference says by its size whether it covers the others that may join."""
    if isinstance(options.reference, Reference):
        return options.reference.mean.size != survey.total(block)
    return options.fits_quadratic


def _as_list(items: Any) -> list:
    if items is None:
        return []
    return list(items) if isinstance(items, list | tuple | set) else [items]


def _resolve(model: pm.Model, item: Any) -> Variable:
    variable = model.named_vars.get(item) if isinstance(item, str) else item
    if isinstance(variable, Variable):
        variable = model.values_to_rvs.get(variable, variable)
        if variable in model.free_RVs or variable in model.deterministics:
            return variable
    raise ValueError(
        f"{item} is not a free variable or a field of this model. Pass what KLPrior or a "
        "distribution returned, inside the same model, and leave out observed variables."
    )


def _as_hyper(model: pm.Model, item: Any) -> Variable:
    rv = _resolve(model, item)
    if rv not in model.free_RVs:
        raise ValueError(
            f"{rv.name!r} in `hyper` is a Deterministic. Name the free variables behind it."
        )
    if not rv.dtype.startswith("float"):
        raise ValueError(
            f"{rv.name!r} in `hyper` is discrete. Leave it out, and PyMC will give it a step."
        )
    return rv


def _as_block(survey: Survey, variable: Variable) -> list[Variable]:
    model, name = survey.model, variable.name
    if variable not in model.free_RVs:
        behind = [rv for rv in survey.suitable if rv in survey.parents.get(variable, ())]
        own = [rv for rv in behind if rv.name.removeprefix(name) in (SUFFIX, *GP_SUFFIXES)]
        if not behind:
            raise ValueError(
                f"{name!r} in `vars` depends on no Gaussian variable. Leave it out of `vars`."
            )
        return own or behind
    if variable in survey.gaussians:
        return [variable]
    if recognise(free_variable(model, variable, survey.point)._replace(transform=None)):
        raise ValueError(
            f"{name!r} in `vars` has a transform, so it is not Gaussian in the space that PyMC "
            "samples. Remove the transform, pass it as `hyper`, or leave it to another step."
        )
    raise ValueError(
        f"{name!r} in `vars` is not Gaussian, and pCN moves need a GMRF or a {NAMES}, with normal "
        "steps and a fixed `W`. Pass it as `hyper` to an adaptive step, or leave it to another "
        "step."
    )


def _default_hyper(survey: Survey, block: Sequence[Variable], options: Options) -> list[Variable]:
    """All that are tied to the block, if paths can take them. Otherwise the smallest."""
    tied, has_paths = survey.tied_to(block), options.fits_quadratic and not survey.calls_solver
    if has_paths and MAX_WALKED < survey.total(tied) <= survey.most_hyper(block):
        return tied
    others = [rv for rv in survey.sizes if rv not in block and rv.dtype.startswith("float")]
    others.sort(key=survey.sizes.__getitem__)
    totals = np.cumsum([survey.sizes[rv] for rv in others])
    return [rv for rv, total in zip(others, totals, strict=True) if total <= MAX_WALKED]

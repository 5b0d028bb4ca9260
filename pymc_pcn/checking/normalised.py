"""Whether a model's log-density has all its constants, without which its evidence means nothing."""

import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.checking.fitted import Fitted
from pymc_pcn.compat.tensors import default_transform
from pymc_pcn.reading.density import terms_of
from pymc_pcn.symbolic.traversal import nodes_of
from pymc_pcn.symbolic.values import interpret

_FLAT = "is flat, so the evidence is arbitrary. Give it a proper prior."
_LKJ = "is an LKJ prior, whose constant differs between versions of PyMC. Compare by loo."
_FAULTS = {
    "FlatRV": _FLAT,
    "HalfFlatRV": _FLAT,
    "ICARRV": "is a pm.ICAR, which has no normalising constant. Use GMRF with Besag, or BYM2.",
    "CARRV": "is a pm.CAR, whose density leaves out a constant. Give GMRF its precision.",
    "LKJCorrRV": _LKJ,
    "_LKJCholeskyCovRV": _LKJ,
}


def require_normalised(model: pm.Model) -> None:
    if model.potentials and model.observed_RVs:
        raise ValueError(
            f"The potentials {[x.name for x in model.potentials]} change the density by an unknown "
            "constant. Write a prior's as a distribution, and a likelihood's as a pm.CustomDist."
        )
    for rv in model.basic_RVs:
        if fault := _fault(model, rv):
            raise ValueError(f"The prior of {rv.name!r} {fault}")


def _fault(model: pm.Model, rv: Variable) -> str | None:
    own = nodes_of([rv], [other for other in model.basic_RVs if other is not rv])
    if faults := [_FAULTS[name] for node in own if (name := type(node.op).__name__) in _FAULTS]:
        return faults[0]
    if rv not in model.free_RVs or rv.name.endswith("_unobserved"):
        return None
    if not rv.dtype.startswith("float"):
        return "is discrete. Sum it out of the model."
    transform, usual = model.rvs_to_transforms[rv], default_transform(rv.owner.op, rv)
    is_own = type(rv.owner.op).__name__.startswith(("GMRF", "PCLengthscale"))
    if not (transform is None or is_own or type(transform) is type(usual)):
        return (
            f"has the transform {transform.name!r}, which may cut off a part of it, as ordering "
            "does. Write it without one, such as a cumulative sum of positive gaps."
        )
    return None


def constant_terms(fitted: Fitted) -> float:
    """Those of the log-density that read no free variable."""
    model, known = fitted.sample.model, [*fitted.target.density.terms, *fitted.split.forward]
    others = [owner for owner in terms_of(model) if owner not in known]
    return float(interpret([], model.logp(others))()) if others else 0.0

"""Migrate a step's record from checkpoint format 1, a dump of private classes, to format 2."""

from typing import Any

import numpy as np

from pymc_pcn.engine.record import to_plain
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.steps.model_chain import ModelChain
from pymc_pcn.tuning.field.online import Moments, OnlineLearner
from pymc_pcn.tuning.field.windowed import WindowedLearner
from pymc_pcn.tuning.schedule import Schedule

MOST_TUNING = 2000  # its count of tuning draws includes those that adapted after tuning


def is_format_1(saved: dict[str, Any]) -> bool:
    return "__type__" in saved


def _fields(saved: dict[str, Any] | None, *names: str) -> Any:
    return saved and {name: saved[name] for name in names}


def migrate(saved: dict[str, Any], model_chain: ModelChain) -> dict[str, Any]:
    chain = model_chain.engine
    tuner, at, hyper = saved["tuner"], saved["position"], saved["tuner"]["hyper"]
    quadratic = tuner["learner"].get("stand_in") or tuner["translated"]
    if queue := _fields(saved["queue"], "values", "stats", "taken"):
        queue["stats"] = {
            "hyper_acceptance_rate": np.nan * queue["stats"]["beta"],
            **queue["stats"],
        }
    is_final = saved["is_frozen"] and not chain.options.adapt_after_tuning
    is_final &= not model_chain.target.hyper_space.rows  # its proposal was in other coordinates
    fits = at["coeffs"].size == chain.posterior.field_map.n_modes
    return {
        "values": saved["values"],
        "data_checksum": saved["checksum"],
        "reading": 0,
        "n_failures": 0,
        "n_tuned": min(tuner["n_draws"], MOST_TUNING),
        "is_frozen": saved["is_frozen"],
        "queue": queue,
        "position": _fields(at, "coeffs", "field", "potential") | {"byproducts": at["memo"]},
        "step_size": _fields(tuner["step_size"], "beta", "count", "path", "acceptance"),
        "substeps": tuner["substeps"],
        "hyper": hyper
        and _fields(hyper, "mean", "factor", "independent_share")
        | {"stride": hyper["stride"]["beta"]},
        "fit": {
            "reference": to_plain(_reference(tuner["learner"], chain.posterior) if fits else None),
            "quadratic": _fields(quadratic, "centre", "gradient", "root", "threshold"),
        },
        "needs_whole_gradient": tuner["needs_whole_gradient"],
        "path": None,
        "tuning": None if is_final else {"version": 0},
    }


def _reference(learner: dict[str, Any], posterior: Posterior) -> Reference | None:
    """Diagonal references were stored as moments of the prior's modes."""
    if learner.get("is_fitted"):
        fields = _fields(learner, "mean", "variances", "fisher", "correlation")
        return WindowedLearner(**fields).reference(posterior)
    if "order" not in learner:
        return None
    coeffs, scores = (
        learner[name] and Moments(**_fields(learner[name], "first", "second", "count"))
        for name in ("coeffs", "scores")
    )
    active = Schedule(learner["n_active"], 0, 1)
    return OnlineLearner(learner["order"], active, coeffs, scores).reference(posterior)

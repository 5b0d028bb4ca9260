"""A warning for predicting from old coefficients after ``pm.set_data`` has changed their basis.

Only the trace knows the data that its coefficients were fitted to, and PyMC has no hook for
reading it. So the coefficients carry a marker. Compiling removes it, so that it costs nothing,
and looks at the trace if the compiler's caller is ``pm.sample_posterior_predictive``.
"""

import traceback
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.base import Basis
from pymc_pcn.symbolic.values import random_parameters


class _Fitted(ViewOp):
    """The identity. `data` has the first values of the ``pm.Data`` that the basis reads."""

    __props__ = ("field", "names")

    def __init__(self, field: str, data: dict[str, np.ndarray]) -> None:
        self.field, self.names, self.data = field, tuple(data), data


def marked(coeffs: TensorVariable, basis: Basis, model: pm.Model, field: str) -> TensorVariable:
    """Return `coeffs`, with the marker if `basis` reads any ``pm.Data``."""
    if getattr(basis, "is_fixed", False):
        return coeffs
    graph = basis.expand(coeffs)
    read = set(ancestors([graph], blockers=random_parameters(graph)))
    data = [v for v in model.root.data_vars if v in read and isinstance(v, TensorVariable)]
    for variable in data:
        # PyMC 6 takes data within 1e-5 of their size as unchanged: five hours, in Unix time.
        variable.type.values_eq_approx = np.array_equal
    return _Fitted(field, {v.name: _value(v) for v in data})(coeffs) if data else coeffs


def _value(data: TensorVariable) -> np.ndarray:
    return np.ravel(data.get_value() if hasattr(data, "get_value") else data.data)


@node_rewriter([_Fitted])
def _unmark(fgraph: Any, node: Any) -> list[TensorVariable]:
    for frame, _ in traceback.walk_stack(None):
        # Coefficients with an owner are drawn anew, not read from the trace.
        if frame.f_code.co_name == "sample_posterior_predictive" and not node.inputs[0].owner:
            _compare(node.op, frame.f_locals.get("model"), frame.f_locals.get("idata"))
            break
    return [node.inputs[0]]


def _compare(marker: _Fitted, model: Any, idata: Any) -> None:
    stored = getattr(idata, "constant_data", {})
    for data in getattr(model, "data_vars", ()):
        if (name := data.name) in marker.names:
            old = np.ravel(stored[name]) if name in stored else marker.data[name]
            if not np.array_equal(old, _value(data), equal_nan=True):
                since = "the fit" if name in stored else "the model was built"
                warnings.warn(
                    f"The basis of {marker.field!r} reads {name!r}, which has changed since "
                    f"{since}. Coefficients fitted to its old values do not predict at the new "
                    "ones. Restore it and use pymc_pcn.conditional(name, field, Xnew), or sample "
                    "again.",
                    stacklevel=1,
                )


# Before any other rewrite can drop the marker unseen, and for those who only canonicalise.
optdb.register("pymc_pcn_unmark", in2out(_unmark), "fast_run", "fast_compile", position=-1)
optdb["canonicalize"].register("pymc_pcn_unmark", _unmark)

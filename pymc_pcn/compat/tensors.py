"""Names of PyTensor and PyMC's graphs that are private, or that differ between versions."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point as support_point  # noqa: F401
from pymc.distributions.transforms import _default_transform as default_transform  # noqa: F401
from pymc.logprob.abstract import _logprob as logprob  # noqa: F401
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node as vectorize_node  # noqa: F401
from pytensor.link.numba.dispatch.basic import (  # noqa: F401
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor import subtensor

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # PyTensor 2
    from pytensor.tensor.rewriting.ofg import inline_ofg_node  # noqa: F401

FACTORS = "_factor_list"  # where a sum or product of covariance functions keeps its parts

# Classes that have moved between modules.
CHOLESKY, INVERSE = (
    type(f(pt.matrix()).owner.op.core_op) for f in (pt.linalg.cholesky, pt.linalg.inv)
)
SPARSE_PRODUCTS = ("Dot", "StructuredDot")
_KINDS = [
    name
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
]
INDEXING = tuple(getattr(subtensor, name) for name in _KINDS)
WRITING = tuple(getattr(subtensor, name.replace("Sub", "IncSub")) for name in _KINDS)


def reader_of(write: Apply) -> Apply:
    """The node that reads the entries which `write` sets or increments."""
    kind = next(i for i, w in zip(INDEXING, WRITING, strict=True) if isinstance(write.op, w))
    reader = kind(write.op.idx_list) if "idx_list" in kind.__props__ else kind()
    return reader.make_node(write.inputs[0], *write.inputs[2:])


def factors_of(cov: Any) -> list[Any]:
    return list(getattr(cov, FACTORS, ()))


def stored_value(shared: Any) -> Any:
    """The very object that a shared variable holds, which ``pm.set_data`` replaces."""
    return shared.container.data


def jitted(function: Any) -> Any:
    """The Numba function inside one that PyTensor has compiled."""
    return function.vm.jit_fn


class DifferentiableOp(Op):
    """Define `pullback`, and `pushforward` if wanted. PyTensor 2 calls them by other names."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
            return self.pullback(inputs, outputs, cotangents)

        def R_op(self, inputs: Any, tangents: Any) -> list:
            if not hasattr(self, "pushforward"):
                raise NotImplementedError
            return [None] if tangents[0] is None else self.pushforward(inputs, None, tangents)

"""Small operations on PyTensor graphs."""

from collections.abc import Iterable, Mapping, Sequence

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import ancestors, toposort


def nodes_of(outputs: Iterable[Variable], blockers: Iterable[Variable] = ()) -> list[Apply]:
    """Every node under `outputs` and above `blockers`, each after its inputs."""
    return list(toposort(list(outputs), blockers=list(blockers)))


def descendants(roots: Iterable[Variable], outputs: Iterable[Variable]) -> set[Variable]:
    """`roots`, and whatever under `outputs` depends on them."""
    found = set(roots)
    for node in nodes_of(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def names_under(outputs: Iterable[Variable], candidates: Iterable[Variable]) -> frozenset[str]:
    """The names of those `candidates` on which `outputs` depend."""
    return frozenset(v.name for v in set(ancestors(list(outputs))).intersection(candidates))


def substitute(outputs: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """Replace all at once; what does not depend on the replaced variables is not cloned."""
    # PyTensor 2's graph_replace fails if one replaced variable is an ancestor of another.
    memo = dict(new)
    for node in toposort(list(outputs), blockers=list(new)):
        if any(variable in memo for variable in node.inputs):
            clone = node.clone_with_new_inputs([memo.get(v, v) for v in node.inputs], strict=False)
            for old, copy in zip(node.outputs, clone.outputs, strict=True):
                memo.setdefault(old, copy)
    return [memo.get(output, output) for output in outputs]


def has_dims(variable: Variable) -> bool:
    """Whether it comes from `pymc.dims`, whose variables have named axes."""
    return hasattr(variable.type, "dims")


def with_type_of(like: Variable, tensor: Variable) -> Variable:
    tensor = tensor.astype(like.dtype)
    if has_dims(like):
        from pytensor.xtensor import as_xtensor  # PyTensor 2 warns when this is imported

        tensor = as_xtensor(tensor, like.dims)
    return like.type.filter_variable(tensor)


def is_solver(op: Op) -> bool:
    """Whether the Op is a user's Python function: a black box, `wrap_py`, or their own class."""
    is_foreign = not type(op).__module__.startswith(("pytensor.", "pymc"))
    return is_foreign or isinstance(op, FromFunctionOp) or getattr(op, "is_solver", False)


def calls_solver(op: Op) -> bool:
    """The same, or a loop or other subgraph with one inside."""
    if isinstance(op, OpFromGraph) or hasattr(op, "inner_outputs"):
        return any(calls_solver(node.op) for node in nodes_of(op.inner_outputs))
    return is_solver(getattr(op, "core_op", op))

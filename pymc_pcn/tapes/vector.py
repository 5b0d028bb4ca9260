"""Symbolic vectors of float64, and their arithmetic. Equal expressions are the same object."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary

import numpy as np


class Level(IntEnum):
    """How often a value changes. It is computed only when an input of its level does."""

    CONSTANT = 0
    FIT = 1  # with tuning's quadratic
    OUTSIDE = 2  # with the variables of other steps
    HYPER = 3
    FIELD = 4


class Untapeable(Exception):
    """The model, or its reference, does not suit a tape."""


class Vector:
    """The result of `op` on `args`. Its `detail` is fixed: indices, shapes or a function."""

    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple, size: int, detail: tuple, level: Level) -> None:
        self.op, self.args, self.size, self.detail, self.level = op, args, size, detail, level
        self.number: float | None = None  # if it is constant, and the same throughout

    @property
    def data(self) -> np.ndarray | None:
        return self.detail[0] if self.op == "constant" else None

    def __add__(self, other: Any) -> Vector:
        return binary("add", self, other)

    def __sub__(self, other: Any) -> Vector:
        return binary("sub", self, other)

    def __rsub__(self, other: Any) -> Vector:
        return binary("sub", other, self)

    def __mul__(self, other: Any) -> Vector:
        return binary("mul", self, other)

    def __truediv__(self, other: Any) -> Vector:
        return binary("div", self, other)

    def __rtruediv__(self, other: Any) -> Vector:
        return binary("div", other, self)

    def __neg__(self) -> Vector:
        return self * -1.0

    def __getitem__(self, index: slice | np.ndarray) -> Vector:
        return gather(self, np.arange(self.size)[index] if isinstance(index, slice) else index)

    __radd__, __rmul__ = __add__, __mul__


_known: WeakValueDictionary[Hashable, Vector] = WeakValueDictionary()
_FOLDED = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
# An op's result is zero if any of these arguments is.
_LINEAR_IN = {
    "contract": (0, 1),
    "matmul": (0, 1),
    "lower_matmul": (0, 1),
    "total": (0,),
    "solved": (1,),
}
_LINEAR_IN |= dict.fromkeys(("sweep", "recur", "solve"), (1,))


def _key(item: Any) -> Hashable:
    if isinstance(item, np.ndarray):
        return item.shape, hashlib.sha256(np.ascontiguousarray(item)).digest()
    return item if isinstance(item, int | str) else id(item)


def node(op: str, args: Sequence[Vector], size: int, *detail: Any) -> Vector:
    if any(args[place].number == 0 for place in _LINEAR_IN.get(op, ())):
        return zeros(size)
    level = max((arg.level for arg in args), default=Level.CONSTANT)
    key = op, size, *map(id, args), *map(_key, detail)
    return _known.setdefault(key, Vector(op, tuple(args), int(size), detail, level))


def leaf(size: int, level: Level) -> Vector:
    """An input."""
    return Vector("input", (), int(size), (), level)


def constant(values: Any) -> Vector:
    if isinstance(values, Vector):
        return values
    values = np.ascontiguousarray(values, float).ravel()
    found = node("constant", (), values.size, values)
    if values.size and values[0] == values[-1] and (values == values[0]).all():
        found.number = float(values[0])
    return found


def zeros(size: int) -> Vector:
    return constant(np.zeros(size))


def spread(x: Vector, size: int) -> Vector:
    """A vector of one value stands for any number of copies."""
    return x if x.size == size else gather(x, np.zeros(size, int))


def unary(op: str, x: Any) -> Vector:
    x = constant(x)
    return node(op, [x], x.size)


def binary(op: str, first: Any, second: Any) -> Vector:
    """`keep` and `drop` give `second` where `first` is, or is not, non-zero; and else zero.

    `gated` is a product in which a zero `first` outweighs an infinite or undefined `second`.
    """
    a, b = constant(first), constant(second)
    size = b.size if a.size == 1 else a.size
    assert b.size in (1, size)
    if op in _FOLDED and a.data is not None and b.data is not None:
        with np.errstate(all="ignore"):
            return constant(_FOLDED[op](a.data, b.data))
    if (simple := _simplified(op, a, b)) is not None:
        return spread(simple, size)
    a, b = (x if x.number is None else constant(x.number) for x in map(_unspread, (a, b)))
    return spread(node(op, [a, b], b.size if a.size == 1 else a.size), size)


def _unspread(x: Vector) -> Vector:
    return x.args[0] if x.op == "gather" and x.args[0].size == 1 else x


def _simplified(op: str, a: Vector, b: Vector) -> Vector | None:
    x, y = a.number, b.number
    if (op in ("mul", "gated", "keep") and 0 in (x, y)) or (op, x) == ("div", 0):
        return zeros(1)
    if op == "drop" and (x or y == 0):
        return zeros(1)
    if (op, x) in (("add", 0), ("mul", 1), ("drop", 0)) or (op == "keep" and x):
        return b
    if (op, y) in (("add", 0), ("sub", 0), ("mul", 1), ("div", 1), ("pow", 1)):
        return a
    if op == "gated" and any(v.data is not None and _is_ordinary(v.data) for v in (a, b)):
        return a * b
    if op == "div" and b.level < a.level:
        return a * (1 / b) if b.data is not None and _is_ordinary(1 / b.data) else None
    if op == "pow" and y in (2, 3, 0.5):
        return unary("sqrt", a) if y == 0.5 else a * a * (a if y == 3 else 1.0)
    if op == "mul" and y is not None and a.op == "mul" and a.args[1].number is not None:
        return a.args[0] * (y * a.args[1].number)
    return b * a if op == "mul" and x is not None else None


def _is_ordinary(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and values.all())


def where(condition: Vector, yes: Any, no: Any) -> Vector:
    return binary("keep", condition, yes) + binary("drop", condition, no)


def clip(x: Vector, low: Any, high: Any) -> Vector:
    return -binary("max", -binary("max", x, low), -constant(high))


def is_run(index: np.ndarray) -> bool:
    """Whether the indices are consecutive."""
    return bool(index.size and (np.diff(index) == 1).all())


def gather(x: Vector, index: np.ndarray) -> Vector:
    index = np.ravel(index).astype(np.intp)
    if not index.size or x.data is not None:
        return constant(index if x.data is None else x.data[index])
    if index.size == x.size and index[0] == 0 and is_run(index):
        return x
    if x.op == "gather":
        return gather(x.args[0], x.detail[0][index])
    if x.op == "scatter":  # a piece of a joined vector keeps its own level
        low, high = index.min(), index.max()
        parts = zip(x.args, x.detail, strict=True)
        met = [(part, own) for part, own in parts if own.min() <= high and low <= own.max()]
        if not met:
            return zeros(index.size)
        if len(met) == 1 and (np.bincount(own := met[0][1], minlength=x.size)[index] == 1).all():
            sources = np.empty(x.size, np.intp)
            sources[own] = np.arange(own.size)
            return gather(met[0][0], sources[index])
    return node("gather", [x], index.size, index)


def scatter(size: int, parts: Iterable[tuple[Vector, np.ndarray]]) -> Vector:
    """The sum of each part's values, at its places."""
    parts = [(x, np.ravel(places).astype(np.intp)) for x, places in parts if x.number != 0 < x.size]
    if all(x.data is not None for x, _ in parts):
        sums = (np.bincount(places, x.data, size) for x, places in parts)
        return constant(sum(sums, np.zeros(size)))
    if size == 1:
        return sum((total(x) for x, _ in parts), zeros(1))
    (first, places), *others = parts
    if not others and first.size == size and np.bincount(places).max() == 1:
        return gather(first, np.argsort(places))
    return node("scatter", [x for x, _ in parts], size, *(places for _, places in parts))


def joined(parts: Sequence[Vector]) -> Vector:
    ends = np.cumsum([0, *(x.size for x in parts)])
    return scatter(ends[-1], zip(parts, map(np.arange, ends[:-1], ends[1:]), strict=True))


def total(x: Vector) -> Vector:
    if x.size == 1 or x.data is not None:
        return x if x.data is None else constant(x.data.sum())
    if x.op == "gather" and x.args[0].size == 1:
        return x.args[0] * x.size
    return node("total", [x], 1)


def contract(
    a: Vector, b: Vector, triples: Any, size: int, width: int = 1, is_dots: bool = False
) -> Vector:
    """``out[i] += a[j] * b[k]`` for the columns (i, j, k) of `triples`.

    b has rows of this `width`, and so has the result or, if it `is_dots`, a.
    """
    triples = np.array(triples, np.intp)
    return node("contract", [a, b], size, triples, width, is_dots) if triples.size else zeros(size)


def foreign(function: Any, args: Sequence[Vector], size: int) -> Vector:
    """Python's ``function(*arrays)``. Its `pull_back(args, cotangent, place)` may give None."""
    return node("foreign", args, size, function)


def in_order(outputs: Iterable[Vector], reads: Callable[[Vector], Any] | None = None) -> list:
    """All that `outputs` come from, each after what it `reads`: by default, its arguments."""
    found: dict[Vector, None] = {}
    pending = [(x, False) for x in reversed(list(outputs))]
    while pending:
        x, is_ready = pending.pop()
        if is_ready:
            found[x] = None
        elif x not in found:
            pending.append((x, True))
            pending += [(arg, False) for arg in reversed(reads(x) if reads else x.args)]
    return list(found)


def replaced(outputs: Sequence[Vector], new: Mapping[Vector, Vector]) -> list[Vector]:
    made = dict(new)
    for x in in_order(outputs, lambda x: () if x in new else x.args):
        if x not in made and any(arg in made for arg in x.args):
            made[x] = _rebuilt(x, [made.get(arg, arg) for arg in x.args])
    return [made.get(x, x) for x in outputs]


def _rebuilt(x: Vector, args: list[Vector]) -> Vector:
    if x.op == "gather":
        return gather(args[0], x.detail[0])
    if x.op == "scatter":
        return scatter(x.size, zip(args, x.detail, strict=True))
    if len(args) == 2 and not x.detail:
        return binary(x.op, *args)
    return node(x.op, args, x.size, *x.detail)

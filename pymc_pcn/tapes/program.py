"""Routines laid out in one array of memory, with what changes seldom computed seldom."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_pcn.numerics.sparse_pattern import Pattern
from pymc_pcn.tapes import interpreter
from pymc_pcn.tapes.encoding import encode
from pymc_pcn.tapes.interpreter import NAMES, SELECTED, WIDTH
from pymc_pcn.tapes.vector import Level, Vector, in_order, leaf, zeros

NOTHING = np.empty(0)
ATTEMPT = leaf(1, Level.HYPER)  # how often the routine's `check` has failed so far
FIT_ATTEMPT = leaf(1, Level.FIT)  # the same, for the routine of that level


class Routine(NamedTuple):
    """It computes the levels from `level` up, and finds the lower ones in memory."""

    inputs: Vector
    value: Vector
    outputs: Vector = zeros(0)
    level: Level = Level.FIELD
    check: Vector | None = None


class Program:
    """A routine that is named by a level also stores, for the others, the values of that level."""

    def __init__(self, routines: Mapping[Any, Routine]) -> None:
        orders, kept = _schedule(routines)
        layout = _Layout()
        for level in Level:
            start = layout.size
            for x in kept[level]:
                layout.keep(x)
            if level == Level.HYPER:
                self.hyper_level = start, layout.size  # all that a change of θ overwrites
        self._places, self._foreign, self.costs = layout.places, layout.foreign, {}
        self.entries: dict[Any, int] = {}
        for name, (routine, order) in orders.items():
            self.entries[name], self.costs[name] = layout.routine(routine, order)
        self.memory = layout.memory()
        in_python = partial(interpreter.run_selected.py_func, self._execute)
        self.call: Any = in_python if self._foreign else interpreter.compiled_call()
        self.run(Level.CONSTANT)

    def _execute(self, memory: np.ndarray, at: int, end: int) -> int:
        selected = memory[SELECTED]
        while (at := interpreter.execute(memory, at, end)) < end:
            function, out, spans = self._foreign[at]
            memory[out] = function(*(memory[span] for span in spans))
            at += WIDTH
        memory[SELECTED] = selected
        return end

    def __getitem__(self, x: Vector) -> np.ndarray:
        """The memory of an input. Writing to one that nothing reads does no harm."""
        start = self._places.get(x)
        return np.empty(x.size) if start is None else self.memory[start : start + x.size]

    def run(self, name: Any, x: np.ndarray = NOTHING, out: np.ndarray = NOTHING) -> float:
        self.memory[SELECTED] = self.entries[name]
        return self.call(x, self.memory, out)


def _read_from(level: Level, x: Vector) -> tuple:
    return x.args if x.level >= level else ()


def _schedule(given: Mapping[Any, Routine]) -> tuple[dict, dict]:
    """Each routine with the operations that it makes, and for each level the values that last."""
    kept: dict[Level, dict] = defaultdict(dict)
    orders = {}
    stages = [level for level in reversed(Level) if level < Level.FIELD]
    for name in [*(name for name in given if not isinstance(name, Level)), *stages]:
        routine = given.get(name) or Routine(zeros(0), zeros(1), level=name)
        stored = list(kept[name]) if isinstance(name, Level) else []
        ends = [*filter(None, [routine.check]), routine.value, routine.outputs, routine.inputs]
        found = in_order([*ends, *stored], partial(_read_from, routine.level))
        for x in found:
            if not x.args or x.level < routine.level:
                kept[x.level][x] = None
        made = [x for x in found if x.args and x.level >= routine.level]
        orders[name] = routine, [(x, x in stored) for x in made]
    return orders, kept


class _Layout:
    """It hands out places, and takes back those of values that nothing more reads."""

    def __init__(self) -> None:
        self.size = interpreter.HEADER
        self.places = dict.fromkeys((ATTEMPT, FIT_ATTEMPT), interpreter.ATTEMPT)
        self.foreign: dict[int, tuple] = {}
        self._arrays: list[tuple[int, np.ndarray]] = []
        self._stored: dict[Any, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

    def _take(self, size: int) -> int:
        start = self.size + -self.size % 4 * (size >= 32)  # aligned loads are faster
        self.size = start + size
        return start

    def keep(self, x: Vector) -> None:
        if x not in self.places:
            self.places[x] = self._take(x.size) if x.data is None else self._put(x.data)

    def _put(self, array: np.ndarray) -> int:
        self._arrays.append((self._take(-(-array.nbytes // 8)), array))
        return self._arrays[-1][0]

    def store(self, array: np.ndarray) -> int:
        if (key := array.tobytes()) not in self._stored:
            self._stored[key] = self._put(array)
        return self._stored[key]

    def store_pattern(self, pattern: Pattern) -> int:
        if id(pattern) not in self._stored:
            parts = [x if x is pattern.rows else x.astype(np.int64) for x in pattern]
            ends = [(self._put(part), self.size) for part in parts]
            self._stored[id(pattern)] = self._put(np.array(ends))
        return self._stored[id(pattern)]

    def write(self, name: str, out: int, count: int, *operands: int) -> None:
        self._code.append([NAMES.index(name), out, count, *operands, *[0] * WIDTH][:WIDTH])

    def hand_over(self, x: Vector, out: int, places: Sequence[int]) -> None:
        spans = [slice(at, at + arg.size) for at, arg in zip(places, x.args, strict=True)]
        self._handed[len(self._code)] = x.detail[0], slice(out, out + x.size), spans
        self.write("foreign", 0, 0)

    def routine(self, routine: Routine, order: list[tuple[Vector, bool]]) -> tuple[int, float]:
        """The place of its entry, as `run_selected` reads it, and its cost."""
        self._code: list[list[int]] = []
        self._handed: dict[int, tuple] = {}
        ends = routine.check or routine.value, routine.inputs, routine.value, routine.outputs
        readers = Counter([*ends, *(arg for x, _ in order for arg in x.args)])
        own: dict[Vector, int] = {}
        cost, middle = 0.0, 0

        def place(x: Vector) -> int:
            return own[x] if x in own else self.places[x]

        for x, is_stored in order:
            if not is_stored:
                own[x] = self._free[x.size].pop() if self._free[x.size] else self._take(x.size)
            cost += encode(self, x, place(x), [place(arg) for arg in x.args])
            middle = len(self._code) if x is routine.check else middle
            for arg in x.args:
                readers[arg] -= 1
                if not readers[arg] and arg in own:
                    self._free[arg.size].append(own.pop(arg))
        first = self._put(np.array(self._code, np.int64))
        self.foreign |= {first + WIDTH * at: call for at, call in self._handed.items()}
        bounds = [first + WIDTH * at for at in (0, middle, len(self._code))]
        entry = self._put(np.array([*bounds, *map(place, ends)], np.int64))
        for x, at in own.items():
            self._free[x.size].append(at)
        return entry, cost

    def memory(self) -> np.ndarray:
        room = np.zeros(self.size + 8)
        memory = room[-room.ctypes.data // 8 % 8 :][: self.size]
        for start, array in self._arrays:
            memory[start:].view(np.uint8)[: array.nbytes] = array.ravel().view(np.uint8)
        return memory

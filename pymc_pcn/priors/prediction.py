"""A `GMRF` at new places or times. A product is predicted one axis after another."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.shape import SpecifyShape
from scipy import sparse

from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import Labels
from pymc_pcn.inputs.points import as_coordinates
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.nearest_neighbours import Neighbourhoods
from pymc_pcn.markov.processes import Independent, Noise, Process
from pymc_pcn.priors.interpolation import as_projector, at_points
from pymc_pcn.spatial.triangulation import Mesh
from pymc_pcn.symbolic.linear_map import times as multiply
from pymc_pcn.symbolic.values import shape_of


class Step(NamedTuple):
    axis: int
    length: int
    predict: Callable[[TensorVariable, Noise], TensorVariable]  # along the last axis
    is_interpolation: bool = False


class Prediction:
    def __init__(self, name: str, field: TensorVariable) -> None:
        self._name, self._field, self._lattice = name, field, field.owner.op.lattice
        self._mean, self._scale, weights = field.owner.inputs[2:]
        self._weights, self._n_noises = self._lattice.split(weights), 0
        self.steps: list[Step] = []

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = {step.axis: step.length for step in self.steps}
        return tuple(lengths.get(axis, n) for axis, n in enumerate(self._lattice.shape))

    def _axes(self, kind: Any) -> list[int]:
        return [k for k, axis in enumerate(self._lattice.axes) if isinstance(axis.domain, kind)]

    def at_times(self, times: Any, coords: Sequence[Labels]) -> None:
        """Along the first axis that has a memory or, failing that, the first that is `IID`."""
        if not (axes := sorted(self._axes(Process), key=self._axes(Independent).__contains__)):
            raise TypeError(
                f"{self._field.name!r} has no axis in time. `times` is for an AR1, a RandomWalk or "
                "an IID, or a product with one."
            )
        new, axis = np.atleast_1d(checks.finite_array(times, "times")), axes[0]
        if new.ndim > 1 or not new.size:
            raise ValueError(f"`times` must be one row of numbers, but has shape {new.shape}.")
        process, labels = self._lattice.axes[axis].domain, coords[axis] if coords else None
        is_numbered = process.is_counted and labels is not None and labels.dtype.kind in "iuf"
        if is_numbered and new.min() >= labels.min() >= labels.size:  # type: ignore[union-attr]
            raise ValueError(
                f"`times` looks like the labels of {self._field.name!r}, but its precision was "
                f"given a count, so its times are 0 to {process.times.size - 1}. Count `times` in "
                "the same way, or give the precision those labels."
            )
        weights = self._weights[axis]
        self.steps.append(Step(axis, new.size, lambda x, noise: process.at(new, x, weights, noise)))

    def at_places(self, Xnew: Any, joint: bool) -> None:
        axes, last = self._axes(Mesh | Neighbourhoods), len(self._lattice.shape) - 1
        if sparse.issparse(Xnew) or not axes:
            axis = axes[-1] if axes else last
            if any(step.axis == axis for step in self.steps):
                raise TypeError("`Xnew` and `times` name the same axis. Give one of them.")
            matrix = as_projector(Xnew, self._lattice.shape[axis])
            self.steps.append(Step(axis, matrix.shape[0], lambda x, _: multiply(matrix, x), True))
        elif isinstance(domain := self._lattice.axes[axes[-1]].domain, Mesh):
            count = shape_of(Xnew)[0] if isinstance(Xnew, TensorVariable) else len(Xnew)
            step = Step(axes[-1], count, lambda x, _: at_points(domain, x, Xnew, "Xnew"), True)
            self.steps.append(step)
        else:
            new = as_coordinates(Xnew, "Xnew", domain.columns)
            checks.as_points(new, "Xnew", domain.points.shape[1])
            self.steps.append(Step(axes[-1], len(new), partial(domain.at, new, joint=joint)))

    def carried_mean(self) -> TensorVariable:
        """The field's own, where that says what it is at the new places."""
        mean = self._mean
        while isinstance(getattr(mean.owner, "op", None), SpecifyShape | Alloc):
            mean = mean.owner.inputs[0]
        mean = pt.atleast_Nd(mean, n=self._mean.ndim)
        for axis, _, predict, is_interpolation in self.steps:
            if is_interpolation:
                rows = mean.swapaxes(axis, -1) * np.ones(self._lattice.shape[axis], mean.dtype)
                mean = predict(rows, pt.zeros).swapaxes(axis, -1)
            elif not mean.type.broadcastable[axis]:
                raise ValueError(
                    f"The mean of {self._field.name!r} varies along the axis to be predicted, so "
                    "its new values are unknown. Pass them as conditional(..., mean=...)."
                )
        return mean

    def centred(self) -> TensorVariable:
        return self._through(self.steps, self._field - self._mean, {})

    def _through(
        self, steps: Sequence[Step], x: TensorVariable, white: Mapping[int, int]
    ) -> TensorVariable:
        """`x` has independent values along the axes of `white`, which gives their lengths."""
        for count, step in enumerate(steps):
            noise = partial(self._noise, steps[:count], white, step.axis)
            x = step.predict(x.swapaxes(step.axis, -1), noise).swapaxes(step.axis, -1)
        return x

    def _noise(
        self, done: Sequence[Step], white: Mapping[int, int], axis: int, count: int
    ) -> TensorVariable:
        """Independent along `axis`, which comes last, and like the prior along the others."""
        white, axes = {**white, axis: count}, self._lattice.axes
        self._n_noises += 1
        name = f"{self._name}_noise" + f"_{self._n_noises}" * (self._n_noises > 1)
        shape = [white.get(k, own.pencil.size) for k, own in enumerate(axes)]
        x = self._scale * pm.Normal(name, shape=shape)
        for k, (own, weights) in enumerate(zip(axes, self._weights, strict=True)):
            if k not in white:
                x = own.field(InverseOp(own.pencil)(weights, x.swapaxes(k, -1))).swapaxes(k, -1)
        return self._through(done, x, white).swapaxes(axis, -1)

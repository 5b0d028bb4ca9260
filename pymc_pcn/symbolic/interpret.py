"""A graph as a function that NumPy runs, so that there is nothing to compile."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_pcn.symbolic.evaluator import Evaluator


def interpreted(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[np.ndarray]]:
    evaluator, names = Evaluator(outputs), [variable.name for variable in inputs]

    def evaluate(*arguments: np.ndarray) -> list[np.ndarray]:
        values = evaluator(dict(zip(names, arguments, strict=True)))
        return [evaluator.read(values, output) for output in outputs]

    return evaluate

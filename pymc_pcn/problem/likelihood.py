"""The potential Φ as plain functions of arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pcn.references.geometry import PotentialFn

# Called with the field, the context's `params`, and the outputs of the solvers.
Function = Callable[[np.ndarray, np.ndarray, np.ndarray], Sequence]
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the first two to the third


class Infeasible(ValueError):
    """There is no value at these inputs: a factorisation failed, for instance."""


class OutOfSolves(Exception):
    """The next solve would exceed the budget of tuning."""


@dataclass(eq=False)
class Likelihood:
    """Solves are kept apart from the rest of Φ, so that a new noise level needs none.

    Where a function has no value it returns NaN.
    """

    value: Function  # [Φ]
    gradient: Function | None = None  # [Φ, ∇Φ]
    partials: Function | None = None  # [Φ, its gradients in the field and in the outputs]
    # The pairs of values that meet in a term, at some field and params, if they are few and known.
    pairs: Callable[[np.ndarray, np.ndarray], np.ndarray | None] = lambda field, params: None
    solve: Solver = lambda field, params: np.empty(0)
    n_outputs: int = 0
    solve_all: Solver | None = None  # for rows of fields, perhaps at once
    solve_coarse: Solver | None = None
    is_delayed: bool = False  # whether a cheap model is to screen the proposals
    jacobian: Callable[..., np.ndarray] | None = None  # of the outputs, with Φ's arguments
    compiled: PotentialFn | None = (
        None  # by Numba or on a tape, with ∇Φ if the chain's kernel uses it
    )
    is_expensive: bool = False  # whether each evaluation runs a user's solver
    difference_step: float = 1e-6  # a relative step that suits the precision of Φ

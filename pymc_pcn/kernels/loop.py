"""The Metropolis–Hastings loop around a kernel, run by Python or compiled by Numba."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from pymc_pcn.kernels import widened
from pymc_pcn.kernels.lifted import Geometry, Move, PotentialFn, Propose, Site
from pymc_pcn.kernels.vectors import NO_REFERENCE_COUNTS, compile_cached, copy


class Moves(NamedTuple):
    """The random inputs of consecutive transitions, a row each."""

    noise: np.ndarray
    betas: np.ndarray
    n_kicks: np.ndarray
    widths: np.ndarray
    uniforms: np.ndarray


class Record(NamedTuple):
    """A row for each stored draw. The last three are sums over its transitions.

    `lifted` and `memos` have one more row, for the latest proposal that failed.
    """

    lifted: np.ndarray
    memos: np.ndarray
    potentials: np.ndarray
    acceptance: np.ndarray
    n_evals: np.ndarray
    n_failed: np.ndarray


_VECTOR, _MATRIX, _COUNTS = numba.float64[::1], numba.float64[:, ::1], numba.int64[::1]
POTENTIAL_SIGNATURE = numba.float64(_VECTOR, _VECTOR, _VECTOR)


@cache
def python_loop(propose: Propose, version: str = "") -> Callable[..., bool]:
    def loop(
        here: Site,
        there: Site,
        moves: Moves,
        geometry: Geometry,
        potential: PotentialFn,
        first: int,
        substeps: int,
        record: Record,
    ) -> bool:
        """Make the transitions numbered from `first`; say whether the chain ends in `there`."""
        _ = version  # Numba keys its cache by closure variables
        swapped = False
        for row in range(moves.betas.size):
            draw = (first + row) // substeps
            move = Move(moves.noise[row], moves.betas[row], moves.n_kicks[row], moves.widths[row])
            if move.width > 1:
                log_ratio, n_evals = widened.propose(here, there, move, geometry, potential)
            else:
                log_ratio, n_evals = propose(here, there, move, geometry, potential)
            record.n_evals[draw] += n_evals
            if math.isnan(log_ratio):
                record.n_failed[draw] += 1
                copy(record.lifted[-1], there.lifted)
                copy(record.memos[-1], there.memo)
            else:
                probability = math.exp(min(log_ratio, 0.0))
                record.acceptance[draw] += probability
                if moves.uniforms[row] < probability:
                    here, there, swapped = there, here, not swapped
            if (first + row + 1) % substeps == 0:
                copy(record.lifted[draw], here.lifted)
                copy(record.memos[draw], here.memo)
                record.potentials[draw] = here.energy[0]
        return swapped

    return loop


@cache
def compiled_loop(propose: Propose) -> Callable[..., bool]:
    """The potential comes in as a function pointer, so one cached build serves every model."""
    site = numba.types.NamedUniTuple(_VECTOR, len(Site._fields), Site)
    geometry = [_MATRIX if name == "images" else _VECTOR for name in Geometry._fields]
    signature = numba.boolean(
        site,
        site,
        numba.types.NamedTuple([_MATRIX, _VECTOR, _COUNTS, _VECTOR, _VECTOR], Moves),
        numba.types.NamedTuple(geometry, Geometry),
        numba.types.FunctionType(POTENTIAL_SIGNATURE),
        numba.int64,
        numba.int64,
        numba.types.NamedTuple([_MATRIX, _MATRIX, _VECTOR, _VECTOR, _COUNTS, _COUNTS], Record),
    )
    # Numba notices edits to this file only, not to the kernels that the loop calls.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    loop = python_loop(propose, hashlib.sha256(sources).hexdigest())
    if not propose.__module__.startswith(f"{__package__}."):  # the hash does not cover it
        return numba.njit(signature, error_model="numpy")(loop)
    loop.__qualname__ = propose.__module__  # names the cache's files: kernels must not share them
    return compile_cached(loop, signature, **NO_REFERENCE_COUNTS)

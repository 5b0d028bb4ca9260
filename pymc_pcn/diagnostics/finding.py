"""One problem in a health report."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Finding:
    """One problem. `kind` is for programs; the wording of the other two may change."""

    kind: Literal[
        "biased_draws",
        "stuck",
        "failed_solves",
        "short_tuning",
        "different_levels",
        "large_misfit",
        "unpredictable_solver",
        "divergences",
        "slow_mixing",
        "truncated_basis",
        "coarse_mesh",
    ]
    problem: str
    remedy: str


def chains(indices: np.ndarray) -> str:
    return f"Chain{'s' if indices.size > 1 else ''} {', '.join(map(str, indices))}"

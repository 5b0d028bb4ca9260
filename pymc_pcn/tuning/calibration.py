"""What tuning has learnt, which is all that a chain needs of it once it has ended."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.proposals.hyper_proposal import HyperProposal
from pymc_pcn.tuning.learner import Fit
from pymc_pcn.tuning.step_size import StepSize


@dataclass(eq=False)
class Calibration:
    step_size: StepSize
    substeps: int
    hyper: HyperProposal | None
    fit: Fit = field(default_factory=Fit)
    needs_whole_gradient: bool = False
    joint: JointPath | None = None
    is_loose: np.ndarray | None = None  # for each heavy-tailed coefficient; None if not known

"""Tune the joint paths, and choose between them and the moves that keep z fixed.

The measure is progress on the slowest axis of θ for the operations spent, so no clock is read.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.kernels.sweep_loop import PATH
from pymc_pcn.moves.proposals.hyper_path import MOST_KICKS, JointPath
from pymc_pcn.moves.taped_sweep import Costs
from pymc_pcn.tuning.step_size import StepSize

TARGET_ACCEPT = 0.75
LENGTHS = 1.7, 6.0  # the first suits a Gaussian, and a funnel may need the second
FAR_ENOUGH = 0.5  # the progress of an accepted path: 1 if its end is independent of its start
# Short steps go back and forth within what z allows, so their progress counts for less than a
# path's. Long ones count for more, since they leave a tail at once.
PATH_MARGIN = 2.0  # over the shortest
TRIAL_SHARE, WON_SHARE = 0.1, 0.9  # of the moves; the others cost little, and leave a tail sooner
# Paths that lose add this share to the work if the reference is strained. Only they leave a tail
# in which it is poor, and tuning may not have met that tail.
RESCUE = 0.25
LEAST_TRIALS = 8
MOST_PER_PATH = 9e8  # operations, unless that would leave fewer kicks than the next
LEAST_KICKS = 12


@dataclass(eq=False)
class PathLearner:
    """Sums over the latest windows: the first row for the other moves, and the second for paths."""

    step_size: StepSize = field(default_factory=lambda: StepSize(JointPath.beta))
    jumps: np.ndarray | float = 0.0  # expected squares, along each axis
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))
    accepted: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def observe(self, path: JointPath | None, report: HyperReport) -> JointPath | None:
        kinds = np.array([report.kinds != PATH, report.kinds == PATH], float)
        squares = np.nan_to_num((report.new - report.old) ** 2, posinf=0)
        self.jumps = self.jumps + kinds * report.acceptance @ squares
        self.counts = self.counts + kinds.sum(axis=1)
        self.accepted = self.accepted + kinds @ report.acceptance
        if path is None or not (count := int(kinds[1].sum())):
            return path
        self.step_size.update(kinds[1] @ report.acceptance / count, TARGET_ACCEPT, count)
        return replace(path, beta=self.step_size.beta)

    def choose(
        self,
        path: JointPath | None,
        variances: np.ndarray,
        costs: Costs,
        is_strained: bool,
        is_final: bool,
    ) -> tuple[JointPath | None, float]:
        """The paths from now on, and by what factor a substep will then mix faster."""
        if self.counts.sum() < 2 * LEAST_TRIALS:
            return path, 1.0
        jumps = self.jumps / np.maximum(self.counts, 1)[:, None] / (2 * variances)
        progress = np.clip(jumps.min(axis=1), 1e-6, 1)
        is_known = self.counts[1] >= LEAST_TRIALS or (path and path.share == WON_SHARE)
        most = int(np.clip(MOST_PER_PATH / costs.kick, LEAST_KICKS, MOST_KICKS))
        tried = replace(path or JointPath(0.0, self.step_size.beta), most_kicks=most)
        # Paths that have not been tried get the benefit of the doubt.
        hoped = np.array([progress[0], progress[1] if is_known else FAR_ENOUGH])
        margin = PATH_MARGIN * (1 - progress[0]) ** 2
        merits = hoped / (2 - hoped) * [1 / costs.substep, margin / costs.of_path(tried)]
        share = min(TRIAL_SHARE, RESCUE * costs.substep / costs.of_path(tried)) * is_strained
        if not is_final and merits[1] > merits[0] * (0.4 if is_known else 1):
            share = TRIAL_SHARE
        share = WON_SHARE if is_known and merits[1] > merits[0] else share
        if is_known and not is_final:
            reached = progress[1] * self.counts[1] / max(self.accepted[1], 1e-3)
            stretch = np.clip(np.sqrt(FAR_ENOUGH / max(reached, 1e-3)), 0.7, 1.5)
            tried = replace(tried, length=float(np.clip(tried.length * stretch, *LENGTHS)))
        self.jumps, self.counts, self.accepted = self.jumps / 3, self.counts / 3, self.accepted / 3
        self.step_size.reopen()
        old, new = (progress @ [1 - x, x] for x in (path.share if path else 0, share))
        return replace(tried, share=share) if share else None, float(new / old)

"""Tune the paths of the hyperparameters: their cheap force, metric, kicks and length."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import scipy  # which loads `stats`, a slow import, only when it is used

from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.proposals.hyper_path import KICKS, Force, HyperPath
from pymc_pcn.tuning.hyper.force_fit import fit_force
from pymc_pcn.tuning.mixing import autocorrelations, denoised
from pymc_pcn.tuning.rows import Rows

# Of the paths in tuning, these shares try no kicks, and the next number up or down.
TRIAL_SHARES = 0.25, 0.1
# In posterior deviations: the first is ample for a Gaussian, and a ring may need the second.
LONGEST_PATHS = 2.2, 6.0
FAR_ENOUGH = 1.0  # the mean squared jump of accepted paths on the slowest axes: 2 if independent
TARGET_ACCEPT = 0.4  # below which paths are shortened, if they have ample kicks
SCOUTED = 2.5, 8.0  # the nearest and the farthest, in deviations
MAX_POINTS = 1500
SHORTEST_STEP = 0.02  # of the leapfrog


@dataclass(eq=False)
class PathLearner:
    """It takes the number of kicks that has been accepted most for its cost."""

    forces: Rows = field(default_factory=Rows)  # θ, and then the costly force there
    trials: np.ndarray = field(default_factory=lambda: np.zeros(len(KICKS)))
    accepted: np.ndarray = field(default_factory=lambda: np.zeros(len(KICKS)))
    longest: float = LONGEST_PATHS[0]

    def trial(self, path: HyperPath, rng: np.random.Generator) -> int:
        """The number of kicks for the next path."""
        luck = rng.random()
        if luck < TRIAL_SHARES[0]:
            return 0
        if luck < sum(TRIAL_SHARES):
            choice = KICKS.index(path.n_kicks) + rng.choice([-1, 1])
            return KICKS[np.clip(choice, 0, len(KICKS) - 1)]
        return path.draw_kicks(rng)

    def observe(self, path: HyperPath, report: HyperReport) -> HyperPath:
        for hyper, force in report.forces:
            self.see(hyper, force)
        if report.force and report.visit.context and not report.n_kicks:
            self.see(report.visit.hyper, report.force.at(report.visit.context))
        return self.steer(path, report.n_kicks, report.acceptance)

    def steer(self, path: HyperPath, n_kicks: int, acceptance: float) -> HyperPath:
        choice = KICKS.index(n_kicks)
        self.trials[choice] += 1
        self.accepted[choice] += acceptance
        if n_kicks >= path.ample_kicks:
            gain = 0.5 / (1 + self.trials[choice] / 5) ** 0.7
            length = path.length * np.exp(gain * (acceptance - TARGET_ACCEPT))
            path = replace(path, length=float(np.clip(length, SHORTEST_STEP, self.longest)))
        # Few trials count as if some more had failed. The square is because a low rate also goes
        # with long stalls, which the mean does not show.
        merits = (self.accepted / (self.trials + 1)) ** 2 / np.add(KICKS, 1)
        if self.trials.sum() >= 10 and merits.any():
            path = replace(path, n_kicks=KICKS[np.argmax(merits)])
        return path

    def see(self, hyper: np.ndarray, force: np.ndarray) -> None:
        if np.isfinite(force).all():
            self.forces.append(np.concatenate([hyper, force])[None])
        if len(self.forces.blocks) > 256:
            self.forces.keep_last(MAX_POINTS)

    def _scout(
        self, states: np.ndarray, sds: np.ndarray, costly: Force, rng: np.random.Generator
    ) -> None:
        """Look into both tails of each axis, where the chain has seldom been and would stall."""
        for axis, side in product(range(sds.size), (-1, 1)):
            hyper = rng.choice(states)
            hyper[axis] = states[:, axis].mean() + side * sds[axis] * rng.uniform(*SCOUTED)
            self.see(hyper, costly(hyper))

    def refit(
        self, path: HyperPath, states: np.ndarray, costly: Force, rng: np.random.Generator
    ) -> HyperPath:
        """`states` are the chain's latest θ."""
        size, n_moves = states.shape[1], np.count_nonzero(np.diff(states[:, 0]))
        if n_moves < 5 or len(self.forces) < 20:
            return path
        weight = n_moves / (n_moves + 10)
        sds = np.sqrt(weight * states.var(axis=0) + (1 - weight) * path.force.sds**2)
        if n_moves >= 50:
            self._scout(states, sds, costly, rng)
        points, forces = np.split(self.forces.array(), 2, axis=1)
        # A path that went wild says little of where the chain goes.
        is_near = (np.abs(points - states.mean(axis=0)) < 1.2 * SCOUTED[1] * sds).all(axis=1)
        with suppress(np.linalg.LinAlgError, ValueError):
            force = fit_force(points[is_near], forces[is_near], states.mean(axis=0), sds, rng)
            path = replace(path, force=force)
            path = _with_metric(path, states, n_moves / (n_moves + size))
        if n_moves >= 50:
            jumps = np.sum(np.diff(states, axis=0) ** 2, axis=0) / n_moves / sds**2
            stretch = np.clip(FAR_ENOUGH / np.quantile(jumps, 0.1), 0.8, 1.6)
            longest = float(np.clip(self.longest * stretch, *LONGEST_PATHS))
            path = replace(path, length=path.length * (longest / self.longest))
            self.longest = longest
        self.trials, self.accepted = 0.2 * self.trials, 0.2 * self.accepted
        return path


def _with_metric(path: HyperPath, states: np.ndarray, trust: float) -> HyperPath:
    """The draws' covariance, widened where the forces are too weak to have kept them so close.

    Correlations are shrunk by `trust`. The strongest forces set the leapfrog's step.
    """
    force, sds = path.force, path.force.sds
    pulls = np.array([force(row) for row in states[:: len(states) // 500 + 1]])
    root = np.linalg.cholesky(trust * np.corrcoef(states.T) + (1 - trust) * np.eye(sds.size))
    stiffness = np.atleast_2d(np.cov((pulls * sds).T))
    stiffness = trust * stiffness + (1 - trust) * np.diag(np.diag(stiffness))
    values, vectors = np.linalg.eigh(root.T @ stiffness @ root)
    values = np.clip(values, 0.05, 1e4)
    factor = sds[:, None] * root @ vectors * np.minimum(values, 1) ** -0.25
    return replace(path, factor=factor, step=max(0.2 / np.sqrt(max(values[-1], 1)), SHORTEST_STEP))


def paths_per_draw(states: np.ndarray, target: float) -> int:
    """For this autocorrelation. At least two, or a stall that tuning has not met would be long."""
    # By ranks, as bulk ESS is, or one trip into the tail of a log scale would decide it.
    states = scipy.special.ndtri((scipy.stats.rankdata(states, axis=0) - 0.5) / len(states))
    for count in range(2, max(len(states) // 20, 3)):
        lagged = np.mean([autocorrelations(states[start::count]).max() for start in range(count)])
        if denoised(float(lagged), len(states) // count) <= target:
            break
    return count

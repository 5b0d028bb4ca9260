"""Inverse problems whose solver has no gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples.scoreboard.flow import Flow

Solver = Callable[[np.ndarray], np.ndarray]


@dataclass
class Inversion:
    basis: Any
    mean: float
    solve: Solver
    coarse: Solver | None
    data: np.ndarray
    noise: float

    def model(self, coarse: str | None) -> pm.Model:
        """`coarse` is None, "learn", or "solver" for the problem's own."""
        cheap = self.coarse if coarse == "solver" else coarse
        with pm.Model() as model:
            f = pcn.KLPrior("f", self.basis, mean=self.mean)
            predicted = pcn.black_box(self.solve, self.data.size, coarse=cheap)(f)
            pm.Normal("y", predicted, self.noise, observed=self.data)
        return model


def lattice(axis: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def aquifer(sd: float, noise: float, conductivity: Solver, seed: int = 0) -> Inversion:
    """The coarse solver has half the resolution, and geometric means of the conductivity."""

    def boundary(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where((x == 0) | (x == 1), 1 - x, np.nan)

    fine, rough = (Flow(n, 1.0, boundary, lattice(np.arange(1, 6) / 6)) for n in (20, 10))

    def solve(f: np.ndarray) -> np.ndarray:
        return fine(conductivity(f))

    def coarse(f: np.ndarray) -> np.ndarray:
        return rough(np.exp(np.log(conductivity(f)).reshape(10, 2, 10, 2).mean(axis=(1, 3))))

    centres, rng = lattice((np.arange(20) + 0.5) / 20), np.random.default_rng(seed)
    cov = sd**2 * pm.gp.cov.Matern52(2, ls=0.25)
    truth = np.linalg.cholesky(cov(centres).eval(mode="FAST_COMPILE")) @ rng.standard_normal(400)
    data = solve(truth) + noise * rng.standard_normal(25)
    return Inversion(pcn.DenseBasis(cov, centres), 0.0, solve, coarse, data, noise)


def sharp_flow(data: Path) -> Inversion:
    return aquifer(1.0, 0.01, np.exp)


def mild_flow(data: Path) -> Inversion:
    return aquifer(0.5, 0.03, np.exp)


def level_set(data: Path) -> Inversion:
    return aquifer(1.0, 0.01, lambda f: np.where(f > 0, 10.0, 1.0))


def aristoff_bangerth(data: Path) -> Inversion:
    def boundary(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where((x % 1 == 0) | (y % 1 == 0), 0.0, np.nan)

    flow, folder = Flow(32, 10.0, boundary, lattice(np.arange(1, 14) / 14)), "aristoff_bangerth"

    def solve(f: np.ndarray) -> np.ndarray:
        return flow(np.kron(np.exp(f).reshape(8, 8).T, np.ones((4, 4))))

    given, expected, readings = (
        np.loadtxt(data / folder / f"{name}.txt")
        for name in ("test_input", "test_output", "measurements")
    )
    np.testing.assert_allclose(solve(np.log(given)), expected, rtol=1e-6)
    return Inversion(
        pcn.MatrixBasis(np.eye(64), np.full(64, 4.0)), 4.0, solve, None, readings, 0.05
    )

"""The parts of a model of a solver, on plain arrays."""

import numpy as np
import pytest

from pymc_pcn.surrogates.directions import Directions
from pymc_pcn.surrogates.linearisation import Linearisation
from pymc_pcn.surrogates.regression import Regression
from pymc_pcn.tuning.solver.difference_step import LADDER, read_ladder
from tests.plain import dense_map


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_the_step_balances_curvature_and_noise(noise):
    slopes = np.linspace(1, 2, 30)
    rises = np.round((np.outer(LADDER, slopes) + LADDER[:, None] ** 2) / noise) * noise
    assert (
        1 / 8
        < read_ladder(rises, lambda rows: np.linalg.norm(rows, axis=1)).step / np.sqrt(noise)
        < 8
    )


def test_a_scalar_in_any_unit_is_among_the_first_directions():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 500)
    matrix = np.zeros((501, 101))
    matrix[:500, :100] = np.cos(np.pi * np.outer(x, np.arange(100))) / np.arange(1, 101)
    matrix[500, 100] = 1e-9
    field_map = dense_map(matrix, np.zeros(501))
    directions = Directions.of(field_map, rng)
    directions.extend(4, field_map, rng)
    assert abs(directions.beyond(4, matrix[:, 100])[500]) < 1e-11
    directions.extend(200, field_map, rng)
    assert len(directions) == 101 and directions.is_complete


@pytest.mark.parametrize("n_outputs", [3, 70])
def test_the_emulator_predicts_new_points_and_has_the_right_gradient(n_outputs):
    rng = np.random.default_rng(0)
    slopes, bends = rng.normal(size=(20, n_outputs)), rng.normal(size=(2, n_outputs))
    inputs = rng.normal(size=(500, 20))
    outputs = inputs @ slopes + inputs[:, :2] ** 2 @ bends
    directions = Directions(np.ones(20), np.eye(20), np.ones(20))
    base = Linearisation(directions, np.zeros(20), np.zeros(n_outputs), 0 * slopes)
    regression = Regression(base, inputs[:400], outputs[:400], rng)
    emulator = regression.emulator(base, outputs[:400], np.ones(n_outputs))
    assert np.std(emulator.at(inputs[400:]) - outputs[400:]) < 0.1

    point, step, cotangent = inputs[-1], 1e-4 * inputs[-2], rng.normal(size=n_outputs)
    value, pull_back = emulator.forward(point)
    np.testing.assert_allclose(value, emulator.at(point[None])[0], atol=1e-5)
    rise = (emulator.forward(point + step)[0] - emulator.forward(point - step)[0]) / 2
    assert pull_back(cotangent) @ step == pytest.approx(cotangent @ rise, rel=1e-2)

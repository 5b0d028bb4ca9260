"""What the scoreboard shows that is not a time."""

import logging
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_pcn as pcn
from examples.scoreboard import headline, many, measure, page, peer, score, unsuited
from tests.harness import PYTHON_ROUTE


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (unsuited.factor_model, "['loadings', 'scores'] multiply each other"),
        (unsuited.neural_network, "multiply each other"),
        pytest.param(unsuited.mixture, "3 Gaussian values are tied to 5", marks=pytest.mark.slow),
        (unsuited.horseshoe, "30 Gaussian values are tied to 32 others"),
        (unsuited.funnel, "InfHMC"),
        (many.three_outputs, "InfHMC"),
    ],
)
def test_auto_knows_when_to_lose(declare, reason, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, logger="pymc"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        declare(None)
        step = pcn.auto(**PYTHON_ROUTE)
    [line] = [message for message in caplog.messages if message.startswith("auto:")]
    assert reason in line and isinstance(step, pm.NUTS) == (reason != "InfHMC")


def chains(n, repeats=1):
    """Independent draws, each held so many times, which divides their ESS by that number."""
    values = np.random.default_rng(0).normal(size=(2, n // repeats))
    return xr.DataArray(values.repeat(repeats, axis=1), dims=("chain", "draw"))


def run_of(seconds, ess=1000, rhat=1.0):
    return {"seconds": seconds, "after_tuning": seconds / 2, "ess": ess, "rhat": rhat}


@pytest.mark.parametrize("repeats", [1, 4])
def test_the_slowest_free_variable_sets_the_draws(repeats):
    with pm.Model() as model:
        pm.Normal("a"), pm.Normal("z")
    posterior = {"a": chains(4000), "z": chains(4000, repeats), "f": chains(4000, 100)}
    run = measure.judge(model, posterior)
    assert score.is_reached(run) and run["draws"] == pytest.approx(500 * repeats, rel=0.3)


@pytest.mark.parametrize(
    "bad",
    [chains(1000, 10), chains(1000) * [[1], [2]], 0 * chains(1000)],
    ids=["slow", "chains of unlike spread", "stuck"],
)
def test_one_bad_variable_misses_the_target(bad):
    run = score.needed(xr.Dataset({"good": chains(1000), "bad": bad}))
    assert not score.is_reached(run) and run["draws"] == 1000


def test_times_are_scaled_after_tuning_only():
    assert score.shortened(10, 4, 0.25) == {"seconds": 7, "after_tuning": 1}
    short = {"seconds": 10, "gradients": 4}
    assert score.scaled(short, 24, 0.5) == {"seconds": 20, "after_tuning": 12}


@pytest.mark.parametrize(
    ("ess_a_draw", "limit", "cut_from", "tried"),
    [
        (2, 1e9, 1e9, [1000]),
        (0.25, 1e9, 1e9, [1000, 5200]),
        (0.001, 1e9, 1e9, [1000, score.MOST_DRAWS]),
        (0.001, 7, 1e9, [1000, 5000, 5800]),
        (0.25, 1e9, 2000, [1000, 5200]),
    ],
)
def test_a_run_is_lengthened_within_its_caps(ess_a_draw, limit, cut_from, tried):
    calls = []

    def sample(draws):
        calls.append(draws)
        times = {"seconds": 1 + draws / 1000, "after_tuning": draws / 1000, "draws": draws}
        return times | ({"ess": ess_a_draw * draws, "rhat": 1} if draws < cut_from else {})

    assert score.lengthen(sample, 1000, limit)["draws"] == max(n for n in tried if n < cut_from)
    assert calls == tried


@pytest.mark.parametrize("short", [run_of(8, ess=999), run_of(8, rhat=1.02), {"seconds": 8}])
def test_a_run_that_falls_short_gives_only_a_bound(short):
    assert score.gain(run_of(2), run_of(8)) == "4"
    assert score.gain(run_of(2), short) == "> 4"
    assert score.gain(short, run_of(2)) == "< 0.25"
    assert score.gain(short, short) == ""
    assert score.better([short, run_of(30), run_of(20)]) == run_of(20)


def test_the_headline_leaves_out_lower_bounds_and_counts_our_failures():
    gains = {"a": "2", "b": "4", "c": "> 1,000", "d": "< 9", "e": "", "f": "6"}
    rows = [headline.parse([f"`{name}`", *[""] * 6, gain]) for name, gain in gains.items()]
    assert headline.summary("", rows) == ["", 6, 1, "2.0", "0.0, `d`", "none"]


def test_the_readme_agrees_with_the_scoreboard():
    readme = (page.ROOT / "README.md").read_text(encoding="utf-8")
    for section, title in headline.TITLES.items():
        cells = headline.summary(title, list(map(headline.parse, page.read(section))))
        assert not page.read(section) or " | ".join(map(str, cells)) in readme


def test_a_stored_peer_is_found_again_only_when_stale(tmp_path, monkeypatch):
    monkeypatch.setattr(peer, "STORE", tmp_path / "peers.json")

    def ess(log_density, limit, fresh):
        return peer.stored("model", log_density, limit, lambda: run_of(1, fresh))["ess"]

    assert ess(-5.0, 10, fresh=100) == ess(-5.0, 10, fresh=200) == 100
    assert ess(-5.0, 20, fresh=1100) == ess(-5.0, 30, fresh=1200) == 1100
    assert ess(-5.001, 30, fresh=1300) == 1300
    monkeypatch.setattr(score, "TARGET", 500)
    assert ess(-5.001, 30, fresh=600) == 600


def test_rows_that_ended_outlive_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "page.md")
    page.PAGE.write_text("<!-- t -->\n| `a` | 1 |\n| `b` | 2 |\n<!-- end -->")

    def rows():
        yield ["`a`", 3]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        page.write("t", ["Model", "Gain"], rows())
    assert page.read("t") == [["`a`", "3"], ["`b`", "2"]]

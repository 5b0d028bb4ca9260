import numpy as np
import psutil
import pytest
from scipy import stats

from examples import umbridge_model as example


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_rod_matches_the_exact_solution():
    x = (example.SENSORS + 1) / example.N_CELLS
    found = example.temperature(np.full(example.N_CELLS, np.log(2)))
    np.testing.assert_allclose(found, x * (1 - x) / 4)


@pytest.mark.slow
def test_model_through_a_server_on_loopback():
    basis = example.prior_basis()
    coeffs = np.random.default_rng(0).normal(size=basis.n_modes)
    data = example.temperature(basis.apply(coeffs))
    before = set(psutil.Process().children())
    with example.served() as url:
        model = example.build_model(example.RemoteModel(url, example.NAME), data)
        logp = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({"f_coeffs": coeffs})
        addresses = [
            f"http://{connection.laddr.ip}:{connection.laddr.port}"
            for child in set(psutil.Process().children()) - before
            for connection in child.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
    assert addresses == [url]
    assert url.startswith("http://127.0.0.1:")
    assert logp == pytest.approx(len(data) * stats.norm.logpdf(0, scale=example.NOISE))


@pytest.mark.slow
def test_example_improves_on_the_prior_mean(capsys):
    example.main(["--draws", "100", "--tune", "200", "--chains", "1"])
    lines = capsys.readouterr().out.splitlines()
    prior, posterior = (float(line.split()[-1]) for line in lines if line.startswith("RMS"))
    assert posterior < prior

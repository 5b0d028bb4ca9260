import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import psutil
import pytest
import requests
from scipy import stats

from examples import umbridge_model as example


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


class Flaky(BaseHTTPRequestHandler):
    """The rod in UM-Bridge's protocol, with a 500 whenever `server.fails(path)`."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(self.path)
        if self.path == "/Evaluate" and self.server.answer:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.server.answer.encode())
            return
        if self.server.fails(self.path):
            self.send_error(500)
            return
        reply = {"protocolVersion": 1.0, "models": [example.NAME], "support": {"Evaluate": True}}
        reply["outputSizes"] = [len(example.SENSORS)]
        if self.path == "/Evaluate":
            reply["output"] = example.Rod(example.NAME)(json.loads(body)["input"], {})
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_GET = do_POST

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(example, "PAUSES", (0, 0), raising=False)
    with HTTPServer(("127.0.0.1", 0), Flaky) as server:
        server.fails, server.url = lambda path: False, f"http://127.0.0.1:{server.server_port}"
        server.asked, server.answer = [], None
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.mark.parametrize("path", ["/Info", "/OutputSizes", "/Evaluate"])
def test_one_500_changes_nothing(server, path):
    once = iter([True])
    server.fails = lambda asked: asked == path and next(once, False)
    field = np.linspace(0, 1, example.N_CELLS)
    found = example.RemoteModel(server.url, example.NAME)(field)
    np.testing.assert_array_equal(found, example.temperature(field))


def test_a_failed_solve_is_rejected_but_a_failed_server_stops_the_run(server):
    forward = example.RemoteModel(server.url, example.NAME)
    model = example.build_model(forward, np.zeros(forward.n_outputs))
    logp, point = model.compile_logp(mode="FAST_COMPILE"), model.initial_point()
    assert np.isfinite(logp(point))
    server.fails = lambda path: path == "/Evaluate"
    assert not np.isfinite(logp(point))
    server.fails = lambda path: True
    with pytest.raises(requests.RequestException):
        logp(point)


def logp_through(server):
    forward = example.RemoteModel(server.url, example.NAME)
    model = example.build_model(forward, np.zeros(forward.n_outputs))
    logp = model.compile_logp(mode="FAST_COMPILE")
    server.asked.clear()
    return logp(model.initial_point())


@pytest.mark.parametrize("word", ["nan", "inf", "-inf", "null"])
def test_a_result_that_is_not_finite_is_rejected_at_once(server, word):
    """Python's server prints its list of floats, and that of C++ writes null."""
    server.answer = f'{{"output": [[{word}{", 0.5" * (len(example.SENSORS) - 1)}]] }}'
    found = example.RemoteModel(server.url, example.NAME)(np.zeros(example.N_CELLS))
    np.testing.assert_array_equal(found[:2], [float(word.replace("null", "nan")), 0.5])
    assert not np.isfinite(logp_through(server))
    assert server.asked == ["/Evaluate"]


def test_an_input_that_is_not_finite_is_not_sent(server):
    forward = example.RemoteModel(server.url, example.NAME)
    server.asked.clear()
    with pytest.raises(example.SolveFailed, match="not finite"):
        forward(np.full(example.N_CELLS, np.inf))
    assert not server.asked


@pytest.mark.parametrize(
    "kind", ["InvalidInput", "InvalidOutput", "ModelNotFound", "UnsupportedFeature"]
)
def test_a_permanent_error_ends_the_run_at_once(server, kind):
    server.answer = json.dumps({"error": {"type": kind, "message": "the cause"}})
    with pytest.raises(Exception, match=f"{kind}: the cause"):
        logp_through(server)
    assert server.asked == ["/Evaluate"]


def test_a_wrong_name_is_not_retried(server):
    with pytest.raises(Exception, match=r"Supported models are: \['rod'\]"):
        example.RemoteModel(server.url, "road")
    assert server.asked == ["/Info"] * 2  # the client asks again for its message


def test_a_reply_that_is_cut_short_is_retried(server):
    server.answer = '{"output": [[nan, 0.'
    assert not np.isfinite(logp_through(server))
    assert server.asked.count("/Evaluate") == 3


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
        forward = example.RemoteModel(url, example.NAME)
        assert np.isnan(forward(np.full(example.N_CELLS, -1e3))).all()
        with pytest.raises(example.ProtocolError, match="Expected 40 but got 3"):
            forward(np.zeros(3))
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

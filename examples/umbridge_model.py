"""Use a UM-Bridge model as the forward model.

UM-Bridge puts a simulator behind HTTP, so that it can be written in any language and run in a
container. Here the simulator is a rod of unknown conductivity, heated evenly and cooled at both
ends, and is served from a child process on this machine's loopback interface only. For a model
of your own, give its URL and name to `RemoteModel`.

    pip install umbridge
    python -m examples.umbridge_model
"""

import argparse
import json
import multiprocessing
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm
import requests
import umbridge
from aiohttp import web

import pymc_pcn as pcn

NAME = "rod"
N_CELLS = 40
SENSORS = np.arange(3, N_CELLS - 1, 4)
NOISE = 0.002
#: Seconds to wait before each new try of a request that failed.
PAUSES = (0.1, 1.0)
#: Faults that no new try can mend. UM-Bridge's client tells them from others only by its message.
PERMANENT = re.compile(
    "error of type (InvalidInput|InvalidOutput|ModelNotFound|UnsupportedFeature)"
    "|not supported by (server|model)!|unsupported protocol version"
)


def temperature(log_conductivity: np.ndarray) -> np.ndarray:
    """Solve ``-(exp(f) T')' = 1`` with ``T(0) = T(1) = 0``, and read the sensors."""
    centres = (np.arange(N_CELLS) + 0.5) / N_CELLS
    resistance = np.exp(-log_conductivity) / N_CELLS
    flux = np.average(centres, weights=resistance) - centres
    return np.cumsum(flux * resistance)[SENSORS]


class Rod(umbridge.Model):
    """The server's side: `temperature` in UM-Bridge's protocol."""

    def get_input_sizes(self, config: dict) -> list[int]:
        return [N_CELLS]

    def get_output_sizes(self, config: dict) -> list[int]:
        return [len(SENSORS)]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict) -> list[list[float]]:
        return [temperature(np.array(parameters[0])).tolist()]


class SolveFailed(Exception):
    """The server is up, but has no solution for this input."""


class ProtocolError(Exception):
    """The server does not offer the model that was asked for, or the sizes do not match."""


def retried(request: Callable[..., Any], *args: Any) -> Any:
    for pause in (*PAUSES, None):
        try:
            return request(*args)
        except Exception as error:  # UM-Bridge's client raises plain ones
            if PERMANENT.search(str(error)):
                remedy = "Check the model's name, and the sizes of its input and output."
                raise ProtocolError(f"{error}\n{remedy}") from error
            if pause is None:
                raise
            time.sleep(pause)


class RemoteModel:
    """The client's side: a UM-Bridge model of one input and one output as a NumPy function.

    A passing fault is retried, which leaves the chain as it would have been. The proposal is
    rejected if its result is NaN, or if it always fails, which raises `SolveFailed`. A
    `ProtocolError`, or a server that is gone, ends the run.
    """

    def __init__(self, url: str, name: str) -> None:
        self._client = retried(umbridge.HTTPModel, url, name)
        self.n_outputs = retried(self._client.get_output_sizes)[0]

    def __call__(self, field: np.ndarray) -> np.ndarray:
        if not np.isfinite(field).all():
            raise SolveFailed("the input is not finite, and JSON cannot carry it")
        try:
            return np.array(retried(self._evaluate, field.ravel().tolist())[0], float)
        except ProtocolError:
            raise
        except Exception as error:
            # This raises if the server is down, when every proposal would be rejected for ever.
            retried(self._client.get_output_sizes)
            raise SolveFailed(f"the server gave no result: {error}") from error

    def _evaluate(self, values: list[float]) -> list:
        try:
            return self._client([values])
        except requests.JSONDecodeError as error:
            # UM-Bridge's Python server spells these as Python prints them, which is not JSON.
            reply = error.doc.replace("nan", "NaN").replace("inf", "Infinity")
            return json.loads(reply)["output"]


def _serve(listener: socket.socket) -> None:
    run_app = web.run_app

    def run_on_listener(app: Any, port: int) -> None:
        run_app(app, sock=listener, print=None)

    # `serve_models` has no option for the address, and would listen on every interface.
    with mock.patch.object(web, "run_app", run_on_listener):
        umbridge.serve_models([Rod(NAME)])


@contextmanager
def served() -> Iterator[str]:
    """Serve `Rod` on a free loopback port for the length of the block, and yield its URL."""
    # The socket listens already, so a first request waits for the server instead of failing.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host, port = listener.getsockname()
        server = multiprocessing.get_context("spawn").Process(target=_serve, args=(listener,))
        server.start()
    try:
        yield f"http://{host}:{port}"
    finally:
        server.terminate()
        server.join()


def prior_basis() -> pcn.DNABasis:
    """Return the prior of the log-conductivity."""
    return pcn.DNABasis(0.5 * pcn.Matern(1, nu=2.5, ls=0.3), N_CELLS)


def build_model(forward: RemoteModel, data: np.ndarray) -> pm.Model:
    """Return the posterior of the log-conductivity ``f``."""
    with pm.Model() as model:
        f = pcn.KLPrior("f", prior_basis())
        solve = pcn.black_box(forward, shape=forward.n_outputs, recoverable=SolveFailed)
        pm.Normal("y", solve(f), NOISE, observed=data)
    return model


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--tune", type=int, default=500)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    rng, prior = np.random.default_rng(args.seed), prior_basis()
    truth = prior.apply(rng.standard_normal(prior.n_modes))
    with served() as url:
        forward = RemoteModel(url, NAME)
        data = forward(truth) + NOISE * rng.standard_normal(forward.n_outputs)
        with build_model(forward, data):
            idata = pm.sample(
                args.draws,
                tune=args.tune,
                chains=args.chains,
                step=pcn.PCN_MV(),
                random_seed=args.seed,
            )

    estimate = idata.posterior["f"].mean(("chain", "draw")).to_numpy()
    print(f"RMS error of the prior mean:     {np.sqrt(np.mean(truth**2)):.3f}")
    print(f"RMS error of the posterior mean: {np.sqrt(np.mean((estimate - truth) ** 2)):.3f}")


if __name__ == "__main__":
    main()

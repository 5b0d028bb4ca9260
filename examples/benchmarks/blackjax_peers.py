"""BlackJAX's samplers for latent Gaussian models. They have no PyMC step, so JAX runs the loop."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from examples.benchmarks.measure import Result, age, rates
from examples.classification import load


def _problem(name: str, data: str) -> tuple[Any, Any, np.ndarray, Callable[[Any], Any]]:
    import blackjax
    import jax

    jax.config.update("jax_enable_x64", True)
    X, y, variance, lengthscale = load(name, data)
    covariance = variance * np.exp(-cdist(X, X, "sqeuclidean") / (2 * lengthscale**2))
    covariance += 1e-8 * np.eye(len(y))
    return jax, blackjax, covariance, lambda f: jax.nn.log_sigmoid((2 * y - 1) * f).sum()


def _time(jax: Any, step: Callable[..., Any], state: Any, draws: int) -> Result:
    def advance(state: Any, key: Any) -> tuple[Any, Any]:
        state, _ = step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(1), draws)
    run = jax.jit(lambda state: jax.lax.scan(advance, state, keys)[1]).lower(state).compile()
    start = time.perf_counter()
    fields = np.asarray(run(state))
    seconds = time.perf_counter() - start
    return rates(fields[None], seconds, age())


def mgrad(name: str, data: str) -> Result:
    jax, blackjax, covariance, log_likelihood = _problem(name, data)
    module = blackjax.mcmc.marginal_latent_gaussian
    svd = module.svd_from_covariance(covariance)
    kernel = module.build_kernel(svd)

    def tune(carry: Any, inputs: Any) -> tuple[Any, None]:
        (state, delta), (key, count) = carry, inputs
        state, info = kernel(key, state, log_likelihood, delta)
        return (state, delta * jax.numpy.exp((info.acceptance_rate - 0.55) / count**0.6)), None

    start = module.init(np.zeros(len(covariance)), log_likelihood, svd.U_t), 1.0
    inputs = jax.random.split(jax.random.key(0), 1000), np.arange(1, 1001)
    (state, delta), _ = jax.lax.scan(tune, start, inputs)
    return _time(jax, lambda key, state: kernel(key, state, log_likelihood, delta), state, 6000)


def elliptical_slice(name: str, data: str) -> Result:
    jax, blackjax, covariance, log_likelihood = _problem(name, data)
    zero = np.zeros(len(covariance))
    sampler = blackjax.elliptical_slice(log_likelihood, mean=zero, cov=covariance)
    keys = jax.random.split(jax.random.key(0), 2000)
    state, _ = jax.lax.scan(
        lambda s, key: (sampler.step(key, s)[0], None), sampler.init(zero), keys
    )
    return _time(jax, sampler.step, state, 15_000)

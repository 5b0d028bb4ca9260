"""Effective sample size for thousands of values at once."""

import numpy as np
from scipy import fft


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean of each value, for draws shaped (chain, draw, value) or (draw, value).

    This is Geyer's initial monotone sequence estimator, pooled over chains as in ArviZ's
    ``ess(method="mean")``, without its splitting of chains and in vectorised form.
    """
    draws = draws[None] if draws.ndim == 2 else draws
    n_chains, n_draws, n_values = draws.shape
    width = max(2**22 // (n_chains * n_draws), 1)
    if n_values > width:
        starts = range(0, n_values, width)
        return np.concatenate([effective_size(draws[..., i : i + width]) for i in starts])
    series = np.ascontiguousarray(draws.transpose(2, 0, 1), dtype=float)
    means = series.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n_draws, real=True)
    power = np.abs(fft.rfft(series - means, length)) ** 2
    covariances = fft.irfft(power.mean(axis=1), length)[:, : n_draws // 2 * 2] / n_draws
    between = means.var(axis=1, ddof=1) if n_chains > 1 else 0.0
    variance = np.maximum(covariances[:, :1] + between, 1e-300)
    correlations = 1 - (covariances[:, :1] - covariances) / variance
    pairs = np.maximum(correlations[:, ::2] + correlations[:, 1::2], 0)
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1) - 1
    total = n_chains * n_draws
    return total / np.maximum(time, 1 / np.log10(total))

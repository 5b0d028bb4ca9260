"""Vector arithmetic for the kernels, from Python or from the compiled loop.

Plain loops allocate nothing, and compile several times faster than array expressions.
"""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached, vectorised


@vectorised
def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """out = a x + b y."""
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@vectorised
def add_to(out: np.ndarray, a: float, x: np.ndarray) -> None:
    """out += a x, on the first ``x.size`` entries."""
    for i in range(x.size):
        out[i] += a * x[i]


@vectorised
def multiply(out: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """out = x y, on the first ``x.size`` entries."""
    for i in range(x.size):
        out[i] = x[i] * y[i]


@vectorised
def copy(out: np.ndarray, x: np.ndarray) -> None:
    """The first ``out.size`` entries."""
    for i in range(out.size):
        out[i] = x[i]


@vectorised
def fill(out: np.ndarray, value: float) -> None:
    for i in range(out.size):
        out[i] = value


@vectorised
def zero_if_not_finite(out: np.ndarray) -> None:
    for i in range(out.size):
        if not np.isfinite(out[i]):
            out[i] = 0.0


@vectorised
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Over the first ``x.size`` entries."""
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@vectorised
def rotate(x: np.ndarray, v: np.ndarray, cos: float, sin: float) -> None:
    for i in range(x.size):
        x[i], v[i] = cos * x[i] + sin * v[i], cos * v[i] - sin * x[i]


@compile_cached
def times(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """B x, where row i of B has ``values[:, i]`` in ``columns[:, i]``, and zeros for column -1."""
    out = np.zeros(columns.shape[1])
    for slot in range(len(columns)):
        for i in range(out.size):
            out[i] += values[slot, i] * x[columns[slot, i]]
    return out


@compile_cached
def times_transpose(columns: np.ndarray, values: np.ndarray, y: np.ndarray, n: int) -> np.ndarray:
    out = np.zeros(n)
    for i in range(y.size):
        for slot in range(len(columns)):
            out[columns[slot, i]] += values[slot, i] * y[i]
    return out


@compile_cached
def fill_normal(rng: np.random.Generator, out: np.ndarray) -> None:
    for index in range(out.size):
        out[index] = rng.standard_normal()


def white_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Numba draws nearly twice as fast as NumPy, but takes a while to get hold of the generator."""
    if count * size < 8192:
        return rng.standard_normal((count, size))
    noise = np.empty((count, size))
    fill_normal(rng, noise.reshape(-1))
    return noise


def orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)

"""A reference and a basis in the form that a transition reads, with their products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from pymc_pcn.numerics.compiling import NO_REFERENCE_COUNTS, vectorised
from pymc_pcn.numerics.vectors import add_to, copy, dot, fill

# Φ(field, params, byproducts). It fills `byproducts`: ∇Φ if the kernel uses it, and solver outputs.
PotentialFn = Callable[[np.ndarray, np.ndarray, np.ndarray], float]
POTENTIAL_SIGNATURE = numba.float64(*[numba.float64[::1]] * 3)


class Geometry(NamedTuple):
    centre: np.ndarray  # the field at z = 0
    slope: np.ndarray  # the linear part of Ψ - Φ, an entry for each coordinate of z
    excess: np.ndarray  # the diagonal quadratic part of Ψ - Φ, on the leading coordinates
    images: Any  # a row for each coordinate that the gradient acts on; none if z is the field
    scales: np.ndarray  # the field of coordinate k is scales[k] * images[k]
    spectrum: np.ndarray  # prior variances over the largest, for kernels that need them
    params: np.ndarray  # the potential's other inputs


class MatrixFree(NamedTuple):
    pull: Callable[[np.ndarray], np.ndarray]  # images @ field
    push: Callable[[np.ndarray], np.ndarray]  # z @ images


Images = np.ndarray | MatrixFree


def push(images: Images, scales: np.ndarray, z: np.ndarray, field: np.ndarray) -> None:
    """field = (scales * z) @ images."""
    field[:] = images.push(scales * z) if isinstance(images, MatrixFree) else (scales * z) @ images


def pull_and_push(
    images: Images, scales: np.ndarray, gradient: np.ndarray, force: np.ndarray, drift: np.ndarray
) -> None:
    """force += scales * (images @ gradient), and then drift = the field of force, if wanted."""
    if not len(images):
        force += gradient
        drift[:] = force
        return
    force += scales * (
        images.pull(gradient) if isinstance(images, MatrixFree) else images @ gradient
    )
    if drift.size:
        push(images, scales, force, drift)


@vectorised
def _push(images: np.ndarray, scales: np.ndarray, z: np.ndarray, field: np.ndarray) -> None:
    fill(field, 0.0)
    for k in range(scales.size):
        add_to(field, scales[k] * z[k], images[k])


@vectorised
def _pull_and_push(
    images: np.ndarray,
    scales: np.ndarray,
    gradient: np.ndarray,
    force: np.ndarray,
    drift: np.ndarray,
) -> None:
    """Both products in one pass, four rows at a time: reading the matrix is most of their cost."""
    if not len(images):
        add_to(force, 1.0, gradient)
        copy(drift, force)
        return
    fill(drift, 0.0)
    in_fours = force.size // 4 * 4
    for k in range(0, in_fours, 4):
        p, q, r, s = images[k], images[k + 1], images[k + 2], images[k + 3]
        a = b = c = d = 0.0
        for i in range(gradient.size):
            a += p[i] * gradient[i]
            b += q[i] * gradient[i]
            c += r[i] * gradient[i]
            d += s[i] * gradient[i]
        force[k] += scales[k] * a
        force[k + 1] += scales[k + 1] * b
        force[k + 2] += scales[k + 2] * c
        force[k + 3] += scales[k + 3] * d
        a, b = scales[k] * force[k], scales[k + 1] * force[k + 1]
        c, d = scales[k + 2] * force[k + 2], scales[k + 3] * force[k + 3]
        for i in range(drift.size):
            drift[i] += a * p[i] + b * q[i] + c * r[i] + d * s[i]
    for k in range(in_fours, force.size):
        force[k] += scales[k] * dot(images[k], gradient)
        add_to(drift, scales[k] * force[k], images[k][: drift.size])


def _compile_as(function: Callable[..., None], loops: Callable[..., None]) -> None:
    @overload(function, jit_options=NO_REFERENCE_COUNTS, strict=False)
    def implement(*types: Any) -> Callable[..., None]:
        return lambda *types: loops(*types)


_compile_as(push, _push)
_compile_as(pull_and_push, _pull_and_push)

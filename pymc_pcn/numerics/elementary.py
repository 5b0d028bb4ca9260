"""Elementary and special functions with no calls or branches, so that their loops are vectorised.

The C library takes one value at a time, and would be most of the cost of a likelihood.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

inlined = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True, _nrt=False)

# Series, highest power first: of exp(r) for |r| ≤ log(2)/2, of atanh(s)/s for |s| ≤ 0.18, and the
# asymptotic ones of log Γ and its derivatives, from the Bernoulli numbers.
_EXP = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ATANH = 1 / np.arange(23.0, 0, -2)
_BERNOULLI = np.array([-3617 / 510, 7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6])
_DIGAMMA = _BERNOULLI / np.arange(16, 0, -2)
_STIRLING = _DIGAMMA / np.arange(15, 0, -2)
_ASYMPTOTIC = 8  # from here on those are accurate, and a recurrence leads there
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32  # its product with an exponent is exact
_LOG2_LOW = -4.2009150726810846e-11  # log(2) - _LOG2_HIGH
_ERFC_MIDDLE = 3.75
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@intrinsic
def _reinterpreted(typing_context: Any, value: Any) -> Any:
    """The bits of a float as an integer, or the reverse."""
    other = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


def _polynomial(coefficients: np.ndarray) -> Callable[[float], float]:
    count = coefficients.size

    @inlined
    def evaluate(x: float) -> float:
        """Two short chains of products run faster than one long one."""
        odd, even = coefficients[0], coefficients[1]
        for k in range(2, count, 2):
            odd, even = odd * (x * x) + coefficients[k], even * (x * x) + coefficients[k + 1]
        return even + x * odd

    return evaluate


_exp, _expm1, _atanh, _stirling, _digamma, _trigamma = map(
    _polynomial, (_EXP, _EXP / np.arange(14, 0, -1), _ATANH, _STIRLING, _DIGAMMA, _BERNOULLI)
)


@inlined
def exp(x: float) -> float:
    a = x if abs(x) < 750 else 750.0 if x > 0 else -750.0
    twos = np.int32(a * (1 / math.log(2)) + 2048.5) - np.int32(2048)
    whole = np.float64(np.int32(twos))
    value = _exp((a - whole * _LOG2_HIGH) - whole * _LOG2_LOW)
    # In two factors, so that it overflows and underflows as it should.
    half = np.int64(twos) >> 1
    value *= _reinterpreted((1023 + half) << 52)
    value *= _reinterpreted((1023 + twos - half) << 52)
    return value if x == x else x


@inlined
def log(x: float) -> float:
    is_tiny = x < 1e-300
    bits = _reinterpreted(x * 2.0**64 if is_tiny else x)
    twos = (bits - _ROOT_HALF) >> 52
    mantissa = _reinterpreted(bits - (twos << 52))
    whole = np.float64(np.int32(twos)) - (64.0 if is_tiny else 0.0)
    s = (mantissa - 1) / (mantissa + 1)
    value = whole * _LOG2_HIGH + (2 * s * _atanh(s * s) + whole * _LOG2_LOW)
    value = value if x < np.inf else x
    return value if x > 0 else -np.inf if x == 0 else np.nan


@inlined
def log1p(x: float) -> float:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + (lost if abs(lost) < 1 else 0.0)


@inlined
def expm1(x: float) -> float:
    return x * _expm1(x) if abs(x) < math.log(2) / 2 else exp(x) - 1


@inlined
def power(x: float, y: float) -> float:
    size = 1.0 if y == 0 or abs(x) == 1 else exp(y * log(abs(x)))
    signed = size if np.floor(y / 2) == y / 2 else -size if np.floor(y) == y else np.nan
    return signed if x < 0 else size


@inlined
def softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))


@inlined
def sigmoid(x: float) -> float:
    small = exp(-abs(x))
    return (1.0 if x > 0 else small) / (1 + small)


@inlined
def _rising(x: float) -> tuple[float, float, float]:
    """An argument for the asymptotic series, the product of those before it, and its slope."""
    product, slope = 1.0, 0.0
    for k in range(_ASYMPTOTIC):
        product, slope = product * (x + k), slope * (x + k) + product
    is_near = x < _ASYMPTOTIC
    return x + _ASYMPTOTIC if is_near else x, product if is_near else 1.0, slope if is_near else 0.0


@inlined
def positive_lgamma(x: float) -> float:
    y, product, _ = _rising(x)
    series = _stirling(1 / (y * y)) / y + (math.log(2 * math.pi) - 1) / 2
    return (y - 0.5) * (log(y) - 1) + series - log(product)


@inlined
def digamma(x: float) -> float:
    y, product, slope = _rising(x)
    r = 1 / y
    return log(y) - r / 2 - r * r * _digamma(r * r) - slope / product


@inlined
def trigamma(x: float) -> float:
    r = 1 / (x + _ASYMPTOTIC)
    total = r + r * r * (0.5 + r * _trigamma(r * r))
    for k in range(_ASYMPTOTIC):
        total += 1 / ((x + k) * (x + k))
    return total


def _tamed(t: Any) -> Any:
    """``(1 + 2x) erfcx(x)`` is all but a polynomial in t (Shepherd and Laframboise, 1981)."""
    x = _ERFC_MIDDLE * (1 + t) / (1 - t)
    return (1 + 2 * x) * special.erfcx(x)


_tamed_erfcx = _polynomial(chebyshev.cheb2poly(chebyshev.chebinterpolate(_tamed, 21))[::-1].copy())


@inlined
def _positive_erfcx(x: float) -> float:
    return _tamed_erfcx(1 - 2 * _ERFC_MIDDLE / (x + _ERFC_MIDDLE)) / (1 + 2 * x)


@inlined
def erfcx(x: float) -> float:
    value = _positive_erfcx(abs(x))
    return 2 * exp(x * x) - value if x < 0 else value


@inlined
def erfc(x: float) -> float:
    tail = _positive_erfcx(abs(x)) * exp(-x * x)
    return 2 - tail if x < 0 else tail

"""exp and log in lanes, which Numba lacks."""

import math

from fastexp._kernels.compiler import kernel
from fastexp._kernels.lanes import Lanes, maximum, minimum, power_of_two, split_exponent

_LN2 = math.log(2)
_LOG2_E = 1 / _LN2
# ln 2 in two parts. The first has few enough bits that whole multiples of it are exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding this rounds to a whole number, and leaves that number plus 1023 in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ARTANH_SERIES = tuple(2 / k for k in range(15, 0, -2))


@kernel
def exp(value: Lanes) -> Lanes:
    """Good to 2 ulp. It saturates at about 1e-307 and 1e307."""
    value = minimum(maximum(value, -707.0), 707.0)
    biased = value * _LOG2_E + _ROUNDER
    whole = biased - _ROUNDER
    rest = value - whole * _LN2_HIGH - whole * _LN2_LOW
    series = rest * _EXP_SERIES[0] + _EXP_SERIES[1]
    for k in range(2, len(_EXP_SERIES)):
        series = series * rest + _EXP_SERIES[k]
    return series * power_of_two(biased)


@kernel
def log(value: Lanes) -> Lanes:
    """Good to 2e-14 for positive values. log(0) is finite, so that 0 log 0 is 0."""
    mantissa, exponent = split_exponent(value)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = square * _ARTANH_SERIES[0] + _ARTANH_SERIES[1]
    for k in range(2, len(_ARTANH_SERIES)):
        series = series * square + _ARTANH_SERIES[k]
    return series * ratio + exponent * _LN2

"""Samples that measure the offset alone. They enter a fit as one mean, with its weight.

To hold the offset at that mean would leave its error out of the other errors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.batch import as_rows

Span = tuple[NDArray[np.int64], NDArray[np.int64]]  # for each row, its first sample and its end

_SLOPED = 4.0  # standard errors, which a level baseline's slope reaches once in a thousand


class _Trends(NamedTuple):
    """The straight line through each row's span."""

    mean: Floats
    weight: Floats
    level: Floats  # A line's slope is the mean of the true slope under a parabola, so this mean is that too.
    change: Floats  # from end to end
    variance: Floats  # of the change


def mean_baselines(y: NDArray[Any], sigma: NDArray[Any] | None, span: Span | None = None) -> Floats:
    """The mean and its weight for each row, over its span or all of it. Both are 0 where there is none."""
    trends = _trends(y, sigma, span or (np.zeros(len(y), np.int64), np.full(len(y), y.shape[1])))
    return np.array([trends.mean, trends.weight])


def pulse_baselines(
    y: NDArray[Any], sigma: NDArray[Any] | None, before: Span, window: Span, is_one_decay: bool
) -> Floats:
    """A baseline that slopes lies on the tail of an earlier pulse, so its mean is not the offset."""
    early = _trends(y, sigma, before)
    found = np.array([early.mean, early.weight])
    with np.errstate(all="ignore"):
        (sloped,) = np.nonzero((early.change**2 > _SLOPED**2 * early.variance) & (window[0] < window[1]))
        if sloped.size and is_one_decay:
            own_sigma = sigma if sigma is None or len(sigma) < len(y) else sigma[sloped]
            late = _trends(y[sloped], own_sigma, (window[0][sloped], window[1][sloped]))
            lengths = ((end - first)[sloped] for first, end in (before, window))
            found[:, sloped] = _under_the_tail(_Trends(*(own[sloped] for own in early)), late, *lengths)
        else:
            found[:, sloped] = 0
    return found


def _under_the_tail(tail: _Trends, pulse: _Trends, tail_length: Any, pulse_length: Any) -> Floats:
    """The tail and the pulse decay alike, so both have slope = -rate × (level - offset)."""
    slope, own_slope = tail.change / tail_length, pulse.change / pulse_length
    offset = (tail.level * own_slope - pulse.level * slope) / (own_slope - slope)
    rate = (slope - own_slope) / (pulse.level - tail.level)
    variance = (1.2 + 12 / (rate * tail_length) ** 2) * (own_slope / (own_slope - slope)) ** 2
    return np.where((rate > 0) & np.isfinite(offset + variance), [offset, tail.weight / variance], 0)


def _trends(y: NDArray[Any], sigma: NDArray[Any] | None, span: Span) -> _Trends:
    from fastexp._kernels.pulses.lines import fit_lines

    y, found = as_rows(y, None), np.empty((len(_Trends._fields), len(y)))
    is_whole = sigma is None and y.dtype.kind in "iu" and y.itemsize < 8
    running = np.zeros(2 * y.shape[1] + 2, np.int64 if is_whole else np.float64)
    weights: Any = (False, running, 0)
    if sigma is not None:
        with np.errstate(all="ignore"):
            inverses = np.where(sigma > 0, 1 / np.square(sigma, dtype=float), np.nan)
        weights = True, np.ascontiguousarray(inverses), y.shape[1] * (len(sigma) > 1)
    fit_lines(y, len(y), y.strides[0] // y.itemsize, *weights, *span, running, found)
    return _Trends(*found)

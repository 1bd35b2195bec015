"""The samples that are fitted, in the kernels' units: t runs from 0 to 1 in ascending order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._errors import InputError
from fastexp._fitting.option_values import Interval

_LONGEST_KEPT = 4096


@dataclass(frozen=True, eq=False)
class Grid:
    """An x that all curves share."""

    pick: slice | NDArray[np.intp]  # the samples in the window, by ascending x
    first: Any  # as precise as x itself
    last: float
    span: float
    t: Floats
    step: float  # 0 if uneven
    distinct: int
    end_steps: tuple[float, float]  # from each end to the nearest other t

    @cached_property
    def usual_step(self) -> float:
        return self.step or float(usual_steps(self.t))

    @classmethod
    def of(
        cls, x: NDArray[Any], window: Interval | None, *, even: bool = False, baseline: Any = None
    ) -> Grid:
        """`even` takes x as evenly spaced without looking. The `baseline`, a range, is left out."""
        if baseline:
            return cls.made(x, window, even, baseline)
        if x.dtype == np.float64 and len(x) <= _LONGEST_KEPT:
            return _kept_grid(x.tobytes(), window and tuple(window), even)
        return cls.made(x, window, even)

    @classmethod
    def made(cls, x: NDArray[Any], window: Interval | None, even: bool, baseline: Any = None) -> Grid:
        ascends = len(x) < 2 or (x[1:] - x[:-1]).min() >= 0
        order = None if ascends else np.argsort(x, kind="stable")
        ascending = x if order is None else x[order]
        start, stop = 0, len(x)
        if window:
            (inside,) = in_window(ascending, window).nonzero()
            if not inside.size:
                lo, hi = ("" if end is None else f"{end:g}" for end in window)
                raise InputError(
                    f"The window {lo}:{hi} holds no samples: "
                    f"x runs from {ascending[0]:g} to {ascending[-1]:g}. Give it in the units of x."
                )
            start, stop = int(inside[0]), int(inside[-1]) + 1
        if baseline:
            start, stop = _beside_the_baseline(ascending, baseline, start, stop)
        fitted, count = ascending[start:stop], stop - start
        span = float(fitted[-1] - fitted[0]) or 1.0
        t = np.asarray(fitted - fitted[0], np.float64) / span
        step, distinct, end_steps = 0.0, count, (1.0, 1.0)
        if count > 1:
            regular = np.arange(count) / (count - 1)
            if even or _is_even(fitted, float(np.abs(t - regular).max()) * span, span / (count - 1)):
                t, step = regular, 1 / (count - 1)
            else:
                distinct = 1 + int(np.count_nonzero(t[1:] > t[:-1]))
            end_steps = (step, step) if step else steps_at_ends(t)
        pick = slice(start, stop) if order is None else order[start:stop]
        return cls(pick, fitted[0], float(fitted[-1]), span, t, step, distinct, end_steps)


def _beside_the_baseline(x: NDArray[Any], baseline: Interval, start: int, stop: int) -> tuple[int, int]:
    """The longer part of a window that lies before or after it."""
    (level,) = in_window(x, baseline).nonzero()
    if not level.size:
        raise InputError(f"The baseline holds no samples: x runs from {x[0]:g} to {x[-1]:g}.")
    sides = (start, min(stop, int(level[0]))), (max(start, int(level[-1]) + 1), stop)
    start, stop = max(sides, key=lambda side: side[1] - side[0])
    if start >= stop:
        raise InputError("The baseline takes all samples of the window. Give one that lies beside it.")
    return start, stop


@lru_cache(16)
def _kept_grid(x: bytes, window: Interval | None, even: bool) -> Grid:
    """For programs that fit one curve at a time, where making the grid would take a fifth of the time."""
    return Grid.made(np.frombuffer(x), window, even)


def steps_at_ends(t: Floats) -> tuple[Any, Any]:
    """Along the last axis, from 0 and from 1 to the nearest other t."""
    return np.where(t > 0, t, 1).min(axis=-1), 1 - np.where(t < 1, t, 0).max(axis=-1)


def usual_steps(t: Floats) -> Any:
    """Along the last axis, the median step between different t. It sets the Nyquist limit."""
    steps = np.diff(t, append=0)
    steps = np.sort(np.where(steps > 0, steps, 1))
    middle = np.count_nonzero(steps < 1, axis=-1, keepdims=True) // 2
    return np.take_along_axis(steps, middle, -1)[..., 0]


def _is_even(x: NDArray[Any], deviation: float, step: float) -> bool:
    """Whether x is even to its rounding, which may be that of float32."""
    largest = float(max(-x[0], x[-1]))
    if deviation > min(2.5e-7 * largest, 1e-2 * step):
        return False
    if deviation <= 4 * float(np.finfo(x.dtype).eps) * largest or deviation <= 1e-11 * step:
        return True
    return _came_from_float32(x)


def _came_from_float32(x: NDArray[Any]) -> bool:
    """Whole numbers are exact in any type, so they are never taken to be rounded."""
    with np.errstate(over="ignore"):
        return bool((x.astype(np.float32) == x).all() and (x != np.rint(x)).any())


def in_window(x: NDArray[Any], window: Interval) -> NDArray[np.bool_]:
    """Both ends count, also where x is off by its rounding: 3 × 0.1 lies in the window (0, 0.3)."""
    lo, hi = window
    inside = np.isfinite(x)
    rounding = 1.2e-7 if _came_from_float32(x[inside]) else 1e-15
    most = 0.25 * abs(x[-1] - x[0]) / len(x) if x.ndim == 1 else np.inf
    if lo is not None:
        inside &= x >= lo - min(rounding * abs(lo), most)
    if hi is not None:
        inside &= x <= hi + min(rounding * abs(hi), most)
    return inside


def as_positions(x: NDArray[Any]) -> NDArray[Any]:
    """x as floats, with dates and durations in seconds. Extended precision keeps nanoseconds apart."""
    if x.dtype.kind in "Mm":
        if np.datetime_data(x.dtype)[0] in ("Y", "M"):
            x = x.astype(f"{x.dtype.kind}8[s]")
        unit, count = np.datetime_data(x.dtype)
        ticks = np.where(np.isnat(x), np.nan, x.astype(np.int64).astype(np.longdouble))
        tick, second = np.array(count, f"m8[{unit}]"), np.timedelta64(1, "s")
        seconds = ticks / (second / tick) if tick < second else ticks * (tick / second)
        return seconds if x.dtype.kind == "M" else seconds.astype(np.float64)
    is_large = x.dtype.kind in "iu" and x.size and max(-int(x.min()), int(x.max())) > 2**53
    return x.astype(np.longdouble if is_large else np.float64, copy=False)

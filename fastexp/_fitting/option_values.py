"""Check the value of one option, and give it in a form that JSON can hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastexp._errors import InputError, InputTypeError
from fastexp._fitting.noise import NOISE_MODELS
from fastexp._limits import MAX_BINNING, MAX_OSCILLATIONS, MAX_TERMS
from fastexp._times import as_seconds

PER_CURVE = "per-curve"

Interval = tuple[float | None, float | None]


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be from {lowest} to {highest}, not {value}.")
    return int(value)


def _number(name: str, value: Any, word: str | None = None) -> Any:
    """A finite number, or the one word that the option also takes."""
    if (isinstance(value, str) and value == word) or (type(value) is float and math.isfinite(value)):
        return value
    value = as_seconds(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number{f' or {word!r}' if word else ''}, not {value!r}.")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}.")
    return float(value)


def _positive(name: str, value: Any) -> float:
    number = _number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {value}.")
    return number


def _not_negative(name: str, value: Any) -> float:
    number = _number(name, value)
    if number < 0:
        raise InputError(f"{name} must be 0 or more, not {value}.")
    return number


def _choice(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def checked_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _entries(name: str, value: Any, what: str) -> list[Any]:
    if isinstance(value, str) or not (isinstance(value, Sequence) or np.ndim(value) == 1):
        raise InputTypeError(f"{name} must be {what}, not {value!r}.")
    return list(value)


def _interval(name: str, value: Any, what: str = "(lo, hi)") -> Interval:
    ends = _entries(name, value, what)
    if len(ends) != 2:
        raise InputError(f"{name} must be {what}, not {value!r}.")
    lo, hi = (
        None if end is None or (isinstance(end, float | np.floating) and end == far) else _number(name, end)
        for end, far in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if lo is not None and hi is not None and lo >= hi:
        raise InputError(f"{name} ({lo:g}, {hi:g}) is empty. Give the lower end first.")
    return lo, hi


def _terms(name: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return _whole(name, value, 1, MAX_TERMS)
    if value != "auto":
        raise InputTypeError(f"{name} must be a whole number from 1 to {MAX_TERMS} or 'auto', not {value!r}.")
    return value


def _offset(name: str, value: Any) -> float | str:
    if isinstance(value, bool | np.bool_):
        return "fit" if value else 0.0
    if isinstance(value, str):
        return _word(name, value, "a number, an array", "fit", "pooled")
    return _number_or_array(name, value)


def _number_or_array(name: str, value: Any) -> float | str:
    return PER_CURVE if isinstance(value, list | tuple) or np.ndim(value) else _number(name, value)


def _word(name: str, value: str, others: str, *words: str) -> str:
    if value not in words:
        raise InputTypeError(f"{name} must be {others} or {' or '.join(map(repr, words))}, not {value!r}.")
    return value


def _window(name: str, value: Any) -> Any:
    if isinstance(value, str) and value in ("peak", "pulse"):
        return value
    what = "(lo, hi), 'peak' or 'pulse'"
    ends = (
        list(value) if not isinstance(value, Sequence) and np.ndim(value) > 1 else _entries(name, value, what)
    )
    are_own = [isinstance(end, list | tuple) or np.ndim(end) > 0 for end in ends]
    numbers = _interval(
        name, [None if is_own else end for end, is_own in zip(ends, are_own, strict=True)], what
    )
    return tuple(PER_CURVE if is_own else end for end, is_own in zip(numbers, are_own, strict=True))


def _binning(name: str, value: Any) -> int | tuple[int, ...]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return _whole(name, value, 0, MAX_BINNING)
    return tuple(_whole(name, radius, 0, MAX_BINNING) for radius in value)


def _rate_bounds(name: str, value: Any) -> Interval | tuple[Interval, ...]:
    entries = list(value) if np.ndim(np.asarray(value, object)) else _entries(name, value, "(lo, hi)")
    if not any(isinstance(entry, tuple | list) or np.ndim(entry) for entry in entries):
        return _interval(name, value)
    pairs = tuple((None, None) if entry is None else _interval(name, entry) for entry in entries)
    for (_, hi), (lo, _) in itertools.pairwise(pairs):
        if lo is not None and hi is not None and hi <= lo:
            raise InputError(f"{name} {pairs} lists a slower term before a faster. Give the fastest first.")
    return pairs


def rate_entries(value: Any) -> list[Any]:
    """What `rates` has for each term. Another fit's `rate` has the terms along its first axis."""
    if not isinstance(value, Sequence) and np.ndim(value) > 1:
        return list(value)
    entries = _entries("rates", value, "a list with a number, an array or None for each term")
    return [None if isinstance(rate, str) and rate == "fit" else rate for rate in entries]


def _rates(name: str, value: Any) -> tuple[float | str | None, ...]:
    return tuple(None if rate is None else _number_or_array(name, rate) for rate in rate_entries(value))


CHECKS: dict[str, Any] = {
    "terms": _terms,
    "max_terms": lambda name, value: _whole(name, value, 1, MAX_TERMS),
    "offset": _offset,
    "method": lambda name, value: _choice(name, value, "refined", "integral"),
    "noise": lambda name, value: _choice(name, value, *NOISE_MODELS),
    "window": _window,
    "origin": lambda name, value: _number(name, value, "first"),
    "min_counts": _number,
    "binning": _binning,
    "rates": _rates,
    "rate_bounds": _rate_bounds,
    "nonnegative": checked_switch,
    "shared": checked_switch,
    "shared_by": lambda name, value: PER_CURVE,
    "regions": lambda name, value: (
        _word(name, value, "labels", "all") if isinstance(value, str) else PER_CURVE
    ),
    "irf": lambda name, value: _word(name, value, "an array", "estimate") if isinstance(value, str) else None,
    "irf_background": lambda name, value: _number(name, value, "estimate"),
    "magnitude": checked_switch,
    "advice": checked_switch,
    "oscillations": lambda name, value: _whole(name, value, 0, MAX_OSCILLATIONS),
    "stretched": checked_switch,
    "scatter": checked_switch,
    "irf_lifetime": _not_negative,
    "baseline": lambda name, value: False if value is False else _interval(name, value, "(lo, hi) or False"),
    "relative": checked_switch,
    "events": checked_switch,
    "irf_shift": lambda name, value: _number(name, value, "fit"),
    "period": _positive,
    "tolerance": _positive,
    "covariance": checked_switch,
    "threads": lambda name, value: _whole(name, value, 1, 4096),
}

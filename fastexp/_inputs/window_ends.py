"""Bring the ends of windows, which may be dates or columns of a long table, into the units of x."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from math import prod
from typing import Any

import numpy as np

from fastexp._errors import InputError
from fastexp._inputs.array_source import ArraySource
from fastexp._inputs.curves import Curves
from fastexp._inputs.source import UNIX_CLOCK, Axis
from fastexp._inputs.specs import Named, is_table
from fastexp._inputs.views import read_whole
from fastexp._times import as_seconds

_SECONDS: dict[str, float] = {
    "d|days?": 86400,
    "h|hrs?|hours?": 3600,
    "min(ute)?s?": 60,
    "s|secs?|seconds?": 1,
}
_SECONDS |= {"ms|milliseconds?": 1e-3, "us|microseconds?": 1e-6, "ns|nanoseconds?": 1e-9}
_LEAST_UNIX_TIME = 1e8


def as_date(value: Any) -> float | None:
    """Seconds since 1970, if it is one date or spells one in ISO form."""
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        with suppress(ValueError):
            value = datetime.fromisoformat(value.removesuffix("UTC").strip().removesuffix("Z"))
    return float(as_seconds(value)) if isinstance(value, date | np.datetime64) else None


def along_x(dates: Any, x: Axis, role: str) -> Any:
    """Seconds since 1970 as values of x. An x that says nothing of dates may count such seconds itself."""
    if x.clock:
        unit, zero = _read_clock(x.clock, role)
        return (dates - zero) / unit
    if x.values is not None and abs(x.values[0]) < _LEAST_UNIX_TIME:
        raise InputError(f"The {role} is a date, but x is not in dates. Give it in the units of x.")
    return dates


def as_window_end(named: Named, curves: Curves, role: str) -> Named:
    layout, x = named.layout, curves.axes[curves.axis]
    is_column = is_table(curves.store) and prod(layout.source.shape) == prod(curves.y.shape)
    clock = UNIX_CLOCK if layout.source.dtype.kind == "M" else layout.units
    if not (is_column or " since " in clock or layout.source.dtype.kind == "m"):
        return named
    values = np.asarray(as_seconds(read_whole(layout.source)), np.float64)
    if is_column:
        values, highest = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
        if np.any(values < highest):
            raise InputError(f"The {role} ({named.name}) changes within a curve. Give each curve one value.")
    if " since " in clock and clock != x.clock:
        unit, zero = _read_clock(clock, role)
        values = along_x(zero + unit * values, x, role)
    return replace(named, layout=replace(layout, source=ArraySource(np.asarray(values))))


def _read_clock(clock: str, role: str) -> tuple[float, float]:
    """The seconds in its unit, and those from 1970 to its zero."""
    name, _, since = clock.partition(" since ")
    unit = next((seconds for names, seconds in _SECONDS.items() if re.fullmatch(names, name.lower())), None)
    if unit is None or (zero := as_date(since)) is None:
        raise InputError(f"The dates in {clock!r} cannot be worked out. Give the {role} in the units of x.")
    return unit, zero

"""Dates and durations, as numbers."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np


def as_numpy_time(value: Any) -> Any:
    """A date or a duration of Python's or of pandas. One with a time zone is taken in UTC."""
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return np.timedelta64(value) if isinstance(value, timedelta) else np.datetime64(value)


def as_seconds(value: Any) -> Any:
    """Dates become seconds since 1970 and durations seconds; anything else is returned as it is."""
    if isinstance(value, date | timedelta):
        value = as_numpy_time(value)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "M":
        value = value - np.datetime64(0, "s")
    return value / np.timedelta64(1, "s") if kind in ("M", "m") else value

"""Check the arrays of a call, and line up their axes."""

from __future__ import annotations

import operator
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError, InputTypeError
from fastexp._fitting.grid import as_positions
from fastexp._fitting.labels import numbered
from fastexp._fitting.option_values import PER_CURVE, rate_entries
from fastexp._fitting.options import Options
from fastexp._fitting.problem import WINDOW_ROLES, Block, Problem
from fastexp._times import as_numpy_time


def pose_arrays(
    options: Options,
    x: Any,
    y: Any,
    axis: Any = -1,
    *,
    sigma: Any = None,
    mask: Any = None,
    offset: Any = None,
    regions: Any = None,
    rates: Any = None,
    irf: Any = None,
    irf_x: Any = None,
    window: Any = None,
    shared_by: Any = None,
) -> tuple[Problem, Block]:
    """The problem, and all its curves as one block of views."""
    y = y if hasattr(y, "filled") and y.mask.any() and y.dtype.kind in "biuf" else _array("y", y)
    if y.ndim == 0:
        raise InputError(f"y is the single number {y}. Give at least one curve.")
    axis = _checked_axis(axis, y.shape)
    common_x, own_x = _checked_x(_array("x", x, "biufMm"), y.shape, axis)
    if sigma is not None:
        sigma = _array("sigma", sigma)
        if sigma.ndim > 1:
            sigma = _along_last(_broadcast("sigma", sigma, y.shape, "y"), axis)
        else:
            _broadcast("sigma", sigma, y.shape[axis : axis + 1], "one curve")
    y = _along_last(y, axis)
    curves = y.shape[:-1]
    per_curve = {
        "mask": mask,
        "offset": offset if options.offset == PER_CURVE else None,
        "regions": regions if options.regions == PER_CURVE else None,
        "shared_by": None if shared_by is None else numbered(shared_by),
    }
    for k, role in enumerate(WINDOW_ROLES if isinstance(options.window, tuple) else ()):
        if options.window and options.window[k] == PER_CURVE:
            per_curve[role] = as_positions(_array(role, window[k], "biufMm"))
    for name, values in per_curve.items():
        per_curve[name] = (
            None if values is None else _broadcast(name, _array(name, values), curves, "the curves")
        )
    if options.has_own_rates:
        columns = [_broadcast_rates(own, curves)[..., None] for own in own_rates(options, rates)]
        per_curve["rates"] = np.concatenate(columns, -1) if len(columns) > 1 else columns[0]
    irf = None if irf is None or options.irf else _array("irf", irf)
    irf_x = None if irf_x is None else as_positions(_array("irf_x", irf_x, "biufMm"))
    problem = Problem.pose(options, common_x, y.shape, irf=irf, irf_x=irf_x, weighted=sigma is not None)
    return problem, Block(y, x=own_x, sigma=sigma, **per_curve)


def own_rates(options: Options, rates: Any) -> list[Any]:
    """The entries of `rates` that are arrays."""
    return [rate_entries(rates)[term] for term, rate in enumerate(options.rates or ()) if rate == PER_CURVE]


def _broadcast_rates(values: Any, curves: tuple[int, ...]) -> NDArray[Any]:
    array = _array("rates", values)
    is_of_one_term = array.ndim > len(curves) and len(array) == 1
    return _broadcast("An entry of rates", array[0] if is_of_one_term else array, curves, "the curves")


def _array(name: str, value: Any, kinds: str = "biuf") -> NDArray[Any]:
    """A plain array, with NaN for what was masked."""
    if isinstance(value, list | tuple) and _holds_masks(value):
        value = [_array(name, part, kinds) for part in value]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array. Pad shorter curves with NaN.") from error
    if array.dtype.kind == "O":
        array = _from_objects(array)
    if array.dtype.kind not in kinds:
        remedy = "Fit its real part or its magnitude." if array.dtype.kind == "c" else "Convert it to floats."
        raise InputTypeError(f"{name} must hold real numbers, not {array.dtype}. {remedy}")
    if hasattr(value, "filled") and value.mask.any():
        return np.where(value.mask, array.dtype.type("NaT") if array.dtype.kind in "Mm" else np.nan, array)
    return array


def _holds_masks(parts: Any) -> bool:
    """NumPy drops the masks of arrays in a list."""
    if not isinstance(parts, list | tuple):
        return hasattr(parts, "filled")
    return bool(parts) and not np.isscalar(parts[0]) and any(map(_holds_masks, parts))


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    """Python's and pandas' dates, or numbers with None or NA for missing ones. Anything else stays."""
    items = array.ravel().tolist()
    if all(isinstance(item, date | timedelta) for item in items):
        return np.reshape([as_numpy_time(item) for item in items], array.shape)
    items = [np.nan if type(item).__name__ in ("NoneType", "NAType") else item for item in items]
    are_numbers = all(isinstance(item, Real) for item in items)
    return np.array(items, np.float64).reshape(array.shape) if are_numbers else array


def _checked_axis(axis: Any, shape: tuple[int, ...]) -> int:
    try:
        number = operator.index(axis)
    except TypeError:
        raise InputTypeError(f"axis must be a whole number, not {axis!r}.") from None
    if not -len(shape) <= number < len(shape):
        raise InputError(f"axis {number} is not one of y's, whose shape is {shape}.")
    return number % len(shape)


def _checked_x(x: NDArray[Any], shape: tuple[int, ...], axis: int) -> tuple[Any, Any]:
    """The x of all curves, or else that of each."""
    if x.ndim == len(shape) > 1 and x.shape[axis] == shape[axis]:
        if x.size == shape[axis] and x.shape != shape:
            return as_positions(x.ravel()), None
        return None, _along_last(_broadcast("x", x, shape, "y"), axis)
    if x.shape != (shape[axis],):
        others = [number for number, length in enumerate(shape) if x.shape == (length,)]
        usual = "Give a 1-D x along that axis, or one of y's shape."
        remedy = f"Did you mean axis={others[0]}?" if others else usual
        raise InputError(
            f"x has the shape {x.shape}, but y {shape} has {shape[axis]} samples on axis {axis}. {remedy}"
        )
    return as_positions(x), None


def _broadcast(name: str, array: NDArray[Any], shape: tuple[int, ...], what: str) -> NDArray[Any]:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name} has the shape {array.shape}, which does not fit {shape}, that of {what}."
        ) from None


def _along_last(array: NDArray[Any], axis: int) -> NDArray[Any]:
    return array if axis == array.ndim - 1 else np.moveaxis(array, axis, -1)

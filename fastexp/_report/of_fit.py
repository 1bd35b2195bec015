"""The figure of a Fit in memory."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from fastexp._errors import InputError
from fastexp._fitting.batch import masked_as_nan
from fastexp._fitting.events import records_in_memory
from fastexp._fitting.grid import as_positions
from fastexp._fitting.problem import Block
from fastexp._fitting.result import Fit
from fastexp._inputs.source import Axis
from fastexp._report.census import take_census
from fastexp._report.page import STYLE
from fastexp._report.places import choose_plane
from fastexp._report.records import Records, records_of
from fastexp._report.sheet import Heading, draw_sheet
from fastexp._report.subject import Index, Subject
from fastexp._report.summed import sum_curves
from fastexp._report.trace import Example, Samples, Trace
from fastexp._times import as_seconds


class _FigureShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value, and then every figure that is still open."""
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)
        return {}


def figure_of(fit: Fit, x: Any, y: Any) -> Figure:
    shape = np.shape(fit.status)
    if not np.size(fit.status):
        raise InputError(f"The Fit has the shape {shape}, and so no curve to draw.")
    records = _records(fit, x, y) if fit._options.events and not (x is None or y is None) else None
    x, y = (None, None) if records else _along_last(x, y, shape)
    axes = tuple(Axis("event" if fit._options.events else f"axis {number}") for number in range(len(shape)))
    subject = Subject(shape, axes, fit.__getitem__, fit._options, fit._context)
    census, plane = take_census(subject), choose_plane(subject, None)
    examples = [_example(title, index, fit[index], x, y) for title, index in census.examples.items()]
    lines, summed, stretches = [], None, []
    if records:
        examples = [replace(own, trace=Trace.of(own.fit, records.round_event(own.fit))) for own in examples]
        stretches = records.stretches(subject, [own.index for own in examples]) if len(shape) == 1 else []
    if not all(example.trace.could_give(example.fit) for example in examples):
        lines.append(
            "The residuals are plain differences, and do not add up to the fit's χ²: "
            "it used sigma, binning or other data."
        )
    elif y is not None and len(plane.shown) == 2 and not np.isnan(fit._context.window[0]):
        row = x[(0,) * len(shape)]
        summed = sum_curves(subject, lambda region: _samples(fit, row, y[region]), len(row), census.usable)
    with matplotlib.rc_context(STYLE):
        figure, heading = pyplot.figure(FigureClass=_FigureShownOnce), Heading(lines=lines, advice=fit.advice)
        return draw_sheet(figure, heading, subject, plane, census, examples, summed, stretches)


def _records(fit: Fit, x: Any, y: Any) -> Records:
    x, y = np.asanyarray(x), np.asanyarray(y)
    if x.ndim == 1 and len(x) in y.shape and len(x) != y.shape[-1]:
        y = np.moveaxis(y, y.shape.index(len(x)), -1)
    if not y.ndim or x.shape not in (y.shape, y.shape[-1:]) or records_of(fit).max() >= y.size // y.shape[-1]:
        raise InputError(f"x {x.shape} and y {y.shape} do not suit these events. Give all the records.")
    common = as_positions(x) if x.ndim == 1 else None
    return Records(records_in_memory(common, Block(y, x=x))[0], y.shape[-1], common)


def _along_last(x: Any, y: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """x and y as views of the shape `(*curves, samples)`."""
    if x is None:
        if y is not None:
            raise InputError("y needs its x. Call plot(x, y).")
        return None, None
    x = np.asanyarray(x)
    if x.ndim == 0 or x.dtype.kind not in "iufMm":
        raise InputError(f"x is {x.dtype} of shape {x.shape}. Give the x that was fitted.")
    if y is None:
        return x, None
    y = np.asanyarray(y)
    for axis in reversed(range(y.ndim)):
        if y.shape[:axis] + y.shape[axis + 1 :] == shape and x.shape in (y.shape, (y.shape[axis],)):
            y = np.moveaxis(y, axis, -1)
            return np.broadcast_to(x, y.shape) if x.ndim == 1 else np.moveaxis(x, axis, -1), y
    raise InputError(
        f"x {x.shape} and y {y.shape} do not suit a Fit of shape {shape}. "
        "Give the curves that were fitted, as in result[i].plot(x, y[i])."
    )


def _example(title: str, index: Index, fit: Fit, x: Any, y: Any) -> Example:
    if y is not None:
        return Example(
            title,
            index,
            fit,
            Trace.of(fit, Samples.of_curve(fit, _floats(x[index]), masked_as_nan(y[index]))),
        )
    span = None if x is None else (float(np.nanmin(_floats(x))), float(np.nanmax(_floats(x))))
    return Example(title, index, fit, Trace.of(fit, span=span))


def _samples(fit: Fit, x: Any, y: Any) -> Samples:
    x, (first, last) = _floats(x), fit._context.window
    rounding = 4 * np.spacing(np.abs(x))
    return Samples(x, _floats(y), ~((x + rounding < first) | (x - rounding > last)))


def _floats(values: Any) -> Any:
    return np.ma.filled(as_seconds(values).astype(np.float64), np.nan)

"""Which axis of an array runs along x, and with what values. Where that is in doubt, the user is asked."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError, InputTypeError
from fastexp._inputs.long_x import LongX, beginning, evenly, flattened, is_too_long
from fastexp._inputs.meanings import (
    LENGTH_UNITS,
    TIME_UNITS,
    is_derived,
    is_label,
    is_named_x,
    is_time,
    words,
)
from fastexp._inputs.readers.store import Coordinate, Entry, Layout, Store, listing
from fastexp._inputs.source import UNIX_CLOCK, Axis
from fastexp._inputs.table.spacing import is_even
from fastexp._limits import MAX_SAMPLES
from fastexp._times import as_seconds

MOST_TRIED = 64  # A file with more datasets that could serve is ambiguous without reading them all.
_GIVE_X = "Give x with --x (a dataset, a file or numbers such as 10,20,40), or its spacing with --step."


class UndecidedError(InputError):
    """The file is sound, but a flag must say how to read it."""


class AmbiguousError(UndecidedError):
    """There is an x, but more than one way to take it."""


def _is_time(coordinate: Coordinate) -> bool:
    return (
        coordinate.is_time
        or coordinate.values.dtype.kind in "mM"
        or is_time(coordinate.name, coordinate.units)
    )


def _is_counter(coordinate: Coordinate) -> bool:
    values = beginning(coordinate.values)
    return not coordinate.units and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _varies(coordinate: Coordinate) -> bool:
    values = beginning(coordinate.values)
    return values.dtype.kind in "iufmM" and values.size > 1 and bool(np.any(values != values[0]))


@dataclass(frozen=True)
class ChosenArray:
    """The array whose x is sought."""

    store: Store
    entry: Entry
    layout: Layout
    taken: frozenset[str] = frozenset()  # entries that serve as something else, such as sigma

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.source.shape

    @property
    def dims(self) -> tuple[str, ...]:
        return self.layout.dims or ("",) * len(self.shape)

    @property
    def long_axes(self) -> list[int]:
        return [k for k, length in enumerate(self.shape) if length > 1] or [len(self.shape) - 1]

    @cached_property
    def time_axes(self) -> list[int]:
        """The axes that the file marks as time. A format's own signal axes win over the others."""
        marked = {c.axis for c in self.layout.coordinates if _is_time(c)}
        units = {c.axis: c.units for c in reversed(self.layout.coordinates)}
        axes = [k for k in self.long_axes if k in marked or is_time(self.dims[k], units.get(k, ""))]
        return [k for k in axes if k in self.layout.along] or axes

    @property
    def likely_axes(self) -> list[int]:
        return self.time_axes or [k for k in self.long_axes if k in self.layout.along]

    def __str__(self) -> str:
        name = f"{self.entry.name} in " if self.entry.name else ""
        return f"{name}{self.store.path} {self.shape}"

    def axis_number(self, axis: int | str | None) -> int | None:
        """An axis as the user gave it, by number or by name."""
        fixed = self.layout.x_axis
        number = fixed if axis is None else axis_number(axis, self.dims, str(self))
        if fixed not in (None, number):
            raise InputError(f"{self} is a series, so x runs from image to image.\nLeave out --axis.")
        return number

    def ask_for_axis(self, axes: Sequence[int]) -> InputError:
        names = [f"{k} ({self.dims[k]})" if self.dims[k] else str(k) for k in axes]
        return AmbiguousError(f"x could run along axes {listing(names)} of {self}.\nChoose one with --axis.")


def axis_number(axis: int | str, dims: Sequence[str], subject: str) -> int:
    if isinstance(axis, str) and axis and axis in dims:
        return dims.index(axis)
    if re.fullmatch(r"[+-]?\d+", str(axis)) and -len(dims) <= int(axis) < len(dims):
        return int(axis) % len(dims)
    names = f", or one of the names {listing([name for name in dims if name])}" if any(dims) else ""
    raise InputError(
        f"{subject} has no axis {axis!r}.\nGive --axis a number from 0 to {len(dims) - 1}{names}."
    )


def default_axis(subject: ChosenArray, axis: int | None) -> int:
    """The axis where nothing about x can tell: the one that the file marks, or else the last."""
    if axis is not None:
        return axis
    if len(subject.likely_axes) > 1:
        raise subject.ask_for_axis(subject.likely_axes)
    return (subject.likely_axes or subject.long_axes)[-1]


def stepped(subject: ChosenArray, axis: int | None, step: float) -> Coordinate:
    how = f"0, {step:g} and so on"
    if axis is None and not subject.likely_axes and len(subject.long_axes) > 1:
        how += " (the file marks no axis; give --axis if it is not the last)"
    axis = default_axis(subject, axis)
    check_samples(subject.shape[axis], str(subject))
    return Coordinate(axis, "", evenly(subject.shape[axis], float(step)), how=how)


def check_step(step: float) -> None:
    if isinstance(step, bool) or not isinstance(step, int | float | np.integer | np.floating):
        raise InputTypeError(f"The step is {step!r}. Give a number, such as --step 0.05.")
    if not 0 < step < np.inf:
        raise InputError(f"The step is {step}. Give the spacing of x as a number above 0.")


def placed(subject: ChosenArray, axis: int | None, x: Coordinate, shape: tuple[int, ...]) -> Coordinate:
    """Find the axis for an x that the user gave, and that is stored with this shape."""
    for own in subject.layout.coordinates:
        if own.name == x.name and axis in (None, own.axis):
            return own
    length = x.values.size
    allowed = [axis] if axis is not None else subject.time_axes or range(len(subject.shape))
    fits = [k for k in allowed if subject.shape[k] == length]
    if not fits:
        lengths = listing([f"{subject.shape[k]} along axis {k}" for k in allowed])
        remedy = ", or choose its axis with --axis" if length in subject.shape else ""
        raise InputError(
            f"x ({x.name}) has {length} values, but {subject} has {lengths}.\n"
            f"Give an x with one value for each sample{remedy}."
        )
    if len(fits) > 1:
        oriented = [k for k in fits if len(shape) == len(subject.shape) > 2 and shape[k] == length]
        fits = oriented or [k for k in fits if k in subject.likely_axes] or fits
    if len(fits) > 1:
        raise subject.ask_for_axis(fits)
    return replace(x, axis=fits[0])


def found(subject: ChosenArray, axis: int | None) -> Coordinate:
    """x as the file gives it: a coordinate, or else the only 1-D dataset that fits."""
    axes = [axis] if axis is not None else subject.likely_axes or subject.long_axes
    certain = len(axes) == 1
    declared = [c for c in subject.layout.coordinates if c.axis in axes and _varies(c)]
    best = _best_declared([c for c in declared if _could_be_x(c, subject, certain)], subject)
    if best and (certain or _is_time(best)):
        return best
    described = {c.axis for c in declared if not _is_counter(c)}
    vectors = _vectors(subject, [k for k in axes if k not in described])
    if best and not any(map(_is_time, vectors)) and _others_only_list_curves(best, subject):
        return best
    timed = [c for c in vectors if TIME_UNITS.fullmatch(c.units)]
    if len(timed) == 1 and sum(c.axis == timed[0].axis for c in vectors) == 1:
        vectors = timed
    unopposed = not any(_could_be_x(c, subject, certain) for c in declared)
    if (
        unopposed
        and len(vectors) == 1
        and _could_be_x(vectors[0], subject, certain)
        and _is_regular(vectors[0])
    ):
        return vectors[0]
    options = declared + vectors
    if not options:
        check_samples(subject.shape[axes[-1]], str(subject))  # Coordinates past the limit are never read.
        where = f" along axis {axes[0]}" * certain
        raise UndecidedError(f"{subject} comes with no x{where}.{_near_misses(subject)}\n{_GIVE_X}")
    if len({c.name for c in options}) == 1 < len(options):
        raise subject.ask_for_axis([c.axis for c in options])
    names = listing([f"{c.name} (along axis {c.axis})" for c in options])
    flags = "--x or --axis" if declared and not certain else "--x"
    raise AmbiguousError(
        f"The file does not say what x is for {subject}. It could be {names}.\n"
        f"Choose it with {flags}, or give its spacing with --step."
    )


def _near_misses(subject: ChosenArray) -> str:
    """Why the datasets that are named as x were passed over."""
    others = [entry for entry in subject.store.beside(subject.entry) if entry.name != subject.entry.name]
    remarks = []
    for entry in others:
        if entry.rank and (is_time(entry.name) or is_named_x(entry.name)):
            if entry.dtype.kind not in "iufmM":
                remarks.append(f" {entry.name} does not hold real numbers.")
            elif entry.shape == subject.shape and entry.rank > 1:
                remarks.append(f" If each curve has its own, give --x {entry.name}.")
            elif entry.rank == 1 and entry.size not in subject.shape:
                remarks.append(f" {entry.name} has {entry.size} values, and its length fits no axis.")
    return "".join(remarks[:3])


def _best_declared(options: list[Coordinate], subject: ChosenArray) -> Coordinate | None:
    """Time wins over other coordinates, and an axis' own coordinate over others along that axis."""
    options = [c for c in options if _is_time(c)] or options
    if len({c.axis for c in options}) != 1:
        return None
    options = [c for c in options if c.name.rpartition("/")[2] == subject.dims[c.axis]] or options
    return options[0] if len(options) == 1 else None


def _could_be_x(coordinate: Coordinate, subject: ChosenArray, axis_is_certain: bool) -> bool:
    """Rule out what only counts or labels the curves, or says where they lie."""
    if _is_time(coordinate):
        return True
    if _is_counter(coordinate) and not is_named_x(coordinate.name):
        return False
    return axis_is_certain or not (
        LENGTH_UNITS.fullmatch(coordinate.units) or _is_label(coordinate.name, subject)
    )


def _is_label(name: str, subject: ChosenArray) -> bool:
    in_image = words(name) in (["x"], ["z"]) and "y" in [dim.lower() for dim in subject.dims]
    return in_image or is_label(name)


def _others_only_list_curves(x: Coordinate, subject: ChosenArray) -> bool:
    """A lone coordinate, such as a temperature, may label the curves while their own axis has none."""
    with_coordinates = {c.axis for c in subject.layout.coordinates}
    names = [subject.dims[k] for k in subject.long_axes if k not in with_coordinates]
    return is_named_x(x.name) or all(
        words(name) in ([], ["dim"]) or _is_label(name, subject) for name in names
    )


def _is_regular(vector: Coordinate) -> bool:
    """An undeclared vector must be named as x, rise, or fall evenly. Else it may be a curve."""
    if _is_time(vector) or is_named_x(vector.name):
        return True
    values = beginning(vector.values)
    values = values[np.isfinite(values)].astype(np.float64)
    return not is_derived(vector.name) and (bool(np.all(values[1:] >= values[:-1])) or is_even(values))


def _vectors(subject: ChosenArray, axes: list[int]) -> list[Coordinate]:
    """The 1-D datasets that fit one of these axes: those of the same group, or else those of the file."""
    store, lengths = subject.store, {subject.shape[k] for k in axes}
    taken = subject.taken | {c.name for c in subject.layout.coordinates}
    if not lengths:
        return []
    for search in (lambda: store.beside(subject.entry), store.entries):
        fitting = {
            entry.identity or entry.name: entry
            for entry in reversed(search())
            if entry.rank == 1 and entry.size in lengths and not is_too_long(entry.size)
            if entry.dtype.kind in "iufmM" and entry.name not in taken
        }
        fitting.pop(subject.entry.identity or subject.entry.name, None)
        vectors = []
        for entry in list(reversed(fitting.values()))[:MOST_TRIED]:
            vector = as_coordinate(entry.name, store.layout(entry), "the only 1-D dataset that fits")
            along = [k for k in axes if subject.shape[k] == entry.size and _shares_axis(subject, k, entry)]
            vectors += [replace(vector, axis=k) for k in along if _varies(vector)]
        if vectors:
            return vectors
    return []


def _shares_axis(subject: ChosenArray, axis: int, vector: Entry) -> bool:
    return not (subject.dims[axis] and any(vector.dims)) or subject.dims[axis] in vector.dims


def as_coordinate(name: str, layout: Layout, how: str = "") -> Coordinate:
    """Read a vector whose axis is not yet known."""
    if (count := prod(layout.source.shape)) > MAX_SAMPLES + 1:  # Bin edges are one more than the samples.
        check_samples(count, f"x ({name})")
    return Coordinate(-1, name, flattened(layout.source), layout.units, how, files=layout.files)


def check_samples(count: int, subject: str) -> None:
    if is_too_long(count):
        raise InputError(
            f"{subject} has {count:,} samples a curve, and the limit is {MAX_SAMPLES:,}.\n"
            "Check --axis, average neighbouring samples first, or cut a record into its decays with --events."
        )


def as_x(x: Coordinate, name: str, length: int, path: Path) -> Axis:
    """The axis along x: finite float64, with the units in which lifetimes will be given."""
    values: Any = x.values
    if isinstance(values, LongX) and values.size == length:
        head = beginning(values)
        checked = as_x(
            replace(x, values=head), name, len(head), path
        )  # The search for events checks the rest.
        seconds: Any = LongX(length, lambda cut: np.asarray(as_seconds(x.values[cut]), np.float64))
        return replace(checked, values=seconds)
    units = x.units.partition(" since ")[0]
    if values.dtype.kind in "mM":
        is_in_months = values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M")
        values, units = as_seconds(values.astype("m8[s]") if is_in_months else values), "s"
    if values.dtype.kind not in "iuf":
        raise InputTypeError(f"x ({x.name}) for {path} holds {values.dtype}, not real numbers.\n{_GIVE_X}")
    if values.size != length:
        raise InputError(
            f"x ({x.name}) has {values.size} values, but the curves in {path} have {length}.\n{_GIVE_X}"
        )
    if values.dtype.kind in "iu" and _loses_digits(values):
        raise InputError(
            f"x ({x.name}) for {path} starts at {values.min()}, where double precision loses its "
            "steps.\nSubtract the start, or give the spacing with --step."
        )
    values = values.astype(np.float64)
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(
            f"x ({x.name}) for {path} has {bad.size} NaN, infinite or missing values, the first at sample "
            f"{bad[0]}.\n{_GIVE_X}"
        )
    clock = UNIX_CLOCK if x.values.dtype.kind == "M" else x.units * (" since " in x.units)
    return Axis(name, values, units, clock=clock)


def _loses_digits(integers: NDArray[Any]) -> bool:
    """Nanoseconds since 1970 are rounded to multiples of 256."""
    span, largest = int(integers.max()) - int(integers.min()), float(np.abs(integers).max())
    return bool(largest > 2**53 and np.spacing(largest) > span / integers.size / 100)

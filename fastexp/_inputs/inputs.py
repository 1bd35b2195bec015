"""The way into any input file: its curves, the arrays that go with them, and a description."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastexp._errors import InputError
from fastexp._inputs import choose_x
from fastexp._inputs.array_source import ArraySource
from fastexp._inputs.choose_dataset import choose, require_numbers
from fastexp._inputs.choose_x import ChosenArray
from fastexp._inputs.companions import advice_on_place, fitted_to
from fastexp._inputs.curves import Curves
from fastexp._inputs.damage import DamagedFileError
from fastexp._inputs.doubts import in_decibels, warn_about
from fastexp._inputs.long_x import as_records
from fastexp._inputs.other_coordinates import other_coordinates
from fastexp._inputs.readers.channels import SUM
from fastexp._inputs.readers.store import Coordinate, Entry, Store
from fastexp._inputs.response import read_response
from fastexp._inputs.series import open_series
from fastexp._inputs.source import Axis, Source
from fastexp._inputs.specs import Input, Named, Spec, is_table, open_file, resolve, split_file
from fastexp._inputs.table.names import names_decibels
from fastexp._inputs.views import read_whole
from fastexp._inputs.window_ends import as_window_end
from fastexp._text import printable

if TYPE_CHECKING:
    from fastexp._inputs.table.store import TableStore
_DESCRIBED = 40


@contextmanager
def open_curves(
    path: Path,
    *,
    dataset: str | None = None,
    x: Spec = None,
    axis: int | str | None = None,
    step: float | None = None,
    series: Sequence[Path] | None = None,
    companions: Mapping[str, Spec] | None = None,
    records: bool = False,
    relative: bool = False,
    **table: Any,
) -> Iterator[Curves]:
    """Open the curves of a file, or of the `series` of files that starts with it.

    Pass the specs of the mask, sigma and so on as `companions`, by role: a dataset or a column that one of
    them names is then taken neither for a curve nor for x. `table` takes the fields of `TableFlags`.
    Curves that are `records` may have any length, and their x may then be a `LongX`. With `relative`,
    each curve of a long table keeps its own first x.
    """
    with ExitStack() as stack:
        if series:
            home = Input(open_series(series, dataset, x is not None or step is not None, stack, **table))
        else:
            home = Input(open_file(Path(path), stack, **table))
        with as_records(records):
            curves = _curves(home, stack, dataset, x, axis, step, companions or {})
        if relative and is_table(home.store):
            curves = home.store.with_own_starts(curves)
        yield curves


@contextmanager
def open_companion(spec: Spec, curves: Curves, role: str) -> Iterator[Source]:
    """Open the "mask", "sigma", "offset", "rates", "regions", "start" or "stop" that a spec names."""
    with ExitStack() as stack:
        named = _companion(spec, curves, role, stack)
        yield fitted_to(
            as_window_end(named, curves, role) if role in ("start", "stop") else named, curves, role
        )


def open_response(spec: Spec, x_spec: Spec, curves: Curves) -> dict[str, Source]:
    """The response as "irf", and as "irf_x" its x, where that is given or is not the curves'."""
    with ExitStack() as stack:
        named = _companion(spec, curves, "irf", stack)
        path, name = split_file(spec)
        if named.layout.holds_photons and path and not name:
            # Detectors differ, so it is that of the curves' channel, unless that one was idle.
            store = open_file(path, stack)
            entries = sorted(store.entries(), key=lambda entry: entry.name != curves.dataset)
            layouts = (store.layout(entry) for entry in entries if entry.name != SUM)
            named = replace(named, layout=next((one for one in layouts if not one.advice), named.layout))
        arrays = read_response(
            named, curves.axes[curves.axis], curves.y.shape[curves.axis], x_spec is not None
        )
        if x_spec is not None:
            arrays["irf_x"] = read_whole(_companion(x_spec, curves, "x", stack).layout.source)
    return {role: ArraySource(values) for role, values in arrays.items()}


def names_data(spec: str, curves: Curves) -> bool:
    """Whether a word is the name of a part of the input, or of a file."""
    assert curves.store
    return (
        bool(Input(curves.store, curves.store.find(curves.dataset)).part(spec, "irf")) or Path(spec).is_file()
    )


def examine_companion(spec: Spec, curves: Curves, role: str) -> tuple[tuple[Path, ...], tuple[str, ...]]:
    """The files other than the input that a spec reads, and the advice on where it lies."""
    with ExitStack() as stack:
        named = _companion(spec, curves, role, stack)
    advice = () if role in ("irf", "x") else advice_on_place(named, curves, role)
    return _others(named.layout.files, curves.path), advice


def describe(
    path: Path,
    *,
    dataset: str | None = None,
    x: Spec = None,
    axis: int | str | None = None,
    step: float | None = None,
    **table: Any,
) -> str:
    """What a file holds, and how it would be read or why it would not be."""
    with ExitStack() as stack:
        home = Input(open_file(Path(path), stack, **table))
        lines = _contents(home.store)
        try:
            lines += ["", *_reading(_curves(home, stack, dataset, x, axis, step, {}))]
        except InputError as error:
            has_flags = any(flag is not None for flag in (dataset, x, axis, step, *table.values()))
            if isinstance(error, DamagedFileError) or (
                has_flags and not isinstance(error, choose_x.UndecidedError)
            ):
                raise
            lines += ["", "It cannot be fitted as it is:", *(f"  {line}" for line in str(error).splitlines())]
    return printable("\n".join(lines))


def _companion(spec: Spec, curves: Curves, role: str, stack: ExitStack) -> Named:
    assert curves.store
    return resolve(spec, role, Input(curves.store, curves.store.find(curves.dataset)), stack)


def _curves(
    home: Input,
    stack: ExitStack,
    dataset: str | None,
    x: Spec,
    axis: int | str | None,
    step: float | None,
    companions: Mapping[str, Spec],
) -> Curves:
    if x is not None and step is not None:
        raise InputError("Both --x and --step were given, and each says what x is. Leave one out.")
    if step is not None:
        choose_x.check_step(step)
    if is_table(home.store):
        return _table(home.store, stack, dataset, x, axis, step, companions)
    store, specs = home.store, {**companions, "x": x}

    def subject_of(entry: Entry) -> ChosenArray:
        near = replace(home, near=entry)
        return ChosenArray(store, entry, store.layout(require_numbers(store, entry)), near.parts(specs))

    def has_x(entry: Entry) -> bool:
        try:
            _find_x(subject_of(entry), stack, x, None, None)
        except choose_x.AmbiguousError:
            return True
        except InputError:
            return False
        return True

    entry, why = choose(store, dataset, lambda: home.parts(specs), has_x)
    subject = subject_of(entry)
    if not subject.shape:
        raise InputError(f"{subject} is a single number.\nChoose the curves with --dataset.")
    along, given = _find_x(subject, stack, x, subject.axis_number(axis), step)
    choose_x.check_samples(subject.shape[along.axis], str(subject))
    per_curve = given.layout.source if given and not along.values.size else None
    axes = _axes(subject, along, per_curve is not None)
    origin = ", ".join(filter(None, [along.name, along.how, along.units * (" since " in along.units)]))
    notes = [f"the curves are {entry.name}, {why}"] if why else []
    notes += [f"x is {origin}, along axis {along.axis}", *subject.layout.notes]
    files = (*subject.layout.files, *along.files, *(given.layout.files if given else ()))
    if names_decibels(subject.layout.units):
        warn_about(store.path, in_decibels(entry.name or "the signal"))
    return Curves(
        path=home.store.path,
        dataset=entry.name,
        y=subject.layout.source,
        y_units=subject.layout.units,
        axes=axes,
        axis=along.axis,
        x_per_curve=per_curve,
        notes=tuple(notes),
        affine=subject.layout.affine,
        placement=subject.layout.placement,
        files=_others(files, home.store.path),
        holds_photons=subject.layout.holds_photons,
        stated_period=along.period,
        advice=(*subject.layout.advice, *along.advice),
        acquisition=subject.layout.acquisition,
        store=store,
    )


def _find_x(
    subject: ChosenArray, stack: ExitStack, x: Spec, axis: int | None, step: float | None
) -> tuple[Coordinate, Named | None]:
    """x, and what the user named for it. Where each curve has its own, the coordinate has no values."""
    if step is not None:
        return choose_x.stepped(subject, axis, step), None
    if x is None:
        return choose_x.found(subject, axis), None
    given = resolve(x, "x", Input(subject.store, subject.entry), stack)
    if given.name == subject.entry.name:
        raise InputError(f"{given.name} is both x and the curves. Choose another with --x or --dataset.")
    shape = given.layout.source.shape
    if prod(shape) == max(shape, default=1):
        return choose_x.placed(subject, axis, choose_x.as_coordinate(given.name, given.layout), shape), given
    if shape != subject.shape or given.layout.source.dtype.kind not in "iuf":
        raise InputError(
            f"x ({given.name}) is {given.layout.source.dtype} of shape {shape}, and the data are {subject}.\n"
            "Give a 1-D x, or numbers in the data's shape where each curve has its own."
        )
    axis = choose_x.default_axis(subject, axis)
    return Coordinate(axis, given.name, np.empty(0), given.layout.units, "one for each curve"), given


def _axes(subject: ChosenArray, x: Coordinate, is_per_curve: bool) -> tuple[Axis, ...]:
    axes: list[Axis] = []
    for k, (name, length) in enumerate(zip(subject.dims, subject.shape, strict=True)):
        fitting = [c for c in subject.layout.coordinates if c.axis == k and c.values.size == length]
        if k == x.axis:
            own = x.name.rpartition("/")[2]
            name = own if own.isidentifier() else name or "x"
            axis = (
                Axis(name, None, x.units, clock=x.units * (" since " in x.units))
                if is_per_curve
                else choose_x.as_x(x, name, length, subject.store.path)
            )
        elif fitting and fitting[0].values.dtype.kind in "biufU":
            axis = Axis(name or f"dim_{k}", np.asarray(fitting[0].values), fitting[0].units)
        else:
            axis = Axis(name or f"dim_{k}")
        axes.append(axis if k == x.axis else replace(axis, others=other_coordinates(subject, k, axis)))
    for k in (x.axis, *range(len(axes))):  # The curves' axes are in the result, so they keep their names.
        while sum(other.name == axes[k].name for other in axes) > 1:
            axes[k] = replace(axes[k], name=f"{axes[k].name}_{k}")
    return tuple(axes)


def _table(
    store: TableStore,
    stack: ExitStack,
    dataset: str | None,
    x: Spec,
    axis: int | str | None,
    step: float | None,
    companions: Mapping[str, Spec],
) -> Curves:
    from fastexp._inputs.table.curves import Casting

    home = Input(store)
    exclude = sorted(home.parts(companions))
    column = str(x) if isinstance(x, int) else home.part(x, "x")
    casting = Casting(None if dataset is None else str(dataset), column, step, exclude=exclude)
    if x is None or column:
        curves = store.curves(casting)
    else:
        given = resolve(x, "x", home, stack)
        vector = choose_x.as_coordinate(given.name, given.layout)
        vector = replace(vector, values=np.asarray(vector.values))  # A table is held whole anyway.
        curves = store.curves(casting._replace(x=choose_x.as_x(vector, "x", vector.values.size, store.path)))
        notes, files = (*curves.notes, f"x is {given.name}"), _others(given.layout.files, store.path)
        curves = replace(curves, notes=notes, files=files)
    names = [axis.name for axis in curves.axes]
    if axis is not None and choose_x.axis_number(axis, names, str(store.path)) != curves.axis:
        raise InputError(
            f"{store.path} is a table, whose curves are its columns, so --axis {axis} does not apply.\n"
            "Leave it out, and choose columns with --x and --dataset."
        )
    choose_x.check_samples(curves.y.shape[curves.axis], str(store.path))
    numbered = [
        f"--{role} {spec} is taken as a column; write {spec}.0 for the number"
        for role, spec in companions.items()
        if isinstance(spec, str) and spec.isdigit() and spec in exclude
    ]
    return replace(curves, notes=(*curves.notes, *numbered))


def _others(files: tuple[Path, ...], path: Path) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(file for file in files if file != path and file.resolve() != path.resolve()))


def _contents(store: Store) -> list[str]:
    if is_table(store):
        return store.describe()
    entries = store.entries()
    shown = {entry.name for entry in sorted(entries, key=lambda e: (not e.broken, -e.size))[:_DESCRIBED]}
    lines = [f"{store.path}: {store.kind}"]
    for entry in entries:
        if entry.name in shown:
            kind = "" if entry.broken else "text" if entry.dtype.kind in "OSUT" else entry.dtype.name
            lines.append(f"  {str(entry).strip()} {kind}".rstrip())
    return lines + [f"  and {len(entries) - len(shown)} smaller datasets"] * (len(entries) > len(shown))


def _reading(curves: Curves) -> list[str]:
    shape, samples = curves.y.shape, curves.y.shape[curves.axis]
    count, units = prod(shape) // samples, f" in {curves.y_units}" if curves.y_units else ""
    lines = [f"It would be read as {count:,} curve{'s' * (count != 1)} of {samples:,} samples{units}:"]
    for k, (axis, length) in enumerate(zip(curves.axes, shape, strict=True)):
        line = f"  axis {k}: {axis.name}, length {length}"
        if axis.values is not None and axis.values.dtype.kind in "iuf":
            line += f", from {axis.values.min():g} to {axis.values.max():g} {axis.units}".rstrip()
        lines.append(line + " (along x)" * (k == curves.axis))
    if max(curves.y.chunks) > 1:
        lines.append(f"  stored in chunks of {curves.y.chunks}")
    if period := curves.stated_period:
        lines.append(f"  the repetition period is {period:.5g} ns ({1e3 / period:.5g} MHz)")
    return lines + [f"  {note}" for note in curves.notes] + [f"Warning: {text}" for text in curves.advice]

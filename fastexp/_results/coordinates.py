"""What tells a result's curves apart: the values along its axes, and the input's other coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from fastexp._fitting.context import CurveCoordinate
from fastexp._inputs.source import Axis
from fastexp._text import storable

PROVENANCE = "provenance"  # the group of all that is not a variable or its axis


def coordinates_in(
    axes: Sequence[Axis], shape: tuple[int, ...], region: Sequence[int | slice]
) -> tuple[CurveCoordinate, ...]:
    """Those of the curves that a number or a rising slice for each axis picks."""
    picks = [range(length)[cut] for length, cut in zip(shape, region, strict=True)]
    indices: tuple[Any, ...] = np.ix_(
        *(np.arange(p.start, p.stop, p.step) if isinstance(p, range) else [p] for p in picks)
    )
    whole = tuple(index.size for index in indices)
    kept = (*(slice(None) if isinstance(pick, range) else 0 for pick in picks), ...)

    def spread(own: Axis, index: Any, is_axis: bool) -> CurveCoordinate:
        values = np.broadcast_to(index if own.values is None else own.values[index], whole)
        return CurveCoordinate(own.name, values[kept], own.units, is_axis)

    found = []
    for axis, index in zip(axes, indices, strict=True):
        # An axis that is labelled with text may bring the numbers that the text spells.
        is_text = axis.values is not None and axis.values.dtype.kind == "U"
        typed = next((other for other in axis.others if is_text and other.name == axis.name), axis)
        found.append(spread(typed, index, True))
        found += [spread(other, index, False) for other in axis.others if other is not typed]
    return tuple(found)


def describe_others(axis: Axis, number: int) -> list[dict[str, str]]:
    """What `read_others` needs of the other coordinates along an axis."""
    return [
        {
            "name": storable(other.name),
            "units": storable(other.units),
            "type": np.asarray(other.values).dtype.newbyteorder("=").str,
            "dataset": f"/{PROVENANCE}/coordinate_{number}_{place}",
        }
        for place, other in enumerate(axis.others)
    ]


def write_others(file: h5py.File, axis: Axis, scale: h5py.Dataset, number: int) -> None:
    for other, about in zip(axis.others, describe_others(axis, number), strict=True):
        values = np.asarray(other.values, about["type"])
        if values.dtype.kind == "U":
            stored = np.array([storable(label) for label in values.tolist()], h5py.string_dtype())
        else:  # Seconds as floats would lose the nanoseconds of a date.
            stored = values.view({"M": "i8", "m": "i8", "b": "u1"}.get(values.dtype.kind, values.dtype))
        file.create_dataset(about["dataset"], data=stored).dims[0].attach_scale(scale)


def read_others(file: h5py.File, described: Sequence[dict[str, str]]) -> tuple[Axis, ...]:
    def values(dataset: h5py.Dataset, dtype: str) -> Any:
        return dataset.asstr()[()].astype(str) if dataset.dtype.kind == "O" else dataset[()].astype(dtype)

    return tuple(Axis(o["name"], values(file[o["dataset"]], o["type"]), o["units"]) for o in described)

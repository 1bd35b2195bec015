"""The datasets of a result file, before any fitted number is in them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.variables import PARAMETERS, TERM, VARIABLES
from fastexp._inputs.source import Axis
from fastexp._results.coordinates import PROVENANCE, write_others
from fastexp._status import STATUS_ATTRIBUTES
from fastexp._text import storable
from fastexp._times import as_seconds

_RESERVED = {*TERM, *PARAMETERS, PROVENANCE, "covariance", "ok", "fraction"}
# netCDF's mark for an axis without coordinates. It spares readers an index as long as a long list of curves.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_LONGEST_INDEX = 2**20


class Skeleton(NamedTuple):
    """Results of one skeleton differ only in their fitted numbers and in some attributes."""

    shape: tuple[int, ...]  # of the curves
    axes: list[Axis]  # of the curves
    labelled: list[Axis]  # those of the terms and the parameters
    x: Axis
    irf_x: Axis
    irf: NDArray[np.float64] | None
    variables: dict[str, tuple[tuple[int, ...], str]]  # each one's shape and units


def write_axes(file: h5py.File, skeleton: Skeleton) -> list[h5py.Dataset]:
    """Write all but the variables. Returns the dimension scales of the curves' axes."""
    scales = [
        _write_scale(file, axis, length) for axis, length in zip(skeleton.axes, skeleton.shape, strict=True)
    ]
    for axis in skeleton.labelled:
        _write_scale(file, axis)
    file.attrs["NX_class"] = "NXdata"
    file.attrs["signal"] = "lifetime"
    # Viewers can plot against numbers only.
    plotted = [
        own.name if _can_plot(scale) else "." for own, scale in zip(skeleton.axes, scales, strict=True)
    ]
    file.attrs["axes"] = np.array(["term", *plotted], h5py.string_dtype())

    group = file.create_group(PROVENANCE)
    for number, axis in enumerate(skeleton.axes):
        write_others(file, axis, scales[number], number)
    if skeleton.x.values is not None:
        _write_scale(group, skeleton.x)
    if skeleton.irf is not None:
        irf_x = _write_scale(group, skeleton.irf_x, len(skeleton.irf))
        group.create_dataset("irf", data=skeleton.irf).dims[0].attach_scale(irf_x)
    return scales


def write_skeleton(
    file: h5py.File, skeleton: Skeleton, chunks: tuple[int, ...] | None
) -> dict[str, h5py.Dataset]:
    """Returns the variables. `chunks` are along the curves' axes, and without them each is one piece."""
    scales, scale_of, datasets = write_axes(file, skeleton), cache(file.__getitem__), {}
    for name, (shape, units) in skeleton.variables.items():
        axes, dtype = VARIABLES[name].axes, VARIABLES[name].dtype
        pieces = (1,) * len(axes) + chunks if shape and chunks is not None else None
        datasets[name] = dataset = file.create_dataset(name, shape, dtype, chunks=pieces)
        for k, scale in enumerate([*map(scale_of, axes), *scales][: len(shape)]):
            dataset.dims[k].attach_scale(scale)
        _set_units(dataset, units)
    datasets["status"].attrs.update(STATUS_ATTRIBUTES)
    datasets["lifetime"].attrs["interpretation"] = "image" if len(skeleton.shape) > 1 else "spectrum"
    return datasets


def with_free_names(axes: tuple[Axis, ...], variables: Iterable[str]) -> list[Axis]:
    """Give each axis a name that HDF5 and netCDF allow, and that nothing else in the file has."""
    taken, renamed = {*_RESERVED, *variables}, []
    for number, axis in enumerate(axes):
        name = re.sub(r"[/\x00-\x1f]", "_", storable(axis.name)).strip(" .")[:60] or f"dim_{number}"
        while name in taken:
            name += "_axis"
        taken.add(name)
        renamed.append(replace(axis, name=name))
    return renamed


def as_read_back(axis: Axis) -> Axis:
    values, units = (None, axis.units) if axis.values is None else _as_stored(axis.values, axis.units)
    values = values.astype(str) if values is not None and values.dtype.kind == "O" else values
    others = tuple(replace(own, name=storable(own.name), units=storable(own.units)) for own in axis.others)
    return Axis(axis.name, values, storable(units), others=others)


def read_scale(file: h5py.File, name: str, coordinates: bool) -> Axis:
    scale = file[name]
    values = None
    if coordinates:
        values = scale.asstr()[()].astype(str) if scale.dtype.kind == "O" else scale[()]
    return Axis(name, values, scale.attrs.get("units", ""))


def _write_scale(group: h5py.Group, axis: Axis, length: int = 0) -> h5py.Dataset:
    """An axis without values needs its `length`."""
    if axis.values is None and length > _LONGEST_INDEX:
        scale = group.create_dataset(axis.name, (length,), "f4", chunks=True)
        scale.make_scale(f"{_BARE_DIMENSION}{length:10d}")
        return scale
    values, units = _as_stored(np.arange(length) if axis.values is None else axis.values, axis.units)
    scale = group.create_dataset(axis.name, data=values)
    scale.make_scale(axis.name)
    _set_units(scale, units)
    return scale


def _set_units(dataset: h5py.Dataset, units: str) -> None:
    if units:
        dataset.attrs["units"] = storable(units)


def _as_stored(values: Any, units: str) -> tuple[NDArray[Any], str]:
    values = np.asarray(values)
    kind = values.dtype.kind
    if kind in "Mm":
        values, units = as_seconds(values), "seconds since 1970-01-01" if kind == "M" else "s"
    elif kind in "iu":
        values = values.astype(values.dtype.newbyteorder("="))
    elif kind == "f":
        values = values.astype(np.float32 if values.itemsize <= 4 else np.float64)
    else:
        labels = [label.decode(errors="replace") if isinstance(label, bytes) else label for label in values]
        values = np.array([storable(label) for label in labels], h5py.string_dtype())
    return values, units


def _can_plot(scale: h5py.Dataset) -> bool:
    return scale.dtype.kind in "iuf" and not scale.attrs["NAME"].startswith(_BARE_DIMENSION.encode())

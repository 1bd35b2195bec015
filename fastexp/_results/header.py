"""What a result file says of its fit. docs/result-file.md describes the format."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.context import Context
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.options import Options
from fastexp._fitting.problem import Learnt
from fastexp._fitting.variables import VARIABLES, axis_labels, shapes
from fastexp._inputs.source import Axis
from fastexp._results.coordinates import PROVENANCE, describe_others, read_others
from fastexp._results.skeleton import Skeleton, read_scale, with_free_names
from fastexp._text import storable
from fastexp._version import __version__

NEWEST_FORMAT = 2
SPACE, SPACE_BITS = 3, 7  # NIfTI's first axes are for space, and these bits of xyzt_units give their unit.
# The fields that go into the group's JSON record as they are.
_OF_HEADER = ("dataset", "axis", "notes", "placement", "files", "fingerprint")
_OF_CONTEXT = ("x_units", "y_units", "period", "irf_shift", "irf_background")
# Release 1.1.0 rejects a record in which anything else is `settled`, so the rest of Learnt is `also_settled`.
_SETTLED = {"window", "irf_shift", "pulse", "sigma", "background", "background_effect"}
_SETTLED |= {"rates", "information", "variance", "status"}


@dataclass(frozen=True, eq=False)
class Header:
    """What was fitted, and how."""

    shape: tuple[int, ...]  # of the curves
    axes: tuple[Axis, ...]  # one for each axis of the curves
    x: Axis  # all samples, in the input's order; no values where each curve has its own x
    context: Context
    # The fields of Options, and dataset, axis, x, step, mask, sigma, irf and offset as they were given,
    # with absolute paths. An array is recorded as {"array": its shape}.
    options: dict[str, Any]
    source: Path  # absolute
    dataset: str  # as the reader named it
    axis: int  # the axis of the input that runs along x
    learnt: Learnt
    notes: tuple[str, ...] = ()
    affine: NDArray[np.float64] | None = None
    placement: dict[str, Any] | None = None  # the fields of a NIfTI input from which the affine follows
    files: tuple[str, ...] = ()  # all that the fit read
    fingerprint: str = ""

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files that the fit read. Release 1.0.0 named them only in specs, such as FILE:DATASET."""
        specs = [f"{spec}:" for spec in self.options.values() if isinstance(spec, str) and not self.files]
        named = [Path(spec[: colon.start()]) for spec in specs for colon in re.finditer(":", spec)]
        return self.source, *map(Path, self.files), *filter(Path.is_absolute, named)

    @cached_property
    def fit_options(self) -> Options:
        options = Options(**_recorded(self.options, vars(Options())))
        # Where an option was an array, its spec was recorded. That may read like a keyword.
        is_plain = isinstance(options.offset, float) or options.offset == "fit" or self.learnt.background
        return replace(
            options,
            offset=options.offset if is_plain else PER_CURVE,
            rates=options.rates
            and tuple(rate if isinstance(rate, float | None) else PER_CURVE for rate in options.rates),
            irf="estimate" if self.learnt.pulse else None,
            shared_by=None if options.shared_by is None else PER_CURVE,
            regions=options.regions if options.regions in (None, "all") else PER_CURVE,
        )

    @property
    def term_count(self) -> int:
        return self.fit_options.term_count

    @property
    def has_own_windows(self) -> bool:
        return self.fit_options.has_own_windows(self.x.values is None)

    @property
    def format(self) -> int:
        """The oldest whose readers understand the model."""
        options = self.fit_options
        return (
            2 if options.oscillations or options.stretched or options.scatter or self.has_own_windows else 1
        )

    def shapes(self, curves: tuple[int, ...] | None = None) -> dict[str, tuple[int, ...]]:
        """That of each variable, for all curves or for a block of them."""
        return shapes(self.fit_options, self.shape if curves is None else curves, self.x.values is None)

    def units(self, name: str) -> str:
        return self.context.units(VARIABLES[name])

    @cached_property
    def skeleton(self) -> Skeleton:
        shapes, context = self.shapes(), self.context
        return Skeleton(
            self.shape,
            with_free_names(self.axes, shapes),
            [Axis(name, np.array(labels)) for name, labels in axis_labels(self.fit_options).items()],
            replace(self.x, name="x"),
            Axis("irf_x", context.irf_x, context.x_units),
            context.irf,
            {name: (shape, self.units(name)) for name, shape in shapes.items()},
        )


def write_header(file: h5py.File, header: Header) -> None:
    """Into a file that has the axes of the header's skeleton."""
    file.attrs["fastexp_version"] = __version__
    file.attrs["options"] = json.dumps(header.options)
    file.attrs["source"] = storable(header.source)

    context, learnt, axes = header.context, vars(header.learnt), header.skeleton.axes
    record = {name: getattr(header, name) for name in _OF_HEADER}
    record |= {name: getattr(context, name) for name in _OF_CONTEXT}
    record |= {
        "source": str(header.source),
        "axes": [{"name": axis.name, "coordinates": axis.values is not None} for axis in axes],
        "other_coordinates": [describe_others(axis, k) for k, axis in enumerate(axes)],
        "x_name": header.x.name,
        "settled": {name: value for name, value in learnt.items() if name in _SETTLED},
        "also_settled": {name: value for name, value in learnt.items() if name not in _SETTLED},
        "window": None if np.isnan(context.window[0]) else [float(end) for end in context.window],
        "affine": None if header.affine is None else header.affine.tolist(),
    }
    # Release 1.1.0 merges parts without asking their format. An unknown field stops it.
    if header.format > 1:
        record["settled"]["format"] = header.format
    if header.placement:
        record["placement"], record["placement_in_time"] = _space_and_time(header.placement)
    file[PROVENANCE].attrs["record"] = json.dumps(record)


def read_header(file: h5py.File) -> Header:
    group = file[PROVENANCE]
    record = json.loads(group.attrs["record"])
    x, irf_x, irf = (group[name][()] if name in group else None for name in ("x", "irf_x", "irf"))
    if record["settled"].pop("format", 1) > NEWEST_FORMAT:
        raise ValueError("a later release wrote it")
    if "placement_in_time" in record:
        record["placement"] |= record["placement_in_time"]
    first, last = record["window"] or (np.nan, np.nan)
    axes = [read_scale(file, **axis) for axis in record["axes"]]
    for k, described in enumerate(record.get("other_coordinates", ())):
        axes[k] = replace(axes[k], others=read_others(file, described))
    return Header(
        shape=tuple(len(file[axis["name"]]) for axis in record["axes"]),
        axes=tuple(axes),
        x=Axis(record["x_name"], x, record["x_units"]),
        context=Context((first, last), irf_x=irf_x, irf=irf, **_recorded(record, _OF_CONTEXT)),
        options=vars(Options()) | json.loads(file.attrs["options"]),  # Older files lack newer options.
        source=Path(record["source"]),
        learnt=Learnt(**record["settled"], **record.get("also_settled", {})),
        affine=None if record["affine"] is None else np.array(record["affine"]),
        **_recorded(record, _OF_HEADER),
    )


def _space_and_time(placement: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields as release 1.1.0 takes them, which is in space alone, and those that say more."""
    space = {name: value for name, value in placement.items() if name != "toffset"}
    space |= {"pixdim": space["pixdim"][: 1 + SPACE], "xyzt_units": space["xyzt_units"] & SPACE_BITS}
    return space, {name: value for name, value in placement.items() if value != space.get(name)}


def _recorded(record: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Fields from JSON, which has no tuples. Those that an older file lacks keep their defaults."""
    found = {name: record[name] for name in names if name in record}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in found.items()}

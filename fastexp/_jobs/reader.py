"""An open input, with its mask, sigma and so on, cut into the blocks that the solver takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError
from fastexp._fitting.binning import Region, with_halo
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.survey.protocol import RunPass
from fastexp._fitting.variables import covariance_labels
from fastexp._inputs.array_source import ArraySource
from fastexp._inputs.curves import Curves
from fastexp._inputs.inputs import examine_companion, names_data, open_companion, open_curves, open_response
from fastexp._inputs.source import Axis, Source
from fastexp._inputs.views import read_whole
from fastexp._jobs.labels import Labels, coordinate_named
from fastexp._jobs.plan import Load
from fastexp._jobs.request import Request, anchored
from fastexp._results.file import is_result

_WITH_SAMPLES = ("y", "x", "sigma")
_OF_RESPONSE = ("irf", "irf_x")
SMALL_INPUT = 2**22  # bytes
_KEPT_SHARE = 8  # An input within this share of the memory is kept from one pass to the next.
_SMALL_SHARE = 16  # A companion within this share of the memory is read once, however it is chunked.


@dataclass(frozen=True)
class Reader:
    request: Request  # with absolute paths
    curves: Curves
    sources: dict[str, Source]  # by role: y, and any others of a Block's, irf, irf_x, and "rates 1" and so on
    files: tuple[Path, ...]  # all that is read
    kept: dict[str, Block] | None = None  # blocks that surveys have read, if the input is small
    watch: Callable[[Block], None] = lambda _: None  # is shown each block
    labels: tuple[str, ...] = ()  # the names of those of `shared_by`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.without_x(self.curves.y.shape)

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    @property
    def result_count(self) -> int:
        """The curves of the result. Labels that are too many to hold in memory count as a region each."""
        if isinstance(labels := self.sources.get("regions"), ArraySource):
            return int(np.count_nonzero(np.nan_to_num(np.unique(read_whole(labels)))))
        return 1 if self.request.options.regions == "all" else math.prod(self.shape)

    @property
    def has_parts(self) -> bool:
        return math.prod(self.shape) * self.load.stored > self.request.part_size

    @property
    def is_small(self) -> bool:
        """Whether to read it again costs less than to keep sums of it on the disk."""
        return math.prod(self.shape) * self.load.stored <= SMALL_INPUT

    @property
    def samples(self) -> int:
        return self.curves.y.shape[self.curves.axis]

    @property
    def streamed(self) -> dict[str, Source]:
        """The arrays that are as large as y."""
        along_x = {role: self.sources[role] for role in _WITH_SAMPLES if role in self.sources}
        return {role: source for role, source in along_x.items() if source.shape == self.curves.y.shape}

    @cached_property
    def load(self) -> Load:
        options = self.request.options
        sample = sum(source.dtype.itemsize for source in self.streamed.values())
        parameters = len(covariance_labels(options, options.term_count))
        result = 8 * (3 * parameters + 2 + options.covariance * parameters**2)
        # Reading and writing may each make a copy, and binning sums in a wider type.
        summed = bool(np.any(options.binning)) * (4 if sample <= 2 else 8)
        moved = 4 * options.has_own_windows("x" in self.sources)  # Such windows may be copied, as floats.
        working = 2 * (self.samples * (sample + summed + moved) + result)
        return Load(self.samples, self.samples * self.curves.y.dtype.itemsize, working)

    def without_x(self, entries: tuple[Any, ...]) -> tuple[Any, ...]:
        return entries[: self.curves.axis] + entries[self.curves.axis + 1 :]

    @property
    def x(self) -> Any:
        """That of all curves, or None. That of long records is a LongX."""
        return None if "x" in self.sources else self.curves.axes[self.curves.axis].values

    def pose(self) -> Problem:
        x = (
            self.x[:2] if self.request.options.events and self.x is not None else self.x
        )  # Events bring theirs.
        response = {role: read_whole(self.sources[role]) for role in _OF_RESPONSE if role in self.sources}
        shape = (*self.shape, self.samples)
        problem = Problem.pose(self.request.options, x, shape, weighted="sigma" in self.sources, **response)
        return replace(problem, is_one_of_several=True) if self.request.together else problem

    def in_regions(self, run: RunPass) -> Reader:
        """A reader of the regions' sums, which are in memory."""
        from fastexp._fitting.survey.regions import summed_regions

        labels, _, block = summed_regions(self.pose(), run)
        arrays = {"y": block.y, "sigma": block.sigma, **block.per_curve}
        sources = {role: source for role, source in self.sources.items() if role in _OF_RESPONSE}
        sources |= {role: ArraySource(values) for role, values in arrays.items() if values is not None}
        pixels = np.where(block.per_curve["mask"], block.per_curve["pixels"], 0).astype(np.int64)
        axes = (Axis("region", labels, others=(Axis("pixels", pixels),)), self.curves.axes[self.curves.axis])
        note = f"added up {pixels.sum():,} of {math.prod(self.shape):,} curves, region by region"
        curves = replace(self.curves, y=sources["y"], axes=axes, axis=1, affine=None, placement=None)
        return replace(self, curves=replace(curves, notes=(*curves.notes, note)), sources=sources)

    def block(self, region: Region, halo: tuple[int, ...]) -> Block:
        """The curves of a region, and `halo` more on each side."""
        key = repr((region, halo))
        block = (self.kept or {}).get(key) or self._read(region, halo)
        if self.kept is not None:
            self.kept[key] = block
        self.watch(block)
        return block

    def keeping_blocks(self) -> Reader:
        """One that unpacks a small input only once, however often it is read."""
        size = sum(math.prod(source.shape) * source.dtype.itemsize for source in self.streamed.values())
        return replace(self, kept={}) if size <= self.request.memory // _KEPT_SHARE else self

    def _read(self, region: Region, halo: tuple[int, ...]) -> Block:
        wide, core = with_halo(region, halo, self.shape)
        arrays = self.of_each_curve(region, wide)
        for role in self.sources.keys() & _WITH_SAMPLES:
            arrays[role] = self.along_x(role, wide, slice(0, self.samples))
        return Block(core=core if any(halo) else None, start=tuple(cut.start for cut in region), **arrays)

    def along_x(self, role: str, region: Region, samples: slice) -> NDArray[Any]:
        """What broadcasts to some samples of a region, with those along its last axis."""
        source, axis = self.sources[role], self.curves.axis
        if role == "sigma" and len(source.shape) <= 1:
            return _read_broadcast(source, (samples,))
        return np.moveaxis(_read_broadcast(source, (*region[:axis], samples, *region[axis:])), axis, -1)

    def of_each_curve(self, region: Region, wide: Region) -> dict[str, Any]:
        """The arrays of a Block that have no samples. Offsets may be binned, so they come from `wide`."""
        roles = self.sources.keys() - {*_WITH_SAMPLES, *_OF_RESPONSE}
        arrays = {
            role: _read_broadcast(self.sources[role], wide if role == "offset" else region) for role in roles
        }
        if rates := [arrays.pop(role) for role in sorted(arrays) if role.startswith("rates")]:
            arrays["rates"] = np.stack(np.broadcast_arrays(*rates), -1)
        return arrays


@contextmanager
def open_reader(request: Request) -> Iterator[Reader]:
    with ExitStack() as stack:
        curves = _opened_curves(request, stack)
        request = request.with_keywords(lambda word: names_data(word, curves))
        request = request.with_dates(curves.axes[curves.axis], lambda word: names_data(word, curves))
        if curves.holds_photons and curves.x_per_curve and request.options.window is None:
            raise InputError(
                f"{request.path} has photon counts in bins of different widths, with no common window.\n"
                "Choose curves of one width with --dataset, or give --window peak or --window LO:HI."
            )
        if curves.holds_photons and not curves.x_per_curve:
            request, notes = request.for_photons()
            curves = replace(curves, notes=(*curves.notes, *notes))
        sources = {"y": curves.y} | ({"x": curves.x_per_curve} if curves.x_per_curve else {})
        files, companions, labels = [request.path, *curves.files], {}, None
        for role, spec in request.companions.items():
            option = role.split()[0].removeprefix("window_")
            if role == "shared_by" and (labels := coordinate_named(spec, curves)) is not None:
                companions[role] = spec
                continue
            if role == "irf":
                sources |= open_response(spec, request.companions.get("irf_x"), curves)
            elif role == "irf_x" and "irf" not in request.companions:
                raise InputError("irf_x needs a measured irf.")
            elif role != "irf_x":
                source = stack.enter_context(open_companion(spec, curves, option))
                small = math.prod(source.shape) * source.dtype.itemsize <= request.memory // _SMALL_SHARE
                sources[role] = ArraySource(read_whole(source)) if small else source
            if role == "shared_by":
                labels = Labels.of(read_whole(sources[role]))
            own, advice = examine_companion(spec, curves, "x" if role == "irf_x" else option)
            files += own
            curves = replace(curves, advice=(*curves.advice, *advice))
            companions[role] = anchored(spec, files)
        layout = request.layout | {"x": anchored(request.layout["x"], files)}
        if series := layout.get("series"):
            layout["series"] = tuple(path.absolute() for path in series)
        request = replace(request, path=request.path.absolute(), layout=layout, companions=companions)
        if labels:
            sources["shared_by"] = ArraySource(
                labels.among(request.together.labels if request.together else ())
            )
        read = tuple(dict.fromkeys(file.absolute() for file in files))
        yield Reader(request, curves, sources, read, labels=labels.names if labels else ())


def _opened_curves(request: Request, stack: ExitStack) -> Curves:
    options, path = request.options, request.path

    def refuse_a_result() -> None:
        if request.layout["dataset"] is None and path.is_file() and is_result(path):
            raise InputError(f"{path} is a result of fastexp. Give the file that holds the curves.") from None

    opening = open_curves(
        path,
        **request.layout,
        companions=request.companions,
        records=options.events,
        relative=options.relative,
    )
    try:
        curves = stack.enter_context(opening)
    except InputError:
        refuse_a_result()
        raise
    if curves.dataset == "/lifetime":  # To look at every input would mean opening it twice.
        refuse_a_result()
    if not math.prod(curves.y.shape):
        raise InputError(f"{path} holds no data: its curves have the shape {curves.y.shape}.")
    return curves


def _read_broadcast(source: Source, region: Region) -> NDArray[Any]:
    """Read what broadcasts to a region, with as many axes as the region has."""
    missing = len(region) - len(source.shape)
    cuts = zip(region[missing:], source.shape, strict=True)
    values = np.asarray(source.read(tuple(slice(0, 1) if length == 1 else cut for cut, length in cuts)))
    return values.reshape((1,) * missing + values.shape)

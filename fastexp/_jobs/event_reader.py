"""A reader of the events in long records. It reads their windows from the records when they are asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError
from fastexp._fitting.binning import Region
from fastexp._fitting.events import Events, Read, find_events, of_each_record
from fastexp._fitting.problem import Block, Problem
from fastexp._inputs.array_source import ArraySource
from fastexp._inputs.source import Axis
from fastexp._jobs.plan import Load
from fastexp._jobs.progress import counted
from fastexp._jobs.reader import Reader
from fastexp._results.coordinates import coordinates_in


@dataclass(frozen=True, kw_only=True)
class EventReader(Reader):
    """Its sources have the shapes of the events' rows, and serve only to plan the job."""

    events: Events
    records: Reader
    of_records: dict[str, Any]

    @classmethod
    def of(cls, records: Reader, events: Events | None = None) -> EventReader:
        """It finds the events, unless another process has."""
        problem, curves = records.pose(), records.curves
        whole = records.whole
        of_records = of_each_record(Block(np.empty(0), **records.of_each_curve(whole, whole)), records.shape)
        mask = of_records.pop("mask", None)
        events = events or find_events(problem.options, reading(records), problem.shape, records.x, mask)
        if not len(events.records):
            raise InputError(
                f"{records.request.path} has no pulse that stands out from its noise and then decays."
            )
        types = {"y": curves.y.dtype} | dict.fromkeys(records.sources.keys() & {"sigma"}, np.dtype("f8"))
        types |= {} if events.step else {"x": np.dtype("f8")}
        sources: Any = {
            role: ArraySource(np.broadcast_to(np.zeros((), own), events.shape)) for role, own in types.items()
        }
        axes = (
            Axis("event", others=_of_their_records(records, events)),
            replace(curves.axes[curves.axis], values=None),
        )
        note = (
            f"found in {counted(math.prod(records.shape), 'record')} of {counted(records.samples, 'sample')}"
        )
        curves = replace(
            curves, y=sources["y"], x_per_curve=sources["y"], axes=axes, axis=1, notes=(*curves.notes, note)
        )
        curves = replace(curves, affine=None, placement=None, acquisition=None)
        return cls(
            records.request,
            curves,
            sources,
            records.files,
            events=events,
            records=records,
            of_records=of_records,
        )

    @cached_property
    def load(self) -> Load:
        """Blocks are kept small, so that a long record needs hardly more memory than a short one."""
        load = super().load
        return Load(load.samples, load.stored, 4 * load.working)

    def keeping_blocks(self) -> Reader:
        """Padded rows are larger than the records that they came from."""
        return self

    def pose(self) -> Problem:
        return replace(self.records.pose(), x=self.events.x, shape=self.events.shape, halo=(0,))

    def _read(self, region: Region, halo: tuple[int, ...]) -> Block:
        return self.events.block(region[0], reading(self.records), "sigma" in self.sources, self.of_records)


def _of_their_records(records: Reader, events: Events) -> tuple[Axis, ...]:
    """The labels and coordinates of each event's record. A lone index would only repeat `record`."""
    axes = records.without_x(records.curves.axes)
    coordinates = coordinates_in(axes, records.shape, [slice(None)] * len(axes))
    is_counted = len(axes) == 1 and axes[0].values is None
    return tuple(
        Axis(own.name, own.values.ravel()[events.records], own.units) for own in coordinates[is_counted:]
    )


def reading(records: Reader) -> Read:
    def read(role: str, record: int, samples: slice) -> NDArray[Any]:
        if role == "x" and records.x is not None:
            return records.x[samples]
        region = tuple(slice(int(at), int(at) + 1) for at in np.unravel_index(record, records.shape))
        return np.broadcast_to(records.along_x(role, region, samples).ravel(), samples.stop - samples.start)

    return read

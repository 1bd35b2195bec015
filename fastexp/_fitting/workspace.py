"""The memory in which the kernels work on a batch, and the arguments that point into it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fastexp._fitting.batch import Batch
from fastexp._fitting.cuts import Cuts
from fastexp._fitting.meshes import STRETCH, Meshing, stretches
from fastexp._fitting.outputs import Rows
from fastexp._kernels.estimate.integrals import Integration
from fastexp._kernels.estimate.start import Seeds
from fastexp._kernels.lanes import DOUBLE, Apart, Fixed, Packed, Room, address_of, fits_float32
from fastexp._kernels.solver.seed import Meshes
from fastexp._kernels.solver.sweep import Mesh
from fastexp._kernels.task import Ledger
from fastexp._kernels.terms.model import layout_of
from fastexp._kernels.terms.term import Abscissa
from fastexp._kernels.tiles import SUMMARY_SIZE, Feed, Intake, Spacing, load

_MOST_SUMMED_TERMS = 3  # for a result: summation by parts loses more digits with each term
_MOST_GROUPED_TERMS = 2  # With more, the estimate on groups is too far off for a start.
# Pivots that leave the normal equations about three digits, and about six.
_PIVOT_FOR_START, _PIVOT_FOR_RESULT = 1e-12, 1e-9
_MOST_CYCLES = 4  # for each sample of an uneven grid, that a scan looks for
# For so few curves, to set up a workspace takes longer than to fit them.
_MOST_CURVES_KEPT, _MOST_SAMPLES_KEPT = 1024, 4096


class Workspace:
    def __init__(self, meshing: Meshing, curves: int, samples: int, signings: int) -> None:
        self._meshing, self._type, self._samples = meshing, meshing.float_type, samples
        self._size, self.layout = (curves, samples, signings), layout_of(meshing.kinds)
        size = len(self.layout.names)
        # Memory that is never written costs nothing.
        self._flags, self._counts = (
            np.zeros((2 + 2 * signings, curves), np.uint8),
            np.zeros((3, curves), np.int32),
        )
        (needs, reasons), (used, *sweeps) = self._flags[:2], self._counts
        self.starts, points = np.empty((2, size, curves), self._type)
        photons, variances, coarse_costs, self.promises, self.baselines = np.empty((5, curves), self._type)
        self.ledger = Ledger(
            needs, used, photons, None, False, points, variances, reasons, coarse_costs, *sweeps
        )
        self.seeds, self.paused = (
            Seeds(np.empty((signings, size, curves), self._type), usable)
            for usable in self._flags[2:].reshape(2, signings, curves)
        )
        self.packed_seeds, self.packed_paused = Packed(self.seeds), Packed(self.paused)
        self._rooms = {"summary": Room(SUMMARY_SIZE, self._type, wide=True)}
        self._made: dict[tuple[str, bool], Packed] = {}

    @classmethod
    def borrow(cls, meshing: Meshing, curves: int, samples: int, signings: int) -> Workspace:
        with suppress(KeyError):
            spare = meshing.spare.pop((curves, samples, signings))
            spare._flags.fill(0)
            spare._counts.fill(0)
            return spare
        return cls(meshing, curves, samples, signings)

    def give_back(self) -> None:
        """Keep it for the next call of a program that fits a few curves at a time."""
        if self._size[0] <= _MOST_CURVES_KEPT and self._samples <= _MOST_SAMPLES_KEPT:
            self._meshing.spare = {self._size: self}

    def once(self, make: Callable[[bool], Any], weighted: bool) -> Packed:
        if (key := (make.__name__, weighted)) not in self._made:
            self._made[key] = Packed(make(weighted))
        return self._made[key]

    def intake(self, batch: Batch, rows: Rows, weighted: bool) -> Iterator[Intake]:
        """That of the rows, unless there are none."""
        if not rows.size:
            return
        y, spacing = self._feed(batch, "y", rows)
        yield Intake(
            rows,
            self._samples,
            y,
            spacing,
            batch.precision,
            fits_float32(batch.y.dtype),
            self._room("weights") if weighted else None,
            None if batch.sigma is None else self._feed(batch, "sigma", rows)[0],
            None if batch.own_t is None else self._feed(batch, "own_t", rows)[0],
            batch.cancelled,
        )
        if batch.cancelled[0]:
            raise InterruptedError

    def _feed(self, batch: Batch, name: str, rows: Rows) -> tuple[Feed, Spacing]:
        values, cut = getattr(batch, name), None
        if isinstance(cuts := values, Cuts):
            values, cut, rows = cuts.source, (rows, cuts.lengths), cuts.starts[rows]
        elif len(values) < len(batch.y):  # One row serves all curves.
            values = np.broadcast_to(values, batch.y.shape)
        room, summary = self._room(name), self._rooms["summary"]
        spacing = Spacing(address_of(values), *values.strides)
        across = Fixed(values.strides[1] > values.itemsize and values.shape[1] > 1)
        loader = Apart(load, self._type, rows, cut, values.T, spacing, room, summary, across)
        return Feed(loader, room, summary), spacing

    def _room(self, name: str, length: int = 0) -> Room:
        if name not in self._rooms:
            self._rooms[name] = Room(length or self._samples, self._type)
        return self._rooms[name]

    def integration(self, weighted: bool, careful: bool = False, for_start: bool = True) -> Integration:
        """The fastest way to the integral estimate that is accurate enough."""
        meshing, grid, terms = self._meshing, self._meshing.grid, self._meshing.roots
        on_groups = self._type != DOUBLE and bool(meshing.runs) and terms <= _MOST_GROUPED_TERMS
        # The estimate knows no response, so it is given the tail.
        first = meshing.tail if meshing.tail < self._samples - 4 * terms else 0
        first = int(meshing.edges.searchsorted(first)) if on_groups else first
        places, step, edges, way = self._samples, 0.0, None, "sums"
        t: Any = self._room("own_t") if grid is None else grid.t
        polynomials: Any = None
        if grid is not None and not weighted:
            step, polynomials = grid.step, meshing.polynomials(on_groups, first)
            if on_groups:
                places, t, way = len(meshing.widths), meshing.middles, "on groups"
            elif self._type == DOUBLE and step and (for_start or terms <= _MOST_SUMMED_TERMS):
                way = "by parts"
        elif on_groups:
            t, edges = meshing.samples_t, meshing.edges
        elif careful:
            way = "rotations"
        least_pivot = _PIVOT_FOR_START if for_start else _PIVOT_FOR_RESULT
        return Integration(first, places, t, step, least_pivot, polynomials, edges, way)

    def equipment(self, weighted: bool) -> Any:
        """That of the last term's scan. Where each curve has its own x, so many samples must do for all."""
        grid, cycles = self._meshing.grid, float(self._samples)
        if grid is not None:
            cycles = min(0.5 / grid.usual_step, _MOST_CYCLES * cycles)
        is_even = grid is not None and grid.step
        return self._meshing.kinds[-1].equipment(self._samples, None if is_even else cycles, self._type)

    def meshes(self, weighted: bool) -> Meshes:
        meshing, groups, samples = self._meshing, len(self._meshing.widths), self._samples
        axis = Abscissa(samples, self._room("own_t")) if meshing.grid is None else meshing.samples
        notes = self._room("notes", max(STRETCH, groups) * (self.layout.linear + len(self.layout.slopes)))
        y, weights, model = (
            self._room("y"),
            self._room("weights") if weighted else None,
            self._room("model", samples + 1),
        )
        fine = Mesh(axis, y, weights, model, stretches(samples), notes, samples.bit_length() - 1)
        if weighted or not groups:
            return Meshes(fine, None)
        means, fitted = self._room("means", groups), self._room("fitted means", groups + 1)
        coarse = Mesh(meshing.groups, means, meshing.widths, fitted, stretches(groups, groups), notes, 0)
        return Meshes(fine, coarse)

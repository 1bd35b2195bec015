"""A Store made from a tree of arrays and whichever conventions its writer followed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastexp._errors import InputError
from fastexp._inputs.damage import decoding
from fastexp._inputs.long_x import flattened, is_too_long
from fastexp._inputs.meanings import speaks_of_time
from fastexp._inputs.readers import microscopy, netcdf, nexus
from fastexp._inputs.readers.store import Coordinate, Entry, Layout
from fastexp._inputs.readers.tree import Tree, text, texts, units_of
from fastexp._inputs.views import Masked, read_whole

_NEXUS = "a NeXus axis"


class TreeStore(Tree):
    """Every convention is tried on every file: each is recognised by attributes of its own."""

    def signals(self) -> Sequence[Entry]:
        with decoding(self.path, self.kind):
            return nexus.signals(self) or microscopy.signals(self)

    def helpers(self) -> set[str]:
        names = set()
        for entry in self.entries():
            names.update(netcdf.helpers(self, entry))
            names.update(axis.name for _, axis in nexus.coordinates(self, entry))
        return names

    def layout(self, entry: Entry) -> Layout:
        """To choose the curves and x asks for the same ones again and again."""
        if entry.name not in self._layouts:
            self._layouts[entry.name] = self._layout(entry)
        return self._layouts[entry.name]

    @cached_property
    def _layouts(self) -> dict[str, Layout]:
        return {}

    def _layout(self, entry: Entry) -> Layout:
        with decoding(self.path, self.kind):
            layout = self._unpacked(entry)
            coordinates: list[Coordinate] = []
            dims = list(entry.dims or [""] * len(entry.shape))
            for convention, how in ((netcdf, "a coordinate"), (nexus, _NEXUS)):
                for axis, scale in convention.coordinates(self, entry):
                    known = any(found.name == scale.name for found in coordinates)
                    if known or is_too_long(scale.size - 1) or scale.rank > 1:
                        continue
                    coordinates.append(self._coordinate(axis, entry.shape[axis], scale, how))
                    dims[axis] = dims[axis] or scale.basename
            layout = replace(layout, dims=tuple(dims), coordinates=tuple(coordinates))
            if text(entry.attrs.get("interpretation")) == "spectrum":  # NeXus' word for a stack of curves
                layout = replace(layout, along=(len(entry.shape) - 1,))
            if errors := nexus.errors(self, entry):
                layout = replace(layout, notes=(*layout.notes, f"errors for --sigma are in {errors.name}"))
            return microscopy.with_axes(self, entry, layout)

    def _unpacked(self, entry: Entry) -> Layout:
        if entry.broken:
            raise InputError(
                f"{entry.name} in {self.path} is {entry.broken}.\n"
                "Put the linked file back beside this one, or mend the link."
            )
        layout = replace(self.stored(entry), units=units_of(entry.attrs))
        if entry.is_real:
            for packing in (netcdf.packing(entry), nexus.packing(self, entry)):
                if note := str(packing):
                    notes = (*layout.notes, f"{entry.name}: {note}")
                    layout = replace(layout, source=packing.apply(layout.source), notes=notes)
            if gaps := nexus.gaps(self, entry):
                notes = (*layout.notes, f"taken as missing: the samples that {gaps.name} marks")
                layout = replace(layout, source=Masked(layout.source, self.stored(gaps).source), notes=notes)
        return layout

    def _coordinate(self, axis: int, length: int, scale: Entry, how: str) -> Coordinate:
        layout = self._unpacked(scale)
        values = flattened(layout.source) if scale.size == length else read_whole(layout.source).reshape(-1)
        if netcdf.can_outgrow(scale) and values.size > length:
            values = values[:length]
        if values.dtype.kind in "OSUT":
            values = np.array([text(label) for label in values.tolist()], dtype=str)
        elif how == _NEXUS and scale.is_real and values.size == length + 1:
            edges = values.astype(np.float64)
            values, how = (edges[:-1] + edges[1:]) / 2, "the centres of the NeXus bins"
        elif values.dtype != scale.dtype and isinstance(values, np.ndarray):
            # Integers stay integers if unpacking changed none of them.
            stored = read_whole(self.stored(scale).source).reshape(-1)[: values.size]
            values = stored if np.array_equal(values, stored) else values
        titles = [text(scale.attrs.get(key)) for key in ("standard_name", "long_name", "NAME")]
        is_marked = "T" in texts(scale.attrs.get("axis")) or any(map(speaks_of_time, titles))
        return Coordinate(axis, scale.name, values, layout.units, how, is_marked, layout.files)

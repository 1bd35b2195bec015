"""HDF5 files, which include NeXus, netCDF4, HyperSpy and MATLAB v7.3 files."""

from __future__ import annotations

import atexit
import gc
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastexp._inputs.raw import RawFile
from fastexp._inputs.readers.conventions import TreeStore
from fastexp._inputs.readers.hdf5_file import open_file
from fastexp._inputs.readers.hdf5_source import dataset_layout
from fastexp._inputs.readers.netcdf import DEFAULT_FILLS
from fastexp._inputs.readers.store import Entry, Layout, Store
from fastexp._inputs.readers.tree import Group, text, texts
from fastexp._inputs.views import RecordField, Transposed

_MATLAB_GROUPS = ("#refs#", "#subsystem#")  # the insides of cells and objects
_COMPLEX_FIELDS = ({"real", "imag"}, {"r", "i"}, {"re", "im"})


def open_store(path: Path, stack: ExitStack) -> Store:
    return _Hdf5Store(path, stack)


class _Hdf5Store(TreeStore):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        super().__init__(path, "HDF5")
        self._stack, self._file = stack, stack.enter_context(open_file(path))
        self._raw_files: dict[Path, RawFile] = {}
        self._fields: set[str] = set()
        self._real_path = cache(os.path.realpath)
        with path.open("rb") as file:
            self._is_matlab = file.read(10) == b"MATLAB 7.3"

    def list_group(self, name: str) -> Group:
        node = self._file[name or "/"]
        if isinstance(node, h5py.Dataset):
            return self._list_fields(name, node)
        group = Group(name, _attributes(node))
        for key in node:
            if key in _MATLAB_GROUPS or not isinstance(key, str):
                continue
            try:
                member = node[key]
            except (KeyError, OSError, RuntimeError) as error:
                group.entries[key] = _broken_link(f"{name}/{key}", node.get(key, getlink=True), error)
                continue
            if isinstance(member, h5py.Dataset):
                group.entries[key] = entry = self._entry(f"{name}/{key}", member)
                if entry.dtype.names:
                    group.subgroups[key] = entry.identity
            elif isinstance(member, h5py.Group):
                group.subgroups[key] = self._identity(member)
        return group

    def _list_fields(self, name: str, records: h5py.Dataset) -> Group:
        """A table of records is shown as a group of its columns."""
        self._fields.add(name)
        fields = records.dtype.names
        return Group(
            name, entries={f: Entry.of_field(f"{name}/{f}", records.shape, records.dtype[f]) for f in fields}
        )

    def _entry(self, name: str, dataset: h5py.Dataset) -> Entry:
        if dataset.is_virtual:
            _collect_at_exit()
        attrs, shape = _attributes(dataset), (0,) if dataset.shape is None else dataset.shape
        try:
            dtype = dataset.dtype
        except (TypeError, ValueError):  # NumPy has no such type.
            dtype = np.dtype("V1")
        if dtype.shape:
            return replace(Entry.of_field(name, shape, dtype), attrs=attrs, identity=self._identity(dataset))
        if 0 in shape and dataset.is_virtual:  # One that grows with its sources shrinks without them.
            return Entry(
                name, (), np.dtype(float), broken="a virtual dataset whose sources are missing or empty"
            )
        if set(dtype.names or ()) in _COMPLEX_FIELDS:
            dtype = np.dtype(complex)
        if text(attrs.get("MATLAB_class")) in ("char", "string", "datetime", "table"):
            dtype = np.dtype(str)
        if "MATLAB_empty" in attrs:  # The dataset then holds the shape.
            shape = (0,)
        if self._is_reversed(attrs):
            return Entry(name, shape[::-1], dtype, attrs, identity=self._identity(dataset))
        scales = _scales(dataset, name, attrs)
        fill = DEFAULT_FILLS.get(dtype.str[1:])
        if fill and (any(scales) or "CLASS" in attrs) and dataset.fillvalue == dtype.type(fill):
            attrs.setdefault("_FillValue", dataset.fillvalue)
        labels = texts(attrs.get("DIMENSION_LABELS"))
        labels = labels if len(labels) == len(shape) else [""] * len(shape)
        dims = [
            label or "".join(own[:1]).rpartition("/")[2] for label, own in zip(labels, scales, strict=True)
        ]
        return Entry(name, shape, dtype, attrs, tuple(dims), scales, self._identity(dataset))

    def _identity(self, node: h5py.HLObject) -> tuple[bytes, int]:
        # HDF5 numbers a linked file anew each time that it opens it, so its name stands for it.
        return self._real_path(h5py.h5f.get_name(node.id)), h5py.h5o.get_info(node.id).addr

    def _is_reversed(self, attrs: Any) -> bool:
        """MATLAB stores an array with its axes in reverse, and its users think in the other order."""
        return self._is_matlab or "MATLAB_class" in attrs

    def stored(self, entry: Entry) -> Layout:
        if entry.group in self._fields:
            records = dataset_layout(self._file[entry.group], self._raw_file)
            return replace(records, source=RecordField(records.source, entry.basename))
        layout = dataset_layout(self._file[entry.name], self._raw_file)
        if layout.source.dtype.shape:
            return replace(layout, source=RecordField(layout.source))
        if self._is_reversed(entry.attrs):
            notes = (*layout.notes, "axes are in MATLAB's order")
            return replace(layout, source=Transposed(layout.source), notes=notes)
        return layout

    def _raw_file(self, path: Path) -> RawFile:
        if path not in self._raw_files:
            self._raw_files[path] = self._stack.enter_context(closing(RawFile(path)))
        return self._raw_files[path]


@cache
def _collect_at_exit() -> None:
    """HDF5 crashes as it shuts down if a virtual dataset's property list is still open.

    A traceback can hold one in a cycle, and the command line freezes the collector to exit sooner.
    """
    atexit.register(gc.unfreeze)


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs if h5py.h5a.get_num_attrs(node.id) else ():
        if key != "REFERENCE_LIST" and isinstance(key, str):
            with suppress(OSError, TypeError, ValueError):  # One of a type that NumPy lacks is not ours.
                attrs[key] = node.attrs[key]
    return attrs


def _scales(dataset: h5py.Dataset, name: str, attrs: dict[str, Any]) -> tuple[tuple[str, ...], ...]:
    """The names of each axis' dimension scales, as seen from where the dataset was reached."""
    rank = len((0,) if dataset.shape is None else dataset.shape)
    if len(lists := attrs.get("DIMENSION_LIST", ())) != rank:
        return ((),) * rank
    home = dataset.file
    stored_group, group = dataset.name.rpartition("/")[0], name.rpartition("/")[0]
    scales = []
    for references in lists:
        names = []
        for reference in references:
            with suppress(KeyError, OSError, TypeError, ValueError):  # Copying a dataset leaves these stale.
                above, _, base = (home[reference].name or "").rpartition("/")
                names += [f"{group if above == stored_group else above}/{base}"] if base else []
        scales.append(tuple(names))
    return tuple(scales)


def _broken_link(name: str, link: Any, error: Exception) -> Entry:
    if isinstance(link, h5py.ExternalLink):
        state = "locked by a writer" if "lock" in str(error) else "missing"
        cause = f"a broken link to {link.path} in {link.filename}, which is {state}"
    elif isinstance(link, h5py.SoftLink):
        cause = f"a broken link to {link.path}"
    else:
        raise error
    return Entry(name, (), np.dtype(float), broken=cause)

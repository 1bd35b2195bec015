"""Write a result file block by block, from any thread."""

from __future__ import annotations

import io
import json
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from fastexp._fitting.binning import Region
from fastexp._fitting.result import Fit
from fastexp._fitting.threads import uninterrupted
from fastexp._fitting.variables import VARIABLES
from fastexp._results.header import Header, write_header
from fastexp._results.skeleton import write_skeleton

_SYNC_BYTES = 2**26


class _ShieldedFile(io.FileIO):
    """Keeps a failed write from HDF5, which can crash on one, and raises it when asked."""

    failure: OSError | None = None
    unsynced = 0

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        self.unsynced += size
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def create_hdf5(path: Path) -> Iterator[tuple[h5py.File, _ShieldedFile]]:
    """A new HDF5 file, on which a full disk raises OSError and a file system needs no locks.

    The main thread must write to it `uninterrupted`, or Ctrl-C would reach HDF5 as a failed write.
    """
    with _ShieldedFile(path, "x+") as raw:
        opened = ExitStack()
        try:
            with uninterrupted():
                file = opened.enter_context(h5py.File(raw, "w", rdcc_nbytes=2**20, track_order=True))
            yield file, raw
        finally:
            with uninterrupted():
                opened.close()
            raw.check()


class ResultSink(Protocol):
    """Takes the Fit of each region of the curves, in any order and from any thread."""

    header: Header
    advice: tuple[str, ...]  # set once all curves are written

    def write(self, region: Region, fit: Fit) -> None: ...


class ResultWriter:
    """The sink that is a result file."""

    def __init__(self, file: h5py.File, raw: _ShieldedFile, header: Header, chunks: tuple[int, ...]) -> None:
        self.header = header
        self.advice: tuple[str, ...] = ()
        self._raw, self._chunks = raw, chunks
        self._lock = threading.Lock()
        self._datasets = write_skeleton(file, header.skeleton, chunks)
        write_header(file, header)

    def write(self, region: Region, fit: Fit) -> None:
        arrays = {name: np.asarray(getattr(fit, name), VARIABLES[name].dtype, "C") for name in self._datasets}
        corner = [cut.start for cut in region]
        is_chunk = bool(region) and all(
            cut.start % step == 0 and cut.stop - cut.start == step
            for cut, step in zip(region, self._chunks, strict=True)
        )
        with uninterrupted(), self._lock:
            self._raw.check()
            for name, array in arrays.items():
                dataset = self._datasets[name]
                if not array.ndim:
                    dataset[()] = array
                elif is_chunk:  # Going round HDF5's selections and cache saves half the time.
                    for leading in np.ndindex(array.shape[: -len(region)]):
                        dataset.id.write_direct_chunk((*leading, *corner), array[leading].data)
                else:
                    dataset[(..., *region)] = array
            due = self._raw.unsynced > _SYNC_BYTES
            if due:
                self._raw.unsynced = 0
        if due:  # Waiting for the disk now, while other threads fit, leaves little to wait for at the end.
            os.fsync(self._raw.fileno())


@contextmanager
def write_result(path: Path, header: Header, chunks: tuple[int, ...]) -> Iterator[ResultWriter]:
    """Create a result file. Regions of the shape `chunks`, on a grid of that shape, are the cheapest."""
    with create_hdf5(path) as (file, raw):
        with uninterrupted():
            writer = ResultWriter(file, raw, header, chunks)
        yield writer
        with uninterrupted():
            write_ending(file, header, writer.advice)


def write_ending(file: h5py.File, header: Header, advice: tuple[str, ...]) -> None:
    file.attrs["advice"] = json.dumps(advice)
    file.attrs["fastexp_format"] = header.format  # Last, so that it vouches for the rest.

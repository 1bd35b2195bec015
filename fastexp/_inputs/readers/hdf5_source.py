"""Sources for HDF5 datasets.

One lock covers all of h5py, so a thread that reads through it stops every other. The usual layouts
therefore ask h5py only where the bytes are, and do the rest outside the lock.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.binning import Region
from fastexp._inputs.damage import decoding
from fastexp._inputs.inflate import inflated
from fastexp._inputs.raw import RawFile, RawSource
from fastexp._inputs.readers.hdf5_file import external_segments, filters_of, inspect_virtual, path_of
from fastexp._inputs.readers.store import Layout
from fastexp._inputs.source import Source
from fastexp._inputs.views import overlaps, shape_of

# Below these sizes of a chunk, HDF5's own loop over chunks beats one in Python.
SMALLEST_GZIP_CHUNK = 4 * 2**10
SMALLEST_PLAIN_CHUNK = 128 * 2**10
_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


def dataset_layout(dataset: h5py.Dataset, raw_file: Callable[[Path], RawFile]) -> Layout:
    path, notes = path_of(dataset), []
    segments = external_segments(dataset, path)
    files = [path, *(file for file, _ in segments)]
    if dataset.is_virtual:
        virtual = inspect_virtual(dataset)
        files += virtual.files
        source: Source = _Library(dataset, virtual.chunks)
        has_gaps = virtual.mapped < dataset.size
    else:
        source = _fastest_source(dataset, path, segments, raw_file)
        has_gaps = dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED
        if dataset.chunks:
            cells = prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
            has_gaps = dataset.id.get_num_chunks() < cells
    if has_gaps and not dataset.external:
        notes.append(
            f"parts of {dataset.name} were never written, and hold its fill value {dataset.fillvalue}"
        )
    return Layout(source, notes=tuple(notes), files=tuple(files))


def _fastest_source(
    dataset: h5py.Dataset, path: Path, segments: list[tuple[Path, int]], raw_file: Callable[[Path], RawFile]
) -> Source:
    filters, dtype = filters_of(dataset), dataset.dtype
    # HDF5 has types that NumPy lacks, such as 12 bits within 16. Only the library converts those.
    if dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dtype):
        chunk_bytes = prod(dataset.chunks or (0,)) * dtype.itemsize
        if len(segments) == 1:
            return RawSource(raw_file(segments[0][0]), segments[0][1], dataset.shape, dtype)
        if not dataset.chunks and dataset.id.get_storage_size() and (offset := dataset.id.get_offset()):
            return RawSource(raw_file(path), offset, dataset.shape, dtype)
        if filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) and chunk_bytes >= SMALLEST_GZIP_CHUNK:
            return _GzipChunks(dataset, filters)
        if not filters and chunk_bytes >= SMALLEST_PLAIN_CHUNK and _lists_chunks_truly(dataset):
            return _PlainChunks(dataset, raw_file(path))
    return _Library(dataset, dataset.chunks or (1,) * dataset.ndim)


def _lists_chunks_truly(dataset: h5py.Dataset) -> bool:
    """Whether `chunk_iter` can be trusted.

    Versions of HDF5 differ on whether an address counts the user block. And where one axis is unlimited,
    the newer file format indexes chunks with that axis first, and reports their corners in the wrong order.
    """
    unlimited = [k for k, most in enumerate(dataset.maxshape) if most is None]
    is_reordered = len(unlimited) == 1 and unlimited != [0]
    return hasattr(dataset.id, "chunk_iter") and not dataset.file.userblock_size and not is_reordered


class _Library:
    """Any dataset, read by HDF5 itself."""

    def __init__(self, dataset: h5py.Dataset, chunks: tuple[int, ...]) -> None:
        self._dataset, self._path = dataset, path_of(dataset)
        self.shape, self.dtype = dataset.shape, dataset.dtype
        self.chunks = tuple(max(1, min(pair)) for pair in zip(chunks, dataset.shape, strict=True))

    def read(self, region: Region) -> NDArray[Any]:
        with decoding(self._path, "HDF5"):
            return np.asarray(self._read(region))

    def _read(self, region: Region) -> NDArray[Any]:
        return self._dataset[region]


class _PlainChunks(_Library):
    """Large uncompressed chunks, of which any part can be read alone."""

    def __init__(self, dataset: h5py.Dataset, file: RawFile) -> None:
        self._file, self._cell, self._fill = file, dataset.chunks, dataset.fillvalue
        outermost = next(k for k, length in enumerate(self._cell) if length > 1)
        super().__init__(dataset, (1,) * (outermost + 1) + self._cell[outermost + 1 :])

    @cached_property
    def _addresses(self) -> dict[tuple[int, ...], int]:
        chunks: list[Any] = []
        self._dataset.id.chunk_iter(chunks.append)
        return {chunk.chunk_offset: chunk.byte_offset for chunk in chunks}

    def _read(self, region: Region) -> NDArray[Any]:
        out = np.empty(shape_of(region), self.dtype)
        for corner, in_chunk, in_region in overlaps(region, self._cell):
            if corner in self._addresses:
                self._file.read_into(out[in_region], self._addresses[corner], self._cell, in_chunk)
            else:
                out[in_region] = self._fill
        return out


class _GzipChunks(_Library):
    """Chunks that the calling thread decompresses."""

    def __init__(self, dataset: h5py.Dataset, filters: list[int]) -> None:
        super().__init__(dataset, dataset.chunks)
        self._cell, self._filters, self._id = dataset.chunks, filters, dataset.id

    def _read(self, region: Region) -> NDArray[Any]:
        out = np.empty(shape_of(region), self.dtype)
        for corner, in_chunk, in_region in overlaps(region, self._cell):
            try:
                skipped, packed = self._id.read_direct_chunk(corner)
                out[in_region] = self._decode(packed, skipped)[in_chunk]
            except (OSError, RuntimeError, ValueError, zlib.error):
                # A chunk that was never written, an unfiltered one at the edge, or damage: HDF5 knows which.
                cuts = zip(corner, in_chunk, strict=True)
                out[in_region] = self._dataset[
                    tuple(slice(at + cut.start, at + cut.stop) for at, cut in cuts)
                ]
        return out

    def _decode(self, packed: bytes, skipped: int) -> NDArray[Any]:
        applied = [code for bit, code in enumerate(self._filters) if not skipped >> bit & 1]
        width = self.dtype.itemsize
        octets = (
            inflated(packed, prod(self._cell) * width)
            if _DEFLATE in applied
            else np.frombuffer(packed, np.uint8)
        )
        if _SHUFFLE in applied and width > 1:
            octets = _unshuffle(octets.reshape(width, -1))
        return octets.view(self.dtype).reshape(self._cell)  # A chunk at the edge is stored at full size.


def _unshuffle(planes: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Interleave the byte planes. Shifts of whole arrays are vectorised, and a strided copy is not."""
    words: NDArray[Any] = planes
    while len(words) > 1 and words.itemsize < 8:
        wide = words[1::2].astype(f"<u{2 * words.itemsize}")
        wide <<= 8 * words.itemsize
        wide |= words[::2]
        words = wide
    return (
        np.ascontiguousarray(words.T).reshape(-1).view(np.uint8)
        if len(words) > 1
        else words[0].view(np.uint8)
    )

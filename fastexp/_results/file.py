"""Read a result file: whole, by region, or one variable at a time."""

from __future__ import annotations

import json
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError, InputTypeError, MissingFileError
from fastexp._fitting.binning import Region
from fastexp._fitting.result import Fit
from fastexp._fitting.slabs import row_major_slabs
from fastexp._fitting.variables import FIELDS, VARIABLES
from fastexp._results.coordinates import coordinates_in
from fastexp._results.header import NEWEST_FORMAT, Header, read_header
from fastexp._results.skeleton import as_read_back
from fastexp._status import Status

_HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError)


def load(path: str | os.PathLike[str], region: Any = None) -> Fit:
    """Read a result file, and return the same Fit that `fastexp.fit` would have.

    `region` picks curves by numbers and slices, as in `np.s_[:10, :10]`, and only those are read.
    """
    with open_result(path) as result:
        region, header = ... if region is None else region, result.header
        forward, backward = _split_index(region, header.shape)
        coordinates = coordinates_in(header.axes, header.shape, forward)
        turned = tuple(own._replace(values=own.values[(..., *backward)]) for own in coordinates)
        return replace(result.fit(region), _coordinates=turned)


class ResultFile:
    """An open result file. `header` says what was fitted, and how."""

    def __init__(self, file: h5py.File, path: Path) -> None:
        self.path = path
        with self._reading():
            self.header = read_header(file)
            self.advice = tuple(json.loads(file.attrs.get("advice", "[]")))
            self._datasets: dict[str, Any] = {}
            for name, shape in self.header.shapes().items():
                missing = None if VARIABLES[name].option else VARIABLES[name].missing
                # In an older file, an axis may have the name of a newer variable.
                lacks = missing is not None and (name not in file or file[name].is_scale)
                self._datasets[name] = np.broadcast_to(np.array(missing), shape) if lacks else file[name]
                if self._datasets[name].shape != shape:
                    raise ValueError(f"{name} has the shape {self._datasets[name].shape}, not {shape}")

    def read(self, name: str, region: Any = ...) -> NDArray[Any]:
        """One variable, such as "lifetime", for a region of the curves. Its term axis is kept whole."""
        forward, backward = _split_index(region, self.header.shape)
        dataset, leading = self._datasets[name], (slice(None),) * len(VARIABLES[name].axes)
        with self._reading():
            if not dataset.shape:
                return np.asarray(dataset[()])
            values = np.asarray(dataset[(*leading, *forward)])
        if name == "status" and (values == Status.NOT_FITTED).any():
            raise InputError(f"{self.path} is incomplete: it has curves that were never fitted. Fit again.")
        return np.asarray(values[(..., *backward)])

    def fit(self, region: Any = ..., covariance: bool = True) -> Fit:
        """The covariance may be many times the rest, so it can be left out."""
        names = FIELDS.keys() & self._datasets.keys() - (set() if covariance else {"covariance"})
        arrays: dict[str, Any] = {name: self.read(name, region) for name in names}
        return Fit(
            **arrays, advice=self.advice, _context=self.header.context, _options=self.header.fit_options
        )

    def slabs(self, curves: int = 2**18) -> Iterator[Region]:
        """Regions of at most `curves` curves that cover the result, in row-major order."""
        return row_major_slabs(self.header.shape, curves)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _HDF5_ERRORS as error:
            raise InputError(
                f"{self.path} is a damaged or incomplete result ({error}). Fit again."
            ) from error


class HeldResult(ResultFile):
    """A small result that is written and read in memory."""

    def __init__(self, header: Header, path: Path) -> None:
        axes = tuple(map(as_read_back, header.skeleton.axes))
        self.path, self.header, self.advice = path, replace(header, axes=axes), ()
        self._datasets = {
            name: np.zeros(shape, VARIABLES[name].dtype) for name, shape in header.shapes().items()
        }
        self._datasets["status"][...] = Status.NOT_FITTED

    def write(self, region: Region, fit: Fit) -> None:
        for name, array in self._datasets.items():
            array[(..., *region) if array.ndim else ...] = getattr(fit, name)

    def read(self, name: str, region: Any = ...) -> NDArray[Any]:
        """NumPy takes any index as it is. Only the statuses need their check."""
        array = self._datasets[name]
        if name == "status" and not array.all():
            return super().read(name, region)
        return np.asarray(array if region is ... or not array.ndim else array[(..., *region)])


@contextmanager
def open_result(path: str | os.PathLike[str]) -> Iterator[ResultFile]:
    path = Path(path)
    if not path.exists():
        hint = " Its job is unfinished: run it again, or merge its shards." * Path(f"{path}.parts").is_dir()
        raise MissingFileError(f"There is no file {path}.{hint}")
    try:
        file = _open(path)
    except OSError as error:
        if error.errno:
            raise InputError(f"{path} cannot be read: {os.strerror(error.errno)}.") from error
        found = f"is damaged or incomplete ({error})" if h5py.is_hdf5(path) else "is not an HDF5 file"
        raise InputError(f"{path} {found}. Give a result file that fastexp wrote.") from error
    with file:
        version = file.attrs.get("fastexp_format")
        if version is None and "fastexp_version" in file.attrs:
            raise InputError(f"{path} is an incomplete result: its writing never finished. Fit again.")
        if version is None:
            raise InputError(f"{path} is not a result of fastexp. Give the file that `fastexp fit` wrote.")
        if np.ravel(version).tolist() not in ([number + 1] for number in range(NEWEST_FORMAT)):
            raise InputError(
                f"{path} has format {version}, and this fastexp reads formats up to {NEWEST_FORMAT}. "
                "Upgrade fastexp."
            )
        yield ResultFile(file, path)


def is_result(path: Path) -> bool:
    """Whether a file claims to be a result."""
    try:
        with _open(path) as file:
            return "fastexp_version" in file.attrs and "options" in file.attrs
    except _HDF5_ERRORS:
        return False


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:  # Some file systems refuse locks, and a finished result needs none.
        return h5py.File(path, "r", locking=False)


def _split_index(region: Any, shape: tuple[int, ...]) -> tuple[list[Any], list[Any]]:
    """An index that HDF5 can read, and the reversals that are left to do."""
    entries = list(region) if isinstance(region, tuple) else [region]
    for entry in entries:
        if not isinstance(entry, int | np.integer | slice | type(...)) or isinstance(entry, bool):
            raise InputTypeError(f"region takes numbers and slices, as in np.s_[:10, 3], not {entry!r}.")
    try:
        np.broadcast_to(0, shape)[tuple(entries)]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"region {region!r} does not suit curves of shape {shape}: {error}.") from error
    gap = entries.index(...) if ... in entries else len(entries)
    entries[gap : gap + 1] = [slice(None)] * (len(shape) - len(entries) + (gap < len(entries)))
    forward: list[int | slice] = []
    backward = []
    for entry, length in zip(entries, shape, strict=True):
        if isinstance(entry, slice):
            picked = range(length)[entry]
            direction = -1 if picked.step < 0 else 1
            rising = picked[::direction]
            forward.append(slice(rising[0], rising[-1] + 1, rising.step) if rising else slice(0, 0))
            backward.append(slice(None, None, direction))
        else:
            forward.append(operator.index(entry) % length)
    return forward, backward

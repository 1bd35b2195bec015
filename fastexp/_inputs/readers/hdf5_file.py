"""Opening an HDF5 file and finding what its datasets need: filters, and the files behind virtual ones."""

from __future__ import annotations

import errno
import os
from dataclasses import dataclass, field
from pathlib import Path

import h5py

from fastexp._errors import InputError, import_extra
from fastexp._inputs.damage import damaged, truncated
from fastexp._inputs.open_files import allow_open_files
from fastexp._limits import MAX_VIRTUAL_NESTING

_LOCKS_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524}  # The last is Linux's ENOTSUPP.


def open_file(path: Path) -> h5py.File:
    try:
        try:
            return h5py.File(path, "r")
        except OSError as error:
            if error.errno not in _LOCKS_UNSUPPORTED:
                raise
            return h5py.File(path, "r", locking=False)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES) and "lock" in str(error):
            raise InputError(
                f"{path} is locked: another program has it open for writing.\nClose it there, or fit a copy."
            ) from error
        if "already open for write" in str(error):
            raise InputError(
                f"{path} is locked: it is marked as open for writing.\n"
                "Wait for the writer. If that has crashed, clear the mark on a copy with h5clear -s."
            ) from error
        raise damaged(path, "HDF5", error) from error


def path_of(dataset: h5py.Dataset) -> Path:
    """The file that holds it, which may be a linked one."""
    return Path(os.fsdecode(h5py.h5f.get_name(dataset.id)))


def filters_of(dataset: h5py.Dataset) -> list[int]:
    """The dataset's filters in the order of writing, all of which can then be undone."""
    plist = dataset.id.get_create_plist()
    filters = [plist.get_filter(k) for k in range(plist.get_nfilters())]
    for code, _, _, name in filters:
        if not h5py.h5z.filter_avail(code):
            label = name.decode(errors="replace").partition(";")[0]
            what = (
                f"{dataset.name} in {dataset.file.filename}, with HDF5 filter {code} ({label or 'unnamed'}),"
            )
            import_extra("hdf5plugin", "formats", what)
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{what} cannot be decompressed: the filter is not installed.\n"
                    "Set HDF5_PLUGIN_PATH to the folder that holds its plug-in."
                )
    return [code for code, *_ in filters]


def external_segments(dataset: h5py.Dataset, home: Path) -> list[tuple[Path, int]]:
    """The raw files that hold the dataset, and where it starts in each. HDF5 pads a short one with zeros."""
    remaining, segments = dataset.nbytes, []
    for name, offset, size in dataset.external or ():
        if remaining:
            path = _locate(name, home, "HDF5_EXTFILE_PREFIX")
            if path is None:
                raise InputError(
                    f"{dataset.name} in {home} is stored in {name}, which is missing.\n"
                    f"Put it in {home.parent}."
                )
            size = min(size, remaining)
            if path.stat().st_size < offset + size:
                raise truncated(path, path.stat().st_size, offset + size)
            segments.append((path, offset))
            remaining -= size
    return segments


@dataclass
class Virtual:
    """What lies behind a virtual dataset."""

    chunks: tuple[int, ...]
    files: list[Path] = field(default_factory=list)
    mapped: int = 0  # elements that have a source


def inspect_virtual(dataset: h5py.Dataset, depth: int = 0) -> Virtual:
    """Check every source. HDF5 reads one that it cannot open as the fill value, and says nothing."""
    home, found = path_of(dataset), Virtual((1,) * dataset.ndim)
    if depth > MAX_VIRTUAL_NESTING:
        raise InputError(
            f"The virtual dataset {dataset.name} in {home} is its own source, or lies more than "
            f"{MAX_VIRTUAL_NESTING} sources deep. Mend its mapping."
        )
    plist = dataset.id.get_create_plist()
    for k in range(plist.get_virtual_count()):
        space = plist.get_virtual_vspace(k)
        file_name, name = plist.get_virtual_filename(k), plist.get_virtual_dsetname(k)
        if "%b" in file_name + name:  # A numbered series, which ends where its files end.
            file_name, name = file_name.replace("%b", "0"), name.replace("%b", "0")
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        path = home if file_name == "." else _locate(file_name, home, "HDF5_VDS_PREFIX")
        missing = InputError(
            f"The virtual dataset {dataset.name} in {home} needs {name} in {file_name}, which is missing.\n"
            f"Put that file back, in {home.parent} or at its recorded path."
        )
        if path is None:
            raise missing
        with open_file(path) as file:
            source = file.get(name)
            if not isinstance(source, h5py.Dataset):
                raise missing
            if not _is_unlimited(space) and _falls_short(source, plist.get_virtual_srcspace(k), space):
                raise InputError(
                    f"The virtual dataset {dataset.name} in {home} expects other data than {name} in {path}, "
                    f"whose shape is {source.shape}.\nWait until that file is complete, or map it anew."
                )
            found.files += [path, path_of(source)]
            chunks = source.chunks if filters_of(source) else (1,) * source.ndim
            if source.is_virtual:
                nested = inspect_virtual(source, depth + 1)
                found.files += nested.files
                chunks = nested.chunks
            extent = _extent(space, dataset.shape)
            found.chunks = tuple(map(max, found.chunks, _mapped_chunks(chunks, source.shape, extent)))
        found.mapped += dataset.size if _is_unlimited(space) else space.get_select_npoints()
    found.files = list(dict.fromkeys(found.files))
    # HDF5 keeps every source open, and takes those past the process's limit for missing.
    count = len(found.files)
    allow_open_files(count, f"The virtual dataset {dataset.name} in {home} has {count} source files")
    return found


def _locate(name: str, home: Path, variable: str) -> Path | None:
    """Search as HDF5 does: an absolute path, the prefixes, the file's own folder, the working one."""
    path = Path(name)
    places = [path] if path.is_absolute() else []
    rest = path.name if path.is_absolute() else path
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent))
    folders = [
        *map(Path, filter(None, prefixes.split(os.pathsep))),
        home.parent,
        Path(),
        home.resolve().parent,
    ]
    return next((place for place in places + [folder / rest for folder in folders] if place.is_file()), None)


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def _falls_short(source: h5py.Dataset, taken: h5py.h5s.SpaceID, filled: h5py.h5s.SpaceID) -> bool:
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size != filled.get_select_npoints())
    bounds = taken.get_select_bounds()
    return bool(bounds) and any(last >= length for last, length in zip(bounds[1], source.shape, strict=False))


def _extent(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> tuple[int, ...]:
    if _is_unlimited(space) or not (bounds := space.get_select_bounds()):
        return shape
    return tuple(high - low + 1 for low, high in zip(*bounds, strict=True))


def _mapped_chunks(chunks: tuple[int, ...], shape: tuple[int, ...], extent: tuple[int, ...]) -> list[int]:
    """A source's chunks, on the axes of the region that it fills."""
    if len(shape) == len(extent):
        return list(map(min, chunks, extent))
    long = [chunk for chunk, length in zip(chunks, shape, strict=True) if length > 1]
    wanted = sum(length > 1 for length in extent)
    if wanted > len(long):
        return [length if max(chunks, default=1) > 1 else 1 for length in extent]
    remaining = iter(long[len(long) - wanted :])
    return [min(next(remaining), length) if length > 1 else 1 for length in extent]

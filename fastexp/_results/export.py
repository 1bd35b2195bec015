"""A result's maps as TIFF or NIfTI, or its numbers as a table, in bounded memory."""

from __future__ import annotations

import gzip
import json
import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._atomic import check_output, publishing
from fastexp._errors import InputError, import_extra
from fastexp._fitting.binning import Region
from fastexp._fitting.options import Options
from fastexp._fitting.slabs import row_major_slabs
from fastexp._fitting.variables import PARAMETERS, VARIABLES, parameters, variables_of
from fastexp._inputs.source import Axis
from fastexp._results.file import ResultFile, open_result
from fastexp._results.header import SPACE, SPACE_BITS, Header
from fastexp._results.table import DERIVED, Maps, ResultTable, column_names, read_variable, table_of_file
from fastexp._results.table_output import TABLE_ENDINGS, write_table
from fastexp._status import is_usable
from fastexp._text import one_line

_ENDINGS = (".tif", ".tiff", ".nii", ".nii.gz", *TABLE_ENDINGS)
# Scripts pick channels by number, so these keep their places, and the table's other parameters follow them.
_FIRST_MAPS: tuple[str, ...] = ("lifetime", "amplitude", "rate", "offset")
_FIRST_MAPS += (*(f"{name}_err" for name in _FIRST_MAPS), "chi2", "dof", "terms", "status")
_PIXEL = np.dtype("<f4")  # the widest that ImageJ knows
_CURVES_AT_ONCE = 2**21
_NIFTI_UNITS = {1: "m", 2: "mm", 3: "micron"}  # as ImageJ spells them
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}


def export(result_path: Path, output: Path, names: Sequence[str] = (), overwrite: bool = False) -> list[str]:
    """Write the maps `names`, or the usual ones, as the output's ending says. Returns their labels."""
    ending = next((end for end in _ENDINGS if output.name.lower().endswith(end)), None)
    if ending is None:
        raise InputError(
            f"{output} has no ending that export knows. End it in .tif, .nii, .nii.gz, .csv or .parquet."
        )
    with open_result(result_path) as result:
        maps = chosen_maps(result.header.fit_options, names)
        check_output(output, overwrite, (result_path, *result.header.inputs))
        with publishing(output, overwrite) as draft:
            if ending in TABLE_ENDINGS:
                write_table(table_of_file(result, maps), draft, output)
                return []
            if ending in (".tif", ".tiff"):
                _write_tiff(result, maps, draft)
            else:
                _write_nifti(result, maps, draft, packed=ending == ".nii.gz")
        return _labels(result.header, maps)


def chosen_maps(options: Options, names: Sequence[str]) -> Maps:
    """Maps have the names of the CSV columns. A variable's name stands for all its terms."""
    terms = options.term_count
    with_errors = (name + end for name in parameters(options) for end in ("", "_err"))
    usual = column_names([*_FIRST_MAPS, *with_errors], terms)
    variables = variables_of(options).items()
    stored = [name for name, variable in variables if not variable.common and variable.axes != PARAMETERS]
    maps = usual | column_names(stored, terms) | {"mean_lifetime": ("mean_lifetime", None)}
    maps |= {f"fraction_{term + 1}": ("fraction", term) for term in range(terms)}
    chosen: Maps = {}
    for name in names:
        found = {own: place for own, place in maps.items() if name in (own, place[0])}
        if not found:
            raise InputError(f"There is no map {name!r}. Choose from {', '.join(maps)}.")
        chosen |= found
    return chosen or usual


def table_with_maps(result: ResultFile, names: Sequence[str]) -> ResultTable:
    return table_of_file(result, chosen_maps(result.header.fit_options, names) if names else None)


def _labels(header: Header, maps: Maps) -> list[str]:
    variables = (variable.removeprefix("mean_") for variable, _ in maps.values())
    units = (header.units(variable) if variable in VARIABLES else "" for variable in variables)
    return [f"{name} ({one_line(unit)})" if unit else name for name, unit in zip(maps, units, strict=True)]


def _read_map(result: ResultFile, variable: str, term: int | None, region: Region) -> NDArray[np.float32]:
    """A viewer measures whatever it is shown, so a parameter that cannot be used becomes NaN."""
    status = result.read("status", region)
    values = read_variable(result, variable, region)
    values = values if term is None else values[term]
    if variable in DERIVED or variable.removesuffix("_err") in parameters(result.header.fit_options):
        values = np.where(is_usable(status), values, np.nan)
    with np.errstate(over="ignore", under="ignore"):
        pixels = np.asarray(values, _PIXEL)
    if ((np.isinf(pixels) & np.isfinite(values)) | ((pixels == 0) & (values != 0))).any():
        warnings.warn(
            f"Some {variable} values are beyond the range of 32 bits. CSV keeps them.", stacklevel=1
        )
    return pixels


def _step(axis: Axis) -> float | None:
    """The distance between an axis's coordinates, if they are evenly spaced."""
    if axis.values is None or axis.values.dtype.kind not in "iuf" or len(axis.values) < 2:
        return None
    steps = np.diff(axis.values.astype(np.float64))
    return float(steps.mean()) if steps[0] and np.allclose(steps, steps[0], 1e-3, 0) else None


def _write_tiff(result: ResultFile, maps: Maps, path: Path) -> None:
    """An ImageJ hyperstack with a channel for each map. The last two axes make the image."""
    tifffile = import_extra("tifffile", "formats", "Writing TIFF")
    header = result.header
    *outer, depth, height, width = shape = (1, 1, 1, 1, *header.shape)[-max(len(header.shape), 4) :]
    labels = _labels(header, maps)
    metadata: dict[str, Any] = {
        "axes": "TZCYXS",
        "mode": "grayscale",
        "Labels": labels * (math.prod(outer) * depth),
        "Info": f"Fitted by fastexp to {one_line(header.source.name)}\nChannels: {', '.join(labels)}",
    }
    sizes, unit = _pixel_sizes(header)
    if unit:
        metadata |= {"unit": unit} | ({"spacing": sizes[-3]} if len(sizes) > 2 else {})
    offset, _ = tifffile.imwrite(
        path,
        shape=(math.prod(outer), depth, len(maps), height, width, 1),
        dtype=_PIXEL,
        byteorder="<",
        imagej=True,
        metadata=metadata,
        resolution=(1 / sizes[-1], 1 / sizes[-2]) if unit else None,
        returnoffset=True,
    )
    with path.open("r+b") as file:
        for region in row_major_slabs(header.shape, _CURVES_AT_ONCE // header.term_count):
            cuts = (*[slice(0, 1)] * (len(shape) - len(region)), *region)
            first = int(np.ravel_multi_index([cut.start for cut in cuts], shape))
            plane, within = divmod(first, height * width)
            for channel, (variable, term) in enumerate(maps.values()):
                pixels = _read_map(result, variable, term, region)
                for number, run in enumerate(pixels.reshape(-1, min(pixels.size, height * width)), plane):
                    file.seek(offset + ((number * len(maps) + channel) * height * width + within) * 4)
                    file.write(run.tobytes())


def _pixel_sizes(header: Header) -> tuple[list[float], str]:
    """Along the last two or three axes, and their unit; or no unit, where the input gave no one scale."""
    if header.affine is not None and header.axis == len(header.shape) == SPACE:
        sizes = np.linalg.norm(header.affine[:SPACE, :SPACE], axis=0).tolist()
        unit = _NIFTI_UNITS.get((header.placement or {}).get("xyzt_units", 0) & SPACE_BITS, "mm")
        return (sizes, unit) if all(size > 0 for size in sizes) else ([], "")
    for axes in (header.axes[-3:], header.axes[-2:]):
        sizes = [abs(_step(axis) or 0) for axis in axes]
        if len(axes) > 1 and all(sizes) and len(units := {axis.units for axis in axes}) == 1:
            # ImageJ's description is ASCII with one entry a line, and it reads this escape.
            unit = units.pop().encode("unicode_escape").decode().replace("\\x", "\\u00")
            # TIFF stores a resolution as a ratio of 32-bit integers.
            if all(1e-6 < size < 1e6 for size in sizes):
                return sizes, unit
            if unit == "m":
                return [size * 1e9 for size in sizes], "nm"
    return [], ""


def _write_nifti(result: ResultFile, maps: Maps, path: Path, packed: bool) -> None:
    """One volume for each map. The first axis is the fastest, so the slabs are cut in reverse."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if packed:
            file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0))
        header = _nifti_header(result.header, maps)
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for variable, term in maps.values():
            for region in row_major_slabs(
                result.header.shape[::-1], _CURVES_AT_ONCE // result.header.term_count
            ):
                file.write(_read_map(result, variable, term, region[::-1]).tobytes("F"))


def _nifti_header(header: Header, maps: Maps) -> Any:
    nibabel = import_extra("nibabel", "formats", "Writing NIfTI")
    shape = list(header.shape)
    if header.affine is not None and header.axis < SPACE:
        shape.insert(header.axis, 1)  # The affine has a column for the axis that was fitted away.
    shape += [1] * (SPACE - len(shape)) + [len(maps)] * (len(maps) > 1)
    if len(shape) > 7:
        raise InputError(f"NIfTI holds seven axes, and these maps have {len(shape)}. Export to TIFF or CSV.")
    nifti = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    nifti.set_data_dtype(_PIXEL)
    nifti.set_data_shape(shape)
    _place(nifti, header)
    labels = _labels(header, maps)
    description = labels[0] if len(labels) == 1 else f"{len(labels)} maps, named in the extension"
    nifti["descrip"] = f"fastexp: {description}".encode("ascii", "replace")[:79]
    nifti.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps({"maps": labels}).encode()))
    return nifti


def _place(nifti: Any, header: Header) -> None:
    """Put the voxels where the input had them, in space and in time."""
    if header.placement and header.affine is not None:
        fields = dict(header.placement)
        # The qform's handedness comes first, and the steps in space stay whichever axis was fitted.
        first, later = fields["pixdim"][: 1 + SPACE], fields["pixdim"][1 + SPACE : 2 + len(header.shape)]
        steps = first + [step for axis, step in enumerate(later, SPACE) if axis != header.axis]
        if header.axis == SPACE or not later:  # The fourth axis is not the input's.
            fields |= {"xyzt_units": fields["xyzt_units"] & SPACE_BITS, "toffset": 0}
        for name, value in (fields | {"pixdim": [*steps, *[1] * 8][:8]}).items():
            nifti[name] = value
        return
    affine = np.eye(4) if header.affine is None else header.affine
    spatial = header.axes[:SPACE] if header.affine is None else ()
    for k, axis in enumerate(spatial):
        if axis.units in _MILLIMETRES and axis.values is not None and (step := _step(axis)):
            affine[k, [k, 3]] = np.multiply([step, axis.values[0]], _MILLIMETRES[axis.units])
            nifti.set_xyzt_units("mm")
    nifti.set_sform(affine, "aligned")
    if np.linalg.det(affine):
        nifti.set_qform(affine, "aligned")  # This sets the voxel sizes too.

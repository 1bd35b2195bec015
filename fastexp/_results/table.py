"""A result as a table with a row for each curve. CSV, Parquet and DataFrames are all made from it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import import_extra
from fastexp._fitting.binning import Region
from fastexp._fitting.context import Context, CurveCoordinate
from fastexp._fitting.result import Fit
from fastexp._fitting.variables import PARAMETERS, TERM, VARIABLES, shapes
from fastexp._inputs.views import shape_of
from fastexp._results.coordinates import coordinates_in
from fastexp._results.file import ResultFile
from fastexp._status import Status

if TYPE_CHECKING:
    from pandas import DataFrame

Maps = dict[str, tuple[str, int | None]]  # a column's or map's name: its variable, and its term from 0
Chunk = list[NDArray[Any]]  # some rows, as a 1-D array for each column

DERIVED: dict[str, Any] = {"mean_lifetime": Fit.mean_lifetime, "fraction": attrgetter("fraction")}
_STATUS_NAMES = np.array([status.name for status in Status], object)
_ROWS_AT_ONCE = 2**14


class TableColumn(NamedTuple):
    name: str
    dtype: np.dtype[Any]  # of the kind "U" for the input's text, and "O" for the names of statuses
    units: str


class ResultTable(NamedTuple):
    columns: Sequence[TableColumn]  # with distinct names
    chunks: Iterable[Chunk]  # to be gone through once

    @property
    def units(self) -> dict[str, str]:
        return {column.name: column.units for column in self.columns if column.units}


def column_names(variables: Iterable[str], terms: int) -> Maps:
    """A name for each number of a curve, such as "rate_2_err", with its variable and its term from 0."""
    return {
        name if term is None else re.sub("(_err)?$", rf"_{term + 1}\1", name, count=1): (name, term)
        for name in variables
        for term in (range(terms) if VARIABLES[name].axes == TERM else [None])
    }


def read_variable(result: ResultFile, name: str, region: Region) -> NDArray[Any]:
    derive = DERIVED.get(name)
    return derive(result.fit(region, covariance=False)) if derive else result.read(name, region)


def table_of_file(result: ResultFile, maps: Maps | None = None) -> ResultTable:
    """Read in bounded memory. Those of `maps` that are not among the usual columns come after them."""
    header = result.header
    numbers = _usual_numbers(tuple(header.shapes()), header.term_count) | (maps or {})
    coordinates = partial(coordinates_in, header.axes, header.shape)

    def chunks() -> Iterator[Chunk]:
        for region in result.slabs(_ROWS_AT_ONCE):
            read = cache(partial(read_variable, result, region=region))
            yield _chunk(coordinates(region), numbers, read, shape_of(region))

    of_no_curves = coordinates([slice(0)] * len(header.shape))
    return ResultTable(_columns(of_no_curves, numbers, header.context), chunks())


def table_of_fit(fit: Fit) -> ResultTable:
    shape = np.shape(fit.status)
    numbers = _usual_numbers(tuple(shapes(fit._options, shape, np.ndim(fit.origin) > 0)), len(fit.rate))
    indices: tuple[Any, ...] = np.indices(shape, np.int64, sparse=True)
    coordinates = fit._coordinates or [
        CurveCoordinate(f"dim_{number}", index) for number, index in enumerate(indices)
    ]
    chunk = _chunk(coordinates, numbers, cache(partial(getattr, fit)), shape)
    return ResultTable(_columns(coordinates, numbers, fit._context), [chunk])


def to_dataframe(fit: Fit) -> DataFrame:
    pandas = import_extra("pandas", "frames", "Fit.to_dataframe")
    table = table_of_fit(fit)
    (chunk,) = table.chunks
    frame = pandas.DataFrame({own.name: cells for own, cells in zip(table.columns, chunk, strict=True)})
    frame.attrs["units"] = table.units
    return frame


@lru_cache(16)
def _usual_numbers(stored: tuple[str, ...], terms: int) -> Maps:
    """Each error stands beside its value."""
    places = column_names((name for name in stored if VARIABLES[name].axes != PARAMETERS), terms)
    values = [name for name in places if not name.endswith("_err")]
    return {name: places[name] for value in values for name in (value, f"{value}_err") if name in places}


def _in_order(
    coordinates: Sequence[CurveCoordinate], of_coordinates: list[Any], of_numbers: list[Any]
) -> Any:
    """Scripts pick columns by number, so only the axes stand before the fitted numbers."""
    pairs = list(zip(coordinates, of_coordinates, strict=True))
    first, last = ([item for own, item in pairs if own.is_axis == wanted] for wanted in (True, False))
    return [*first, *of_numbers, *last]


def _columns(coordinates: Sequence[CurveCoordinate], numbers: Maps, context: Context) -> list[TableColumn]:
    of_numbers, of_coordinates, taken = [], [], set(numbers)
    for name, (source, _) in numbers.items():
        variable = VARIABLES.get(source.removeprefix("mean_"))
        dtype = _STATUS_NAMES.dtype if source == "status" else np.dtype(variable.dtype if variable else "f8")
        of_numbers.append(TableColumn(name, dtype, context.units(variable) if variable else ""))
    for own in coordinates:
        name = own.name
        while name in taken:
            name += "_axis"
        taken.add(name)
        of_coordinates.append(TableColumn(name, own.values.dtype, own.units))
    return _in_order(coordinates, of_coordinates, of_numbers)


def _chunk(
    coordinates: Sequence[CurveCoordinate], numbers: Maps, read: Callable[[str], Any], shape: tuple[int, ...]
) -> Chunk:
    def cells(source: str, term: int | None) -> NDArray[Any]:
        values = np.asarray(read(source) if term is None else read(source)[term])
        values = (values if values.shape == shape else np.broadcast_to(values, shape)).ravel()
        return _STATUS_NAMES.take(values) if source == "status" else values

    of_coordinates = [np.broadcast_to(own.values, shape).ravel() for own in coordinates]
    return _in_order(coordinates, of_coordinates, [cells(*place) for place in numbers.values()])

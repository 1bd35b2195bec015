"""A Parquet file as a table. Its columns come with their types, so only their roles are left to find."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError
from fastexp._inputs.damage import decoding
from fastexp._inputs.readers.parquet_file import ParquetColumn, ParquetFile
from fastexp._inputs.table.cells import CellKind
from fastexp._inputs.table.columns import KEYS_TRIED, Column, Typist
from fastexp._inputs.table.flags import TableFlags, flag_of
from fastexp._inputs.table.header import ColumnNames
from fastexp._inputs.table.lines import MAX_CELLS, Lines, check_size
from fastexp._inputs.table.names import names_x, split_unit
from fastexp._inputs.table.reading import TextTable
from fastexp._inputs.table.spacing import is_sorted
from fastexp._times import as_seconds


def read_parquet(path: Path, flags: TableFlags) -> TextTable | Lines:
    """Where the names may be values of x, it comes as tab-separated lines, whose layout is then judged."""
    if unused := flags.given().keys() - {"by", "decimal"}:
        raise InputError(f"it is Parquet, to which {flag_of(min(unused))} does not apply. Leave it out.")
    with decoding(Path(path.name), "Parquet"):
        file = ParquetFile(path)
        scalars = [column for column in file.columns if file.is_scalar(column)]
        check_size(file.rows * len(scalars), MAX_CELLS, "cells")
        if not file.rows or not scalars:
            raise InputError("it has no rows of numbers. Check the file's name.")
        if _may_run_along_rows(file, scalars):
            return _as_lines(file, scalars)
        columns = sorted(_columns(file, scalars, flags.decimal), key=lambda column: column.number)
    others = [column.name for column in file.columns if not file.is_scalar(column)]
    notes = [f"left out {', '.join(others)}: neither numbers, times nor text"] * bool(others)
    if _only_numbers_rows(columns):
        notes.append(f"left out {columns.pop(0)}: an index of pandas that numbers the rows")
    rows = np.arange(1, file.rows + 1, dtype=np.int32)
    return TextTable(columns, rows, notes, None, False, None, False, (), line_word="row")


def _only_numbers_rows(columns: list[Column]) -> bool:
    """A frame from which rows were dropped keeps their numbers, unasked. Without another x they may be x."""
    index, *others = columns
    if index.name or index.exact is None or index.kind is CellKind.STAMP or index.units or len(others) < 2:
        return False
    return any(column.declares_x for column in others) or is_sorted(others[0].values)


def _may_run_along_rows(file: ParquetFile, columns: list[ParquetColumn]) -> bool:
    leading = columns[:KEYS_TRIED]
    has_x = any(names_x(own.name) or file.arrow.types.is_temporal(own.type) for own in leading[:1])
    return not has_x and len(columns) > 3 and all(any(map(str.isdigit, own.name)) for own in columns[-3:])


def _as_lines(file: ParquetFile, columns: list[ParquetColumn]) -> Lines:
    def cells(column: ParquetColumn) -> list[str]:
        values, name = file.read(column), column.name
        if column.units and not split_unit(name)[1]:
            name += f" ({column.units})"
        if file.is_number(column.type):
            return [name, *(repr(number).removesuffix(".0") for number in file.as_numpy(values).tolist())]
        return [" ".join(cell.replace('"', "'").split()) for cell in (name, *file.as_texts(values))]

    return Lines("".join("\t".join(row) + "\n" for row in zip(*map(cells, columns), strict=True)).encode())


def _columns(file: ParquetFile, columns: list[ParquetColumn], decimal: str | None) -> Iterator[Column]:
    header = ColumnNames(
        [own.name for own in columns], [c.units or split_unit(c.name)[1] for c in columns], ()
    )
    types, texts = file.arrow.types, {}
    for place, own in enumerate(columns):
        if file.is_number(own.type) or types.is_timestamp(own.type) or types.is_duration(own.type):
            yield _typed(place + 1, own.name, header.units[place], file.as_numpy(file.read(own)))
        else:  # Text may spell numbers or times, and a date may have its time in the next column.
            texts[place] = file.as_texts(file.read(own))
    yield from Typist("\t", decimal).columns(texts, header, range(1, file.rows + 1))  # type: ignore[arg-type]


def _typed(number: int, name: str, units: str, values: NDArray[Any]) -> Column:
    column = Column(number, name, units, CellKind.NUMBER, np.empty(0))
    column.exact = None if values.dtype.kind == "f" else values
    if values.dtype.kind == "M" and not np.isnat(first := np.fmin.reduce(values)):
        column.clock = f"s since {first.astype('M8[us]')}"
        values, column.kind, column.note = (
            values - first,
            CellKind.STAMP,
            f"{column} is in seconds since {first}",
        )
    if values.dtype.kind in "Mm":
        values, column.units = as_seconds(values), "s"
    column.values = values.astype(np.float64, copy=False)
    if np.isnan(column.values).all():
        column.kind = CellKind.MISSING
    elif values.dtype.kind in "iu" and names_x(name) and (first := values.min()) > 2**53:
        # Nanoseconds since 1970 have more digits than a float.
        column.values, column.note = (values - first).astype(np.float64), f"{column} is counted from {first}"
    return column

"""Write a result's table as CSV or Parquet, chunk by chunk."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import import_extra
from fastexp._results.table import ResultTable
from fastexp._text import one_line
from fastexp._times import as_seconds

TABLE_ENDINGS = (".csv", ".parquet")
_FEWEST_IN_A_GROUP = 2**13  # rows; Parquet keeps a description of every group in memory
_FORMULA_STARTS = ("=", "+", "-", "@")


def is_table(output: Path) -> bool:
    return output.name.lower().endswith(TABLE_ENDINGS)


def check_writable(output: Path) -> None:
    """Refuse before a fit, not after it, a table whose library is missing."""
    if _is_parquet(output):
        _arrow()


def write_table(table: ResultTable, draft: Path, output: Path) -> None:
    """Write to `draft` in the format that the name of `output` asks for."""
    if _is_parquet(output):
        return _write_parquet(table, draft)
    with draft.open("w", newline="", encoding="utf-8", errors="replace") as stream:
        write_csv(table, stream)


def write_csv(table: ResultTable, stream: TextIO) -> None:
    """Numbers keep every digit. Open a file with newline=""."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([_as_text(column.name) for column in table.columns])
    for chunk in table.chunks:
        writer.writerows(zip(*map(_csv_cells, chunk), strict=True))


def _csv_cells(values: NDArray[Any]) -> list[Any]:
    if values.dtype.kind == "U":
        labels = values.tolist()
        texts = {label: _as_text(label) for label in set(labels)}
        return [texts[label] for label in labels]
    return (np.datetime_as_string(values) if values.dtype.kind == "M" else as_seconds(values)).tolist()


def _as_text(label: str) -> str:
    """A cell of one line. With an apostrophe first, a spreadsheet takes it as text, not as a formula."""
    return "'" * label.lstrip().startswith(_FORMULA_STARTS) + one_line(label)


def _is_parquet(output: Path) -> bool:
    return output.name.lower().endswith(".parquet")


def _arrow() -> tuple[ModuleType, ModuleType]:
    arrow, parquet = (
        import_extra(name, "frames", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet")
    )
    return arrow, parquet


def _write_parquet(table: ResultTable, path: Path) -> None:
    arrow, parquet = _arrow()
    fields = [
        arrow.field(
            name,
            arrow.string() if dtype.kind in "OU" else arrow.from_numpy_dtype(dtype),
            metadata={"units": units} if units else None,
        )
        for name, dtype, units in table.columns
    ]
    # pandas drops the metadata of fields, and reads this into `DataFrame.attrs`.
    schema = arrow.schema(fields, {"PANDAS_ATTRS": json.dumps({"units": table.units})})
    repeating = [column.name for column in table.columns if column.dtype.kind != "f"]
    with path.open("wb") as file, parquet.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
        waiting, rows = [], 0
        for chunk in table.chunks:
            arrays = [arrow.array(cells, field.type) for cells, field in zip(chunk, fields, strict=True)]
            waiting.append(arrow.record_batch(arrays, schema=schema))
            if (rows := rows + len(chunk[0])) >= _FEWEST_IN_A_GROUP:
                writer.write_table(arrow.Table.from_batches(waiting))
                waiting, rows = [], 0
        if waiting:
            writer.write_table(arrow.Table.from_batches(waiting))

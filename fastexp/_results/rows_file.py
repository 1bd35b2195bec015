"""One input's rows, kept until the table of all inputs is written.

It is a run of records, each with its length and, in place of a sync, its checksum. Two describe the table,
each chunk has one for its types and one for its cells, and an empty one ends the file.
"""

from __future__ import annotations

import json
import os
import struct
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fastexp._errors import InputError
from fastexp._results.table import Chunk, ResultTable, TableColumn

ROWS_ENDING = ".rows"
_HEAD = struct.Struct("<QI")


def write_rows(table: ResultTable, path: Path, fingerprint: str, advice: Sequence[str]) -> None:
    columns = [(name, dtype.str, units) for name, dtype, units in table.columns]
    with path.open("xb", buffering=2**17) as file:

        def write(*records: bytes) -> None:
            for record in records:
                file.writelines((_HEAD.pack(len(record), zlib.crc32(record, 1)), record))

        write(json.dumps(columns).encode(), json.dumps([fingerprint, advice]).encode())
        for chunk in table.chunks:
            plain = [cells.astype("S") if cells.dtype.kind == "O" else cells for cells in chunk]
            write(
                " ".join(cells.dtype.str for cells in plain).encode(),
                b"".join(own.tobytes() for own in plain),
            )
        write(b"")


def check_rows(path: Path) -> tuple[str, tuple[str, ...]]:
    """The fingerprint and the advice, if all of the file is sound."""
    records = _records(path)
    _, (fingerprint, advice) = next(records), json.loads(next(records))
    for _ in records:
        pass
    return fingerprint, tuple(advice)


def read_rows(path: Path) -> ResultTable:
    """The file is open only while its chunks are gone through."""

    def chunks() -> Iterator[Chunk]:
        records = _records(path)
        next(records), next(records)
        for types in records:
            yield _cut(next(records), _types(types))

    with closing(_records(path)) as records:
        return ResultTable(_columns(next(records)), chunks())


@lru_cache(16)
def _columns(record: bytes) -> tuple[TableColumn, ...]:
    return tuple(TableColumn(name, np.dtype(dtype), units) for name, dtype, units in json.loads(record))


@lru_cache(16)
def _types(record: bytes) -> tuple[np.dtype[Any], ...]:
    return tuple(map(np.dtype, record.decode().split()))


def _cut(data: bytes, types: Sequence[np.dtype[Any]]) -> Chunk:
    rows, start, chunk = len(data) // sum(dtype.itemsize for dtype in types), 0, []
    for dtype in types:
        cells = np.frombuffer(data, dtype, rows, start)
        chunk.append(cells.astype(str).astype(object) if dtype.kind == "S" else cells)
        start += cells.nbytes
    return chunk


def _records(path: Path) -> Generator[bytes, None, None]:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while True:
                length, checksum = _HEAD.unpack(file.read(_HEAD.size))
                record = file.read(min(length, size))
                if zlib.crc32(record, 1) != checksum:  # Begun at 1, it also fails a file of zeros.
                    raise ValueError("a checksum is wrong")
                if not record:
                    return
                yield record
    except (OSError, ValueError, struct.error) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Run the fit again.") from error

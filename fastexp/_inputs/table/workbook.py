"""The sheets of a workbook (.xlsx, .xlsb, .xls or .ods) as tab-separated lines."""

import inspect
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from fastexp._errors import InputError, import_extra
from fastexp._inputs.table.lines import MAX_BYTES, MAX_CELLS, Doubt, Lines, check_size
from fastexp._inputs.table.stamps import as_clock

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_XML_BYTES_A_TEXT_BYTE = 5
_DAY, _MILLISECOND = timedelta(days=1), timedelta(milliseconds=1)


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (_ZIP, _COMPOUND_FILE)


def read_sheets(path: Path) -> Iterator[tuple[str, Lines, list[str]]]:
    calamine = import_extra("python_calamine", "formats", "a workbook")
    try:
        with path.open("rb") as file:  # Given a path, the library would go by the file's name.
            if file.read(4) == _ZIP:
                with ZipFile(path) as archive:
                    unpacked = sum(member.file_size for member in archive.infolist())
                check_size(unpacked, _XML_BYTES_A_TEXT_BYTE * MAX_BYTES, "bytes when unpacked")
            check_size(path.stat().st_size, MAX_BYTES, "bytes")
            file.seek(0)
            book = calamine.CalamineWorkbook.from_filelike(file)
        for about in book.sheets_metadata:
            rows = []
            if about.typ == calamine.SheetTypeEnum.WorkSheet:
                sheet = _sheet(book, about.name)
                last_row, last_column = sheet.end or (0, 0)
                check_size((last_row + 1) * (last_column + 1), MAX_CELLS, "cells")
                rows = sheet.to_python(skip_empty_area=False)  # Rows and columns keep their numbers.
            yield about.name, _as_lines(rows, notes := list[str]()), notes
    except calamine.PasswordError as error:
        raise InputError("it is protected by a password. Save a copy without one.") from error
    except (calamine.CalamineError, BadZipFile) as error:
        raise InputError(
            f"it is an archive but no workbook, or a damaged one ({error}).\nUnpack it, or save it anew."
        ) from error


def _sheet(book: Any, name: str) -> Any:
    """Newer releases of the library warn unless they are told whether to list the merged cells."""
    if "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    return book.get_sheet_by_name(name)


def _as_lines(rows: Sequence[Sequence[Any]], notes: list[str]) -> Lines:
    columns = [_with_durations(cells) for cells in zip(*rows, strict=True)]
    if rounded := [number for number, cells in enumerate(columns, 1) if _is_rounded(cells)]:
        remedy = "format it as plain numbers, which are days, or give --step"
        notes.append(Doubt(f"the times in column {rounded[0]} are read rounded to milliseconds; {remedy}"))
    # Beside text such as 0,5, the number 1.125 could be taken for 1125.
    has_commas = any(isinstance(cell, str) and re.search(r"\d,\d", cell) for row in rows for cell in row)
    texts = ([_as_text(cell, has_commas) for cell in cells] for cells in columns)
    return Lines("".join("\t".join(row) + "\n" for row in zip(*texts, strict=True)).encode())


def _with_durations(cells: Sequence[Any]) -> Sequence[Any]:
    """In a format such as h:mm, a day or more comes as a date, counted from the start of 1900 or 1904."""
    years = [cell.year for cell in cells if isinstance(cell, date)]
    if not years or max(years) > (1907 if any(isinstance(cell, time) for cell in cells) else 1900):
        return cells
    zero, spans = datetime(1899, 12, 31) if min(years) < 1904 else datetime(1904, 1, 1), list(cells)
    for at, cell in enumerate(cells):
        if isinstance(cell, date):
            spans[at] = span = _moment(cell) - zero
            # Spreadsheets count a 29 February 1900, which comes as the 28th once more.
            is_again = span.days == 59 and isinstance(spans[at - 1], timedelta) and span <= spans[at - 1]
            spans[at] += _DAY * (zero.year < 1900 and (span.days > 59 or is_again))
    return spans


def _moment(cell: date | time | timedelta) -> datetime:
    if isinstance(cell, timedelta):
        return datetime(2000, 1, 1) + cell
    return datetime.fromisoformat("2000-01-01T" * isinstance(cell, time) + cell.isoformat())


def _is_rounded(cells: Sequence[Any]) -> bool:
    """Whether times are so close that the library's rounding makes their steps uneven."""
    moments = [_moment(cell) for cell in cells[:1000] if isinstance(cell, date | time | timedelta)]
    steps = sorted(after - before for before, after in pairwise(moments))
    if len(steps) < 4 or any(step % _MILLISECOND for step in steps):
        return False
    low, high = steps[len(steps) // 20], steps[-1 - len(steps) // 20]
    return high - low == _MILLISECOND and high < 20 * _MILLISECOND


def _as_text(cell: Any, has_commas: bool) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" * (has_commas and text[-4:-3] == "." and text[-3:].isdigit())
    if isinstance(cell, timedelta):
        return as_clock(cell.total_seconds())
    if isinstance(cell, date | time):
        return cell.isoformat()
    return " ".join(str(cell).replace('"', "'").split())

"""Tables whose first row of numbers is no sample: it names the columns, or it is x for curves in rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fastexp._io.table.header import named
from fastexp._io.table.layout import Grid
from fastexp._io.table.names import names_x
from fastexp._io.table.numerals import POINT, parse_numbers, proven_mark
from fastexp._io.table.separators import Kind, kind_of
from fastexp._io.table.spacing import is_even, is_regular, rises

_FEWEST_SAMPLES_IN_A_ROW = 5


def upright(grid: Grid, notes: list[str]) -> tuple[Grid, bool]:
    """The grid with one sample a row, and whether it had to be turned for that."""
    rows, header = grid.rows, grid.header
    if len(rows) == 1 and not any(header.names):
        return _turned(grid, rows, [""], grid.lines[0]), True
    if all(kind_of(row[0]) is Kind.TEXT for row in rows[1:]) and len(rows[0]) > 3:
        labelled = [header.names, *rows] if _rises(header.names[1:]) else rows
        if (
            (labelled is not rows or not any(header.names))
            and kind_of(labelled[-1][0]) is Kind.TEXT
            and (_rises(labelled[0][1:]) or names_x(labelled[0][0]))
        ):
            notes.append("each row was read as a column, with its first cell as the name")
            return _turned(
                grid, [row[1:] for row in labelled], [row[0] for row in labelled], grid.lines[0]
            ), True
    if any(header.names) or len(rows) < 2:
        return grid, False
    top, side = _numbers(rows[0]), _numbers([row[0] for row in rows])
    if (
        len(top) >= _FEWEST_SAMPLES_IN_A_ROW
        and rises(top)
        and not is_regular(side[1:] if len(side) > 3 else side)
    ):
        if len(rows) <= 3 or (is_regular(top) and (len(top) > len(rows) or not rises(side[1:]))):
            notes.append("each row was read as a column, since the first row runs like an x")
            return _turned(grid, rows, [""] * len(rows), grid.lines[0]), True
    if len(rows) > 3 and _first_row_is_names(rows, top, side):
        notes.append(
            f"line {grid.lines[0]} was read as the columns' names, since it does not continue the rows"
        )
        return replace(grid, header=named(rows[0]), rows=rows[1:], lines=grid.lines[1:]), False
    return grid, False


def _first_row_is_names(
    rows: Sequence[Sequence[str]], top: NDArray[np.float64], side: NDArray[np.float64]
) -> bool:
    """pandas' 0,1,2, or wavelengths behind a 0 that fills the corner."""
    if top[0] != 0 or len(top) < 2 or not rises(side[1:]):
        return False
    numbered = list(rows[0]) == [str(place) for place in range(len(top))]
    if side[1] <= 0:
        return numbered or (
            len(top) > 3 and (rises(top[1:]) or rises(-top[1:])) and (side[1] < 0 or is_even(top[1:]))
        )
    return numbered and len(top) > 2 and not is_even(side)


def _turned(grid: Grid, rows: Sequence[Sequence[str]], names: Sequence[str], line: int) -> Grid:
    samples = [list(cells) for cells in zip(*rows, strict=True) if any(cells)]
    return Grid(grid.separator, named(names), samples, [line] * len(samples), None)


def _numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    filled = list(cells)
    while len(filled) > 1 and not filled[-1]:
        filled.pop()
    return parse_numbers(filled, proven_mark(filled) or POINT)[0]


def _rises(cells: Sequence[str]) -> bool:
    return rises(_numbers(cells))

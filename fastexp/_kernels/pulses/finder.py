"""The kernels: for a curve with one pulse to fit, and for stretches of a long record."""

from typing import Any

from numba import carray

from fastexp._kernels.lanes import plain_kernel
from fastexp._kernels.lanes.fetching import fetch_ahead
from fastexp._kernels.pulses.edges import MARKS, cut
from fastexp._kernels.pulses.scales import (
    DOWN_SLOPE,
    FEWEST_BLOCKS,
    MEASURES,
    NOISE,
    SLOW_FALL,
    UP_SLOPE,
    WIDTHS,
    average,
    choose,
    means_at,
    rooms,
    survey,
)

_LONG = 256  # samples, from which the narrowest blocks are seldom needed
_PARTS = 8  # of a stretch of a record


@plain_kernel
def find_first_pulses(y: Any, rows: int, samples: int, stride: int, room: Any, size: int, marks: Any) -> None:
    """A row of marks for each curve. That of one with no pulse is left as it is."""
    scratch = carray(room, size)
    _, slopes, sizes, table = rooms(scratch, samples)
    whole, noted = carray(y, (rows - 1) * stride + samples), carray(marks, rows * MARKS)
    for row in range(rows):
        curve, narrowest = whole[row * stride : row * stride + samples], 2 * (samples >= _LONG)
        fetch_ahead(y, (row + 1) * stride, samples)
        while True:
            survey(curve, narrowest, 1, scratch)
            power, sign = choose(table)
            own = table[power * MEASURES :]
            is_quick = min(own[UP_SLOPE], own[DOWN_SLOPE]) > 2 * SLOW_FALL * max(
                own[UP_SLOPE], own[DOWN_SLOPE]
            )
            if not (narrowest and sign and power == narrowest and is_quick):
                break
            narrowest = 0
        if sign:
            means = means_at(scratch, samples, narrowest, power)
            cut(
                curve,
                means,
                slopes,
                sizes,
                sign,
                own[NOISE],
                1 << power,
                noted[row * MARKS : (row + 1) * MARKS],
            )


@plain_kernel
def measure_stretch(y: Any, samples: int, room: Any, size: int, table: Any) -> None:
    """The table of measures, for a stretch of a long record."""
    scratch = carray(room, size)
    survey(carray(y, samples), 0, _PARTS, scratch)
    own = rooms(scratch, samples)[3]
    for k in range(len(own)):
        table[k] = own[k]


@plain_kernel
def find_all_pulses(
    y: Any, samples: int, table: Any, room: Any, size: int, marks: Any, most: int, count: Any
) -> None:
    """Those in a stretch of a record, by the table of the whole record."""
    measures, curve = carray(table, WIDTHS * MEASURES), carray(y, samples)
    power, sign = choose(measures)
    means, slopes, sizes, _ = rooms(carray(room, size), samples)
    count[0] = 0
    if sign and samples >> power >= FEWEST_BLOCKS:
        average(curve, power, means)
        noise, noted = measures[power * MEASURES + NOISE], carray(marks, most * MARKS)
        count[0] = cut(curve, means[: samples >> power], slopes, sizes, sign, noise, 1 << power, noted)

"""The mean of a stretch of each curve, and the straight line through the means of its parts."""

from typing import Any

import numpy as np

from fastexp._kernels.lanes import plain_kernel
from fastexp._kernels.lanes.fetching import fetch_ahead

PARTS = 16  # They are long, so that their scatter also allows for noise that is correlated.
_PLACES = (np.arange(PARTS) + 0.5) / PARTS - 0.5
_SQUARES = float(np.sum(_PLACES**2))
_PARABOLA = (0.25 - _PLACES**2) / np.sum(0.25 - _PLACES**2)


@plain_kernel
def fit_lines(
    y: Any,
    rows: int,
    stride: int,
    is_weighted: int,
    weights: Any,
    weights_stride: int,
    firsts: Any,
    ends: Any,
    running: Any,
    found: Any,
) -> None:
    """For each row: the mean, its weight, the mean under a parabola, the line's change, and its variance.

    `running` takes two running sums, in its own type: whole numbers are far quicker. It starts with zeros.
    """
    for row in range(rows):
        start, own, length = (
            row * stride + firsts[row],
            row * weights_stride + firsts[row],
            ends[row] - firsts[row],
        )
        later = min(row + 2, rows - 1)
        fetch_ahead(y, later * stride + firsts[later], ends[later] - firsts[later])
        total, weight = running[0], running[1]
        for j in range(length):
            given = weights[own + j] if is_weighted else 1
            share = y[start + j] * given
            if np.isfinite(share):
                total, weight = total + share, weight + given
            running[2 * j + 2], running[2 * j + 3] = total, weight
        mean, level, change, squares = total / weight if weight > 0 else 0.0, 0.0, 0.0, 0.0
        for part in range(PARTS):
            first, end = 2 * (part * length // PARTS), 2 * ((part + 1) * length // PARTS)
            within = running[end + 1] - running[first + 1]
            excess = (running[end] - running[first]) / within - mean if within > 0 else 0.0
            level += excess * _PARABOLA[part]
            change += excess * (_PLACES[part] / _SQUARES)
            squares += excess * excess
        variance = (squares / _SQUARES - change * change) / (PARTS - 2)
        for k, figure in enumerate((mean, float(weight), mean + level, change, variance)):
            found[k * rows + row] = figure

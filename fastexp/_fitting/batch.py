"""A batch: some curves as the kernels take them, in rows and by ascending x."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.binning import Region
from fastexp._fitting.grid import as_positions, in_window, steps_at_ends, usual_steps
from fastexp._fitting.labels import as_indices
from fastexp._fitting.problem import Block, Problem, warn_if_far
from fastexp._kernels.arrays import transpose, unpacked

BATCH_CURVES = 2**18
# Less work than this ends sooner than a thread starts, or than anyone can press Ctrl-C.
INLINE_SAMPLES = 2**15
# Samples that lie a multiple of this many bytes apart push one another out of the cache, so they are copied.
CACHE_WAY, _CACHE_LINE = 1024, 64
_ALL_ROWS = np.arange(BATCH_CURVES, dtype=np.int64)


@dataclass(frozen=True)
class Batch:
    """Curves as rows, in the window and by ascending x. A sigma of one row serves all curves."""

    y: Any  # an array, or like sigma `Cuts` where each curve has its own window of an even grid
    precision: float
    sigma: Any
    own_t: Floats | None
    # Where curves differ in these, they are along the last axis.
    frames: Floats  # the span, the shift to the origin, the steps at both ends, and the usual one
    origin: Any
    mask: NDArray[np.bool_] | None
    offsets: Floats | None
    rates: Floats | None  # a column for each term that is held at a rate for each curve
    place: Any  # among the block's curves, in row-major order: a slice, or with own windows their numbers
    cancelled: NDArray[np.uint8]
    baselines: Floats | None = None  # the mean of the samples that measure the offset alone, and its weight
    x: NDArray[Any] | None = None  # each curve's own, with NaN in the place of missing samples
    ends: Floats | None = None  # the first and the last x, where each has a window of its own
    labels: Floats | None = None  # those of `shared_by`

    @property
    def label_indices(self) -> NDArray[np.int64]:
        return as_indices(self.labels, len(self.y))

    def bounds(self, rate_limits: list[tuple[float, float]], nonnegative: bool) -> list[Floats]:
        """The floors and the ceilings of the offset and of each rate. NaN stands for the curves' own."""
        own = iter(() if self.rates is None else self.rates.T)
        offsets = (0 if nonnegative else -np.inf, np.inf) if self.offsets is None else [self.offsets] * 2
        rates = ([next(own)] * 2 if math.isnan(limits[0]) else limits for limits in rate_limits)
        return [np.array(ends, np.float64) for ends in (offsets, *rates)]

    @property
    def rows(self) -> NDArray[np.int64]:
        """Those that are not masked."""
        return _ALL_ROWS[: len(self.y)] if self.mask is None else np.flatnonzero(self.mask)


def some_of(batch: Batch, rows: NDArray[np.int64]) -> Batch:
    """With the rows' own values of all but the samples and their frames."""
    own: dict[str, Any] = {
        name: values[rows]
        for name in ("mask", "offsets", "rates", "labels")
        if np.ndim(values := getattr(batch, name))
    }
    return replace(
        batch, baselines=None if batch.baselines is None else batch.baselines[:, rows], x=None, **own
    )


def trimmed(problem: Problem, batch: Batch, rows: NDArray[np.int64]) -> tuple[Problem, Batch]:
    """Some curves of a common grid, each on a grid of its own that spans only the samples which it has."""
    assert problem.grid is not None
    start = float(problem.grid.first - batch.origin)
    x = np.tile(problem.grid.t * problem.grid.span, (len(rows), 1))
    problem = replace(
        problem,
        x=None,
        options=replace(problem.options, window=None, origin=0.0, baseline=None, relative=False),
    )
    sigma = batch.sigma if batch.sigma is None or len(batch.sigma) == 1 else batch.sigma[rows]
    y, sigma, _, own_t, first, span, steps = own_grids(problem, x, batch.y[rows], sigma)
    frames = np.array([span, (start + first) / span, *steps])
    return problem, replace(some_of(batch, rows), y=y, sigma=sigma, own_t=own_t, frames=frames, mask=None)


def masked_as_nan(y: Any) -> NDArray[Any]:
    return y.astype(np.promote_types(y.dtype, np.float32)).filled(np.nan) if hasattr(y, "filled") else y


def as_rows(values: NDArray[Any], order: NDArray[np.intp] | None, x_first: bool = False) -> NDArray[Any]:
    """A view, where the type and the layout allow it."""
    rows = values.reshape(-1, values.shape[-1])
    if rows.dtype.kind == "f" and rows.itemsize not in (4, 8):
        rows = rows.astype(np.float32 if rows.itemsize < 4 else np.float64)
    elif rows.dtype.kind == "b":
        rows = rows.astype(np.uint8)
    elif not (rows.dtype.isnative and rows.flags.aligned):
        rows = rows.astype(rows.dtype.newbyteorder("="))
    size, (down, along) = rows.itemsize, rows.strides
    is_across = along > size and down == size and rows.size > INLINE_SAMPLES
    if is_across and x_first and order is None:
        if along % CACHE_WAY == 0:
            odd_lines = (len(rows) * size // _CACHE_LINE + 1) | 1
            padded = np.empty((rows.shape[1], odd_lines * _CACHE_LINE // size), rows.dtype)[:, : len(rows)]
            padded[...], rows = rows.T, padded.T
    elif is_across:
        source, rows = rows.T.view(f"u{size}"), np.empty(rows.shape, rows.dtype)
        transpose(*unpacked(source), rows.view(source.dtype))
    elif along != size:
        rows = np.ascontiguousarray(rows)
    return rows if order is None else rows.take(order, axis=1)


def own_x_of(block: Block, region: Region) -> NDArray[Any]:
    assert block.x is not None
    return as_positions(np.broadcast_to(block.x, block.y.shape)[region]).reshape(-1, block.y.shape[-1])


def zeros_of(problem: Problem, x: NDArray[Any]) -> NDArray[Any]:
    """The x from which the options count, for curves with an x of their own."""
    return np.nan_to_num(np.fmin.reduce(x, axis=1)) if problem.options.relative else np.zeros(len(x))


def own_grids(
    problem: Problem, x: NDArray[Any], y: NDArray[Any], sigma: NDArray[Any] | None
) -> tuple[Any, ...]:
    """Sort each curve by its own x. Samples that are missing or outside the window go to the end."""
    window = problem.options.window
    inside = in_window(x, window) if isinstance(window, tuple) else np.isfinite(x)
    inside &= np.isfinite(y)
    if not (inside.all() and (x[:, 1:] >= x[:, :-1]).all()):
        x = np.where(inside, x, np.nan)
        order = np.argsort(x, axis=1, kind="stable")
        x, y = np.take_along_axis(x, order, 1), np.take_along_axis(np.where(inside, y, np.nan), order, 1)
        if sigma is not None:
            sigma = np.take_along_axis(np.broadcast_to(sigma, x.shape), order, 1)
    first = np.nan_to_num(x[:, 0])
    t = np.nan_to_num(np.asarray(x - first[:, None], np.float64, order="C"))
    span = t.max(axis=1)
    warn_if_far(problem.options, first[span > 0], span[span > 0])
    span[span == 0] = 1
    t /= span[:, None]
    return (
        as_rows(y, None),
        None if sigma is None else as_rows(sigma, None),
        x,
        t,
        first,
        span,
        (*steps_at_ends(t), usual_steps(t) if problem.options.oscillations else span),
    )

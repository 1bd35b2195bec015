"""A window for each curve: given, from its own peak on, or after its pulse."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.baseline import Span, mean_baselines, pulse_baselines
from fastexp._fitting.batch import Batch, as_rows, own_grids, own_x_of, some_of, zeros_of
from fastexp._fitting.binning import Region
from fastexp._fitting.cuts import Cuts
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.problem import WINDOW_ROLES, Block, Problem
from fastexp._kernels.arrays import unpacked

# The lengths to which windows are padded, as shares of the curves' own. Each costs a call, which the few
# short windows would not repay if their steps were as fine as those of the long ones.
_CLASSES, _SHORTEST_CLASS = np.r_[1, 0.84, 0.7, 0.5, 0.25 ** np.arange(1, 12)], 16
_MOST_COPIED = 2**21  # samples at once


@dataclass(frozen=True)
class Windows:
    """For curves as rows, by ascending x. One with no pulse has an empty window."""

    firsts: NDArray[np.int64]
    ends: NDArray[np.int64]
    baselines: Floats | None

    def classes(self, samples: int, are_copied: bool) -> Iterator[tuple[NDArray[np.int64], int]]:
        """Rows whose windows are of about one length, and the length that they are padded to.

        That depends on nothing but a curve's own window, so neither do its bits.
        """
        lengths = np.unique(np.ceil(samples * _CLASSES).clip(min(_SHORTEST_CLASS, samples))).astype(int)
        steps = lengths.searchsorted(self.ends - self.firsts)
        for step in np.flatnonzero(np.bincount(steps)):
            rows, length = np.flatnonzero(steps == step), int(lengths[step])
            most = max(_MOST_COPIED // length, 1)
            if are_copied:
                yield from ((rows[at : at + most], length) for at in range(0, len(rows), most))
            elif rows[-1] == len(steps) - 1 and self.firsts[-1] + length > samples and len(rows) > most // 8:
                yield from ((rows[:-1], length), (rows[-1:], length))  # Its padding lies beyond the array.
            else:
                yield rows, length

    def cuts(self, values: NDArray[Any], rows: NDArray[np.int64], length: int) -> Cuts:
        firsts = self.firsts[rows]
        return Cuts.of(as_rows(values, None), rows, firsts, self.ends[rows] - firsts, length)


def in_own_windows(problem: Problem, block: Block, region: Region, whole: Batch) -> Iterator[Batch]:
    """Move each curve's window to the start of a row. On an even grid they then share their t again."""
    grid, step, curves = problem.whole.grid, problem.step, len(whole.y)
    given = {
        role: np.broadcast_to(values, block.shape)[region].ravel() for role, values in block.per_curve.items()
    }
    x: Any = whole.x if problem.x is None or grid is None else problem.x[grid.pick]
    zeros = np.broadcast_to(
        zeros_of(problem, own_x_of(block, region)) if grid is None else problem.zero, curves
    )
    windows = _find(problem, whole.y, x, whole.sigma, given | {"zero": zeros})
    last = (windows.ends - 1).clip(0)
    ends = np.take_along_axis(np.atleast_2d(x), np.c_[np.minimum(windows.firsts, last), last], -1).T
    ends = np.array([given[role] for role in WINDOW_ROLES]) if problem.options.events else ends
    whole = replace(whole, baselines=windows.baselines)
    for rows, length in windows.classes(whole.y.shape[1], are_copied=not step):
        y: Any = windows.cuts(whole.y, rows, length)
        sigma: Any = None if whole.sigma is None else windows.cuts(whole.sigma, rows, length)
        own_t, first, span, steps = None, ends[0, rows], step * (length - 1), [1 / max(length - 1, 1)] * 3
        if not step:
            own_x, y = np.asarray(windows.cuts(np.atleast_2d(x), rows, length)), np.asarray(y)
            sigma = sigma if sigma is None else np.asarray(sigma)
            y, sigma, _, own_t, first, span, steps = own_grids(problem.whole, own_x, y, sigma)
        origin = problem.origin_for(first, span, zeros[rows])
        frames = np.empty((5, len(rows)))
        for frame, values in zip(frames, (span, (first - origin) / span, *steps), strict=True):
            frame[:] = values
        yield replace(
            some_of(whole, rows),
            y=y,
            sigma=sigma,
            own_t=own_t,
            frames=frames,
            origin=origin,
            place=whole.place.start + rows,
            ends=np.where(windows.firsts[rows] < windows.ends[rows], ends[:, rows], np.nan),
        )


def _find(problem: Problem, y: Any, x: Any, sigma: Any, given: dict[str, Any]) -> Windows:
    """`x` is 1-D, or has a row for each curve that ends in NaN. `given` has the block's values for each."""
    options, firsts = problem.options, np.zeros(len(y), np.int64)
    zero = given["zero"]
    if options.events:
        return Windows(firsts, given["lengths"].astype(np.int64), None)
    if options.window == "pulse":
        onsets, firsts, ends = first_pulses(y, x)
    elif options.window == "peak":
        firsts, ends = np.where(np.isfinite(y), y, -np.inf).argmax(axis=1), np.isfinite(x).sum(axis=1)
    else:
        roles = zip(options.window or (None, None), WINDOW_ROLES, strict=True)
        firsts, ends = _within(x, [given[role] if end == PER_CURVE else end for end, role in roles], zero)
    baselines = None
    if options.baseline:
        level = _within(x, options.baseline, zero)
        baselines, is_early = mean_baselines(y, sigma, level), level[0] + level[1] < firsts + ends
        overlaps = (level[0] < level[1]) & (level[0] < ends) & (level[1] > firsts)
        firsts, ends = (
            np.where(overlaps & is_early, level[1], firsts),
            np.where(overlaps & ~is_early, level[0], ends),
        )
    elif options.has_pulse_baseline:
        is_one_decay = bool(problem.step) and options.is_one_decay
        baselines = pulse_baselines(
            y, sigma, (0 * onsets, np.where(ends > 0, onsets, y.shape[1])), (firsts, ends), is_one_decay
        )
    return Windows(firsts, np.maximum(ends, firsts), baselines)


def first_pulses(y: NDArray[Any], x: NDArray[Any]) -> NDArray[np.int64]:
    from fastexp._kernels.pulses.edges import MARKS
    from fastexp._kernels.pulses.finder import find_first_pulses
    from fastexp._kernels.pulses.scales import room_for

    y = y.copy() if y.strides[0] < 0 else y  # The finder sees all rows as one array.
    marks, room = np.zeros((len(y), MARKS), np.int64), np.empty(room_for(y.shape[1]))
    find_first_pulses(*unpacked(y), room, len(room), marks)
    return np.ascontiguousarray(np.minimum(marks, np.isfinite(x).sum(axis=-1, keepdims=True)).T)


def _within(x: NDArray[Any], ends: Any, zero: NDArray[Any]) -> Span:
    """Both ends count, also where they are off by their rounding. An end that is NaN leaves nothing."""
    counts = []
    for end, outwards in zip(ends, (-1, 1), strict=True):
        end = np.broadcast_to(outwards * np.inf if end is None else end, zero.shape)
        with np.errstate(all="ignore"):
            is_rounded = (end.astype(np.float32) == end) & (end != np.rint(end))
            slack = np.nan_to_num(np.abs(end) * 1.2e-7 * is_rounded + np.abs(end + zero) * 1e-15, posinf=0)
        end = np.where(np.isnan(end), -outwards * np.inf, end + zero + outwards * slack)
        if x.ndim == 1:
            counts.append(x.searchsorted(end, "left" if outwards < 0 else "right"))
        else:
            counts.append(np.sum(x < end[:, None] if outwards < 0 else x <= end[:, None], axis=1))
    return counts[0].astype(np.int64), np.maximum(*counts).astype(np.int64)

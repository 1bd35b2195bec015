"""Fit a block of curves."""

import math
import warnings
from typing import Any

import numpy as np

from fastexp._fitting.batch import Batch, trimmed
from fastexp._fitting.outputs import Results, Rows
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.search import in_both_types
from fastexp._fitting.stages import Stages
from fastexp._fitting.staging import map_batches
from fastexp._fitting.strays import Norm
from fastexp._kernels.estimate.paper import estimate
from fastexp._kernels.task import SHIFT
from fastexp._status import Status, has_numbers, is_usable, no_better_than


def solve_block(problem: Problem, block: Block, threads: int | None) -> Fit:
    """A curve's result has the same bits whatever the block, its neighbours or the threads."""
    options, shape, grid = problem.options, block.shape, problem.grid
    results = Results.empty(options, math.prod(shape))
    common = np.nan if grid is None else problem.origin_for(grid.first, grid.span)
    places = {"origin": np.empty(shape) if grid is None else np.array(common, np.float64)}
    places |= {name: np.empty(shape) for name in ("start", "stop") if problem.has_own_windows}
    norm = Norm.learnt_by(problem)

    def solve(batch: Batch) -> bool:
        is_run = isinstance(batch.place, slice)
        if is_run:
            part = results if len(batch.y) == len(results["status"]) else results.at(batch.place)
        else:
            part = Results.empty(options, len(batch.y))
        _solve_batch(problem, batch, part)
        short = _failed_for_missing_ends(problem, batch, part)
        if short.size:
            again = Results.empty(options, len(short))
            _solve_batch(*trimmed(problem, batch, short), again)
            part.put(short, again)
        if norm:
            part["status"][norm.sift(batch)[1] & has_numbers(part["status"])] = Status.POOR_FIT
        if options.window == "pulse":
            _mark_pulseless(batch, part)
        if not is_run:
            results.put(batch.place, part)
        own = (batch.origin, *(() if batch.ends is None else batch.ends))
        for array, values in zip(places.values(), own, strict=True) if grid is None else ():
            array.reshape(-1)[batch.place] = values
        return bool(short.size or batch.frames[SHIFT].any()) and _lost_amplitudes(part)

    if any(map_batches(solve, problem, block, threads, x_first=options.offset != "pooled")):
        warnings.warn("Some amplitudes are out of range at the origin. Set origin='first'.", stacklevel=3)
    arrays: dict[str, Any] = {
        name: array.reshape((*array.shape[:-1], *shape)) for name, array in results.items()
    }
    arrays |= places | {"sigma": np.array(problem.learnt.sigma or np.nan), "record": block.record}
    return Fit(**arrays, _context=problem.context, _options=options)


def _mark_pulseless(batch: Batch, results: Results) -> None:
    assert batch.ends is not None
    is_flat = np.isnan(batch.ends[0]) & (results["status"] != Status.MASKED.value)
    results["status"][is_flat] = Status.NO_SIGNAL
    if batch.baselines is not None:
        results["offset"][is_flat] = np.where(batch.baselines[1] > 0, batch.baselines[0], np.nan)[is_flat]


def _solve_batch(problem: Problem, batch: Batch, results: Results) -> None:
    options, rows, status = problem.options, batch.rows, results["status"]
    if batch.mask is not None:
        Stages(problem, batch, results).admit(np.flatnonzero(~batch.mask), masks=True)
    if options.terms == "auto":
        in_both_types(problem, batch, rows, results, lambda search, rows: search.choose_terms(rows, results))
    elif options.method == "integral":
        Stages(problem, batch, results).estimate(rows, estimate)
    else:
        in_both_types(
            problem, batch, rows, results, lambda search, rows: search.solve(options.term_count, rows)
        )
    if problem.learnt.status:
        # No curve's result is better than that of the rates which it shares.
        status[:] = no_better_than(status, problem.learnt.status)
    if problem.by_label:
        status[:] = no_better_than(status, problem.by_label["status"][batch.label_indices])


def _failed_for_missing_ends(problem: Problem, batch: Batch, results: Results) -> Rows:
    """Curves that may have failed only because a term leaves float64's range where they have no samples."""
    if problem.grid is None or problem.response or problem.options.sharing or batch.y.dtype.kind != "f":
        return np.empty(0, np.int64)
    (rows,) = (~is_usable(results["status"]) & (results["terms"] > 0)).nonzero()
    return rows[~(np.isfinite(batch.y[rows, 0]) & np.isfinite(batch.y[rows, -1]))] if rows.size else rows


def _lost_amplitudes(results: Results) -> bool:
    """Whether a usable fit's amplitude overflowed or underflowed on its way to the origin."""
    amplitudes, status = results["amplitude"], results["status"]
    underflowed = (amplitudes == 0) & np.isfinite(results["rate"]) & (status == Status.OK.value)
    return bool((underflowed | (np.isinf(amplitudes) & is_usable(status))).any())

"""A bounded sample of the curves. It goes by their indices, so it is the same however a job is split."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.background import held_offsets
from fastexp._fitting.batch import masked_as_nan
from fastexp._fitting.binning import binned, neighbours, with_halo
from fastexp._fitting.grid import as_positions
from fastexp._fitting.problem import Block, Learnt, Problem
from fastexp._fitting.staging import map_batches
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally, picks_within
from fastexp._kernels.task import SHIFT, SPAN

_RUNS = 64  # The sample is this many runs of neighbours, so that few chunks of a file are read for it.
_MOST_SAMPLES = 2**21
GOLDEN = (math.sqrt(5) - 1) / 2


def sample(problem: Problem, run: RunPass, curves: int = 2048) -> tuple[Problem, Block]:
    """About so many curves, or all, as a list in memory: binned, but with masked ones and all samples."""
    return cut_sample(problem, run(sampling(problem, curves)))


def cut_sample(problem: Problem, tally: Tally) -> tuple[Problem, Block]:
    problem, block = cut_to_windows(problem, sampled(tally))
    return replace(problem, shape=block.y.shape, halo=(0,)), block


def cut_to_windows(problem: Problem, block: Block) -> tuple[Problem, Block]:
    """Where each curve of a sample has its own window: the windows, as curves with an x of their own."""
    if not problem.has_own_windows:
        return problem, block
    batches = map_batches(
        lambda batch: replace(batch, y=np.array(batch.y)), replace(problem, halo=(0,)), block, 1
    )
    shape = len(block.y), max(batch.y.shape[1] for batch in batches)
    rows: dict[str, Any] = defaultdict(lambda: np.full(shape, np.nan))
    baselines = np.zeros((2, shape[0]))
    for batch in batches:
        t = np.linspace(0, 1, batch.y.shape[1]) if batch.own_t is None else batch.own_t
        x = (batch.frames[SHIFT] * batch.frames[SPAN] + batch.origin)[:, None] + batch.frames[
            SPAN, :, None
        ] * t
        for role, values in {
            "x": np.where(np.isnan(batch.y), np.nan, x),
            "y": batch.y,
            "sigma": batch.sigma,
        }.items():
            if values is not None:
                rows[role][batch.place, : batch.y.shape[1]] = values
        baselines[:, batch.place] = 0 if batch.baselines is None else batch.baselines
    if batches[0].baselines is not None:
        rows |= {"baseline_mean": baselines[0], "baseline_weight": baselines[1]}
    whole = replace(problem.whole, x=None, shape=shape)
    return whole, Block(mask=block.mask, offset=block.offset, rates=block.rates, **rows)


def sampling(problem: Problem, curves: int) -> Pass:
    *shape, samples = problem.shape
    picks = _picks(tuple(shape), min(curves, max(_MOST_SAMPLES // samples, 1)))
    return Pass(_take, problem.unlearnt(bins_offsets=problem.learnt.bins_offsets), (curves,), picks)


def sampled(tally: Tally) -> Block:
    pieces = defaultdict(list)
    for name, rows in sorted(tally.items()):
        pieces[name.split()[0]].append(rows)
    arrays: dict[str, Any] = {role: np.concatenate(own) for role, own in pieces.items()}
    order = np.argsort(arrays.pop("place"))
    return Block(**{role: rows[order] for role, rows in arrays.items()})


def sample_with_signal(problem: Problem, run: RunPass, curves: int) -> Block | None:
    """About so many of the curves that are neither masked nor all 0, however rare. All curves are read."""
    plain, count = replace(problem, learnt=Learnt()), math.prod(problem.shape[:-1])
    if count > curves:
        count = int(run(Pass(_count_signals, plain))["count"][0])
    tally = run(Pass(_take_signals, plain, (curves / max(count, 1),)))
    return sampled(tally) if tally else None


def rows_of(block: Block, rows: NDArray[Any]) -> Block:
    """Some curves of a sample."""
    return replace(
        block, **{role: own[rows] for role, own in vars(block).items() if isinstance(own, np.ndarray)}
    )


def _has_signal(block: Block) -> NDArray[np.bool_]:
    return np.asarray(
        (masked_as_nan(block.y) > 0).any(axis=-1) & (block.mask is None or np.abs(block.mask * 1.0) > 0)
    )


def _count_signals(this: Pass, block: Block, threads: int | None) -> Tally:
    return {"count": np.array([np.count_nonzero(_has_signal(block))], np.int64)}


def _take_signals(this: Pass, block: Block, threads: int | None) -> Tally:
    picks = np.argwhere(_has_signal(block)) + np.array(block.start or 0, np.int64)
    if block.shape:
        picks = picks[
            np.ravel_multi_index(tuple(picks.T), this.problem.shape[:-1]) * GOLDEN % 1 < this.settings[0]
        ]
    return _take(replace(this, picks=picks), block, threads)


def _picks(shape: tuple[int, ...], curves: int) -> NDArray[np.int64]:
    """One run in each equal stretch of the curves, placed so that it cannot lock on to a pattern."""
    count = math.prod(shape)
    if not shape:
        return np.empty((1, 0), np.int64)
    flat = np.arange(min(count, curves))
    if count > curves:
        runs = min(_RUNS, curves)
        length, stretch = curves // runs, count // runs
        starts = [k * count // runs + int(k * GOLDEN % 1 * (stretch - length + 1)) for k in range(runs)]
        flat = np.add.outer(starts, np.arange(length)).ravel()
    return np.stack(np.unravel_index(flat, shape), axis=1)


def _take(this: Pass, block: Block, threads: int | None) -> Tally:
    assert this.picks is not None
    shape, halo = block.shape, this.problem.halo
    start = np.array(block.start or (0,) * len(shape), np.int64)
    picks = picks_within(this.picks, tuple(map(slice, start, start + shape)))
    if not len(picks):
        return {}
    y: Any = block.y
    inner = np.array([cut.start for cut in block.core] if block.core else [0] * len(shape), np.int64)
    rows = {"place": np.ravel(np.ravel_multi_index(tuple(picks.T), this.problem.shape[:-1]) if shape else 0)}
    within = tuple((picks - start).T) if shape else None
    at = tuple((picks - start + inner).T) if shape else None
    for role, values in block.per_curve.items():
        rows[role] = (
            np.broadcast_to(values, y.shape[:-1])[at]
            if role == "offset"
            else np.broadcast_to(values, shape)[within]
        )
    if block.rates is not None:
        rows["rates"] = np.broadcast_to(block.rates, (*shape, block.rates.shape[-1]))[within]
    wide = {
        role: np.broadcast_to(values, y.shape)
        for role in ("x", "sigma")
        if (values := getattr(block, role)) is not None
    }
    if any(halo):
        breaks = np.flatnonzero((np.diff(picks, axis=0) != np.eye(len(shape))[-1:]).any(axis=1)) + 1
        lines = [
            _binned_line(this.problem, block, wide.get("sigma"), line)
            for line in np.split(picks - start + inner, breaks)
        ]
        rows |= {role: np.concatenate([line[role] for line in lines]) for role in lines[0]}
        rows["pixels"] = neighbours(picks.T, halo, this.problem.shape[:-1])
    else:
        rows |= {role: values[at] for role, values in wide.items()} | {"y": masked_as_nan(y[at])}
    if "x" in rows:
        rows["x"] = as_positions(rows["x"]).astype(np.float64)
    return {f"{role} {rows['place'][0]}": values for role, values in rows.items()}


def _binned_line(problem: Problem, block: Block, sigma: Any, line: NDArray[np.int64]) -> Tally:
    """The sums for a run of neighbours along the last axis of the curves."""
    own = tuple(map(slice, line[0], line[-1] + 1))
    region, core = with_halo(own, problem.halo, block.y.shape[:-1])
    y, sigma = masked_as_nan(block.y[region]), None if sigma is None else sigma[region]
    assert problem.grid is not None
    wild = problem.wild(y[..., problem.grid.pick], None if sigma is None else sigma[..., problem.grid.pick])
    sums = binned(y, sigma, core, problem.halo, wild)
    offsets = {} if block.offset is None else {"offset": held_offsets(problem, block, own, wild)}
    return offsets | {
        role: rows.reshape(len(line), -1)
        for role, rows in zip(("y", "sigma"), sums, strict=True)
        if rows is not None
    }

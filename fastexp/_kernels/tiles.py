"""Bring curves into the lanes: a tile holds WIDTH curves as float64, sample by sample."""

from collections.abc import Callable
from math import inf
from typing import Any

from fastexp._kernels.compiler import kernel, routine
from fastexp._kernels.lanes import (
    Lanes,
    Mask,
    any_of,
    call,
    first_lanes,
    gather,
    maximum,
    minimum,
    splat,
    store,
    transpose_block,
    view,
    where,
)
from fastexp._kernels.state import FIRST_STEP, LAST_STEP, SHIFT, SPAN, Job, Table, Work
from fastexp._kernels.target import WIDTH

# A term that falls by e to this power before the second sample can fall no further.
_SPIKE = 25.0
# Growth by more than e to this power over the window could overflow when squared.
_STEEPEST_GROWTH = 150.0
# Tails of earlier pulses add up without limit as a rate goes to 0.
_LEAST_DECAY_IN_A_PERIOD = 1e-3


@routine
def loader(dtype: str) -> Callable[..., None]:
    def load(table: Table, work: Work) -> None:
        """Fill the table's tile, and find each curve's range and sum on the way."""
        data, tile, rows, stride = view(table.data, dtype), table.tile, work.rows, table.stride
        lowest, highest, total = splat(inf), splat(-inf), splat(0.0)
        whole = table.samples - table.samples % WIDTH
        for j in range(0, whole, WIDTH):
            block = transpose_block(data, rows, stride, j)
            for k in range(WIDTH):
                tile[j + k] = value = block[k]
                lowest, highest, total = minimum(lowest, value), maximum(highest, value), total + value
        for j in range(whole, table.samples):
            tile[j] = value = gather(data, rows, stride, j)
            lowest, highest, total = minimum(lowest, value), maximum(highest, value), total + value
        work.lowest, work.highest, work.total = lowest, highest, total

    return load


@kernel
def take_rows(job: Job, work: Work, first: int) -> Mask:
    """Give the lanes the job's next curves. Returns the lanes that got one; the rest repeat the last."""
    for lane in range(WIDTH):
        work.rows[lane] = job.rows[min(first + lane, job.count - 1)]
    look_ahead(job, work, first + WIDTH)
    return first_lanes(job.count - first)


@kernel
def put(work: Work, chosen: Mask, array: Any, start: int, value: Lanes) -> None:
    """array[start + row] = value, for the chosen lanes' rows."""
    if work.in_a_row and not any_of(~chosen):
        store(array, start + work.rows[0], value)
    else:
        for lane in range(WIDTH):
            if chosen[lane]:
                array[start + work.rows[lane]] = value[lane]


@kernel
def _frame(job: Job, work: Work, column: int) -> Lanes:
    return (
        gather(job.frames, work.rows, job.frame_stride, column)
        if job.frame_stride
        else splat(job.frames[column])
    )


@kernel
def look_ahead(job: Job, work: Work, following: int) -> None:
    """The sweeps prefetch from here on, so that memory and arithmetic overlap."""
    work.ahead_step = WIDTH * job.y.itemsize
    work.ahead = job.y.data + job.rows[min(following, job.count - 1)] * job.y.stride * job.y.itemsize


@kernel
def position(job: Job, j: int) -> Lanes:
    return job.own_t.tile[j] if job.has_own_t else splat(job.t[j])


@routine
def filler() -> Callable[..., None]:
    def fill(job: Job, work: Work) -> None:
        """Load all that the kernels need of the curves in `work.rows`."""
        in_a_row = True
        for lane in range(WIDTH):
            in_a_row &= work.rows[lane] == work.rows[0] + lane
        work.in_a_row = in_a_row
        if job.has_own_t:
            call(job.own_t.load, job.own_t, work)
        if job.has_sigma:
            call(job.sigma.load, job.sigma, work)
        call(job.y.load, job.y, work)
        work.used, work.bad_sigma = job.samples, False
        if job.weighted:
            _weigh(job, work)
        _set_limits(job, work)

    return fill


@kernel
def _weigh(job: Job, work: Work) -> None:
    """Give missing samples the weight 0 and the value 0, and survey the others."""
    y, weights, has_sigma = job.y.tile, job.weights, job.has_sigma
    lowest, highest, total, used, bad = splat(inf), splat(-inf), splat(0.0), splat(0.0), splat(False)
    for j in range(job.samples):
        value, weight = y[j], splat(1.0)
        present = abs(value) < inf
        if has_sigma:
            sigma = job.sigma.tile[j]
            bad |= present & (sigma <= 0.0)
            weight = 1.0 / (sigma * sigma)
            present &= weight > 0.0
        y[j], weights[j] = where(present, value, 0.0), where(present, weight, 0.0)
        lowest = minimum(lowest, where(present, value, inf))
        highest = maximum(highest, where(present, value, -inf))
        total += y[j]
        used += where(present, 1.0, 0.0)
    work.lowest, work.highest, work.total, work.used, work.bad_sigma = lowest, highest, total, used, bad


@kernel
def _set_limits(job: Job, work: Work) -> None:
    """The box in which a point must stay. A held parameter's two limits are equal."""
    terms, lower, upper = job.terms, work.lower, work.upper
    work.span = span = _frame(job, work, SPAN)
    work.shift = _frame(job, work, SHIFT)
    work.first_step = _frame(job, work, FIRST_STEP)
    work.last_step = _frame(job, work, LAST_STEP)
    work.fastest = _SPIKE / work.first_step
    work.slowest = where(job.period > 0, span * _LEAST_DECAY_IN_A_PERIOD / job.period, -_STEEPEST_GROWTH)
    for k in range(terms + 1):
        lower[k], upper[k] = 0.0 if job.nonnegative else -inf, inf
    if not job.fit_offset:
        lower[0] = upper[0] = gather(job.offsets, work.rows, job.offset_stride, 0)
    for k in range(terms):
        floor, ceiling = span * job.rate_floor[k], span * job.rate_ceiling[k]
        lower[1 + terms + k] = minimum(maximum(work.slowest, floor), ceiling)
        upper[1 + terms + k] = minimum(maximum(work.fastest, floor), ceiling)

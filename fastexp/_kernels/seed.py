"""Starts that do not come from the integrals: amplitudes for given rates, and a scan for one more term."""

from collections.abc import Callable
from math import inf

from fastexp._kernels.compiler import kernel, routine
from fastexp._kernels.lanes import (
    Lanes,
    any_of,
    call,
    flush_denormals,
    gather,
    maximum,
    minimum,
    pin,
    restore_denormals,
    splat,
    where,
)
from fastexp._kernels.state import LEAST_MODEL, Job, Work
from fastexp._kernels.steps import assemble, bounded_step, confine
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import take_rows

_SPACING = 2.5
_SLOWEST_TRIED = 0.6
_STEEPEST_GROWTH_TRIED = 30.0


@routine
def seeder(terms: int) -> Callable[..., None]:
    def seed(job: Job, work: Work) -> None:
        """Improve `job.starts` by one linear step. With `job.scans`, try a range of rates for the last term.

        `job.extras` becomes the objective of the point as it came, with the best offset.
        """
        job = pin(job, "terms", terms or job.terms)
        mode, size = flush_denormals(), 2 * job.terms + 1
        work.expected_weights = True
        for first in range(0, job.count, WIDTH):
            take_rows(job, work, first)
            call(job.fill, job, work)
            _take_start(job, work)
            baseline = _try_rates(job, work)
            if job.cancelled[0]:
                break
            for lane in range(WIDTH):
                job.extras[work.rows[lane]] = baseline[lane]
                for p in range(size):
                    job.starts[work.rows[lane] * size + p] = work.point[p][lane]
        restore_denormals(mode)

    return seed


@kernel
def _take_start(job: Job, work: Work) -> None:
    """A NaN offset stands for the curve's mean."""
    size, mean, flat = 2 * job.terms + 1, work.total / work.used, splat(True)
    for p in range(size):
        value = gather(job.starts, work.rows, size, p)
        value = minimum(maximum(where(abs(value) < inf, value, mean), work.lower[p]), work.upper[p])
        work.trial[p] = work.point[p] = value
        if 0 < p <= job.terms:
            flat &= value == 0.0
    # Where the model so far predicts next to no counts, true weights would forbid any new term.
    work.least_model = where(flat, LEAST_MODEL, 1e-2 * mean)


@kernel
def _try_rates(job: Job, work: Work) -> Lanes:
    """Put the most promising point in `work.point`. The other rates may move to make room for the term."""
    last = 2 * job.terms
    rate = highest = work.trial[last]
    if job.scans:
        rate = minimum(maximum(work.lower[last], -_STEEPEST_GROWTH_TRIED), work.upper[last])
        highest = maximum(minimum(work.upper[last], 0.1 * work.fastest), rate)
    best, trying = splat(-1.0), splat(True)
    while any_of(trying) and not job.cancelled[0]:
        work.trial[last], work.wants_value = rate, ~(rate < highest)
        call(job.sweep, job, work)
        assemble(job, work, splat(False))
        confine(job, work, splat(0.7))
        gain = bounded_step(work, work.hessian, work.downhill, last + 1)
        better = trying & (gain > best)
        best = where(better, gain, best)
        for p in range(last + 1):
            work.point[p] = where(better, work.trial[p] + work.move[p], work.point[p])
        trying &= rate < highest
        slow = abs(rate) < 1.5 * _SLOWEST_TRIED
        next_rate = where(rate < 0.0, rate / _SPACING, rate * _SPACING)
        rate = minimum(where(slow & (rate < _SLOWEST_TRIED), _SLOWEST_TRIED, next_rate), highest)
    shift = minimum(maximum(work.gradient[0] / work.sums[0, 0], work.below[0]), work.above[0])
    return work.value - shift * (2.0 * work.gradient[0] - shift * work.sums[0, 0])

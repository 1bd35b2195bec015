"""Take a batch of curves from their starts to the optimum, and publish what is better than before."""

from collections.abc import Callable
from math import inf

from fastexp._kernels.compiler import kernel, routine
from fastexp._kernels.descent import advance, begin
from fastexp._kernels.lanes import (
    Mask,
    any_of,
    call,
    count_of,
    first_lanes,
    flush_denormals,
    gather,
    pin,
    restore_denormals,
    splat,
    where,
)
from fastexp._kernels.linear import LEAST_PIVOT, eliminate, propagate
from fastexp._kernels.publish import publish, publish_failure
from fastexp._kernels.state import DONE, LEAST_MODEL, RESTART, Job, Work
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import look_ahead
from fastexp._kernels.verdict import (
    AT_BOUND,
    NOT_CONVERGED,
    NOT_FITTED,
    OK,
    UNRESOLVED,
    hides_a_line,
    judge_terms,
    noise_variance,
)

# Of two optima whose chi2 differ by less than this, the usable one is kept.
_TIE = 1e-2
# Where correlation inflates a variance by this over the number of samples, the covariance is rounding error.
_MOST_INFLATION = 1e15


@routine
def refiner(terms: int) -> Callable[..., None]:
    def refine(job: Job, work: Work) -> None:
        """Lanes would wait for their slowest curve, so the idle ones get new curves once half are idle."""
        job = pin(job, "terms", terms or job.terms)
        mode, taken, occupied = flush_denormals(), 0, splat(False)
        work.busy, work.least_model = False, LEAST_MODEL
        for lane in range(WIDTH):
            work.rows[lane] = job.rows[0]
        while not job.cancelled[0]:
            busy = count_of(work.busy)
            if busy == 0 or (2 * busy <= WIDTH and taken < job.count):
                if taken:
                    _conclude(job, work, occupied & ~work.busy)
                if taken == job.count:
                    break
                fresh = _refill(job, work, taken)
                taken, occupied = taken + count_of(fresh), work.busy
            call(job.sweep, job, work)
            advance(job, work)
        restore_denormals(mode)

    return refine


@kernel
def _refill(job: Job, work: Work, taken: int) -> Mask:
    """Give new curves to the idle lanes. Returns those that got one."""
    size, idle, lanes_served = 2 * job.terms + 1, ~work.busy, 0
    for lane in range(WIDTH):
        if idle[lane] and taken < job.count:
            work.rows[lane] = job.rows[taken]
            taken, lanes_served = taken + 1, lane + 1
    fresh = idle & first_lanes(lanes_served)
    look_ahead(job, work, taken)
    call(job.fill, job, work)
    for p in range(size):
        work.trial[p] = where(fresh, gather(job.starts, work.rows, size, p), work.trial[p])
    begin(job, work, fresh)
    return fresh


@kernel
def _find_covariance(job: Job, work: Work) -> None:
    terms, information, factors = job.terms, work.information, work.factors
    size, singular = 2 * terms + 1, splat(False)
    for p in range(size):
        for q in range(size):
            factors[p, q], work.jacobian[p, q] = information[p, q], 1.0 if p == q else 0.0
    for k in range(size):
        free, positive = work.lower[k] < work.upper[k], factors[k, k] > LEAST_PIVOT * information[k, k]
        if job.shared and k > terms:
            # What is left here is this curve's information on the rates. All curves' takes its place.
            for p in range(k, size if k == terms + 1 else k):
                for q in range(k, p + 1):
                    entry = job.shared_information[(p - k) * terms + q - k]
                    factors[p, q] = entry / (work.span * work.span)
            free = positive = factors[k, k] > 0.0
        singular |= free & ~positive
        eliminate(factors, size, k, free & positive)
    propagate(factors, work.jacobian, size, work.covariance)
    # Rates that are nearly equal, or nearly 0, can leave a pivot of pure rounding error that looks sound.
    crowded, inflated = splat(False), splat(False)
    for p in range(terms + 1, size):
        crowded |= abs(work.point[p]) < 0.5
        for q in range(terms + 1, p):
            crowded |= abs(work.point[p] - work.point[q]) < 0.2 * abs(work.point[p])
    for p in range(terms + 1 if job.shared else size):
        inflated |= work.covariance[p, p] * information[p, p] > _MOST_INFLATION / (job.samples + 30)
    singular |= crowded & inflated
    work.singular = singular


@kernel
def _conclude(job: Job, work: Work, finished: Mask) -> None:
    """Judge the finished lanes, and publish those that beat what their curve already has."""
    size, chi2 = 2 * job.terms + 1, work.objective
    _find_covariance(job, work)
    variance = noise_variance(job, work, chi2)
    resolved, clear = judge_terms(job, work, variance)
    resolved &= ~hides_a_line(job, work, variance)
    at_bound = splat(False)
    for p in range(size):
        margin = 1e-14 * abs(work.point[p])
        touches = (work.point[p] - margin <= work.lower[p]) | (work.point[p] + margin >= work.upper[p])
        at_bound |= touches & (work.lower[p] < work.upper[p])
    status = where(resolved, where(work.converged, where(at_bound, AT_BOUND, OK), NOT_CONVERGED), UNRESOLVED)

    old_status, old_chi2 = (
        gather(job.status, work.rows, 1, 0),
        gather(job.numbers, work.rows, 1, 2 * size * job.stride),
    )
    handicap = where(status > AT_BOUND, _TIE, 0.0) - where(old_status > AT_BOUND, _TIE, 0.0) + 1e-6
    is_first = (old_status == NOT_FITTED) | ~(old_chi2 < inf)
    better = finished & (chi2 < inf) & (is_first | (chi2 + handicap * variance < old_chi2))
    lost = finished & is_first & ~better
    needs = where(clear & work.converged & ~lost, DONE, RESTART)
    for lane in range(WIDTH):
        if better[lane] or lost[lane]:
            row = work.rows[lane]
            job.needs[row], job.variances[row] = int(needs[lane]), variance[lane]
            for p in range(size):
                job.points[row * size + p] = work.point[p][lane]
    publish(job, work, better, status, chi2)
    if any_of(lost):
        publish_failure(job, work, lost, splat(NOT_CONVERGED))

"""The integral estimate of a batch of curves: as a result, as a start, and in the paper's two steps."""

from collections.abc import Callable
from math import inf

from fastexp._kernels.amplitudes import find_amplitudes
from fastexp._kernels.compiler import kernel, routine
from fastexp._kernels.elementary import exp
from fastexp._kernels.lanes import Mask, any_of, call, gather, maximum, pin, splat, where
from fastexp._kernels.linear import back_substitute, propagate
from fastexp._kernels.publish import publish, publish_failure
from fastexp._kernels.state import CAREFUL_ESTIMATE, DONE, REFINEMENT, RESTART, WEIGHTED_ESTIMATE, Job, Work
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import put, take_rows
from fastexp._kernels.verdict import (
    COMPLEX_ROOTS,
    NOT_FITTED,
    OK,
    UNRESOLVED,
    judge_terms,
    noise_variance,
    triage,
)

RESULT, START, COEFFICIENTS = range(3)

# A residual sum below this share of the curve's own sum of squares has lost too much to subtraction.
_ACCURATE_RESIDUAL = 1e-8
# Noise seldom explains more than this many variances.
_CHANCE = 9.0


@routine
def estimator(purpose: int, terms: int) -> Callable[..., None]:
    def estimate(job: Job, work: Work) -> None:
        """Give hopeless curves their status, estimate the others, and set `job.needs` for each.

        Without `job.regress`, nothing is estimated.
        """
        job = pin(job, "terms", terms or job.terms)
        size = 2 * job.terms + 1
        for first in range(0, job.count, WIDTH):
            if job.cancelled[0]:
                return
            taken = take_rows(job, work, first)
            call(job.fill, job, work)
            status = triage(job, work)
            whole = (abs(work.total) < inf) | job.weighted
            failed, wanted = taken & whole & (status > NOT_FITTED), taken & whole & (status == NOT_FITTED)
            needs = where(failed, DONE, where(whole, RESTART, WEIGHTED_ESTIMATE))
            if job.regress and any_of(wanted):
                call(job.regress, job, work)
                accurate = work.accurate
                if purpose != START:
                    accurate &= work.factors[size, size] >= _ACCURATE_RESIDUAL * work.value
                needs = where(wanted & ~accurate, CAREFUL_ESTIMATE, needs)
                wanted &= accurate
                if purpose == START and not job.poisson:
                    wanted &= _shows_signal(job, work)
                back_substitute(work.factors, size, work.coefficients)
                if purpose == START:
                    needs = where(_keep_start(job, work, wanted), REFINEMENT, needs)
                elif purpose == RESULT:
                    complex_roots = _publish_estimate(job, work, wanted)
                    failed, status = failed | complex_roots, where(complex_roots, COMPLEX_ROOTS, status)
                    needs = where(wanted, DONE, needs)
                else:
                    _keep_coefficients(job, work, wanted)
                    needs = where(wanted, DONE, needs)
            if any_of(failed):
                publish_failure(job, work, failed, status)
            put(work, taken, job.needs, 0, needs)
            put(work, taken, job.used, 0, work.used)

    return estimate


@kernel
def _shows_signal(job: Job, work: Work) -> Mask:
    """Whether the regression explains more than a constant does. If not, its rates are no use as a start."""
    size, factors, explained = 2 * job.terms + 1, work.factors, splat(0.0)
    for k in range(size):
        if k > 0 or not job.fit_offset:
            explained += where(factors[k, k] > 0.0, factors[size, k] * factors[size, k] / factors[k, k], 0.0)
    return explained * (work.used - size) >= _CHANCE * factors[size, size]


@kernel
def _keep_start(job: Job, work: Work, wanted: Mask) -> Mask:
    """Put the estimate in `job.starts`. Returns where it is real and within the limits."""
    terms, point, size = job.terms, work.point, 2 * job.terms + 1
    call(job.roots, job, work)
    find_amplitudes(job, work, False)
    usable = wanted & work.real & (abs(point[0]) < inf)
    for k in range(terms):
        b = 1 + terms + k
        if job.weighted:
            point[1 + k] *= exp(point[b] * work.first_t)
        usable &= (point[b] >= work.lower[b]) & (point[b] <= work.upper[b]) & (abs(point[1 + k]) < inf)
    for lane in range(WIDTH):
        for p in range(size):
            job.starts[work.rows[lane] * size + p] = point[p][lane]
    return usable


@kernel
def _publish_estimate(job: Job, work: Work, wanted: Mask) -> Mask:
    """Publish the estimate with the paper's errors. Returns where the roots are complex instead."""
    size = 2 * job.terms + 1
    call(job.roots, job, work)
    find_amplitudes(job, work, True)
    propagate(work.factors, work.jacobian, size, work.covariance)
    chi2 = maximum(work.factors[size, size], 0.0)
    resolved, _ = judge_terms(job, work, noise_variance(job, work, chi2))
    work.shift += work.first_t
    publish(job, work, wanted & work.real, where(resolved, OK, UNRESOLVED), chi2)
    return wanted & ~work.real


@kernel
def _keep_coefficients(job: Job, work: Work, wanted: Mask) -> None:
    """Each curve's `job.extras` become its coefficients, and their covariance."""
    size = 2 * job.terms + 1
    for p in range(size):
        for q in range(size):
            work.jacobian[p, q] = 1.0 if p == q else 0.0
    propagate(work.factors, work.jacobian, size, work.covariance)
    work.coefficients[0] += work.level
    for k in range(job.terms):
        # The k-th integral of the level that was taken off is level × T_k.
        work.coefficients[1 + k] -= work.level * work.coefficients[1 + job.terms + k]
    variance = work.factors[size, size] / (work.used - size)
    for lane in range(WIDTH):
        if wanted[lane]:
            at = work.rows[lane] * size * (size + 1)
            for p in range(size):
                job.extras[at + p] = work.coefficients[p][lane]
                for q in range(size):
                    job.extras[at + (p + 1) * size + q] = work.covariance[p, q][lane] * variance[lane]


@routine
def coefficient_solver() -> Callable[..., None]:
    def solve(job: Job, work: Work) -> None:
        """From coefficients in `job.starts`, put a point and its Jacobian in `job.extras`, if it is real."""
        size = 2 * job.terms + 1
        for first in range(0, job.count, WIDTH):
            for lane in range(WIDTH):
                work.rows[lane] = min(first + lane, job.count - 1)
            for p in range(size):
                work.coefficients[p] = gather(job.starts, work.rows, size, p)
            work.level = work.even_step = splat(0.0)
            call(job.roots, job, work)
            find_amplitudes(job, work, True)
            for lane in range(WIDTH):
                if work.real[lane]:
                    at = work.rows[lane] * size * (size + 1)
                    for p in range(size):
                        job.extras[at + p] = work.point[p][lane]
                        for q in range(size):
                            job.extras[at + (p + 1) * size + q] = work.jacobian[p, q][lane]

    return solve

"""Whether a curve can be fitted at all, and whether its fitted terms mean anything."""

from math import inf

from fastexp._kernels.compiler import kernel
from fastexp._kernels.lanes import Lanes, Mask, maximum, splat, sqrt, where
from fastexp._kernels.state import Job, Work
from fastexp._status import Status

NOT_FITTED, OK, AT_BOUND, UNRESOLVED, NOT_CONVERGED = (float(code) for code in list(Status)[:5])
COMPLEX_ROOTS, NO_SIGNAL, TOO_FEW_SAMPLES, INVALID_DATA, MASKED = (float(code) for code in list(Status)[5:])

# Sums of squares of larger or smaller curves could leave the range of float64.
LARGEST = 1e80
# With every amplitude this many errors from 0, no restart and no test of significance is needed.
_CLEAR = 4.0
_VISIBLE = 2.5  # errors from 0


@kernel
def degrees_of_freedom(job: Job, work: Work) -> Lanes:
    return work.used - (2 * job.terms - job.held_terms + job.fit_offset)


@kernel
def triage(job: Job, work: Work) -> Lanes:
    """The status of curves that cannot be fitted, and NOT_FITTED for the others."""
    dof, magnitude = degrees_of_freedom(job, work), maximum(work.highest, -work.lowest)
    status = where(work.lowest == work.highest, NO_SIGNAL, NOT_FITTED)
    status = where((dof < 0.0) | (work.used - dof > job.distinct), TOO_FEW_SAMPLES, status)
    invalid = work.bad_sigma | (magnitude > LARGEST) | ((magnitude > 0.0) & (magnitude < 1 / LARGEST))
    invalid |= (work.lowest < 0.0) & job.poisson
    if not job.fit_offset:
        invalid |= ~(abs(work.lower[0]) < inf) | ((work.lower[0] < 0.0) & (job.poisson and job.nonnegative))
    return where(work.total < job.min_counts, MASKED, where(invalid, INVALID_DATA, status))


@kernel
def noise_variance(job: Job, work: Work, chi2: Lanes) -> Lanes:
    """What scales the covariance when terms are judged: never less than the rounding of the data."""
    if job.poisson or job.has_sigma:
        return splat(1.0)
    dof, rounding = degrees_of_freedom(job, work), job.precision * maximum(work.highest, -work.lowest)
    return maximum(rounding * rounding, where(dof > 0.0, chi2 / dof, 0.0))


@kernel
def hides_a_line(job: Job, work: Work, variance: Lanes) -> Mask:
    """Whether a slow term keeps its bend only because the offset presses on its bound."""
    point, covariance, pull, hidden = work.point, work.covariance, work.offset_pull, splat(False)
    presses = (point[0] <= work.lower[0]) & (pull * covariance[0, 0] * pull > 4.0 * variance)
    for b in range(1 + job.terms + job.held_terms, 1 + 2 * job.terms):
        released = point[b] + covariance[b, 0] * pull
        margin = 0.2 * point[b] + _VISIBLE * sqrt(covariance[b, b] * variance)
        hidden |= presses & (point[b] < 3.0) & (released < margin)
    return hidden


@kernel
def judge_terms(job: Job, work: Work, variance: Lanes) -> tuple[Mask, Mask]:
    """Whether the errors leave each fitted rate distinct from 0 and the others, and whether clearly so."""
    terms, point, covariance = job.terms, work.point, work.covariance
    resolved, clear = ~work.singular, splat(True)
    offset_is_free = (point[0] > work.lower[0]) & job.fit_offset
    for k in range(job.held_terms, terms):
        a, b = 1 + k, 1 + terms + k
        rate_square, rate_variance = point[b] * point[b], covariance[b, b] * variance
        # Given its own rate, an amplitude's relative error is the same wherever the origin is.
        amplitude_variance = covariance[a, a] - covariance[a, b] * (covariance[a, b] / covariance[b, b])
        amplitude_square, amplitude_variance = point[a] * point[a], amplitude_variance * variance
        # Beside a free offset a slow term is a straight line, unless it bends by three errors.
        margin = where(offset_is_free, 1.0 + 72.0 / (36.0 + rate_square), 1.0)
        resolved &= (rate_square > margin * margin * rate_variance) & (amplitude_square > amplitude_variance)
        resolved &= (point[b] > work.slowest) & (point[b] < work.fastest)
        # A steep term is a spike, unless the next sample shows it too.
        step = where(point[b] > 0.0, work.first_step, work.last_step)
        resolved &= (abs(point[b]) * step < 1.5) | (rate_variance * step * step < 1 / _VISIBLE**2)
        clear &= (rate_square > _VISIBLE**2 * rate_variance) & (
            amplitude_square > _CLEAR**2 * amplitude_variance
        )
        for other in range(1 + terms, b):
            gap = point[b] - point[other]
            resolved &= (
                gap * gap > rate_variance + (covariance[other, other] - 2.0 * covariance[b, other]) * variance
            )
    return resolved, resolved & clear

"""Write results in the user's terms: x's own units, amplitudes at the origin, the fastest term first."""

from math import inf, nan

from fastexp._kernels.compiler import kernel
from fastexp._kernels.elementary import exp
from fastexp._kernels.lanes import Lanes, Mask, any_of, maximum, minimum, splat, sqrt, where
from fastexp._kernels.state import Job, Work
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import put
from fastexp._kernels.verdict import MASKED, NO_SIGNAL, degrees_of_freedom


@kernel
def publish_failure(job: Job, work: Work, chosen: Mask, status: Lanes) -> None:
    """NaN for every parameter, but for the offset of a flat curve."""
    size, dof = 2 * job.terms + 1, where(status == MASKED, 0.0, maximum(degrees_of_freedom(job, work), 0.0))
    offset = where(status == NO_SIGNAL, work.lowest if job.fit_offset else work.lower[0], nan)
    offset_error = where((status == NO_SIGNAL) & (not job.fit_offset), 0.0, nan)
    for lane in range(WIDTH):
        if chosen[lane]:
            row = work.rows[lane]
            for p in range(2 * size + 1):
                job.numbers[p * job.stride + row] = nan
            for p in range(size * size if job.wants_covariance else 0):
                job.covariance[p * job.stride + row] = nan
            job.numbers[row], job.numbers[size * job.stride + row] = offset[lane], offset_error[lane]
            job.status[row], job.dof[row] = int(status[lane]), int(dof[lane])


@kernel
def publish(job: Job, work: Work, chosen: Mask, status: Lanes, chi2: Lanes) -> None:
    """Write `work.point`, with errors from `work.covariance`, which is overwritten."""
    terms, stride, numbers, covariance = job.terms, job.stride, job.numbers, work.covariance
    size, dof = 2 * terms + 1, degrees_of_freedom(job, work)
    values, errors, scales, places = work.move, work.below, work.above, work.downhill
    variance = where(dof > 0.0, chi2 / dof, nan)
    if job.shared:
        variance = splat(job.shared_variance)
    elif job.poisson or job.has_sigma:
        variance = splat(1.0)

    values[0], scales[0], places[0] = work.point[0], 1.0, 0.0
    for k in range(terms):
        a, b = 1 + k, 1 + terms + k
        scales[a], scales[b] = _refer_amplitude(job, work, a, b), 1.0 / work.span
        values[a] = where(work.point[a] == 0.0, 0.0, work.point[a] * scales[a])
        # Clipping makes a held or bounded rate come back to the last bit.
        values[b] = minimum(maximum(work.point[b] * scales[b], job.rate_floor[k]), job.rate_ceiling[k])
        faster = splat(0.0)
        for j in range(terms):
            other = work.point[1 + terms + j]
            faster += where((other > work.point[b]) | ((other == work.point[b]) & (j < k)), 1.0, 0.0)
        places[a], places[b] = faster + 1.0, faster + (1 + terms)
    for p in range(size):
        held = (work.lower[p] == work.upper[p]) & (covariance[p, p] == 0.0)
        error = sqrt(maximum(covariance[p, p], 0.0) * variance) * scales[p]
        errors[p] = where(held, 0.0, where(work.singular, inf, error))

    for p in range(size):
        value, error = values[p], errors[p]
        for q in range(1, size):
            if p > 0 and (q > terms) == (p > terms):
                value, error = (
                    where(places[q] == p, values[q], value),
                    where(places[q] == p, errors[q], error),
                )
        put(work, chosen, numbers, p * stride, value)
        put(work, chosen, numbers, (size + p) * stride, error)
    put(work, chosen, numbers, 2 * size * stride, chi2)
    put(work, chosen, job.status, 0, status)
    put(work, chosen, job.dof, 0, dof)
    for p in range(size if job.wants_covariance else 0):
        for q in range(size):
            entry = where(work.singular, nan, covariance[p, q] * variance * scales[p] * scales[q])
            entry = where((errors[p] == 0.0) | (errors[q] == 0.0), 0.0, entry)
            place = places[p] * size + places[q]
            for lane in range(WIDTH):
                if chosen[lane]:
                    job.covariance[int(place[lane]) * stride + work.rows[lane]] = entry[lane]


@kernel
def _refer_amplitude(job: Job, work: Work, a: int, b: int) -> Lanes:
    """The factor that takes amplitude a to the origin. Its dependence on rate b goes into the covariance."""
    one_pulse = job.period > 0 and not job.convolved
    if not one_pulse and not any_of(~(work.shift == 0.0)):
        return splat(1.0)
    rate, covariance, size = work.point[b], work.covariance, 2 * job.terms + 1
    half = exp(0.5 * rate * work.shift)  # squared, it overflows to inf where exp itself would saturate
    factor, log_slope = half * half, work.shift
    if one_pulse:
        period = job.period / work.span
        left = exp(-rate * period)
        factor, log_slope = factor * (1.0 - left), log_slope + period * left / (1.0 - left)
    coupling, moved = work.point[a] * log_slope, ~(log_slope == 0.0)
    for p in range(size):
        covariance[a, p] += where(moved, coupling * covariance[b, p], 0.0)
    for p in range(size):
        covariance[p, a] += where(moved, coupling * covariance[p, b], 0.0)
    return factor

"""One pass over the samples at `work.trial`: all that the solver ever learns about a curve.

With residuals r, weights w and the basis φ = (1, e_k, d_k), a sweep sets
    value = the objective      gradient = Σ w r φ      sums = Σ w φ φᵀ
    bend_k = Σ w r t d_k       bend_{N+k} = Σ w t d_k (least squares only)
"""

from collections.abc import Callable
from math import inf

from fastexp._kernels import decays
from fastexp._kernels.compiler import routine
from fastexp._kernels.decays import CONVOLVED, EVEN, STATE_ROWS, UNEVEN
from fastexp._kernels.elementary import exp, log
from fastexp._kernels.lanes import matrix, maximum, minimum, prefetch, splat, vectors, where
from fastexp._kernels.state import Job, Work
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import position

# Empty bins have no curvature. This share of the fullest bin's weight keeps few photons from being singular.
_LEAST_WEIGHT = 1e-4


@routine
def general_sweep(terms: int, grid: int, poisson: bool, weighted: bool) -> Callable[..., None]:
    size = 2 * terms + 1

    def sweep(job: Job, work: Work) -> None:
        y, weights, times, pulses, lead, step = (
            job.y.tile,
            job.weights,
            job.t,
            job.irf,
            job.irf_lead,
            job.step,
        )
        ahead, ahead_step = work.ahead, WIDTH * job.y.itemsize
        state, basis, linear = matrix(STATE_ROWS, terms), vectors(size), vectors(size)
        sums, gradient, bend = matrix(size, size), vectors(size), vectors(size)
        value, lowest, basis[0] = splat(0.0), splat(inf), 1.0
        least_model, expected = work.least_model, work.expected_weights
        least_weight = _LEAST_WEIGHT / work.highest
        for k in range(terms + 1):
            linear[k] = work.trial[k]
        if grid == EVEN:
            decays.begin_even(job, work, state, terms)
        elif grid == UNEVEN:
            decays.begin_uneven(work, state, terms)
        else:
            decays.begin_convolved(job, work, state, terms)

        for j in range(job.samples):
            prefetch(ahead + j * ahead_step)
            t = position(job, j) if grid == UNEVEN else splat(times[j])
            if grid == EVEN:
                decays.next_even(state, t, basis, terms)
            elif grid == CONVOLVED:
                decays.next_convolved(state, pulses[lead + j], step, basis, terms)
            else:
                decays.next_uneven(state, t, basis, terms)
            model = linear[0]
            for k in range(terms):
                model += linear[1 + k] * basis[1 + k]
            residual = y[j] - model

            if poisson:
                lowest = minimum(lowest, where(weights[j] > 0.0, model, inf) if weighted else model)
                inverse = 1.0 / maximum(model, least_model)
                ratio, pull = y[j] * inverse, residual * inverse
                misfit = y[j] * log(ratio) - residual
                weight = where(expected, inverse, ratio * inverse + least_weight)
            else:
                misfit, pull, weight = residual * residual, residual, splat(1.0)
            if weighted:
                misfit, pull, weight = misfit * weights[j], pull * weights[j], weight * weights[j]

            value += misfit
            for k in range(terms):
                bend[k] += (pull * t) * basis[1 + terms + k]
                if not poisson:
                    bend[terms + k] += (weight * t) * basis[1 + terms + k]
            for p in range(size):
                gradient[p] += pull * basis[p]
                for q in range(size):
                    if q <= p:
                        sums[p, q] += (weight * basis[q]) * basis[p]

        for p in range(size):
            work.gradient[p], work.bend[p] = gradient[p], bend[p]
            for q in range(size):
                if q <= p:
                    work.sums[p, q] = sums[p, q]
        work.value, work.lowest_model = where(lowest < 0.0, inf, 2.0 * value) if poisson else value, lowest

    return sweep


@routine
def plain_sweep(terms: int) -> Callable[..., None]:
    columns = terms + 1

    def sweep(job: Job, work: Work) -> None:
        """The same sums for plain least squares on an even grid, at a quarter of the work."""
        y, n, step, offset = job.y.tile, job.samples, job.step, work.trial[0]
        ahead, ahead_step = work.ahead, WIDTH * job.y.itemsize
        ratio, decay, amplitude = vectors(columns), vectors(columns), vectors(columns)
        once, twice, thrice = vectors(columns), vectors(columns), vectors(columns)
        ratio[0], value = 1.0, splat(0.0)
        for k in range(1, columns):
            ratio[k], decay[k], amplitude[k] = exp(-step * work.trial[terms + k]), 1.0, work.trial[k]
        for j in range(n):
            prefetch(ahead + j * ahead_step)
            residual = y[j] - offset
            for k in range(1, columns):
                residual -= amplitude[k] * decay[k]
            value += residual * residual
            once[0] += residual
            for k in range(1, columns):
                # Sums of sums give the moments in n - j with additions alone.
                once[k] += residual * decay[k]
                twice[k] += once[k]
                thrice[k] += twice[k]
                decay[k] *= ratio[k]
        work.value, work.gradient[0], work.sums[0, 0] = value, once[0], n
        for k in range(1, columns):
            work.gradient[k], work.gradient[terms + k] = once[k], step * (n * once[k] - twice[k])
            work.bend[k - 1] = step * step * (n * n * once[k] - (2 * n + 1) * twice[k] + 2.0 * thrice[k])

        # Σ qʲ, Σ j qʲ and Σ j² qʲ by doubling the length, which unlike the closed forms never cancels.
        top_bit = 0
        while n >> (top_bit + 1):
            top_bit += 1
        for a in range(1, columns):
            power, plain, first, second = (
                vectors(columns),
                vectors(columns),
                vectors(columns),
                vectors(columns),
            )
            for b in range(columns):
                power[b], plain[b] = ratio[a] * ratio[b], 1.0
            for bit in range(top_bit - 1, -1, -1):
                half, odd = float(n >> (bit + 1)), (n >> bit) & 1
                for b in range(columns):
                    second[b] += power[b] * (second[b] + 2.0 * half * first[b] + half * half * plain[b])
                    first[b] += power[b] * (first[b] + half * plain[b])
                    plain[b] += power[b] * plain[b]
                    power[b] *= power[b]
                    if odd:
                        second[b] += 4.0 * half * half * power[b]
                        first[b] += 2.0 * half * power[b]
                        plain[b] += power[b]
                        power[b] *= ratio[a] * ratio[b]
            work.bend[terms + a - 1] = step * step * second[0]
            for b in range(columns):
                work.sums[a, b], work.sums[terms + a, b] = plain[b], step * first[b]
                if b:
                    work.sums[terms + a, terms + b] = step * step * second[b]

    return sweep

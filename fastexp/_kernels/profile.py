"""What each curve says about rates that all curves share."""

from collections.abc import Callable

from fastexp._kernels.compiler import routine
from fastexp._kernels.lanes import call, flush_denormals, gather, restore_denormals, splat
from fastexp._kernels.linear import LEAST_PIVOT, eliminate
from fastexp._kernels.state import LEAST_MODEL, Job, Work
from fastexp._kernels.steps import assemble
from fastexp._kernels.target import WIDTH
from fastexp._kernels.tiles import take_rows


@routine
def profiler() -> Callable[..., None]:
    def profile(job: Job, work: Work) -> None:
        """At `job.points`, with the offset and amplitudes eliminated, in the user's units.

        Each curve's `job.extras` become N + 1 rows of N: the information on the rates (its lower
        triangle), then the downhill half-gradient.
        """
        mode, terms, system = flush_denormals(), job.terms, work.hessian
        size = 2 * terms + 1
        work.expected_weights, work.wants_value, work.least_model = True, False, LEAST_MODEL
        for first in range(0, job.count, WIDTH):
            if job.cancelled[0]:
                break
            take_rows(job, work, first)
            call(job.fill, job, work)
            for p in range(size):
                work.trial[p] = gather(job.points, work.rows, size, p)
            call(job.sweep, job, work)
            assemble(job, work, splat(False))
            for p in range(size):
                system[size, p] = work.downhill[p]
            for k in range(terms + 1):
                inside = (work.trial[k] > work.lower[k]) & (work.trial[k] < work.upper[k])
                eliminate(system, size + 1, k, inside & (system[k, k] > LEAST_PIVOT * work.sums[k, k]))
            for p in range(terms + 1):
                for q in range(min(p + 1, terms)):
                    entry = (
                        system[1 + terms + p, 1 + terms + q]
                        * work.span
                        * (work.span if p < terms else splat(1.0))
                    )
                    for lane in range(WIDTH):
                        job.extras[(work.rows[lane] * (terms + 1) + p) * terms + q] = entry[lane]
        restore_denormals(mode)

    return profile

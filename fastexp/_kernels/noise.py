"""The noise models: what one sample adds to a sweep."""

from math import inf

from fastexp._kernels.compiler import fragment, kernel
from fastexp._kernels.elementary import log
from fastexp._kernels.lanes import Lanes, Vectors, any_of, maximum, minimum, splat, where
from fastexp._kernels.state import Job, Work

# The entries of a tally.
MISFIT, LOWEST_MODEL, LEAST_MODEL, LEAST_WEIGHT, EXPECTED, WANTS_VALUE, TALLY_SIZE = range(7)

# Empty bins have no curvature. This share of the fullest bin's weight keeps few photons from being singular.
_LEAST_WEIGHT = 1e-4


@fragment
def begin_tally(work: Work, tally: Vectors) -> None:
    tally[WANTS_VALUE] = where(work.wants_value, 1.0, 0.0)
    tally[LOWEST_MODEL], tally[LEAST_MODEL] = inf, work.least_model
    tally[LEAST_WEIGHT], tally[EXPECTED] = (
        _LEAST_WEIGHT / work.highest,
        where(work.expected_weights, 1.0, 0.0),
    )


@fragment
def weigh_sample(
    tiles: tuple[Vectors, Vectors, Vectors],
    j: int,
    model: Lanes,
    tally: Vectors,
    poisson: bool,
    weighted: bool,
) -> tuple[Lanes, Lanes]:
    """The objective's downhill slope and its curvature, by the model's value at sample j, both halved."""
    y, weights, ratios = tiles
    residual, weight = y[j] - model, weights[j] if weighted else splat(1.0)
    if poisson:
        tally[LOWEST_MODEL] = minimum(tally[LOWEST_MODEL], where(weight > 0.0, model, inf))
        inverse = 1.0 / maximum(model, tally[LEAST_MODEL])
        ratio = y[j] * inverse
        slope = weight * (ratio - 1.0)
        curvature = weight * where(tally[EXPECTED] > 0.0, inverse, ratio * inverse + tally[LEAST_WEIGHT])
        if any_of(tally[WANTS_VALUE] > 0.0):
            ratios[j] = ratio
            tally[MISFIT] += weight * residual
    else:
        slope, curvature = weight * residual, weight
        tally[MISFIT] += slope * residual
    return slope, curvature


@fragment
def end_tally(job: Job, work: Work, tally: Vectors, poisson: bool) -> None:
    work.value, work.lowest_model = tally[MISFIT], tally[LOWEST_MODEL]
    if poisson:
        _find_deviance(job, work)


@kernel
def _find_deviance(job: Job, work: Work) -> None:
    """The logarithms cost as much as all the rest of a sweep, so they are taken only on demand."""
    y, ratios, total = job.y.tile, job.ratios, splat(0.0)
    for j in range(job.samples if any_of(work.wants_value) else 0):
        total += y[j] * log(ratios[j])
    work.value = where(work.lowest_model < 0.0, inf, 2.0 * (total - work.value))

"""The one solver: a projected Newton method in a trust region, for every grid and noise model.

Lanes start and finish at different times, so its state is kept for each lane, in `work`.
"""

from math import inf

from fastexp._kernels.compiler import kernel
from fastexp._kernels.lanes import Lanes, Mask, any_of, maximum, minimum, splat, sqrt, where
from fastexp._kernels.state import Job, Work
from fastexp._kernels.steps import assemble, bounded_step, confine, project
from fastexp._kernels.verdict import degrees_of_freedom

_EPSILON = 2.0**-52
_MOST_SWEEPS = 200
_BACKTRACK = 0.35
_UNCHECKED_REACH = 1e-3
_COASTING_GAIN = 1e-3
# A step that changes a rate by a tenth, and chi2 by less than this, shows that the data do not fix that rate.
_FLAT_GAIN = 2e-3


@kernel
def begin(job: Job, work: Work, fresh: Mask) -> None:
    """Start the lanes that have a new curve, from `work.trial`."""
    work.objective, work.gain = where(fresh, inf, work.objective), where(fresh, inf, work.gain)
    work.radius, work.share = where(fresh, 1.0, work.radius), where(fresh, 1.0, work.share)
    work.sweeps, work.reach = where(fresh, 0.0, work.sweeps), where(fresh, 0.0, work.reach)
    work.contraction = where(fresh, 1.0, work.contraction)
    work.busy |= fresh
    work.stalled &= ~fresh
    work.coasting &= ~fresh
    work.expected_weights |= fresh
    work.hasty = (work.hasty & ~fresh) | (fresh & job.hasty)
    _ask_for_values(work)
    if job.poisson:
        # With no offset, a photon in the tail is all but impossible, and the first steps are wasted.
        lifted = minimum(maximum(work.trial[0], 0.01 * work.total / work.used), work.upper[0])
        work.trial[0] = where(fresh, lifted, work.trial[0])
    for p in range(2 * job.terms + 1):
        work.trial[p] = minimum(maximum(work.trial[p], work.lower[p]), work.upper[p])
        work.point[p] = where(fresh, work.trial[p], work.point[p])
        work.step[p] = where(fresh, 0.0, work.step[p])


@kernel
def _ask_for_values(work: Work) -> None:
    """Hasty lanes go without the objective until the sweep that should be their last."""
    work.wants_value = (
        work.busy & (~work.hasty | (work.expected_weights & (work.sweeps > 0.0))) & ~work.coasting
    )


@kernel
def _rounding(job: Job, work: Work) -> tuple[Lanes, Lanes]:
    """The weighted sum of squares of the model's rounding errors, and that of the model's parts."""
    terms, sums, trial = job.terms, work.sums, work.trial
    energy, drift = trial[0] * sums[0, 0] * trial[0], splat(0.0)
    for k in range(1, terms + 1):
        energy += trial[k] * sums[k, k] * trial[k]
        drift += trial[k] * sums[terms + k, terms + k] * trial[k]
    # On an even grid, the ratio's last bit is raised to the power of the sample's number.
    return _EPSILON**2 * (16.0 * energy + job.samples * drift * job.samples), energy


@kernel
def advance(job: Job, work: Work) -> None:
    """Judge the sweep at `work.trial`. Then finish, step on, or step back."""
    terms, busy, first = job.terms, work.busy, ~(work.objective < inf)
    size, corrected, doubt = 2 * terms + 1, splat(0.0), splat(0.0)
    if not job.poisson:
        corrected, doubt = project(job, work)
    dof = maximum(degrees_of_freedom(job, work), 1.0)
    measured = maximum(work.value - corrected, 0.0) + doubt
    value = where(work.coasting, maximum(work.objective - work.gain, 0.0), dof)
    value = where(work.wants_value | (work.lowest_model < 0.0), measured, value)
    rounding, energy = _rounding(job, work)
    # Amplitudes that were far off leave too few digits. Those rates are swept again with the new ones.
    again = busy & (doubt > 1e-3 * value + rounding) & (doubt < inf) & (work.sweeps < _MOST_SWEEPS)
    busy &= ~again
    slack = rounding + 2.0 * sqrt(value) * sqrt(rounding) + 1e-14 * value
    if job.poisson:
        slack += 1e-14 * energy
    accepted = busy & (value < inf) & ((value <= work.objective + slack) | work.hasty)

    predicted = work.gain * work.share
    poor = ~first & ~work.hasty & ((work.share < 1.0) | (work.objective - value + slack < 0.25 * predicted))
    radius = where(poor, maximum(0.5 * work.reach * work.share, 0.01), minimum(2.0 * work.radius, 1.0))
    work.radius = where(accepted, radius, work.radius)

    # Newton's extra terms mislead far from the optimum, and belong with the observed weights.
    newton = ~work.expected_weights if job.poisson else corrected < 0.25 * value
    confine(job, work, work.radius)
    while True:
        assemble(job, work, newton)
        gain = bounded_step(work, work.hessian, work.downhill, size)
        if not any_of(accepted & newton & ~work.definite):
            break
        newton &= work.definite
    reach = splat(0.0)
    for p in range(1 + terms, size):
        reach = maximum(reach, abs(work.move[p]) / (abs(work.trial[p]) + 1.0))

    # Steps that shrink fast need no other check. Where they do not, the last one is taken back.
    misled = busy & work.hasty & ~first & ~(accepted & (gain < 0.25 * work.gain))
    accepted &= ~misled

    # `gain` is the squared length of the step in standard errors, times this variance.
    variance = value / dof
    if job.poisson or job.has_sigma:
        variance = minimum(variance, 1.0)
    inside = reach < 0.66 * work.radius
    contraction = where(work.share < 1.0, 1.0, minimum(maximum(gain / work.gain, 1e-3), 1.0))
    work.contraction = where(accepted & ~first & work.stepped_so, contraction, work.contraction)
    # The last step is taken unchecked, so what counts is the next. It must hardly move the errors, though.
    foreseen = where((newton | job.poisson) & (reach < _UNCHECKED_REACH), work.contraction, 1.0) * gain
    small = (foreseen <= job.tolerance * job.tolerance * variance) & inside | (gain <= rounding) & inside
    small |= (gain <= slack) & (gain > 0.8 * work.gain) & inside
    small |= work.stalled & (gain <= 1e-4 * variance + 10.0 * slack)
    flat = ((gain < _FLAT_GAIN * variance) & (reach > 0.1)) | ((gain < 1e-5 * variance) & ~inside)
    tired = work.stalled | (work.sweeps >= _MOST_SWEEPS)
    work.stepped_so = work.expected_weights | (not job.poisson)
    if job.poisson:
        # Steps are best with the observed weights, but errors need the expected ones: those come last.
        # Without limits, only the expected weights keep the model above 0.
        ready = work.expected_weights & (~first | tired)
        next_gain = gain * contraction * contraction
        near = small | flat | tired | (next_gain <= job.tolerance * variance) | (not job.nonnegative)
        near &= ~first | (not job.nonnegative)
        work.expected_weights = (accepted & near) | (~accepted & work.expected_weights)
    else:
        ready = (corrected <= 1e4 * value + rounding) | tired
    finished = accepted & ready & (small | flat | tired)
    if any_of(finished):
        _finish(job, work, finished, small, flat)

    for p in range(size):
        work.point[p] = where(accepted, work.trial[p], work.point[p])
        work.step[p] = where(accepted, where(flat & ~small, 0.0, work.move[p]), work.step[p])
    work.objective = where(
        accepted, where(finished & small, maximum(value - gain, 0.0), value), work.objective
    )
    work.gain, work.reach = where(accepted, gain, work.gain), where(accepted, reach, work.reach)
    work.share = where(accepted, 1.0, where(again, work.share, work.share * _BACKTRACK))
    work.sweeps += 1.0
    work.busy &= ~finished
    known = work.wants_value | work.coasting
    work.coasting = work.hasty & known & accepted & (gain < _COASTING_GAIN * variance)
    work.hasty &= (~known | work.coasting) & ~misled
    _step_back(job, work, busy & ~accepted & ~misled, first, slack)
    _return_to_point(work, misled)
    _ask_for_values(work)
    for p in range(size):
        trial = minimum(maximum(work.point[p] + work.share * work.step[p], work.lower[p]), work.upper[p])
        work.point[p] = where(finished & small, trial, work.point[p])
        work.trial[p] = where(again, work.trial[p], trial)


@kernel
def _finish(job: Job, work: Work, finished: Mask, small: Mask, flat: Mask) -> None:
    """Keep the Fisher information for the errors, since the next sweep overwrites the sums."""
    assemble(job, work, splat(False))
    for p in range(2 * job.terms + 1):
        for q in range(p + 1):
            work.information[p, q] = where(finished, work.hessian[p, q], work.information[p, q])
    work.offset_pull = where(finished, work.downhill[0], work.offset_pull)
    work.converged = (finished & (small | flat)) | (~finished & work.converged)


@kernel
def _return_to_point(work: Work, chosen: Mask) -> None:
    work.expected_weights |= chosen
    work.share, work.objective = where(chosen, 0.0, work.share), where(chosen, inf, work.objective)


@kernel
def _step_back(job: Job, work: Work, rejected: Mask, first: Mask, slack: Lanes) -> None:
    """Deal with the lanes for which a shorter step will not do."""
    if not any_of(rejected):
        return
    # Where nothing is left to gain, one more sweep at the best point ends the descent.
    stalled = (
        rejected & ~first & ((work.share < 1e-5) | (work.gain * work.share < 0.1 * slack) & (slack < inf))
    )
    work.stalled |= stalled
    _return_to_point(work, stalled)

    # A start that predicts negative counts is lifted. Any other bad start is given up.
    lifted = rejected & first & (work.lowest_model < 0.0) & (work.sweeps < 20.0) & job.poisson
    work.point[0] = where(lifted, work.point[0] - 1.5 * work.lowest_model, work.point[0])
    for p in range(1, job.terms + 1):
        shrinks = lifted & (work.point[p] < 0.0) & (not job.fit_offset)
        work.point[p] = where(shrinks, (1.0 - 0.05 * work.sweeps) * work.point[p], work.point[p])
    abandoned = rejected & first & ~lifted
    work.busy &= ~abandoned
    work.converged &= ~abandoned

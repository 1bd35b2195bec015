"""Rates that all curves share: where their search starts, and whether its outcome can be trusted."""

import warnings

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.batch import Batch
from fastexp._fitting.problem import Problem
from fastexp._fitting.search import Search
from fastexp._fitting.solve import solve_block
from fastexp._fitting.strays import Norm
from fastexp._fitting.survey.cohort import Cohort, HeldCohort
from fastexp._fitting.survey.exact import Exact, add_up, exact_sum
from fastexp._fitting.survey.joint import JointFit, Trial, joint_variance
from fastexp._fitting.survey.protocol import RunPass
from fastexp._fitting.survey.terms_needed import need_all_terms
from fastexp._fitting.wild import FEWEST_CURVES
from fastexp._kernels.task import SPAN
from fastexp._status import Status, is_usable

_SAMPLED_CURVES, _FEWEST_SAMPLED, _SAMPLES = 256, 64, 2**16
_VAGUE = 0.1  # an error, as a share of its rate
_MOST_SUMS = 32  # inputs, whose summed curves give the start
_A_FEW = 8  # curves
_MOST_INFORMATION = 0.8  # If more than a few strays hold this share, they are what was being measured.


def shared_rates(problem: Problem, run: RunPass) -> Problem:
    is_wanted = problem.options.shared and not problem.shares_by_label
    return rates_of_all(Cohort.of(problem, run), "curves") if is_wanted else problem


def rates_of_all(cohort: Cohort, noun: str) -> Problem:
    problem, run, held = cohort.problem, cohort.run, cohort.problem.held_rates
    if len(held) == problem.options.term_count:
        return problem
    start, unit, start_errors = _start(problem, cohort)
    few = None
    if not problem.is_trial and sum(cohort.counts) >= FEWEST_CURVES:
        few = cohort.sample(min(max(_SAMPLES // problem.shape[-1], _FEWEST_SAMPLED), _SAMPLED_CURVES))
    joint = JointFit(problem, run, unit, sample=few)
    (trial, rates, converged), norm = joint.descend(start), None
    if few and (trial.is_doubtful or not converged) and (norm := _consensus(few, rates, unit)):
        outcome = JointFit(problem, run, unit, norm).descend(np.ravel(norm.rates))
        if _is_better(joint, trial, *outcome, noun):
            trial, rates, converged = outcome
        else:
            norm = None
    free_information = joint.honest_information(trial)
    information = np.pad(free_information, (len(held), 0))
    variance = joint_variance(problem, trial)
    status = joint.status(rates, free_information / variance, converged)
    if norm:  # The summed curve holds the strays, so it proves nothing.
        start_errors = None

    def starts(fewer: Problem) -> tuple[Floats, float]:
        start, unit, _ = _start(fewer, cohort)
        return start[None], unit

    is_proven = status == Status.UNRESOLVED or start_errors is not None
    if not (is_proven or need_all_terms(problem, run, [trial], norm, starts)[0]):
        status = Status.UNRESOLVED
    if start_errors is not None and not problem.noise.MAGNITUDES:  # Their sum lies on a higher floor.
        _warn_of_bias(problem, rates, start, start_errors, trial.at_bound > 0.1 * trial.curves)
    found = problem.knowing(rates=[*held, *rates.tolist()], status=int(status))
    return found.knowing(
        information=information.tolist(), variance=variance, norm=norm.stored if norm else None
    )


def _consensus(few: HeldCohort, rates: Floats, unit: float) -> Norm | None:
    """The norm at the rates of most of a sample. Its brightest and worst curves have no say at first."""
    problem, joint = few.problem, JointFit(few.problem, few.run, unit)
    curves = few.profiles(joint.holding(rates[None]))
    if curves.fitted.sum() < FEWEST_CURVES:
        return None
    modest = curves.fitted.copy()
    for sizes in (curves.chi2, np.einsum("kki->i", curves.tables[0, :-1])):
        modest &= sizes <= np.quantile(sizes[curves.fitted], 0.8, method="lower")
    others = few.masked(modest)
    rates = JointFit(problem, others.run, unit).descend(_start(problem, others)[0])[1]
    for _ in range(2):
        rates = JointFit(problem, few.run, unit, joint.norm(rates, few)).descend(rates)[1]
    return joint.norm(rates, few)


def _is_better(joint: JointFit, whole: Trial, rest: Trial, rates: Floats, converged: bool, noun: str) -> bool:
    """Whether to take the fit without the strays. If they matter, it warns either way."""
    strays = round(whole.curves - rest.curves)
    change = rates - np.sort(whole.rates)[rates.argsort().argsort()]  # The terms may have changed places.
    if not (converged and 0 < strays < rest.curves and joint.matters(whole, rest, change)):
        return False
    if not (joint.errors(rest) < _VAGUE * np.abs(rates)).all():  # The others may be nothing but noise.
        return False
    sizes = [np.diag(trial.information) @ trial.rates**2 for trial in (rest, whole)]
    which = f"{strays:,} of {whole.curves:,.0f} {noun}"
    if strays > _A_FEW and sizes[0] < (1 - _MOST_INFORMATION) * sizes[1]:
        others = ", ".join(f"{rate:.4g}" for rate in np.sort(rates)[::-1])
        text = f"The shared rates are set by {which}, which are bright outliers. The others have {others}. "
        warnings.warn(text + "Mask either kind, or do not share the rates.", stacklevel=6)
        return False
    text = f"Left out of the shared rates: {which}, which are outliers among the fits with those rates. "
    warnings.warn(text + "Their own amplitudes may be wrong: look at their misfit.", stacklevel=6)
    return True


def _start(problem: Problem, cohort: Cohort) -> tuple[Floats, float, Floats | None]:
    """Free rates, the rate 1 / span, and errors: the summed curves', or else a mean of the curves' own."""
    free = problem.options.term_count - len(problem.held_rates)
    if found := _start_from_sums(problem, cohort):
        return found
    sums = add_up(cohort.run, _add_own_rates, problem)
    curves, spans, usable = sums[:3]
    unit = 1 / problem.grid.span if problem.grid else curves / spans if curves else 1.0
    return unit * (np.sinh(sums[3:] / usable) if usable else 2 * 4.0 ** np.arange(free)[::-1]), unit, None


def _start_from_sums(problem: Problem, cohort: Cohort) -> tuple[Floats, float, Floats] | None:
    held, free = problem.held_rates, problem.options.term_count - len(problem.held_rates)
    numbers = [k for k, own in enumerate(cohort.problems) if own.grid]
    numbers = numbers[:: -(-len(numbers) // _MOST_SUMS) or 1]
    sums = [cohort.summed(k).posed(cohort.carried(problem, k)) for k in numbers]
    fits = [(fit, ~np.isin(fit.rate, held)) for fit in (solve_block(*own, 1) for own in sums)]
    found = [(fit.rate[is_free], fit.rate_err[is_free]) for fit, is_free in fits if fit.ok]
    if not (found := [own for own in found if len(own[0]) == free]):
        return None
    first = sums[0][0]
    assert first.grid is not None
    unit = 1 / first.grid.span
    if len(sums) == 1:
        return found[0][0], unit, found[0][1]
    joint = JointFit(first, HeldCohort.holding(sums).run, unit)
    trial, rates, _ = joint.descend(np.median([own[0] for own in found], axis=0))
    return rates, unit, joint.errors(trial)


def _warn_of_bias(
    problem: Problem, rates: Floats, summed_rates: Floats, errors: Floats, bounded: bool
) -> None:
    """More faint curves do not average out what a bound or a wrong noise model does to each of them."""
    gaps = np.abs(np.sort(rates)[::-1] - summed_rates)
    worst = np.abs(gaps / summed_rates)[gaps > 3 * errors].max(initial=0)
    if worst > (0.01 if bounded else 0.1):
        cause = "The curves may not share their rates."
        if bounded and problem.options.keeps_nonnegative:
            hold = "Hold the offset, bin" if problem.options.offset == "fit" else "Bin more"
            cause = (
                "Many offsets or amplitudes stop at 0, which biases them. "
                f"{hold}, or set nonnegative=False (--signed)."
            )
        elif problem.noise.QUADRATIC and not problem.weighted:
            cause = "The curves may not share their rates, or be counts, which need noise='poisson'."
        warnings.warn(
            f"The shared rates differ from the summed curve's by up to {worst:.0%}. {cause}", stacklevel=6
        )


def _add_own_rates(problem: Problem, batch: Batch) -> Exact:
    terms, rows = problem.options.term_count, batch.rows
    stages = Search(problem, batch).solve(terms, rows)
    spans = np.broadcast_to(batch.frames[SPAN], len(batch.y))[rows]
    usable = rows[is_usable(stages.results["status"][rows])]
    rates = np.sort(stages.ledger.points[stages.layout.linear + len(problem.held_rates) :, usable].T)[:, ::-1]
    sums = exact_sum(np.c_[np.ones(len(usable)), np.arcsinh(rates)])
    return np.r_[exact_sum(np.c_[np.ones(len(rows)), spans]), sums]

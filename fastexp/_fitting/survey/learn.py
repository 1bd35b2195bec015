"""All surveys, in their order. A new one is listed here, and keeps what it finds in a field of `Learnt`."""

from fastexp._fitting.problem import Problem
from fastexp._fitting.survey.by_label import rates_by_label
from fastexp._fitting.survey.estimate import estimated_response
from fastexp._fitting.survey.held_offset import offset_of_sums
from fastexp._fitting.survey.noise_level import response_above_the_floor, rician_sigma
from fastexp._fitting.survey.pooled import pooled_background
from fastexp._fitting.survey.pooled_rates import allow_for_background, rates_from_patches
from fastexp._fitting.survey.protocol import RunPass, Survey, Tally
from fastexp._fitting.survey.screen import wild_curves
from fastexp._fitting.survey.shared import shared_rates
from fastexp._fitting.survey.shift import response_shift
from fastexp._fitting.survey.summed import summed_window

# Those of what is an input's own, even if it shares its rates with others.
OWN_SURVEYS: tuple[Survey, ...] = (
    wild_curves,
    summed_window,
    estimated_response,
    response_shift,
    response_above_the_floor,
    rician_sigma,
    offset_of_sums,
    pooled_background,
)
SURVEYS = (*OWN_SURVEYS, rates_from_patches, shared_rates, rates_by_label, allow_for_background)


def learn(problem: Problem, run: RunPass, shares_rates: bool = True) -> Problem:
    run = only_once(run)
    for survey in (SURVEYS if shares_rates else OWN_SURVEYS) if all(problem.shape) else ():
        problem = survey(problem, run)
    return problem


def only_once(run: RunPass) -> RunPass:
    """One that runs no pass twice."""
    tallies: dict[str, Tally] = {}
    return lambda this: tallies.get(this.key) or tallies.setdefault(this.key, run(this))

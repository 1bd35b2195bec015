"""Rates that several inputs share. All else, such as the shift and the background, is each one's own."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastexp._errors import InputError
from fastexp._fitting.least_squares import normal_inverse
from fastexp._fitting.problem import Problem
from fastexp._fitting.survey.by_label import rates_of_labels
from fastexp._fitting.survey.cohort import JOINTLY_LEARNT, Cohort, HeldCohort
from fastexp._fitting.survey.joint import JointFit, Trial
from fastexp._fitting.survey.pooled_rates import allowing_for
from fastexp._fitting.survey.shared import rates_of_all
from fastexp._status import Status
from fastexp._text import some_of

_FAR, _CLEAR = 0.1, 5  # An input differs by this share of a rate, and by so many of its own errors.


def learn_together(cohort: Cohort, names: Sequence[str]) -> dict[str, Any]:
    """The fields of `Learnt` that all inputs then have in common."""
    _refuse_mixtures(cohort.problems, names)
    found = rates_of_labels(cohort) if cohort.problem.shares_by_label else rates_of_all(cohort, "curves")
    if found.learnt.rates:
        rates = np.array(found.learnt.rates[len(cohort.problem.held_rates) :])
        trials = {k: _of_sum(cohort, k, rates) for k, own in enumerate(cohort.problems) if own.grid}
        if found.learnt.status != Status.UNRESOLVED and len(names) > 1:
            _warn_of_odd_inputs({names[k]: trial for k, trial in trials.items()}, len(names))
        found = _allow_for_backgrounds(found, cohort, {k: trial for k, (trial, _) in trials.items()})
    return {name: getattr(found.learnt, name) for name in JOINTLY_LEARNT}


def _refuse_mixtures(problems: Sequence[Problem], names: Sequence[str]) -> None:
    first = problems[0]
    for name, problem in zip(names, problems, strict=True):
        if problem.noise is not first.noise:
            raise InputError(
                f"together needs one noise model, but that is {first.options.noise} for {names[0]}, and "
                f"{problem.options.noise} for {name}. Give noise (--noise)."
            )
        if problem.shares_by_label != first.shares_by_label:
            raise InputError(
                f"Only one of {names[0]} and {name} has a window for each curve, so they cannot be fitted "
                "together. Give a window that suits both."
            )


def _of_sum(cohort: Cohort, number: int, rates: Any) -> tuple[Trial, Any]:
    """How an input's summed curve fits at the shared rates, and the errors of its own rates."""
    problem, block = cohort.summed(number).posed(cohort.problems[number])
    assert problem.grid is not None
    joint = JointFit(problem, HeldCohort.holding([(problem, block)]).run, 1 / problem.grid.span)
    trial = joint.trial_at(rates)
    gain = float(trial.downhill @ normal_inverse(trial.information) @ trial.downhill)
    return trial, joint.errors(replace(trial, chi2=max(trial.chi2 - gain, 0.01 * trial.chi2)))


def _warn_of_odd_inputs(sums: dict[str, tuple[Trial, Any]], inputs: int) -> None:
    """A whole input that differs need not show in the misfit of any of its faint curves."""
    odd = []
    for name, (trial, errors) in sums.items():
        step = np.abs(normal_inverse(trial.information) @ trial.downhill)
        odd += [name] * bool(((step > _FAR * np.abs(trial.rates)) & (step > _CLEAR * errors)).any())
    if odd:
        warnings.warn(
            f"The shared rates do not suit {len(odd):,} of {inputs:,} inputs, whose own differ by more than "
            f"about {_FAR:.0%}: {some_of(odd)}. Check their x and their response, or fit them apart.",
            stacklevel=2,
        )


def _allow_for_backgrounds(found: Problem, cohort: Cohort, trials: dict[int, Trial]) -> Problem:
    """Each pooled background errs by itself, and moves the rates by its input's share of the information."""
    whole = np.sum([trial.information for trial in trials.values()], axis=0)
    for k, trial in trials.items():
        if effect := cohort.problems[k].learnt.background_effect:
            found = allowing_for(found, effect, normal_inverse(whole) @ trial.information)
    return found

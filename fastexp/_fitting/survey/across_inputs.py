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
from fastexp._fitting.survey.input_noise import with_noise_levels
from fastexp._fitting.survey.joint import JointFit, Trial
from fastexp._fitting.survey.pooled_rates import allowing_for, is_of_patches
from fastexp._fitting.survey.shared import rates_of_all
from fastexp._status import Status
from fastexp._text import some_of

_FAR, _CLEAR = 0.1, 5  # An input differs by this share of a rate, and by so many of its own errors.


def learn_together(cohort: Cohort, names: Sequence[str]) -> list[dict[str, Any]]:
    """For each input, the fields of `Learnt` that describe the shared rates."""
    _refuse_mixtures(cohort.problems, names)
    if cohort.problem.shares_by_label:
        found = rates_of_labels(cohort)
    elif any(map(is_of_patches, cohort.problems)):
        found = rates_of_all(cohort, "patches of pixels").knowing(norm=None)
    else:
        found = rates_of_all(cohort, "curves")
    found, variances = with_noise_levels(found, cohort, names)
    if found.learnt.rates:
        rates = np.array(found.learnt.rates[len(cohort.problem.held_rates) :])
        trials = {k: _of_sum(cohort, k, rates) for k, own in enumerate(cohort.problems) if own.grid}
        if found.learnt.status == Status.OK and len(names) > 1:
            _warn_of_odd_inputs({names[k]: trial for k, trial in trials.items()}, len(names))
        found = _allow_for_backgrounds(found, cohort, {k: trial for k, (trial, _) in trials.items()})
    common = {name: getattr(found.learnt, name) for name in JOINTLY_LEARNT}
    if variances is None:
        return [common] * len(names)
    # The rates' covariance is the variance over the information, and is the same in all inputs.
    precision = np.array(found.learnt.information) / found.learnt.variance
    return [common | {"variance": own, "information": (own * precision).tolist()} for own in variances]


def _refuse_mixtures(problems: Sequence[Problem], names: Sequence[str]) -> None:
    for name, problem in zip(names, problems, strict=True):
        if problem.shares_by_label != problems[0].shares_by_label:
            raise InputError(
                f"Only one of {names[0]} and {name} has a window for each curve, so they cannot be fitted "
                "together. Give a window that suits both."
            )


def _of_sum(cohort: Cohort, number: int, rates: Any) -> tuple[Trial, Any]:
    """How an input's summed curve fits at the shared rates, and the errors of its own rates."""
    problem, block = cohort.summed(number).posed(cohort.problems[number])
    assert problem.grid is not None
    joint = JointFit(problem, HeldCohort.holding([(problem, block)]).run, 1 / problem.grid.span)
    (trial,) = joint.trials_at(rates[None])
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

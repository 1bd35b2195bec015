"""Inputs that share their rates may differ in their noise, which least squares takes to be one."""

import warnings
from collections.abc import Sequence

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.least_squares import normal_inverse
from fastexp._fitting.problem import Problem
from fastexp._fitting.strays import Norm
from fastexp._fitting.survey.cohort import Cohort
from fastexp._fitting.survey.joint import JointFit, Trial

_FAR, _CLEAR = 1.5, 4.5  # A variance differs by this factor, and by so many of its own errors.


def with_noise_levels(
    found: Problem, cohort: Cohort, names: Sequence[str]
) -> tuple[Problem, list[float] | None]:
    """Where the inputs clearly differ: the rates' honest errors, and each input's own variance."""
    learnt, held = found.learnt, len(cohort.problem.held_rates)
    if found.knows_variance or len(names) < 2 or not (learnt.rates or learnt.by_label):
        return found, None
    rates = np.array(learnt.by_label["rates"] if learnt.by_label else [(learnt.rates or [])[held:]])

    def trials(without: Norm | None) -> list[list[Trial]]:
        return [JointFit(cohort.problem, run, 1.0, without).trials_at(rates) for run in cohort.apart()]

    counted = trials(norm := Norm.learnt_by(found))
    chi2, dof = _squares(counted)
    if norm:  # A noisy input may have been taken for strays altogether.
        all_chi2, all_dof = _squares(trials(None))
        chi2, dof = np.where(2 * dof < all_dof, [all_chi2, all_dof], [chi2, dof])
    with np.errstate(all="ignore"):
        usual = chi2.sum() / dof.sum()
        variances = np.where((dof > 0) & (chi2 > 0), chi2 / dof, usual)
        excess = np.abs(np.log(variances / usual))
    if not (excess > np.maximum(np.log(_FAR), _CLEAR * np.sqrt(2 / dof.clip(1)))).any():
        return found, None
    low, high = (f"{variances[k] ** 0.5:.3g} in {names[k]}" for k in (variances.argmin(), variances.argmax()))
    harm = (
        "error bars are too small for the noisy ones"
        if learnt.by_label
        else "rates are less precise than they could be"
    )
    warnings.warn(
        f"The scatter about the fit differs between the inputs, from {low} to {high}. All count alike in the "
        f"shared rates, so the {harm}. If that scatter is noise, give sigma (--sigma).",
        stacklevel=2,
    )
    if learnt.by_label:
        return found, None
    curvatures = np.array([trial.information for (trial,) in counted])
    whole = curvatures.sum(axis=0)
    sandwich = whole @ normal_inverse(np.tensordot(variances, curvatures, 1)) @ whole
    return found.knowing(information=np.pad(sandwich, (held, 0)).tolist(), variance=1.0), variances.tolist()


def _squares(trials: list[list[Trial]]) -> Floats:
    """Each input's chi2 and its degrees of freedom, which the shared rates hardly lessen."""
    return (
        np.array([[(own.chi2, own.dof + len(own.rates)) for own in labels] for labels in trials])
        .sum(axis=1)
        .T
    )

"""The joint optimum of rates that curves share, with each curve's offset and amplitudes projected out.

Each trial of the rates is one pass over the input, of which only a few sums are kept for each label.
Rates that all curves share are those of one label.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.batch import Batch
from fastexp._fitting.least_squares import is_positive_definite, normal_inverse
from fastexp._fitting.problem import Problem
from fastexp._fitting.strays import Norm, Profiles, holding
from fastexp._fitting.survey.cohort import HeldCohort
from fastexp._fitting.survey.exact import Exact, add_up, exact_sums
from fastexp._fitting.survey.protocol import RunPass
from fastexp._kernels.terms.rated import LEAST_DECAY_IN_A_PERIOD
from fastexp._status import Status

_MOST_PASSES = 80
_CHI2_ERROR = 1e-4  # that its own fit leaves in each curve's chi2, in variances
_LONGEST_REACH = 0.6  # of a step, as a share of a rate
# A Newton step too short to move the errors misses by less than this many times its reach, as a share.
_NEWTON_REACH, _NEWTON_ERROR = 3e-3, 4.0
_FORESEEN_REACH = 1e-3  # After so short a step, the next is foreseen from how fast they shrink.
_LEAST_CHANGE = 0.003  # of a rate, for which strays are left out
_LEAST_SCALE = 0.1  # of the rate 1 / span. Changes of slower rates are measured against this.


@dataclass(frozen=True)
class Trial:
    """The sums over all curves at some values of the free rates."""

    rates: Floats
    curves: float
    at_bound: float
    chi2: float
    dof: float
    downhill: Floats
    information: Floats  # the expected curvature
    curvature: Floats  # the observed
    is_doubtful: bool = False  # A few curves may be pulling the rates away from the others'.


class Optimum(NamedTuple):
    trial: Trial  # the last
    rates: Floats  # one step on
    converged: bool


def joint_variance(problem: Problem, trial: Trial) -> float:
    if problem.knows_variance:
        return 1.0
    return max(float(trial.chi2 / trial.dof), 1e-300) if trial.dof > 0 else math.nan


def taking_part(problem: Problem, batch: Batch, without: Norm | None) -> Batch:
    """With the wild curves masked, as binned ones already are, and the strays from a norm."""
    if not any(problem.halo) and (wild := problem.wild(batch.y, batch.sigma)) is not None:
        batch = replace(batch, mask=~wild if batch.mask is None else ~wild & batch.mask)
    return replace(batch, mask=without.sift(batch)[0]) if without else batch


def _add_profiles(
    problem: Problem, batch: Batch, without: Norm | None, watching: Norm | None, wanted: list[bool]
) -> Exact:
    """The sums over each wanted label's curves, and the same without the strays from a watched norm."""
    labels = batch.label_indices
    if not all(wanted):
        batch = replace(batch, mask=np.array(wanted)[labels] & (batch.mask is None or batch.mask))
    curves = Profiles.of(problem, taking_part(problem, batch, without))
    sums = _sums(curves, labels, len(wanted))
    if watching is None:
        return sums[None]
    strays = np.flatnonzero(watching.strays(curves))
    return np.stack(
        [sums, sums - _sums(curves.at(strays), labels[strays], len(wanted)) if len(strays) else sums]
    )


def _sums(curves: Profiles, labels: NDArray[np.int64], count: int) -> Exact:
    counted = (curves.lost, curves.fitted, curves.at_bound, curves.dof)
    counts = np.array([np.bincount(labels, own, count) if count > 1 else [own.sum()] for own in counted])
    tables = curves.tables.reshape(-1, len(curves.chi2)).T
    sums = [exact_sums(own, labels, count) for own in (curves.chi2[:, None], tables)]
    return np.hstack([exact_sums(counts.T, np.arange(count), count), *sums])


class JointFit:
    def __init__(
        self,
        problem: Problem,
        run: RunPass,
        unit: float,
        without: Norm | None = None,
        sample: HeldCohort | None = None,
    ) -> None:
        """It leaves out the strays from the norm `without`. With a `sample`, it only watches for strays."""
        self._problem, self._run, self._unit = problem, run, unit
        self._without, self._sample = without, sample
        limits = problem.rate_limits_of(problem.options.term_count)[len(problem.held_rates) :]
        self._lowest, self._highest = np.reshape(limits[::-1], (-1, 2)).T
        if problem.options.period:
            self._lowest = np.maximum(self._lowest, LEAST_DECAY_IN_A_PERIOD / problem.options.period)
        self._lost: Floats | None = None

    def holding(self, rates: Floats) -> Problem:
        return holding(self._problem, rates)

    def scales(self, rates: Floats) -> Floats:
        """What changes of the rates are measured against."""
        return np.abs(rates) + _LEAST_SCALE * self._unit

    def norm(self, rates: Floats, sample: HeldCohort) -> Norm | None:
        return Norm.of(self._problem, sample.profiles(self.holding(rates[None])), rates, self.scales(rates))

    def trials_at(self, rates: Floats) -> list[Trial]:
        """`rates` has a row for each label."""
        return self._try(rates, list(range(len(rates))))

    def _try(self, rates: Floats, labels: list[int]) -> list[Trial]:
        """One pass, for some of the labels. `rates` has a row for each of all."""
        held, terms = len(self._problem.held_rates), self._problem.options.term_count
        norm = None if self._sample is None else self.norm(rates[0], self._sample)
        wanted = np.isin(np.arange(len(rates)), labels).tolist()
        sums = add_up(self._run, _add_profiles, self.holding(rates), self._without, norm, wanted)
        # Curves that drop out of the sum would make a bad trial look good.
        most_lost = self._lost = sums[0, :, 0] if self._lost is None else self._lost

        def trial(sums: Floats, label: int) -> Trial:
            own, (lost, curves, at_bound, dof, chi2, *tables) = rates[label].copy(), sums[label]
            expected, observed = np.reshape(tables, (2, terms + 1, terms))[:, held:, held:]
            chi2 = chi2 if lost <= most_lost[label] else math.inf
            return Trial(
                own, curves, at_bound, chi2, dof - len(own), observed[-1], expected[:-1], observed[:-1]
            )

        if norm is None:
            return [trial(sums[0], label) for label in labels]
        whole, rest = (trial(own, 0) for own in sums)
        step = normal_inverse(rest.information) @ rest.downhill if rest.curves < whole.curves else None
        has_strays = step is not None and self.matters(whole, rest, step)
        return [replace(whole, is_doubtful=has_strays or norm.is_lopsided)]

    def errors(self, trial: Trial) -> Floats:
        variances = np.diag(normal_inverse(trial.information)) * joint_variance(self._problem, trial)
        return np.sqrt(np.abs(variances))

    def matters(self, whole: Trial, rest: Trial, change: Floats) -> bool:
        """Whether leaving out some curves changes the rates, or the errors, by enough to be worth it."""
        variance = joint_variance(self._problem, rest)
        least = np.maximum(2 * self.errors(rest), _LEAST_CHANGE * self.scales(rest.rates))
        return bool((np.abs(change) > least).any() or joint_variance(self._problem, whole) > 2 * variance)

    def _scale(self, rates: Floats) -> Floats:
        return np.abs(rates) + self._unit

    def clipped(self, rates: Floats) -> Floats:
        return np.clip(rates, self._lowest, self._highest)

    def descend(self, start: Floats) -> Optimum:
        """For rates that all curves share."""
        return self.descend_all(start[None], [0])[0]

    def descend_all(self, starts: Floats, labels: list[int]) -> dict[int, Optimum]:
        """Some labels' descents, in step with one another. `starts` has a row for each of all labels."""
        rates, optima = starts.copy(), {}
        descents = {label: self._descent(starts[label]) for label in labels}
        rates[labels] = [next(descent) for descent in descents.values()]
        while busy := [label for label in labels if label not in optima]:
            for label, trial in zip(busy, self._try(rates, busy), strict=True):
                try:
                    rates[label] = descents[label].send(trial)
                except StopIteration as end:
                    optima[label] = Optimum(*end.value)
        return dict(sorted(optima.items()))

    def _descent(self, start: Floats) -> Generator[Floats, Trial, tuple[Trial, Floats, bool]]:
        """Newton's method. It yields the rates to try, and is sent their trial."""
        trial, share, last_gain = (yield self.clipped(start)), 1.0, 0.0
        for _ in range(_MOST_PASSES):
            rates, downhill = trial.rates, trial.downhill
            free = np.where(downhill > 0, rates < self._highest, rates > self._lowest)
            curvature, step = trial.curvature[np.ix_(free, free)], np.zeros(len(rates))
            if not (is_newton := (np.linalg.eigvalsh(curvature) > 0).all()):
                curvature = trial.information[np.ix_(free, free)]
            step[free] = normal_inverse(curvature) @ downhill[free]
            gain, reach = float(step @ downhill), np.abs(step / self._scale(rates)).max(initial=0)
            variance = trial.chi2 / max(trial.dof, 1)
            enough = self._problem.options.tolerance**2 * min(
                variance, np.nan_to_num(joint_variance(self._problem, trial), nan=1)
            )
            gain_left = gain * (gain / last_gain if 0 < gain < last_gain and reach < _FORESEEN_REACH else 1)
            if is_newton and reach < _NEWTON_REACH:
                gain_left = min(gain_left, gain * (_NEWTON_ERROR * reach) ** 2)
            if gain_left <= enough or reach < 1e-12:
                return trial, self.clipped(rates + step) if reach < 0.1 else rates, True
            if share < 1e-3:
                return trial, rates, bool(gain < 1e-2 * variance or reach < 1e-8)
            new = yield self.clipped(rates + share * min(1, _LONGEST_REACH / reach) * step)
            if new.chi2 <= trial.chi2 + _CHI2_ERROR * variance * trial.curves:
                trial, share, last_gain = new, 1.0, gain * (share == 1)
            else:
                share *= 0.3
        return trial, trial.rates, False

    def honest_information(self, trial: Trial) -> Floats:
        """Fisher's information, or the sandwich estimate where that gives errors over a tenth larger.

        Noise in faint curves' amplitudes counts as information, though chi2 is not curved by it.
        """
        fisher, inverse = trial.information, normal_inverse(trial.information)
        errors = self.errors(trial) / self._scale(trial.rates)
        sandwich = trial.curvature @ inverse @ trial.curvature
        is_wider = (np.diag(normal_inverse(sandwich)) > 1.21 * np.diag(inverse)).any()
        return sandwich if is_wider and errors.max() < 1 else fisher

    def status(self, rates: Floats, information: Floats, converged: bool) -> Status:
        """Each free rate must lie three errors from 0 and from every other rate."""
        everything = np.r_[rates, 0.0, self._problem.held_rates]
        covariance = np.zeros((len(everything), len(everything)))
        if np.isfinite(information).all():
            # Rounding can leave a negative curvature, which is no information either.
            if not is_positive_definite(information):
                return Status.UNRESOLVED
            covariance[: len(rates), : len(rates)] = normal_inverse(information)
        for k in range(len(rates)):
            gap_variances = covariance[k, k] + np.diag(covariance) - 2 * covariance[k]
            if ((rates[k] - everything) ** 2 <= 9 * gap_variances)[k + 1 :].any():
                return Status.UNRESOLVED
        if not converged:
            return Status.NOT_CONVERGED
        return Status.AT_BOUND if ((rates <= self._lowest) | (rates >= self._highest)).any() else Status.OK

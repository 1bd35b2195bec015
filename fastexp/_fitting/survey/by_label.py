"""Rates that the curves of each label share. Every pass serves all labels at once.

A label may have few curves, so one bad one matters. Its search therefore starts from the median of its
curves' own rates, and leaves out the strays from the outset.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.batch import Batch
from fastexp._fitting.labels import as_indices
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.search import Search
from fastexp._fitting.staging import map_batches
from fastexp._fitting.strays import Norm, Profiles
from fastexp._fitting.survey.cohort import Cohort
from fastexp._fitting.survey.joint import JointFit, Optimum, Trial, joint_variance
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally, combined
from fastexp._fitting.survey.sample import GOLDEN
from fastexp._fitting.survey.terms_needed import need_all_terms
from fastexp._kernels.task import SPAN
from fastexp._status import Status, is_usable

_SAMPLED = 128  # curves of a label, of each of which a few numbers are kept
_MOST_ROUNDS = 3
_MOVED = 0.01  # of a rate. Strays that were told further than this from the optimum are told again.
_FAINT = 100  # variances: the information of a curve that gives a rate to a tenth

Describe = Callable[[Problem, Batch], Floats]  # gives a row for each curve that is not masked


def rates_by_label(problem: Problem, run: RunPass) -> Problem:
    # The advice looks at each curve's own fit, since its sample has few curves of any label.
    is_wanted = problem.shares_by_label and not problem.is_trial
    return rates_of_labels(Cohort.of(problem, run)) if is_wanted else problem


def rates_of_labels(cohort: Cohort) -> Problem:
    problem, run, held = cohort.problem, cohort.run, len(cohort.problem.held_rates)
    if held == problem.options.term_count or not (sample := _Sample(cohort)).counts.any():
        return problem
    rates, unit = sample.starts(problem)
    optima: dict[int, Optimum] = {}
    norms: dict[int, Norm] = {}
    labels, plain = list(range(len(rates))), JointFit(problem, run, unit)
    for _ in range(_MOST_ROUNDS):
        rates = plain.clipped(rates)
        rows = sample.described(plain.holding(rates), _profiles)
        for label in labels:
            curves = Profiles.of_rows(rows[label], problem.options.term_count)
            norms[label] = Norm.of_label(problem, curves, rates[label], plain.scales(rates[label]))
        norm = Norm.joined(list(norms.values()))
        optima |= JointFit(problem, run, unit, norm).descend_all(rates, labels)
        before, rates = rates, np.array([own.rates for own in optima.values()])
        labels = np.flatnonzero((np.abs(rates - before) > _MOVED * plain.scales(rates)).any(axis=1)).tolist()
        if not labels:
            break
    trials = [own.trial for own in optima.values()]
    information = np.array([plain.honest_information(trial) for trial in trials])
    variances = [joint_variance(problem, trial) for trial in trials]
    are_needed = need_all_terms(problem, run, trials, norm, sample.starts)
    statuses = [
        int(plain.status(own.rates, information[k] / variances[k], own.converged))
        if are_needed[k]
        else Status.UNRESOLVED.value
        for k, own in optima.items()
    ]
    _warn_of_bounds(problem, trials)
    by_label = {
        "rates": rates.tolist(),
        "information": np.pad(information, ((0, 0), (held, 0), (held, 0))).tolist(),
        "variance": variances,
        "status": statuses,
    }
    return problem.knowing(by_label=by_label, norm=norm.stored)


def _warn_of_bounds(problem: Problem, trials: list[Trial]) -> None:
    """More faint curves do not average out what a bound does to each of them."""
    biased = sum(
        trial.at_bound > 0.1 * trial.curves
        and np.diag(trial.information) @ trial.rates**2
        < _FAINT * trial.curves * joint_variance(problem, trial)
        for trial in trials
    )
    if biased and problem.options.keeps_nonnegative:
        warnings.warn(
            f"In {biased:,} of {len(trials):,} labels the curves are faint and many offsets or amplitudes "
            "stop at 0, which biases the shared rates. Hold the offset, or set nonnegative=False (--signed).",
            stacklevel=6,
        )


class _Sample:
    """Some curves of each label. They go by their indices, so they are the same however a job is split."""

    def __init__(self, cohort: Cohort) -> None:
        parts = cohort.run(Pass(_count, cohort.problem)).values()
        self._cohort, self.counts = cohort, np.zeros(max(map(len, parts), default=0), np.int64)
        for part in parts:
            self.counts[: len(part)] += part

    def described(self, problem: Problem, describe: Describe) -> list[Floats]:
        """The rows of each label, in no particular order."""
        tallies = self._cohort.tallies(Pass(_describe, problem, (describe, self.counts.tolist())))
        rows = np.concatenate([own for _, tally in tallies for own in tally.values()])
        rows = rows[rows[:, 0].argsort()]
        return np.split(rows[:, 1:], rows[:, 0].searchsorted(np.arange(1, len(self.counts))))

    def starts(self, problem: Problem) -> tuple[Floats, float]:
        """The free rates of each label, and the usual rate 1 / span."""
        labels = self.described(problem, _own_rates)
        usable = [rows[np.isfinite(rows).all(axis=1)] for rows in labels]
        everything = np.concatenate(usable)
        if len(everything):
            common = np.median(everything, axis=0)
        else:
            unit = np.median(np.concatenate(labels)[:, 0])
            common = unit * np.r_[1, 2 * 4.0 ** np.arange(everything.shape[1] - 1)[::-1]]
        starts = [np.median(rows, axis=0) if len(rows) else common for rows in usable]
        return np.array(starts)[:, 1:], float(common[0])


def _members(block: Block) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each curve's label, and whether it takes part."""
    labels, mask = (
        np.broadcast_to(default if values is None else values, block.shape).astype(np.float64).ravel()
        for values, default in ((block.shared_by, 0), (block.mask, 1))
    )
    return as_indices(labels, len(labels)), (np.abs(mask) > 0) & ~np.isnan(labels)


def _count(this: Pass, block: Block, threads: int | None) -> Tally:
    labels, takes_part = _members(block)
    counts = np.bincount(labels, takes_part).astype(np.int64)
    return {f"up to {len(counts)}": counts}


def _describe(this: Pass, block: Block, threads: int | None) -> Tally:
    problem, (describe, counts), shape = this.problem, this.settings, block.shape
    labels, chosen = _members(block)
    own = [
        indices.ravel() + start
        for indices, start in zip(np.indices(shape), block.start or [0] * len(shape), strict=True)
    ]
    places = np.ravel_multi_index(tuple(own), problem.shape[:-1]) if shape else np.zeros(1, np.int64)
    chosen &= places * GOLDEN % 1 * np.array(counts)[labels] < _SAMPLED

    def tally(batch: Batch) -> Tally:
        rows = np.arange(len(places))[batch.place][batch.rows]
        return {str(places[rows[0]]): np.c_[labels[rows], describe(problem, batch)]} if rows.size else {}

    return combined(map_batches(tally, problem, replace(block, mask=chosen.reshape(shape)), threads))


def _own_rates(problem: Problem, batch: Batch) -> Floats:
    """The rate 1 / span, and the free rates where they can be used, fastest first."""
    rows = batch.rows
    stages = Search(problem, batch).solve(problem.options.term_count, rows)
    rates = np.sort(stages.ledger.points[stages.layout.linear + len(problem.held_rates) :, rows].T)[:, ::-1]
    rates[~is_usable(stages.results["status"][rows])] = np.nan
    return np.c_[np.ones(len(rows)), rates] / np.broadcast_to(batch.frames[SPAN], len(batch.y))[rows, None]


def _profiles(problem: Problem, batch: Batch) -> Floats:
    return Profiles.of(problem, batch).as_rows()[batch.rows]

"""Tell the curves that do not share the others' rates, from how each of them fits at those rates.

Faint curves differ by their noise, and bright ones by whatever the model misses. A stray is far beyond both.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.batch import Batch
from fastexp._fitting.outputs import Results, Rows
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.search import Search, in_both_types
from fastexp._fitting.staging import map_batches
from fastexp._fitting.wild import FEWEST_CURVES
from fastexp._status import Status, has_numbers

_UPPER = 0.75  # the quartile that describes the usual curves
_FAR = 4.5  # standard deviations
_LEAST_SPREAD = 0.01  # of a rate. So a curve whose rate is within 4.5% of the others' is never a stray.
_LEAST_IN_A_LABEL = 0.005  # the same where curves are so few that each of them matters
_RARE = 14  # Noise passes the limit of chi2 in under exp(-14) of the curves.
_NEVER = 1e300  # JSON has no infinity.
# The profile makes up for a curve's leftover error to first order, so this leaves about its square.
_INNER_TOLERANCE = 0.01
_CLEAR = 9  # variances: the information of a curve that gives a rate to a third


def holding(problem: Problem, rates: Floats) -> Problem:
    """That whose profiles are taken at these free rates, of which each label has a row."""
    inner = problem.with_options(tolerance=min(_INNER_TOLERANCE, problem.options.tolerance), covariance=False)
    if problem.shares_by_label:
        return inner.knowing(by_label={"rates": rates.tolist()})
    return inner.knowing(rates=[*problem.held_rates, *rates[0].tolist()])


@dataclass(frozen=True)
class Profiles:
    """Fits with all rates held. The curves are along the last axis, and those without a fit have zeros."""

    fitted: NDArray[np.bool_]
    lost: NDArray[np.bool_]  # to these rates, though others might fit them
    at_bound: NDArray[np.bool_]
    dof: NDArray[np.int64]
    chi2: Floats
    tables: Floats  # expected and observed: the curvature by the rates, and in a last row their downhill

    @classmethod
    def of(cls, problem: Problem, batch: Batch) -> Profiles:
        terms = problem.options.term_count
        results, tables = (
            Results.empty(problem.options, len(batch.y)),
            np.zeros((2, terms + 1, terms, len(batch.y))),
        )

        def solve(search: Search, rows: Rows) -> None:
            search.stages(terms).keep_profiles(tables)
            search.solve(terms, rows)

        in_both_types(problem, batch, batch.rows, results, solve)
        fitted, status = has_numbers(results["status"]), results["status"]
        lost = fitted & np.isnan(results["chi2"])
        fitted &= ~lost
        # A curve may leave a profile in float32, and then fail in float64.
        chi2, tables[..., ~fitted] = np.where(fitted, results["chi2"], 0), 0
        return cls(
            fitted, lost, status == Status.AT_BOUND, results["dof"].astype(np.int64) * fitted, chi2, tables
        )

    @classmethod
    def of_sample(cls, problem: Problem, block: Block) -> Profiles:
        return cls.joined(map_batches(lambda batch: cls.of(problem, batch), problem, block, 1))

    @classmethod
    def joined(cls, parts: Iterable[Profiles]) -> Profiles:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in columns))

    def as_rows(self) -> Floats:
        *numbers, tables = vars(self).values()
        return np.vstack([*numbers, tables.reshape(-1, len(self.chi2))]).T

    @classmethod
    def of_rows(cls, rows: Floats, terms: int) -> Profiles:
        fitted, lost, at_bound, dof, chi2 = rows.T[:5]
        tables = rows.T[5:].reshape(2, terms + 1, terms, len(rows))
        return cls(fitted > 0, lost > 0, at_bound > 0, dof.astype(np.int64), chi2, tables)

    def at(self, rows: Rows) -> Profiles:
        return Profiles(*(array[..., rows] for array in vars(self).values()))

    def pulls(self, scales: Any) -> tuple[Floats, Floats]:
        """Each curve's information on each free rate, and the step that it asks for, in these units."""
        free, units = np.arange(self.tables.shape[2])[-len(scales) :], np.reshape(scales, (len(scales), -1))
        information = self.tables[0, free, free].clip(1e-300) * units**2
        return information, self.tables[1, -1, free] * units / information


@dataclass(frozen=True)
class Norm:
    """How most curves fit at some rates. Once norms are joined, each field has a last axis for the labels."""

    rates: Any  # the free ones
    scales: Any
    variance: Any
    information: Any  # of a bright curve. An unknown noise may grow beyond that, as that of counts does.
    misfit: Any  # what the model adds to chi2, as a share of a curve's information
    centres: Any  # the step that the median curve asks for, as a share of each scale
    spreads: Any  # how far the steps differ beyond their noise
    is_lopsided: Any  # whether most curves clearly ask for other rates
    problem: Problem = field(repr=False)  # in which the rates are free

    @classmethod
    def joined(cls, norms: list[Norm]) -> Norm:
        columns = zip(*(norm.stored.values() for norm in norms), strict=True)
        return cls(*(np.array(own).T.tolist() for own in columns), problem=norms[0].problem)  # type: ignore[misc]

    @property
    def stored(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self) if own.repr}

    @classmethod
    def learnt_by(cls, problem: Problem) -> Norm | None:
        if not (stored := problem.learnt.norm):
            return None
        return cls(**stored, problem=problem.knowing(rates=None, information=None, by_label=None))

    @classmethod
    def of_label(cls, problem: Problem, curves: Profiles, rates: Floats, scales: Floats) -> Norm:
        """By chance, over a quarter of a few curves may be bad. So medians weed them out first."""
        for rank in (0.5, _UPPER):
            if not (norm := cls.of(problem, curves, rates, scales, rank, _LEAST_IN_A_LABEL)):
                break
            found, curves = norm, curves.at(np.flatnonzero(~norm.strays(curves)))
        else:
            return found
        zeros = [0.0] * len(rates)  # Too few curves cannot outvote one another.
        return cls(rates.tolist(), scales.tolist(), _NEVER, _NEVER, 0.0, zeros, zeros, False, problem)

    @classmethod
    def of(
        cls,
        problem: Problem,
        curves: Profiles,
        rates: Floats,
        scales: Floats,
        rank: float = _UPPER,
        least: float = _LEAST_SPREAD,
    ) -> Norm | None:
        """From profiles at those rates. Strays have no say while they all lie beyond the `rank`."""

        def upper(values: Floats) -> float:
            return float(np.sort(values)[int(rank * (len(values) - 1))])

        curves = curves.at(np.flatnonzero(curves.dof > 0))
        if len(curves.dof) < FEWEST_CURVES:
            return None
        with np.errstate(all="ignore"):
            information, steps = curves.pulls(scales)
            own = _own_variances(curves, information, steps)
            variance = max(upper(own), 1.0 if problem.knows_variance else 1e-300)
            total = information.sum(axis=0)
            bright = _NEVER if problem.knows_variance else upper(total)
            excess = (curves.chi2 - np.median(own) * curves.dof) / total
            misfit = max(upper(excess[_clearest(total, variance)]), least**2)
            centres, spreads, is_lopsided = [], [], False
            for weights, asked in zip(information, steps, strict=True):
                rows = _clearest(weights, variance)
                centre = float(np.median(asked[rows]))
                squares = (asked[rows] - centre) ** 2
                centres.append(centre)
                spreads.append(max(upper(squares - own[rows] / weights[rows]), least**2) ** 0.5)
                is_lopsided |= abs(centre) > max(_FAR * (upper(squares) / len(rows)) ** 0.5, least / 2)
        return cls(
            rates.tolist(),
            scales.tolist(),
            variance,
            bright,
            misfit,
            centres,
            spreads,
            bool(is_lopsided),
            problem,
        )

    def strays(self, curves: Profiles) -> NDArray[np.bool_]:
        """Among fits at the norm's rates."""
        with np.errstate(all="ignore"):
            information, steps = curves.pulls(self.scales)
            variances = self.variance * np.sqrt(np.maximum(information.sum(axis=0) / self.information, 1))
            noise = 2 * variances * (curves.dof + 2 * np.sqrt(_RARE * curves.dof) + 2 * _RARE)
            misfits = curves.chi2 > noise + _FAR**2 * self.misfit * information.sum(axis=0)
            own = np.maximum(_own_variances(curves, information, steps), variances)
            allowed = _FAR**2 * (own / information + np.square(self.spreads).reshape(len(steps), -1))
            differs = ((steps - np.reshape(self.centres, (len(steps), -1))) ** 2 > allowed).any(axis=0)
        return curves.fitted & (misfits | differs)

    def sift(self, batch: Batch) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The curves that fit like the others of their label, and the strays."""
        curves, own = Profiles.of(self._holding, batch), self
        if self.problem.shares_by_label:
            labels = batch.label_indices
            own = replace(self, **{name: values[..., labels] for name, values in self._arrays.items()})
        strays = own.strays(curves)
        return curves.fitted & ~strays, strays

    @cached_property
    def _holding(self) -> Problem:
        return holding(self.problem, np.reshape(self.rates, (len(self.rates), -1)).T)

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return {name: np.array(values) for name, values in self.stored.items()}


def _own_variances(curves: Profiles, information: Floats, steps: Floats) -> Floats:
    """Each curve's, after the step that it asks for."""
    return (curves.chi2 - (information * steps**2).max(axis=0)).clip(0) / np.maximum(curves.dof - 1, 1)


def _clearest(information: Floats, variance: float) -> Rows:
    """The curves that tell of a rate, since an image may be mostly noise."""
    rows = np.flatnonzero(information > _CLEAR * variance)
    return rows if len(rows) >= max(FEWEST_CURVES, len(information) / 16) else np.arange(len(information))

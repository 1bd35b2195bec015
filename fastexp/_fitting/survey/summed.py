"""The sum of all curves, and fits to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.batch import Batch
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.solve import solve_block
from fastexp._fitting.staging import map_batches
from fastexp._fitting.survey.peak import first_live, peak_window
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally, combined
from fastexp._fitting.survey.subsets import SubsetSums, tally_subsets


def summed_window(problem: Problem, run: RunPass) -> Problem:
    if problem.options.window not in ("peak", "live") or problem.has_own_windows:
        return problem
    summed = Summed.of(problem, run)
    peak, last = peak_window(summed.y)
    first = peak if problem.options.window == "peak" else first_live(summed.y)
    return problem.knowing(window=[float(summed.x[first]), float(summed.x[last])])


@dataclass(frozen=True)
class Summed:
    """The unmasked curves added up, unbinned and by ascending x."""

    x: Any
    y: Floats
    sigma: Floats | None
    offset: float | None  # where it is held
    has_floor: bool = True  # that of magnitudes, if they are such

    @classmethod
    def of(cls, problem: Problem, run: RunPass) -> Summed:
        assert problem.x is not None
        sums = sum_of_all(problem, run)
        offset = float(sums["offset"][0])
        # A held offset is that of a binned curve, so it does not give the unbinned sum's unless it is 0.
        unknown = problem.options.offset in ("fit", "pooled") or (any(problem.halo) and offset != 0)
        sigma = None if sums.sigma is None else sums.sigma[0]
        if problem.learnt.sigma:
            sigma = np.full(len(problem.x), problem.learnt.sigma * np.sqrt(max(sums["curves"][0], 1)))
        return cls(np.sort(problem.x), sums.y[0], sigma, None if unknown else offset)

    @classmethod
    def of_signals(cls, problem: Problem, run: RunPass) -> Summed:
        """The same, but that magnitudes lose their noise floor, which would pass for a part of the response.

        The mean square of a magnitude is signal² + 2 sigma², so they are added in squares.
        """
        plain = cls.of(problem, run)
        if not problem.noise.MAGNITUDES or plain.sigma is None:
            return plain
        whole = replace(problem.unlearnt(sigma=problem.learnt.sigma), weighted=True).with_options(
            window=None, baseline=None
        )
        sums = SubsetSums.of(whole, run, _tally_powers, labels=[0])
        power, curves = sums.y[0], max(float(sums["curves"][0] - sums["empty"][0]), 1)
        assert sums.sigma is not None
        with np.errstate(all="ignore"):
            noise = sums.sigma[0] ** 2
            error = 2 * np.sqrt(noise / curves * (np.abs(power) + noise))  # of the power
            # The root is softened where the power is lost in its error, since it would magnify that.
            level = np.sqrt(np.hypot(power, 2 * error) / curves)
            return replace(plain, y=power / level, sigma=error / level / 2, has_floor=False)

    def fit(self, problem: Problem) -> Fit:
        return solve_block(*self.posed(problem), 1)

    def posed(self, problem: Problem) -> tuple[Problem, Block]:
        """To be fitted as `problem` fits each curve, with as many terms as that may use."""
        terms, offset = problem.options.term_count, "fit" if self.offset is None else self.offset
        y = np.maximum(self.y, 0) if problem.noise.COUNTS else self.y
        single = problem.for_a_survey().with_options(
            terms=terms, offset=offset, origin="first", min_counts=None
        )
        if problem.options.has_own_rates:  # The sum has none of them, so its own are fitted.
            rates = tuple(None if rate == PER_CURVE else rate for rate in problem.options.rates or ())
            single = single.with_options(rates=rates)
        if problem.noise.MAGNITUDES and (self.sigma is None or not self.has_floor):
            single = single.with_options(noise="gaussian")
        single = replace(single, x=self.x, halo=(), weighted=single.weighted or not self.has_floor)
        return single.knowing(usual=None), Block(y, sigma=self.sigma)


def sum_of_all(problem: Problem, run: RunPass) -> SubsetSums:
    whole = replace(
        problem.unlearnt().with_options(window=None, baseline=None), halo=(0,) * len(problem.halo)
    )
    return SubsetSums.of(whole, run, _tally_all, labels=[0])


def _tally_powers(this: Pass, block: Block, threads: int | None) -> Tally:
    def tally(batch: Batch) -> Tally:
        assert batch.sigma is not None
        y, wild = batch.y.astype(np.float64), this.problem.wild(batch.y, batch.sigma)
        # Air that was set to 0 has no floor.
        is_left_out = ~(y > 0).any(axis=1) | (wild is not None and wild)
        with np.errstate(all="ignore"):
            powers = replace(
                batch, y=np.where(y == 0, 0, y * y - 2 * np.square(batch.sigma, dtype=np.float64))
            )
        return tally_subsets(tame, powers, np.zeros(1, np.int64), np.where(is_left_out, -1, 0))

    tame = replace(this, problem=this.problem.knowing(usual=None))
    return combined(map_batches(tally, this.problem, block, threads))


def _tally_all(this: Pass, block: Block, threads: int | None) -> Tally:
    def tally(batch: Batch) -> Tally:
        return tally_subsets(this, batch, np.zeros(1, np.int64), np.zeros(len(batch.y), np.int64))

    return combined(map_batches(tally, this.problem, block, threads))

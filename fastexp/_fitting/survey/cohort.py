"""The curves that share their rates: those of one input, or of several with their own grids and responses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.strays import Norm, Profiles
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally, combined
from fastexp._fitting.survey.sample import cut_sample, sampling
from fastexp._fitting.survey.summed import Summed

# The search for shared rates changes nothing else in a problem.
_JOINT_OPTIONS = ("terms", "rates", "rate_bounds", "tolerance", "covariance")
JOINTLY_LEARNT = ("rates", "information", "variance", "status", "by_label", "norm")
_SAMPLED_RUN = 8  # curves, which a sample takes from an input at the least

# Runs a pass on each of some inputs, by their numbers. It gives the tallies of their parts in any order.
Ask = Callable[[dict[int, Pass]], Iterable[tuple[int, Tally]]]


@dataclass(frozen=True)
class Cohort:
    """A survey poses its passes on the first input's problem, and the cohort carries them to the others."""

    problems: Sequence[Problem]
    ask: Ask
    summed: Callable[[int], Summed]  # the sum of an input that has a grid

    @classmethod
    def of(cls, problem: Problem, run: RunPass) -> Cohort:
        return cls([problem], lambda passes: [(0, run(passes[0]))], lambda _: Summed.of(problem, run))

    @property
    def problem(self) -> Problem:
        return self.problems[0]

    @property
    def counts(self) -> list[int]:
        """The curves of each input."""
        return [math.prod(problem.shape[:-1]) for problem in self.problems]

    def carried(self, posed: Problem, number: int) -> Problem:
        """An input's own problem, with what a survey has changed in the first one's."""
        options = {name: getattr(posed.options, name) for name in _JOINT_OPTIONS}
        learnt = {name: getattr(posed.learnt, name) for name in JOINTLY_LEARNT}
        return self.problems[number].with_options(**options).knowing(**learnt)

    def tallies(self, this: Pass) -> Iterable[tuple[int, Tally]]:
        def carried(value: Any, number: int) -> Any:
            if isinstance(value, Norm):
                return replace(value, problem=self.carried(value.problem, number))
            return value

        passes = {
            k: Pass(
                this.gather, self.carried(this.problem, k), tuple(carried(own, k) for own in this.settings)
            )
            for k in range(len(self.problems))
        }
        return self.ask(passes)

    def run(self, this: Pass) -> Tally:
        return combined(tally for _, tally in self.tallies(this))

    def apart(self) -> list[RunPass]:
        """For each input, a run that gives its own tally. A pass is made once, on all inputs."""
        found: dict[str, list[Tally]] = {}

        def run(number: int, this: Pass) -> Tally:
            if this.key not in found:
                own = found[this.key] = [{} for _ in self.problems]
                for k, tally in self.tallies(this):
                    own[k] = combined([own[k], tally])
            return found[this.key][number]

        return [partial(run, number) for number in range(len(self.problems))]

    def sample(self, curves: int) -> HeldCohort:
        """About so many, or all. Each input gives its share."""
        ends, shares = np.cumsum(self.counts), np.array([curves] * len(self.problems))
        if len(ends) > 1 and ends[-1] > curves:
            runs = curves // _SAMPLED_RUN
            chosen = ends.searchsorted((np.arange(runs) + 0.5) * ends[-1] / runs)
            shares = _SAMPLED_RUN * np.bincount(chosen, minlength=len(ends))
        passes = {k: sampling(self.problems[k], int(share)) for k, share in enumerate(shares) if share}
        tallies: dict[int, Tally] = {k: {} for k in passes}
        for k, tally in self.ask(passes):
            tallies[k] |= tally
        return HeldCohort.holding([cut_sample(self.problems[k], tally) for k, tally in tallies.items()])


@dataclass(frozen=True)
class HeldCohort(Cohort):
    """One whose curves are in memory."""

    blocks: Sequence[Block] = field(kw_only=True)

    @classmethod
    def holding(cls, parts: Sequence[tuple[Problem, Block]]) -> HeldCohort:
        problems, blocks = zip(*parts, strict=True)
        return cls(
            problems,
            lambda passes: ((k, this(blocks[k], 1)) for k, this in passes.items()),
            lambda k: Summed.of(problems[k], lambda this: this(blocks[k], 1)),
            blocks=blocks,
        )

    def profiles(self, posed: Problem) -> Profiles:
        own = (Profiles.of_sample(self.carried(posed, k), block) for k, block in enumerate(self.blocks))
        return Profiles.joined(own)

    def masked(self, mask: NDArray[np.bool_]) -> HeldCohort:
        """`mask` has a value for each of the profiles."""
        masks = np.split(mask, np.cumsum(self.counts)[:-1])
        blocks = (replace(block, mask=own) for block, own in zip(self.blocks, masks, strict=True))
        return self.holding(list(zip(self.problems, blocks, strict=True)))

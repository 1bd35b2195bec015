"""The advice on a job. Its sample is taken from the blocks as they are fitted, so it needs no pass."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fastexp._fitting.context import Context
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.survey.protocol import Pass, Tally
from fastexp._jobs.precedents import Precedents
from fastexp._jobs.reader import Reader
from fastexp._results.file import HeldResult

_SHORT_READ = 64  # curves, which take hardly longer to read than one
_SAME_PERIOD = 0.01  # Users type a laser's nominal period, and files state a measured one.


@dataclass(frozen=True, eq=False)
class _StatedProblem(Problem):
    """With what the file states. The advice may name that, but no fit uses it unasked."""

    stated_period: float | None = None

    @cached_property
    def context(self) -> Context:
        return replace(super().context, stated_period=self.stated_period)


class Adviser:
    def __init__(self, problem: Problem, reader: Reader, whole: Block | None = None) -> None:
        """It has to `see` the blocks, unless one holds the `whole` input."""
        self._problem, self._reader, self._whole = problem, reader, whole
        self._tally: Tally = {}

    @cached_property
    def _pass(self) -> Pass:
        from fastexp._fitting.advice.advise import advice_pass

        return advice_pass(self._problem)

    def see(self, block: Block) -> None:
        if self._problem.options.advice:
            self._tally.update(self._pass(block, 1))

    def advice(self, precedents: Precedents | None = None, result: object = None) -> tuple[str, ...]:
        """`precedents` can stand in for the search only if the whole `result` is in memory."""
        from fastexp._fitting.advice.advise import MOST_PIECES, advise

        curves, problem = self._reader.curves, self._problem
        if not problem.options.advice:
            return ()
        fitted = slice(None) if problem.grid is None else problem.grid.pick

        def examine() -> tuple[str, ...]:
            self.see(self._whole) if self._whole else self._read_the_rest()
            own = {field.name: getattr(problem, field.name) for field in fields(problem)}
            stated = _StatedProblem(**own, stated_period=curves.stated_period)
            return advise(stated, self._tally, self._reader.request.named)

        # Where the images follow no exponential, the residuals would only point to false causes.
        if not (pieces := curves.acquisition and curves.acquisition.advice(problem.x, fitted)):
            pieces = (
                precedents.advice(problem, result, examine)
                if precedents and isinstance(result, HeldResult)
                else examine()
            )
        of_file = (*curves.advice, *_on_period(problem.options.period, curves.stated_period))
        return (*of_file, *pieces)[: max(MOST_PIECES, len(of_file))]

    def _read_the_rest(self) -> None:
        """The sampled curves that were fitted elsewhere or earlier, with one reading for each chunk."""
        reader, picks = self._reader, self._pass.picks
        assert picks is not None
        if not reader.shape:
            return None if self._tally else self.see(reader.block((), ()))
        seen = [values for name, values in self._tally.items() if name.startswith("place")]
        places = np.ravel_multi_index(tuple(picks.T), reader.shape)
        picks = picks[~np.isin(places, np.concatenate([[], *seen]))]
        *chunks, last = reader.without_x(reader.sources["y"].chunks)
        cells = picks // (*chunks, max(last, _SHORT_READ))
        for cell in np.unique(cells, axis=0):
            own = replace(self._pass, picks=picks[(cells == cell).all(axis=1)])
            region = own.needs(reader.whole)
            assert region is not None
            self._tally.update(own(reader.block(region, self._problem.halo), 1))


def _on_period(given: float | None, stated: float | None) -> tuple[str, ...]:
    if not (given and stated) or abs(given / stated - 1) <= _SAME_PERIOD:
        return ()
    return (
        f"The period given is {given:g} ns, but the file states a repetition period of {stated:.5g} ns. "
        f"Unless the file is wrong, try period={stated:.5g} (--period {stated:.5g}).",
    )

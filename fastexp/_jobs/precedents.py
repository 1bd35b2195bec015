"""Spare most of a study's many small inputs the search for advice, where they fit as earlier ones did."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fastexp._fitting.problem import Problem
from fastexp._jobs.fingerprint import digest
from fastexp._results.file import ResultFile
from fastexp._status import SIGNIFICANT_MISFIT, Status, is_usable

_FIGURE = re.compile(r"[-+]?\d[\d,.]*(e[-+]?\d+)?")
_EXAMINED_FIRST, _THEN_AFTER = 4, 2  # inputs, and the factor by which their number must then grow
_FEW = 0.03  # of the curves

Advice = tuple[str, ...]


def without_figures(text: str) -> str:
    return _FIGURE.sub("#", text)


@dataclass
class _Likeness:
    inputs: int = 0
    last: int = 0  # the number of the last that was examined
    kinds: set[Advice] = field(default_factory=set)
    advice: Advice = ()


class Precedents:
    def __init__(self, lends_advice: bool) -> None:
        """A result file keeps its advice, which must have its own figures. So only silence is lent to it."""
        self._lends_advice = lends_advice
        self._seen: dict[str, _Likeness] = defaultdict(_Likeness)

    def advice(self, problem: Problem, result: ResultFile, examine: Callable[[], Advice]) -> Advice:
        """Once inputs that are alike have had different advice, all such inputs are examined."""
        alike = self._seen[_outline(problem, result)]
        alike.inputs += 1
        if (
            alike.inputs <= _EXAMINED_FIRST
            or len(alike.kinds) != 1
            or (alike.advice and not self._lends_advice)
            or alike.inputs >= _THEN_AFTER * alike.last
        ):
            alike.advice, alike.last = examine(), alike.inputs
            alike.kinds.add(tuple(map(without_figures, alike.advice)))
        return alike.advice


def _outline(problem: Problem, result: ResultFile) -> str:
    """Fits of one grid and response share it, if their failures, misfits and sizes are much the same."""
    from fastexp._fitting.advice.evidence import median

    status, misfit = result.read("status"), result.read("misfit")
    usable = is_usable(status)
    shares = [*np.bincount(status.ravel(), minlength=len(Status)), np.sum(misfit > SIGNIFICANT_MISFIT)]
    sizes = [result.read(name)[usable] for name in ("total", "chi2")]
    sizes += [term[usable] for term in result.read("lifetime")]
    with np.errstate(all="ignore"):
        octaves = np.log2(np.abs([status.size, *map(median, sizes)]))
        steps = [*np.sqrt(np.divide(shares, status.size * _FEW)), *octaves, 2 * np.arcsinh(median(misfit))]
    return digest(problem.x, problem.context.irf, (np.rint(steps) + 0).tolist())

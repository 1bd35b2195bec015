"""The user's call, as it would be after following the advice so far.

A remedy is a change of options, given as the user would write it. Its trial and its words follow from that.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from fastexp._errors import InputError
from fastexp._fitting.measured_response import on_grid
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.options import Options
from fastexp._fitting.problem import Problem

Change = dict[str, Any]
_ARRAYS = ("sigma", "irf")  # `Options` does not say whether these were given.


@dataclass(frozen=True, eq=False)
class Call:
    problem: Problem  # of all curves
    given: Options  # before any advice
    named: Collection[str] | None  # the options that the user gave, where a file may have chosen others
    changes: Change

    def changed(self, change: Change) -> Call:
        """Raises InputError if that changes nothing, undoes earlier advice, or would be refused."""
        change = {
            name: value for name, value in change.items() if not _has(self.problem.options, name, value)
        }
        if not change or any(_has(self.given, name, value) for name, value in change.items()):
            raise InputError("The remedy is in use.")
        if self.problem.has_own_windows and change.keys() & {"window", "origin", "events"}:
            raise InputError("Each curve has a window of its own already.")
        if "window" in change:
            change |= {
                name: value for name, value in self._lost_with_a_window(change).items() if name not in change
            }
        problem = with_change(self.problem, change)
        _check(problem)
        return replace(self, problem=problem, changes=self.changes | change)

    def _lost_with_a_window(self, change: Change) -> Change:
        """The defaults that lapse once a window is given, and so have to be asked for along with it."""
        options, lost = self.problem.options, {}
        is_named = self.named is None or "noise" in self.named or "noise" in self.changes
        if not is_named and options.noise != Options.noise:
            lost["noise"] = options.noise
        keeps_origin = change["window"] == "pulse" or "events" in change or self.problem.response is not None
        if options.window == "peak" and options.origin is None and not keeps_origin:
            lost["origin"] = "first"
        return lost


def with_change(problem: Problem, change: Change) -> Problem:
    options = {name: _stored(value) for name, value in change.items() if name != "sigma"}
    response, weighted = problem.response, problem.weighted or "sigma" in change
    if "irf" in change:
        response = None
    elif response is not None and "irf_background" in change:
        response = response[0], on_grid(response[1], None, response[0], change["irf_background"])[0]
    checked = replace(problem.options, **options).checked()
    return replace(problem, options=checked, response=response, weighted=weighted)


def examined_origin(problem: Problem) -> Any:
    """At the first x, no amplitude can overflow and spoil the residuals. A stretched term needs its own."""
    options = problem.options
    is_first_anyway = options.origin is None and (problem.has_own_windows or options.window == "peak")
    return options.origin if options.stretched and not is_first_anyway else "first"


def _stored(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _has(options: Options, name: str, value: Any) -> bool:
    return name not in _ARRAYS and getattr(options, name) == _stored(value)


def _check(problem: Problem) -> None:
    options = problem.options
    x, irf = problem.response or (problem.x, None)
    # The floor and the dye are off already, and with an origin there is no warning of a far one.
    origin = options.origin or ("first" if options.events else 0.0)
    options = replace(options, irf_background=0.0, irf_lifetime=0.0, origin=origin)
    Problem.pose(options, x, problem.shape, irf=None if options.irf else irf, weighted=problem.weighted)


def spelt(change: Change) -> str:
    """Options as arguments and as flags: window="peak" (--window peak)."""
    arguments, flags, dropped = [], [], []
    for name, value in change.items():
        argument, text = _forms(value)
        arguments.append(f"{name}={argument}")
        flag = f"--{name.replace('_', '-')}"
        if value is False or value is None:
            dropped.append(f"without {flag}")
        else:
            flags.append(flag if value is True else f"{flag} {text}")
    return f"{', '.join(arguments)} ({' '.join(flags + dropped)})"


def _forms(value: Any) -> tuple[str, str]:
    """A value in Python, and after a flag."""
    if isinstance(value, tuple):
        lo, hi = (None if end is None else _forms(end)[0] for end in value)
        return f"({lo}, {hi})", f"{lo or ''}:{hi or ''}"
    if isinstance(value, list):
        arguments, texts = zip(*map(_forms, value), strict=True)
        return f"[{', '.join(arguments)}]", ",".join(texts)
    if value == PER_CURVE:  # whatever the user gave
        return "...", "..."
    if isinstance(value, str):
        return f'"{value}"', value
    text = str(value).removesuffix(".0")
    return text, "fit" if value is None else text

"""The inputs that are fitted together. Each one's result depends on them all."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from fastexp._errors import InputError
from fastexp._jobs.fingerprint import digest
from fastexp._jobs.job import identity_of, stamps_of
from fastexp._jobs.merging import published
from fastexp._jobs.reader import open_reader
from fastexp._jobs.request import Request, Together
from fastexp._jobs.run import Run
from fastexp._jobs.study.handing_out import tried
from fastexp._jobs.study.member import Fate
from fastexp._jobs.study.study import Study


class _Opened(NamedTuple):
    """What opening an input shows."""

    request: Request  # with absolute paths
    stamps: dict[str, str]
    x_units: str
    labels: tuple[str, ...]
    has_parts: bool
    is_shown: bool  # on the screen, so that it has no result file


@dataclass(frozen=True)
class Roster:
    """The inputs that can take part, in the order of their names, and the fates of the others."""

    asked: Study
    entries: dict[int, _Opened]
    bad: dict[int, Fate]

    @classmethod
    def of(cls, study: Study, run: Run, most_shown: int) -> Roster:
        numbers = sorted(range(len(study.paths)), key=study.names.__getitem__)
        requests = {k: study.request.for_input(study.paths[k]).anchored() for k in numbers}
        found = dict(tried(partial(_entry, most_shown), requests, study, run.executor))
        roster = cls(study, {k: found[k] for k in numbers}, {}).without(found)
        roster._refuse_mixtures()
        return roster

    def _refuse_mixtures(self) -> None:
        named = [(self.asked.paths[k], own) for k, own in self.entries.items()]
        units = {re.sub("^[µμ]", "u", own.x_units): path for path, own in named if own.x_units}
        noises = {own.request.options.noise: path for path, own in named}
        for what, kinds, remedy in (
            ("unit of x", units, "Convert one"),
            ("noise model", noises, "Give --noise"),
        ):
            if len(kinds) > 1:
                which = ", and ".join(f"{kind} in {path}" for kind, path in list(kinds.items())[:2])
                raise InputError(
                    f"together needs one {what}, but that is {which}. {remedy}, or fit them apart."
                )
        files = Counter(own.request.path.resolve() for _, own in named)
        if twice := [str(path) for path, times in files.items() if times > 1]:
            raise InputError(f"{twice[0]} is named twice, and would count twice in the rates. Name it once.")

    def without(self, outcomes: dict[int, Any]) -> Roster:
        """Without the inputs whose outcome is a fate."""
        bad = {k: own for k, own in outcomes.items() if isinstance(own, Fate)}
        return Roster(self.asked, {k: own for k, own in self.entries.items() if k not in bad}, self.bad | bad)

    @property
    def together(self) -> Together:
        """As yet without the rates."""
        entries = self.entries.values()
        inputs = digest([identity_of(own.request, own.stamps) for own in entries])
        return Together(inputs, len(entries), tuple(sorted({name for own in entries for name in own.labels})))

    def study(self, learnt: dict[str, Any] | None = None, warnings: Sequence[str] = ()) -> Study:
        request = replace(self.asked.request, together=self.together)
        return replace(self.asked, request=request, learnt=learnt or {}, warnings=warnings)

    def unfinished(self) -> list[int]:
        """The inputs that have no result from just these inputs and options."""
        together = self.together
        return [
            k
            for k, own in self.entries.items()
            if own.is_shown
            or not published(self.asked.target(k))[0].startswith(
                identity_of(replace(own.request, together=together), own.stamps)
            )
        ]


def _entry(most_shown: int, request: Request) -> _Opened:
    with open_reader(request) as reader:
        units = reader.curves.axes[reader.curves.axis].units
        is_shown = bool(most_shown) and reader.result_count <= most_shown
        return _Opened(reader.request, stamps_of(reader), units, reader.labels, reader.has_parts, is_shown)

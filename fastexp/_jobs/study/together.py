"""Learn one set of rates from all inputs of a study. Each is then fitted by itself, with those rates held."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from fastexp._atomic import publishing
from fastexp._errors import InputError, OutputExistsError
from fastexp._fitting.survey.protocol import Pass, Tally
from fastexp._jobs.fingerprint import build, digest
from fastexp._jobs.folder import Claim
from fastexp._jobs.job import check_worker, identity_of, stamps_of
from fastexp._jobs.merging import published
from fastexp._jobs.reader import open_reader
from fastexp._jobs.request import Request, Together
from fastexp._jobs.run import Run, own_first
from fastexp._jobs.study.member import Fate, attempted, quietly
from fastexp._jobs.study.remarks import collecting_warnings
from fastexp._jobs.study.study import Study
from fastexp._jobs.workers import Cluster
from fastexp._text import some_of

_SUBMITTED_AT_ONCE = 512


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
        found = dict(_tried(partial(_entry, most_shown), requests, run))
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


def with_rates(roster: Roster, run: Run, claim: Claim) -> tuple[Study, dict[int, Fate]]:
    """The study with what is learnt together, as far as that is needed, and the inputs that had no part."""
    if not (unfinished := roster.unfinished()):
        return roster.study(), roster.bad
    work = roster.asked.destination.work
    if learnt := _recorded(work.rates(roster.together.inputs)):
        _refuse_stale_results(roster, unfinished, run)
        return roster.study(**learnt), roster.bad
    contributors = _contributors(roster, run)
    roster = roster.without(contributors)
    _refuse_stale_results(roster, roster.unfinished(), run)
    if not roster.entries:
        return roster.study(), roster.bad
    path = work.rates(roster.together.inputs)
    learnt = _recorded(path) or _learnt({k: contributors[k] for k in roster.entries}, roster.asked, run)
    with claim.turn():  # Shards on different CPUs must all use what the first one found.
        if not _recorded(path):
            with publishing(path) as draft:
                draft.write_text(json.dumps(learnt), encoding="utf-8")
    return roster.study(**_recorded(path) or learnt), roster.bad


def _entry(most_shown: int, request: Request) -> _Opened:
    with open_reader(request) as reader:
        units = reader.curves.axes[reader.curves.axis].units
        is_shown = bool(most_shown) and reader.result_count <= most_shown
        return _Opened(reader.request, stamps_of(reader), units, reader.labels, reader.has_parts, is_shown)


def _recorded(path: Any) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _refuse_stale_results(roster: Roster, unfinished: list[int], run: Run) -> None:
    """To fit only some inputs would leave a folder whose results have different rates."""
    study = roster.asked
    targets = (study.target(k) for k in unfinished if not roster.entries[k].is_shown)
    if not run.overwrite and (stale := [target.name for target in targets if target.exists()]):
        raise OutputExistsError(
            f"These results in {study.destination.path} are from other inputs or options: {some_of(stale)}.\n"
            "With --together, each depends on all inputs. Replace them with --overwrite."
        )


def _contributors(roster: Roster, run: Run) -> dict[int, Any]:
    """For each input its contributor, or its fate. One of several parts is shared out by its parts."""
    from fastexp._jobs.study.contributor import contributor_of

    numbers, together, found = list(roster.entries), replace(roster.together, inputs=""), {}
    study = roster.asked
    requests = {
        k: replace(study.request.for_input(study.paths[k]).anchored(), together=together)
        for k in (numbers[turn] for turn in own_first(len(numbers), run.shard))
    }
    large = {k: requests.pop(k) for k in numbers if run.executor and roster.entries[k].has_parts}
    whole = replace(run, executor=None, threads=1) if run.executor else run
    with run.progress.stage("Surveying", len(numbers), "inputs") as advance:
        for some, own, by in (requests, whole, run), (large, run, replace(run, executor=None)):
            for k, outcome in _tried(partial(contributor_of, run=quietly(own)), some, by):
                found[k] = outcome
                advance(1)
    return found


def _learnt(contributors: dict[int, Any], study: Study, run: Run) -> dict[str, Any]:
    from fastexp._fitting.survey.across_inputs import learn_together
    from fastexp._fitting.survey.cohort import Cohort

    members, passes_so_far = list(contributors.values()), count(1)

    def ask(passes: dict[int, Pass]) -> Iterator[tuple[int, Tally]]:
        numbers, tasks = list(passes), {}
        for k in (numbers[turn] for turn in own_first(len(numbers), run.shard)):
            parts = own_first(members[k].parts, run.shard)
            for some in [[part] for part in parts] if run.executor else [parts]:
                tasks[k, some[0]] = members[k], passes[k], some
        with run.progress.stage(f"All inputs, pass {next(passes_so_far)}", len(tasks), "parts") as advance:
            for (k, _), tally in _mapped(_tally, tasks, run):
                yield k, tally
                advance(1)

    cohort = Cohort([own.job.problem for own in members], ask, lambda k: members[k].summed)
    with collecting_warnings() as said:
        found = learn_together(cohort, [str(study.paths[k]) for k in contributors])
    own = {
        study.names[k]: {name: value for name, value in learnt.items() if value != found[0][name]}
        for k, learnt in zip(contributors, found, strict=True)
        if learnt is not found[0]
    }
    return {"learnt": {"": found[0]} | own, "warnings": said}


def _tally(task: Any) -> Tally:
    contributor, this, parts = task
    return dict(contributor.tally(this, parts))


def _tried(function: Callable[[Request], Any], requests: dict[int, Request], run: Run) -> Iterable[Any]:
    """An input that fails gives its fate. Warnings are dropped, since its own fit gives them again."""
    return _mapped(partial(_silently, function), requests, run)


def _silently(function: Callable[[Request], Any], request: Request) -> Any:
    with collecting_warnings():
        return attempted(partial(function, request))


def _mapped(function: Callable[[Any], Any], items: dict[Any, Any], run: Run) -> Iterator[tuple[Any, Any]]:
    """Each key with what the function makes of its item, here or on the run's workers."""
    if not run.executor:
        yield from ((key, function(item)) for key, item in items.items())
        return
    assert run.sums is not None
    task = partial(_in_worker, build(), run.sums.path.parent, function)
    with Cluster(run.executor).map(task, items.items(), _SUBMITTED_AT_ONCE) as results:
        yield from ((key, value) for (key, _), value in results)


def _in_worker(version: str, folder: Any, function: Callable[[Any], Any], keyed: tuple[Any, Any]) -> Any:
    check_worker(version, folder)
    return function(keyed[1])

"""Learn one set of rates from all inputs of a study. Each is then fitted by itself, with those rates held."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from fastexp._atomic import publishing
from fastexp._errors import OutputExistsError
from fastexp._fitting.survey.protocol import Pass, Tally
from fastexp._jobs.folder import Claim
from fastexp._jobs.run import Run, own_first
from fastexp._jobs.study.handing_out import mapped, tried
from fastexp._jobs.study.member import Fate, quietly
from fastexp._jobs.study.remarks import collecting_warnings
from fastexp._jobs.study.roster import Roster
from fastexp._jobs.study.study import Study
from fastexp._text import some_of


def with_rates(roster: Roster, run: Run, claim: Claim) -> tuple[Study, dict[int, Fate]]:
    """The study with what is learnt together, as far as that is needed, and the inputs that had no part."""
    work, unfinished = roster.asked.destination.work, roster.unfinished()
    if (learnt := _recorded(work.rates(roster.together.inputs))) or not unfinished:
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


def _recorded(path: Path) -> dict[str, Any]:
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
        for some, own, by in (requests, whole, run.executor), (large, run, None):
            for k, outcome in tried(partial(contributor_of, run=quietly(own)), some, study, by):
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
            for (k, _), tally in mapped(_tally, tasks, study, run.executor):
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

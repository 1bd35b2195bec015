"""Take a study through all its inputs, or through one shard's share of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from fastexp._atomic import make_folder
from fastexp._fitting.threads import available_cpus
from fastexp._inputs.doubts import already_warned
from fastexp._jobs.folder import Claim
from fastexp._jobs.precedents import Precedents
from fastexp._jobs.reader import SMALL_INPUT, open_reader
from fastexp._jobs.request import Request
from fastexp._jobs.run import Run, check_maps
from fastexp._jobs.study.ending import Roll, conclude
from fastexp._jobs.study.handing_out import mapped
from fastexp._jobs.study.member import Fate, Member, Show, fit_in_worker, fit_members, quietly
from fastexp._jobs.study.one_table import is_complete, may_replace, write_one_table
from fastexp._jobs.study.roster import Roster
from fastexp._jobs.study.shards import write_report
from fastexp._jobs.study.side_processes import FEWEST_INPUTS, PROCESS_BYTES, side_by_side
from fastexp._jobs.study.study import MOST_SHOWN, Study
from fastexp._jobs.study.together import with_rates

_MOST_SUMMARIES = 12
_LIKELY_PACKING, _LIKELY_WORKERS = 16, 16


def fit_study(study: Study, run: Run, show: Show | None = None) -> None:
    """Fit what is missing. Bad inputs raise one error at the end. `show` takes the inputs of few curves."""
    destination = study.destination
    check_maps(study.request, run.maps, destination.is_table)
    if not destination.is_table and (run.shard or run.executor or study.is_together):
        make_folder(destination.path)
    run = replace(run, sums=destination.work) if study.is_together else run
    roster = Roster.of(study, run, MOST_SHOWN if show else 0) if study.is_together else None
    study = roster.study() if roster else study
    if destination.is_table and is_complete(study):
        destination.work.tidy()
        return run.progress.say(f"{destination.path} is already complete.")
    overwrite = destination.is_table and may_replace(study, run.overwrite)
    run = replace(run, overwrite=run.overwrite or destination.is_table)
    # Calls with other inputs may fill the same folder at the same time, so that is claimed only if need be.
    is_claimed = destination.is_table or run.shard or roster
    with destination.work.claim(alone=not run.shard) if is_claimed else nullcontext(Claim(None)) as claim:
        if run.shard:
            write_report(study, run.shard, overwrite, None)
        study, left_out = with_rates(roster, run, claim) if roster else (study, {})
        fates = _fit_all(study, run, show, left_out)
        roll = Roll([(str(study.paths[k]), study.target(k), fates[k]) for k in sorted(fates)])
        run.progress.say(roll.counts())
        if run.shard:
            write_report(study, run.shard, overwrite, fates)
            run.progress.say(f"When all shards are done: fastexp merge {destination.path}")
        elif destination.is_table:
            write_one_table(destination.path, study.call, roll, overwrite, run.progress)
        conclude(roll, study.warnings)


def _fit_all(study: Study, run: Run, show: Show | None, left_out: dict[int, Fate]) -> dict[int, Fate]:
    """Few inputs get a summary each. Of many, the first stands for all."""
    is_brief = len(study.paths) > _MOST_SUMMARIES
    fates, described = dict[int, Fate](), False
    shares = {number: own for number, own in _shares(study, run).items() if number not in left_out}
    with run.progress.stage("Fitting", len(shares) + len(left_out), "inputs") as advance:
        for number, fate in chain(left_out.items(), _fates(study, shares, run, is_brief, show)):
            if fate.is_bad:
                run.progress.say(f"Going on without {study.paths[number]}")
            elif fate.text and not (is_brief and described):
                wrote = fate.state == "fitted" and not study.destination.is_table
                run.progress.say(fate.text + f"\nWrote {study.target(number)}" * wrote)
                described = True
            fates[number] = fate if fate.is_bad else replace(fate, text="")
            advance(1)
    return fates


def _shares(study: Study, run: Run) -> dict[int, Run]:
    """How each input of this process is run. One of several parts is shared out, and any other goes whole."""
    whole = replace(run, shard=None, executor=None)
    if not (run.shard or run.executor):
        return dict.fromkeys(range(len(study.paths)), whole)
    index, count = run.shard or (0, 1)
    sizes = [_size(path) for path in study.paths]
    # Only an input that may be large is opened by all, to see whether it is.
    fair = sum(filter(math.isfinite, sizes)) / (2 * (count if run.shard else _LIKELY_WORKERS))
    doubtful = min(fair, study.request.part_size / _LIKELY_PACKING)
    shares = {}
    for turn, number in enumerate(sorted(range(len(sizes)), key=study.names.__getitem__)):
        if sizes[number] > doubtful and _has_parts(study.request.for_input(study.paths[number])):
            shares[number] = replace(run, shard=run.shard and ((index - turn) % count, count))
        elif turn % count == index:
            shares[number] = whole
    return dict(sorted(shares.items()))


def _size(path: Path) -> float:
    with suppress(OSError):
        return math.inf if path.is_dir() else path.stat().st_size
    return 0


def _has_parts(request: Request) -> bool:
    with suppress(Exception), already_warned(), open_reader(request) as reader:  # Its job says what is wrong.
        return reader.has_parts
    return False


def _fates(
    study: Study, shares: dict[int, Run], run: Run, is_brief: bool, show: Show | None
) -> Iterator[tuple[int, Fate]]:
    folders = tuple(path for path in study.paths if path.is_dir())
    files = {_inode(path): path for path in study.paths}

    def member(number: int) -> Member:
        path, target = study.paths[number], study.target(number)
        request = study.request_of(number)
        same = [files[inode]] if (inode := _inode(target)) and inode in files else []
        return Member(str(path), request, target, (*folders, *same), MOST_SHOWN if show else 0)

    here = dict(shares)
    if run.executor:
        sent = {number: _anchored(member(number)) for number, own in shares.items() if not own.executor}
        task = partial(fit_in_worker, quietly(replace(run, executor=None, threads=1)))
        for number, fate in mapped(task, sent, study, run.executor):
            if fate.state != "to show":
                del here[number]
                yield number, fate
    cpus, is_table = available_cpus(), study.destination.is_table
    precedents = Precedents(lends_advice=is_table) if is_table or is_brief else None

    def run_of(own: Run) -> Run:
        own = quietly(own) if is_brief and not (own.shard or own.executor or show) else own
        return own if own.executor else replace(own, threads=cpus, precedents=precedents)

    processes = min(study.request.options.threads or cpus, 1 + study.request.memory // PROCESS_BYTES)
    if processes > 1 and run.may_start_python and not (run.executor or show):
        small = [k for k, own in here.items() if not own.shard and _size(study.paths[k]) <= SMALL_INPUT]
        if len(small) >= FEWEST_INPUTS:
            each = replace(run_of(here[small[0]]), threads=max(cpus // processes, 1))
            for number, fate in side_by_side(small, member, each, processes - 1):
                del here[number]
                yield number, fate
    yield from fit_members(((number, member(number), run_of(own)) for number, own in here.items()), show)


def _anchored(member: Member) -> Member:
    """For a worker in another folder."""
    guarded = tuple(path.absolute() for path in member.guarded)
    return replace(
        member, request=member.request.anchored(), target=member.target.absolute(), guarded=guarded
    )


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None

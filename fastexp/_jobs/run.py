"""Take a job from an open input to its output, or through one shard."""

from __future__ import annotations

import itertools
import math
import random
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from fastexp._atomic import check_output
from fastexp._errors import InputError
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally
from fastexp._fitting.threads import available_cpus
from fastexp._jobs.advising import Adviser
from fastexp._jobs.event_reader import EventReader
from fastexp._jobs.folder import Claim, PartsFolder, Record
from fastexp._jobs.job import Job, fit_parts, learnt, make_header, plan_job, through_copies
from fastexp._jobs.merging import (
    copy_parts,
    is_whole,
    list_parts,
    warn_of_stale_parts,
    was_published,
    writing_output,
)
from fastexp._jobs.passes import tally_parts
from fastexp._jobs.precedents import Precedents
from fastexp._jobs.progress import Progress, counted
from fastexp._jobs.reader import Reader
from fastexp._jobs.request import Request
from fastexp._jobs.room import check_axes, check_room, room_for
from fastexp._jobs.summary import describe_job
from fastexp._jobs.workers import Cluster, Threads
from fastexp._results.export import chosen_maps
from fastexp._results.table_output import check_writable

_OTHER_FORMATS = {".tif", ".tiff", ".nii", ".gz", ".png", ".pdf", ".html", ".npy", ".npz", ".zarr"}
_OTHER_FORMATS |= {".txt", ".tsv", ".xlsx", ".json", ".pq", ".feather", ".tdms"}


@dataclass(frozen=True)
class Run:
    """How a job is run this time. None of it changes the fitted numbers."""

    progress: Progress
    overwrite: bool = False
    shard: tuple[int, int] | None = None
    executor: Executor | None = None
    maps: tuple[str, ...] = ()  # further columns, if the output is a table
    threads: int | None = None  # unless the request names a number
    precedents: Precedents | None = None  # the advice on earlier inputs of the same study
    sums: PartsFolder | None = None  # where inputs that are fitted together keep their tallies
    may_start_python: bool = False  # A library cannot know that `sys.executable` is a Python.


def check_maps(request: Request, maps: Sequence[str], to_table: bool) -> None:
    if maps and not to_table:
        raise InputError("map (--map) adds columns to a table. End the output in .csv or .parquet.")
    chosen_maps(request.options, maps)


def run_job(reader: Reader, output: Path, run: Run) -> tuple[list[str], Sequence[str]]:
    """Returns the lines of the summary, if progress is shown, and the advice."""
    start = time.monotonic()
    if output.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"A result is HDF5 or a table, so it cannot be named {output.name}. End the name in .h5, .csv or "
            ".parquet; `fastexp export` and `fastexp report` make maps and pictures from an .h5 result."
        )
    check_writable(output)
    folder = PartsFolder.of(output)
    resuming = folder.path.is_dir()
    check_output(output, run.overwrite or resuming, reader.files)
    job, reader, run = planned(reader, folder, run, partial(folder.claim, alone=not run.shard))
    if resuming and not run.overwrite and not run.shard and was_published(output, job.fingerprint):
        with folder.claim(alone=True):
            return [f"{output} is already complete."], ()
    check_output(output, run.overwrite)

    with _prepared(job, reader, run) as (job, reader, record):
        if run.shard:
            fitted, closing = _fit_shard(job, reader, record, run, *run.shard)
            advice = record.advice or ()
        else:
            fitted, closing, advice = _fit_whole(job, reader, record, run, output)
    return [*describe_job(record.header, fitted, start), *closing], advice


def threads_of(request: Request, run: Run) -> int:
    """An executor has a slot for each core already."""
    return request.options.threads or run.threads or (1 if run.executor else available_cpus())


def planned(
    reader: Reader, folder: PartsFolder, run: Run, claiming: Callable[[], AbstractContextManager[Claim]]
) -> tuple[Job, Reader, Run]:
    """The job of the curves to fit: the input's own, its events, or the sums of its regions."""
    threads = threads_of(reader.request, run)
    check_axes(reader.shape)
    if reader.request.options.events:
        reader = EventReader.of(reader)
    job = plan_job(reader, folder, threads, run.sums)
    if not job.problem.options.regions:
        return job, reader, run
    with claiming() as claim, _staged(job, reader, run, claim) as staged:
        reader = staged.in_regions(pass_runner(job, staged, run))
    # The sums are few, and only this process has them.
    return plan_job(reader, folder, threads, run.sums), reader, replace(run, executor=None)


@contextmanager
def _prepared(job: Job, reader: Reader, run: Run) -> Iterator[tuple[Job, Reader, Record]]:
    """Claim the folder, and do what needs the whole input, unless an earlier run or another shard has."""
    folder = job.folder
    with folder.claim(alone=not run.shard) as claim, ExitStack() as stack:
        warn_of_stale_parts(folder, job.fingerprint)
        check_room(folder.path, room_for(job, reader, run.shard))
        reader = stack.enter_context(_staged(job, reader, run, claim))
        if not folder.load(job.fingerprint):
            reader = reader.keeping_blocks()
            job = replace(job, problem=learnt(job.problem, job.request, pass_runner(job, reader, run)))
        job, earlier = _as_recorded(job), folder.load(job.fingerprint)
        advice = earlier.advice if earlier else None
        if advice is None and run.shard:
            advice = Adviser(job.problem, reader).advice()
        with claim.turn():
            job = _as_recorded(job)  # Shards on different CPUs must all use what the first one found.
            shards = run.shard[1] if run.shard else None
            record = Record(
                make_header(job.problem, reader, job.fingerprint),
                job.plan,
                job.stamps,
                run.overwrite,
                shards,
                advice,
                run.maps,
            )
            if job.plan.parts > 1 or run.shard:
                folder.save(record)
        yield job, reader, record


@contextmanager
def _staged(job: Job, reader: Reader, run: Run, claim: Claim) -> Iterator[Reader]:
    with ExitStack() as stack:
        with claim.turn():
            if job.plan.restaged:
                run.progress.say(
                    f"The input's chunks span too many curves: using a copy in {job.folder.path}"
                )
            reader = stack.enter_context(through_copies(job, reader))
        yield reader


def _as_recorded(job: Job) -> Job:
    earlier = job.folder.load(job.fingerprint)
    return replace(job, problem=replace(job.problem, learnt=earlier.header.learnt)) if earlier else job


def pass_runner(job: Job, reader: Reader, run: Run) -> RunPass:
    numbers, order = itertools.count(1), own_first(job.plan.parts, run.shard)

    def run_pass(this: Pass) -> Tally:
        with run.progress.stage(f"Whole input, pass {next(numbers)}", math.prod(job.plan.shape)) as advance:
            return tally_parts(job, this, order, _workers(reader, run), advance)

    return run_pass


def own_first(parts: int, shard: tuple[int, int] | None) -> list[int]:
    """A shard needs the sums of all parts, and cannot wait for a shard that may still be in the queue.

    So it goes on to the others' parts, in an order of its own, and finds most of them done.
    """
    index, count = shard or (0, 1)
    others = [part for part in range(parts) if part % count != index]
    random.Random(index).shuffle(others)
    return [*range(index, parts, count), *others]


def _fit_whole(
    job: Job, reader: Reader, record: Record, run: Run, output: Path
) -> tuple[int, list[str], Sequence[str]]:
    adviser = Adviser(job.problem, reader)
    plan, workers = job.plan, _workers(replace(reader, watch=adviser.see), run)
    done = [part for part in range(plan.parts) if job.is_done(part)]
    missing = sorted(set(range(plan.parts)) - set(done))
    _say_resuming(run, done, plan.parts)
    summary: list[str] = []
    with writing_output(output, run.overwrite, record, summary if run.progress.shown else None) as result:
        # New parts go first, so that a job that is killed again and again still gets on.
        with run.progress.stage("Fitting", plan.curves_in(missing)) as advance:
            workers.fit(job, missing, result, advance)
        with run.progress.stage("Merging", plan.curves_in(done)) as advance:
            damaged = copy_parts(job.folder, plan, done, result, advance)
        if damaged:
            _warn_of_damage(job, damaged)
            with run.progress.stage("Fitting", plan.curves_in(damaged)) as advance:
                workers.fit(job, damaged, result, advance)
        result.advice = (
            adviser.advice(run.precedents, result) if record.advice is None else tuple(record.advice)
        )
        job.check_inputs()
    return plan.curves_in(missing + damaged), summary, result.advice


def _fit_shard(
    job: Job, reader: Reader, record: Record, run: Run, index: int, count: int
) -> tuple[int, list[str]]:
    own = range(index, job.plan.parts, count)
    present = [part for part in own if job.is_done(part)]
    done = [part for part in present if is_whole(job.folder, record, part)]
    if damaged := sorted(set(present) - set(done)):
        _warn_of_damage(job, damaged)
    _say_resuming(run, done, len(own))
    missing = sorted(set(own) - set(done))
    with run.progress.stage("Fitting", job.plan.curves_in(missing)) as advance:
        fit_parts(job, reader, missing, advance)
    job.check_inputs()
    lines = [f"Shard {index}/{count} has finished its {len(own):,} of {counted(job.plan.parts, 'part')}."]
    if not own:
        lines.append("A smaller --part-size gives every shard some work.")
    return job.plan.curves_in(missing), lines


def _workers(reader: Reader, run: Run) -> Threads | Cluster:
    return Cluster(run.executor) if run.executor else Threads(reader)


def _say_resuming(run: Run, done: Sequence[int], parts: int) -> None:
    if done:
        run.progress.say(f"Resuming: {len(done):,} of {counted(parts, 'part')} already done")


def _warn_of_damage(job: Job, damaged: Sequence[int]) -> None:
    warnings.warn(f"Fitting damaged {list_parts(damaged)} of {job.folder.path} again.", stacklevel=2)

"""A planned job, and the work on its parts. Every way of running a job ends up here."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from operator import length_hint
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

from fastexp._errors import InputError
from fastexp._fitting.events import Events
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.survey.protocol import Pass, RunPass, combined
from fastexp._inputs.doubts import already_warned
from fastexp._inputs.views import shape_of
from fastexp._jobs.event_reader import EventReader
from fastexp._jobs.fingerprint import build, changed_files, digest, libraries, stamp
from fastexp._jobs.folder import PartsFolder
from fastexp._jobs.part_file import PartWriter
from fastexp._jobs.plan import Plan, make_plan
from fastexp._jobs.pool import completions
from fastexp._jobs.progress import Advance, counted
from fastexp._jobs.reader import Reader, open_reader
from fastexp._jobs.request import Request
from fastexp._jobs.restage import needs_restaging, open_copy, write_copy
from fastexp._results.header import Header
from fastexp._results.writer import ResultSink

Task = Callable[[Block, int], Any]  # takes a block and a number of threads
Collect = Callable[[int, Any], None]  # takes the number of a part or block, and what a task made of it


class Tallies(NamedTuple):
    """Where the tallies of a job's passes are kept."""

    folder: PartsFolder
    fingerprint: str  # that of the job, but for the other inputs with which it shares its rates
    are_kept: bool


@dataclass(frozen=True)
class Job:
    """All that a worker needs. It can be pickled."""

    request: Request
    problem: Problem
    plan: Plan
    folder: PartsFolder
    fingerprint: str
    stamps: dict[str, str]
    threads: int
    version: str
    events: Events | None  # so that a worker need not find them again
    sums: Tallies

    def is_done(self, part: int) -> bool:
        return self.folder.part(self.fingerprint, part).exists()

    def check_inputs(self) -> None:
        """A job of one block has read its input at one moment, and may do so while a logger appends to it."""
        if self.plan.blocks > 1 and (changed := changed_files(self.stamps)):
            raise InputError(f"{changed[0]} changed while it was being fitted. Fit it once it is complete.")


def plan_job(reader: Reader, folder: PartsFolder, threads: int, study: PartsFolder | None = None) -> Job:
    """The sums of an input that is fitted together with others go into the folder of their `study`."""
    request, problem, axis = reader.request, reader.pose(), reader.curves.axis
    stamps = stamps_of(reader)
    restaged = tuple(
        role for role, source in reader.streamed.items() if needs_restaging(source, axis, request.memory)
    )
    chunks = (1,) * len(reader.shape) if "y" in restaged else reader.without_x(reader.curves.y.chunks)
    plan = make_plan(reader.shape, chunks, problem.halo, reader.load, request.memory, request.part_size)
    plan = replace(plan, restaged=restaged)

    identity = identity_of(request, stamps)

    def fingerprint_of(plan: Plan) -> str:
        """The roles tell the sums of regions from their pixels."""
        return identity + digest(asdict(plan), sorted(reader.sources), request.part_size)[:8]

    # A job that is resumed with another --memory keeps its plan, and so its parts, if the blocks still fit.
    for known in folder.fingerprints():
        record = folder.load(known) if known.startswith(identity) else None
        fits = record and math.prod(record.plan.block) * reader.load.working <= request.memory
        if record and fits and known == fingerprint_of(record.plan):
            plan = record.plan
            break
    fingerprint = fingerprint_of(plan)
    events = reader.events if isinstance(reader, EventReader) else None
    sums = Tallies(folder, fingerprint, plan.parts > 1)
    if study and request.together:
        alone = identity_of(replace(request, together=replace(request.together, inputs="")), stamps)
        sums = Tallies(
            study, alone + fingerprint.removeprefix(identity), plan.parts > 1 or not reader.is_small
        )
    return Job(request, problem, plan, folder, fingerprint, stamps, threads, build(), events, sums)


def stamps_of(reader: Reader) -> dict[str, str]:
    return {str(file): stamp(file) for file in reader.files}


def identity_of(request: Request, stamps: dict[str, str]) -> str:
    """A hash of all that decides the numbers. A job's fingerprint begins with it."""
    options = vars(request.options) | {"threads": None}
    specs = {
        name: _without_place(spec, stamps) for name, spec in (request.layout | request.companions).items()
    }
    others = request.together and (request.together.inputs, request.together.labels)
    return digest(build(), libraries(), list(stamps.values()), specs, options, others)


def _without_place(spec: Any, stamps: dict[str, str]) -> Any:
    """A file counts by what it holds, so that a job can be moved, or see its files under other mounts."""
    if isinstance(spec, tuple):
        return [_without_place(each, stamps) for each in spec]
    if hasattr(spec, "__fspath__") or isinstance(spec, str):
        for file, content in stamps.items():
            if f"{spec}:".startswith(f"{file}:"):
                return content + str(spec).removeprefix(file)
    return spec


def learnt(problem: Problem, request: Request, run: RunPass) -> Problem:
    """With what the input's surveys find, and any rates that were learnt together with other inputs."""
    from fastexp._fitting.survey.learn import learn

    if not (together := request.together):
        return learn(problem, run)
    if not together.learnt:
        raise InputError("Its result was removed while the others were being checked. Run the fit again.")
    return learn(problem, run, shares_rates=False).knowing(**together.learnt)


def make_header(problem: Problem, reader: Reader, fingerprint: str) -> Header:
    curves, request = reader.curves, reader.request
    x, together = curves.axes[curves.axis], request.together
    notes = [f"the rates are learnt from {counted(together.count, 'input')} together"] if together else []
    return Header(
        shape=reader.shape,
        axes=reader.without_x(curves.axes),
        x=replace(x, values=None) if curves.x_per_curve else x,
        context=replace(problem.context, x_units=x.units, y_units=curves.y_units),
        options=request.provenance(),
        source=request.path,
        dataset=curves.dataset,
        axis=curves.axis,
        learnt=problem.learnt,
        notes=(*curves.notes, *notes),
        affine=curves.affine,
        placement=curves.placement,
        files=tuple(map(str, reader.files)),
        fingerprint=fingerprint,
    )


@contextmanager
def through_copies(job: Job, reader: Reader) -> Iterator[Reader]:
    """A reader that takes from transposed copies what the input cannot give block by block."""
    with ExitStack() as stack:
        sources = dict(reader.sources)
        for role in job.plan.restaged:
            path, axis = job.folder.copy(job.fingerprint, role), reader.curves.axis
            try:
                sources[role] = stack.enter_context(open_copy(path, axis))
            except InputError:  # It is not there yet, or it is damaged.
                write_copy(sources[role], axis, job.request.memory, path, job.threads)
                sources[role] = stack.enter_context(open_copy(path, axis))
        yield replace(reader, sources=sources)


def check_worker(version: str, folder: Path) -> None:
    if version != build():
        raise InputError(f"A worker has fastexp {build()}, not {version}. Install the same on all.")
    if not folder.is_dir():
        raise InputError(f"A worker cannot see {folder}. Put the output on a shared file system.")


@contextmanager
def reopened(job: Job) -> Iterator[Reader]:
    """Open the job's input in a worker, and make sure that it is the same there."""
    check_worker(job.version, job.folder.path)
    # Listing a folder of a million chunks for every part would take longer than the fit.
    if changed := changed_files(job.stamps, folders=False):
        raise InputError(f"A worker finds {changed[0]} changed since the job began. Run the job again.")
    with ExitStack() as stack:
        with already_warned():
            reader = stack.enter_context(open_reader(job.request))
        reader = EventReader.of(reader, job.events) if job.events else reader
        yield stack.enter_context(through_copies(job, reader))


def fit_parts(
    job: Job,
    reader: Reader,
    parts: Sequence[int],
    advance: Advance,
    result: ResultSink | None = None,
    publish: bool = True,
) -> None:
    """Fit parts and publish each. With `result`, blocks go there too, which saves reading them back."""
    from fastexp._fitting.solve import solve_block

    writers: dict[int, PartWriter] = {}
    for part in parts if publish else ():
        own = job.plan.blocks_of(part)
        writers |= dict.fromkeys(own, PartWriter(job.folder.part(job.fingerprint, part), len(own)))

    def store(block: int, fit: Fit) -> None:
        if publish:
            writers[block].add(block, fit)
        if result:
            result.write(job.plan.region(block), fit)

    try:
        blocks = [block for part in parts for block in job.plan.blocks_of(part)]
        _stream(job, reader, blocks, partial(solve_block, job.problem), store, advance)
    finally:
        for writer in set(writers.values()):
            writer.discard()


def sum_parts(
    job: Job, reader: Reader, parts: Iterable[int], task: Pass, collect: Collect, advance: Advance
) -> None:
    """Combine the tallies of each part's blocks, and hand over one part's tally at a time."""
    plan, lock = job.plan, threading.Lock()
    unfinished: dict[int, list[Any]] = defaultdict(list)

    def store(block: int, value: Any) -> None:
        part = plan.part_of(block)
        with lock:
            unfinished[part].append(value)
            if len(unfinished[part]) == len(plan.blocks_of(part)):
                collect(part, combined(unfinished.pop(part)))

    blocks = (block for part in parts for block in plan.blocks_of(part))
    _stream(job, reader, list(blocks) if isinstance(parts, Sequence) else blocks, task, store, advance)


def _stream(
    job: Job, reader: Reader, blocks: Iterable[int], task: Task, store: Collect, advance: Advance
) -> None:
    """Read, compute and store every block.

    Each thread takes a block through all three steps. There is one thread more than may compute at once,
    so that the cores stay busy while it waits for the disk.
    """
    halo = job.problem.halo
    wide = map(min, (step + 2 * r for step, r in zip(job.plan.block, halo, strict=True)), job.plan.shape)
    in_flight = max(min(job.request.memory // (math.prod(wide) * reader.load.working), job.threads + 1), 1)
    computing = max(min(in_flight - 1, length_hint(blocks, job.plan.blocks)), 1)
    shares: SimpleQueue[int] = SimpleQueue()
    for number in range(computing):
        shares.put((job.threads + number) // computing)

    def work(block: int) -> None:
        region = job.plan.region(block)
        needed = task.needs(region) if isinstance(task, Pass) else region
        if needed is None:
            return store(block, {})
        data = reader.block(needed, halo)
        threads = shares.get()
        try:
            value = task(data, threads)
        finally:
            shares.put(threads)
        del data
        store(block, value)

    pool = ThreadPoolExecutor(in_flight, "fastexp")
    try:
        with completions(pool, work, blocks, 2 * in_flight) as results:
            for block, _ in results:
                advance(math.prod(shape_of(job.plan.region(block))))
    except Exception:
        pool.shutdown()
        raise
    finally:
        pool.shutdown(wait=False)  # Ctrl-C must not wait for a block, whose kernels may still be compiling.

"""One input's part in rates that are learnt together. All here may run in a worker."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from fastexp._atomic import publishing
from fastexp._errors import InputError
from fastexp._fitting.problem import Block
from fastexp._fitting.survey.learn import learn, only_once
from fastexp._fitting.survey.pooled_rates import as_patches
from fastexp._fitting.survey.protocol import Pass, Tally
from fastexp._fitting.survey.summed import Summed
from fastexp._jobs.folder import Claim
from fastexp._jobs.job import Job, reopened, through_copies
from fastexp._jobs.passes import tally_parts
from fastexp._jobs.reader import open_reader
from fastexp._jobs.request import Request
from fastexp._jobs.run import Run, pass_runner, planned
from fastexp._jobs.workers import Threads


@dataclass(frozen=True)
class Contributor:
    job: Job  # whose problem knows all that is the input's own
    summed: Summed | None
    # Few curves, and the sums of regions or of patches, wait in a file that is quick to read again.
    held: Path | None

    @property
    def parts(self) -> int:
        return 1 if self.held else self.job.plan.parts

    def tally(self, this: Pass, parts: list[int]) -> Tally:
        if self.held:
            return this(_read_block(self.held), self.job.threads)
        with reopened(self.job) as reader:
            return tally_parts(self.job, this, parts, Threads(reader), lambda _: None)


def contributor_of(request: Request, run: Run) -> Contributor:
    """Run the input's own surveys. Its work goes into the folder of the run's sums."""
    assert run.sums is not None
    with open_reader(request) as opened:
        job, reader, run = planned(opened, run.sums, run, _beside_others)
        with through_copies(job, reader) as staged:
            reader = staged.keeping_blocks()
            run_pass = only_once(pass_runner(job, reader, run))
            problem, block = learn(job.problem, run_pass, shares_rates=False), None
            summed = Summed.of(problem, run_pass) if problem.grid and not problem.shares_by_label else None
            if patches := as_patches(problem, run_pass):
                problem, block = patches
            elif problem.options.regions or reader.is_small:
                block = reader.block(reader.whole, problem.halo)
            elif not summed:
                run_pass(Pass(_read_all, problem))
    job = replace(job, problem=problem)
    held = None if block is None else _write_block(block, job.folder.copy(job.fingerprint, "curves"))
    return Contributor(job, summed, held)


def _read_all(this: Pass, block: Block, threads: int | None) -> Tally:
    """Damage must show now, while the input can still be left out."""
    return {"blocks": np.ones(1, np.int64)}


@contextmanager
def _beside_others() -> Iterator[Claim]:
    """The study has claimed the folder."""
    yield Claim(None)


def _write_block(block: Block, path: Path) -> Path:
    arrays: dict[str, Any] = {role: own for role, own in vars(block).items() if isinstance(own, np.ndarray)}
    try:
        _read_block(path)  # Another shard may have written it, and have it open.
    except InputError:
        with publishing(path, synced=False) as draft, draft.open("xb") as file:
            np.savez(file, **arrays)
    return path


def _read_block(path: Path) -> Block:
    try:
        with np.load(path) as arrays:
            return Block(**arrays)
    except (OSError, EOFError, ValueError, BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Run the fit again.") from error

"""Fit small inputs straight into their results. Parts and threads would take longer than the fit."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastexp._atomic import publish_all, publishing
from fastexp._errors import OutputExistsError
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.survey.protocol import on_block
from fastexp._jobs.advising import Adviser
from fastexp._jobs.fingerprint import digest
from fastexp._jobs.folder import PartsFolder
from fastexp._jobs.job import learnt, make_header
from fastexp._jobs.merging import published
from fastexp._jobs.reader import Reader
from fastexp._jobs.room import check_axes
from fastexp._jobs.run import Run, threads_of
from fastexp._jobs.summary import describe_job, summarise
from fastexp._results.export import table_with_maps
from fastexp._results.file import HeldResult
from fastexp._results.rows_file import ROWS_ENDING, write_rows
from fastexp._results.small_file import as_bytes


@dataclass(frozen=True)
class SmallInput:
    """One that has been read and surveyed, and whose files may be closed."""

    reader: Reader
    problem: Problem
    block: Block
    run: Run
    start: float

    @classmethod
    def read(cls, reader: Reader, run: Run) -> SmallInput:
        start, threads = time.monotonic(), threads_of(reader.request, run)
        check_axes(reader.shape)
        problem = reader.pose()
        if problem.options.regions:
            reader = reader.in_regions(on_block(reader.block(reader.whole, problem.halo), threads))
            problem = reader.pose()
        block = reader.block(reader.whole, problem.halo)
        return cls(reader, learnt(problem, reader.request, on_block(block, threads)), block, run, start)

    def stacks_with(self, other: SmallInput) -> bool:
        """Whether both are curves and nothing more, of the same problem."""
        a, b = self.problem, other.problem
        is_bare = self.reader.sources.keys() | other.reader.sources.keys() == {"y"} and not any(a.halo)
        return (
            is_bare
            and a.options.offset != "pooled"
            and (a.options, a.learnt, a.shape, self.block.y.dtype)
            == (b.options, b.learnt, b.shape, other.block.y.dtype)
            and digest(a.x) == digest(b.x)
        )

    def write(self, fit: Fit, target: Path, identity: str, outbox: Outbox) -> tuple[list[str], Sequence[str]]:
        """Returns the lines of the summary, if progress is shown, and the advice."""
        reader, run = self.reader, self.run
        header = make_header(self.problem, reader, identity)
        result = HeldResult(header, target)
        result.write(reader.whole, fit)
        result.advice = Adviser(self.problem, reader, self.block).advice(run.precedents, result)
        if target.suffix == ROWS_ENDING:
            with publishing(target, synced=False) as draft:
                write_rows(table_with_maps(result, run.maps), draft, identity, result.advice)
        else:
            outbox.add(target, as_bytes(header, result), identity)
        if not run.progress.shown:
            return [], result.advice
        return [*describe_job(result.header, fit.status.size, self.start), *summarise(result)], result.advice


class Outbox:
    """The result files of a stack, which go to the disk together."""

    def __init__(self) -> None:
        self._contents: dict[Path, bytes] = {}
        self._identities: dict[Path, str] = {}

    def add(self, target: Path, content: bytes, identity: str) -> None:
        self._contents[target], self._identities[target] = content, identity

    def publish(self, overwrite: bool) -> None:
        if not self._contents:
            return
        # The first holds the drafts. Any other exists only if a job is at work in it, or was killed.
        first, *others = map(PartsFolder.of, self._contents)
        try:
            with ExitStack() as stack:
                for folder in (first, *(own for own in others if own.path.exists())):
                    stack.enter_context(folder.claim(alone=True))
                publish_all(self._contents, overwrite, first.path)
        except OutputExistsError:  # It is no fault if another job was quicker with the same results.
            if not all(published(path)[0].startswith(own) for path, own in self._identities.items()):
                raise


def fit_stack(inputs: Sequence[SmallInput]) -> list[Fit]:
    """In one call of the kernels. A curve's bits do not depend on the others."""
    from fastexp._fitting.solve import solve_block

    first, threads = inputs[0], threads_of(inputs[0].reader.request, inputs[0].run)
    if len(inputs) == 1:
        return [solve_block(first.problem, first.block, threads)]
    y = np.stack([own.block.y for own in inputs])
    fit = solve_block(replace(first.problem, shape=y.shape, halo=(0,) * (y.ndim - 1)), Block(y), threads)
    return [fit[number] for number in range(len(inputs))]

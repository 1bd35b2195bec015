"""Fit a small input straight into its rows. Parts, locks and threads would take longer than the fit."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from pathlib import Path

from fastexp._atomic import publishing
from fastexp._fitting.survey.protocol import on_block
from fastexp._jobs.advising import Adviser
from fastexp._jobs.job import learnt, make_header
from fastexp._jobs.reader import Reader
from fastexp._jobs.room import check_axes
from fastexp._jobs.run import Run, threads_of
from fastexp._jobs.summary import describe_job, summarise
from fastexp._results.export import table_with_maps
from fastexp._results.file import HeldResult
from fastexp._results.rows_file import write_rows


def fit_small(reader: Reader, target: Path, identity: str, run: Run) -> tuple[list[str], Sequence[str]]:
    """Returns the lines of the summary, if progress is shown, and the advice."""
    from fastexp._fitting.solve import solve_block

    start, threads = time.monotonic(), threads_of(reader.request, run)
    check_axes(reader.shape)
    problem = reader.pose()
    if problem.options.regions:
        reader = reader.in_regions(on_block(reader.block(reader.whole, problem.halo), threads))
        problem = reader.pose()
    block = reader.block(reader.whole, problem.halo)
    problem = learnt(problem, reader.request, on_block(block, threads))
    result = HeldResult(make_header(problem, reader, identity), target)
    result.write(reader.whole, solve_block(problem, block, threads))
    result.advice = Adviser(problem, reader, block).advice(run.precedents, result)
    with publishing(target, synced=False) as draft:
        write_rows(table_with_maps(result, run.maps), draft, identity, result.advice)
    if not run.progress.shown:
        return [], result.advice
    return [*describe_job(result.header, math.prod(reader.shape), start), *summarise(result)], result.advice

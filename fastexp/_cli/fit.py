"""fastexp fit"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import click

from fastexp._cli.endings import attempt, be_quiet
from fastexp._cli.flags import flags
from fastexp._cli.help import Command, overwrite_option, quiet_option
from fastexp._errors import InputError


@click.command(
    cls=Command,
    params=flags(),
    examples="""
        fastexp fit decay.csv --terms 2
        fastexp fit echoes.nii.gz --x 10,20,40,80 --offset 0 -o t2.h5
        fastexp fit scan_e*.nii.gz --series --offset 0 -o t2.h5
        fastexp fit cells.ptu --irf estimate --offset pooled --period 12.5
        fastexp fit dicom/ --offset 0 -o t2.h5
        fastexp fit runs/*.h5 --terms auto -o fits/
        fastexp fit dish*.ptu --regions '{stem}_cells.tif' --together -o cells.csv
        fastexp fit huge.h5 --terms 2 -o fit.h5 --shard 0/16
    """,
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="OUTPUT",
    help="X.h5, X.csv, X.parquet, - for CSV on standard output, or FOLDER/. Several inputs take a folder, "
    "or X.csv or X.parquet for one table. "
    "[default: a table for up to 100 curves, else <stem>.fit.h5]",
)
@click.option(
    "--series", is_flag=True, help="The INPUTs are the samples of one set of curves, a file for each x."
)
@click.option("--together", is_flag=True, help="Learn one set of shared rates from all INPUTs.")
@click.option(
    "--map",
    "maps",
    multiple=True,
    metavar="NAME,...",
    help="Further columns of a table: mean_lifetime, fraction.",
)
@overwrite_option
@quiet_option
@click.pass_context
def fit(
    ctx: click.Context,
    inputs: tuple[str, ...],
    output: str | None,
    maps: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Fit every curve in each INPUT.

    The model is y = offset + sum(amplitude * exp(-rate * (x - origin))). A job that was stopped resumes when
    the same command is run again.

    A SPEC is a dataset or column of the input, FILE, FILE:DATASET, or numbers such as 10,20,40. In it, {stem}
    stands for the name of each input.
    """
    from fastexp._cli.fit_output import fit_inputs
    from fastexp._jobs.api import checked_shard
    from fastexp._jobs.clusters import dask_workers, mpi_ranks
    from fastexp._jobs.progress import Progress
    from fastexp._jobs.request import map_names
    from fastexp._jobs.run import Run

    given = {name: value for name, value in given.items() if value is not None}
    if given.pop("no_baseline", False) and given.setdefault("baseline", False):
        raise InputError("--baseline cannot go with --no-baseline. Leave one out.")
    ways = {name: given.pop(name) for name in ("shard", "scheduler", "mpi") if name in given}
    if len(ways) > 1:
        raise InputError(f"--{' cannot go with --'.join(ways)}. Choose one way to share out the parts.")
    shard = checked_shard(ways["shard"]) if "shard" in ways else None
    be_quiet(quiet)
    with ExitStack() as stack:
        executor = stack.enter_context(dask_workers(ways["scheduler"])) if "scheduler" in ways else None
        if "mpi" in ways:
            leading = stack.enter_context(mpi_ranks())
            if leading is None:
                return
            executor, threads = leading
            given.setdefault("threads", threads)
        run = Run(Progress(not quiet), overwrite, shard, executor, map_names(maps), may_start_python=True)
        status = attempt(lambda: fit_inputs(inputs, output, given, run))
    ctx.exit(status)

"""Send the results of `fastexp fit` where -o says: to a file, a folder, standard output or the screen."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fastexp._atomic import make_folder
from fastexp._cli.endings import exact_stdout
from fastexp._cli.table import format_table
from fastexp._errors import InputError, warn_of
from fastexp._jobs.reader import Reader, open_reader
from fastexp._jobs.request import Request, as_path
from fastexp._jobs.run import Run, check_maps, run_job
from fastexp._jobs.study.study import MOST_SHOWN, SLASHES, Study, result_names, sharing
from fastexp._results.export import table_with_maps
from fastexp._results.file import open_result
from fastexp._results.table_output import is_table, write_csv
from fastexp._text import one_line

_STANDARD_OUTPUT = "-"


def fit_inputs(inputs: tuple[str, ...], output: str | None, given: dict[str, Any], run: Run) -> None:
    if run.shard and output == _STANDARD_OUTPUT:
        raise InputError("--shard cannot go with -o -. Name an output file, for `fastexp merge` to write.")
    if given["series"] or len({as_path("input", name) for name in inputs}) == 1:
        given = sharing(given) if given.pop("together", False) else given
        request = Request.parse(inputs if given["series"] else inputs[0], **given)
        return _fit_one(request.for_input(request.path), output, run)
    from fastexp._jobs.study.fitting import fit_study  # One input starts sooner without it.

    show = partial(_print, False) if output is None and not run.shard else None
    fit_study(Study.parse(inputs, "." if output is None else output, run.maps, **given), run, show)


def _fit_one(request: Request, output: str | None, run: Run) -> None:
    target, as_csv = as_path("output", "." if output is None else output), output == _STANDARD_OUTPUT
    if in_folder := output is None or output.endswith(SLASHES):
        target /= result_names([Path(os.path.abspath(request.path))])[0]  # noqa: PTH100, as links keep names
    check_maps(request, run.maps, as_csv or is_table(target))
    with open_reader(request) as reader:
        if as_csv or (output is None and reader.result_count <= MOST_SHOWN and not run.shard):
            advice = _print(as_csv, reader, run, "")
        else:
            if in_folder:
                make_folder(target.parent)
            lines, advice = run_job(reader, target, run)
            merge = [f"When all shards are done: fastexp merge {target}"]
            run.progress.say(
                "\n".join(lines + (merge if run.shard else [f"Wrote {target}", _how_to_see(target)]))
            )
    warn_of(advice)  # Last, where it is seen, and also with --quiet.


def _print(as_csv: bool, reader: Reader, run: Run, title: str) -> Sequence[str]:
    """Returns the advice."""
    # Workers on other machines do not see this machine's temporary folder.
    with TemporaryDirectory(prefix="fastexp-", dir="." if run.executor else None) as scratch:
        path = Path(scratch, "result.h5")
        lines, advice = run_job(reader, path, run)
        run.progress.say("\n".join(lines))
        with open_result(path) as result:
            if as_csv:
                write_csv(table_with_maps(result, run.maps), exact_stdout())
            else:
                print(f"{one_line(title)}\n{format_table(result)}\n" if title else format_table(result))
    sys.stdout.flush()
    if not (as_csv or title):
        run.progress.say(_how_to_see(None))
    return advice


def _how_to_see(result: Path | None) -> str:
    if result is None or is_table(result):
        return "To draw the fits, run this again with -o fit.h5, and then: fastexp report fit.h5 -o fit.png"
    name, picture = (_quoted(path) for path in (result, result.with_suffix(".png")))
    return f"To draw it: fastexp report {name} -o {picture}\nTo click through its curves: fastexp view {name}"


def _quoted(path: Path) -> str:
    """As the user's shell needs it."""
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))

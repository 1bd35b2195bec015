"""`fit_file` and `merge`."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator, Sequence, Set
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from fastexp._errors import InputError, InputTypeError, warn_of
from fastexp._fitting.option_values import checked_switch
from fastexp._jobs.progress import Progress
from fastexp._jobs.reader import open_reader
from fastexp._jobs.request import DEFAULT_MEMORY, DEFAULT_PART_SIZE, Request, as_path, map_names
from fastexp._jobs.run import Run, check_maps, run_job
from fastexp._jobs.study.study import Study, sharing
from fastexp._jobs.workers import as_executor
from fastexp._results.table_output import is_table


def fit_file(
    input: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    terms: int | Literal["auto"] = 1,
    *,
    dataset: str | None = None,
    x: Any = None,
    step: float | None = None,
    axis: int | str | None = None,
    by: str | int | Sequence[str | int] | None = None,
    table: int | str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    date_format: str | None = None,
    series: bool = False,
    together: bool = False,
    map: str | Sequence[str] | None = None,
    memory: int | str = DEFAULT_MEMORY,
    overwrite: bool = False,
    progress: bool | None = None,
    part_size: int | str = DEFAULT_PART_SIZE,
    shard: tuple[int, int] | None = None,
    executor: Any = None,
    **options: Any,
) -> Path:
    """Fit every curve in a file of any size, write the result to `output`, and return that path.

    `output` is HDF5, for `fastexp.load`, or a table if its name ends in ".csv" or ".parquet". It appears
    whole or not at all. Finished parts wait in `<output>.parts/`, so the same call resumes a stopped job.

    With a list of inputs, `output` is a folder, or one table whose first column is `file`. Inputs that are
    done are not fitted again. A bad input does not stop the rest: one error at the end names them all.

    Args:
        input: A file of any known format, a folder of DICOM files, or a list of these.
        output: Where to write the result.
        terms: 1 to 8, or "auto".
        dataset: The dataset or column that holds the curves, if the file does not say.
        x: The x of the samples, if the file does not say.
        step: Take x to be 0, step, 2 × step and so on.
        axis: The axis that runs along x, by its number or its name.
        by: In a long table, the column or columns whose values tell the curves apart.
        table: Which table or sheet of the file, by its name or its number from 1.
        delimiter: What separates the cells of a text table. By default it is guessed, as are the next three.
        decimal: The decimal mark, "." or ",".
        skip_rows: How many lines to pass over at the start.
        date_format: The form of dates and times, in the codes of `strptime`.
        series: `input` is a list of images, one for each x. x comes from their JSON sidecars, or from `x` or
            `step` for the files in the natural order of their names.
        together: Learn one set of shared rates from all inputs. They may differ in their shapes, x and
            responses. With `shared_by`, each label has one set in all inputs.
        map: Further columns of a table, such as "mean_lifetime" and "fraction".
        memory: The most to spend on data in flight, in bytes or as text. With an executor, for each task.
        overwrite: Replace an output that exists.
        progress: Show progress and a summary on standard error. By default, only on a terminal.
        part_size: How much of the input makes one part, which is the most that a kill can lose.
        shard: `(i, n)` fits every n-th part from the i-th, counting from 0. `fastexp.merge` joins them.
        executor: A Dask client or a `concurrent.futures` executor. Its workers open the input themselves,
            and use one thread each unless `threads` is given.
        **options: Those of `fastexp.fit`. Like `x`, the options `mask`, `sigma`, `irf`, `offset`, `regions`
            and each entry of `rates` also take a dataset or column of the input, "FILE" or "FILE:DATASET".
            There, "{stem}" stands for each input's name.

    Examples:
        >>> x = np.linspace(0, 10, 50)
        >>> np.save("scan.npy", 1 + 5 * np.exp(-x / [[2], [3]]))
        >>> fastexp.load(fastexp.fit_file("scan.npy", "fit.h5", x=x)).lifetime.round(6)
        array([[2., 3.]])
    """
    options |= {"by": by, "table": table, "delimiter": delimiter, "decimal": decimal}
    options |= {"skip_rows": skip_rows, "date_format": date_format}
    options |= {"dataset": dataset, "x": x, "step": step, "axis": axis, "series": series, "terms": terms}
    options |= {"memory": memory, "part_size": part_size}
    path = as_path("output", output)
    if shard is not None and executor is not None:
        raise InputError("shard cannot go with executor. Choose one way to share out the parts.")
    run = Run(
        _progress(progress),
        checked_switch("overwrite", overwrite),
        None if shard is None else checked_shard(shard),
        None if executor is None else as_executor(executor),
        map_names(map),
    )
    if not checked_switch("series", series) and (paths := _as_list(input)) is not None:
        from fastexp._jobs.study.fitting import fit_study  # One input starts sooner without it.

        fit_study(Study.parse(paths, output, run.maps, together=together, **options), run)
        return path
    request = Request.parse(input, **sharing(options) if checked_switch("together", together) else options)
    request = request.for_input(request.path)
    check_maps(request, run.maps, is_table(path))
    with open_reader(request) as reader:
        lines, advice = run_job(reader, path, run)
    run.progress.say("\n".join(lines))
    warn_of(advice)
    return path


def merge(output: str | os.PathLike[str], *, overwrite: bool = False, progress: bool | None = None) -> Path:
    """Join the parts that shards have left in `<output>.parts/` into `output`, and return that path.

    `output` may also be the table of several inputs, or a folder, in which every output is merged.
    Raises ValueError, naming them, if parts are missing or damaged. An output that exists is replaced
    only if this call or the shards were given `overwrite`.
    """
    from fastexp._jobs.study.shards import merge_any

    path = as_path("output", output)
    warn_of(merge_any(path, checked_switch("overwrite", overwrite), _progress(progress)))
    return path


def _as_list(inputs: Any) -> list[Any] | None:
    """None for one path, and for an array of numbers. What a glob yields has no order, so it is sorted."""
    if isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable):
        return None
    if hasattr(inputs, "dtype") and getattr(inputs.dtype, "kind", "O") not in "OU":
        return None
    paths = [as_path("input", name) for name in inputs]
    return sorted(paths) if isinstance(inputs, Iterator | Set) else paths


def checked_shard(shard: Any) -> tuple[int, int]:
    if (
        not isinstance(shard, tuple | list)
        or [isinstance(number, Integral) for number in shard] != [True] * 2
    ):
        raise InputTypeError(f"shard must be two whole numbers (i, n), such as (0, 8), not {shard!r}.")
    index, count = (int(number) for number in shard)
    if not 0 <= index < count:
        raise InputError(f"There is no shard {index}/{count}: in I/N, I counts from 0 to N - 1.")
    return index, count


def _progress(shown: Any) -> Progress:
    return Progress(
        bool(sys.stderr and sys.stderr.isatty()) if shown is None else checked_switch("progress", shown)
    )

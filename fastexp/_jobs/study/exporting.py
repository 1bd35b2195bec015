"""One table from several results."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TextIO

from fastexp._atomic import check_output, publishing
from fastexp._errors import InputError
from fastexp._jobs.study.ending import Roll, conclude
from fastexp._jobs.study.member import Fate, attempted
from fastexp._results.export import table_with_maps
from fastexp._results.file import open_result
from fastexp._results.joined import joined
from fastexp._results.table import ResultTable
from fastexp._results.table_output import check_writable, is_table, write_csv, write_table


def export_all(results: Sequence[Path], output: Path | TextIO, maps: Sequence[str], overwrite: bool) -> None:
    """A bad result is left out, and raises an error once the table is written."""
    if isinstance(output, Path):
        if not is_table(output):
            raise InputError(f"Several results go into one table. End {output} in .csv or .parquet.")
        check_writable(output)
        check_output(output, overwrite, tuple(results))
    sources: dict[Path, Path] = {}
    inputs: set[Path] = set()
    by_rates: dict[str, Path] = {}  # one of the results that were fitted together, for each set of rates
    columns: dict[Path, ResultTable] = {}
    kinds: dict[tuple[object, ...], ResultTable] = {}  # Results that are alike share one list of columns.

    def examine(path: Path) -> Fate:
        with open_result(path) as result:
            table = table_with_maps(result, maps)
            for _ in table.chunks:  # Damage must show before any of its rows are written.
                pass
            sources[path] = result.header.source
            if result.header.options.get("together"):
                learnt = result.header.learnt
                by_rates.setdefault(repr(learnt.rates or (learnt.by_label or {}).get("rates")), path)
            inputs.update(result.header.inputs)
            columns[path] = kinds.setdefault(tuple(table.columns), ResultTable(table.columns, ()))
        return Fate("kept")

    roll = Roll([(str(path), path, attempted(partial(examine, path))) for path in results])
    if len(by_rates) > 1:
        first, second, *_ = by_rates.values()
        warnings.warn(
            f"{first} and {second} were fitted with --together, but not with each other, so their shared "
            "rates differ. One may be left from an earlier set of inputs.",
            stacklevel=1,
        )
    # Results of one input can be told apart only by their own names.
    is_distinct = len(set(sources.values())) == len(sources)
    names = {path: _from_here(source) if is_distinct else str(path) for path, source in sources.items()}

    def tables() -> Iterator[tuple[str, ResultTable]]:
        for path, name in names.items():
            with open_result(path) as result:
                yield name, table_with_maps(result, maps)

    if names:
        table = joined((own.columns for own in columns.values()), tables())
        if isinstance(output, Path):
            check_output(output, overwrite, tuple(inputs))
            with publishing(output, overwrite) as draft:
                write_table(table, draft, output)
        else:
            write_csv(table, output)
    conclude(roll)


def _from_here(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)

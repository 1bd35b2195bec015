"""Put parts together, and publish the output."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fastexp._atomic import blaming, check_output, draft_path, publishing
from fastexp._errors import InputError
from fastexp._jobs.fingerprint import changed_files
from fastexp._jobs.folder import PartsFolder, Record
from fastexp._jobs.part_file import DamagedPartError, read_part
from fastexp._jobs.plan import Plan
from fastexp._jobs.pool import completions
from fastexp._jobs.progress import Advance, Progress, counted
from fastexp._jobs.room import check_room, result_bytes
from fastexp._jobs.summary import summarise
from fastexp._results.export import table_with_maps
from fastexp._results.file import HeldResult, ResultFile, open_result
from fastexp._results.rows_file import ROWS_ENDING, check_rows, write_rows
from fastexp._results.table_output import is_table, write_table
from fastexp._results.writer import ResultSink, write_result

_COPYING_THREADS = 3  # One writes while the others read and check.
_MOST_RUNS_NAMED = 20
MOST_HELD = 2**22  # bytes of a result that is put together in memory
# Only shards leave their advice in the record, and a merge does not open the input.
_NOT_CHECKED = (
    "The job was interrupted before the fit as a whole was checked, so a wrong model may go unnoticed. "
    "Look at the misfit map, or run the fit again with overwrite=True (--overwrite)."
)


@contextmanager
def writing_output(
    output: Path, overwrite: bool, record: Record, summary: list[str] | None
) -> Iterator[ResultSink]:
    """Give a sink whose result becomes `output`, as HDF5 or a table. Its summary is added to `summary`."""
    folder, header = PartsFolder.of(output), record.header
    as_rows = output.suffix == ROWS_ENDING
    as_table = as_rows or is_table(output)
    with publishing(output, overwrite, folder.path, synced=not as_rows) as draft, ExitStack() as stack:
        result: ResultFile
        if as_table and result_bytes(header.fit_options, math.prod(header.shape)) <= MOST_HELD:
            yield (result := HeldResult(header, output))
        else:
            hdf5 = draft_path(folder.path) if as_table else draft
            if as_table:
                stack.callback(hdf5.unlink, missing_ok=True)
            with blaming(output, hdf5), write_result(hdf5, header, record.plan.result_chunks) as writer:
                yield writer
            if summary is None and not as_table:
                return
            result = stack.enter_context(open_result(hdf5))
        if summary is not None:
            summary += summarise(result)
        if as_rows:
            write_rows(table_with_maps(result, record.maps), draft, header.fingerprint, result.advice)
        elif as_table:
            write_table(table_with_maps(result, record.maps), draft, output)


def published(output: Path) -> tuple[str, tuple[str, ...]]:
    """The fingerprint and the advice of a result, which are empty if there is none."""
    with suppress(InputError):
        if output.suffix == ROWS_ENDING:
            return check_rows(output)
        with open_result(output) as result:
            return result.header.fingerprint, result.advice
    return "", ()


def was_published(output: Path, fingerprint: str) -> bool:
    """Whether a job was killed after it had put its output in place, and before it had tidied up."""
    return published(output)[0] == fingerprint


def copy_parts(
    folder: PartsFolder, plan: Plan, parts: Sequence[int], result: ResultSink, advance: Advance
) -> list[int]:
    """Copy parts into the result. Returns the damaged ones, and removes them so that they are redone."""

    def copy(part: int) -> bool:
        path = folder.part(result.header.fingerprint, part)
        try:
            for region, fit in read_part(path, result.header, plan, part):
                result.write(region, fit)
        except DamagedPartError:
            path.unlink(missing_ok=True)
            return False
        return True

    damaged = []
    with (
        ThreadPoolExecutor(_COPYING_THREADS, "fastexp") as pool,
        completions(pool, copy, parts, _COPYING_THREADS) as results,
    ):
        for part, whole in results:
            damaged += [] if whole else [part]
            advance(plan.curves_in([part]))
    return sorted(damaged)


def merge_shards(output: Path, overwrite: bool, progress: Progress) -> tuple[str, ...]:
    """Returns the advice."""
    folder = PartsFolder.of(output)
    if folder.is_empty():
        found = f"{output} exists, and there is" if output.exists() else "There is"
        raise InputError(
            f"{found} nothing to merge: no parts in {output}.parts. Run `fastexp fit --shard` first."
        )
    with folder.claim(alone=True):
        record = _latest_record(folder)
        header, plan = record.header, record.plan
        missing = [part for part in range(plan.parts) if not folder.part(header.fingerprint, part).exists()]
        if missing and was_published(output, header.fingerprint):
            progress.say(f"{output} is already complete.")
            return ()
        overwrite = overwrite or record.overwrite or was_published(output, header.fingerprint)
        check_output(output, overwrite, tuple(map(Path, record.stamps)))
        if changed := changed_files(record.stamps):
            raise InputError(f"{changed[0]} has changed since its parts were fitted. Run all shards again.")
        if missing:
            raise _incomplete(folder, record, missing, _damaged(folder, record, missing))
        check_room(folder.path, {"the result": result_bytes(header.fit_options, math.prod(plan.shape))})
        warn_of_stale_parts(folder, header.fingerprint)
        summary: list[str] | None = [] if progress.shown else None
        parts = range(plan.parts)
        with (
            writing_output(output, overwrite, record, summary) as result,
            progress.stage("Merging", plan.curves_in(parts)) as advance,
        ):
            if damaged := copy_parts(folder, plan, parts, result, advance):
                raise _incomplete(folder, record, [], damaged)
            unchecked = (_NOT_CHECKED,) if header.fit_options.advice else ()
            result.advice = unchecked if record.advice is None else tuple(record.advice)
    progress.say("\n".join([f"Merged {counted(plan.parts, 'part')} into {output}", *(summary or ())]))
    return result.advice


def warn_of_stale_parts(folder: PartsFolder, fingerprint: str) -> None:
    if stale := folder.count_stale_parts(fingerprint):
        warnings.warn(
            f"{folder.path} holds {counted(stale, 'stale part')}, made from another input, other options or "
            "another version. Stale parts are not used, and are removed when this job is complete.",
            stacklevel=2,
        )


def is_whole(folder: PartsFolder, record: Record, part: int) -> bool:
    try:
        for _ in read_part(folder.part(record.header.fingerprint, part), record.header, record.plan, part):
            pass
    except DamagedPartError:
        return False
    return True


def list_parts(parts: Sequence[int]) -> str:
    """As in "parts 0-3, 7"."""
    return f"part{'s' * (len(parts) > 1)} {runs(parts)}"


def runs(numbers: Sequence[int]) -> str:
    by_gap = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    found = [[number for _, number in run] for _, run in by_gap]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in found]
    more = f" and more ({len(numbers):,} in all)" if len(found) > _MOST_RUNS_NAMED else ""
    return ", ".join(texts[:_MOST_RUNS_NAMED]) + more


def _latest_record(folder: PartsFolder) -> Record:
    fingerprints = folder.fingerprints()
    record = folder.load(fingerprints[0]) if fingerprints else None
    if record is None:
        raise InputError(
            f"The record of the job in {folder.path} is missing or damaged. "
            "Run the job, or any one of its shards, again: finished parts are kept."
        )
    return record


def _damaged(folder: PartsFolder, record: Record, missing: list[int]) -> list[int]:
    """Look at the rest too, so that one more round of shards is enough."""
    present = sorted(set(range(record.plan.parts)) - set(missing))
    return [part for part in present if not is_whole(folder, record, part)]


def _incomplete(folder: PartsFolder, record: Record, missing: list[int], damaged: list[int]) -> InputError:
    lines = [f"Cannot merge the {counted(record.plan.parts, 'part')} in {folder.path}."]
    for fault, parts in (("missing", missing), ("damaged", damaged)):
        if parts:
            first = folder.part(record.header.fingerprint, parts[0]).name
            lines.append(f"  {fault}: {list_parts(parts)} ({first}{', ...' * (len(parts) > 1)})")
    if stale := folder.count_stale_parts(record.header.fingerprint):
        lines.append(
            f"  stale: {counted(stale, 'part')} from another input, other options or another version"
        )
    if record.shards:
        shards = sorted({part % record.shards for part in missing + damaged})
        lines.append(f"Run --shard I/{record.shards} again for I = {runs(shards)}, and then merge.")
    else:
        lines.append("Run the same `fastexp fit` command again: it resumes.")
    return InputError("\n".join(lines))

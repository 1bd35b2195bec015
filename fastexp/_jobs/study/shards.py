"""Each shard of a study leaves a report when it ends. From these, a merge knows what must be there."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from fastexp._atomic import publishing
from fastexp._errors import InputError
from fastexp._jobs.fingerprint import changed_files
from fastexp._jobs.folder import PartsFolder
from fastexp._jobs.merging import merge_shards, published, runs
from fastexp._jobs.progress import Progress
from fastexp._jobs.study.ending import Roll, conclude
from fastexp._jobs.study.member import Fate, attempted
from fastexp._jobs.study.one_table import is_of_a_study, write_one_table
from fastexp._jobs.study.study import Destination, Study


def write_report(
    study: Study, shard: tuple[int, int], overwrite: bool, fates: dict[int, Fate] | None
) -> None:
    """A shard that begins has no fates yet, and so withdraws its last report."""
    entries = fates and [
        (k, str(study.paths[k]), study.target(k).name, asdict(own)) for k, own in fates.items()
    ]
    report = {
        "call": study.call,
        "together": study.request.together and study.request.together.inputs,
        "warnings": study.warnings,
        "shard": shard,
        "overwrite": overwrite,
        "inputs": len(study.paths),
        "entries": entries,
    }
    with publishing(study.destination.work.report(shard[0])) as draft:
        draft.write_text(json.dumps(report), encoding="utf-8")


def merge_any(output: Path, overwrite: bool, progress: Progress) -> tuple[str, ...]:
    """Merge a folder, a study's table or one job's output. Returns any advice that is still to be given."""
    if output.is_dir():
        _merge_folder(output, overwrite, progress)
    elif PartsFolder.of(output).reports():
        _merge_table(output, overwrite, progress)
    elif _needs_no_merge(output):
        progress.say(f"{output} is already complete.")
    else:
        return merge_shards(output, overwrite, progress)
    return ()


def _needs_no_merge(output: Path) -> bool:
    """Whether it is a study's finished table, or a result that one shard has written by itself."""
    if PartsFolder.of(output).fingerprints():
        return False
    if is_of_a_study(output):
        return True
    fingerprint = published(output)[0]
    reports = _reports(Destination(output.parent, False).work)
    entries = (entry for report in reports for entry in report["entries"] or ())
    return any(
        name == output.name and fingerprint.startswith(own["identity"] or "none") for *_, name, own in entries
    )


def _merge_table(output: Path, overwrite: bool, progress: Progress) -> None:
    work = PartsFolder.of(output)
    with work.claim(alone=True):
        reports = _all_reports(work)
        roll = _finished(reports, work.path, True, Progress(False))
        overwrite = overwrite or any(report["overwrite"] for report in reports)
        write_one_table(output, reports[0]["call"], roll, overwrite, progress)
        conclude(roll, reports[0]["warnings"])


def _merge_folder(folder: Path, overwrite: bool, progress: Progress) -> None:
    work = Destination(folder, False).work
    reports = _all_reports(work) if work.reports() else []
    entries = _finished(reports, folder, overwrite, progress).entries
    known = {target.name for _, target, _ in entries}

    def merge_other(output: Path) -> Fate:
        return Fate("fitted", advice=merge_any(output, overwrite, progress))

    for parts in sorted(folder.glob("*.parts")):
        output = parts.with_suffix("")
        if (
            parts.name != work.path.name
            and output.name not in known
            and not PartsFolder.of(output).is_empty()
        ):
            entries.append((str(output), output, attempted(partial(merge_other, output))))
    if not entries and not any(folder.glob("*.fit.h5")):
        raise InputError(f"There is nothing to merge in {folder}. Run `fastexp fit --shard` first.")
    conclude(Roll(entries), reports[0]["warnings"] if reports else ())
    work.tidy()
    progress.say(
        f"The results in {folder} are complete." if entries else f"Nothing in {folder} waits for a merge."
    )


def _reports(work: PartsFolder) -> list[dict[str, Any]]:
    """Those of the call that ran last."""
    found = []
    for path in work.reports():
        with suppress(OSError, ValueError):
            found.append(json.loads(path.read_bytes()))
    calls = [(own["call"], own["together"], own["shard"][1]) for own in found]
    return [own for own, call in zip(found, calls, strict=True) if call == calls[0]]


def _all_reports(work: PartsFolder) -> list[dict[str, Any]]:
    if not (reports := _reports(work)):
        raise InputError(
            f"The shards' reports in {work.path} are damaged. Run the shards again: their work is kept."
        )
    count = reports[0]["shard"][1]
    ended = {report["shard"][0] for report in reports if report["entries"] is not None}
    if missing := sorted(set(range(count)) - ended):
        raise InputError(
            f"Cannot merge: some shards have not finished with the same inputs and options.\n"
            f"Run --shard I/{count} again for I = {runs(missing)}, and then merge."
        )
    return reports


def _finished(reports: list[dict[str, Any]], folder: Path, overwrite: bool, progress: Progress) -> Roll:
    """Merge the inputs that the shards have shared, and check that all results are the reported ones."""
    entries: dict[int, tuple[str, Path, Fate]] = {}
    for report in reports:  # The latest is first, but another shard's failure leaves parts missing.
        for number, name, target, fate in report["entries"] or ():
            if number not in entries or Fate(**fate).is_bad:
                entries[number] = name, folder / target, Fate(**fate)
    if reports and len(entries) < reports[0]["inputs"]:
        raise InputError("An input changed between the shards, so none fitted it. Run all shards again.")
    for *_, fate in entries.values() if reports and reports[0]["together"] else ():
        if changed := changed_files(fate.stamps):
            raise InputError(f"{changed[0]} has changed since the rates were learnt. Run all shards again.")

    def finish(target: Path, fate: Fate) -> Fate:
        if changed := changed_files(fate.stamps):
            raise InputError(f"{changed[0]} has changed since it was fitted. Run the shards again.")
        if fate.state == "shared" and not PartsFolder.of(target).is_empty():
            merge_shards(target, overwrite, progress)
        fingerprint, advice = published(target)
        if not fingerprint.startswith(fate.identity):
            raise InputError(f"Its result {target} is missing, damaged or replaced. Run the shards again.")
        return replace(fate, advice=advice)

    return Roll(
        [
            (name, target, fate if fate.is_bad else attempted(partial(finish, target, fate)))
            for _, (name, target, fate) in sorted(entries.items())
        ]
    )

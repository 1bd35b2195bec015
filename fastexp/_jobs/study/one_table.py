"""Put the rows of a study's inputs into its table.

A table has no place for a fingerprint. So a hidden receipt beside it tells a rerun what the table holds.
"""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastexp._atomic import check_output, publishing
from fastexp._errors import InputError, OutputExistsError
from fastexp._inputs.doubts import already_warned
from fastexp._jobs.fingerprint import digest, stamp
from fastexp._jobs.job import identity_of, stamps_of
from fastexp._jobs.progress import Progress, counted
from fastexp._jobs.reader import open_reader
from fastexp._jobs.study.ending import Roll
from fastexp._jobs.study.study import Study
from fastexp._results.joined import joined
from fastexp._results.rows_file import read_rows
from fastexp._results.table_output import check_writable, write_table


def is_complete(study: Study) -> bool:
    """Whether the table is there, from the same options and from all the inputs as they are now."""
    receipt = _receipt(study.destination.path)
    if receipt.get("call") != study.call or not receipt["whole"]:
        return False
    identities = []
    for path in study.paths:
        try:
            with already_warned(), open_reader(study.request.for_input(path)) as reader:
                identities.append(identity_of(reader.request, stamps_of(reader)))
        except (InputError, OSError):
            return False
    return bool(receipt["inputs"] == digest(identities))


def may_replace(study: Study, overwrite: bool) -> bool:
    """Refuse a table that cannot be written. One that lacks some inputs of the same call may be replaced."""
    receipt = _receipt(study.destination.path)
    overwrite = overwrite or (receipt.get("call") == study.call and not receipt["whole"])
    check_writable(study.destination.path)
    if receipt and not overwrite:
        raise OutputExistsError(
            f"{study.destination.path} exists, and is from other options, or from inputs that have changed "
            "since. Choose another name, or replace it with --overwrite."
        )
    check_output(study.destination.path, overwrite, study.paths)
    return overwrite


def write_one_table(output: Path, call: str, roll: Roll, overwrite: bool, progress: Progress) -> None:
    good = [entry for entry in roll.entries if not entry[2].is_bad]
    if not good:
        return
    inputs, earlier = digest([fate.identity for *_, fate in good]), _receipt(output)
    overwrite = overwrite or (earlier.get("call") == call and earlier["inputs"] == inputs)
    check_output(output, overwrite, tuple({Path(file) for *_, fate in good for file in fate.stamps}))

    columns = (read_rows(target).columns for _, target, _ in good)
    tables = ((name, read_rows(target)) for name, target, _ in good)
    with publishing(output, overwrite, good[0][1].parent) as draft:
        write_table(joined(columns, tables), draft, output)
        receipt = {"call": call, "inputs": inputs, "table": stamp(draft), "whole": good == roll.entries}
        with publishing(_receipt_path(output), folder=draft.parent) as own:
            own.write_text(json.dumps(receipt), encoding="utf-8")
    progress.say(f"Wrote {output}, with the rows of {counted(len(good), 'input')}")


def is_of_a_study(output: Path) -> bool:
    """Whether this is a table with the rows of all its inputs."""
    return bool(_receipt(output).get("whole"))


def _receipt(output: Path) -> dict[str, Any]:
    """It is empty unless a study wrote the table, and nobody has changed that since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        receipt: dict[str, Any] = json.loads(_receipt_path(output).read_bytes())
        if receipt["table"] == stamp(output):
            return receipt
    return {}


def _receipt_path(output: Path) -> Path:
    return output.with_name(f".{output.name}.receipt")

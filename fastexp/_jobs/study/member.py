"""Fit one input of a study, in this process or in a worker, and tell how it went."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from fastexp._atomic import check_output, make_folder
from fastexp._errors import InputError, explained
from fastexp._jobs.folder import BusyError, PartsFolder
from fastexp._jobs.job import identity_of, stamps_of
from fastexp._jobs.merging import published
from fastexp._jobs.progress import Progress
from fastexp._jobs.reader import Reader, open_reader
from fastexp._jobs.request import Request
from fastexp._jobs.run import Run, run_job
from fastexp._jobs.study.remarks import collecting_warnings
from fastexp._jobs.study.small import fit_small
from fastexp._results.rows_file import ROWS_ENDING

Show = Callable[[Reader, Run, str], Sequence[str]]  # fits and prints a named input, and returns the advice
Outcome = TypeVar("Outcome")
_PATIENCE = 60.0  # seconds


@dataclass(frozen=True)
class Member:
    name: str  # as the user gave it
    request: Request
    target: Path
    guarded: tuple[Path, ...]  # other inputs, which the target might replace or lie in
    most_shown: int = 0  # A result with so few curves is printed, and not written.


@dataclass(frozen=True)
class Fate:
    """It holds only what JSON can, since a shard passes it on to the merge."""

    state: str  # fitted, kept, shared (a shard's parts are done), to show, busy, refused or failed
    identity: str = ""
    stamps: dict[str, str] = field(default_factory=dict)
    advice: Sequence[str] = ()
    warnings: Sequence[str] = ()
    text: str = ""  # the summary, or what went wrong

    @property
    def is_bad(self) -> bool:
        return self.state in ("busy", "refused", "failed")


def fit_member(member: Member, run: Run, show: Show | None = None) -> Fate:
    with collecting_warnings() as said:
        fate = attempted(lambda: _fit(member, run, show))
    return replace(fate, warnings=tuple(dict.fromkeys(said)))


def fit_in_worker(run: Run, member: Member) -> Fate:
    # A worker goes on with its input when the caller is killed, and a rerun may meet it there.
    deadline = time.monotonic() + _PATIENCE
    while (fate := fit_member(member, run)).state == "busy" and time.monotonic() < deadline:
        time.sleep(0.2)
    return fate


def attempted(work: Callable[[], Outcome]) -> Outcome | Fate:
    """What goes wrong with one input must not stop the others."""
    try:
        return work()
    except BrokenPipeError:
        raise
    except BusyError as error:
        return Fate("busy", text=str(error))
    except InputError as error:
        return Fate("refused", text=str(error))
    except (OSError, MemoryError) as error:
        return Fate("failed", text=explained(error))
    except Exception:  # a fault of ours
        return Fate("failed", text=traceback.format_exc())


def quietly(run: Run) -> Run:
    return replace(run, progress=Progress(False))


def _fit(member: Member, run: Run, show: Show | None) -> Fate:
    target = member.target
    with open_reader(member.request) as reader:
        if member.most_shown and reader.result_count <= member.most_shown:
            return Fate("fitted", advice=show(reader, run, member.name)) if show else Fate("to show")
        stamps = stamps_of(reader)
        identity = identity_of(reader.request, stamps)
        fingerprint, given = published(target)
        if fingerprint.startswith(identity):
            if not run.shard:
                PartsFolder.of(target).tidy()
            return Fate("kept", identity, stamps, given)
        if target.suffix == ROWS_ENDING and _goes_straight(reader, run):
            lines, advice = fit_small(reader, target, identity, run)
        else:
            make_folder(target.parent)
            if member.guarded:
                check_output(target, overwrite=True, inputs=member.guarded)
            lines, advice = run_job(reader, target, run)
    return Fate("shared" if run.shard else "fitted", identity, stamps, advice, text="\n".join(lines))


def _goes_straight(reader: Reader, run: Run) -> bool:
    request, is_shared_out = reader.request, run.shard or run.executor
    fits_memory = math.prod(reader.shape) * reader.load.working <= request.memory
    return (
        reader.is_small and fits_memory and not (is_shared_out or reader.has_parts or request.options.events)
    )

"""Fit one input of a study, in this process or in a worker, and tell how it went."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from fastexp._atomic import check_output, make_folder
from fastexp._errors import InputError, explained
from fastexp._jobs.folder import BusyError, PartsFolder
from fastexp._jobs.job import identity_of, stamps_of
from fastexp._jobs.merging import MOST_HELD, published
from fastexp._jobs.progress import Progress
from fastexp._jobs.reader import Reader, open_reader
from fastexp._jobs.request import Request
from fastexp._jobs.room import result_bytes
from fastexp._jobs.run import Run, run_job
from fastexp._jobs.study.remarks import collecting_warnings
from fastexp._jobs.study.small import Outbox, SmallInput, fit_stack
from fastexp._results.rows_file import ROWS_ENDING

Show = Callable[[Reader, Run, str], Sequence[str]]  # fits and prints a named input, and returns the advice
Key = TypeVar("Key")
Outcome = TypeVar("Outcome")
_MOST_STACKED, _STACKED_BYTES = 32, 2**22
_PATIENCE = 60.0  # seconds


@dataclass(frozen=True)
class Member:
    name: str  # as the user gave it
    request: Request
    target: Path
    guarded: tuple[Path, ...]  # other inputs, which the target might replace or lie in
    most_shown: int = 0  # A result with so few curves is printed, and not written.
    only_if_small: bool = False


@dataclass(frozen=True)
class Fate:
    """It holds only what JSON can, since a shard passes it on to the merge."""

    state: str  # fitted, kept, shared (a shard's parts are done), to show, large, busy, refused or failed
    identity: str = ""
    stamps: dict[str, str] = field(default_factory=dict)
    advice: Sequence[str] = ()
    warnings: Sequence[str] = ()
    text: str = ""  # the summary, or what went wrong

    @property
    def is_bad(self) -> bool:
        return self.state in ("busy", "refused", "failed")


@dataclass(frozen=True)
class _Waiting:
    """A small input that has been read."""

    small: SmallInput
    target: Path
    fate: Fate


def fit_members(members: Iterable[tuple[Key, Member, Run]], show: Show | None) -> Iterator[tuple[Key, Fate]]:
    """In their order. Small inputs that are alike are read one after another, and then fitted at once."""
    waiting: dict[Key, _Waiting] = {}

    def finish() -> Iterator[tuple[Key, Fate]]:
        if waiting:
            yield from zip(waiting, _finished(list(waiting.values())), strict=True)
            waiting.clear()

    for key, member, run in members:
        with collecting_warnings() as said:
            outcome = attempted(partial(_fit, member, run, show))
        if isinstance(outcome, Fate):
            yield from finish()
            yield key, _warned(outcome, said)
            continue
        if waiting and not outcome.small.stacks_with(next(iter(waiting.values())).small):
            yield from finish()
        waiting[key] = replace(outcome, fate=_warned(outcome.fate, said))
        is_full = len(waiting) >= min(_MOST_STACKED, _STACKED_BYTES / outcome.small.block.y.nbytes)
        if is_full or run.progress.shown:  # A summary gives the time of its own input.
            yield from finish()
    yield from finish()


def _finished(waiting: list[_Waiting]) -> list[Fate]:
    """If a stack meets trouble, each input goes alone, which shows whether it is the cause."""
    fates = attempted(partial(_fitted_and_written, waiting))
    if len(waiting) > 1 and (isinstance(fates, Fate) or not fates):
        return [fate for own in waiting for fate in _finished([own])]
    return [_warned(fates, waiting[0].fate.warnings)] if isinstance(fates, Fate) else fates


def _fitted_and_written(waiting: list[_Waiting]) -> list[Fate]:
    """Returns none if the fit warns, and it is not known of which input."""
    with collecting_warnings() as said:
        fits = fit_stack([own.small for own in waiting])
    if said and len(waiting) > 1:
        return []
    outbox, fates = Outbox(), []
    for own, fit in zip(waiting, fits, strict=True):
        with collecting_warnings() as more:
            lines, advice = own.small.write(fit, own.target, own.fate.identity, outbox)
        fate = replace(own.fate, advice=advice, text="\n".join(lines))
        fates.append(_warned(fate, [*own.fate.warnings, *said, *more]))
    outbox.publish(waiting[0].small.run.overwrite)
    return fates


def _warned(fate: Fate, said: Sequence[str]) -> Fate:
    return replace(fate, warnings=tuple(dict.fromkeys(said)))


def fit_in_worker(run: Run, member: Member) -> Fate:
    # A worker goes on with its input when the caller is killed, and a rerun may meet it there.
    deadline = time.monotonic() + _PATIENCE
    while True:
        ((_, fate),) = fit_members([(0, member, run)], None)
        if fate.state != "busy" or time.monotonic() > deadline:
            return fate
        time.sleep(0.2)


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


def _fit(member: Member, run: Run, show: Show | None) -> Fate | _Waiting:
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
        if member.only_if_small and not reader.is_small:
            return Fate("large")
        if target.suffix != ROWS_ENDING:
            make_folder(target.parent)
            check_output(target, run.overwrite, (*member.guarded, *reader.files))
        if _goes_straight(reader, target, run):
            return _Waiting(SmallInput.read(reader, run), target, Fate("fitted", identity, stamps))
        lines, advice = run_job(reader, target, run)
    return Fate("shared" if run.shard else "fitted", identity, stamps, advice, text="\n".join(lines))


def _goes_straight(reader: Reader, target: Path, run: Run) -> bool:
    request, is_shared_out, curves = reader.request, run.shard or run.executor, math.prod(reader.shape)
    fits_memory = curves * reader.load.working <= request.memory
    if target.suffix != ROWS_ENDING and result_bytes(request.options, curves) > MOST_HELD:
        return False
    return (
        reader.is_small and fits_memory and not (is_shared_out or reader.has_parts or request.options.events)
    )

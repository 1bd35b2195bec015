"""Turn errors, warnings and signals into short messages and exit statuses."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TextIO

from fastexp._errors import InputError, explained
from fastexp._text import printable

DONE, FAILED, BAD_CALL = 0, 1, 2
_TIDYING_SECONDS = 3.0
_CLOSED_PIPE = 128 + 13


class _Interrupted(BaseException):
    """Unwinds like KeyboardInterrupt, which click would turn into the status 1."""


def say(text: str) -> None:
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def exact_stdout() -> TextIO:
    """Standard output as a file would be: UTF-8, and with no line ends translated."""
    with suppress(AttributeError):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="")  # type: ignore[union-attr]
    return sys.stdout


def be_quiet(quiet: bool) -> None:
    logging.getLogger("fastexp").setLevel(logging.WARNING if quiet else logging.INFO)


def attempt(work: Callable[[], object]) -> int:
    """Do the work, and return an exit status."""
    try:
        work()
        sys.stdout.flush()
    except BrokenPipeError:
        os._exit(_CLOSED_PIPE)
    except InputError as error:
        say(f"Error: {error}")
        return BAD_CALL
    except (OSError, MemoryError) as error:
        say(f"Error: {explained(error)}")
        return FAILED
    return DONE


def run_to_the_end(command: Callable[[], object]) -> NoReturn:
    received: list[int] = []

    def stop() -> NoReturn:
        hint = " Any finished parts are kept: the same command resumes." if sys.argv[1:2] == ["fit"] else ""
        say(f"Stopped by {signal.Signals(received[0]).name}.{hint}")
        os._exit(128 + received[0])  # An ordinary exit would wait for threads that are still fitting.

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:
            # Python drops an exception that is raised in a destructor, and tidying up may hang on a disk.
            threading.Timer(_TIDYING_SECONDS, stop).start()
            raise _Interrupted(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    logging.getLogger("fastexp").addHandler(logging.StreamHandler())
    be_quiet(False)
    # Full collections while Numba is imported find nothing, and take a twentieth of a small job's time.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    try:
        status = attempt(command)
        if status == FAILED:  # What a full disk refused would be tried, and complained of, again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(status)
    except _Interrupted as interruption:
        received += interruption.args  # It may have come from another rank.
        raise
    finally:
        if received:
            stop()
        gc.freeze()  # At exit, collecting Numba's objects would take a tenth of a small job's time.

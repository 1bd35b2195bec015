"""Fit many small inputs in several processes. Most of their time is Python's, which threads cannot share.

A side process is only ever a help: this one does whatever it fails to start on, or to finish.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import replace
from queue import Empty, SimpleQueue
from threading import Thread
from typing import IO, Any

from fastexp._fitting.threads import uninterrupted
from fastexp._jobs.pool import WAKE_UP
from fastexp._jobs.run import Run
from fastexp._jobs.study.member import Fate, Member, fit_members

FEWEST_INPUTS = 200  # With fewer, to start another process costs more than it saves.
PROCESS_BYTES = 170 * 10**6
_BUNDLE = 16  # inputs
# multiprocessing would run the main module again, and its processes outlive a parent that is killed.
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"

Fates = list[tuple[int, Fate]]


def side_by_side(
    numbers: Sequence[int], member_of: Callable[[int], Member], run: Run, others: int
) -> Iterator[tuple[int, Fate]]:
    """Fit inputs in this process and so many others.

    One that proves large ends this. It and those that are left get no fate, since threads suit them better.
    """
    waiting = deque(numbers[first : first + _BUNDLE] for first in range(0, len(numbers), _BUNDLE))
    answers: SimpleQueue[Fates] = SimpleQueue()
    unanswered, fresh_run = len(waiting), deepcopy(run)  # Its precedents change as this process fits.

    def members(bundle: Sequence[int]) -> list[tuple[int, Member]]:
        return [(number, replace(member_of(number), only_if_small=True)) for number in bundle]

    def feed(tasks: IO[bytes], replies: IO[bytes]) -> None:
        bundle = None
        with suppress(Exception), tasks, replies:  # The process has ended, or nothing is waiting.
            pickle.load(replies)
            _send(fresh_run, tasks)
            while bundle := waiting.popleft():
                _send(members(bundle), tasks)
                answers.put(pickle.load(replies))
                bundle = None
        if bundle:
            waiting.append(bundle)

    with ExitStack() as stack:
        with suppress(OSError), uninterrupted():
            for _ in range(others):
                _start(feed, stack)
        is_given_up = False
        while unanswered:
            try:
                fates = answers.get(block=not waiting, timeout=WAKE_UP)
            except Empty:
                try:
                    bundle = waiting.popleft()
                except IndexError:
                    continue
                fates = [] if is_given_up else _fitted(members(bundle), run)
            unanswered -= 1
            is_given_up |= any(fate.state == "large" for _, fate in fates)
            yield from ((number, fate) for number, fate in fates if fate.state != "large")


def _start(feed: Callable[[IO[bytes], IO[bytes]], None], stack: ExitStack) -> None:
    command, pipe = [sys.executable, "-c", _SERVE, *sys.path], subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    feeder = Thread(target=feed, args=(process.stdin, process.stdout), daemon=True)
    feeder.start()
    for ending in (feeder.join, process.wait, process.kill):
        stack.callback(ending)


def serve() -> None:
    """The whole life of a side process. It ends at once when its parent does, even within a bundle."""
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):  # Libraries must not meet the pipes.
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    received: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                received.put(pickle.load(tasks))
        finally:
            os._exit(0)

    Thread(target=listen, daemon=True).start()
    _send("ready", replies)
    run = received.get()
    while True:
        _send(_fitted(received.get(), run), replies)


def _fitted(members: list[tuple[int, Member]], run: Run) -> Fates:
    return list(fit_members(((number, member, run) for number, member in members), None))


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()

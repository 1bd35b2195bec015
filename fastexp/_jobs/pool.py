"""Feed an executor without queueing all the work, and so all its results, at once.

Futures, executors and threads take their locks in Python code. Ctrl-C there would leave a lock held, and
the thread that wants it next would keep Python from ending. So they are only touched `uninterrupted`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TypeVar

from fastexp._fitting.threads import uninterrupted

Item = TypeVar("Item")
Result = TypeVar("Result")

WAKE_UP = 0.2  # seconds; Python runs a signal's handler only when the main thread wakes


@contextmanager
def completions(
    executor: Executor, function: Callable[[Item], Result], items: Iterable[Item], window: int
) -> Iterator[Iterator[tuple[Item, Result]]]:
    """Give each item with its result as it is done. Leaving the `with` cancels what has not started."""
    pending: dict[Future[Result], Item] = {}
    done: SimpleQueue[Future[Result]] = SimpleQueue()
    waiting = iter(items)

    def results() -> Iterator[tuple[Item, Result]]:
        while True:
            for item in islice(waiting, window - len(pending)):
                with uninterrupted():
                    future = executor.submit(function, item)
                    pending[future] = item
                    future.add_done_callback(done.put)
            if not pending:
                return
            try:
                future = done.get(timeout=WAKE_UP)
            except Empty:
                continue
            with uninterrupted():
                result = future.result()
            yield pending.pop(future), result

    try:
        yield results()
    finally:
        with uninterrupted():
            for future in pending:
                future.cancel()

"""Call a function for each input of a study, here or on the workers of an executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from fastexp._jobs.fingerprint import build
from fastexp._jobs.job import check_worker
from fastexp._jobs.request import Request
from fastexp._jobs.study.member import attempted
from fastexp._jobs.study.remarks import collecting_warnings
from fastexp._jobs.study.study import Study
from fastexp._jobs.workers import Cluster

_SUBMITTED_AT_ONCE = 512


def mapped(
    function: Callable[[Any], Any], items: dict[Any, Any], study: Study, executor: Executor | None
) -> Iterator[tuple[Any, Any]]:
    """Each key with what the function makes of its item, in the order in which they are done."""
    if not executor:
        yield from ((key, function(item)) for key, item in items.items())
        return
    task = partial(_in_worker, build(), study.destination.work.path.parent, function)
    with Cluster(executor).map(task, items.items(), _SUBMITTED_AT_ONCE) as results:
        yield from ((key, value) for (key, _), value in results)


def tried(
    function: Callable[[Request], Any], requests: dict[int, Request], study: Study, executor: Executor | None
) -> Iterator[tuple[int, Any]]:
    """An input that fails gives its fate. Warnings are dropped, since its own fit gives them again."""
    return mapped(partial(_silently, function), requests, study, executor)


def _silently(function: Callable[[Request], Any], request: Request) -> Any:
    with collecting_warnings():
        return attempted(partial(function, request))


def _in_worker(version: str, folder: Path, function: Callable[[Any], Any], keyed: tuple[Any, Any]) -> Any:
    check_worker(version, folder)
    return function(keyed[1])

"""Timing on a noisy machine, and tables in Markdown."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Name = TypeVar("Name")


def best_times(calls: Mapping[Name, Callable[[], Any]], rounds: int = 7) -> dict[Name, float]:
    """Each call's shortest time. They take turns, so that a slow spell hits all alike."""
    times: dict[Name, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: min(values) for name, values in times.items()}


class Table:
    """Prints each row as it comes."""

    def __init__(self, *headings: str) -> None:
        print()
        self.add(*headings)
        self.add(*["---"] * len(headings))

    def add(self, *cells: object) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)

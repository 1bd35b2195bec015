"""Gather the warnings and the advice of many inputs, and say each kind once."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fastexp._jobs.precedents import without_figures
from fastexp._text import some_of

# Python's own filters are shared by all threads, and workers may be threads.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_collecting: list[list[str]] = []
_diversion, _lock = ExitStack(), threading.Lock()


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give a list that takes this thread's warnings, also those that Python has shown before."""
    said: list[str] = []
    with _lock:
        if not _collecting:
            _divert()
        _collecting.append(said)
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)
        with _lock:
            _collecting.pop()
            if not _collecting:
                _diversion.close()


def _divert() -> None:
    _diversion.enter_context(warnings.catch_warnings())
    usual = warnings.showwarning

    def show(message: Any, *where: Any, **more: Any) -> None:
        said = _collected.get()
        return usual(message, *where, **more) if said is None else said.append(str(message))

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show


@dataclass
class _Remark:
    text: str
    names: list[str] = field(default_factory=list)
    varies: bool = False


def said_once(of_inputs: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Texts that differ only in their figures and in the input's name are of one kind."""
    kinds: dict[str, _Remark] = {}
    for name, texts in of_inputs:
        for whole in texts:
            text = whole.removeprefix(f"{Path(name).absolute()}: ").removeprefix(f"{name}: ")
            remark = kinds.setdefault(
                without_figures(text.replace(Path(name).stem + ".", ".")), _Remark(text)
            )
            remark.varies |= text != remark.text
            remark.names += [name] * (remark.names[-1:] != [name])
    return [_worded(remark, len(of_inputs)) for remark in kinds.values()]


def _worded(remark: _Remark, inputs: int) -> str:
    text, names = remark.text, remark.names
    if len(names) == 1:
        return f"{names[0]}: {text}"
    which = f"{len(names):,} of {inputs:,} inputs" + f" ({some_of(names)})" * (len(names) < inputs)
    return f"{which}: {text}" + f" The figures are those of {names[0]}." * remark.varies

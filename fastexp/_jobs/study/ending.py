"""How each input of a study went, and what is said of that at the end."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fastexp._errors import InputError, warn_of
from fastexp._jobs.progress import counted
from fastexp._jobs.study.member import Fate
from fastexp._jobs.study.remarks import said_once
from fastexp._text import some_of

_MOST_NAMED = 100


class Roll(NamedTuple):
    entries: list[tuple[str, Path, Fate]]  # each input's name, its target and its fate

    def counts(self) -> str:
        states = Counter(fate.state for *_, fate in self.entries)
        words = {"fitted": "fitted", "kept": "already done", "shared": "shared with other shards"}
        counts = [f"{states[state]:,} {word}" for state, word in words.items() if states[state]]
        bad = sum(fate.is_bad for *_, fate in self.entries)
        return f"{counted(len(self.entries), 'input')}: {', '.join(counts + [f'{bad:,} failed'] * (bad > 0))}"


def conclude(roll: Roll, of_all: Sequence[str] = ()) -> None:
    """Give the warnings and the advice, and raise one error for all bad inputs."""
    for text in [*of_all, *said_once([(name, fate.warnings) for name, _, fate in roll.entries])]:
        warnings.warn(text, stacklevel=4)
    warn_of(said_once([(name, own.advice) for name, _, own in roll.entries if not own.is_bad]), stacklevel=4)
    if bad := [(name, fate) for name, _, fate in roll.entries if fate.is_bad]:
        names = some_of([name for name, _ in bad], _MOST_NAMED)
        lines = [f"{len(bad):,} of {len(roll.entries):,} inputs failed: {names}"]
        lines += [own.text if name in own.text else f"{name}: {own.text}" for name, own in bad]
        raise (OSError if any(own.state == "failed" for _, own in bad) else InputError)("\n".join(lines))

"""What a call with several inputs asks for, and where each input's result goes."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any

from fastexp._errors import InputError, InputTypeError
from fastexp._fitting.option_values import checked_switch
from fastexp._inputs.series import refuse_loose_series
from fastexp._jobs.fingerprint import digest
from fastexp._jobs.folder import PartsFolder
from fastexp._jobs.request import Request, as_path, stem_of
from fastexp._results.table_output import is_table

MOST_SHOWN = 100  # curves in a table on the screen
SLASHES = ("/", os.sep)


@dataclass(frozen=True)
class Destination:
    """A folder with a result for each input, or one table."""

    path: Path
    is_table: bool

    @classmethod
    def parse(cls, output: Any) -> Destination:
        path = as_path("output", output)
        is_folder = path.is_dir() or os.fsdecode(output).endswith(SLASHES)
        if not is_folder and not is_table(path) and (path.suffix or str(path) == "-"):
            raise InputTypeError(
                f"The output of several inputs is a folder, or a table in .csv or .parquet, not {path}.\n"
                "If the files are the samples of one set of curves, give series=True (--series)."
            )
        return cls(path, not is_folder and is_table(path))

    @cached_property
    def work(self) -> PartsFolder:
        """It holds what shards report, and the rows that wait for a table."""
        return PartsFolder.of(self.path if self.is_table else self.path / ".study")


@dataclass(frozen=True)
class Study:
    paths: tuple[Path, ...]
    request: Request  # for any of the paths, with {stem} still in its specs
    destination: Destination
    maps: tuple[str, ...] = ()
    is_together: bool = False
    # The fields of Learnt that were found together: under "" those of all, and by name an input's own.
    learnt: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @classmethod
    def parse(cls, inputs: Iterable[Any], output: Any, maps: tuple[str, ...], **given: Any) -> Study:
        paths = tuple(dict.fromkeys(as_path("input", name) for name in inputs))
        if not paths:
            raise InputError("The list of inputs is empty. Check the pattern that made it.")
        is_together = checked_switch("together", given.pop("together", False))
        request = Request.parse(paths[0], **sharing(given) if is_together else given)
        refuse_loose_series(paths)
        return cls(paths, request, Destination.parse(output), maps, is_together)

    @cached_property
    def names(self) -> list[str]:
        return result_names([Path(os.path.abspath(path)) for path in self.paths])  # noqa: PTH100, for links

    @cached_property
    def asked(self) -> str:
        """A hash of what is asked of every input."""
        request = self.request
        options = asdict(replace(request.options, threads=None))
        return digest(options, request.layout, request.companions, self.maps, self.is_together)

    @cached_property
    def call(self) -> str:
        """A hash of that and of the inputs' names."""
        return digest(self.asked, self.names)

    def request_of(self, number: int) -> Request:
        request = self.request.for_input(self.paths[number])
        if not request.together:
            return request
        learnt = self.learnt.get("", {}) | self.learnt.get(self.names[number], {})
        return replace(request, together=replace(request.together, learnt=learnt))

    def target(self, number: int) -> Path:
        name, destination = self.names[number], self.destination
        return (
            destination.work.rows(digest(name), self.asked)
            if destination.is_table
            else destination.path / name
        )


def sharing(given: dict[str, Any]) -> dict[str, Any]:
    """The options that `together` stands for in each input."""
    if given.get("shared") is False and given.get("shared_by") is None:
        raise InputError("together shares the rates, so it cannot go with shared=False. Leave one out.")
    if given.get("terms") == "auto":
        raise InputError("together cannot go with terms='auto'. Give the number of terms.")
    return given if given.get("shared_by") is not None else given | {"shared": True}


def result_names(whole: Sequence[PurePath]) -> list[str]:
    """<stem>.fit.h5, with as much more of the absolute path as it takes to tell inputs apart."""
    by_depth = zip(*(path.parent.parts for path in whole), strict=False)
    shared = len([*takewhile(lambda names: len(set(names)) == 1, by_depth)])

    def candidates(number: int, path: PurePath) -> list[str]:
        stem = stem_of(path)
        folders = [*path.parent.parts[shared:]]
        if not shared:  # The inputs are on several drives, whose names no file name can hold.
            folders[:1] = re.findall(r"[\w-]+", path.drive)
        return [stem, "_".join([*folders, stem]), "_".join([*folders, path.name]), f"{number + 1}_{stem}"]

    choices = [candidates(number, path) for number, path in enumerate(whole)]
    while True:
        uses = Counter(names[0].casefold() for names in choices)
        if len(uses) == len(choices):
            return [f"{names[0]}.fit.h5" for names in choices]
        choices = [names[1:] or names if uses[names[0].casefold()] > 1 else names for names in choices]

"""What a user asked for, checked and fit to be sent to another process."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from fastexp._errors import InputError, InputTypeError
from fastexp._fitting.labels import numbered
from fastexp._fitting.option_values import checked_switch, rate_entries
from fastexp._fitting.options import Options
from fastexp._fitting.problem import WINDOW_ROLES
from fastexp._inputs.series import in_natural_order
from fastexp._inputs.source import Axis
from fastexp._inputs.table.flags import TABLE_KEYWORDS, TableFlags
from fastexp._inputs.window_ends import along_x, as_date
from fastexp._jobs.plan import parse_size

DEFAULT_MEMORY, DEFAULT_PART_SIZE = "512MB", "256MB"
LAYOUT = ("dataset", "x", "axis", "step")
COMPANIONS = ("mask", "sigma", "regions", "irf", "irf_x", "shared_by")
# These words are options, unless they name data.
_KEYWORDS = {"offset": "pooled", "irf": "estimate", "regions": "all"}


@dataclass(frozen=True)
class Together:
    """What ties an input to the others with which it shares its rates."""

    inputs: str  # a hash of them all
    count: int
    labels: tuple[str, ...]  # those of `shared_by`, in any of them
    learnt: dict[str, Any] = field(default_factory=dict)  # fields of Learnt


@dataclass(frozen=True)
class Request:
    path: Path
    layout: dict[str, Any]  # the keywords of `open_curves`
    companions: dict[str, Any]  # the spec of each option that is an array, such as the mask
    options: Options
    memory: int
    part_size: int
    named: frozenset[str]  # the options that the call gave
    together: Together | None = None

    @classmethod
    def parse(
        cls, path: Any, memory: Any = DEFAULT_MEMORY, part_size: Any = DEFAULT_PART_SIZE, **given: Any
    ) -> Request:
        layout = {name: given.pop(name, None) for name in LAYOUT}
        layout |= TableFlags.parse(**{name: given.pop(name, None) for name in TABLE_KEYWORDS}).given()
        if checked_switch("series", given.pop("series", False)):
            path, *others = files = _series(path)
            layout["series"] = files if others else None
        companions = {name: spec for name in COMPANIONS if (spec := given.pop(name, None)) is not None}
        offset = given.get("offset", "fit")
        if offset != "fit" if isinstance(offset, str) else isinstance(offset, os.PathLike) or np.ndim(offset):
            companions["offset"], given["offset"] = offset, np.empty(0)
        if given.get("rates") is not None:
            entries = rate_entries(given["rates"])
            companions |= (own := rate_specs(entries))
            given["rates"] = [np.empty(0) if role in own else rate for role, rate in _by_role(entries)]
        if (ends := _window_ends(given)) is not None:
            companions |= (
                own := {
                    role: end
                    for role, end in zip(WINDOW_ROLES, ends, strict=True)
                    if _is_spec(end) or as_date(end)
                }
            )
            given["window"] = [
                np.empty(0) if role in own else end for role, end in zip(WINDOW_ROLES, ends, strict=True)
            ]
        if "regions" in companions:
            given["regions"] = np.empty(0)
        if "shared_by" in companions:
            given["shared_by"] = labels = companions["shared_by"]
            companions["shared_by"] = labels if isinstance(labels, str | os.PathLike) else numbered(labels)
        return cls(
            as_path("input", path),
            layout,
            {role: np.asarray(spec) if isinstance(spec, Real) else spec for role, spec in companions.items()},
            Options.parse(**given),
            parse_size("memory", memory),
            parse_size("part_size", part_size),
            frozenset(given),
        )

    def for_input(self, path: Path) -> Request:
        """The same request of this input, whose name takes the place of {stem}."""
        return replace(self._with_specs(partial(_with_stem, path)), path=path)

    def anchored(self) -> Request:
        """With absolute paths, though the input has not been opened."""
        request = self._with_specs(lambda spec: anchored(spec, _files_named(spec)))
        return replace(request, path=self.path.absolute())

    def _with_specs(self, change: Callable[[Any], Any]) -> Request:
        companions = {role: change(spec) for role, spec in self.companions.items()}
        return replace(self, layout=self.layout | {"x": change(self.layout["x"])}, companions=companions)

    def with_keywords(self, names_data: Callable[[str], bool]) -> Request:
        words: dict[str, Any] = {
            role: spec
            for role, spec in self.companions.items()
            if isinstance(spec, str) and spec == _KEYWORDS.get(role) and not names_data(spec)
        }
        companions = {role: spec for role, spec in self.companions.items() if role not in words}
        return replace(self, options=replace(self.options, **words), companions=companions)

    def with_dates(self, x: Axis, names_data: Callable[[str], bool]) -> Request:
        """An end of the window that is one date becomes a number, in the units of x."""
        request = self
        for k, role in enumerate(WINDOW_ROLES):
            end = self.companions.get(role)
            if (seconds := as_date(end)) and not (isinstance(end, str) and names_data(end)):
                name = role.removeprefix("window_")
                if self.options.relative:
                    raise InputError(f"With relative, the {name} is a distance, not a date.")
                ends: Any = list(request.options.window or ())
                ends[k] = along_x(seconds, x, name)
                others = {own: spec for own, spec in request.companions.items() if own != role}
                request = replace(
                    request, options=replace(self.options, window=tuple(ends)), companions=others
                )
        return request

    def for_photons(self) -> tuple[Request, list[str]]:
        """What a call leaves open is chosen to suit photon histograms. Also returns notes that say so."""
        options = self.options
        if options.window is not None or options.events:
            return self, []
        if options.irf or "irf" in self.companions:
            options, note = (
                replace(options, window="live"),
                "photon counts: dead bins at both ends are left out",
            )
        else:
            options, note = replace(options, window="peak"), "photon counts: fitted from their peak"
        is_signed = (
            options.nonnegative is False
            or (isinstance(options.offset, float) and options.offset < 0)
            or any(hi is not None and hi <= 0 for _, hi in options.term_bounds)
            or options.magnitude
        )
        if not (self.named & {"noise", "method"} or self.companions.keys() & {"sigma", "irf"} or is_signed):
            options, note = replace(options, noise="poisson"), f"{note}, with Poisson noise"
        return replace(self, options=options), [note]

    def provenance(self) -> dict[str, Any]:
        """The options as the result file records them."""
        specs = {name: _recorded(spec) for name, spec in (self.layout | self.companions).items()}
        if self.options.has_own_rates:
            specs["rates"] = [specs.pop(role, rate) for role, rate in _by_role(self.options.rates or ())]
        if self.together:
            specs["together"] = True
        return dict.fromkeys(COMPANIONS) | vars(self.options) | specs


def rate_specs(rates: Iterable[Any]) -> dict[str, Any]:
    """The entries of `rates` that name or hold a rate for each curve, by role."""
    return {role: rate for role, rate in _by_role(rates) if _is_spec(rate)}


def _is_spec(value: Any) -> bool:
    return bool(isinstance(value, str | os.PathLike | list | tuple) or np.ndim(value))


def _window_ends(given: dict[str, Any]) -> list[Any] | None:
    """Those of `window`, or of the flags that give them one by one."""
    window: Any = given.get("window")
    flags = [given.pop(name, None) for name in ("start", "stop")]
    is_pair = not isinstance(window, str) and hasattr(window, "__len__") and len(window) == 2
    ends = list(window) if is_pair else [None, None]
    for name, flag, end in zip(("start", "stop"), flags, ends, strict=True):
        if flag is not None and (end is not None or isinstance(window, str)):
            raise InputError(f"{name} cannot go with a window that has a {name} too. Leave one out.")
    ends = [end if flag is None else flag for flag, end in zip(flags, ends, strict=True)]
    return ends if is_pair or any(flag is not None for flag in flags) else None


def _by_role(rates: Iterable[Any]) -> list[tuple[str, Any]]:
    """A role's first word is its option."""
    return [(f"rates {term}", rate) for term, rate in enumerate(rates, 1)]


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        hint = " Arrays in memory go to fastexp.fit." * (name == "input")
        raise InputTypeError(f"The {name} must be a path, not {type(value).__name__}.{hint}")
    if not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"The {name} {value!r} is not the name of a file.")
    return Path(os.path.expanduser(os.fsdecode(value)))  # noqa: PTH111, as Path's raises on "~lock.h5"


def _series(inputs: Any) -> tuple[Path, ...]:
    is_list = isinstance(inputs, Iterable) and not isinstance(inputs, str | bytes)
    paths = in_natural_order({as_path("input", name) for name in (inputs if is_list else [inputs])})
    if len(paths) < 2 and not any(path.is_dir() for path in paths):  # A DICOM folder is a series by itself.
        raise InputError(f"A series has a file for each x, and {len(paths)} was given. Name all its files.")
    return paths


def stem_of(path: PurePath) -> str:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def _with_stem(path: Path, spec: Any) -> Any:
    """A file that is not in the current folder may be beside the input."""
    if not isinstance(spec, str | os.PathLike) or "{stem}" not in os.fsdecode(spec):
        return spec
    text = os.fsdecode(spec).replace("{stem}", stem_of(Path(os.path.abspath(path))))  # noqa: PTH100
    beside = os.path.join(path.parent, text)  # noqa: PTH118, as a Path would tidy the dataset's name
    text = beside if not _files_named(text) and _files_named(beside) else text
    return text if isinstance(spec, str) else Path(text)


def _files_named(spec: Any) -> list[Path]:
    """The files that FILE or FILE:DATASET may mean. A bare word may be an option or a dataset instead."""
    if not isinstance(spec, str):
        return []
    names = (spec[:end] for end, letter in enumerate(f"{spec}:") if letter == ":")
    return [Path(name) for name in names if Path(name).suffix and os.path.exists(name)]  # noqa: PTH110


def map_names(maps: Any) -> tuple[str, ...]:
    entries = [maps] if isinstance(maps, str) else [] if maps is None else maps
    if not isinstance(entries, list | tuple) or not all(isinstance(entry, str) for entry in entries):
        raise InputTypeError(f"map must be names, such as ['mean_lifetime', 'fraction'], not {maps!r}.")
    return tuple(name.strip() for entry in entries for name in entry.split(","))


def anchored(spec: Any, files: list[Path]) -> Any:
    """A spec that names one of `files`, with that name made absolute for workers in other folders."""
    if isinstance(spec, os.PathLike):
        return Path(spec).absolute()
    if isinstance(spec, str):
        for end in (len(spec), *(place for place, letter in enumerate(spec) if letter == ":")):
            named = Path(spec[:end]).absolute()
            if any(os.path.realpath(named) == os.path.realpath(file) for file in files):
                return f"{named}{spec[end:]}"
    return spec


def _recorded(spec: Any) -> Any:
    if isinstance(spec, os.PathLike):
        return os.fspath(spec)
    if isinstance(spec, tuple) and spec and isinstance(spec[0], Path):
        return list(map(os.fspath, spec))
    if spec is None or isinstance(spec, str):
        return spec
    array = np.asarray(spec)
    return array.item() if array.ndim == 0 and array.dtype.kind in "biuf" else {"array": array.shape}

"""The options that are the same for every curve, and those that cannot go together."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from typing import Any, Literal

from fastexp._errors import InputError, InputTypeError
from fastexp._fitting.noise import NOISE_MODELS
from fastexp._fitting.option_values import CHECKS, PER_CURVE, Interval


@dataclass(frozen=True)
class Options:
    """Checked options, in forms that JSON can hold. Make them with `Options.parse`.

    Arrays (`sigma`, `mask`, `irf`, an offset or a rate for each curve) travel beside them.
    """

    terms: int | Literal["auto"] = 1
    max_terms: int = 3
    offset: float | str = "fit"  # "fit", "pooled", a number, or PER_CURVE
    method: Literal["refined", "integral"] = "refined"
    noise: str = "gaussian"
    # An end may be PER_CURVE. "live", without dead bins, goes with an irf.
    window: tuple[Any, Any] | Literal["peak", "pulse", "live"] | None = None
    origin: float | Literal["first"] | None = None
    min_counts: float | None = None
    binning: int | tuple[int, ...] = 0
    rates: tuple[float | str | None, ...] | None = None  # each a number, PER_CURVE, or None to fit it
    rate_bounds: Interval | tuple[Interval, ...] | None = None  # for all terms, or for each
    nonnegative: bool | None = None
    shared: bool = False
    regions: str | None = None  # "all", or PER_CURVE for labels
    irf: Literal["estimate"] | None = None  # None also for a measured one
    irf_background: float | Literal["estimate"] = 0.0
    irf_shift: float | Literal["fit"] = 0.0
    period: float | None = None
    tolerance: float = 0.01
    covariance: bool = False
    threads: int | None = None
    magnitude: bool = False
    advice: bool = True
    oscillations: int = 0
    stretched: bool = False
    scatter: bool = False
    irf_lifetime: float = 0.0
    baseline: Interval | Literal[False] | None = None
    relative: bool = False
    events: bool = False
    shared_by: str | None = None  # PER_CURVE for labels

    @classmethod
    def parse(cls, **given: Any) -> Options:
        """Check what a user gave. An array for `offset` or in `rates` becomes PER_CURVE."""
        checked = {}
        for name, value in given.items():
            if name not in _DEFAULTS:
                close = get_close_matches(name, _DEFAULTS, 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise InputTypeError(f"There is no option {name!r}.{hint}")
            if value is not _DEFAULTS[name]:
                checked[name] = CHECKS[name](name, value)
        return cls(**checked).checked()

    def checked(self) -> Options:
        """With `terms` raised to the oscillations. Raises InputError for options that cannot go together."""
        self._refuse_for_other_terms()
        options = replace(self, terms=self.oscillations) if self.oscillations > self.term_count else self
        options._refuse_conflicts()
        return options

    @property
    def term_count(self) -> int:
        """The length of the result's term axis."""
        return self.max_terms if self.terms == "auto" else self.terms

    @property
    def has_own_rates(self) -> bool:
        """Whether a term is held at a rate for each curve."""
        return PER_CURVE in (self.rates or ())

    @property
    def sharing(self) -> str:
        """The name of the option by which curves share their rates, if any."""
        return "shared_by" if self.shared_by else "shared" if self.shared else ""

    @property
    def finds_pulses(self) -> bool:
        return self.events or self.window == "pulse"

    def has_own_windows(self, own_x: bool) -> bool:
        """Whether each curve has a window of its own."""
        if isinstance(self.window, tuple):
            return self.events or PER_CURVE in self.window or (own_x and self.relative)
        return self.finds_pulses or (own_x and self.window == "peak")

    @property
    def has_pulse_baseline(self) -> bool:
        return self.window == "pulse" and self.baseline is None and self.offset == "fit" and not self.events

    @property
    def is_one_decay(self) -> bool:
        return self.terms == 1 and not (self.oscillations or self.stretched)

    @property
    def keeps_nonnegative(self) -> bool:
        by_default = NOISE_MODELS[self.noise].COUNTS and not self.oscillations
        return by_default if self.nonnegative is None else self.nonnegative

    @property
    def term_bounds(self) -> tuple[Interval, ...]:
        """Each term's, fastest first."""
        bounds: Any = self.rate_bounds or (None, None)
        return tuple(bounds) if isinstance(bounds[0], tuple | list) else (bounds,) * self.term_count

    def _refuse_for_other_terms(self) -> None:
        """What only plain decays can go with."""
        if not (self.oscillations or self.stretched):
            return
        held = [rate for rate in (self.rates or ())[: self.oscillations or None] if rate is not None]
        plain_only = {
            "terms='auto'": self.terms == "auto",
            "stretched": self.oscillations and self.stretched,
            f"terms={self.terms}": self.stretched and self.terms != 1,
            "method='integral'": self.stretched and self.method == "integral",
            "nonnegative": self.oscillations and self.nonnegative,
            f"noise={self.noise!r}": self.oscillations and NOISE_MODELS[self.noise].MAGNITUDES,
            "rates that hold its own rate": held,
            "rate_bounds for each term": self.oscillations
            and isinstance((self.rate_bounds or [0])[0], tuple),
            "offset='pooled'": self.offset == "pooled",
            # Each swing would be taken for a pulse, and a stretched term must begin at the very onset.
            "events": self.events,
            "window='pulse'": self.window == "pulse",
            **{name: getattr(self, name) for name in ("shared", "shared_by", "period", "magnitude")},
        }
        for name, used in plain_only.items():
            if used:
                kind = "oscillations" if self.oscillations else "stretched"
                raise InputError(f"{kind} cannot go with {name}. Leave one of them out.")

    def _refuse_conflicts(self) -> None:
        if self.magnitude and (self.keeps_nonnegative or NOISE_MODELS[self.noise].COUNTS):
            other = "nonnegative" if self.nonnegative else f"noise={self.noise!r}"
            raise InputError(f"magnitude is for a model that changes sign, so it cannot go with {other}.")
        if self.magnitude and isinstance(self.offset, float) and self.offset < 0:
            raise InputError(f"magnitude has a positive offset, so hold it at {-self.offset:g} instead.")
        if self.terms == "auto" and isinstance((self.rate_bounds or [0])[0], tuple):
            raise InputError("terms='auto' cannot go with rate_bounds for each term. Give one (lo, hi).")
        if len(self.term_bounds) != self.term_count:
            raise InputError(
                f"rate_bounds has {len(self.term_bounds)} pairs, but terms is {self.terms}. "
                "Give one (lo, hi) for all terms, or one for each."
            )
        if self.method == "integral":
            refined_only = {
                f"noise={self.noise!r}": not NOISE_MODELS[self.noise].QUADRATIC,
                "terms='auto'": self.terms == "auto",
                "rates": self.rates is not None,
                "rate_bounds": self.rate_bounds is not None,
                "nonnegative": self.nonnegative,
                self.sharing: self.sharing,
                "magnitude": self.magnitude,
                "period": self.period is not None,
                "covariance": self.covariance,
                "events": self.events,
                "baseline": self.baseline,
                "the baseline of window='pulse' (see baseline=False)": self.has_pulse_baseline,
            }
            for name, used in refined_only.items():
                if used:
                    raise InputError(f"method='integral' cannot go with {name}. Use method='refined'.")
        if self.terms == "auto" and (self.sharing or self.rates is not None):
            other = self.sharing or "rates"
            raise InputError(f"terms='auto' cannot go with {other}. Give the number of terms.")
        if self.rates is not None:
            if len(self.rates) != self.terms:
                raise InputError(
                    f"rates has {len(self.rates)} entries, but terms is {self.terms}. Give one for each term."
                )
            held = [rate for rate in self.rates if isinstance(rate, float)]
            if len(set(held)) < len(held):
                raise InputError(f"rates holds two terms at the same rate: {self.rates}. Drop one of them.")
            for rate, own in zip(self.rates, self.term_bounds, strict=True):
                pairs = [pair for pair in self.term_bounds if isinstance(rate, float) and _within(rate, pair)]
                if pairs and own not in pairs:
                    raise InputError(
                        f"rates holds {rate} in the place of the rate_bounds {own}. List both fastest first."
                    )
            if 0 in held and self.offset == "fit":
                raise InputError("A rate held at 0 is the same as the offset. Drop it, or hold the offset.")
        highest = min(math.inf if hi is None else hi for _, hi in self.term_bounds)
        if (self.keeps_nonnegative or self.period) and highest <= 0:
            raise InputError(
                f"rate_bounds {self.rate_bounds} allows no rate above 0, which nonnegative and period need. "
                "Raise the bound, or set nonnegative=False (--signed)."
            )


def _within(rate: float, bounds: Interval) -> bool:
    return (bounds[0] is None or bounds[0] <= rate) and (bounds[1] is None or rate <= bounds[1])


_DEFAULTS = {field.name: field.default for field in fields(Options)}

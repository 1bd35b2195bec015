"""The result that is drawn, in a file or in memory, and the quantities that can be mapped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._core.result import Fit, Floats
from fastexp._io.source import Axis

Index = tuple[int, ...]


@dataclass(frozen=True)
class Quantity:
    """A number that every curve has."""

    title: str
    units: str
    of: Callable[[Fit], Floats]
    error: Callable[[Fit], Floats] | None = None


@dataclass(frozen=True)
class Subject:
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    read: Callable[[Any], Fit]  # takes an index of numbers and slices
    term_count: int
    x_name: str = "x"
    x_units: str = ""
    y_units: str = ""
    misfit_name: str = "χ²"
    is_scan: bool = False  # NIfTI, whose first two axes make the image and run right and up
    shares_rates: bool = False
    chooses_terms: bool = False
    fits_offset: bool = True

    @property
    def misfit(self) -> Quantity:
        return Quantity(f"{self.misfit_name} / dof", "", reduced_chi2)

    def quantities(self) -> list[Quantity]:
        """Those that get a map, the misfit last. With the status map, they fill rows of two."""
        found = []
        for term in range(self.term_count):
            number = f" {term + 1}" * (self.term_count > 1)
            for name, units in [("lifetime", self.x_units), ("amplitude", self.y_units)][self.shares_rates :]:
                value, error = _of_term(name, term), _of_term(f"{name}_err", term)
                found.append(Quantity(f"{name.capitalize()}{number}", units, value, error))
        if self.term_count > 1:
            found.append(Quantity("Mean lifetime, by amplitude", self.x_units, Fit.mean_lifetime))
        if self.chooses_terms:
            found.append(Quantity(TERMS_CHOSEN, "", lambda fit: fit.terms.astype(np.float64)))
        if self.fits_offset:
            found.append(Quantity("Offset", self.y_units, lambda fit: fit.offset, lambda fit: fit.offset_err))
        if len(found) % 2:
            name = "amplitude" if self.shares_rates else "lifetime"
            title = f"Relative error of {name}{' 1' * (self.term_count > 1)}"
            found.append(Quantity(title, "%", _relative_error(name)))
        return [*found, self.misfit]

    def name_of(self, index: Index) -> str:
        """A curve's place, as --at takes it, and its labels."""
        labels = [
            str(axis.values[at])
            for axis, at in zip(self.axes, index, strict=True)
            if axis.values is not None and axis.values.dtype.kind == "U"
        ]
        return " ".join([f"[{', '.join(map(str, index))}]", *labels])


TERMS_CHOSEN = "Terms chosen"


def reduced_chi2(fit: Fit) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(fit.dof > 0, fit.chi2 / fit.dof, np.nan)


def usable(quantity: Quantity, fit: Fit) -> NDArray[np.float64]:
    """The quantity, with NaN for the curves that failed."""
    return np.where(fit.ok, quantity.of(fit), np.nan)


def _of_term(name: str, term: int) -> Callable[[Fit], Floats]:
    # A term that was left out has the amplitude 0, which is no measurement.
    return lambda fit: np.where(fit.terms > term, getattr(fit, name)[term], np.nan)


def _relative_error(name: str) -> Callable[[Fit], Floats]:
    def percent(fit: Fit) -> Floats:
        with np.errstate(all="ignore"):
            return 100 * np.abs(getattr(fit, f"{name}_err")[0] / getattr(fit, name)[0])

    return percent

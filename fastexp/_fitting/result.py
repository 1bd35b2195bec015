"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastexp._arrays import Floats
from fastexp._errors import InputError
from fastexp._fitting.context import Context, CurveCoordinate
from fastexp._fitting.options import Options
from fastexp._fitting.response import unit_decays, unit_scatter
from fastexp._fitting.variables import FIELDS, VARIABLES, Detail, parameters
from fastexp._status import Status, is_usable
from fastexp._times import as_seconds

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_NOT_GIVEN: Any = None
_MISSING = {name: variable.missing for name, variable in FIELDS.items() if variable.missing is not None}


@lru_cache(64)
def _constant(value: float, shape: tuple[int, ...]) -> Floats:
    """It takes no memory, and cannot be written to."""
    return np.broadcast_to(np.float64(value), shape)[()]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Parameters of `offset + sum(amplitude * exp(-rate * (x - origin)))` for every curve.

    Use the numbers where `ok` is true, and read `advice`. A Fit is frozen, and its numbers are float64.
    `result[i, j]` is the Fit of those curves.

    An array has the shape of the curves, which is that of `y` without its axis along x. Those with a value
    for each term have one more axis in front. Oscillating terms come first, by falling frequency, and then
    the others, with the fastest first. A term that `terms="auto"` left out comes last, with the amplitude 0
    and the rate NaN. Each `_err` is one standard error, and is 0 for a parameter that was held.

    Attributes:
        rate: For each term, its rate per unit of x.
        rate_err: The standard error of `rate`.
        amplitude: For each term, its value at `origin`.
        amplitude_err: The standard error of `amplitude`.
        offset: The constant.
        offset_err: The standard error of `offset`.
        chi2: What the fit minimised: the weighted sum of squares, the deviance of Poisson or Rician noise,
            or the robust loss. With `method="integral"` it is that of the regression.
        dof: The degrees of freedom: the samples less the fitted parameters. Shared rates are not counted.
        terms: The number of terms that each curve was given.
        status: How each curve's fit ended, as the code of a `Status`.
        origin: The x to which the amplitudes refer. It is one number, unless each curve has its own x
            or its own window.
        covariance: If it was asked for, the covariance of the offset, the amplitudes and the rates, in that
            order, with the shape `(P, P, *curves)`. Where they are fitted, the frequencies and the phases,
            beta, or the scatter follow.
        misfit: How far the residuals are from the assumed noise, as a z-score. It exceeds 3.1 for one sound
            fit in 1,000.
        r2: The share of the curve's variance that the model explains.
        total: The sum of the fitted samples, which is the intensity image.
        sigma: The one noise level that was estimated for all curves, or NaN if none was.
        frequency: For each term, its cycles per unit of x. It is 0 for a plain decay.
        frequency_err: The standard error of `frequency`.
        phase: For each term, the phase of its cosine at `origin`, in (-π, π]. It is 0 for a plain decay.
        phase_err: The standard error of `phase`.
        beta: For each term, its stretching exponent. It is 1 for a plain decay.
        beta_err: The standard error of `beta`.
        scatter: The scattered light, summed over the samples. It is 0 unless it was fitted.
        scatter_err: The standard error of `scatter`.
        start: The first x of the window that was fitted. It is NaN if each curve has its own x, but no
            window of its own.
        stop: The last x of that window.
        record: With `events`, the number of the record that each event came from, in row-major order.
        advice: Sentences that say what looks wrong with the fit as a whole, and what to try.
    """

    rate: Floats
    rate_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    offset: Floats
    offset_err: Floats
    chi2: Floats
    dof: NDArray[np.int32]
    terms: NDArray[np.uint8]
    status: NDArray[np.uint8]
    origin: Floats
    covariance: Floats | None = None
    _context: Context = field(default_factory=Context)
    _: KW_ONLY
    # Those that are not given take their `missing` value from the table of variables.
    misfit: Floats = _NOT_GIVEN
    r2: Floats = _NOT_GIVEN
    total: Floats = _NOT_GIVEN
    sigma: Floats = _NOT_GIVEN
    frequency: Floats = _NOT_GIVEN
    frequency_err: Floats = _NOT_GIVEN
    phase: Floats = _NOT_GIVEN
    phase_err: Floats = _NOT_GIVEN
    beta: Floats = _NOT_GIVEN
    beta_err: Floats = _NOT_GIVEN
    scatter: Floats = _NOT_GIVEN
    scatter_err: Floats = _NOT_GIVEN
    start: Floats = _NOT_GIVEN
    stop: Floats = _NOT_GIVEN
    record: NDArray[np.int64] | None = None
    advice: tuple[str, ...] = ()
    _options: Options = field(default_factory=Options)
    _coordinates: tuple[CurveCoordinate, ...] = ()  # of a result that was loaded

    def __post_init__(self) -> None:
        own, curves = vars(self), np.shape(self.status)
        missing = _MISSING | dict(zip(("start", "stop"), self._context.window, strict=True))
        for name, variable in FIELDS.items():
            value = own[name]
            if isinstance(value, np.ndarray):
                value = value.view()
                value.setflags(write=False)
                # A single curve's numbers are scalars, which format and hash as users expect.
                own[name] = value if value.ndim else value[()]
            elif value is None and name in missing:
                shape = () if variable.common else (len(self.rate), *curves) if variable.axes else curves
                own[name] = _constant(missing[name], shape)

    @property
    def lifetime(self) -> Floats:
        """For each term, 1 / rate, in the units of x."""
        with np.errstate(all="ignore"):
            return 1 / self.rate

    @property
    def lifetime_err(self) -> Floats:
        """The standard error of `lifetime`. With few photons, take intervals from `rate_err` instead."""
        with np.errstate(all="ignore"):
            return self.rate_err / np.abs(self.rate) / np.abs(self.rate)

    @property
    def ok(self) -> NDArray[np.bool_]:
        """Whether the numbers can be used."""
        return is_usable(self.status)

    @property
    def fraction(self) -> Floats:
        """Each term's share of the summed amplitudes."""
        with np.errstate(all="ignore"):
            return self.amplitude / self.amplitude.sum(axis=0)

    @property
    def irf_shift(self) -> float:
        """The shift of the instrument response, in x units: as given, or as fitted."""
        return self._context.irf_shift

    def mean_lifetime(self, weight: Literal["amplitude", "intensity"] = "amplitude") -> Floats:
        """The mean of the lifetimes, weighted by amplitude or by intensity (amplitude × lifetime).

        A stretched term counts as the spread of plain decays that it is: by amplitude, Γ(1 + 1/beta) / rate.
        """
        if weight not in ("amplitude", "intensity"):
            raise InputError(f"weight must be 'amplitude' or 'intensity', not {weight!r}.")
        lifetime = np.where(self.amplitude == 0, 0.0, self.lifetime)
        with np.errstate(all="ignore"):
            if self._options.stretched:
                log_gamma, first = np.vectorize(math.lgamma, [np.float64]), 1 / self.beta[0]
                moment = 1 + first if weight == "amplitude" else 2 * first
                return np.exp(log_gamma(moment) - (weight == "intensity") * log_gamma(first)) / self.rate[0]
            weights = self.amplitude if weight == "amplitude" else self.amplitude * lifetime
            return (weights * lifetime).sum(axis=0) / weights.sum(axis=0)

    def predict(self, x: ArrayLike) -> Floats:
        """The fitted model at `x`, with the instrument response if there was one: `(*curves, len(x))`."""
        at = np.atleast_1d(np.asarray(as_seconds(np.asarray(x)), np.float64))
        if self._context.irf is None:
            at = at - np.expand_dims(self.origin, -1)
        model = np.expand_dims(self.offset, -1) + np.zeros_like(at)
        is_flat = np.expand_dims(self.status == Status.NO_SIGNAL, -1)
        if self._options.scatter:
            model += np.where(
                is_flat, 0.0, np.expand_dims(self.scatter, -1) * unit_scatter(at, self._context)
            )
        with np.errstate(all="ignore"):
            for term, amplitude in enumerate(self.amplitude[..., None]):
                model += np.where((amplitude == 0) | is_flat, 0.0, amplitude * self._unit_term(term, at))
        return np.abs(model) if self._options.magnitude else model

    def _unit_term(self, term: int, at: Floats) -> Floats:
        rate, frequency, phase, beta = (
            own[term, ..., None] for own in (self.rate, self.frequency, self.phase, self.beta)
        )
        if self._options.stretched:
            return np.exp(-((rate * at) ** beta))
        is_common = rate.size > 1 and (rate == rate.flat[0]).all()  # as held and shared rates are
        decays = unit_decays(rate.flat[:1] if is_common else rate, at, self._context)
        return (
            decays * np.cos(2 * np.pi * frequency * at + phase)
            if term < self._options.oscillations
            else decays
        )

    def plot(self, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Figure:
        """Draw the result. With `x` and `y`, the data and residuals are drawn too."""
        # By name, because drawing is a layer above this one.
        return import_module("fastexp._report").plot(self, x, y)

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with a row for each curve, and the columns of the CSV.

        A loaded result has its input's labels and coordinates, and the units in `attrs["units"]`.
        """
        return import_module("fastexp._results.table").to_dataframe(self)

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self.status)))

    def __getitem__(self, index: Any) -> Fit:
        index = index if isinstance(index, tuple) else (index,)
        picked: dict[str, Any] = {}
        for name, variable in FIELDS.items():
            value, leading = getattr(self, name), len(variable.axes)
            if value is None or (variable.common and np.ndim(value) == 0):
                continue
            # With the leading axes last, NumPy's rules for array indices cannot displace them.
            part = np.asarray(_rolled(np.asarray(value), leading)[(*index, *[slice(None)] * leading)])
            picked[name] = _rolled(part, part.ndim - leading)
        coordinates = tuple(own._replace(values=np.asarray(own.values[index])) for own in self._coordinates)
        return replace(self, **picked, _coordinates=coordinates)

    def __repr__(self) -> str:
        if np.ndim(self.status) == 0:
            shown = [self._with_errors(name) for name in parameters(self._options, detail=Detail.BRIEF)]
            shown = [Status(int(self.status)).name, *shown, f"chi2={self.chi2:.4g}", f"dof={self.dof}"]
        else:
            ok, shown = self.ok, [f"shape={self.status.shape}", f"terms={len(self.rate)}"]
            shown += [f"ok={ok.mean():.1%}"] if ok.size else []
            shown += map(self._medians, parameters(self._options, detail=Detail.SUMMARY)) if ok.any() else []
        return f"Fit({', '.join(shown)})"

    def _with_errors(self, name: str) -> str:
        pairs = np.c_[getattr(self, name), getattr(self, f"{name}_err")][: max(int(self.terms), 1)]
        return self._named(name, (f"{value:.5g} ± {error:.2g}" for value, error in pairs))

    def _medians(self, name: str) -> str:
        found = (row[np.isfinite(row)] for row in np.atleast_2d(getattr(self, name)[..., self.ok]))
        return "median " + self._named(name, (f"{np.median(row):.4g}" for row in found if row.size))

    def _named(self, name: str, numbers: Iterable[str]) -> str:
        variable, text = VARIABLES[name], ", ".join(numbers)
        units = "" if variable.units == "y" else self._context.units(variable)
        return f"{name}={f'[{text}]' if variable.axes else text}" + f" {units}" * bool(units)


def _rolled(array: NDArray[Any], count: int) -> NDArray[Any]:
    """With its first axes moved to the end. `moveaxis` takes several times as long."""
    return array.transpose(*range(count, array.ndim), *range(count))

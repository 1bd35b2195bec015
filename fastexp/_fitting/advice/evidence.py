"""A sample of the curves with its fit and residuals. Each thing is computed only if a piece asks for it."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.advice.call import Call, examined_origin, with_change
from fastexp._fitting.grid import in_window
from fastexp._fitting.problem import Block, Learnt, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.solve import solve_block
from fastexp._fitting.survey.learn import learn
from fastexp._fitting.survey.peak import peak_window, pulse_sign
from fastexp._fitting.survey.protocol import on_block
from fastexp._fitting.survey.sample import cut_to_windows
from fastexp._fitting.variables import FIELDS
from fastexp._rice import mean_magnitude
from fastexp._status import SIGNIFICANT_MISFIT, has_numbers

GROUPS = 16  # Residuals are summed in this many groups of neighbouring samples.
MANY = 16  # curves, whose scatter can then serve as the measure of their noise
MOST_ECHOES = 40  # A curve with no more samples than this may be a train of echoes.
COMMON_MISFIT = 4.5  # The bias of sound fits to a few photons brings the common pattern up to nearly 4.
_ROUNDING = 1e-5  # Noise below this share of the signal is that of arithmetic, not of a measurement.
_FEWEST_TO_COMPARE = 4  # curves, among which one can be called wild
_hushing = threading.Lock()


@dataclass(eq=False)
class Evidence:
    """Arrays have a row for each curve, and hold the fitted samples by ascending x."""

    problem: Problem
    block: Block
    call: Call
    photons: float  # in a typical curve of a Poisson fit, dark ones included
    known: Fit | None = None  # the user's own fit, if it is of a single curve
    _trials: dict[str, Evidence] = field(default_factory=dict, init=False)

    @property
    def whole(self) -> Problem:
        """That of all curves, as the user would get it."""
        return self.call.problem

    def assuming(self, **remedy: Any) -> Evidence:
        """The same fit, after advice that needs no trial. Raises InputError like `refitted`."""
        after = copy(self)
        after.call, after._trials = self.call.changed(remedy), {}
        return after

    def refitted(self, **remedy: Any) -> Evidence:
        """The same curves under other options, with the surveys that those need.

        Raises InputError if the remedy is in use, or cannot go with the user's options.
        """
        if (key := repr(remedy)) in self._trials:
            return self._trials[key]
        call, known = self.call.changed(remedy) if remedy else self.call, self.problem.learnt
        if remedy.get("window") == "peak" and self.x.ndim == 1:  # This spares a survey.
            remedy["window"] = tuple((self.x[list(self.peak)] - self.problem.zero).tolist())
        origin = examined_origin(call.problem)
        problem, block = cut_to_windows(with_change(self.problem, remedy | {"origin": origin}), self.block)
        problem = problem.with_options(origin=origin)
        learnt = Learnt(
            irf_shift=known.irf_shift,
            pulse=None if "period" in remedy else known.pulse,  # Earlier pulses distort its estimate.
            sigma=known.sigma if problem.noise.MAGNITUDES else None,
        )
        with hushed():
            problem = learn(replace(problem, learnt=learnt, is_trial=True), on_block(block, 1))
        return self._trials.setdefault(key, Evidence(problem, block, call, self.photons))

    @cached_property
    def fit(self) -> Fit:
        known, grid = self.known, self.problem.grid
        if known is not None and grid is not None and known.origin == grid.first:
            return curves_of(known, None)
        return solve_block(self.problem, self.block, 1)

    @property
    def outcome(self) -> Fit:
        """For screens that need neither amplitudes nor a row for each curve. It may save fitting again."""
        return self.fit if self.known is None else self.known

    @cached_property
    def is_cleared(self) -> bool:
        """Whether there is one curve, and the kernels' own check has found nothing wrong with it."""
        return len(self.block.y) == 1 and bool(self.outcome.ok & (self.outcome.misfit < SIGNIFICANT_MISFIT))

    @cached_property
    def overlap(self) -> int:
        """How many of the binned curves may share a pixel's noise."""
        return min(math.prod(2 * radius + 1 for radius in self.whole.halo), len(self.block.y))

    @cached_property
    def x(self) -> Floats:
        """1-D, unless each curve has its own."""
        x: Any = self.block.x if self.problem.x is None else self.problem.x
        return self._fitted(x)

    @cached_property
    def y(self) -> Floats:
        """NaN where a sample is left out."""
        y, window = self._fitted(self.block.y), self.problem.options.window
        if self.x.ndim > 1 and isinstance(window, tuple):
            y = np.where(in_window(self.x, window), y, np.nan)
        if self.x.ndim > 1 and (baseline := self.problem.options.baseline):
            x = self.x - self.x[:, :1] * self.problem.options.relative
            y = np.where(in_window(x, baseline), np.nan, y)
        if self.block.sigma is not None:
            y = np.where(self.variance < np.inf, y, np.nan)
        return np.where(np.isinf(y), np.nan, y) if np.isinf(y).any() else y

    def _fitted(self, values: NDArray[Any]) -> Floats:
        if self.problem.grid is not None:
            return np.asarray(values[..., self.problem.grid.pick], np.float64)
        x: Any = self.block.x
        return np.take_along_axis(values, np.argsort(x, kind="stable"), -1).astype(np.float64)

    @cached_property
    def summed(self) -> Floats:
        """The sum of the curves, with each gap filled by the others' mean."""
        if not np.isnan(summed := self.y.sum(axis=0)).any():
            return summed
        return np.nansum(self.y, axis=0) * len(self.y) / np.isfinite(self.y).sum(axis=0)

    @cached_property
    def sign(self) -> int:
        """-1 for a negative pulse or a recovery, and otherwise 1."""
        return pulse_sign(self.summed)

    @cached_property
    def peak(self) -> tuple[int, int]:
        """The first and last sample of `window="peak"`."""
        return peak_window(self.summed)

    @cached_property
    def is_whole(self) -> bool:
        """Whether the samples are whole numbers from 0 up, as counts are."""
        if self.block.y.dtype.kind == "u":
            return True
        y = self.y
        return not (y[0, 0] % 1 > 0 or (y < 0).any() or (np.floor(y) < y).any())

    @cached_property
    def model(self) -> Floats:
        """The mean of the samples, which on a noise floor lies above the signal."""
        signal = self.fit.predict(self.x)
        if not self.problem.noise.MAGNITUDES:
            return signal
        return mean_magnitude(signal, self.fit.sigma if self.block.sigma is None else np.sqrt(self.variance))

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        """Where there is both a sample and a fit."""
        return np.isfinite(self.y - self.model) & has_numbers(self.fit.status)[:, None]

    @cached_property
    def residuals(self) -> Floats:
        return np.where(self.present, self.y - self.model, 0)

    def derivatives(self, row: int) -> Floats:
        """A column for each parameter of a curve, with the rates first, at the samples that it has."""
        fit, options = curves_of(self.fit, row), self.problem.options
        x = np.broadcast_to(self.x, self.y.shape)[row, self.present[row]]
        alone = np.eye(len(fit.rate))[: fit.terms]

        def unit(amplitude: Floats, **others: Any) -> Floats:
            bare: dict[str, Any] = {"offset": 0.0, "scatter": 0.0, "amplitude": amplitude}
            return replace(fit, **bare | others).predict(x)

        def slopes(name: str, count: int | None) -> list[Floats]:
            nearby = getattr(fit, name) + 1e-4 if name == "phase" else getattr(fit, name) * 1.0001
            return [unit(own) - unit(own, **{name: nearby}) for own in alone[:count]]

        columns = [*slopes("rate", None), *map(unit, alone), *slopes("beta", options.stretched)]
        columns += slopes("frequency", options.oscillations) + slopes("phase", options.oscillations)
        columns += [unit(0 * fit.rate, scatter=1.0)] if options.scatter else []
        return np.array(columns + [np.ones(len(x))] * (options.offset == "fit")).T

    @cached_property
    def counts_variance(self) -> Floats:
        """The variance of counts, but for a floor that keeps a stray count in a dark tail from ruling."""
        level = np.where(self.present & (self.model > 0), self.model, 0)
        mean = level.mean(axis=1, keepdims=True)
        return level + (np.minimum(mean, 1) if self.is_whole else 0.01 * mean) + 1e-300

    @cached_property
    def noise_grows(self) -> bool:
        """Whether a variance in step with the signal is far likelier than a constant one."""
        squares, level = np.diff(self.residuals) ** 2, self.counts_variance[:, 1:]
        # The log-likelihood ratio, with the best scale for each curve.
        ratios = np.log(squares.mean(axis=1) / (squares / level).mean(axis=1)) - np.log(level).mean(axis=1)
        return bool(np.sum(ratios, where=np.isfinite(ratios)) * squares.shape[1] / 2 > 6 * self.overlap)

    @cached_property
    def variance(self) -> Any:
        """How the noise's variance goes along each curve, but for a factor."""
        if self.block.sigma is not None:
            return self._fitted(self.block.sigma) ** 2
        return self.counts_variance if self.problem.noise.COUNTS or self.noise_grows else 1.0

    @cached_property
    def standardised(self) -> Floats:
        """The residuals in units of their noise, which is judged by the differences between neighbours."""
        return self.in_noise_units(self.residuals)

    @cached_property
    def common_residuals(self) -> Floats:
        """Their sum over the curves, also in units of its noise."""
        return self.standardised.sum(axis=0) / np.sqrt(self.present.sum(axis=0).clip(1) * self.overlap)

    def in_noise_units(self, residuals: Floats) -> Floats:
        return np.where(self.present, residuals / self.noise, 0)

    @cached_property
    def noise(self) -> Floats:
        """Its standard deviation, for each curve or each sample."""
        shape = np.sqrt(self.variance)
        steps = np.diff(np.where(self.present, self.residuals / shape, 0))
        factor = (
            np.square(steps).sum(axis=1, keepdims=True) / (2 * np.maximum(self.sizes.sum(1) - 1, 1))[:, None]
        )
        if self.is_whole and np.ndim(shape):
            factor = np.maximum(factor, factor.mean())  # A few counts say little about their own noise.
        spread = (np.fmax.reduce(self.y, axis=1) - np.fmin.reduce(self.y, axis=1))[:, None]
        return np.maximum(shape * np.sqrt(factor), _ROUNDING * spread + 1e-300)

    @cached_property
    def _group_starts(self) -> NDArray[np.intp]:
        """The early groups are the shortest, since a decay changes fastest there."""
        return np.unique((self.y.shape[1] * (np.arange(GROUPS) / GROUPS) ** 1.4).astype(np.intp))

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        """The samples in each group."""
        return np.add.reduceat(self.present, self._group_starts, axis=1, dtype=np.intp)

    @cached_property
    def group_sums(self) -> Floats:
        """Each has a variance of 1, or less, where the model is right and the noise is white."""
        return np.add.reduceat(self.standardised, self._group_starts, axis=1) / np.sqrt(
            np.maximum(self.sizes, 1)
        )

    @cached_property
    def pattern(self) -> Floats:
        """For each curve, the mean square of its group sums: about 1 where there is only noise."""
        spare = (self.sizes > 0).sum(axis=1) - (self.sizes.sum(axis=1) - self.fit.dof)
        return np.square(self.group_sums).sum(axis=1) / np.maximum(spare, 4)

    @cached_property
    def common_pattern(self) -> float:
        """The same for the residuals summed over the curves, which shows what no faint curve does."""
        sums = self.group_sums
        variances = np.maximum(np.square(sums).sum(axis=0), (self.sizes > 0).sum(axis=0) + 1e-300)
        return float(np.mean(sums.sum(axis=0) ** 2 / variances)) / self.overlap

    @cached_property
    def misfits(self) -> bool:
        """Whether the residuals are more than noise."""
        if self.is_cleared:
            return False
        if self.problem.options.method == "integral":  # It is no optimum, so only a gross miss counts.
            return self.usable < 0.5 or bool(np.square(self.residuals).sum() > 0.01 * np.nansum(self.y**2))
        if self.problem.weighted or self.problem.noise.COUNTS or not self.noise_grows:
            excess = np.fmax(self.pattern / 3.5, self.fit.misfit / 4)
        else:  # Least squares carries the noise of the large samples into the tail.
            excess = self.pattern / 10
        curves = int(self.present.any(axis=1).sum())
        # Among several curves, one that is just over the mark may be chance.
        flagged = np.count_nonzero(excess > 1) + np.count_nonzero(excess > 1.5)
        return bool(flagged >= max(0.15 * curves, min(curves, 2), 1) or self.common_pattern > COMMON_MISFIT)

    @cached_property
    def wandering(self) -> float:
        """How much more the residuals bend over a distance than white noise. 0 for a smooth misfit."""
        curves, samples = self.y.shape
        if samples < 4 * GROUPS or self.problem.noise.COUNTS or self.problem.options.method == "integral":
            return 0.0
        if curves >= MANY and self.common_pattern > COMMON_MISFIT:
            return 0.0
        z = self.standardised[:: curves // MANY + 1]
        far = max(samples // 32, 2)
        sums = z.cumsum(axis=1)
        means = (sums[:, far:] - sums[:, :-far]) / far
        bending = _bending(means, far)
        # At twice the distance, a random walk bends 3 times as much, and a smooth curve 16 times.
        return bending * far / max(_bending(z, 1), 0.5) if _bending(means, 2 * far) < 7 * bending else 0.0

    def is_chance(self, after: Evidence) -> bool:
        """Whether a remedy only takes up noise that wanders, as any further freedom does."""
        before, left = (
            np.square(each.residuals).sum(axis=1) / each.present.sum(axis=1) for each in (self, after)
        )
        return median(left / before) > 0.15 and self.wandering > 2.2

    @property
    def usable(self) -> float:
        """The share of the curves whose numbers can be used."""
        return 1.0 if self.is_cleared else float(self.fit.ok.mean())

    def share_explained(self, after: Evidence) -> float:
        """The share of the residuals' excess over noise that is gone after a remedy."""
        ends: Any = after.fit._context.window
        if after.block is not self.block:  # Each curve was cut to a window of its own.
            ends = [each.reduce(after.x, axis=1, keepdims=True) for each in (np.fmin, np.fmax)]
        x, (first, last) = self.x, ends
        lift = self.model - self.fit.predict(x) if self.problem.noise.MAGNITUDES else 0
        left = np.where((x < first) | (x > last), 0, self.y - after.fit.predict(x) - lift)
        left = np.where(np.isfinite(left) & has_numbers(after.fit.status)[:, None], left, self.residuals)
        before = np.square(self.standardised).sum()
        # In a short curve, the differences between neighbours are themselves mostly misfit.
        noise = min(float(self.fit.dof.sum()), before / 2 if self.y.shape[1] < 2 * GROUPS else 0.98 * before)
        return float((before - np.square(self.in_noise_units(left)).sum()) / (before - noise + 1e-300))

    def gain(self, after: Evidence) -> float:
        """By how many variances a remedy that keeps the samples lowers the chi2 of all curves."""
        chi2, both = after.fit.chi2, np.isfinite(self.fit.chi2 + after.fit.chi2)
        variance = 1.0 if after.problem.knows_variance else chi2[both].sum() / after.fit.dof[both].sum()
        return float(np.nan_to_num((self.fit.chi2 - chi2)[both].sum() / variance / self.overlap))

    def changes(self, after: Evidence) -> Floats:
        """For each term and curve, by what share the lifetime exceeds the nearest one after a remedy."""
        ratios = after.fit.rate[:, None] / self.fit.rate - 1
        nearest = np.nan_to_num(np.abs(np.log(ratios + 1)), nan=np.inf).argmin(axis=0)
        return np.where(after.fit.ok, np.take_along_axis(ratios, nearest[None], axis=0)[0], np.nan)


@contextmanager
def hushed() -> Iterator[None]:
    """A trial's warnings are not about the user's fit."""
    with _hushing, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def curves_of(fit: Fit, index: Any) -> Fit:
    """`fit[index]` for one curve or a list of them, in far fewer steps."""
    arrays = ((name, np.asarray(getattr(fit, name)), variable) for name, variable in FIELDS.items())
    picked: dict[str, Any] = {
        name: values[..., index]
        for name, values, variable in arrays
        if values.dtype != object and (values.ndim or not variable.common)
    }
    return replace(fit, **picked)


def _bending(z: Floats, lag: int) -> float:
    """The mean square of second differences, without the largest, where a misfit may be sharp."""
    squares = np.sort(np.square(z[:, 2 * lag :] - 2 * z[:, lag:-lag] + z[:, : -2 * lag]))
    return float(squares[:, : int(0.7 * squares.shape[1])].mean())


def most_wild(curves: int) -> int:
    """A fault of no more curves than this is their own, and not one of the whole fit."""
    return max(curves // 50, 1) if curves >= _FEWEST_TO_COMPARE else 0


def is_common(faulty: NDArray[np.bool_], share: float) -> bool:
    count = np.count_nonzero(faulty)
    return bool(count >= share * len(faulty) and count > most_wild(len(faulty)))


def median(values: Any) -> float:
    """That of the finite values, or NaN. It is several times as fast as NumPy's on few."""
    finite = np.sort(values[np.isfinite(values)], axis=None)
    return float(finite[(finite.size - 1) // 2] + finite[finite.size // 2]) / 2 if finite.size else np.nan

"""Choose the curves to examine from the sample."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._fitting.advice.call import Call, examined_origin
from fastexp._fitting.advice.evidence import MANY, Evidence, curves_of, median, most_wild
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.survey.sample import cut_to_windows, rows_of

_EXAMINED_CURVES, _EXAMINED_SAMPLES = 128, 2**15  # which take a millisecond or two
_DARK = 0.2  # of the signal of the bright curves, those at the 90th percentile
_FEWEST_PHOTONS = 5  # in a curve that has a chance of being usable
_GROSS_MISFIT = 4.5
_SPARES = 2  # times as many curves are cut to their windows, since some windows hold nothing


def examined(call: Call, sample: Block, fit: Fit | None = None) -> Evidence | None:
    """The curves that carry a signal, or None if all are masked. `fit` is that of a single curve."""
    photons = math.inf
    if call.problem.has_own_windows and not call.problem.options.events:
        # To find and cut the windows of the whole sample would take longer than all the advice.
        rows, _ = _with_signal(call.problem.whole, sample, _SPARES)
        sample = rows_of(sample, rows) if len(rows) >= _SPARES * MANY else sample
    problem, sample = cut_to_windows(call.problem, sample)
    options = problem.options
    may_be_empty = sample.mask is not None or options.min_counts is not None or call.problem.has_own_windows
    if len(sample.y) > 1 or may_be_empty:
        rows, photons = _with_signal(problem, sample)
        if not rows.size:
            return None
        sample = rows_of(sample, rows)
    window = tuple(end - problem.zero for end in problem.learnt.window or ()) or options.window
    changed: dict[str, Any] = {"origin": examined_origin(call.problem), "covariance": False, "window": window}
    own = replace(problem, options=replace(options, **changed), shape=sample.y.shape, halo=(0,))
    return _without_wild_curves(Evidence(own, sample, call, photons, fit))


def _with_signal(problem: Problem, sample: Block, times: int = 1) -> tuple[NDArray[np.intp], float]:
    """The rows to examine, or so many `times` as many, and the photons of a usual curve."""
    options, photons = problem.options, math.inf
    y = sample.y if problem.grid is None else sample.y[:, problem.grid.pick]
    lows = np.fmin.reduce(y, axis=1)
    signal: Any = np.fmax.reduce(y, axis=1).astype(np.float64) - lows
    kept = np.isfinite(signal)
    if sample.mask is not None:
        kept &= np.abs(sample.mask.astype(np.float64)) > 0
    if options.min_counts is not None or problem.noise.COUNTS:
        totals: Any = np.nansum(y, axis=1, dtype=np.float64)
        kept &= totals >= (-math.inf if options.min_counts is None else options.min_counts)
        photons = median(totals[kept & (totals >= _FEWEST_PHOTONS)])
    if not kept.any():
        return np.empty(0, np.intp), photons
    rows = _bright(y, signal, kept.nonzero()[0])
    # Among counts or magnitudes, a few that are neither would hide what the others are.
    for is_odd in (lows < -_DARK * signal, signal % 1 > 0):
        if 0 < np.count_nonzero(is_odd[rows]) <= most_wild(len(rows)):
            rows = rows[~is_odd[rows]]
    most = times * min(max(_EXAMINED_SAMPLES // y.shape[1], MANY), _EXAMINED_CURVES)
    return rows[np.arange(most) * len(rows) // most] if len(rows) > most else rows, photons


def _bright(y: NDArray[Any], signal: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """A few that outshine all others would rule every sum, and make the others look dark."""
    rows_by_signal = rows[signal[rows].argsort()]
    ranked, tame = signal[rows_by_signal], len(rows) - most_wild(len(rows))
    # Among a few curves, the others may be blanks.
    if _DARK * ranked[-1] > ranked[tame - 1] > 0 and (
        tame >= MANY or _has_shape(y[rows_by_signal[tame - 1]])
    ):
        ranked = ranked[_DARK * ranked <= ranked[tame - 1]]
    return rows[(signal[rows] >= _DARK * ranked[int(0.9 * len(ranked))]) & (signal[rows] <= ranked[-1])]


def _has_shape(curve: NDArray[Any]) -> bool:
    """Whether it varies more than twice as much as noise with the same steps would."""
    y = curve[np.isfinite(curve)].astype(np.float64)
    return bool(y.var() > np.mean(np.diff(y) ** 2))


def _without_wild_curves(evidence: Evidence) -> Evidence:
    """Set aside the few that the model misses far more than the rest. Their own misfit tells of them."""
    if not (most := most_wild(len(evidence.block.y))):
        return evidence
    fit = evidence.fit
    is_wild = (fit.misfit > _GROSS_MISFIT) | np.isnan(fit.chi2)
    if not (count := np.count_nonzero(is_wild)):
        return evidence
    if count > most or len(is_wild) >= MANY:  # Among many, only a large miss can rule the sums.
        chi2 = np.where(np.isnan(fit.chi2), np.inf, fit.chi2)
        is_wild = chi2 > 4 * np.sort(chi2)[-most - 1]
        if not is_wild.any():
            return evidence
    block = rows_of(evidence.block, ~is_wild)
    tame = replace(evidence, problem=replace(evidence.problem, shape=block.y.shape), block=block)
    tame.fit = curves_of(fit, ~is_wild)
    return tame

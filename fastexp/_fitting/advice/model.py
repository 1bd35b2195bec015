"""Where a model that fits is still not the one to use."""

import math
from typing import Any

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.advice.evidence import MOST_ECHOES, Evidence, median
from fastexp._fitting.advice.finding import Finding, off_by, percent, roughly, tried
from fastexp._fitting.grid import Grid
from fastexp._fitting.options import Options
from fastexp._status import Status

_FEW_PHOTONS = 70  # With more, a fitted offset biases the lifetime by under 5%.
_POOL = 50  # curves, from which a background can be learnt
_LATE = 3.5  # steps. A first echo comes one step after x = 0, which is then the right origin.
# Factors by which an amplitude grows on its way back. Curves that start at their own x seldom began at 0.
_GROWTH, _OWN_GROWTH = 100, 3


def _parameters(options: Options) -> int:
    """With the offset."""
    return 2 * (options.term_count + options.oscillations) + options.stretched + options.scatter + 1


def no_degrees_of_freedom(evidence: Evidence) -> Finding | None:
    problem, options = evidence.problem, evidence.problem.options
    samples = problem.shape[-1] if problem.grid is None else len(problem.grid.t)
    samples += bool(options.baseline or evidence.block.baseline_mean is not None)
    parameters = _parameters(options) - len(problem.held_rates)
    if options.offset != "fit" or options.terms == "auto" or not parameters - 1 <= samples <= parameters:
        return None
    if (evidence.fit.status == Status.MASKED).all():
        return None
    harm = (
        "cannot be fitted"
        if samples < parameters
        else "leave nothing to check the fit by, and noise passes into the lifetime in full"
    )
    seen = f"{samples} samples for {parameters} parameters {harm}. Hold the offset at its known level"
    if options.magnitude:
        return Finding(f"{seen} (--offset), or add samples: these cannot tell which were negative", evidence)
    return Finding(seen, evidence.refitted(offset=0.0), "For a signal that decays to nothing, try")


def needless_offset(evidence: Evidence) -> Finding | None:
    """A train of echoes decays to nothing, and is often too short to tell an offset from a slow decay."""
    problem, options = evidence.problem, evidence.problem.options
    if options.offset != "fit" or evidence.problem.noise.COUNTS or problem.response or problem.held_rates:
        return None
    if problem.grid is None or not _parameters(options) < len(problem.grid.t) <= MOST_ECHOES:
        return None
    fit = evidence.outcome
    is_loose = ~(fit.ok & (fit.rate_err[0] < 0.15 * fit.rate[0]))
    if is_loose.mean() < 0.2 or not evidence.summed[0] > abs(evidence.summed[-1]):
        return None
    if abs(median(fit.offset / fit.offset_err)) * np.sqrt(len(evidence.y)) > 4 and not evidence.misfits:
        return None  # Together the curves show that their offset is real.
    after = evidence.refitted(offset=0.0)
    is_better = after.fit.ok & ~(fit.ok & (after.fit.rate_err[0] > fit.rate_err[0] / 2))
    squares, signal = np.square(after.residuals).sum(axis=1), np.nansum(evidence.y**2, axis=1)
    has_offset = np.abs(fit.offset) > 3 * fit.offset_err
    is_within_noise = ~has_offset & (squares < 4 * np.square(evidence.residuals).sum(axis=1))
    # Real echoes are good to a percent or two, whatever their noise.
    gain = np.mean(is_loose & is_better & (is_within_noise | (squares < 0.02**2 * signal)))
    if gain < 0.2:
        return None
    which = "the lifetime" if len(evidence.y) == 1 else f"{percent(gain)} of the lifetimes"
    return Finding(
        f"The fitted offset can hardly be told from the decay, and leaves {which} uncertain by over 15%, or "
        "unresolved",
        after,
        "If the signal decays to nothing, as echoes do, try",
    )


def rates_of_its_own(evidence: Evidence) -> Finding | None:
    """Every trial learns shared rates from this input alone, so any other remedy would get the credit."""
    if not evidence.whole.is_one_of_several or not evidence.problem.learnt.rates:
        return None
    finding = tried(evidence, "This input does not have the rates that it shares with the others")
    return finding and finding._replace(seen=f"{finding.seen}. Check its x and its response, or fit it apart")


def few_photons(evidence: Evidence) -> Finding | None:
    """A sample has too few photons for a refit to measure this bias, so the figure is that of simulations."""
    options, photons = evidence.problem.options, evidence.photons
    if not evidence.problem.noise.COUNTS or options.offset != "fit" or evidence.problem.grid is None:
        return None
    if not photons < _FEW_PHOTONS or math.prod(evidence.whole.shape[:-1]) < _POOL or not evidence.is_whole:
        return None
    bias = 0.19 * (10 / photons) ** 0.68  # 19, 9 and 4% at 10, 30 and 100 photons
    return Finding(
        f"A typical curve has {photons:.0f} photons, too few to tell its background from its decay. A fitted "
        f"offset then makes a lifetime roughly {percent(bias)} too short",
        evidence.assuming(offset="pooled"),
    )


def faint_background(evidence: Evidence) -> Finding | None:
    """A photon or two in each tail is no misfit, but all the tails together show it."""
    problem = evidence.problem
    if not problem.noise.COUNTS or problem.options.offset != 0 or problem.grid is None:
        return None
    if math.prod(evidence.whole.shape[:-1]) < _POOL or not evidence.is_whole:
        return None
    tail = np.s_[:, -max(len(evidence.x) // 8, 1) :]
    excess, expected = (
        evidence.residuals[tail].sum(),
        np.sum(evidence.model[tail], where=evidence.present[tail]),
    )
    if not excess > 4.5 * np.sqrt((expected + 1) * evidence.overlap):
        return None
    finding = tried(evidence, "The tails hold a background, though the offset is held at 0", offset="pooled")
    return finding if finding and not finding.after.misfits else None


def far_origin(evidence: Evidence) -> Finding | None:
    """The amplitudes refer to x = 0, which need not be where the decay began."""
    problem, options = evidence.problem, evidence.whole.options
    if problem.response is not None or options.origin is not None or options.window == "peak":
        return None
    # Another origin would be another model for a stretched term, and the others count from the curves.
    if options.stretched or options.relative or evidence.whole.has_own_windows:
        return None
    first = _late_starts(evidence) if problem.grid is None else _late_start(evidence, problem.grid)
    if first is None:
        return None
    fit = evidence.fit
    rates = np.where(fit.amplitude == 0, 1, fit.rate)
    weights = fit.amplitude * np.exp(np.minimum(rates * first, 600))
    change = median(((weights / rates).sum(axis=0) / weights.sum(axis=0) / fit.mean_lifetime() - 1)[fit.ok])
    growths = np.sort((np.abs(weights).sum(axis=0) / np.abs(fit.amplitude).sum(axis=0))[fit.ok])
    growth = growths[int(0.8 * len(growths))] if len(growths) else np.nan
    if 0.05 < abs(change) < np.inf and not options.oscillations:
        harm = f"the mean lifetime {off_by(change)}"
    elif growth > (_OWN_GROWTH if problem.grid is None else _GROWTH):
        harm = f"amplitudes about {roughly(growth)} times too large"
    else:
        return None
    start = "each curve's first fitted x" if problem.grid is None else f"the first fitted x, {first:.4g}"
    return Finding(
        f"Amplitudes and fractions refer to x = 0, well before {start}. Unless the decay began at 0, that "
        f"makes {harm}",
        evidence.assuming(origin="first"),
    )


def _late_start(evidence: Evidence, grid: Grid) -> float | None:
    first, step = float(grid.first), max(grid.end_steps[0], 1 / len(grid.t)) * grid.span
    if first < _LATE * step or evidence.whole.origin_for(grid.first, grid.span):
        return None
    x: Any = evidence.problem.x
    earlier = (x > -step) & (x < first + step)
    if x[earlier].min() < step:  # The samples before the window show when the decay began.
        summed = np.nansum(evidence.block.y[:, earlier], axis=0, dtype=np.float64)
        if x[earlier][(evidence.sign * summed).argmax()] < first / 4:
            return None
    return first


def _late_starts(evidence: Evidence) -> Floats | None:
    """Where each curve has its own x: its first, or 0 if that is early, or is its origin anyway."""
    x, first = evidence.x, evidence.fit.origin
    span = np.fmax.reduce(x, axis=1) - first
    step = np.fmax(span / x.shape[1], x[:, min(1, x.shape[1] - 1)] - x[:, 0])
    is_late = (np.fmin.reduce(x, axis=1) > _LATE * step) & (evidence.whole.origin_for(first, span) == 0)
    return np.where(is_late, first, 0) if is_late.any() else None

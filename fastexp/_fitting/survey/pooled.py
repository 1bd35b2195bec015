"""Learn the background from all curves: add them up in classes of brightness, and draw a line through those.

A curve with few photons cannot tell its background from a slow decay, but a class's sum can.
"""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.least_squares import pseudo_inverse
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.response import unit_decays, unit_scatter
from fastexp._fitting.result import Fit
from fastexp._fitting.solve import solve_block
from fastexp._fitting.survey.classes import brightness_classes, summed_brightness
from fastexp._fitting.survey.protocol import RunPass
from fastexp._fitting.survey.subsets import SubsetSums
from fastexp._limits import MAX_TERMS

_FEW_CURVES = 20
# A further term is half believed once it lowers chi2 by this many variances. Belief grows gradually, over
# about a third of that, so that a few photons more or less cannot make the background jump.
_EVIDENCE = 9.0
_SLOWEST = 2.0  # A further term decays at least this often within the window, or it could be the background.
_NUDGE = 1e-5  # of a rate, for a derivative
_CUTOFF = 1e-9  # Columns that differ by less than this share count as one.


def pooled_background(problem: Problem, run: RunPass) -> Problem:
    if problem.options.offset != "pooled":
        return problem
    classes = brightness_classes(problem, run)
    models = _models(problem, classes) if classes.labels else []
    if not models:  # No curve has a signal.
        return problem.knowing(background=[0.0, 1.0])
    if classes["curves"].sum() < _FEW_CURVES:
        warnings.warn(
            f"The background is pooled from fewer than {_FEW_CURVES} curves, and their error bars leave out "
            "its uncertainty. Fit the offset instead.",
            stacklevel=5,
        )
    offsets, error = _blended(problem, models)
    effect = models[0].rate_changes * error
    return problem.knowing(background=_line(problem, classes, offsets), background_effect=effect.tolist())


@dataclass(frozen=True)
class _SumModel:
    """What follows from one number of terms in the sum of all classes."""

    chi2: float
    dof: int
    class_offsets: Floats
    offset_variance: float  # of the sum's offset, for noise of variance 1
    rate_changes: Floats  # the share by which each free rate changes when that offset is held 1 higher


def _models(problem: Problem, classes: SubsetSums) -> list[_SumModel]:
    """With the fit's own terms, and with one more: curves that differ add up to more terms than each has."""
    assert problem.grid is not None and problem.x is not None
    options, grid = problem.options, problem.grid
    y, sigma = np.zeros(len(problem.x)), np.ones(len(problem.x))
    y[grid.pick] = np.nan_to_num(classes.y).sum(axis=0) + np.where(np.isnan(classes.y).all(axis=0), np.nan, 0)
    if classes.sigma is not None:
        sigma[grid.pick] = np.sqrt(np.nansum(classes.sigma**2, axis=0)) + 0 * y[grid.pick]
    block = Block(y, sigma=sigma if problem.weighted else None)
    single = replace(problem.for_a_survey(), halo=(), is_rough=True).with_options(
        offset="fit", origin="first", min_counts=None, shared=False, method="refined", covariance=False
    )
    counts = (
        range(1, options.max_terms + 1) if options.terms == "auto" else (options.terms, options.terms + 1)
    )
    fits: list[Fit] = []
    for terms in counts:
        if terms > MAX_TERMS:
            break
        if fits:
            slowest = np.nanmin(fits[0].rate, initial=np.inf)
            if not slowest > 0:  # What does not decay has no mixture to allow for.
                break
            bounds = (min(_SLOWEST / grid.span, float(slowest)), None)
            single = single.with_options(rates=options.rates and (*options.rates, None), rate_bounds=bounds)
        fit = solve_block(single.with_options(terms=terms), block, 1)
        if np.isfinite([fit.chi2, *fit.amplitude, *fit.rate]).all():
            fits.append(fit)
    return [_model(problem, classes, fit, sigma[grid.pick]) for fit in fits]


def _model(problem: Problem, classes: SubsetSums, fit: Fit, sigma: Floats) -> _SumModel:
    """Each class has its own amplitudes, and may stretch the sum's lifetimes. That is a linear fit."""
    assert problem.grid is not None
    at = problem.grid.t * problem.grid.span + (0 if problem.response is None else float(problem.grid.first))
    with np.errstate(all="ignore"):
        both = unit_decays(np.array([fit.rate, fit.rate * (1 + _NUDGE)])[..., None], at, problem.context)
    decays, slopes = both[0], fit.amplitude[:, None] * (both[1] - both[0]) / _NUDGE
    slopes = slopes[~np.isin(fit.rate, problem.held_rates)]
    expected = fit.offset + fit.amplitude @ decays
    if problem.options.scatter:
        decays = np.vstack([decays, unit_scatter(at, problem.context)])
        expected += fit.scatter * decays[-1]
    if problem.noise.COUNTS:
        sigma = np.sqrt(np.maximum(expected, min(1.0, 1e-3 * expected.max())))
    weights = np.nan_to_num(1 / sigma)

    def solver(*columns: Floats, weights: Floats = weights) -> Floats:
        """The matrix that takes a curve to its coefficients."""
        design = np.nan_to_num(np.array(columns) * weights, posinf=0, neginf=0)
        return pseudo_inverse(design.T, _CUTOFF) * weights

    flat = np.ones(len(at))
    shape = (flat, *decays, slopes.sum(axis=0))
    offsets = np.nan_to_num(classes.y) @ solver(*shape)[0]
    for row in np.flatnonzero((np.isnan(classes.y) & (weights > 0)).any(axis=1)):
        offsets[row] = (
            np.nan_to_num(classes.y[row]) @ solver(*shape, weights=weights * ~np.isnan(classes.y[row]))[0]
        )
    variance = float(np.nansum((solver(flat, *decays, *slopes)[0] * sigma) ** 2))
    changes = -(solver(*decays, *slopes) @ flat)[len(decays) :]
    return _SumModel(float(fit.chi2), int(fit.dof), offsets, variance, changes)


def _blended(problem: Problem, models: list[_SumModel]) -> tuple[Floats, float]:
    """The classes' offsets, and the error of their sum. What no model explains counts as noise."""
    noise = max(
        min(model.chi2 / max(model.dof, 1) for model in models), 1.0 if problem.knows_variance else 1e-300
    )
    offsets, variance = models[0].class_offsets, models[0].offset_variance * noise
    for fewer, more in pairwise(models):
        change, its_variance = more.class_offsets - offsets, more.offset_variance * noise
        belief = (1 + math.tanh(1.5 * ((fewer.chi2 - more.chi2) / noise / _EVIDENCE - 1))) / 2
        # A slow term can be clearly there, and still leave the offset wide open.
        belief *= change.sum() ** 2 / (change.sum() ** 2 + its_variance + 1e-300)
        offsets = offsets + belief * change
        variance += belief * (its_variance - variance + (1 - belief) * change.sum() ** 2)
    return offsets, math.sqrt(variance)


def _line(problem: Problem, classes: SubsetSums, offsets: Floats) -> list[float]:
    """The constant and the share that give the classes' offsets best."""
    means = np.nanmean(classes.y, axis=1)
    design = np.c_[classes["pixels"], summed_brightness(problem, classes)]
    variances = classes["pixels"] if classes.sigma is None else np.nanmean(classes.sigma**2, axis=1)
    weights = 1 / np.sqrt(np.maximum(means, 1e-9) if problem.noise.COUNTS else variances)
    # Dark pixels lie off the line, since whatever they hold is background.
    with np.errstate(all="ignore"):
        weights *= np.nan_to_num(np.abs(means - offsets) / (np.abs(means - offsets) + np.abs(offsets))) ** 2

    def best(*used: int) -> tuple[float, Floats]:
        line = np.zeros(2)
        line[list(used)] = pseudo_inverse(design[:, used] * weights[:, None], _CUTOFF) @ (offsets * weights)
        return float(np.linalg.norm((design @ line - offsets) * weights)), line

    lines = [best(0, 1)]
    if problem.options.keeps_nonnegative and lines[0][1].min() < 0:
        lines = [(miss, line.clip(0)) for miss, line in (best(0), best(1))]
    return min(lines, key=lambda found: found[0])[1].tolist()

"""A held offset is that of a sum. If it is of single pixels, a map is binned, and a number is warned of."""

import warnings
from dataclasses import replace

import numpy as np

from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.problem import Problem
from fastexp._fitting.survey.protocol import RunPass, on_block
from fastexp._fitting.survey.sample import sample
from fastexp._fitting.survey.summed import Summed
from fastexp._limits import MAX_TERMS

_SAMPLED = 256  # curves


def offset_of_sums(problem: Problem, run: RunPass) -> Problem:
    options = problem.options
    is_summed = any(problem.halo) or (options.regions and isinstance(options.offset, float))
    if not is_summed or options.offset in ("fit", "pooled", 0) or problem.is_trial:
        return problem
    if pixels := _pixels_meant(problem, run):
        if options.offset == PER_CURVE:
            return problem.knowing(bins_offsets=True)
        sums = "binning" if any(problem.halo) else "regions"
        warnings.warn(
            f"With {sums}, a held offset is that of each sum of about {pixels:.0f} pixels. The curves show "
            "that this one is a single pixel's, so the lifetimes are wrong. Give the offset of the sum, "
            "or fit it (--offset fit).",
            stacklevel=5,
        )
    return problem


def _pixels_meant(problem: Problem, run: RunPass) -> float | None:
    """The pixels in a sum, if its offset is clearly nearer to so many times the held one."""
    few, block = sample(problem, run, _SAMPLED)
    if block.pixels is None:
        return None
    few, pixels = few.knowing(usual=None), float(block.pixels.mean())
    summed, terms = Summed.of(few, on_block(block, 1)), problem.options.term_count
    if not summed.offset:
        return None

    def is_of_pixels(trial: Problem) -> bool | None:
        """None where the fit cannot tell."""
        fit = replace(summed, offset=None).fit(trial)
        # Neighbouring bins share their pixels, and so their noise.
        error = fit.offset_err * np.sqrt(pixels if any(problem.halo) else 1)
        as_given, as_pixels = np.abs(fit.offset - np.array([1, pixels]) * summed.offset)
        return bool(as_given > as_pixels) if fit.ok and max(as_given, as_pixels) > 3 * error else None

    if not is_of_pixels(few):
        return None
    # A slow term that the model lacks would also raise the offset.
    more = few.with_options(terms=min(terms + 1, MAX_TERMS), rates=None, rate_bounds=None)
    return None if is_of_pixels(more) is False else pixels

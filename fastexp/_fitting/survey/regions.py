"""Add up the curves of each region. The sums then take the curves' place."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._errors import InputError
from fastexp._fitting.batch import Batch
from fastexp._fitting.option_values import PER_CURVE
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.staging import map_batches
from fastexp._fitting.survey.protocol import Pass, RunPass, Tally, combined
from fastexp._fitting.survey.screen import screened
from fastexp._fitting.survey.subsets import SubsetSums, tally_subsets

_UNDERSTATED = 1.15  # times the error bar that is given


def summed_regions(problem: Problem, run: RunPass) -> tuple[NDArray[np.int64], Problem, Block]:
    """The labels in ascending order, and a list with one curve for each."""
    whole, samples, sums = problem.with_options(window=None, baseline=None), problem.shape[-1], None
    if all(problem.shape):
        sums = screened(problem, run, _add_up, "the regions", stacklevel=3)[1]
    if sums is None or not sums.labels:
        raise InputError("regions holds no label but 0, which is left out. Label each region from 1 up.")
    if problem.noise.COUNTS:
        _warn_of_gaps(sums)
    assert whole.grid is not None
    as_given = np.argsort(np.arange(samples)[whole.grid.pick])
    block = Block(
        sums.y.take(as_given, axis=1),
        sigma=None if sums.sigma is None else sums.sigma.take(as_given, axis=1),
        mask=sums["curves"] > 0,
        offset=sums["offset"] if problem.options.offset == PER_CURVE else None,
        pixels=(sums["curves"] - sums["empty"]).clip(1),
    )
    return np.array(sums.labels), replace(problem, shape=block.y.shape, halo=(0,)), block


def _warn_of_gaps(sums: SubsetSums) -> None:
    """Counts that were filled in are taken for real ones, and so the sum for less noisy than it is."""
    with np.errstate(all="ignore"):
        growth = np.sqrt(np.nansum(sums.y / (1 - sums.filled), axis=1) / np.nansum(sums.y, axis=1))
    if (is_understated := growth > _UNDERSTATED).any():
        warnings.warn(
            f"So many samples are missing in {is_understated.sum():,} of {len(growth):,} regions that their "
            f"error bars are too small, by a factor of {np.nanmax(growth):.1f} at worst. If the gaps are "
            "saturated samples, lifetimes are also too long. Choose a window without the gaps.",
            stacklevel=4,
        )


def _add_up(problem: Problem, run: RunPass) -> SubsetSums:
    return SubsetSums.of(problem.with_options(window=None, baseline=None), run, _tally_regions)


def _tally_regions(this: Pass, block: Block, threads: int | None) -> Tally:
    regions = np.broadcast_to(1 if block.regions is None else _labels(block.regions), block.shape).ravel()

    def tally(batch: Batch) -> Tally:
        labels, index = np.unique(regions[batch.place], return_inverse=True)
        # A region whose curves are all masked still has its place in the result.
        present = {f"curves {label}": np.zeros(1, np.int64) for label in labels if label}
        return present | tally_subsets(this, batch, labels, np.where(labels[index] == 0, -1, index))

    return combined(map_batches(tally, this.problem, block, threads))


def _labels(regions: NDArray[Any]) -> NDArray[np.int64]:
    """Images of labels are often stored as floats, with NaN for none."""
    regions = np.ma.filled(regions, 0)
    if regions.dtype.kind == "f":
        regions = np.where(np.isnan(regions), 0, regions).astype(np.float64)
        wrong = (regions != np.rint(regions)) | (np.abs(regions) > 2**53)
        if wrong.any():
            raise InputError(
                f"regions must hold whole numbers, not {regions[wrong][0]:g}. "
                "If the labels were resampled, do that with the nearest neighbour."
            )
    return regions.astype(np.int64)

"""Bring curves into the lanes. A tile is the curves in hand, one in each lane, sample by sample."""

from collections.abc import Iterator
from math import inf, nan
from typing import Any, NamedTuple

from fastexp._kernels.lanes import (
    CACHE_LINE,
    Array,
    Cell,
    Index,
    Lanes,
    Mask,
    Picked,
    Total,
    clip,
    is_finite,
    is_single,
    kernel,
    lane_count,
    lanes,
    loop,
    maximum,
    minimum,
    narrow,
    prefetch,
    when,
    where,
    wide,
)

SUMMARY_SIZE = 4  # the lowest, the highest, the total, and what narrowing to float32 has taken from the total
_AHEAD = 128  # bytes, at which each sample of an array with x first is prefetched


class Feed(NamedTuple):
    """An array of curves, with the `load` that brings a tile of it into `values` and `summary`."""

    load: Any
    values: Any
    summary: Any


class Spacing(NamedTuple):
    """Where an array lies in memory, in bytes."""

    address: Any
    between_curves: Any
    between_samples: Any


class Intake(NamedTuple):
    """Those that a kernel is to work on."""

    rows: Any
    samples: Any
    y: Feed
    spacing: Spacing
    precision: Any  # of y's type, relative
    is_exact: Any  # whether the kernel's float type holds it
    weights: Any  # room for them, or None where all are 1
    sigma: Feed | None
    own_t: Feed | None
    cancelled: Any


class Tile(NamedTuple):
    """Missing samples have the weight 0 and the value 0."""

    rows: Picked
    samples: Index
    y: Any
    weights: Any
    lowest: Lanes
    highest: Lanes
    total: Lanes  # in float64
    used: Lanes  # the samples that are not missing
    bad_sigma: Mask
    precision: Lanes
    is_exact: Mask
    upcoming: tuple[Index, Index]  # where the next tile probably lies, and half its bytes for each sample
    cancelled: Any
    flipped: Any = 0  # the sum of the magnitudes that were made negative
    baseline: Any = None  # the mean and the weight of further samples, which measure the offset alone

    @property
    def mean(self) -> Lanes:
        return narrow(self.total) / self.used

    @property
    def magnitude(self) -> Lanes:
        return maximum(self.highest, -self.lowest)

    @property
    def rounding(self) -> Lanes:
        """How far the data's own type may have moved a sample."""
        return self.precision * self.magnitude

    @property
    def goes_on(self) -> Mask:
        return self.cancelled[0] == 0

    def weight(self, j: Index | int) -> Any:
        return 1 if self.weights is None else self.weights[j]

    def prefetch(self, j: Index, half: int) -> None:
        """Two long loops each fetch half of the next tile, so that memory and arithmetic overlap."""
        prefetch(self.upcoming[0] + (half * self.samples + j) * self.upcoming[1])


def firsts(rows: Array) -> Iterator[Index]:
    """Where each tile begins in a list of curves."""
    width = lane_count()
    for number in loop((rows.length + (width - 1)) >> (width.bit_length() - 1)):
        yield number * width


def tiles(curves: Intake) -> Iterator[Tile]:
    width, spacing = lane_count(), curves.spacing
    for first in firsts(curves.rows):
        for _ in when(curves.cancelled[0] == 0):
            for feed in filter(None, (curves.own_t, curves.sigma, curves.y)):
                feed.load(first)
            summary = curves.y.summary
            tile = Tile(
                curves.rows.pick(first),
                curves.samples,
                curves.y.values,
                curves.weights,
                lowest=narrow(summary[0]),
                highest=narrow(summary[1]),
                total=summary[2],
                used=narrow(curves.samples),
                bad_sigma=lanes(False),
                precision=curves.precision,
                is_exact=curves.is_exact,
                upcoming=(
                    spacing.address + (curves.rows[first] + width) * spacing.between_curves,
                    # With x first the loader prefetches, and these need only stay within the array.
                    spacing.between_samples.at_most(spacing.between_curves) * (width // 2),
                ),
                cancelled=curves.cancelled,
            )
            yield tile if curves.weights is None else _weighed(tile, curves.sigma, summary[3])


@kernel
def load(
    first: Index, rows: Array, cut: Any, y: Array, spacing: Spacing, values: Any, summary: Any, across: bool
) -> None:
    """`y` has a row for each sample. It is `across` if those are contiguous, as they are with x first.

    `cut` is None, or the curves' own numbers and a length for each number. Later samples are missing.
    """
    picked, extremes, total, lost = rows.pick(first), Cell([inf, -inf]), Total(), Total()
    length = cut and cut[1].take(cut[0].pick(first))

    def keep(start: Index, samples: list[Lanes]) -> None:
        if cut:
            left = length - start
            samples = [where(left > k, sample, nan) for k, sample in enumerate(samples)]
        narrowed = [_in_range(sample) for sample in samples]
        for k, sample in enumerate(narrowed):
            values[start + k] = sample
        lowest, highest = extremes.value
        extremes.value = [
            minimum(lowest, _paired(minimum, narrowed)),
            maximum(highest, _paired(maximum, narrowed)),
        ]
        are_small = y.dtype.itemsize <= 2  # A few of them add up exactly in float32.
        total.add(wide(_paired(Lanes.__add__, samples if are_small else wide(samples))))
        lost.add(
            sum(
                where(is_finite(exact), exact - own, 0)
                for exact, own in zip(samples, narrowed, strict=True)
                if exact is not own
            )
        )

    chunks = y.length >> (y.chunk.bit_length() - 1)
    if across:
        ahead = spacing.address + rows[first] * spacing.between_curves + _AHEAD
        for is_dense, read in (picked.in_a_row, Array.side_by_side), (~picked.in_a_row, _take_exactly):
            for _ in when(is_dense):
                for chunk in loop(chunks):
                    samples = [chunk * y.chunk + k for k in range(y.chunk)]
                    for j in samples:
                        prefetch(ahead + j * spacing.between_samples)
                    keep(samples[0], [read(y[j], picked) for j in samples])
    else:
        for chunk in loop(chunks):
            # Curves of float32 in a row come faster while the sweeps run.
            for _ in when(~picked.in_a_row | (y.dtype.itemsize != 4)):
                _prefetch_scattered(rows, first, spacing, chunk, y.chunk * y.dtype.itemsize)
            keep(chunk * y.chunk, y.transposed(picked, chunk * y.chunk))
    for j in loop(chunks * y.chunk, y.length):
        keep(j, [_take_exactly(y[j], picked)])
    (summary[0], summary[1]), summary[2], summary[3] = extremes.value, total.value, lost.value


def _prefetch_scattered(rows: Array, first: Index, spacing: Spacing, chunk: Index, size: int) -> None:
    """As much of the next tile as a chunk of `size` bytes from each curve is of this one."""
    width = lane_count()
    for line in (chunk * (width * size // CACHE_LINE) + k for k in range(width * size // CACHE_LINE)):
        row = rows[(first + width + (line & (width - 1))).at_most(rows.length - 1)]
        prefetch(
            spacing.address + row * spacing.between_curves + (line >> (width.bit_length() - 1)) * CACHE_LINE
        )


def _in_range(sample: Lanes) -> Lanes:
    """A number that is too large for float32 must not pass for a missing one."""
    value = narrow(sample)
    return sample if value.kind == sample.kind else where(is_finite(sample), clip(value, -1e38, 1e38), value)


def _take_exactly(samples: Array, rows: Picked) -> Lanes:
    return samples.take(rows, exactly=True)


def _paired(combine: Any, values: list[Lanes]) -> Lanes:
    """In a tree, so that the processor need not wait for each result."""
    half = len(values) // 2
    return combine(_paired(combine, values[:half]), _paired(combine, values[half:])) if half else values[0]


def _weighed(tile: Tile, sigma: Feed | None, lost: Lanes) -> Tile:
    found, sums = Cell((inf, -inf, False)), Total()
    for j in loop(tile.samples):
        (lowest, highest, bad), value, weight = found.value, tile.y[j], 1
        present = is_finite(value)
        if sigma is not None:
            bad |= present & (sigma.values[j] <= 0)
            weight = 1 / (sigma.values[j] * sigma.values[j])
            if is_single():  # Such a curve is then left to float64.
                bad |= present & is_finite(sigma.values[j]) & ((weight < 1e-26) | (weight > 1e26))
            present &= weight > 0
        tile.y[j], tile.weights[j] = where(present, (value, weight), (0, 0))
        found.value = (
            minimum(lowest, where(present, value, inf)),
            maximum(highest, where(present, value, -inf)),
            bad,
        )
        sums.add([wide(where(present, value, 0)), where(present, 1, 0)])
    (lowest, highest, bad), (total, used) = found.value, sums.value
    total = where(used == tile.samples, tile.total, total + lost)
    return tile._replace(lowest=lowest, highest=highest, total=total, used=used, bad_sigma=bad)

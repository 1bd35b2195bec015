"""Measure a curve at each width of its blocks, and choose the width and the polarity of its pulses."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

# What is measured at each width. The first four are the largest of their kind.
UP_EDGE, DOWN_EDGE, UP_SLOPE, DOWN_SLOPE, NOISE, SKEW, MEASURES = range(7)
WIDTHS = 11  # from 1 to 1,024 samples
LAG = 3  # blocks, at which two slopes share no sample
PAD = 8  # slopes of 0 at each end
FEWEST_BLOCKS = 16
EDGE, _CLEAR = 6.0, 20.0  # in units of a slope's noise
_WHOLE_RISE = 0.6  # of the highest edge at any width
SLOW_FALL = 0.25  # of that. With a steeper fall, the blocks are too wide for the decay.
_LOPSIDED = 0.3  # of the highest edge, by which one kind of edge must lead

helper = register_jitable(error_model="numpy", forceinline=True)
gapless = register_jitable(
    fastmath={"reassoc", "nsz", "nnan"}, error_model="numpy", forceinline=True
)  # so that sums vectorise


def room_for(samples: int) -> int:
    """The numbers that the kernels need as scratch memory."""
    return 3 * samples + 2 * PAD + _noise_count(samples) + WIDTHS * MEASURES + 16


@helper
def _noise_count(samples: int) -> int:
    return min(max(samples // 64, 128), 2048)


@helper
def rooms(room: Any, samples: int) -> Any:
    """The means at all widths, the slopes, the changes that show the noise, and the table of measures."""
    slopes, noted = 2 * samples, 3 * samples + 2 * PAD
    table = noted + _noise_count(samples)
    return room[:slopes], room[slopes:noted], room[noted:table], room[table : table + WIDTHS * MEASURES]


@helper
def means_at(room: Any, samples: int, narrowest: int, power: int) -> Any:
    at = 0
    for lower in range(narrowest, power):
        at += samples >> lower
    return room[at : at + (samples >> power)]


@helper
def average(y: Any, power: int, means: Any) -> None:
    """From the first sample's level on. A straight line bridges each gap, so that it makes no edge."""
    width, count, level = 1 << power, len(y) >> power, 0.0
    for j in range(len(y)):
        if math.isfinite(y[j]):
            level = float(y[j])
            break
    if width == 4:
        for k in range(count):
            means[k] = 0.25 * ((y[4 * k] + y[4 * k + 1]) + (y[4 * k + 2] + y[4 * k + 3])) - level
        if not _has_gaps(means[:count]):
            return
    means[:count] = 0
    value, change, resumes = 0.0, 0.0, 0
    for j in range(count * width):
        if math.isfinite(y[j]):
            value = float(y[j]) - level
        else:
            if resumes <= j:
                resumes = j
                while resumes < len(y) and not math.isfinite(y[resumes]):
                    resumes += 1
                change = (float(y[resumes]) - level - value) / (resumes - j + 1) if resumes < len(y) else 0.0
            value += change
        means[j >> power] += value * (1 / width)


@helper
def _has_gaps(values: Any) -> bool:
    gaps = 0
    for k in range(len(values)):
        gaps += not abs(values[k]) < math.inf
    return gaps > 0


@helper
def _bits_of(value: float) -> Any:
    """They sort as positive values do. LLVM vectorises the search for the largest integer, but not float."""
    return np.float64(value).view(np.int64)


@helper
def _value_of(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@gapless
def furthest(values: Any, sign: int, level: float) -> float:
    """How far they go below a level, or with a sign of -1 above it."""
    most = 0
    for k in range(len(values)):
        most = max(most, _bits_of(sign * (level - values[k])))
    return float(_value_of(most))


@gapless
def take_slopes(means: Any, sign: float, slopes: Any) -> None:
    count = len(means)
    for k in range(PAD + 1):
        slopes[k] = slopes[PAD + count - 1 + k] = 0
    inner, later = slopes[PAD + 1 :], means[2:]
    for k in range(count - 2):
        inner[k] = sign * (later[k] - means[k])


@gapless
def _largest(slopes: Any, count: int) -> tuple[float, float, float, float]:
    before, own, after = slopes[PAD - LAG :], slopes[PAD:], slopes[PAD + LAG :]
    up = down = rise = fall = 0
    for k in range(count):
        up = max(up, _bits_of(own[k] - max(before[k], after[k])))
        down = max(down, _bits_of(min(before[k], after[k]) - own[k]))
        rise, fall = max(rise, _bits_of(own[k])), max(fall, _bits_of(-own[k]))
    return _value_of(up), _value_of(down), _value_of(rise), _value_of(fall)


@gapless
def _measure(means: Any, slopes: Any, noted: Any, parts: int, found: Any) -> None:
    """Of several parts, the second largest counts if it is clear, so that one glitch decides nothing."""
    count = len(means)
    take_slopes(means, 1.0, slopes)
    before, own, after = slopes[PAD - LAG :], slopes[PAD:], slopes[PAD + LAG :]
    gap = (count - 1) // len(noted) + 1
    taken = max(count - 2 * LAG - 2, 0) // gap
    for k in range(taken):
        at = np.uint64(LAG + 1 + k * gap)
        noted[k] = abs(before[at] - 2 * own[at] + after[at])
    noise, seconds = core_deviation(noted[:taken]) / math.sqrt(6), noted[:NOISE]
    seconds[:] = 0
    for part in range(parts):
        start = part * count // parts
        for k, value in enumerate(_largest(slopes[start:], (part + 1) * count // parts - start)):
            found[k], seconds[k] = max(found[k], value), max(seconds[k], min(found[k], value))
    found[NOISE] = max(noise, 1e-6 * max(found[UP_SLOPE], found[DOWN_SLOPE]))
    for k in range(NOISE if max(seconds[UP_EDGE], seconds[DOWN_EDGE]) > EDGE * found[NOISE] else 0):
        found[k] = seconds[k]


@gapless
def core_deviation(sizes: Any) -> float:
    """The standard deviation of the narrow, Gaussian part of some numbers, from their magnitudes.

    Zeros do not count. They come where a curve is clipped, or its noise is below its last digit.
    """
    third, total, count = len(sizes) // 3, 0.0, 0.0
    middle, late = sizes[third:], sizes[2 * third :]
    for k in range(third):  # The least of three that lie far apart is seldom touched by a pulse.
        least = min(sizes[k], middle[k], late[k])
        total, count = total + 2.4 * least, count + (least > 0)
    mean = total / count if count else 1e300
    for _ in range(3):
        total, count = 0.0, 0.0
        for k in range(len(sizes)):
            total += sizes[k] if sizes[k] < 3 * mean else 0.0
            count += 1.0 if (sizes[k] < 3 * mean) & (sizes[k] > 0) else 0.0
        mean = total / max(count, 1.0)
    return mean / 0.75


@gapless
def _skew(values: Any) -> float:
    mean, cubes = 0.0, 0.0
    for k in range(len(values)):
        mean += values[k]
    mean /= len(values)
    for k in range(len(values)):
        cubes += (values[k] - mean) * (values[k] - mean) * (values[k] - mean)
    return cubes


@helper
def survey(y: Any, narrowest: int, parts: int, room: Any) -> None:
    """Fill the table, which has no noise for a width that was not measured. Each width's means stay.

    For a curve of one part, it stops at a width that leaves no doubt.
    """
    means, slopes, noted, table = rooms(room, len(y))
    table[:] = 0
    at, count = 0, len(y) >> narrowest
    average(y, narrowest, means)
    swing = furthest(means[:count], 1, 0.0) + furthest(means[:count], -1, 0.0)
    for power in range(narrowest, WIDTHS):
        if count < FEWEST_BLOCKS:
            break
        own, wider, found = means[at : at + count], means[at + count :], table[power * MEASURES :]
        _measure(own, slopes, noted, parts, found)
        if power > narrowest:  # Few blocks can look too quiet, but averaging does no better than this.
            found[NOISE] = max(found[NOISE], table[(power - 1) * MEASURES + NOISE] / math.sqrt(2))
        if parts == 1 and _leaves_no_doubt(found, swing):
            return
        for k in range(count // 2):
            wider[k] = 0.5 * (own[np.uint64(2 * k)] + own[np.uint64(2 * k + 1)])
        at, count = at + count, count // 2
    table[SKEW] = _skew(means[: len(y) >> narrowest])


@helper
def _leaves_no_doubt(found: Any, swing: float) -> bool:
    """Whether one clear edge makes most of the curve's range, and nothing falls back nearly as fast."""
    is_up = found[UP_EDGE] > found[DOWN_EDGE]
    edge, fall = (found[UP_EDGE], found[DOWN_SLOPE]) if is_up else (found[DOWN_EDGE], found[UP_SLOPE])
    return bool(edge > max(_CLEAR * found[NOISE], _WHOLE_RISE * swing) and fall < SLOW_FALL * edge)


@helper
def _points_up(table: Any) -> bool:
    """Whether rises are the sharper edges. If neither kind is, pulses point away from the usual level."""
    highest = up_lead = down_lead = 0.0
    for power in range(WIDTHS):
        up, down, noise = (
            table[power * MEASURES + UP_EDGE],
            table[power * MEASURES + DOWN_EDGE],
            table[power * MEASURES + NOISE],
        )
        if max(up, down) > EDGE * noise:
            highest, up_lead, down_lead = (
                max(highest, up, down),
                max(up_lead, up - down),
                max(down_lead, down - up),
            )
    return bool(up_lead > down_lead if abs(up_lead - down_lead) > _LOPSIDED * highest else table[SKEW] > 0)


@helper
def choose(table: Any) -> tuple[int, int]:
    """The width's power of two and the polarity, which is 0 if there is no pulse."""
    is_up = _points_up(table)
    edge, fall = (UP_EDGE, DOWN_SLOPE) if is_up else (DOWN_EDGE, UP_SLOPE)
    highest = 0.0
    for power in range(WIDTHS):
        highest = max(highest, table[power * MEASURES + edge])
    best, clearest, is_wide = 0, 0.0, False
    for power in range(WIDTHS):
        own = table[power * MEASURES :]
        if own[NOISE] > 0 and clearest < _CLEAR:
            is_last = power == WIDTHS - 1 or own[MEASURES + NOISE] == 0
            is_wide |= is_last or own[edge] > _WHOLE_RISE * highest
            is_wide |= (
                own[edge] > _CLEAR * own[NOISE] and own[MEASURES * (not is_last) + fall] > SLOW_FALL * highest
            )
            is_too_wide = clearest > _CLEAR / 2 and own[fall] > SLOW_FALL * highest
            if is_wide and not is_too_wide and own[edge] > clearest * own[NOISE]:
                best, clearest = power, own[edge] / own[NOISE]
    for power in range(WIDTHS if clearest < EDGE else 0):  # A wide pulse can hide the noise of wide blocks.
        own = table[power * MEASURES :]
        if own[NOISE] > 0 and own[edge] > max(clearest, _CLEAR / 2) * own[NOISE]:
            best, clearest = power, own[edge] / own[NOISE]
    return best, (1 if is_up else -1) * (clearest > EDGE)

"""Cut a curve at its edges, and find where each decay is clear of its rise."""

import math
from typing import Any

from fastexp._kernels.pulses.scales import (
    EDGE,
    LAG,
    PAD,
    core_deviation,
    furthest,
    gapless,
    helper,
    take_slopes,
)

# What is noted of each pulse, in samples: where its rise begins, and the window of its decay.
ONSET, FIRST, END, MARKS = range(4)
LEAST_WINDOW = 6  # samples
_DROP = 0.75  # of a falling slope. If so much of it is gone within the lag, it is a step and no decay.
_SMALL = 0.005  # of a pulse's height. An edge on its tail that is lower hardly changes its lifetime.
_NEARBY, _LOCAL_EDGE = 32, 5.0  # blocks to each side, and how far an edge must stand out from their noise
_RUN = 32  # blocks that are cleared at once
_MOST_LOST = 0.3  # of the fall, while the end of the rise is waited for. A high pulse can afford more.


@helper
def cut(y: Any, means: Any, slopes: Any, noted: Any, sign: int, noise: float, width: int, marks: Any) -> int:
    """Note each pulse that is seen to decay, for as long as `marks` has room. Returns their number."""
    take_slopes(means, sign, slopes)
    count, least = len(means), EDGE * noise
    before, slope, after = slopes[PAD - LAG :], slopes[PAD:], slopes[PAD + LAG :]
    # The pulse in hand, in blocks: where it began, its top, and what would be there without it.
    onset, top, under, last_fall, found, k = -1, 0, 0.0, math.inf, 0, 0
    while k <= count and (found + 1) * MARKS <= len(marks):
        height = sign * means[top] - under if onset >= 0 else 0.0
        enough, rises, drops = max(least, _SMALL * height), False, False
        while k < count and not (rises or drops):
            if k % _RUN == 0 and k + _RUN <= count and _is_smooth(slopes[k:], enough):
                k += _RUN
                continue
            rises = slope[k] - min(max(before[k], after[k]), 0.0) > enough
            drops = min(before[k], after[k]) - slope[k] > max(enough, -_DROP * slope[k])
            if (rises or drops) and onset >= 0 and _is_local_noise(slopes, k, top, count, noted):
                rises = drops = False
            k += 1
        begin, last, way = k - (rises or drops), k - 1, 1.0 if rises else -1.0
        if rises or drops:
            drift = min(slope[max(begin - LAG - 1, 0)], 0.0) if onset >= 0 else 0.0
            while begin > 0 and way * (slope[begin - 1] - drift) > noise:
                begin -= 1
            while last + 1 < count and way * (slope[last + 1] - (0.0 if rises else after[last + 1])) > noise:
                last += 1
            begin = max(begin - (last - begin) // 4, 0)
        if onset >= 0 and begin - top > 2 and sign * (means[top + 1] - means[begin - 1]) > 4 * noise:
            until = _before_a_creep(means, sign, noise, top, begin)
            first = _decay_start(y, means, slope, sign, noise, width, (onset, top, until))
            end = until * width if until < count else len(y)
            # After a glitch or a step, what is left of a decay counts only if it is much of it.
            fall = sign * (means[top] - means[until - 1])
            if end - first >= LEAST_WINDOW and (
                sign * means[top] - under > least / 2 or fall > last_fall / 2
            ):
                marks[found * MARKS + ONSET], marks[found * MARKS + FIRST] = onset * width, first
                marks[found * MARKS + END], found, last_fall = end, found + 1, fall
                onset, under = -1 if rises else begin, sign * means[begin - 1]
        # An edge that comes before any decay belongs to the same pulse, unless that has gone by.
        if rises and (onset < 0 or (begin - top > 2 and sign * means[begin] - under < least)):
            onset, under = begin, sign * means[max(begin - 1, 0)] + 0.5 * drift * (last + 2 - begin)
        top, k = min(last, count - 1), last + 1 if rises or drops else count + 1
    return found


@gapless
def _is_smooth(slopes: Any, enough: float) -> bool:
    """Whether a run of blocks is sure to have no edge."""
    edges = 0
    for k in range(PAD, PAD + _RUN):
        before, own, after = slopes[k - LAG], slopes[k], slopes[k + LAG]
        edges += max(own - min(max(before, after), 0.0), min(before, after) - own) > enough
    return edges == 0


@gapless
def _is_local_noise(slopes: Any, at: int, top: int, count: int, noted: Any) -> bool:
    """Whether an edge is no more than the noise around it, which may grow with the signal."""
    before, own, after = slopes[PAD - LAG :], slopes[PAD:], slopes[PAD + LAG :]
    taken = 0
    for k in range(max(at - _NEARBY, top + LAG + 1), min(at + _NEARBY, count - LAG - 1)):
        noted[taken] = abs(before[k] - 2 * own[k] + after[k])
        taken += abs(k - at) > LAG + 1
    size = abs(own[at] - 0.5 * (before[at] + after[at]))
    return max(size, own[at]) < _LOCAL_EDGE * core_deviation(noted[:taken]) / math.sqrt(6)


@gapless
def _before_a_creep(means: Any, sign: int, noise: float, top: int, end: int) -> int:
    """The end of a decay, after which the level may rise too slowly to show an edge."""
    lowest = sign * means[top] - furthest(means[top:end], sign, means[top])
    if sign * means[end - 1] > lowest + EDGE * noise:
        while sign * means[end - 1] > lowest + 0.5 * EDGE * noise:
            end -= 1
    return end


@helper
def _decay_start(y: Any, means: Any, slope: Any, sign: int, noise: float, width: int, edges: Any) -> int:
    """The first sample after a rise that is clear of it, and of any clipping or plateau."""
    onset, top, end = edges
    steepest, start = furthest(slope[top + 1 : end], 1, 0.0), top + 1
    while start < end and -slope[start] < 0.7 * steepest - 4 * noise:
        start += 1
    # A rise dies away, and must be below the noise before the window starts.
    swing, height = sign * (means[top] - means[end - 1]), sign * (means[top] - means[onset])
    settling = min(max(0.35 * math.log(max(height / noise / math.sqrt(0.5 * width), 1.0)), 0.5), 3.0)
    latest = min(top + 1 + int(settling * (top - onset)), (top + end) // 2)
    follows_a_step = furthest(means[onset:top], -sign, means[top]) > _MOST_LOST * height
    most_lost = _MOST_LOST * (1.0 if follows_a_step else max(settling, 1.0)) * swing + 3 * noise
    while start < latest and sign * (means[top] - means[start + 1]) < most_lost:
        start += 1
    first, highest, since, until, clipped = start * width, -math.inf, 0, 0, 0
    j, stop = onset * width, first
    while j < min(stop, end * width):
        value = sign * float(y[j])
        if value > highest:
            highest, since, clipped = value, j, 0
        if value == highest:
            until, clipped = j, clipped + 1
            stop = max(first, until + max(8, (until - since) // 4) if clipped > 2 else 0)
        j += 1
    return max(first, until + 2 + (until - since) // 8) if clipped > 2 else first

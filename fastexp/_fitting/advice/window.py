"""Where some of the samples do not belong to the decay, and a window would leave them out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._arrays import Floats
from fastexp._fitting.advice.evidence import MOST_ECHOES, Evidence, is_common, median
from fastexp._fitting.advice.finding import Finding, harm_of, percent, some_curves, tried
from fastexp._fitting.advice.other_terms import rings
from fastexp._fitting.advice.outline import is_lopsided
from fastexp._fitting.advice.shape import missing_term
from fastexp._fitting.grid import in_window
from fastexp._fitting.option_values import Interval
from fastexp._fitting.survey.peak import without_spikes

_FEWEST = 8  # samples that are worth a fit
_CLEAR = 6  # standard deviations of the noise


def samples_before_the_peak(evidence: Evidence) -> Finding | None:
    if evidence.is_cleared or evidence.problem.response or evidence.problem.options.magnitude:
        return None
    if evidence.x.ndim > 1:
        return _samples_before_own_peaks(evidence)
    if len(evidence.x) < 5 or evidence.problem.options.oscillations:
        return None
    x, summed = evidence.x, evidence.summed
    if not np.isfinite(summed).any() or not 0 < evidence.peak[0] < 0.8 * evidence.peak[1]:
        return None
    (peak, last), pulse = evidence.peak, without_spikes(evidence.sign * summed)
    bends = np.abs(np.diff(summed[peak:], 2))
    height = np.fmax.reduce(pulse[peak - 1 : peak + 2])
    rise, fall = height - np.fmin.reduce(pulse[:peak]), height - pulse[last]
    noise = np.fmax(median(bends), median(bends[:8])) / 1.65
    if evidence.is_whole:  # Most of a few counts are 0, which does not make them certain.
        noise = np.fmax(noise, np.sqrt(np.fmax(rise, fall) * evidence.overlap) / 1.5)
    # With a negative amplitude, two terms can rise and fall by themselves.
    options = evidence.problem.options
    if not min(rise, fall) > _CLEAR * noise or (options.term_count > 1 and not evidence.misfits):
        return None
    if rings(evidence):
        return None
    # A rise that is steepest at its very start may be a term of its own, with a negative amplitude.
    is_term = peak > 2 and np.diff(pulse[: peak + 1]).argmax() < peak / 3 and options.method != "integral"
    rising = missing_term(evidence) if is_term else None
    # The edge of a pulse can pass for such a term too, so a rise from far below must be met more closely.
    if rising and np.mean(rising.after.standardised[:, :peak] ** 2) < (3 if rise > fall / 2 else 10):
        return rising
    # "peak" would look for the peak among all samples, and forget the ends that the user chose.
    after = evidence.refitted(window="peak" if options.window is None else window_of(evidence, peak, last))
    if rise < fall / 2 and evidence.is_chance(after):
        return None
    harm = harm_of(evidence, after) or ("though no decay rises" if rise > fall / 2 else "")
    seen = f"The signal rises to a peak at x = {x[peak]:.4g}, and the samples before it were fitted too"
    return Finding(f"{seen}, {harm}", after) if harm else None


def _samples_before_own_peaks(evidence: Evidence) -> Finding | None:
    y, options = evidence.y, evidence.whole.options
    if options.window is not None or options.events or options.oscillations:
        return None
    if options.term_count > 1 and not evidence.misfits:
        return None
    is_there, rows = np.isfinite(y), np.arange(len(y))
    first, last = y[rows, is_there.argmax(axis=1)], y[rows, -1 - is_there[:, ::-1].argmax(axis=1)]
    top, low = np.fmax.reduce(y, axis=1), np.fmin.reduce(y, axis=1)
    rises = (top - first > 0.5 * (top - low)) & (top - last > 0.5 * (top - low))
    rises &= top - low > 2 * _CLEAR * np.array([median(own) for own in np.abs(np.diff(y, 2))]) / 1.65
    if not is_common(rises, 0.3) or rings(evidence):
        return None
    seen = f"{some_curves(rises, 'rises', 'rise')} to a peak, and the samples before it were fitted too"
    return tried(evidence, seen, rises, window="peak")


def window_beside_the_curves(evidence: Evidence) -> Finding | None:
    """Curves with their own x, such as dates, begin at different places."""
    window = evidence.problem.options.window
    if evidence.x.ndim == 1 or not isinstance(window, tuple):
        return None
    x = evidence.x
    inside, relative = (in_window(own, window).sum(axis=1) for own in (x, x - x[:, :1]))
    is_missed = (inside < 3) & (relative >= 3)
    if is_missed.mean() < 0.5:
        return None
    seen = f"The window misses {percent(is_missed.mean())} of the curves, since each starts at its own x"
    return Finding(seen, evidence.refitted(relative=True), "To count from each curve's first sample, try")


def clipping(evidence: Evidence) -> Finding | None:
    if not evidence.misfits or evidence.x.ndim > 1 or len(evidence.x) < _FEWEST:
        return None
    y = evidence.sign * evidence.y
    top = np.fmax.reduce(y, axis=1, keepdims=True)
    flat = (y[:, 2:] == top) & (y[:, 1:-1] == top) & (y[:, :-2] == top)
    # Among a few counts, equal ones are common.
    clipped = flat.any(axis=1) & (not evidence.is_whole or top[:, 0] - np.fmin.reduce(y, axis=1) > 30)
    if not is_common(clipped, 0.03):
        return None
    last = int(np.flatnonzero((y[clipped] == top[clipped]).any(axis=0))[-1])
    if last + 5 > y.shape[1]:
        return None
    which = some_curves(clipped, "is", "are")
    seen = f"{which} flat at the top, as if clipped at {abs(median(top[clipped])):.6g}"
    return tried(evidence, seen, clipped, window=window_after(evidence, last))


def low_first_sample(evidence: Evidence) -> Finding | None:
    """As the first of a train of spin echoes often is."""
    return _without_first_sample(evidence, -1, "The first sample falls short of the decay")


def high_first_echo(evidence: Evidence) -> Finding | None:
    """Stimulated echoes can also leave it high. A further term is likelier, and is tried first."""
    if evidence.y.shape[1] > MOST_ECHOES or evidence.problem.noise.COUNTS:
        return None
    if evidence.problem.x is not None and evidence.x[0] > evidence.problem.x.min():  # It is left out already.
        return None
    return _without_first_sample(evidence, 1, "The first sample stands above the decay")


def _without_first_sample(evidence: Evidence, side: int, seen: str) -> Finding | None:
    if evidence.x.ndim > 1 or evidence.problem.response is not None or evidence.y.shape[1] < 6:
        return None
    if side * evidence.sign * median(evidence.standardised[:, 0]) < 0.5 or rings(evidence):
        return None
    return tried(evidence, seen, window=window_after(evidence, 0))


def stray_end(evidence: Evidence) -> Finding | None:
    """Calibration points, or what a logger read after the probe was taken out."""
    if evidence.is_cleared or not (len(evidence.y) == 1 or evidence.misfits):
        return None
    if evidence.x.ndim > 1 or (samples := len(evidence.x)) < _FEWEST:
        return None
    # Bends, since the strays pull the fit and so give the residuals before them a slope.
    bends, tail = np.abs(np.diff(evidence.common_residuals, 2)), max(samples // 4, 2)
    if bends.argmax() < len(bends) - tail:
        return None
    least = max(_CLEAR * median(bends[-3 * tail : -tail]), bends.max() / 8)
    if not bends.max() > least or (evidence.is_whole and np.ptp(evidence.summed[-tail - 1 :]) < 20):
        return None
    strays = tail - int((bends[-tail:] > least).argmax())
    which = "The last sample lies" if strays == 1 else f"The last {strays} samples lie"
    window = window_of(evidence, 0, samples - strays - 1)
    finding = tried(evidence, f"{which} far off the decay, as outliers", window=window)
    return finding if finding and evidence.share_explained(finding.after) > 0.5 else None


def second_pulse(evidence: Evidence) -> Finding | None:
    """After its peak, the signal rises again, and far faster than it fell."""
    x, samples = evidence.x, evidence.y.shape[1]
    if x.ndim > 1 or samples < 2 * _FEWEST or evidence.problem.options.magnitude:
        return None
    if evidence.problem.options.oscillations:
        return None
    reach = samples // 128
    pulse = np.pad(without_spikes(evidence.sign * evidence.summed), reach, "edge")
    pulse = np.convolve(pulse, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
    peak = int(np.nan_to_num(pulse, nan=-np.inf).argmax())
    pulse[:peak] = pulse[peak]
    rise = pulse - np.fmin.accumulate(pulse)
    noise = np.sqrt(np.square(evidence.noise).sum(axis=0) * evidence.overlap / (2 * reach + 1))
    if not evidence.is_whole:  # The steps of the pulse itself were counted as noise.
        noise *= min(median(np.abs(np.diff(evidence.common_residuals, 2))) / 1.65 + 0.1, 1)
    is_up = rise > np.fmax((_CLEAR + 1) * noise, np.fmax.reduce(rise) / 20)
    if not is_up.any():
        return None
    start = int(is_up.argmax())
    # A further pulse may follow before this one has gone.
    ahead = rise[start : start + max((start - peak) * 3 // 4, 1)]
    height = np.fmax.reduce(ahead)
    crest = start + int((ahead > 0.9 * height).argmax())
    foot = int(np.flatnonzero(rise[:start] < np.fmax(0.1 * height, 2 * noise.min()))[-1])
    # An oscillation rises about as slowly as it falls, and a sloping baseline never falls again.
    if crest - foot - 2 * reach > (foot - peak) / 2 or not pulse[crest:].min() < pulse[crest] - height / 5:
        return None
    seen = f"The signal rises again at x = {x[foot]:.6g}, as with a second pulse"
    after = evidence.refitted(window=window_of(evidence, 0, foot - (crest - foot) // 3))
    if after.usable < 0.5 and evidence.problem.response is None and crest < samples / 2:
        after = evidence.refitted(window=window_after(evidence, crest))  # The first is too short to fit.
    if after.misfits and not is_lopsided(evidence.summed):  # It rings, with no one frequency.
        return None
    # A large one hides any other fault, even where it happens to leave the lifetime as it is.
    is_large = height > 0.1 * (pulse[peak] - np.fmin.reduce(pulse)) and after.usable >= 0.5
    harm = harm_of(evidence, after) or "which the model lacks" * bool(is_large)
    return Finding(f"{seen}, {harm}", after) if harm else None


def late_onset(evidence: Evidence) -> Finding | None:
    """Each curve waits, or still rises, where an exponential would be at its steepest."""
    x, problem = evidence.x, evidence.problem
    if x.ndim > 1 or len(x) < 3 * _FEWEST or problem.response is not None or problem.options.magnitude:
        return None
    if problem.options.oscillations or rings(evidence):
        return None
    edges = _edges(x, np.where(evidence.present, evidence.y, evidence.model), evidence.sign)
    if edges is None:  # They may be too faint to show it alone.
        edges = _edges(x, evidence.summed[None], evidence.sign)
    if edges is None or not edges.size:
        return None
    begins, ends = edges
    earliest, latest = begins.min(), begins.max()
    seen = f"The signal sets in only at x = {x[latest]:.4g}"
    if latest > earliest + 2:
        seen = f"Each curve sets in at its own x, from {x[earliest]:.4g} to {x[latest]:.4g}"
    finding = None
    for margin in (1, 3):  # in lengths of the edge
        last = int(np.max(ends + margin * (ends - begins + 1)))
        if last + _FEWEST >= len(x) or (finding and not finding.after.misfits):
            break
        finding = tried(
            evidence, f"{seen}, and the samples before were fitted too", window=window_after(evidence, last)
        )
    return finding


def _edges(x: Floats, curves: Floats, sign: int) -> NDArray[np.intp] | None:
    """The samples where the curves' edges begin, and are steepest or peak. None if all curves are faint."""
    y = without_spikes(curves.T).T
    moved, noise = np.abs(y - y[:, 1:2]), np.sort(np.abs(np.diff(curves, 2)))[:, len(x) // 2] / 1.65
    way, peak = moved.max(axis=1), (sign * y).argmax(axis=1)
    if not (is_bright := way > 5 * _CLEAR * noise).any():
        return None
    tenth, half = ((moved > share * way[:, None]).argmax(axis=1) for share in (0.1, 0.5))
    # An exponential covers a tenth of its way in 15% of the time that it takes for half.
    waits = (tenth > 2) & (x[tenth - 1] - x[0] > 0.25 * (x[half] - x[0]))
    rises = (peak > 1) & (peak < len(x) / 2) & ((sign * (y - y[:, :1])).max(axis=1) > 0.2 * way)
    if not is_common(has_edge := (waits | rises) & is_bright, 0.1):
        return np.empty((2, 0), np.intp)
    steepest = np.where(np.arange(len(x) - 1) < half[:, None], np.abs(np.diff(y)), 0).argmax(axis=1) + 1
    return np.where(waits, [tenth, np.maximum(steepest, tenth)], peak)[:, has_edge]


def window_after(evidence: Evidence, sample: int) -> Interval:
    x = evidence.x
    return window_of(evidence, min(int(np.searchsorted(x, x[sample], "right")), len(x) - 1), len(x) - 1)


def window_of(evidence: Evidence, first: int, last: int) -> Interval:
    """The roundest numbers that pick just these of the fitted samples. An end that the user gave is kept."""
    x, given = evidence.x - evidence.problem.zero, evidence.whole.options.window
    lo, hi = given if isinstance(given, tuple) else (None, None)
    every: Any = evidence.problem.x - evidence.problem.zero
    if (lo is None or first > 0) and (below := every[every < x[first]]).size:
        lo = _roundest(float(x[first]), float(below.max()))
    if (hi is None or last < len(x) - 1) and (above := every[every > x[last]]).size:
        hi = _roundest(float(x[last]), float(above.min()))
    return lo, hi


def _roundest(kept: float, dropped: float) -> float:
    """A number between two samples that is nearer to the one that is kept."""
    ends = (float(f"{(dropped + 3 * kept) / 4:.{digits}g}") for digits in range(1, 18))
    return next((end for end in ends if 0 <= (end - kept) / (dropped - kept) < 0.5), kept)

"""Where the curves are pulses, or records of many, which the finder should cut out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastexp._arrays import Floats
from fastexp._fitting.advice.evidence import Evidence, hushed, median
from fastexp._fitting.advice.finding import Finding, harm_of, roughly
from fastexp._fitting.advice.other_terms import ringing
from fastexp._fitting.advice.outline import is_lopsided, outlines
from fastexp._fitting.advice.selection import examined
from fastexp._fitting.events import find_events, records_in_memory
from fastexp._fitting.survey.sample import rows_of

_FEWEST = 64  # samples
_CLEAR = 12  # standard deviations of the noise
_SEVERAL = 3  # pulses in a record
_RECORDS, _EVENTS = 4, 128  # that are tried


class _SeenPulse(NamedTuple):
    onset: float  # as a share of the curve's length
    rise: float  # likewise
    is_cut_short: bool  # whether too little of its decay is in view to show where it ends


def many_pulses(evidence: Evidence) -> Finding | None:
    options = evidence.whole.options
    if not _may_hold_pulses(evidence) or not (evidence.misfits or evidence.usable < 0.5):
        return None
    counts = [_sudden_rises(*outline) for outline in outlines(evidence.y[:_RECORDS], 4096)]
    if not median(np.array(counts)) >= _SEVERAL or ringing(evidence):
        return None
    call = evidence.call.changed({"events": True} | ({"window": None} if options.window == "peak" else {}))
    records = rows_of(evidence.block, np.arange(min(len(evidence.y), _RECORDS)))
    read, of_records = records_in_memory(call.problem.x, records)
    with hushed():
        events = find_events(replace(call.problem.options, threads=1), read, records.y.shape, call.problem.x)
    if (each := len(events.records) / len(records.y)) < _SEVERAL:
        return None
    block = events.block(slice(0, _EVENTS), read, records.sigma is not None, of_records)
    problem = replace(call.problem, x=events.x, shape=block.y.shape, halo=(0,)).unlearnt()
    after = examined(replace(call, problem=problem.with_options(shared=False)), block)
    if after is None or after.fit.ok.sum() < max(_SEVERAL, 0.25 * len(after.y)):
        return None
    which = "The record holds" if len(evidence.y) == 1 else "Each record holds about"
    return Finding(f"{which} {each:.0f} pulses, which were fitted as one decay", after, "To fit each, try")


def _sudden_rises(y: Floats, noise: float) -> int:
    """How often a curve turns. It is 0 if it goes up and down alike, as ringing and noise do."""
    if not is_lopsided(y):
        return 0
    least, turns, way, extreme = max(_CLEAR * noise, 0.1 * np.ptp(y)), 0, 1, y[0]
    for value in y.tolist():
        if way * (value - extreme) > 0:
            extreme = value
        elif way * (extreme - value) > least:
            turns, way, extreme = turns + 1, -way, value
    return (turns + 1) // 2


def own_onsets(evidence: Evidence) -> Finding | None:
    if (
        len(evidence.block.y) < 2
        or not _may_hold_pulses(evidence)
        or not (evidence.misfits or evidence.usable < 0.5)
    ):
        return None
    if len(pulses := _pulses(evidence)) < 2:
        return None
    onsets, rises, _ = np.transpose(pulses)
    if not np.ptp(onsets) > median(rises) + 3 / evidence.block.y.shape[1]:
        return None
    after = evidence.refitted(window="pulse")
    # Not every signal returns to its level before the pulse.
    if after.misfits and after.block.baseline_mean is not None:
        alone = evidence.refitted(window="pulse", baseline=False)
        after = alone if alone.usable >= 0.5 and not alone.misfits else after
    if after.usable < 0.5 or not (harm := harm_of(evidence, after)):
        return None
    return Finding(f"Each curve's pulse sets in at its own x, but one window serves them all, {harm}", after)


def discarded_baseline(evidence: Evidence) -> Finding | None:
    options, fit = evidence.whole.options, evidence.outcome
    if options.offset != "fit" or options.baseline is not None or not _may_hold_pulses(evidence):
        return None
    # Before a pulse of light, photons of the one before are still arriving.
    if evidence.problem.noise.COUNTS or not options.is_one_decay:
        return None
    if options.window is None and (evidence.is_cleared or not evidence.misfits):
        return None
    if not np.mean([pulse.is_cut_short for pulse in _pulses(evidence)] or 0) > 0.5:
        return None
    after = evidence.refitted(window="pulse")
    factor = median(fit.rate_err[0] / np.abs(fit.rate[0])) / median(after.fit.rate_err[0] / after.fit.rate[0])
    is_loose = factor > 2 and median(fit.rate_err[0] / np.abs(fit.rate[0])) > 0.03
    harm = (
        harm_of(evidence, after)
        or f"which leaves the lifetime {roughly(factor)} times as uncertain" * is_loose
    )
    if after.usable < 0.5 or not harm:
        return None
    return Finding(
        "Too little of the decay is in view to show its offset, and the baseline before the pulse is not "
        f"used for that, {harm}",
        after,
        "If the signal returns to that baseline, try",
    )


def _may_hold_pulses(evidence: Evidence) -> bool:
    whole = evidence.whole
    if whole.response is not None or whole.has_own_windows or whole.options.oscillations or any(whole.halo):
        return False
    return evidence.block.y.shape[1] >= _FEWEST


def _pulses(evidence: Evidence) -> list[_SeenPulse]:
    """Those of some curves, in all their samples. There are none unless a third of the curves has one."""
    y, x = evidence.block.y, evidence.block.x if evidence.problem.x is None else evidence.problem.x
    assert x is not None
    curves = np.take_along_axis(y, np.atleast_2d(np.argsort(x, kind="stable")), 1).astype(np.float64)
    found = [_pulse(*outline) for outline in outlines(curves, 256)]
    pulses = [pulse for pulse in found if pulse]
    return pulses if 3 * len(pulses) >= len(found) else []


def _pulse(y: Floats, noise: float) -> _SeenPulse | None:
    """A level, a rise that is shorter than what follows, and a fall."""
    y = y - median(y[:6])
    y = y * np.sign(y[peak := int(np.abs(y).argmax())])
    height = y[peak]
    foot, half, crest = (int((y > share * height).argmax()) for share in (0.25, 0.5, 0.9))
    if (
        not height > _CLEAR * noise
        or foot < 6 + (crest - foot)
        or len(y) - peak < max(4 * (crest - foot), 12)
    ):
        return None
    early, middle, late = (part.mean() for part in np.array_split(y[peak:], 3))
    if not early - late > 3 * noise:
        return None
    is_cut_short = late > 0.2 * height and middle - late > 0.5 * (early - middle)
    return _SeenPulse(half / len(y), (crest - foot) / len(y), bool(is_cut_short))

"""Look at a bounded sample of the curves, and go through the pieces of advice, likeliest cause first.

A piece screens the evidence with cheap tests, and refits only if they fire, so sound data compiles nothing.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np

from fastexp._errors import InputError
from fastexp._fitting.advice import (
    correlation,
    model,
    noise,
    other_terms,
    pulses,
    reconvolution,
    shape,
    window,
)
from fastexp._fitting.advice.call import Call
from fastexp._fitting.advice.evidence import COMMON_MISFIT, MANY, Evidence
from fastexp._fitting.advice.finding import Finding, Piece
from fastexp._fitting.advice.selection import examined
from fastexp._fitting.problem import Block, Problem
from fastexp._fitting.result import Fit
from fastexp._fitting.survey.protocol import Pass, Tally
from fastexp._fitting.survey.sample import sampled, sampling

# Faults that show in the samples, the response or the error bars.
PLAIN_FAULTS: tuple[Piece, ...] = (
    window.window_beside_the_curves,
    noise.not_magnitudes,
    shape.folded_recovery,
    pulses.many_pulses,
    pulses.own_onsets,
    pulses.discarded_baseline,
    other_terms.ringing,
    window.samples_before_the_peak,
    window.clipping,
    noise.spikes,
    window.stray_end,
    reconvolution.response_with_a_floor,
    noise.noise_floor,
    model.needless_offset,
)
# Causes that only a refit tells apart. They are tried on a misfit, and the one that explains most of it wins.
RIVALS: tuple[Piece, ...] = (
    model.rates_of_its_own,
    noise.noise_floor,  # again, since holding the offset can bring it out
    window.low_first_sample,
    window.second_pulse,
    reconvolution.missing_period,
    reconvolution.scattered_light,
    reconvolution.shifted_response,
    reconvolution.response_with_a_tail,
    model.faint_background,
    shape.wrong_offset,
    other_terms.stretched_decay,
    shape.missing_term,
    window.late_onset,
    window.high_first_echo,
    shape.drifting_baseline,
)
# What is said last, of the fit that the remedies before have left.
REMARKS: tuple[Piece, ...] = (
    reconvolution.missing_period,  # again, since it need not show as a misfit
    reconvolution.lifetime_within_the_response,
    model.no_degrees_of_freedom,
    model.far_origin,
    model.few_photons,
    model.faint_background,  # again
    noise.not_counts,
    noise.counts_as_gaussian,
    correlation.correlated_noise,
)
# For a misfit that nothing else has explained.
LAST_RESORTS: tuple[Piece, ...] = (shape.unexplained,)
# The integral estimate is no optimum, so its residuals say little. Nor do those of three samples.
WITHOUT_RESIDUALS: tuple[Piece, ...] = (
    window.window_beside_the_curves,
    window.samples_before_the_peak,
    model.no_degrees_of_freedom,
    model.far_origin,
)

MOST_PIECES = 3
# After so many, the rivals' refits are not worth their time, and the remarks get their turn.
_MOST_CAUSES = 2
_SAMPLED = 512  # curves, of which many may be dark or masked


def advice_pass(problem: Problem) -> Pass:
    return sampling(problem.without_labels, _SAMPLED)


def advise(problem: Problem, tally: Tally, named: Collection[str] | None = None) -> tuple[str, ...]:
    """`tally` is that of `advice_pass`. `named` are the options that the user gave for a file."""
    return _advice(problem, sampled(tally), None, named)


def advise_in_memory(problem: Problem, block: Block, fit: Fit) -> tuple[str, ...]:
    """The same advice, sooner for a single curve."""
    if not fit.status.size:
        return ()
    if (
        block.y.ndim > 1
        or block.per_curve
        or problem.has_own_windows
        or block.rates is not None
        or np.ma.isMaskedArray(block.y)
    ):
        return advise(problem, advice_pass(problem)(block, 1))
    sigma = None if block.sigma is None else np.broadcast_to(block.sigma, (1, len(block.y)))
    return _advice(problem, Block(block.y[None], sigma=sigma), fit, None)


def _advice(
    problem: Problem, sample: Block, fit: Fit | None, named: Collection[str] | None
) -> tuple[str, ...]:
    texts, problem = [], problem.without_labels
    with np.errstate(all="ignore"):
        if evidence := examined(Call(problem, problem.options, named, {}), sample, fit):
            for finding in islice(_findings(evidence), MOST_PIECES):
                texts.append(finding.text(evidence))
                evidence = finding.after
    return tuple(texts)


def _findings(evidence: Evidence) -> Iterator[Finding]:
    found: list[Finding] = []

    def of(pieces: Iterable[Piece]) -> Iterator[Finding]:
        nonlocal evidence
        for piece in pieces:
            try:
                finding = piece(evidence)
            except InputError:  # Its remedy is in use, or cannot go with the user's options.
                continue
            if finding:
                evidence = finding.after
                found.append(finding)
                yield finding

    if evidence.problem.options.method == "integral" or evidence.x.shape[-1] < 4:
        yield from of(WITHOUT_RESIDUALS)
        return
    yield from of(PLAIN_FAULTS)
    rivals = list(RIVALS)
    while len(found) < _MOST_CAUSES and evidence.misfits and (winner := _best_explanation(evidence, rivals)):
        found.append(winner[1])
        yield winner[1]
        evidence = winner[1].after
        # A sloping baseline takes up some of any misfit, so it is offered only as the first cause.
        rivals = [piece for piece in rivals if piece not in (winner[0], shape.drifting_baseline)]
    yield from of(REMARKS)
    if not found and evidence.misfits:
        yield from of(LAST_RESORTS)


def _best_explanation(evidence: Evidence, rivals: list[Piece]) -> tuple[Piece, Finding] | None:
    best, left = None, 1.0
    for piece in rivals:
        try:
            finding = piece(evidence)
        except InputError:
            continue
        if not finding or evidence.is_chance(finding.after):
            continue
        remains = 1 - evidence.share_explained(finding.after)
        if len(evidence.y) >= MANY and evidence.common_pattern > COMMON_MISFIT:
            remains = min(remains, finding.after.common_pattern / evidence.common_pattern)
        if remains < left / 2:
            best, left = (piece, finding), remains
            if not finding.after.misfits:
                break
    return best

"""Where the noise is not of the kind that the fit assumes."""

import numpy as np

from fastexp._fitting.advice.evidence import Evidence, is_common, median
from fastexp._fitting.advice.finding import Finding, roughly, some_curves, tried
from fastexp._fitting.least_squares import pseudo_inverse
from fastexp._status import SIGNIFICANT_MISFIT, Status

_OFF = 1.5  # the factor by which a variance must be wrong to be worth a word


def spikes(evidence: Evidence) -> Finding | None:
    assumed = evidence.problem.noise
    if evidence.is_cleared or not (assumed.QUADRATIC or assumed.COUNTS):
        return None
    misfits, (curves, samples) = evidence.fit.misfit > SIGNIFICANT_MISFIT, evidence.y.shape
    if samples < 8 or not is_common(misfits, 0.03):
        return None
    z = evidence.standardised
    # A spike of one or two samples stands out on both sides, from the noise near it and elsewhere.
    padded, sizes = np.concatenate([z, z[:, -4:-2]], axis=1), np.abs(np.diff(z))
    up, down = padded[:, 2:-2] - padded[:, :-4], padded[:, 2:-2] - padded[:, 4:]
    heights = np.maximum(np.minimum(up, down), -np.maximum(up, down))
    rows, at = np.arange(curves), heights.argmax(axis=1)
    reach = min(14, samples - 1)
    near = sizes[rows[:, None], (at - 5).clip(0, samples - 1 - reach)[:, None] + np.arange(reach)]
    noise = np.maximum(np.sort(near)[:, int(0.6 * reach)], np.partition(sizes, samples // 2)[:, samples // 2])
    spiked = (heights[rows, at] > (6 + 80 / samples) * noise) & (noise > 0) & misfits
    if spiked.any() and evidence.is_whole:  # Among a few counts most steps are 0, which is not their noise.
        variance = evidence.counts_variance[rows, at + 2] if np.ndim(evidence.variance) else 0
        spiked &= np.abs(evidence.residuals[rows, at + 2]) > 10 + 6 * np.sqrt(variance)
    if not is_common(spiked, 0.03):
        return None
    after = evidence.refitted(noise="robust")
    before, robust = evidence.fit[spiked], after.fit[spiked]
    moved, error = (
        median(np.abs(before.rate[0] / robust.rate[0] - 1)),
        median(robust.rate_err[0] / np.abs(robust.rate[0])),
    )
    scatter = np.fmax(1.5 * moved, median(before.rate_err[0] / np.abs(before.rate[0])))
    if robust.ok.mean() < 0.5 or not (scatter > max(1.3 * error, 0.002) or before.ok.mean() < 0.8):
        return None
    which = some_curves(spiked, "has", "have")
    return Finding(
        f"{which} single samples far off the rest, which make the lifetime about {roughly(scatter / error)} "
        "times as uncertain",
        after,
    )


def noise_floor(evidence: Evidence) -> Finding | None:
    """Magnitudes never fall below 0, though Gaussian noise on so weak a tail often would."""
    options = evidence.problem.options
    if not evidence.problem.noise.QUADRATIC or options.offset not in ("fit", 0) or evidence.problem.response:
        return None
    if evidence.is_cleared:
        return None
    tail = np.s_[:, 2 * evidence.y.shape[1] // 3 - 1 :]
    y = evidence.y[tail]
    if y.size < 10 or (y < 0).any():
        return None
    share_left = evidence.fit.dof.sum() / evidence.present.sum()
    noise = np.sqrt(np.mean(np.diff(evidence.residuals[tail]) ** 2) / 2 / share_left)
    level = np.where(evidence.present[tail], np.maximum(evidence.model[tail], 0) / noise, np.inf)
    on_floor = (level < 2.6) & (np.nansum(y, axis=1, keepdims=True) < 4 * noise * y.shape[1])
    negatives = np.sum(0.5 * np.exp(-0.717 * level - 0.416 * level**2), where=on_floor)  # the normal's tail
    if not negatives > min(2 * len(y), 6) + 5 * np.count_nonzero(y == 0) or _scatters_as_counts(evidence):
        return None
    seen = "The tail lies on the noise floor of a magnitude image"
    finding = tried(evidence, seen, on_floor.any(axis=1), noise="rician", offset=0.0)
    return finding if finding and (evidence.misfits or not finding.after.misfits) else None


def counts_as_gaussian(evidence: Evidence) -> Finding | None:
    problem = evidence.problem
    if not evidence.problem.noise.QUADRATIC or problem.weighted or not _scatters_as_counts(evidence):
        return None
    scatter, claimed = _least_squares_on_counts(evidence)
    if scatter > 1.1 or claimed < 0.8:
        harm = f"Least squares scatters about {scatter:.1f} times as much as the likelihood"
        harm += f", and its error bars are about {1 / claimed:.1f} times too small" * bool(claimed < 0.9)
    elif not evidence.misfits and is_common(evidence.fit.misfit > SIGNIFICANT_MISFIT, 0.2):
        harm = "Least squares takes that for a misfit"
    else:
        return None
    return Finding(f"The samples scatter as counts do. {harm}", evidence.assuming(noise="poisson"))


def _scatters_as_counts(evidence: Evidence) -> bool:
    return evidence.is_whole and evidence.noise_grows and 1 / _OFF < _dispersion(evidence)[0] < _OFF


def _least_squares_on_counts(evidence: Evidence) -> tuple[float, float]:
    """For a typical curve's worst rate: its scatter over the least possible, and its error bar over that.

    This is worked out from the Jacobian, since a refit would compile the Poisson kernels.
    """
    fit, usable = evidence.fit, np.flatnonzero(evidence.fit.ok)
    if not usable.size:
        return np.nan, np.nan
    row = usable[np.argsort(fit.rate[0, usable])[usable.size // 2]]
    columns, terms = evidence.derivatives(row), fit.terms[row]
    noise = np.sqrt(evidence.counts_variance[row, evidence.present[row]])
    if not (np.isfinite(columns).all() and columns.any(axis=0).all()):
        return np.nan, np.nan
    plain, best = (pseudo_inverse(each, 1e-15)[:terms] for each in (columns, columns / noise[:, None]))
    scatter = np.linalg.norm(plain * noise, axis=1)
    claimed = np.linalg.norm(plain, axis=1) * np.sqrt(np.mean(noise**2))
    return float(np.max(scatter / np.linalg.norm(best, axis=1))), float(np.min(claimed / scatter))


def not_magnitudes(evidence: Evidence) -> Finding | None:
    problem = evidence.problem
    if not (problem.noise.MAGNITUDES or problem.options.magnitude) or evidence.is_cleared:
        return None
    if not is_common((evidence.y < 0).any(axis=1) & ~evidence.fit.ok, 0.2):
        return None
    noise = "gaussian" if problem.noise.MAGNITUDES else problem.options.noise
    after = evidence.refitted(noise=noise, magnitude=False)
    return Finding("Curves with negative samples are not magnitudes, and their fits fail", after)


def not_counts(evidence: Evidence) -> Finding | None:
    if not evidence.problem.noise.COUNTS:
        return None
    if evidence.is_cleared and evidence.is_whole and evidence.outcome.chi2 > evidence.outcome.dof / _OFF:
        return None
    if is_common((evidence.y < 0).any(axis=1) & (evidence.fit.status == Status.INVALID_DATA), 0.2):
        seen = "Curves with negative samples are not counts, and were not fitted"
        return Finding(seen, evidence.assuming(noise="gaussian"))
    ratio, error = _dispersion(evidence)
    # Without any noise, as in a simulation, there is no error bar to get wrong.
    if not (
        abs(np.log(ratio)) > max(np.log(_OFF), 5 * error) and ratio > 1e-9 * np.fmax.reduce(evidence.y, None)
    ):
        return None
    wrong = f"{roughly(max(ratio, 1 / ratio) ** 0.5)} times too {'small' if ratio > 1 else 'large'}"
    return Finding(
        f"The samples are not raw counts: their variance is {roughly(ratio)} times their mean, so the "
        f"error bars are about {wrong}",
        evidence.assuming(noise="gaussian"),
        "Fit the counts as they were recorded, or try",
    )


def _dispersion(evidence: Evidence) -> tuple[float, float]:
    """The noise's variance over the model, which is 1 for counts, and the relative error of that."""
    residuals, present = evidence.residuals, evidence.present
    # Second differences, so that a smooth misfit is not taken for noise.
    bends = np.diff(residuals, 2) ** 2
    level = np.where(present & (evidence.model > 0), evidence.model, 0)
    expected = level[:, 2:] + 4 * level[:, 1:-1] + level[:, :-2]
    weights = (level[:, 1:-1] > 0) / (expected + 6 * (evidence.counts_variance - level)[:, 1:-1] + 1e-300)
    shares = weights * expected
    ratio = np.sum(weights * bends) / shares.sum()
    # Neighbouring differences share samples, and a few counts have heavy tails.
    variance = np.sum(4 * shares**2 + 6 * weights * shares * evidence.is_whole) * evidence.overlap
    return ratio, np.sqrt(variance) / shares.sum()

"""Every piece of advice, typed into the command line as it is written, brings the result nearer the truth."""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from support.input_formats import write_sdt
from support.jobs import save_stack

import fastexp
from fastexp._cli import fastexp as command_line
from fastexp._fitting.advice import advise

LISTS = [name for name, value in vars(advise).items() if name.isupper() and isinstance(value, tuple)]
PIECES = {piece.__name__: piece for name in LISTS for piece in getattr(advise, name)}

PERIOD, BINS, FINER, IMAGE = 12.5, 256, 16, (11, 13)
X, ECHOES, DELAYS = np.arange(BINS) * PERIOD / BINS, np.arange(1, 13) * 10.0, np.geomspace(30, 5000, 12)
RISE = 20  # the bin in which a pulse arrives


def decay(lifetime, start=RISE):
    return np.where(np.arange(BINS) >= start, np.exp(-(X - X[start]) / lifetime), 0)


def convolved(lifetime=None, centre=1.0, cycles=8):
    """The share of the photons in each bin, with a pulse in every so many lengths of x."""
    fine = (np.arange(cycles * BINS * FINER) + 0.5) * PERIOD / (BINS * FINER)
    curve = np.exp(-0.5 * ((fine - centre) / 0.1) ** 2)
    if lifetime:
        curve = np.fft.irfft(np.fft.rfft(curve) * np.fft.rfft(np.exp(-fine / lifetime))).clip(0)
    return curve.reshape(-1, FINER).sum(axis=1)[:BINS] / curve.sum()


def counts(mean, shape=IMAGE):
    return np.random.default_rng(0).poisson(mean, (*shape, BINS))


def noisy(mean, sigma=10, shape=IMAGE):
    return np.random.default_rng(0).normal(mean, sigma, (*shape, np.shape(mean)[-1]))


def lifetime_is(truth, term=-1):
    """The typical curve's distance from the truth. One that failed is as far off as can be."""
    return lambda fit: np.median(np.where(fit.ok, np.abs(fit.lifetime[term] / truth - 1), np.inf))


def median_is(truth):
    return lambda fit: abs(np.median(fit.lifetime[0, fit.ok]) / truth - 1)


def errors_hold(truth):
    """Two of three error bars should hold the truth."""
    return lambda fit: abs(np.mean(np.abs(fit.rate[0] - 1 / truth) < fit.rate_err[0]) - 0.68)


def with_spikes(y):
    places = np.random.default_rng(1).integers(RISE + 5, BINS, (*IMAGE, 1))
    return y + 900 * (np.arange(BINS) == places)


@dataclass
class Case:
    y: np.ndarray
    distance: Callable | None  # of a fit from the truth. None for a piece that has no remedy.
    flags: str = ""
    x: np.ndarray = field(default_factory=lambda: X)
    irf: np.ndarray | None = None
    # For counts: the flags that make an array's fit that of a photon file.
    like_photons: str | None = None


def photons(y, distance, flags="", irf=None):
    like_photons = "" if "--window" in flags or irf is not None else "--window peak --noise poisson"
    return Case(y, distance, flags, irf=irf, like_photons=like_photons)


BRIGHT, PLAIN, IRF = 20 + 1000 * decay(2.5), 20 + 1000 * decay(2.5, 0), convolved()
RECOVERY, POISSON = 1000 - 1900 * np.exp(-DELAYS / 800), "--noise poisson"
ONSETS = np.array([20 + 1000 * decay(2.5, RISE + 5 * k) * (0.1 if k else 10) for k in range(IMAGE[1])])
WANDERING = lfilter([1], [1, -0.98], noisy(np.zeros(3 * BINS), 2, (24, 24)))[..., -BINS:]
LONG_TRAIN = np.arange(1, 33) * 10.0

CASES = {
    "samples_before_the_peak": photons(counts(BRIGHT), lifetime_is(2.5), f"--window : {POISSON}"),
    "clipping": photons(counts(BRIGHT).clip(0, 600), lifetime_is(2.5)),
    "spikes": photons(with_spikes(counts(200 + BRIGHT)), lifetime_is(2.5)),
    "stray_end": photons(counts(np.where(X > 12.1, 500, BRIGHT)), lifetime_is(2.5)),
    "second_pulse": photons(counts(BRIGHT + 400 * decay(2.5, 150)), lifetime_is(2.5)),
    "own_onsets": photons(counts(10 * ONSETS - 190), lifetime_is(2.5)),
    "late_onset": Case(noisy(np.where(X[30] > X, 1020, 20 + 1000 * decay(2.5, 30))), lifetime_is(2.5)),
    "missing_term": photons(counts(BRIGHT + 2000 * decay(0.5)), lifetime_is(2.5)),
    "wrong_offset": photons(counts(BRIGHT + 30), lifetime_is(2.5), "--offset 5"),
    "faint_background": photons(counts(0.04 + 0.8 * decay(2), (40, 40)), median_is(2), "--offset 0"),
    "few_photons": photons(counts(0.004 + 0.4 * decay(2.5), (50, 50)), median_is(2.5)),
    "not_counts": photons(5 * counts(500 + BRIGHT, (24, 24)), errors_hold(2.5)),
    "counts_as_gaussian": photons(counts(BRIGHT, (24, 24)), errors_hold(2.5), "--window 0.97:"),
    "far_origin": photons(
        counts(BRIGHT + 2000 * decay(0.5)),
        lambda fit: abs(np.median(fit.fraction[0]) - 2 / 3),
        f"--window 0.97: --terms 2 {POISSON}",
    ),
    "missing_period": photons(
        counts(0.02 + 2000 * convolved(4, cycles=1)), lifetime_is(4), f"--offset pooled {POISSON}", IRF
    ),
    "shifted_response": photons(counts(2 + 1e5 * convolved(0.5, 1.1)), lifetime_is(0.5), POISSON, IRF),
    "response_with_a_floor": photons(
        counts(2 + 1e5 * convolved(0.8)), lifetime_is(0.8), POISSON, IRF + 0.004
    ),
    "response_with_a_tail": photons(
        counts(2 + 1e5 * convolved(1.5)), lifetime_is(1.5), POISSON, IRF + 0.3 * convolved(1)
    ),
    "lifetime_within_the_response": photons(counts(2 + 1e5 * convolved(0.015)), None, POISSON, IRF),
    "unexplained": Case(noisy(1000 * np.cos(X**2)), None),
    "ringing": Case(noisy(20 + 1000 * decay(2.5, 0) * np.cos(3 * X)), lifetime_is(2.5)),
    "stretched_decay": Case(noisy(20 + 1000 * np.exp(-((X / 1.5) ** 0.6))), lifetime_is(1.5)),
    "scattered_light": photons(
        counts(2 + 1e5 * (0.95 * convolved(0.9) + 0.05 * IRF)), lifetime_is(0.9), POISSON, IRF
    ),
    "discarded_baseline": Case(noisy(20 + 1000 * decay(30, 120)), lifetime_is(30), "--window peak"),
    "many_pulses": Case(
        noisy(20 + sum(1000 * decay(0.4, start) for start in (20, 70, 135, 200)), shape=(2, 2)),
        lifetime_is(0.4),
    ),
    "window_beside_the_curves": Case(
        noisy(PLAIN, shape=(8,)),
        lifetime_is(2.5),
        "--dataset y --x x --window 0.5:12",
        X + 20 * np.arange(8)[:, None],
    ),
    "drifting_baseline": Case(noisy(PLAIN + 8 * X, shape=(2, 5)), lifetime_is(2.5, 0)),
    "correlated_noise": Case(PLAIN + WANDERING, errors_hold(2.5)),
    "folded_recovery": Case(np.abs(noisy(RECOVERY)), lifetime_is(800), x=DELAYS),
    "not_magnitudes": Case(noisy(RECOVERY), lifetime_is(800), "--magnitude", DELAYS),
    "noise_floor": Case(
        np.hypot(*noisy(np.array([1000, 0])[:, None, None] * np.exp(-LONG_TRAIN / 30), 100, (2, 2000))),
        median_is(30),
        "--offset 0",
        LONG_TRAIN,
    ),
    "needless_offset": Case(noisy(1000 * np.exp(-ECHOES / 200)), lifetime_is(200), x=ECHOES),
    "no_degrees_of_freedom": Case(noisy(1000 * np.exp(-ECHOES[:3] / 40)), lifetime_is(40), x=ECHOES[:3]),
    "low_first_sample": Case(
        noisy(np.r_[850, [1000] * 11] * np.exp(-ECHOES / 40)), lifetime_is(40), "--offset 0", ECHOES
    ),
    "high_first_echo": Case(
        noisy(np.r_[1150, [1000] * 11] * np.exp(-ECHOES / 40)), lifetime_is(40), "--offset 0", ECHOES
    ),
}


def fitted(source, flags):
    output = source.with_name("fit.h5")
    arguments = ["fit", source, "-o", output, "--overwrite", "--quiet", "--threads", 1, *flags]
    assert not command_line.main(list(map(str, arguments)), standalone_mode=False)
    return fastexp.load(output)


def following(advice, flags):
    """The flags with those of the advice. The last of a flag's values counts."""
    for text in advice:
        added, *dropped = re.search(r"=.*\(((?:--|without)[^()]*)\)", text)[1].split("without")
        for flag in map(str.strip, dropped):
            flags = re.sub(rf"{flag}( [^-]\S*)?(?!\S)", "", flags)
        in_use = [given for given in re.findall(r"--\S+(?: [^-]\S*)?", added) if f"{given} " in f"{flags} "]
        assert not in_use
        flags = f"{flags} {added}"
    return flags


def findings_of(piece, monkeypatch):
    findings = []

    def watched(evidence):
        findings.append(piece(evidence))
        return findings[-1]

    for name in LISTS:
        monkeypatch.setattr(advise, name, [watched if own is piece else own for own in getattr(advise, name)])
    return findings


def test_every_piece_has_a_case():
    assert {
        *CASES,
        "rates_of_its_own",
    } == PIECES.keys()  # That one needs several inputs, and is tested below.


def test_an_input_with_rates_of_its_own_is_right_once_it_is_fitted_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = [save_stack(f"s{k}.h5", noisy(1000 * decay(own, 0)), X) for k, own in enumerate((2.5, 2.5, 2))]
    with pytest.warns(UserWarning):
        before = fastexp.load(fastexp.fit_file(inputs, "together", together=True) / "s2.fit.h5")
    assert "fit it apart" in before.advice[0]
    after = fastexp.load(fastexp.fit_file(inputs[2], "apart.h5", shared=True))
    assert after.advice == ()
    assert lifetime_is(2)(after) < 0.01 < lifetime_is(2)(before)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "array") for name in CASES]
    + [(name, "photons") for name, case in CASES.items() if case.like_photons is not None],
)
def test_following_it_brings_the_result_nearer_the_truth(name, kind, tmp_path, monkeypatch):
    case, flags = CASES[name], CASES[name].flags
    monkeypatch.chdir(tmp_path)
    if kind == "photons":
        source, flags = write_sdt(tmp_path / "in.sdt", [case.y.astype(np.uint16)]), f"--step {X[1]} {flags}"
    else:
        source, flags = save_stack(tmp_path / "in.h5", case.y, case.x), f"{case.like_photons or ''} {flags}"
    if case.irf is not None:
        np.save("irf.npy", case.irf)
        flags += " --irf irf.npy"
    findings = findings_of(PIECES[name], monkeypatch)
    before = fitted(source, flags.split())
    assert before.advice and any(found and before.advice[0].startswith(found.seen) for found in findings)
    if case.distance is None:
        assert "=" not in before.advice[0]
        return

    after = fitted(source, following(before.advice, flags).split())
    assert after.advice == ()
    assert case.distance(after) < min(0.6 * case.distance(before), 0.1)
    if "noise=" not in " ".join(before.advice):
        assert after._options.noise == before._options.noise
    if before._options.window == "peak":
        assert np.all((after.origin == after.start)[after.ok])


@pytest.mark.parametrize("irf", ["estimate", "irf.npy"])
def test_the_period_that_a_file_states_is_named(irf, tmp_path, monkeypatch):
    """The curves are too faint to show the earlier pulses, and cover only half the time between them."""
    monkeypatch.chdir(tmp_path)
    np.save("irf.npy", IRF)
    y = counts(0.002 + 200 * convolved(12, cycles=2), (30, 30)).astype(np.uint16)
    pytest.importorskip("ptufile").imwrite("in.ptu", y, 2 * PERIOD * 1e-9, X[1] * 1e-9)
    flags = f"--irf {irf} --offset pooled {POISSON} --window :12.46"
    before = fitted(tmp_path / "in.ptu", flags.split())
    assert "The file states" in before.advice[0] and "(--period 25)" in before.advice[0]
    after = fitted(tmp_path / "in.ptu", following(before.advice, flags).split())
    assert median_is(12)(after) < median_is(12)(before) / 2


@pytest.mark.parametrize(
    ("command", "lifetime", "tolerance"),
    [
        ("second_pulse_room.csv --window peak", 9359.7, 0.15),
        ("chirped_onsets.txt --window peak", 5.9713, 0.15),
        ("reference_points_last.csv", 15.929, 0.03),
        ("response_slow_tail.csv --irf response_slow_tail_irf.csv --noise poisson", 3.3039, 0.03),
    ],
)
def test_the_advice_on_a_table_leads_to_scipys_lifetime(command, lifetime, tolerance, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[2] / "cases", tmp_path / "cases"))
    name, _, flags = command.partition(" ")
    after = fitted(Path(name), following(fitted(Path(name), flags.split()).advice, flags).split())
    assert after.advice == () and after.lifetime.flat[0] == pytest.approx(lifetime, rel=tolerance)


def test_scattered_light_is_not_passed_off_as_a_second_lifetime():
    brightness = 100 * np.random.default_rng(1).lognormal(0, 0.4, (64, 64, 1))
    mixture = 0.095 * convolved(0.9, cycles=1) + 0.855 * convolved(2.6, cycles=1) + 0.05 * IRF
    options = {"noise": "poisson", "offset": "pooled", "shared": True, "irf": IRF, "period": PERIOD}
    fit = fastexp.fit(X, counts(brightness * mixture + 0.02, (64, 64)), 2, **options)
    assert "(--scatter)" in " ".join(fit.advice)

"""Each piece of advice fires on its fault. Following it as written removes it and mends the result."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import fastexp
from fastexp._fitting.advice.evidence import Evidence

X, ECHOES = np.linspace(0, 12.5, 256), np.arange(1, 13) * 10.0
DELAYS = np.geomspace(0.05, 20, 48)
DECAY = 20 + 1000 * np.exp(-X / 2.5)
MIXTURE = 20 + 700 * np.exp(-X / 0.6) + 300 * np.exp(-X / 3)
one_or_many = pytest.mark.parametrize("curves", [(), (600,)], ids=["one", "many"])


def noisy(mean, curves, sigma=10):
    return np.random.default_rng(0).normal(mean, sigma, (*curves, len(mean)))


def counts(mean, curves):
    return np.random.default_rng(0).poisson(mean, (*curves, len(mean))).astype(np.float64)


def late(mean, samples):
    return np.r_[np.full(samples, 20.0), mean[:-samples]]


def pulse(centre):
    return np.exp(-0.5 * ((X - centre) / 0.12) ** 2)


def convolved(centre, lifetime):
    """On a finer grid, so that the samples are those of the continuous convolution."""
    delays = (np.arange(4000) + 0.5) * lifetime / 400
    return (
        2
        + 1000
        * np.exp(-0.5 * ((X[:, None] - delays - centre) / 0.12) ** 2)
        @ np.exp(-delays / lifetime)
        / 200
    )


def followed(flag, x, y, **options):
    """The fit that draws one piece of advice, with `flag`, and the fit with the arguments that it gives."""
    with pytest.warns(fastexp.FitWarning) as caught:
        before = fastexp.fit(x, y, **options)
    (text,) = before.advice
    assert [(str(warning.message), warning.filename) for warning in caught] == [(text, __file__)]
    assert flag in text
    remedy = eval(f"dict({re.search(r'([a-z_]+=.*) [(]--', text)[1]})")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        after = fastexp.fit(x, y, **options | remedy)
    assert after.advice == ()
    return before, after


def bias(fit, lifetime, term=0):
    return abs(np.median(fit.lifetime[term]) / lifetime - 1)


def coverage(fit, lifetime):
    return np.mean(np.abs(fit.rate[0] - 1 / lifetime) < fit.rate_err[0])


@one_or_many
@pytest.mark.parametrize(("samples", "sign"), [(1, 1), (20, 1), (20, -1)])
def test_samples_before_the_peak(curves, samples, sign):
    before, after = followed("(--window peak)", X, sign * noisy(late(DECAY, samples), curves))
    assert bias(after, 2.5) < 0.02 and bias(before, 2.5) > 0.1


def test_the_advice_says_how_much_a_fault_matters():
    before, _ = followed("peak", X, noisy(late(DECAY, 1), (600,)))
    stated = int(re.search(r"(\d+)% too long", before.advice[0])[1])
    assert stated == pytest.approx(100 * bias(before, 2.5), abs=1)


@one_or_many
def test_clipping(curves):
    before, after = followed("clipped at 714", X, np.minimum(noisy(DECAY, curves), 714))
    assert bias(after, 2.5) < 0.02 and bias(before, 2.5) > 0.2


def test_a_low_first_echo():
    mean = 1000 * np.exp(-ECHOES / 40) * np.r_[0.85, np.ones(11)]
    before, after = followed("(--window 20:)", ECHOES, noisy(mean, (600,)), offset=0)
    assert bias(after, 40) < 0.005 and bias(before, 40) > 0.1


@one_or_many
def test_a_missing_term(curves):
    before, after = followed("(--terms 2)", X, noisy(MIXTURE, curves, 3))
    assert bias(after, 0.6) < 0.05 and bias(after, 3, 1) < 0.05 and bias(before, 0.6) > 0.5


@one_or_many
def test_a_rise_that_is_a_term_of_its_own(curves):
    _, after = followed("(--terms 2)", X, noisy(1000 * (np.exp(-X / 3) - np.exp(-X / 0.4)), curves, 3))
    assert bias(after, 0.4) < 0.02 and bias(after, 3, 1) < 0.02


def test_a_missing_term_that_no_faint_curve_shows_alone():
    y = counts((MIXTURE - 20) / 400, (2000,))
    _, after = followed("(--terms 2 --shared)", X, y, noise="poisson", offset=0)
    assert bias(after, 0.6) < 0.1 and bias(after, 3, 1) < 0.1


@one_or_many
def test_a_drifting_baseline(curves):
    before, after = followed("--rates fit,", X, noisy(DECAY + 8 * X, curves))
    assert bias(after, 2.5) < 0.03 and bias(before, 2.5) > 0.1


@one_or_many
def test_a_shifted_response(curves):
    y = counts(convolved(1.1, 0.5), curves)
    before, after = followed("(--irf-shift fit)", X, y, irf=pulse(1), noise="poisson")
    assert bias(after, 0.5) < 0.03 and bias(before, 0.5) > 0.1


@one_or_many
def test_a_response_with_a_floor(curves):
    y = counts(10 * convolved(1, 0.8), curves)
    before, after = followed("(--irf-background estimate)", X, y, irf=pulse(1) + 0.03, noise="poisson")
    assert bias(after, 0.8) < 0.02 and bias(before, 0.8) > 0.1


@pytest.mark.parametrize("photons", [10, 30])
def test_few_photons_and_a_fitted_offset(photons):
    y = counts(photons * (DECAY - 10) / (DECAY - 10).sum(), (5000,))
    before, after = followed("(--offset pooled)", X, y, noise="poisson")
    assert bias(after[after.ok], 2.5) < 0.05 and bias(before[before.ok], 2.5) > 0.07
    stated = int(re.search(r"(\d+)%", before.advice[0])[1])
    assert stated == pytest.approx(100 * bias(before[before.ok], 2.5), rel=0.3)


@one_or_many
def test_a_fitted_offset_on_a_train_of_echoes(curves):
    before, after = followed("(--offset 0)", ECHOES, noisy(1000 * np.exp(-ECHOES / 200), curves))
    assert np.all(after.ok) and np.median(after.rate_err) < np.nanmedian(before.rate_err) / 5
    assert bias(after, 200) < 0.03


@pytest.mark.parametrize(("share", "height"), [(0, 1000), (0.02, 200)], ids=["one spike", "2% outliers"])
def test_spikes(share, height):
    y, random = noisy(DECAY, (1000,)), np.random.default_rng(1)
    y[np.arange(1000), random.integers(0, 256, 1000)] += height
    y += height * (random.random(y.shape) < share)
    before, after = followed("(--noise robust)", X, y)
    assert np.std(after.rate) < np.std(before.rate) / 2
    followed("(--noise robust)", X, y[0])


@one_or_many
def test_the_magnitude_of_an_inversion_recovery(curves):
    x = np.geomspace(50, 4000, 10)
    before, after = followed("(--magnitude)", x, np.abs(noisy(1000 - 1950 * np.exp(-x / 600), curves)))
    assert bias(after, 600) < 0.02 and not (np.mean(before.ok) > 0.5 and bias(before, 600) < 0.2)


@one_or_many
@pytest.mark.parametrize("options", [{"offset": 0}, {"offset": 0, "magnitude": True}, {"noise": "rician"}])
def test_a_recovery_that_is_fitted_like_a_train_of_echoes(curves, options):
    x = np.geomspace(30, 5000, 12)
    y = np.abs(noisy(1000 - 1900 * np.exp(-x / 800), curves))
    _, after = followed("inversion recovery", x, y, **options)
    assert bias(after, 800) < 0.03


def test_the_share_of_failed_fits_is_said_to_be_of_the_curves_that_have_the_fault():
    x = np.geomspace(30, 5000, 12)
    y = np.abs(noisy(1000 - 1900 * np.exp(-x / 800), (100,)))
    y[::2] = noisy(1000 - 900 * np.exp(-x / 800), (50,))
    before, _ = followed("In 50% of the bright curves", x, y)
    assert "of those fits fail" in before.advice[0] and before.ok[::2].all()


@pytest.mark.parametrize("options", [{"magnitude": True}, {"noise": "rician", "sigma": 10}])
def test_signed_data_that_is_fitted_as_magnitudes(options):
    x = np.geomspace(30, 5000, 12)
    with pytest.warns(fastexp.FitWarning, match="not magnitudes.*(without --magnitude|--noise gaussian)"):
        fit = fastexp.fit(x, noisy(1000 - 1900 * np.exp(-x / 800), (100,)), **options)
    assert len(fit.advice) == 1 and not fit.ok.any()


@one_or_many
@pytest.mark.parametrize("level", [0, 80])
def test_an_offset_that_is_held_at_the_wrong_level(curves, level):
    before, after = followed("(--offset fit)", X, noisy(DECAY + 20, curves), offset=level)
    assert bias(after, 2.5) < 0.02 and bias(before, 2.5) > 0.1


@pytest.mark.parametrize("background", [0.016, 0.04])
def test_a_background_that_no_faint_curve_shows_alone(background):
    y = counts(background + 0.8 * np.exp(-X / 2), (3000,))
    before, after = followed("(--offset pooled)", X, y, noise="poisson", offset=0)
    assert bias(after, 2) < 0.03 and bias(before, 2) > 0.15


@pytest.mark.parametrize(("offset", "echoes"), [(0, 8), (0, 32), ("fit", 32)])
def test_a_tail_on_the_noise_floor(offset, echoes):
    x = 10.0 * np.arange(1, echoes + 1)
    y = np.hypot(*noisy(np.zeros(echoes), (2, 3000), 100) + np.array([[[1]], [[0]]]) * 1000 * np.exp(-x / 30))
    before, after = followed("(--noise rician", x, y, offset=offset)
    assert bias(after, 30) < 0.02 and bias(before, 30) > 0.08


@one_or_many
def test_a_curve_that_is_no_decay_is_called_one(curves):
    with pytest.warns(fastexp.FitWarning):
        fit = fastexp.fit(X, noisy(1000 * np.cos(X**2), curves))
    assert not np.any(fit.ok) and "The model misses" in fit.advice[0]


def test_counts_fitted_as_gaussian_and_what_that_costs():
    before, after = followed("(--noise poisson)", X, counts(DECAY, (2000,)))
    assert coverage(after, 2.5) == pytest.approx(0.68, abs=0.03) and coverage(before, 2.5) < 0.6
    scatter, too_small = map(float, re.findall(r"about ([\d.]+) times", before.advice[0]))
    assert scatter == pytest.approx(before.rate.std() / after.rate.std(), abs=0.1)
    assert too_small == pytest.approx(before.rate.std() / before.rate_err.mean(), abs=0.1)


def test_few_counts_that_least_squares_takes_for_a_misfit():
    y = counts(0.03 + 4 * np.exp(-X / 2.5), (2000,))
    before, after = followed("(--noise poisson)", X, y, rates=[0.4])
    assert np.mean(before.misfit > 3.1) > 0.2 > 0.01 > np.mean(after.misfit > 3.1)


@pytest.mark.parametrize("gain", [3, 1e-3])
def test_data_that_is_not_raw_counts(gain):
    y = gain * counts(DECAY + 500, (2000,))
    before, after = followed("(--noise gaussian)", X, y, noise="poisson")
    assert abs(coverage(after, 2.5) - 0.68) < 0.08 and abs(coverage(before, 2.5) - 0.68) > 0.2


def test_counts_with_a_background_taken_off():
    before, after = followed("(--noise gaussian)", X, counts(DECAY, (200,)) - 30, noise="poisson")
    assert after.ok.all() and not before.ok.any()


def test_correlated_noise():
    y = DECAY + lfilter([1], [1, -0.8], noisy(np.zeros(300), (2000,), 6))[:, -256:]
    before, after = followed("(--sigma", X, y)
    assert abs(coverage(after, 2.5) - 0.68) < 0.08 and coverage(before, 2.5) < 0.35


def test_three_echoes_and_a_fitted_offset():
    x = ECHOES[:3]
    before, after = followed("(--offset 0)", x, noisy(1000 * np.exp(-x / 40), (600,)))
    assert after.ok.all() and np.std(after.rate) < np.nanstd(before.rate) / 5


@one_or_many
def test_fractions_that_refer_to_an_x_far_before_the_pulse(curves):
    before, after = followed(
        "(--origin first)", X, noisy(late(MIXTURE, 24), curves, 2), terms=2, window=(1.17, None)
    )
    assert np.median(after.fraction[0]) == pytest.approx(0.7, abs=0.01)
    assert np.median(before.fraction[0]) > 0.9


@one_or_many
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("edge", [0.01, 1], ids=["sudden", "gradual"])
def test_a_second_pulse(curves, sign, edge):
    second = 400 * np.clip((X - 5) / edge, 0, 1) * np.exp(-(X - 5 - edge).clip(0) / 2.5)
    before, after = followed("second pulse", X, sign * noisy(DECAY + second, curves, 3))
    assert bias(after, 2.5) < 0.03 and bias(before, 2.5) > 0.08


def test_a_second_window_is_said_to_replace_the_first():
    with pytest.warns(fastexp.FitWarning):
        first, second = fastexp.fit(X, noisy(late(DECAY, 20) + late(DECAY, 150) / 2, ())).advice
    assert "(--window peak)" in first and second.endswith("--origin first), in place of the window above.")


def test_the_peak_within_a_window_is_given_as_a_number():
    """window="peak" would find the first, larger pulse."""
    y = noisy(20 + 2000 * np.exp(-X / 0.3) + late(DECAY, 80), ())
    _, after = followed(":11)", X, y, window=(3, 11))
    assert bias(after, 2.5) < 0.03


@pytest.mark.parametrize(("samples", "strays"), [(10, 1), (20, 1), (40, 3), (90, 2), (90, 4), (256, 20)])
def test_outliers_at_the_end(samples, strays):
    x = np.linspace(0, 12, samples)
    mean = 300 + 500 * np.exp(-x / 3)
    mean[-strays:] = np.resize([800, 300], strays)
    before, after = followed("far off", x, noisy(mean, (), 3))
    assert bias(after, 3) < 0.04 and bias(before, 3) > 0.1


@one_or_many
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dead_time(curves, sign):
    before, after = followed("sets in", X, noisy(sign * 1000 * np.exp(-(X - 1.5).clip(0) / 2.5), curves))
    assert bias(after, 2.5) < 0.02 and bias(before, 2.5) > 0.3


@pytest.mark.parametrize("options", [{}, {"window": "peak"}])
def test_curves_that_set_in_at_their_own_x(options):
    delays = X - np.linspace(0.5, 2, 8)[:, None]
    y = noisy(np.zeros(256), (8,), 3) + np.where(delays > 0, 1000 - 300 * np.exp(-delays / 2.5), 0)
    before, after = followed("its own x", X, y, **options)
    assert bias(after, 2.5) < 0.02 and bias(before, 2.5) > 0.3


def test_noise_that_wanders_slowly_is_not_taken_for_a_further_term():
    y = DECAY + lfilter([1], [1, -0.98], noisy(np.zeros(1000), (60,), 2))[:, -256:]
    held = []
    for curve in y:
        advice = " ".join(fastexp.fit(X, curve).advice)
        sigma = re.search(r"sigma=([\d.]+)", advice)
        if sigma and advice.count("(--") == 1:
            held.append(coverage(fastexp.fit(X, curve, sigma=float(sigma[1])), 2.5))
    assert len(held) >= 55 and np.mean(held) > 0.5 and coverage(fastexp.fit(X, y), 2.5) < 0.2


@pytest.mark.parametrize(
    "options", [{"regions": np.arange(1, 401).reshape(20, 20, 1)}, {"binning": (0, 1, 1)}]
)
def test_the_sigma_that_is_advised_for_sums_is_that_of_a_pixel(options):
    y = DECAY + lfilter([1], [1, -0.8], noisy(np.zeros(300), (20, 20, 9), 6))[..., -256:]
    _, after = followed("(--sigma", X, y, **options)
    assert abs(coverage(after, 2.5) - 0.68) < 0.1


@pytest.mark.parametrize("own_x", [False, True])
def test_amplitudes_that_are_referred_far_back(own_x):
    x = X + (np.linspace(45, 55, 20)[:, None] if own_x else 50)
    before, after = followed("(--origin first)", x, noisy(30 * np.exp(-X / 2.2), (20,), 0.1))
    assert np.median(after.amplitude) == pytest.approx(30, rel=0.01) and np.median(before.amplitude) > 1e11


WILD = {
    "huge sample": lambda y: np.where(X[10] == X, 1e30, y),
    "loud noise": lambda y: noisy(0 * y, (), 1e4),
    "oscillation": lambda y: 500 + 500 * np.cos(3 * X),
    "spike": lambda y: y + 900 * (X[100] == X),
    "clipped": lambda y: np.minimum(y, 600),
    "negative": lambda y: -y,
    "late": lambda y: 3 * np.roll(y, 50),
    "scaled": lambda y: 3.3 * y,
}


@pytest.mark.parametrize("curves", [4, 10, 100])
@pytest.mark.parametrize(
    ("draw", "mean", "options", "flags"),
    [
        (noisy, DECAY, {}, []),
        (counts, DECAY, {"noise": "poisson"}, []),
        (counts, DECAY, {}, ["--noise poisson"]),
        (noisy, late(DECAY, 10), {}, ["--window peak"]),
        (noisy, MIXTURE, {}, ["--terms 2"]),
    ],
)
def test_one_wild_curve_neither_draws_advice_nor_hides_it(curves, draw, mean, options, flags):
    for kind, spoilt in WILD.items():
        y = draw(mean, (curves,))
        y[2] = spoilt(y[2])
        assert re.findall(r"\((--.*?)\)", " ".join(fastexp.fit(X, y, **options).advice)) == flags, kind


def test_one_curve_among_blanks_still_gets_its_advice():
    y = noisy(0 * X, (6,))
    y[2] += late(DECAY, 20)
    assert "(--window peak)" in fastexp.fit(X, y).advice[0]


def test_a_shared_fit_of_counts_is_not_told_to_use_the_noise_that_it_has():
    y = np.vstack([counts(20 + 2000 * np.exp(-X / 0.5), (128,)), counts(20 + 100 * np.exp(-X / 3), (128,))])
    with pytest.warns(UserWarning) as caught:
        fastexp.fit(X, y, noise="poisson", shared=True)
    assert not any("poisson" in str(warning.message) for warning in caught)


def test_several_faults_are_named_likeliest_first_and_three_at_most():
    with pytest.warns(fastexp.FitWarning):
        advice = fastexp.fit(X, counts(late(MIXTURE, 20), (300,))).advice
    flags = [re.search(r"\((--.*)\)", text)[1] for text in advice]
    assert flags == ["--window peak", "--terms 2", "--noise poisson"]


@pytest.mark.parametrize("curves", [(), (8,), (1000,)], ids=["one", "few", "many"])
@pytest.mark.parametrize(
    ("x", "draw", "mean", "options"),
    [
        (X, noisy, DECAY, {}),
        (X, noisy, DECAY, {"method": "integral"}),
        (X, noisy, MIXTURE, {"terms": 2}),
        (X, noisy, MIXTURE, {"terms": 2, "window": (1, None)}),
        (X, noisy, 1000 * (np.exp(-X / 3) - np.exp(-X / 0.5)), {"terms": 2}),
        (X, noisy, 1000 - DECAY, {}),
        (X, lambda *given: noisy(*given).round(), DECAY + 100, {}),
        (X, lambda *given: noisy(*given, 0), DECAY, {}),
        (X, lambda *given: noisy(*given, 0), DECAY, {"noise": "poisson"}),
        (X, counts, 0.3 * np.exp(-X / 2.5), {"noise": "poisson", "offset": 0}),
        (X, counts, MIXTURE, {"noise": "poisson", "terms": 2}),
        (DELAYS, noisy, 2000 * (np.exp(-DELAYS / 0.3) + np.exp(-DELAYS / 3)), {"terms": 2}),
        (ECHOES, noisy, 1000 * np.exp(-ECHOES / 40), {"offset": 0}),
        (ECHOES, noisy, 100 + 1000 * np.exp(-ECHOES / 40), {}),
        (np.geomspace(0.01, 20, 48), noisy, 20 + 1000 * np.exp(-np.geomspace(0.01, 20, 48)), {}),
    ],
)
def test_a_sound_fit_draws_no_advice_and_no_remedy_is_even_tried(monkeypatch, curves, x, draw, mean, options):
    monkeypatch.delattr(Evidence, "refitted")
    assert fastexp.fit(x, draw(mean, curves), **options).advice == ()


def test_a_misfit_that_hardly_moves_the_lifetime_draws_no_advice(monkeypatch):
    trials, refitted = [], Evidence.refitted
    monkeypatch.setattr(
        Evidence, "refitted", lambda self, **remedy: trials.append(remedy) or refitted(self, **remedy)
    )
    fit = fastexp.fit(X, noisy(DECAY + 10 * np.exp(-X / 0.5), (100,), 0.1))
    assert {"terms": 2} in trials and fit.advice == () and bias(fit, 2.5) < 0.01

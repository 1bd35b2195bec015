"""The finder, on simulated pulses and records and on a real logger's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from support.same_fit import assert_same_bits

import fastexp
from bench.pulse_models import GERMANIUM_LIFETIME, LIFETIME, digitised, germanium, pulse, records
from fastexp import Status
from fastexp._kernels.pulses import edges, scales

X = np.arange(2000.0)


def fit_pulses(y, x=None, **options):
    return fastexp.fit(np.arange(y.shape[-1]) if x is None else x, y, window="pulse", advice=False, **options)


def fit_events(y, **options):
    return fastexp.fit(np.arange(y.shape[-1]), y, events=True, advice=False, **options)


def coverage(fit, lifetime=LIFETIME):
    return np.mean((abs(fit.lifetime - lifetime) < fit.lifetime_err)[0, fit.ok])


@pytest.mark.parametrize(("sign", "edge"), [(1, "ramp"), (-1, "ramp"), (1, "exponential")])
@pytest.mark.parametrize(
    ("heights", "least_ok", "most_off"), [((300, 8000), 0.98, 0.002), ((40, 300), 0.97, 0.01)]
)
def test_pulses_with_pile_up_and_clipping_give_their_lifetime(heights, least_ok, most_off, sign, edge):
    pulses = digitised(10_000 if edge == "ramp" else 4000, heights, sign, edge=edge)
    fit = fit_pulses(pulses.y)
    assert fit.ok.mean() >= least_ok
    assert np.mean(abs(fit.lifetime[0, fit.ok] / LIFETIME - 1) > 0.1) <= most_off
    assert 0.64 <= coverage(fit) <= 0.72
    assert np.mean((fit.start > pulses.onsets + 8) & (fit.stop < pulses.seconds)) > 0.99
    assert np.mean(np.sign(fit.amplitude) == sign) > 0.99
    assert_array_equal(fit.origin[fit.ok], fit.start[fit.ok])


@pytest.mark.parametrize(("rise", "edge"), [(2, "ramp"), (50, "ramp"), (200, "ramp"), (30, "exponential")])
def test_rises_may_be_short_or_long(rise, edge):
    fit = fit_pulses(digitised(1000, (300, 8000), rise=rise, edge=edge).y)
    assert fit.ok.mean() > 0.98
    assert 0.63 < coverage(fit) < 0.73


def test_germanium_pulses_need_their_baseline_even_on_a_tail():
    y = germanium(400).y
    errors = abs(fit_pulses(y).lifetime[0] / GERMANIUM_LIFETIME - 1)
    on_tails = y[:, :100].mean(axis=1) > 13_100
    assert np.median(errors) < 0.03
    assert np.median(errors[on_tails]) < 0.03 < on_tails.mean()
    assert np.median(abs(fit_pulses(y, baseline=False).lifetime / GERMANIUM_LIFETIME - 1)) > 3 * np.median(
        errors
    )


@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_curve_with_no_pulse_has_no_signal(memory):
    y = 100 + lfilter([1], [1, -memory], np.random.default_rng(0).normal(0, 4, (1000, 2100)))[:, 100:]
    y[:100] += 500 * np.exp(-X / 300)  # only the tail of an earlier one
    fit = fit_pulses(y)
    assert np.mean(fit.status == Status.NO_SIGNAL) > 0.99
    assert np.median(fit.offset[100:]) == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("kind", ["gaps", "counts", "short", "exact", "uneven", "coarse"])
def test_other_kinds_of_pulse(kind):
    rng, x, lifetime = np.random.default_rng(1), X, LIFETIME
    if kind == "short":
        x, lifetime = X[:100], 6
    elif kind == "uneven":
        x = X + rng.uniform(-0.3, 0.3, 2000)
    mean = 20 + 300 * pulse(x - rng.uniform(0.2, 0.4, (300, 1)) * len(x), 2, lifetime)
    y = mean if kind == "exact" else rng.poisson(mean) if kind == "counts" else rng.normal(mean, 2)
    if kind == "gaps":
        y[rng.random(y.shape) < 0.05] = np.nan
    elif kind == "coarse":
        y = np.rint(y / 5).astype("u1")
    fit = fit_pulses(y, x, noise="poisson" if kind == "counts" else "gaussian")
    assert fit.ok.mean() > 0.98
    assert np.median(fit.lifetime[0, fit.ok]) == pytest.approx(lifetime, rel=0.01)


def test_a_pulses_bits_depend_on_that_pulse_alone():
    y, order = digitised(300, (40, 8000)).y, np.random.default_rng(2).permutation(300)[:111]
    assert_same_bits(fit_pulses(y[order], threads=1), fit_pulses(y, threads=2)[order])


def test_events_are_found_in_long_records():
    y, onsets = records(64, 200_000)
    fit, found, false = fit_events(y.reshape(8, 8, -1)), 0, 0
    for record, at in enumerate(onsets):
        own = fit[fit.record == record]
        follows = (own.start[:, None] > at) & (own.start[:, None] < at + 100)
        found, false = found + follows[own.ok].any(axis=0).sum(), false + (~follows.any(axis=1)).sum()
    assert found >= 0.99 * sum(map(len, onsets))
    assert false <= 0.005 * found
    assert 0.64 <= coverage(fit) <= 0.72


def test_events_do_not_depend_on_where_a_stretch_ends():
    y = records(1, 400_000, seed=1)[0][0]
    whole, later = fit_events(y), fit_events(y[64_000:])
    kept = whole[whole.start > 70_000], later[later.start > 6000]
    assert_allclose(kept[0].start, kept[1].start + 64_000, atol=16)
    assert_allclose((kept[0].rate - kept[1].rate) / kept[0].rate_err, 0, atol=1.5)


def test_a_batterys_recoveries_are_events():
    t = np.arange(20_000) % 2000 - 500.0
    loaded, resting = (t >= 0) & (t < 200), (t >= 200) | (np.arange(20_000) > 2000) & (t < 0)
    sag = 0.05 * -np.expm1(-2.5) * np.exp(-((t - 200) % 2000) / 80)
    volts = 3.7 - loaded * (0.1 + 0.05 * -np.expm1(-t.clip(0) / 80)) - resting * sag
    fit = fit_events(np.random.default_rng(3).normal(volts, 3e-4))
    assert_allclose(fit.start, 700 + 2000 * np.arange(10), atol=40)
    assert fit.ok.all()
    assert_allclose(fit.lifetime, 80, 0.03)


def test_a_record_of_noise_has_no_events():
    with pytest.warns(UserWarning, match="No record has a pulse"):
        assert fit_events(np.random.default_rng(4).normal(size=(2, 50_000))).lifetime.shape == (1, 0)


def test_a_classroom_airs_out_on_four_evenings(data, tmp_path):
    fit = fastexp.load(fastexp.fit_file(data / "tables/classroom_co2.csv", tmp_path / "fit.h5", events=True))
    evenings = fit[fit.ok & (fit.stop - fit.start > 5 * 3600)]
    assert_allclose(evenings.start / 3600, [14, 38, 62, 86], atol=0.5)
    assert ((evenings.lifetime > 0.75 * 3600) & (evenings.lifetime < 1.65 * 3600)).all()
    assert (fit.lifetime[0, fit.ok] > 0).all()


def test_the_finder_stays_within_its_arrays_and_gives_windows_in_order():
    """Called from Python, its parts run on NumPy, which checks the indices."""
    rng = np.random.default_rng(5)
    for samples in [*range(1, 70), 255, 256, 257, 1000, 3001]:
        for _ in range(6):
            steps = (rng.random(samples) < 0.02) * rng.normal(0, 100, samples)
            y = np.convolve(steps, np.exp(-np.arange(samples) / rng.uniform(1, 99)))[:samples]
            y = np.where(rng.random(samples) < rng.choice([0, 0.3]), np.nan, np.rint(rng.normal(y)))
            room, marks = np.zeros(scales.room_for(samples)), np.zeros(edges.MARKS * samples, int)
            _, slopes, sizes, table = scales.rooms(room, samples)
            scales.survey(y, 0, 8, room)
            power, sign = scales.choose(table)
            if sign:
                noise, means = (
                    table[power * scales.MEASURES + scales.NOISE],
                    scales.means_at(room, samples, 0, power),
                )
                found = edges.cut(y, means, slopes, sizes, sign, noise, 1 << power, marks)
                onsets, firsts, ends = marks.reshape(-1, edges.MARKS)[:found].T
                assert ((onsets >= 0) & (onsets < firsts) & (firsts < ends) & (ends <= samples)).all()
                assert (ends[:-1] <= firsts[1:]).all()


def test_a_sharp_step_does_not_turn_a_records_polarity():
    y, (onsets,) = records(1, 100_000)
    assert fit_events(y - 300 * (np.arange(100_000) // 9001)).ok.sum() >= 0.97 * len(onsets)


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("count", [3, 600])
def test_what_lies_beyond_a_window_in_memory_changes_no_bit(dtype, count):
    y = digitised(count, (300, 8000)).y.astype(dtype)
    among_others = np.full((count + 1, 2500), 32_000 if "i" in dtype else 1e30, dtype)
    among_others[:-1, :2000] = y
    fit = fit_pulses(y, threads=1)
    assert_same_bits(fit_pulses(among_others[:-1, :2000], threads=1), fit)
    assert_same_bits(fit_pulses(y[::-1], threads=1)[::-1], fit)

"""TDMS files, as npTDMS writes them."""

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from support.input_files import read, refusal

import fastexp
from fastexp._inputs.inputs import open_curves

X = -0.002 + 0.001 * np.arange(60)
TAU = np.array([0.01, 0.02])
Y = 100 + 5000 * np.exp(-X / TAU[:, None])
WAVE = {"wf_start_offset": -0.002, "wf_increment": 0.001, "unit_string": "V"}
START = np.datetime64("2024-03-01T10:00:00", "us")


@pytest.fixture
def saved(tmp_path):
    def save(*channels):
        with TdmsWriter(tmp_path / "in.tdms") as writer:
            for cut in (slice(25), slice(25, None)):
                writer.write_segment(
                    [ChannelObject(g, name, y[cut], about) for g, name, y, about in channels]
                )
        return tmp_path / "in.tdms"

    return save


def test_a_group_is_fitted_with_its_time_base_and_scaling(saved, tmp_path):
    scaled = {"NI_Scaling_Status": "unscaled", "NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scaled |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 10.0}
    raw = np.round((Y[1] - 10) / 0.5).astype(np.int16)
    path = saved(("run", "X", Y[0], WAVE), ("run", "Dev1/ai1", raw[:50], WAVE | scaled))
    fit = fastexp.load(fastexp.fit_file(path, tmp_path / "fit.h5", origin=0)).to_dataframe()
    np.testing.assert_allclose(fit[["lifetime_1", "amplitude_1"]].T, [TAU, [5000] * 2], 1e-3)
    assert fit.channel.tolist() == ["X", "Dev1/ai1"] and fit.dof.tolist() == [57, 47]
    assert (fit.attrs["units"]["lifetime_1"], fit.attrs["units"]["offset"]) == ("s", "V")
    np.testing.assert_array_equal(read(path, dataset="X")[0], Y[0])
    with open_curves(path) as curves:
        np.testing.assert_array_equal(curves.y.read((slice(0, 1), slice(20, 30))), Y[:1, 20:30])
        assert np.isnan(curves.y.read((slice(1, 2), slice(55, 60)))).all()


def test_groups_that_are_alike_are_fitted_together(saved, tmp_path):
    shots = [(f"shot {n}", WAVE | {"wf_start_time": START + np.timedelta64(n, "s")}) for n in range(3)]
    path = saved(*((shot, name, y, about) for shot, about in shots for name, y in zip("ab", Y, strict=True)))
    fit = fastexp.load(fastexp.fit_file(path, tmp_path / "fit.h5")).to_dataframe()
    np.testing.assert_allclose(fit.lifetime_1, np.tile(TAU, 3), 1e-4)
    assert fit.group.tolist()[::2] == [shot for shot, _ in shots]
    np.testing.assert_array_equal(fit.start_time[::2], START + np.arange(3) * 10**6)
    np.testing.assert_array_equal(read(path, dataset="shot 1")[0], Y)


@pytest.mark.parametrize("time", [X - X[0], START + np.arange(60) * 1000])
def test_a_channel_of_times_is_x(saved, time):
    y, x, curves = read(
        saved(("g", "Time", time, {"unit_string": "s"}), ("g", "a", Y[0], {"wf_increment": 1.0}))
    )
    np.testing.assert_array_equal(y, Y[:1])
    np.testing.assert_allclose(x, X - X[0])
    assert curves.axes[1].units == "s"


def test_channels_with_other_time_bases_are_not_mixed(saved):
    fast = WAVE | {"wf_increment": 2.0, "wf_start_offset": 0.0, "wf_xunit_string": "ms"}
    path = saved(("g", "a", Y[0], WAVE), ("g", "b", Y[1], fast), ("g", "c", Y[0], fast))
    assert "/g/a (60,) and /g/b,c (2, 60)" in refusal(path)
    _, x, curves = read(path, dataset="b,c")
    assert (x[1], curves.axes[1].units) == (2, "ms")


def test_no_time_base_is_made_up_and_a_cut_file_says_so(saved):
    assert "no x" in refusal(saved(("g", "a", Y[0], {})))
    path = saved(("g", "a", Y[0], WAVE))
    path.write_bytes(path.read_bytes()[:-80])
    y, _, curves = read(path)
    np.testing.assert_array_equal(y, Y[:1, :50])
    assert "cut short" in curves.advice[0]

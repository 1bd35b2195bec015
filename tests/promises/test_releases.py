"""A program written against a release keeps working, and a file written by one opens whole.

Each folder here was written by its release, with tests/support/release.py, and is never changed.
"""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner
from support.release import command_line, everything_in, fit_kind, interface

import fastexp

RELEASES = {
    path.parent: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/interface.json")
}
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
each_result = pytest.mark.parametrize(
    ("folder", "kind"),
    [
        pytest.param(folder, kind, id=f"{folder.name}-{kind}")
        for folder, promised in RELEASES.items()
        for kind in promised["kinds"]
    ],
)


def as_loaded_then(folder, kind):
    with np.load(folder / "loaded.npz") as loaded:
        return {name.partition("/")[2]: loaded[name] for name in loaded if name.startswith(f"{kind}/")}


def command(*arguments):
    done = CliRunner().invoke(command_line, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@each_release
def test_every_released_name_takes_the_calls_that_it_took(folder):
    today = interface()["names"]
    for name, then in RELEASES[folder]["names"].items():
        assert name in today
        if then is None:
            continue
        # The default tolerance has risen, which keeps every result well within a fiftieth of an error bar.
        now = today[name]
        then = [[*each[:2], "0.01"] if each[::2] == ["tolerance", "0.001"] else each for each in then]
        by_place = [argument for argument in then if argument[1].startswith("POSITIONAL")]
        assert now[: len(by_place)] == by_place, name
        assert [argument for argument in then if argument not in now] == [], name
        required = [new for new in now if new not in then and new[2] is None and "VAR" not in new[1]]
        assert required == [], name


@each_release
def test_every_released_command_flag_and_status_code_is_kept(folder):
    today, then = interface(), RELEASES[folder]
    for name, flags in then["flags"].items():
        assert {flag: today["flags"][name].get(flag) for flag in flags} == flags, name
    assert list(today["statuses"].items())[: len(then["statuses"])] == list(then["statuses"].items())


@each_result
def test_a_released_result_loads_whole(folder, kind):
    now = everything_in(fastexp.load(folder / f"{kind}.h5"))
    for name, then in as_loaded_then(folder, kind).items():
        if name == "advice":
            assert list(now[name]) == then.tolist()
        else:
            np.testing.assert_allclose(now[name], then, 1e-12, err_msg=name, strict=True)


@each_result
def test_a_released_result_is_described_and_exported_with_its_columns_first(folder, kind, tmp_path):
    path, then = folder / f"{kind}.h5", as_loaded_then(folder, kind)
    assert "lifetime" in command("info", path)
    command("export", path, "-o", tmp_path / "all.csv")
    titles, *rows = (tmp_path / "all.csv").read_text(encoding="utf-8").splitlines()
    assert f"{titles},".startswith(RELEASES[folder]["columns"][kind] + ",")
    assert len(rows) == then["status"].size
    command("export", path, "-o", tmp_path / "all.tif")
    command("export", path, "-o", tmp_path / "map.nii", "--map", "lifetime_1")
    image = nibabel.load(tmp_path / "map.nii")
    expected = np.where(then["ok"], then["lifetime"][0], np.nan)
    np.testing.assert_allclose(image.get_fdata().ravel(), expected.ravel(), 1e-6)
    if kind == "volume":
        np.testing.assert_allclose(image.affine, nibabel.load(folder / "volume.nii").affine, atol=1e-6)


@each_result
def test_a_released_call_gives_its_result_to_a_fiftieth_of_an_error_bar(folder, kind, tmp_path, monkeypatch):
    source, keywords = RELEASES[folder]["kinds"][kind]
    for name in [source] if isinstance(source, str) else source:
        shutil.copy(folder / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    fit, then = fastexp.load(fit_kind(source, "fit.h5", keywords)), as_loaded_then(folder, kind)
    ok = then["ok"]
    np.testing.assert_array_equal(fit.ok, ok, strict=True)
    assert ok.any()
    for name in {"rate", "amplitude", "offset", "frequency", "phase", "beta", "scatter"} & then.keys():
        found = np.asarray(getattr(fit, name))
        assert found.shape == then[name].shape
        # A parameter that was held, or that met a bound, has no error bar.
        allowed = np.nan_to_num(then[f"{name}_err"]) / 50 + 1e-9 * np.nan_to_num(np.abs(then[name]))
        same = (np.abs(found - then[name]) <= allowed) | (np.isnan(found) & np.isnan(then[name]))
        assert (same | ~ok).all(), name

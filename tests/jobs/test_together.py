"""Rates that are learnt from several inputs at once."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from support.jobs import (
    X,
    call,
    names_in,
    parts_of,
    run,
    run_on_two_ranks,
    run_shards_at_once,
    save_stack,
    started,
    wait_until,
)

import fastexp
from bench.dishes import FRACTIONS, LIFETIMES, PERIOD, write_dish, write_study
from bench.pulse_models import digitised
from fastexp._jobs.study import together

OF_DISHES = ("--terms", 2, "--noise", "poisson", "--irf", "irf", "--period", PERIOD, "--together")
BY_CELL = ("--regions", "{stem}_cells.npy")
pytestmark = pytest.mark.filterwarnings("ignore::fastexp.FitWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mixtures(count, seed, x=X, rates=(2.0, 0.4), noise=5):
    rng = np.random.default_rng(seed)
    return rng.normal(20 + rng.uniform(100, 900, (count, 2)) @ np.exp(-np.outer(rates, x)), noise)


def saved(*counts):
    return [save_stack(f"s{seed}.h5", mixtures(count, seed)) for seed, count in enumerate(counts)]


def results(folder="fits"):
    return [fastexp.load(path) for path in sorted(Path(folder).glob("*.fit.h5"))]


@pytest.mark.parametrize(("delay", "flags"), [(0, ()), (0.05, ("--irf-shift", "fit"))])
def test_twelve_dishes_give_a_row_for_each_cell_with_its_fraction(delay, flags):
    dishes = write_study(Path(), delay)
    call("fit", *dishes, *OF_DISHES, *BY_CELL, *flags, "--map", "fraction", "-o", "cells.csv")
    table = pd.read_csv("cells.csv")
    assert table.groupby("file").size().to_dict() == {name: cells for name, (_, cells) in dishes.items()}
    assert table.status.isin(["OK", "AT_BOUND"]).all()
    assert table.lifetime_1.nunique() == 1
    assert_allclose(table[["lifetime_1", "lifetime_2"]].iloc[0], LIFETIMES, 0.02)
    means = table.groupby(table.file.map(lambda name: dishes[name][0])).fraction_1.mean()
    assert_allclose(means, FRACTIONS, atol=0.02)


def test_faint_pixels_on_other_grids_and_responses_each_keep_their_background():
    dishes = [Path(f"d{number}.h5") for number in range(3)]
    for k, (path, samples, width) in enumerate(zip(dishes, (256, 128, 200), (0.09, 0.15, 0.12), strict=True)):
        write_dish(path, (96, 84 + 12 * k), 0.2 + 0.2 * k, k, samples=samples, width=width, photons=200)
    call("fit", *dishes, *OF_DISHES, "--offset", "pooled", "--mask", "{stem}_cells.npy", "-o", "fits/")
    for fit, samples in zip(results(), (256, 128, 200), strict=True):
        lifetimes, errors = fit.lifetime[:, fit.ok][:, 0], fit.lifetime_err[:, fit.ok][:, 0]
        assert (abs(lifetimes - LIFETIMES) < 3 * errors).all()
        assert (errors < 0.05 * lifetimes).all()
        assert np.median(fit.offset[fit.ok]) == pytest.approx(5 / samples, rel=0.3)


@pytest.mark.parametrize("options", [{}, {"noise": "poisson"}, {"rates": [None, 0.4]}, {"binning": 1}])
def test_equal_grids_give_the_rates_and_errors_of_the_stacked_curves(options):
    y = np.rint(mixtures(240, 0)).clip(0).reshape(4, 6, 10, -1)
    inputs = [save_stack(f"s{number}.h5", image) for number, image in enumerate(y)]
    fastexp.fit_file(inputs, "fits", 2, together=True, **options)
    stacked = fastexp.fit(X, y, 2, shared=True, **options)
    for number, fit in enumerate(results()):
        assert_allclose(fit.rate, stacked.rate[:, number], 1e-5)
        assert_allclose(fit.rate_err, stacked.rate_err[:, number], 1e-2)
        assert_allclose(fit.amplitude, stacked.amplitude[:, number], 1e-4)


def test_other_grids_give_scipys_joint_optimum_in_any_order():
    grids = X, np.geomspace(0.02, 8, 30), np.tile(X[:40], (5, 1)) * np.linspace(0.8, 1.2, 5)[:, None]
    curves = [mixtures(5, 0, grids[0]), mixtures(3, 1, grids[1])]
    curves.append(np.concatenate([mixtures(1, 2 + k, x) for k, x in enumerate(grids[2])]))
    inputs = [save_stack(f"s{k}.h5", y, x) for k, (x, y) in enumerate(zip(grids, curves, strict=True))]

    def residuals(rates):
        for grid, y in zip(grids, curves, strict=True):
            for x, own in zip(np.broadcast_to(grid, y.shape), y, strict=True):
                design = np.exp(-np.outer(x, [0, *rates]))
                yield from design @ np.linalg.lstsq(design, own)[0] - own

    best = least_squares(lambda rates: list(residuals(rates)), [2, 0.4], xtol=1e-12).x
    for folder, order in ("fits", inputs), ("reversed", inputs[::-1]):
        fastexp.fit_file(order, folder, 2, together=True, dataset="y", x="x")
    fits = results() + results("reversed")
    assert (abs(fits[0].rate[:, 0] - best) < 0.02 * fits[0].rate_err[:, 0]).all()
    assert len({fit.rate[:, 0].tobytes() for fit in fits}) == 1


def test_a_few_wrong_curves_in_one_input_are_left_out_of_the_rates():
    inputs = saved(60, 60)
    save_stack(inputs[1], np.r_[mixtures(57, 1), 3 * mixtures(3, 2, rates=(5, 0.1))])
    with pytest.warns(UserWarning, match="^Left out of the shared rates: 3 of 120"):
        fastexp.fit_file(inputs, "fits", 2, together=True)
    fit = results()[1]
    assert_allclose(fit.rate[:, 0], [2, 0.4], 0.01)
    assert fit.ok.tolist() == [True] * 57 + [False] * 3


def test_an_input_with_other_rates_is_named():
    inputs = saved(30, 30, 30)
    save_stack(inputs[1], mixtures(30, 1, rates=(2, 0.55)))
    with pytest.warns(UserWarning, match=r"do not suit 1 of 3 inputs.*: s1\.h5\."):
        fastexp.fit_file(inputs, "fits", 2, together=True)
    (advice,) = results()[1].advice
    assert advice.startswith("This input does not have the rates that it shares")


def test_inputs_with_other_noise_have_error_bars_of_their_own():
    inputs = [save_stack(f"s{k}.h5", mixtures(400, k, noise=noise)) for k, noise in enumerate((4, 4, 8))]
    with pytest.warns(UserWarning, match=r"scatter about the fit differs.* in s2\.h5"):
        fastexp.fit_file(inputs, "fits", 2, together=True)
    fits = results()
    for fit in fits:
        assert 0.6 < np.mean(abs(fit.offset - 20) < fit.offset_err) < 0.76
        assert_allclose(fit.rate_err[:, 0], fits[0].rate_err[:, 0], 1e-5)


def test_export_warns_of_a_result_from_an_earlier_set_of_inputs():
    inputs = saved(4, 5, 6)
    for some in inputs, inputs[::2]:
        fastexp.fit_file(some, "fits", 2, together=True, overwrite=True)
    with pytest.warns(
        UserWarning, match=r"s0\.fit\.h5 and .*s1\.fit\.h5 were fitted with --together, but not"
    ):
        call("export", *sorted(Path("fits").iterdir()), "-o", "all.csv")


def test_a_large_input_with_damage_is_left_out_of_its_labels_rates():
    y = np.tile(mixtures(100, 0), (120, 1))
    inputs = [
        save_stack(f"s{k}.h5", y[:count], storage={"fletcher32": True}) for k, count in enumerate((50, None))
    ]
    with Path(inputs[1]).open("r+b") as file:
        file.seek(3_000_000)
        file.write(bytes(100))
    with pytest.raises(ValueError, match=r"1 of 2 inputs failed: s1\.h5"):
        fastexp.fit_file(inputs, "all.csv", 2, together=True, shared_by=1)
    assert len(pd.read_csv("all.csv")) == 50


def test_channels_are_matched_by_their_labels_in_all_inputs():
    rates, labels = {3: 0.3, 7: 0.5, 9: 0.8}, [np.repeat([7, 9], 10), np.repeat([3.0, 7.0], 12)]
    for k, own in enumerate(labels):
        y = 500 * np.exp(-np.outer([rates[label] for label in own], X))
        save_stack(f"s{k}.h5", np.random.default_rng(k).normal(y, 5), channel=own)
    fastexp.fit_file(["s0.h5", "s1.h5"], "fits", together=True, shared_by="channel", dataset="y", x="x")
    first, second = results()
    assert first.rate[0, 0] == second.rate[0, -1]
    for fit, own in zip((first, second), labels, strict=True):
        assert_allclose(fit.rate[0], [rates[label] for label in own], 0.01)


@pytest.mark.parametrize("options", [{"window": "pulse"}, {"events": True}])
def test_pulses_in_several_inputs_share_one_lifetime(options):
    for seed in range(2):
        np.save(f"p{seed}.npy", digitised(40, (300, 3000), seed=seed).y)
    table = pd.read_csv(fastexp.fit_file(["p0.npy", "p1.npy"], "all.csv", step=1, together=True, **options))
    assert table.lifetime_1[table.status == "OK"].unique() == pytest.approx([200], 1e-3)


def test_a_changed_input_or_set_of_inputs_makes_all_results_stale(fitted):
    inputs = saved(4, 5, 6)
    command = ("fit", *inputs, "--terms", 2, "--together", "-o", "fits/")
    call(*command)
    rates = results()[0].rate
    Path("fits/s1.fit.h5").unlink()
    fitted.clear()
    for _ in range(2):
        call(*command)
        assert fitted == ["s1.h5"]
    assert (results()[1].rate[:, 0] == rates[:, 0]).all()
    more = save_stack("s3.h5", mixtures(7, 3))
    for changed in (*command, more), (command[0], *command[2:]):
        assert "--overwrite" in call(*changed, status=2).stderr
    save_stack(inputs[2], mixtures(6, 9))
    assert "s0.fit.h5, s1.fit.h5, s2.fit.h5" in call(*command, status=2).stderr
    assert fitted == ["s1.h5"]
    call(*command, "--overwrite")
    assert (results()[0].rate != rates).all()
    assert names_in(Path("fits")) == [f"s{k}.fit.h5" for k in range(3)]


@pytest.mark.parametrize("fault", ["unopened", "unread"])
def test_a_bad_input_has_no_part_and_once_mended_changes_all_rows(fault):
    inputs = saved(4, 500, 6)
    save_stack(inputs[1], mixtures(500, 1), storage={"compression": "gzip", "fletcher32": True})
    whole = Path(inputs[1]).read_bytes()
    Path(inputs[1]).write_bytes(
        whole[:900] if fault == "unopened" else whole[:50_000] + bytes(99) + whole[50_099:]
    )
    flags = ("--terms", 2, "--together", "-o")
    assert "1 of 3 inputs failed: s1.h5" in call("fit", *inputs, *flags, "all.csv", status=2).stderr
    call("fit", *inputs[::2], *flags, "two.csv")
    assert Path("all.csv").read_bytes() == Path("two.csv").read_bytes()
    Path(inputs[1]).write_bytes(whole)
    call("fit", *inputs, *flags, "all.csv")
    assert pd.read_csv("all.csv").rate_1.nunique() == 1
    assert not Path("all.csv.parts").exists()


def test_few_curves_are_printed_with_their_common_lifetimes():
    inputs = saved(2, 3)
    call("fit", *inputs, "--terms", 2, "-o", ".")
    printed = call("fit", *inputs, "--terms", 2, "--together").stdout
    fastexp.fit_file(inputs, "fits", 2, together=True)
    assert printed.count(f"{results()[0].lifetime[1, 0]:.2f}"[:3]) >= 5
    assert printed != call("fit", *inputs, "--terms", 2, "--shared").stdout


def test_what_cannot_go_together_is_refused():
    np.savetxt("ms.csv", np.c_[X, mixtures(2, 0).T], delimiter=",", header="t (ms),a,b", comments="")
    with pytest.raises(ValueError, match=r"ms in ms\.csv, and ns in s0\.h5"):
        fastexp.fit_file(["ms.csv", *saved(2)], "all.csv", together=True)
    with pytest.raises(ValueError, match="named twice"):
        fastexp.fit_file(["s0.h5", Path("s0.h5").absolute()], "all.csv", together=True)
    with pytest.raises(ValueError, match="shared_by cannot go with regions"):
        fastexp.fit(X, mixtures(4, 0), shared_by=[1, 1, 2, 2], regions=[1, 2, 3, 3])
    for options in {"terms": "auto"}, {"shared": False}, {"stretched": True}, {"method": "integral"}:
        with pytest.raises(ValueError, match="cannot go with"):
            fastexp.fit_file(saved(2, 2), "all.csv", together=True, **options)


def test_a_merge_takes_no_shard_from_before_an_input_changed():
    inputs, options = saved(4, 5), {"terms": 2, "together": True}
    fastexp.fit_file(inputs, "all.csv", shard=(0, 2), **options)
    save_stack(inputs[1], mixtures(5, 9))
    fastexp.fit_file(inputs, "all.csv", shard=(1, 2), **options)
    with pytest.raises(ValueError, match="for I = 0"):
        fastexp.merge("all.csv")
    fastexp.fit_file(inputs, "all.csv", shard=(0, 2), **options)
    os.utime(inputs[1], (0, 0))
    with pytest.raises(ValueError, match="since the rates were learnt"):
        fastexp.merge("all.csv")


@pytest.mark.parametrize("how", [BY_CELL, ("--offset", 0.02)])
def test_threads_shards_dask_and_mpi_give_one_table_after_a_kill(how, client, monkeypatch):
    inputs = [Path(f"d{number:02}.h5") for number in range(16)]
    for number, path in enumerate(inputs):
        write_dish(path, (12, 60 if number == 3 else 12), FRACTIONS[number % 2], number, samples=64)
    command = (*inputs, *OF_DISHES, *how, "--part-size", "30kB", "-o")
    call("fit", *command, "expected.csv")
    run_shards_at_once(3, *command, "shards.csv")
    fastexp.merge("shards.csv")
    call("fit", *command, "dask.csv", "--scheduler", client.scheduler.address)
    run_on_two_ranks(*command, "mpi.csv")
    with started("fit", *command, "killed.csv") as process:
        wait_until(lambda: len(parts_of("killed.csv", "*.rows")) >= 2)
        process.kill()
    kept = len(parts_of("killed.csv", "*.rows"))
    monkeypatch.delattr(together, "_contributors")  # The rates are not learnt again.
    assert f"{kept} already done" in call("fit", *command, "killed.csv").stderr
    assert "already complete" in run("fit", *command, "killed.csv").stderr
    for name in ("shards", "dask", "mpi", "killed"):
        assert Path(f"{name}.csv").read_bytes() == Path("expected.csv").read_bytes(), name
    assert not list(Path().glob("*.parts"))

"""Several inputs in one call."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pyarrow.parquet
import pytest
from support.jobs import (
    X,
    call,
    decays,
    names_in,
    parts_of,
    rows,
    run,
    run_on_two_ranks,
    save_stack,
    started,
    wait_until,
)
from support.same_fit import assert_same_bits

import fastexp
from fastexp._fitting.advice import advise
from fastexp._jobs.folder import PartsFolder

pytestmark = pytest.mark.filterwarnings("ignore::fastexp.FitWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stacks(*shapes):
    return [save_stack(f"s{seed:02}.h5", decays(shape, seed)) for seed, shape in enumerate(shapes)]


def test_one_table_has_the_rows_of_inputs_of_any_shape_as_export_gives_them():
    shapes = (3,), (2, 2), ()
    inputs = stacks(*shapes)
    call("fit", *inputs, "-o", "all.csv", "--map", "mean_lifetime")
    table = rows("all.csv")
    assert list(table[0])[:4] == ["file", "dim_0", "dim_1", "rate_1"]
    assert [row["file"] for row in table] == [inputs[0]] * 3 + [inputs[1]] * 4 + [inputs[2]]
    assert [row["dim_1"] for row in table] == ["", "", "", "0", "1", "0", "1", ""]
    alone = [fastexp.fit(X, decays(shape, seed)) for seed, shape in enumerate(shapes)]
    assert [float(row["rate_1"]) for row in table] == [rate for fit in alone for rate in fit.rate.ravel()]
    assert [float(row["mean_lifetime"]) for row in table[:3]] == list(alone[0].mean_lifetime())
    assert not Path("all.csv.parts").exists()

    fastexp.fit_file(inputs, "fits")
    assert_same_bits(fastexp.load("fits/s01.fit.h5"), alone[1])
    call("export", *sorted(Path("fits").iterdir()), "-o", "again.csv", "--map", "mean_lifetime")
    assert Path("again.csv").read_bytes() == Path("all.csv").read_bytes()

    typed = pyarrow.parquet.read_table(fastexp.fit_file(inputs, "all.parquet", map="mean_lifetime"))
    assert typed.column_names == list(table[0])
    assert typed["dim_1"].to_pylist() == [None, None, None, 0, 1, 0, 1, None]
    assert typed["status"].to_pylist() == ["OK"] * 8
    assert typed.schema.field("lifetime_1").metadata == {b"units": b"ns"}


def test_inputs_with_other_units_and_kinds_of_label_keep_their_own():
    for name, header in (("a.csv", "t (ms),left,right"), ("b.csv", "t (s),1,2")):
        np.savetxt(name, np.column_stack([X, decays((2,)).T]), delimiter=",", header=header, comments="")
    with pytest.warns(UserWarning, match="differ in their units"):
        table = pyarrow.parquet.read_table(fastexp.fit_file(["a.csv", "b.csv"], "all.parquet"))
    assert table["lifetime_1_units"].to_pylist() == ["ms", "ms", "s", "s"]
    assert not table.schema.field("lifetime_1").metadata
    assert table.column(1).to_pylist() == ["left", "right", "1", "2"]


def test_each_input_has_its_own_regions_and_their_rows_count_the_pixels():
    Path("day").mkdir()
    labels = {"a": np.array([[1, 1, 0], [4, 4, 4]]), "b": np.array([[2], [2]])}
    for name, own in labels.items():
        save_stack(f"day/{name}.h5", decays(own.shape))
        np.save(f"day/{name}_cells.npy", own)
    for number, spec in enumerate(("day/{stem}_cells.npy", "{stem}_cells.npy")):
        call("fit", "day/a.h5", "day/b.h5", "--regions", spec, "-o", f"{number}.csv")
        table = rows(f"{number}.csv")
        assert [(row["region"], row["pixels"]) for row in table] == [("1", "2"), ("4", "3"), ("2", "2")]
    assert float(table[1]["rate_1"]) == pytest.approx(fastexp.fit(X, decays((2, 3))[1].sum(0)).rate[0], 1e-4)


def test_a_bad_input_is_left_out_and_a_rerun_fits_only_that(fitted):
    inputs = stacks((2,), (2,), (2,))
    Path(inputs[1]).write_bytes(Path(inputs[1]).read_bytes()[:900])
    assert "1 of 3 inputs failed: s01.h5" in call("fit", *inputs, "-o", "all.csv", status=2).stderr
    assert {row["file"] for row in rows("all.csv")} == {inputs[0], inputs[2]}
    save_stack(inputs[1], decays((2,)))
    fitted.clear()
    for _ in range(2):
        call("fit", *inputs, "-o", "all.csv")
        assert fitted == [inputs[1]]
        assert len(rows("all.csv")) == 6
    assert "--overwrite" in call("fit", *inputs, "-o", "all.csv", "--offset", 0, status=2).stderr
    save_stack(inputs[0], decays((5,)))
    assert "--overwrite" in call("fit", *inputs, "-o", "all.csv", status=2).stderr


def test_export_names_a_bad_result_and_writes_the_rest():
    fastexp.fit_file(stacks((2,), (3,)), "fits")
    with pytest.raises(ValueError, match=r"1 of 3 inputs failed: s00\.h5"):
        call("export", "fits/s00.fit.h5", "s00.h5", "fits/s01.fit.h5", "-o", "all.csv")
    assert len(rows("all.csv")) == 5


@pytest.mark.parametrize("options", [{}, {"regions": "all"}])
def test_a_rerun_into_a_folder_fits_what_is_missing_and_refuses_other_options(options, fitted):
    inputs = stacks((2,), (2,), (2,))
    fastexp.fit_file(inputs, "fits", **options)
    Path("fits/s01.fit.h5").unlink()
    fitted.clear()
    fastexp.fit_file(inputs, "fits", **options)
    assert fitted == [inputs[1]]
    with pytest.raises(ValueError, match=r"(?s)3 of 3 inputs failed.*--overwrite"):
        fastexp.fit_file(inputs, "fits", offset=0, **options)


@pytest.mark.parametrize("output", ["all.csv", "fits/"])
def test_shards_share_small_inputs_and_the_parts_of_a_large_one(output, fitted):
    inputs = stacks(*[(2,)] * 6, (300,))
    fastexp.fit_file(inputs, "expected.csv")
    for index in range(3):
        if index:
            with pytest.raises(ValueError, match=f"for I = {index}"):
                fastexp.merge(output)
        fitted.clear()
        fastexp.fit_file(inputs, output, shard=(index, 3), part_size="5kB")
        assert fitted == [inputs[index], inputs[index + 3], inputs[6]]
    if output == "fits/":
        fastexp.merge("fits/s00.fit.h5")  # as scripts for release 1.1.0 do
    for _ in range(2):
        fastexp.merge(output)
    if output == "fits/":
        assert names_in(Path(output)) == [f"s0{number}.fit.h5" for number in range(7)]
        call("export", *sorted(Path(output).iterdir()), "-o", "all.csv")
    assert Path("all.csv").read_bytes() == Path("expected.csv").read_bytes()


def test_a_merge_takes_nothing_from_other_options_or_a_changed_input():
    inputs = stacks((2,), (2,))
    fastexp.fit_file(inputs, "all.csv", shard=(0, 2), offset=0)
    fastexp.fit_file(inputs, "all.csv", shard=(1, 2))
    with pytest.raises(ValueError, match="for I = 0"):
        fastexp.merge("all.csv")
    fastexp.fit_file(inputs, "all.csv", shard=(0, 2))
    save_stack(inputs[1], decays((3,)))
    with pytest.raises(ValueError, match=r"s01\.h5 has changed"):
        fastexp.merge("all.csv")
    fastexp.fit_file(inputs, "all.csv", shard=(1, 2))
    assert len(rows(fastexp.merge("all.csv"))) == 5


def test_workers_take_whole_inputs_and_the_same_advice_comes_once():
    inputs = stacks(*[(200,)] * 3, (900,))
    fastexp.fit_file(inputs, "expected.csv")
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fastexp.fit_file(inputs, "all.csv", executor=pool, part_size="30kB")
    assert Path("all.csv").read_bytes() == Path("expected.csv").read_bytes()
    assert [str(each.message)[:44] for each in said] == ["4 of 4 inputs: The samples scatter as counts"]


@pytest.mark.parametrize("way", ["threads", "mpi"])
def test_a_killed_study_keeps_its_finished_inputs_and_ends_with_the_same_table(way):
    inputs = stacks(*[(20,)] * 100)
    fastexp.fit_file(inputs, "expected.csv")
    with started("fit", *inputs, "-o", "all.csv") as process:
        wait_until(lambda: len(parts_of("all.csv", "*.rows")) >= 3)
        process.kill()
    assert not Path("all.csv").exists()
    damaged, *kept = parts_of("all.csv", "*.rows")
    damaged.write_bytes(damaged.read_bytes().replace(b"OK", b"KO"))
    again = (
        run_on_two_ranks(*inputs, "-o", "all.csv") if way == "mpi" else run("fit", *inputs, "-o", "all.csv")
    )
    assert f"{len(kept)} already done" in again.stderr
    assert Path("all.csv").read_bytes() == Path("expected.csv").read_bytes()


def test_inputs_that_fit_alike_share_their_advice_and_an_odd_one_gets_its_own(monkeypatch):
    examined, usual = [], advise.advise
    monkeypatch.setattr(advise, "advise", lambda *given: examined.append(1) or usual(*given))
    y = decays((200,))
    inputs = [save_stack(f"s{number}.h5", y) for number in range(23)]
    inputs.append(save_stack("odd.h5", np.minimum(y, 500)))
    with pytest.warns(fastexp.FitWarning) as said:
        fastexp.fit_file(inputs, "all.csv")
    assert len(examined) == 7
    assert "inputs" in str(said[0].message).partition(":")[0]
    assert any(str(each.message).startswith("odd.h5: ") for each in said)


@pytest.mark.filterwarnings("ignore:The shared rates do not suit", "ignore:The scatter about the fit")
@pytest.mark.parametrize("shape", [(), (2, 3)])
@pytest.mark.parametrize("options", [{}, {"window": "peak"}, {"terms": "auto"}, {"together": True}])
def test_small_inputs_that_are_fitted_at_once_have_the_rows_of_their_own_results(shape, options):
    inputs = stacks(*[shape] * 5)
    save_stack(inputs[2], decays(shape), 2 * X)
    fastexp.fit_file(inputs, "all.csv", **options)
    call("export", *sorted(fastexp.fit_file(inputs, "fits", **options).iterdir()), "-o", "apart.csv")
    assert Path("all.csv").read_bytes() == Path("apart.csv").read_bytes()


def contents(path):
    """All of a result file but its references and its fingerprint, which names the plan of a job."""
    found = {}

    def note(name, node):
        attrs = {key: value for key, value in node.attrs.items() if not key.endswith("_LIST")}
        found[name] = re.sub(r'"fingerprint": "\w+"', "", repr(sorted(attrs.items())))
        if isinstance(node, h5py.Dataset):
            scales = [[scale.name for scale in axis.values()] for axis in node.dims]
            found[name] += repr((node.dtype, scales, np.asarray(node[()]).tolist()))

    with h5py.File(path) as file:
        note("", file)
        file.visititems(note)
    return found


@pytest.mark.filterwarnings("ignore:.*The response is about one sample wide")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window": "peak", "covariance": True},
        {"regions": "all"},
        {"irf": "{stem}.npy", "irf_shift": "fit"},
    ],
)
def test_each_small_result_in_a_folder_holds_what_a_fit_of_its_input_alone_writes(options):
    inputs = stacks((2, 3), (2, 3), (2, 3), (), (4,))
    save_stack(inputs[2], decays((2, 3)), 2 * X)
    for number, name in enumerate(inputs):
        np.save(Path(name).stem, np.exp(-((np.arange(X.size) - 1) ** 2) / (1 + number)))
    fastexp.fit_file(inputs, "fits", **options)
    assert len(names_in(Path("fits"))) == len(inputs)
    for name in inputs:
        alone = fastexp.fit_file(name, "alone.h5", overwrite=True, **options)
        assert contents(Path("fits", name).with_suffix(".fit.h5")) == contents(alone)


@pytest.mark.parametrize(("noise", "searches"), [("poisson", 6), ("gaussian", 20)])
def test_results_in_a_folder_share_the_lack_of_advice_but_no_advice(noise, searches, monkeypatch):
    examined, usual = [], advise.advise
    monkeypatch.setattr(advise, "advise", lambda *given: examined.append(1) or usual(*given))
    y = decays((200,))
    fastexp.fit_file([save_stack(f"s{number}.h5", y) for number in range(20)], "fits", noise=noise)
    assert len(examined) == searches
    assert bool(fastexp.load("fits/s19.fit.h5").advice) == (noise == "gaussian")


def test_one_busy_result_does_not_stop_those_that_are_written_with_it():
    inputs = stacks(*[(3,)] * 20)
    Path("fits/s05.fit.h5.parts").mkdir(parents=True)
    Path("fits/s05.fit.h5.parts/0123456789abcdef.draft").touch()
    with ThreadPoolExecutor(1) as other_job, ExitStack() as stack:
        claim = PartsFolder.of(Path("fits/s09.fit.h5")).claim(alone=True)
        other_job.submit(stack.enter_context, claim).result()
        with pytest.raises(ValueError, match=r"s09\.h5.*Another job"):
            fastexp.fit_file(inputs, "fits", noise="poisson")
    assert set(names_in(Path("fits"))) == {f"s{k:02}.fit.h5" for k in range(20) if k != 9}

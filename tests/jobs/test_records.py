"""Windows for each curve, and events, on their ways through files."""

import csv
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.jobs import parts_of, save_stack, started, wait_until
from support.same_fit import assert_same_bits

import fastexp
from bench.pulse_models import LIFETIME, digitised, records
from fastexp._cli import fastexp as command
from fastexp._inputs import long_x
from fastexp._limits import MAX_SAMPLES

PULSES = digitised(60, (300, 8000))
X, STARTS = np.arange(2000.0), np.ceil(PULSES.onsets) + 60
RECORDS, TIMES = records(3, 20_000)[0], np.arange(20_000.0)
MIDNIGHT = np.datetime64("2024-03-01T00:00:00")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def main(arguments):
    return command.main(arguments, standalone_mode=False)


def fitted(path, *flags):
    assert not main(["fit", str(path), *flags, "-o", "out.h5", "--overwrite", "--quiet", "--no-advice"])
    return fastexp.load("out.h5")


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("flags", "options", "is_own"),
    [
        ("--window pulse", {"window": "pulse"}, True),
        ("--window pulse --no-baseline", {"window": "pulse", "baseline": False}, True),
        ("--start first --stop 1900", {"window": (STARTS, 1900)}, True),
        (
            "--start first --stop last --baseline :150",
            {"window": (STARTS, STARTS + 300), "baseline": (None, 150)},
            True,
        ),
        (
            "--start 900 --baseline 0:150 --relative",
            {"window": (900, None), "baseline": (0, 150), "relative": True},
            False,
        ),
    ],
)
def test_flags_give_the_bits_of_memory_and_windows_are_stored_only_where_they_differ(flags, options, is_own):
    path = save_stack("in.h5", PULSES.y, X, first=STARTS, last=STARTS + 300)
    assert_same_bits(fitted(path, *flags.split()), fastexp.fit(X, PULSES.y, advice=False, **options))
    with h5py.File("out.h5") as file:
        assert ("start" in file, "record" in file, file.attrs["fastexp_format"]) == (
            is_own,
            False,
            1 + is_own,
        )
    main(["export", "out.h5", "-o", "out.csv"])
    assert ("stop" in rows_of("out.csv")[0]) == is_own


def test_events_take_sigma_a_mask_and_any_layout():
    sigma, mask = np.full(RECORDS.shape, 4.0), np.array([1, 0, 1])
    own_x = TIMES * np.array([[1], [2], [3]])
    path = save_stack("in.h5", RECORDS.T, TIMES, s=sigma.T, m=mask, own=own_x.T)
    expected = fastexp.fit(TIMES, RECORDS, events=True, sigma=sigma, mask=mask, advice=False)
    assert set(expected.record) == {0, 2}
    assert_same_bits(
        fitted(path, *["--events", "--dataset", "y", "--x", "x", "--sigma", "s", "--mask", "m"]), expected
    )
    expected = fastexp.fit(own_x, RECORDS, events=True, sigma=4, advice=False)
    assert_same_bits(
        fitted(path, *["--events", "--dataset", "y", "--x", "own", "--axis", "0", "--sigma", "4"]), expected
    )


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_an_event_s_row_names_its_record(name, capsys):
    table = pytest.importorskip("pandas").DataFrame({"time": TIMES} | dict(zip("abc", RECORDS, strict=True)))
    table.to_csv(name, index=False) if name.endswith("csv") else table.to_parquet(name)
    fastexp.fit_file(name, "out.csv", events=True)
    rows = rows_of("out.csv")
    assert {(row["record"], row["column"]) for row in rows} == {("0", "a"), ("1", "b"), ("2", "c")}
    assert np.median([float(row["lifetime_1"]) for row in rows]) == pytest.approx(LIFETIME, 0.01)
    main(["fit", name, "--events"])
    printed = capsys.readouterr()
    assert {"event", "record", "column", "start", "stop"} <= set(printed.out.splitlines()[0].split())
    assert f"{len(rows)} events" in printed.err


def test_window_ends_may_be_dates_and_columns_of_a_long_table():
    seconds, begins = np.arange(100), {"a": 20, "b": 35}
    lines = [
        f"{MIDNIGHT + t},{name},{5 + 50 * np.exp((begin - t) / 10)},{MIDNIGHT + begin},{begin}"
        for name, begin in begins.items()
        for t in seconds
    ]
    Path("log.csv").write_text("\n".join(["time,probe,level,opened,delay", *lines]))
    for start in ("opened", "delay"):
        fit = fitted(
            "log.csv",
            "--by",
            "probe",
            "--dataset",
            "level",
            "--start",
            start,
            "--stop",
            "2024-03-01 00:01:20",
        )
        assert (fit.start.tolist(), fit.stop.tolist()) == ([20, 35], [80, 80])
        np.testing.assert_allclose(fit.lifetime, 10, 1e-4)
    window = MIDNIGHT + np.array([20, 35]), MIDNIGHT + 80
    fastexp.fit_file("log.csv", "again.h5", by="probe", dataset="level", window=window, advice=False)
    assert_same_bits(fastexp.load("again.h5"), fit)


def test_relative_counts_from_each_curve_s_first_row_in_a_long_table():
    lines = [
        f"{first + t},{name},{5 + 50 * np.exp(-t / 10)}"
        for name, first in (("a", 0), ("b", 30))
        for t in range(60)
    ]
    Path("log.csv").write_text("\n".join(["time,probe,level", *lines]))
    fit = fitted("log.csv", "--by", "probe", "--relative", "--window", "5:40")
    assert (fit.start.tolist(), fit.stop.tolist()) == ([5, 35], [40, 70])
    np.testing.assert_allclose(fit.lifetime, 10, 1e-4)


def test_dates_follow_the_units_of_x_and_need_an_x_of_dates():
    path = save_stack("in.h5", PULSES.y, X)
    with pytest.raises(ValueError, match="x is not in dates"):
        fastexp.fit_file(path, "out.h5", start=MIDNIGHT)
    with h5py.File(path, "a") as file:
        file["x"].attrs["units"] = "minutes since 2024-03-01 00:00:00"
    assert fitted(path, "--start", "2024-03-01T15:00").start[0] == 900


@pytest.mark.parametrize("kind", ["step", "dataset", "scale", "tdms"])
def test_the_x_of_long_records_is_never_read_whole(kind, monkeypatch):
    monkeypatch.setattr(long_x, "_MOST_HELD", 1000)
    monkeypatch.setattr(long_x, "MAX_SAMPLES", 5000)
    monkeypatch.delattr(long_x.LongX, "__array__")
    path = save_stack("in.h5", RECORDS, TIMES)
    if kind == "scale":
        with h5py.File(path, "a") as file:
            file["x"].make_scale()
            file["y"].dims[1].attach_scale(file["x"])
    elif kind == "tdms":
        nptdms, path = pytest.importorskip("nptdms"), "in.tdms"
        with nptdms.TdmsWriter(path) as file:
            clock = {"wf_increment": 1.0}
            file.write_segment([nptdms.ChannelObject("g", f"c{k}", y, clock) for k, y in enumerate(RECORDS)])
    found = fitted(path, "--events", *["--step", "1"] * (kind == "step"))
    assert_same_bits(found, fastexp.fit(TIMES, RECORDS, events=True, advice=False))


def test_a_record_may_be_longer_than_any_curve_and_is_not_held():
    path = save_stack("in.h5", RECORDS[0], TIMES)
    fitted(path, "--events")
    with h5py.File(path, "w") as file:
        y = file.create_dataset("y", (2 * MAX_SAMPLES,), "i2", fillvalue=1000)
        y[-len(TIMES) :] = RECORDS[0]
    tracemalloc.start()
    fit, peak = fitted(path, "--events", "--step", "1"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.median(fit.lifetime) == pytest.approx(LIFETIME, 0.01)
    assert fit.start.min() > 2 * MAX_SAMPLES - len(TIMES)
    assert peak < 4 * MAX_SAMPLES  # the bytes of y


@pytest.mark.parametrize("kind", ["pulses", "channels", "events"])
def test_the_bits_are_the_same_in_memory_from_a_file_in_shards_on_an_executor_and_after_a_kill(kind):
    y = records(8, 140_000)[0] if kind == "events" else digitised(1500, (300, 8000)).y
    x, labels = 0.1 * np.arange(y.shape[1]), np.arange(len(y)) % 5
    np.save("channels.npy", labels)
    flags, options = {
        "pulses": ("--window pulse", {"window": "pulse"}),
        "channels": ("--window pulse --shared-by channels.npy", {"window": "pulse", "shared_by": labels}),
        "events": ("--events", {"events": True}),
    }[kind]
    path, expected = save_stack("in.h5", y, x), fastexp.fit(x, y, **options)
    if kind == "channels":
        options["shared_by"] = "channels.npy"
    assert_same_bits(fastexp.load(fastexp.fit_file(path, "whole.h5", **options)), expected)

    options["part_size"] = "100kB"
    for shard in range(2):
        fastexp.fit_file(path, "shards.h5", shard=(shard, 2), **options)
    main(["merge", "shards.h5"])
    with ThreadPoolExecutor(2) as executor:
        fastexp.fit_file(path, "executor.h5", executor=executor, **options)
    with started("fit", path, *flags.split(), "--part-size", "100kB", "-o", "killed.h5") as process:
        wait_until(lambda: parts_of("killed.h5") or process.poll() is not None)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert not Path("killed.h5").exists()
    fastexp.fit_file(path, "killed.h5", **options)
    for name in ("shards.h5", "executor.h5", "killed.h5"):
        assert_same_bits(fastexp.load(name), expected)

"""The command fits many small inputs in several processes."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.jobs import X, call, decays, names_in, save_stack, wait_until
from support.same_fit import assert_same_bits

import fastexp
from fastexp._jobs.study import fitting, side_processes

COUNT = 40


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "FEWEST_INPUTS", COUNT)
    return [save_stack(f"s{seed:02}.h5", decays((3,), seed)) for seed in range(COUNT)]


def hold_back(monkeypatch, until):
    """This process waits before it fits, so a side process gets a turn. Gives the numbers fitted here."""
    fitted, here = side_processes._fitted, []

    def later(members, run):
        wait_until(until)
        here.extend(number for number, _ in members)
        return fitted(members, run)

    monkeypatch.setattr(side_processes, "_fitted", later)
    return here


def test_a_side_process_gives_the_same_results_and_names_a_bad_input(inputs, monkeypatch):
    Path(inputs[20]).write_bytes(Path(inputs[20]).read_bytes()[:500])
    here = hold_back(monkeypatch, Path("fits/s31.fit.h5").exists)
    said = call("fit", *inputs, "-o", "fits/", "--threads", 2, status=2).stderr
    assert here
    assert 20 not in here
    assert f"{COUNT - 1} fitted, 1 failed" in said
    assert "inputs failed: s20.h5" in said
    assert len(names_in(Path("fits"))) == COUNT - 1
    for seed in set(range(COUNT)) - {20}:
        assert_same_bits(fastexp.load(f"fits/s{seed:02}.fit.h5"), fastexp.fit(X, decays((3,), seed)))


@pytest.mark.filterwarnings("ignore:The s")  # The inputs differ in their rates and their scatter.
def test_a_table_is_the_same_as_from_one_process(inputs, monkeypatch):
    call("fit", *inputs, "--together", "-o", "one.csv", "--threads", 1)
    here = hold_back(monkeypatch, lambda: any(Path("two.csv.parts").glob("*.rows")))
    call("fit", *inputs, "--together", "-o", "two.csv", "--threads", 2)
    assert 0 < len(here) < COUNT
    assert Path("two.csv").read_bytes() == Path("one.csv").read_bytes()


def test_the_inputs_of_a_side_process_that_dies_are_fitted_here(inputs, monkeypatch):
    takes_a_bundle = (
        "import pickle, sys; pickle.dump('ready', sys.stdout.buffer); sys.stdout.flush(); "
        "sys.path[:] = sys.argv[1:]; [pickle.load(sys.stdin.buffer) for _ in range(2)]; open('taken', 'w')"
    )
    monkeypatch.setattr(side_processes, "_SERVE", takes_a_bundle)
    here = hold_back(monkeypatch, Path("taken").exists)
    call("fit", *inputs, "-o", "fits/", "--threads", 2)
    assert sorted(here) == list(range(COUNT))
    assert len(names_in(Path("fits"))) == COUNT


def test_nothing_is_lost_if_no_process_can_start(inputs, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(Path("no python").absolute()))
    call("fit", *inputs, "-o", "fits/", "--threads", 2)
    assert len(names_in(Path("fits"))) == COUNT


def test_a_small_file_with_many_curves_is_fitted_with_those_after_it(inputs):
    y = np.tile(decays((1,)), (2**22 // len(X), 1))
    save_stack(inputs[3], y, storage={"compression": "gzip"})
    assert Path(inputs[3]).stat().st_size < 2**20
    assert f"{COUNT} inputs: {COUNT} fitted" in call("fit", *inputs, "-o", "fits/", "--threads", 2).stderr
    assert fastexp.load("fits/s03.fit.h5").ok.sum() == len(y)


@pytest.mark.parametrize("limit", [("--threads", 1), ("--threads", 2, "--memory", "100MB")])
def test_the_threads_and_the_memory_limit_the_processes(inputs, monkeypatch, limit):
    started = []
    monkeypatch.setattr(side_processes, "_start", lambda *_: started.append(1))
    call("fit", *inputs, "-o", "limited.csv", *limit)
    fastexp.fit_file(inputs, "library.csv", threads=2)
    assert not started
    call("fit", *inputs, "-o", "free.csv", "--threads", 16)
    assert len(started) == 3


def test_a_side_process_ends_when_its_parent_is_gone():
    command = [sys.executable, "-c", side_processes._SERVE, *sys.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert pickle.load(process.stdout) == "ready"
        process.stdin.close()
        assert process.wait(60) == 0

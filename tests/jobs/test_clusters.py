import json
import multiprocessing
import os
import shutil
import signal
import socket
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support.jobs import (
    ON_LOOPBACK,
    TWO_RANKS,
    X,
    decays,
    names_in,
    parts_of,
    pulses,
    run,
    run_on_two_ranks,
    run_shards_at_once,
    save_stack,
    started,
    wait_until,
)
from support.same_fit import assert_same_bits

import fastexp
from fastexp._jobs import clusters

Y, IRF = pulses((24, 30))
OPTIONS = {"window": "peak", "binning": 1, "mask": np.arange(30) % 7 > 0}
FLAGS = ("--window", "peak", "--binning", 1, "--mask", "mask.npy", "--part-size", "8kB")


@pytest.fixture(scope="module")
def expected():
    return fastexp.fit(X, Y, **OPTIONS)


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    """Named by relative paths, which workers that began in another folder must find too."""
    monkeypatch.chdir(tmp_path)
    save_stack("in.h5", Y)
    np.save("mask.npy", OPTIONS["mask"])


def test_serial_three_shards_dask_and_mpi_give_the_same_bits(expected, client):
    run("fit", "in.h5", "-o", "serial.h5", *FLAGS)
    run_shards_at_once(3, "in.h5", "-o", "shards.h5", *FLAGS)
    run("merge", "shards.h5")
    run("fit", "in.h5", "-o", "dask.h5", *FLAGS, "--scheduler", client.scheduler.address)
    assert run_on_two_ranks("in.h5", "-o", "mpi.h5", *FLAGS).stderr.count("Wrote") == 1
    outputs = ["dask.h5", "mpi.h5", "serial.h5", "shards.h5"]
    assert names_in(Path()) == sorted([*outputs, "in.h5", "mask.npy"])
    for output in outputs:
        assert_same_bits(fastexp.load(output), expected)
        with h5py.File(output) as file:
            assert not file["rate"].is_virtual


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"window": "peak", "shared": True, "binning": 2}, "--window peak --shared --binning 2"),
        ({"irf": IRF, "irf_shift": "fit", "shared": True}, "--irf irf.npy --irf-shift fit --shared"),
    ],
)
def test_the_peak_the_shift_and_shared_rates_are_the_same_on_shards_dask_and_mpi(client, options, flags):
    expected = fastexp.fit(X, Y, **options)
    np.save("irf.npy", IRF)
    fastexp.fit_file("in.h5", "dask.h5", part_size="30kB", executor=client, **options)
    run_on_two_ranks("in.h5", "-o", "mpi.h5", "--part-size", "20kB", *flags.split())
    run_shards_at_once(2, "in.h5", "-o", "shards.h5", "--part-size", "5kB", *flags.split())
    for output in ("dask.h5", "mpi.h5", fastexp.merge("shards.h5")):
        assert_same_bits(fastexp.load(output), expected)
        assert fastexp.load(output).irf_shift == expected.irf_shift
    assert expected.ok.all()


def test_a_pool_of_processes_gives_the_same_bits(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        fastexp.fit_file("in.h5", "fit.h5", part_size="8kB", executor=pool, **OPTIONS)
    assert_same_bits(fastexp.load("fit.h5"), expected)


def test_the_parts_of_a_killed_dask_worker_are_redone(client):
    y = decays((60, 100))
    save_stack("in.h5", y)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as background:
        job = background.submit(fastexp.fit_file, "in.h5", "fit.h5", part_size=y[0].nbytes, executor=client)
        wait_until(lambda: len(parts_of("fit.h5")) >= 3 or job.done())
        os.kill(victim, signal.SIGKILL)
        assert not job.done()
        assert_same_bits(fastexp.load(job.result(240)), fastexp.fit(X, y))
    assert victim not in client.run(os.getpid).values()
    assert not Path("fit.h5.parts").exists()


def test_a_broken_executor_is_named_as_the_cause():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os._exit, (1,)) as pool,
        pytest.raises(OSError, match=r"cluster failed.*BrokenProcessPool"),
    ):
        fastexp.fit_file("in.h5", "fit.h5", executor=pool)
    assert names_in(Path()) == ["in.h5", "mask.npy"]


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr("fastexp._jobs.job.build", lambda: "99")
    with pytest.raises(ValueError, match=r"A worker has fastexp .* not 99"):
        fastexp.fit_file("in.h5", "fit.h5", executor=client)
    assert names_in(Path()) == ["in.h5", "mask.npy"]


def test_a_scheduler_that_does_not_answer_is_a_bad_call():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        impatient = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "0.3s"}
        done = run("fit", "in.h5", "--scheduler", address, status=2, env=impatient)
    assert "No Dask scheduler answers" in done.stderr


def test_a_scheduler_file_that_is_not_there_yet_is_waited_for(client, expected):
    with started("fit", "in.h5", "-o", "fit.h5", *FLAGS, "--scheduler", "scheduler.json") as job:
        assert "Waiting for the scheduler file" in job.stderr.readline()
        Path("draft.json").write_text(json.dumps({"address": client.scheduler.address}))
        Path("draft.json").rename("scheduler.json")
        assert job.wait(240) == 0, job.stderr.read()
    assert_same_bits(fastexp.load("fit.h5"), expected)


@pytest.mark.parametrize("bad_part", [0, 1])
def test_a_failing_rank_ends_the_job(bad_part):
    """The first part goes to rank 0, and the second to rank 1."""
    save_stack("in.h5", Y, storage={"chunks": (2, 30, 48), "compression": "gzip"})
    with h5py.File("in.h5", "r+") as file:
        file["y"].id.write_direct_chunk((2 * bad_part, 0, 0), b"not deflated")
    done = run_on_two_ranks("in.h5", "-o", "fit.h5", "--part-size", "2kB", status=2)
    assert done.stderr.count("Error:") == 1
    assert not Path("fit.h5").exists()


def test_a_killed_rank_ends_the_job_and_a_single_process_resumes_it():
    y = decays((200, 100))
    save_stack("in.h5", y)
    command = ("fit", "in.h5", "-o", "fit.h5", "--part-size", y[0].nbytes)
    noting_pids = [*TWO_RANKS, "sh", "-c", 'echo $$ > "rank-$PMI_RANK"; exec "$@"', "sh"]
    with started(*command, "--mpi", launcher=noting_pids, env=os.environ | ON_LOOPBACK) as job:
        wait_until(lambda: len(parts_of("fit.h5")) >= 3 or job.poll() is not None)
        os.kill(int(Path("rank-1").read_text()), signal.SIGKILL)
        assert job.wait(60) != 0
    assert not Path("fit.h5").exists()
    assert "Resuming" in run(*command).stderr
    assert_same_bits(fastexp.load("fit.h5"), fastexp.fit(X, y))


@pytest.mark.parametrize(
    ("others", "allowed", "environment", "threads"),
    [
        ([range(16)] * 3, 16, {}, 4),
        ([range(16)] * 31, 16, {}, 1),
        ([range(16, 32)], 16, {}, 16),
        ([range(16)], 4, {}, 2),
        ([range(16)] * 3, 4, {"SLURM_CPUS_PER_TASK": "4", "SLURM_NTASKS": "4"}, 4),
        ([range(16)] * 3, 8, {"SLURM_CPUS_PER_TASK": "8", "SLURM_NTASKS": "1"}, 2),
    ],
)
def test_ranks_on_one_node_share_its_cores(monkeypatch, others, allowed, environment, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(clusters, "available_cpus", lambda: allowed)
    node = SimpleNamespace(allgather=lambda own: [own, *map(set, others)])
    assert clusters._share_of_cpus(node) == threads


def test_processes_that_start_at_once_on_a_cold_or_unwritable_cache_all_give_the_right_bits(tmp_path):
    y = decays((6, 10))
    save_stack("in.h5", y)
    # A copy of the package has no cache, and even root cannot make a folder where a file is.
    shutil.copytree(
        Path(fastexp.__file__).parent, "site/fastexp", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in Path("site").rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(tmp_path / "in.h5" / "cache")
    bare = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "HOME": blocked, "XDG_CACHE_HOME": blocked}
    cold = str(tmp_path / "cache")

    def compile_messages(*caches):
        """Start a job on each cache at once, check its result, and count its words on compiling."""
        with ExitStack() as stack:
            jobs = {}
            for number, cache in enumerate(caches):
                command = ("fit", "in.h5", "-o", f"{number}.h5", "--method", "integral", "--overwrite")
                jobs[number] = stack.enter_context(started(*command, env=bare | {"NUMBA_CACHE_DIR": cache}))
            said = [job.communicate(timeout=400)[1] for job in jobs.values()]
        for number, job in jobs.items():
            assert job.returncode == 0, said[number]
            assert_same_bits(fastexp.load(f"{number}.h5"), fastexp.fit(X, y, method="integral"))
        return [text.count("Compiling") for text in said]

    *sharing, alone = compile_messages(cold, cold, blocked)
    assert max(sharing) == alone == 1
    assert compile_messages(cold) == [0]

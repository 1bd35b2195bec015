"""Small inputs, and the command line as a user runs it."""

import csv
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np
from click.testing import CliRunner

from fastexp._cli import fastexp as commands

FASTEXP = [sys.executable, "-m", "fastexp"]
X = np.linspace(0, 10, 48)
ON_LOOPBACK = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
TWO_RANKS = [shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec", "-launcher", "fork"]
TWO_RANKS += ["-hosts", "127.0.0.1", "-localhost", "127.0.0.1", "-iface", "lo", "-n", "2"]


def decays(shape, seed=0):
    """Counts of one-term decays, each with its own rate."""
    rng = np.random.default_rng(seed)
    return rng.poisson(5 + 900 * np.exp(-rng.uniform(0.4, 1.2, (*shape, 1)) * X)).astype(np.uint16)


def pulses(shape):
    """Counts that rise before they decay, and the pulse that excited them."""
    irf = np.exp(-0.5 * ((X - 1.5) / 0.35) ** 2)
    curve = np.convolve(irf, np.exp(-0.7 * X))[: len(X)]
    rng = np.random.default_rng(0)
    return rng.poisson(2 + rng.uniform(50, 150, (*shape, 1)) * curve).astype(np.uint16), irf


def save_stack(path, y, x=X, storage=None, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", data=y, **storage or {})
        file["x"] = x
        file["x"].attrs["units"] = "ns"
        for name, values in others.items():
            file[name] = values
    return path


def run(*arguments, status=0, launcher=(), **keywords):
    command = [*launcher, *FASTEXP, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, **keywords)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


@contextmanager
def started(*arguments, launcher=(), **keywords):
    command = [*launcher, *FASTEXP, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8", **keywords) as process:
        try:
            yield process
        finally:
            process.kill()


def run_on_two_ranks(*arguments, status=0):
    return run("fit", *arguments, "--mpi", status=status, launcher=TWO_RANKS, env=os.environ | ON_LOOPBACK)


def run_shards_at_once(count, *arguments):
    with ExitStack() as stack:
        commands = [("fit", *arguments, "--shard", f"{index}/{count}") for index in range(count)]
        for shard in [stack.enter_context(started(*command)) for command in commands]:
            assert shard.wait(300) == 0, shard.stderr.read()


def call(*arguments, status=0):
    """In this process."""
    done = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def parts_of(output, pattern="part-*"):
    try:
        return sorted(Path(f"{output}.parts").glob(pattern))
    except FileNotFoundError:  # The job has just removed its folder.
        return []


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())

"""Kill a study at random until it ends, in each way of running it, and compare its table.

python -m bench.study_kills [--files 60] [--seed 0]

It needs a POSIX system, Dask and MPICH. All of it stays on this machine.
"""

from __future__ import annotations

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import LocalCluster

from bench.dishes import FRACTIONS, PERIOD, write_dish
from bench.measure import Table

FASTEXP = [sys.executable, "-m", "fastexp"]
OPTIONS = f"--terms 2 --noise poisson --irf irf --period {PERIOD} --together --part-size 1MB --quiet".split()
OPTIONS += ["--offset", "0.02", "--mask", "{stem}_cells.npy"]
MPI = [shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec", "-launcher", "fork"]
MPI += ["-hosts", "127.0.0.1", "-localhost", "127.0.0.1", "-iface", "lo", "-n", "2"]
ON_LOOPBACK = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}


def has_ended(folder: Path, commands: list[list[str]], seconds: float) -> bool:
    """Run the commands at once, and kill what is left of them after a time."""
    settings = {"cwd": folder, "env": os.environ | ON_LOOPBACK, "start_new_session": True}
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL, **settings) for command in commands]
    deadline = time.monotonic() + seconds
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    codes = {process.wait() for process in processes}
    assert codes <= {0, -signal.SIGKILL}, f"exit statuses {codes}"
    return codes == {0}


def kill_until_done(folder: Path, commands: list[list[str]], output: str, usual: float) -> tuple[int, int]:
    """The kills, and the finished inputs whose rows were written again."""
    kills, written, again = 0, dict[Path, int](), set[Path]()
    while True:
        is_done = has_ended(folder, commands, usual * random.uniform(0.1, 0.4 + 0.08 * kills))
        for path in folder.glob(f"{output}.parts/*.rows"):
            with suppress(FileNotFoundError):
                again |= (
                    {path} if written.setdefault(path, path.stat().st_ino) != path.stat().st_ino else set()
                )
        if is_done:
            return kills, len(again)
        kills += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    random.seed(given.seed)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with TemporaryDirectory() as name, LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        folder, names = Path(name), [f"dish{number:03}.h5" for number in range(given.files)]
        for number, own in enumerate(names):
            side = 96 if number % 20 == 7 else 24 + 12 * (number % 2)  # A few have several parts.
            write_dish(folder / own, (side, side), FRACTIONS[number % 2], number)
        fit = [*FASTEXP, "fit", *names, *OPTIONS, "-o"]
        for output in ("compiled.csv", "expected.csv"):
            start = time.monotonic()
            subprocess.run([*fit, output], cwd=folder, check=True)
        usual = time.monotonic() - start
        ways = {
            "threads": [[*fit, "threads.csv"]],
            "shards": [[*fit, "shards.csv", "--shard", f"{index}/3"] for index in range(3)],
            "dask": [[*fit, "dask.csv", "--scheduler", cluster.scheduler_address]],
            "mpi": [[*MPI, *fit, "mpi.csv", "--mpi"]],
        }
        table = Table("way", "kills", "finished inputs fitted again", "the same table")
        for way, commands in ways.items():
            kills, again = kill_until_done(folder, commands, f"{way}.csv", usual)
            subprocess.run([*FASTEXP, "merge", f"{way}.csv", "--quiet"], cwd=folder, check=True)
            is_same = (folder / f"{way}.csv").read_bytes() == (folder / "expected.csv").read_bytes()
            table.add(way, str(kills), str(again), "yes" if is_same else "NO")


if __name__ == "__main__":
    main()

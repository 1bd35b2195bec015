"""A study: many small files beside their curves in one file, its peak memory, and the shares of shards.

python -m bench.study [--files 1000] [--curves 256] [--only cost memory shards]

Each command is a process of its own, so its times include the start-up.
"""

from __future__ import annotations

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np

from bench.measure import Table
from fastexp._jobs.simulate import Recipe

SAMPLES, SHARDS = 128, 4
OPTIONS = ["--terms", "2", "--noise", "poisson", "--quiet"]

# A child inherits its parent's peak memory, so the command is started by a parent that holds nothing.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stderr=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
megabytes = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print([time.perf_counter() - start, used.ru_utime + used.ru_stime, megabytes])
"""
_OPEN_WITH_H5PY = """
import sys, h5py
for name in sys.argv[1:]:
    with h5py.File(name) as file:
        file["x"][()], file["y"][()]
"""
_OPEN_WITH_FASTEXP = """
import sys
from fastexp._jobs.reader import open_reader
from fastexp._jobs.request import Request
for name in sys.argv[1:]:
    with open_reader(Request.parse(name)) as reader:
        reader.block((slice(0, reader.shape[0]),), (0,))
"""


def measured(folder: Path, *arguments: str) -> list[float]:
    """Seconds on the clock, seconds of CPU, and the peak memory of the largest process in MB."""
    return json.loads(subprocess.check_output([sys.executable, "-c", _MEASURE, *arguments], cwd=folder))


def fitted(folder: Path, inputs: list[str], output: str, *flags: str) -> list[float]:
    return measured(folder, "-m", "fastexp", "fit", *inputs, "-o", output, *OPTIONS, *flags)


def make_inputs(folder: Path, files: int, curves: int) -> list[str]:
    recipe = Recipe((files, curves), SAMPLES)
    y = recipe.draw(np.s_[0:files, 0:curves])["y"]
    names = [f"run{number:05}.h5" for number in range(files)]
    for name, values in [*zip(names, y, strict=True), ("one.h5", y)]:
        with h5py.File(folder / name, "w") as file:
            file["x"], file["y"] = recipe.x, values
    return names


def cost(folder: Path, names: list[str]) -> None:
    """Each time is the best of three."""

    def seconds(*command: Any) -> float:
        times = []
        for _ in range(3):
            for path in (*folder.glob("out*"), *folder.glob(".out*")):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            times.append(command[0](folder, *command[1:])[0])
        return min(times)

    for reader, script in ("h5py", _OPEN_WITH_H5PY), ("fastexp", _OPEN_WITH_FASTEXP):
        opening = seconds(measured, "-c", script, *names) - seconds(measured, "-c", script)
        print(f"To open and read the files with {reader} takes {opening:.2f} s.")
    table = Table("output", "one file, s", "all files, s", "all ÷ one", "the same, less fastexp's opening")
    for name, one, many in (
        ("CSV", "out.csv", "out.csv"),
        ("Parquet", "out.parquet", "out.parquet"),
        ("HDF5, a result for each input", "out.h5", "out/"),
    ):
        alone, apart = seconds(fitted, ["one.h5"], one), seconds(fitted, names, many)
        table.add(name, *(f"{own:.1f}" for own in (alone, apart, apart / alone, (apart - opening) / alone)))


def memory(folder: Path, names: list[str]) -> None:
    for ending in ("csv", "parquet"):
        for count in (len(names) // 10, len(names)):
            peak = fitted(folder, names[:count], f"first{count}.{ending}")[2]
            print(f"{count:6,} files to {ending:8}{peak:6.0f} MB at most in a process", flush=True)


def shards(folder: Path, names: list[str]) -> None:
    before = 0
    for index in range(SHARDS):
        cpu = fitted(folder, names, "shards/", "--shard", f"{index}/{SHARDS}")[1]
        done = len(list(folder.glob("shards/*.fit.h5")))
        print(f"shard {index}/{SHARDS}: {done - before:,} files, {cpu:.2f} s of CPU", flush=True)
        before = done
    print(f"merge: {measured(folder, '-m', 'fastexp', 'merge', 'shards')[1]:.2f} s of CPU")


def main() -> None:
    parts = {part.__name__: part for part in (cost, memory, shards)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--curves", type=int, default=256, help="in each file")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        names = make_inputs(Path(scratch), given.files, given.curves)
        fitted(Path(scratch), names[:20], "compiled.csv")
        for name in given.only:
            parts[name](Path(scratch), names)


if __name__ == "__main__":
    main()

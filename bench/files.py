"""Files: speed against the sum of the plain steps, growth with size, peak memory, the merge and start-up.

python -m bench.files [--scale 0.05] [--folder DIR] [--only speed size merge start]

At full scale it needs 10 GB of disk and 3 GB of memory. Inputs are read from the page cache where they fit.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

import fastexp
from fastexp._batch.simulate import Recipe

SAMPLES, ROW = 256, 2000  # A row of curves is one chunk, of 1 MB.
DISTINCT_ROWS = 16
REPEATS = 3

# A child inherits its parent's peak memory, so the job is started by a parent that holds nothing.
_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "fastexp", *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def make_stack(path: Path, curves: float, storage: str = "contiguous") -> Path:
    """Two-term uint16 curves. A few simulated rows are repeated, as drawing them all takes minutes."""
    recipe = Recipe((DISTINCT_ROWS, ROW), SAMPLES)
    rows = max(round(curves / ROW), 1)
    drawn = recipe.draw(np.s_[0:DISTINCT_ROWS, 0:ROW])["y"]
    packing = {"chunks": (1, ROW, SAMPLES), "compression": "gzip"} if storage == "gzip" else {}
    with h5py.File(path, "w") as file:
        file["x"] = recipe.x
        y = file.create_dataset("y", (rows, ROW, SAMPLES), "u2", **packing)
        for row in range(rows):
            if packing and row >= DISTINCT_ROWS:
                _, packed = y.id.read_direct_chunk((row % DISTINCT_ROWS, 0, 0))
                y.id.write_direct_chunk((row, 0, 0), packed)
            else:
                y[row] = drawn[row % DISTINCT_ROWS]
    os.sync()
    return path


def best_seconds(work: Callable[[], object], before: Callable[[], object] = lambda: None) -> float:
    times = []
    for _ in range(REPEATS):
        before()
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def remove(path: Path) -> None:
    """Outside the timing: freeing a large file's blocks is slow, and no part of writing a new one."""
    path.unlink(missing_ok=True)
    os.sync()


def plain_read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with h5py.File(path) as file:
        return file["x"][()], file["y"][()]


def synced_write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def command(*arguments: object, **environment: str) -> tuple[float, float]:
    """The seconds and the peak resident megabytes of a fastexp command."""
    start = time.perf_counter()
    line = [sys.executable, "-c", _MEASURE, *map(str, arguments), "--quiet"]
    peak = subprocess.run(line, check=True, stdout=subprocess.PIPE, env=os.environ | environment).stdout
    return time.perf_counter() - start, int(peak) / 1e6


def file_to_file(folder: Path, curves: float, storage: str) -> str:
    source, output, plain = make_stack(folder / "in.h5", curves, storage), folder / "fit.h5", folder / "plain"
    reading = best_seconds(lambda: plain_read(source))
    x, y = plain_read(source)
    fastexp.fit(x, y[:1], 2)
    fitting = best_seconds(lambda: fastexp.fit(x, y, 2))
    whole = best_seconds(lambda: fastexp.fit_file(source, output, 2, progress=True), lambda: remove(output))
    content = output.read_bytes()
    writing = best_seconds(lambda: synced_write(plain, content), lambda: remove(plain))
    return (
        f"| {storage} | {y.size // SAMPLES:,} | {reading:.2f} | {fitting:.2f} | {writing:.2f} | {whole:.2f} "
        f"| {whole / (reading + fitting + writing):.2f} | {fastexp.load(output).ok.mean():.1%} |"
    )


def speed(folder: Path, scale: float) -> None:
    print("File to file, two terms, in seconds. The aim for the ratio: 1.3 or less, and 0.8 for gzip.\n")
    print("| input | curves | read | fit in memory | synced write | file to file | ratio to the sum | ok |")
    print("| --- " * 8 + "|")
    for storage in ("contiguous", "gzip"):
        with contextlib.redirect_stderr(io.StringIO()):  # The summary is timed, but not shown.
            print(file_to_file(folder, 2e6 * scale, storage))


def size(folder: Path, scale: float) -> None:
    print("The whole command at ten times the input. The aim: ten times the time, and under 800 MB.\n")
    print("| input, GB | seconds | less start-up | peak resident memory, MB |\n" + "| --- " * 4 + "|")
    source, output = make_stack(folder / "in.h5", ROW), folder / "fit.h5"
    fit = ("fit", source, "-o", output, "--terms", 2, "--overwrite")
    start_up = min(command(*fit)[0] for _ in range(REPEATS))
    for gigabytes in (0.5 * scale, 5 * scale):
        remove(output)
        make_stack(source, gigabytes * 1e9 / (2 * SAMPLES))
        seconds, peak = command(*fit)
        print(
            f"| {source.stat().st_size / 1e9:.2f} | {seconds:.2f} | {seconds - start_up:.2f} | {peak:.0f} |"
        )


def merge(folder: Path, scale: float) -> None:
    source, output = make_stack(folder / "in.h5", 4e6 * scale), folder / "fit.h5"
    fastexp.fit_file(source, output, 2, shard=(0, 1), progress=False)
    start = time.perf_counter()
    fastexp.merge(output, progress=False)
    seconds = time.perf_counter() - start
    curves, written = fastexp.load(output).status.size, output.stat().st_size
    print(
        f"Merge of {curves:,} two-term curves, {written / curves:.0f} bytes each: "
        f"{curves / seconds / 1e6:.1f} million curves a second, {written / seconds / 1e6:.0f} MB a second."
    )


def start(folder: Path, _: float) -> None:
    fit = ("fit", make_stack(folder / "in.h5", ROW), "-o", folder / "fit.h5", "--terms", 2, "--overwrite")
    bare = best_seconds(lambda: subprocess.run([sys.executable, "-c", "import numba, h5py"], check=True))
    cold, *warm = (command(*fit, NUMBA_CACHE_DIR=str(folder / "cache"))[0] for _ in range(1 + REPEATS))
    print(f"A small two-term fit, against {bare:.2f} s for importing numba and h5py:")
    print(f"cold cache {cold:.1f} s, {cold / bare:.0f}× (the aim is 40× or less);")
    print(f"warm cache {min(warm):.2f} s, {min(warm) / bare:.1f}× (the aim is 3× or less).")


def main(arguments: Sequence[str] | None = None) -> None:
    benchmarks = {benchmark.__name__: benchmark for benchmark in (speed, size, merge, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the full sizes")
    parser.add_argument("--folder", help="on the disk to be measured (default: the temporary folder)")
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=list(benchmarks))
    given = parser.parse_args(arguments)
    for name in given.only:
        with TemporaryDirectory(dir=given.folder) as folder:
            benchmarks[name](Path(folder), given.scale)
        print()


if __name__ == "__main__":
    main()

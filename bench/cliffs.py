"""Awkward input against clean, even-grid curves of the same length and options, on one thread."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import fastexp
from bench.curves import STANDARD, Floats, counts, even_x, model
from bench.measure import Table, best_times

OPTIONS: dict[str, dict[str, Any]] = {
    "least squares": {},
    "Poisson": {"noise": "poisson"},
    "`integral`": {"method": "integral"},
}


def share(clean: tuple[Floats, Any], awkward: tuple[Floats, Any], terms: int, options: dict[str, Any]) -> str:
    calls = [partial(fastexp.fit, *curves, terms, threads=1, **options) for curves in (clean, awkward)]
    ok = [call().ok.mean() for call in calls][1]
    times = best_times(dict(enumerate(calls)))
    return f"{times[0] / times[1]:.2f} ({ok:.0%} ok)"


def main() -> None:
    table = Table("share of the clean speed", *OPTIONS)
    x, uneven = even_x(), np.geomspace(0.01, 12.5, 256)
    for terms in (1, 2):
        y = counts(model(x, *STANDARD[terms].parameters), 50_000)
        gappy = np.where(np.random.default_rng(0).random(y.shape) < 0.01, np.nan, y)
        cases = {
            "logarithmic grid": (uneven, counts(model(uneven, *STANDARD[terms].parameters), len(y))),
            "1% missing": (x, gappy),
        }
        for name, case in cases.items():
            table.add(
                f"{name}, {terms} term{'s' * (terms > 1)}",
                *(share((x, y), case, terms, options) for options in OPTIONS.values()),
            )

    if "FASTEXP_TEST_DATA" not in os.environ:
        print("\nThe phantom is left out: FASTEXP_TEST_DATA is not set.")
        return
    with h5py.File(Path(os.environ["FASTEXP_TEST_DATA"], "phantom_t2.h5")) as file:
        x, image = file["x"][()], file["y"][()]
    clean = counts(model(x, 20, 10_000, 0.01), image[..., 0].size)
    # These are no counts, so a Poisson fit would mean nothing.
    cells = (
        "" if "noise" in options else share((x, clean), (x, image), 1, options)
        for options in OPTIONS.values()
    )
    table.add("whole phantom, fitted offset", *cells)

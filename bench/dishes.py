"""Simulated dishes of cells in two conditions, as a study of FRET would image them."""

from pathlib import Path

import h5py
import numpy as np
from scipy.special import erfc

from bench.curves import Floats

LIFETIMES, FRACTIONS = (0.9, 2.8), (0.15, 0.45)  # in ns; the share of the short one's amplitude
PERIOD, _CENTRE, _WIDTH, _CELL = 12.5, 1.2, 0.09, 12
_WITHIN_A_BIN = (np.arange(8)[:, None] - 3.5) / 8


def _decay(x: Floats, lifetime: float, width: float) -> Floats:
    """After a Gaussian pulse at 0, with the tails of those before."""
    t = x + _WITHIN_A_BIN * (x[1] - x[0]) + PERIOD * np.arange(8)[:, None, None]
    shape = np.exp(width**2 / (2 * lifetime**2) - t / lifetime) * erfc(
        (width / lifetime - t / width) / 2**0.5
    )
    return 0.5 * shape.sum(axis=0).mean(axis=0)


def write_dish(
    path: Path,
    shape: tuple[int, int],
    fraction: float,
    seed: int,
    delay: float = 0.0,
    samples: int = 256,
    width: float = _WIDTH,
    photons: float = 2000,
    lifetimes: tuple[float, float] = LIFETIMES,
) -> int:
    """With its own response, and `<stem>_cells.npy` beside it. Returns the number of cells."""
    rng, x = np.random.default_rng(seed), np.arange(samples) * PERIOD / samples
    rows, columns = np.indices(shape)
    is_inside = np.hypot(rows % _CELL - 5.5, columns % _CELL - 5.5) < 5.5
    is_inside &= (rows < shape[0] // _CELL * _CELL) & (columns < shape[1] // _CELL * _CELL)
    cells = is_inside * (1 + rows // _CELL * (shape[1] // _CELL) + columns // _CELL)
    shares = rng.normal(fraction, 0.02, cells.max() + 1)[cells][..., None]
    short, long = (_decay(x - _CENTRE - delay, lifetime, width) for lifetime in lifetimes)
    signal = shares * short + (1 - shares) * long
    signal *= (photons * rng.uniform(0.5, 1.5, cells.max() + 1)[cells] * is_inside / signal.sum(axis=-1))[
        ..., None
    ]
    with h5py.File(path, "w") as file:
        file["y"], file["x"] = rng.poisson(signal + 5 / samples).astype(np.uint16), x
        file["x"].attrs["units"] = "ns"
        file["irf"] = np.exp(-0.5 * ((x + _WITHIN_A_BIN * x[1] - _CENTRE) / width) ** 2).mean(axis=0)
    np.save(path.with_name(f"{path.stem}_cells.npy"), cells)
    return int(cells.max())


def write_study(folder: Path, delay: float = 0.0) -> dict[str, tuple[float, int]]:
    """Twelve dishes, of which half are delayed. Returns each one's fraction and number of cells."""
    dishes = {}
    for number in range(12):
        name, fraction = f"dish{number:02}.h5", FRACTIONS[number // 6]
        shape = 24 + 6 * (number % 5), 26 + 11 * (number % 3)
        dishes[name] = fraction, write_dish(folder / name, shape, fraction, number, delay * (number % 2))
    return dishes

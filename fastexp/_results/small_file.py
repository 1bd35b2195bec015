"""Make a small result file in memory, from a blank one.

HDF5 takes longer to create a result's datasets than the kernels take to fit thousands of curves.
"""

from __future__ import annotations

import io
import pickle
from functools import lru_cache

import h5py

from fastexp._fitting.threads import uninterrupted
from fastexp._results.file import HeldResult
from fastexp._results.header import Header, write_header
from fastexp._results.skeleton import write_skeleton
from fastexp._results.writer import write_ending


def as_bytes(header: Header, result: HeldResult) -> bytes:
    with uninterrupted():
        blank, places = _blank(pickle.dumps(header.skeleton))
        memory = io.BytesIO(blank)
        for name, place in places.items():
            memory.seek(place)
            memory.write(result.read(name).tobytes())
        with h5py.File(memory, "r+") as file:
            write_header(file, header)
            write_ending(file, header, result.advice)
    return memory.getvalue()


@lru_cache(maxsize=4)
def _blank(pickled: bytes) -> tuple[bytes, dict[str, int]]:
    """The file, and where each variable begins. A skeleton holds arrays, so only its pickle has a hash."""
    memory, places = io.BytesIO(), {}
    with h5py.File(memory, "w", track_order=True) as file:
        for name, dataset in write_skeleton(file, pickle.loads(pickled), None).items():
            dataset[...] = 0  # Until it is written it has no place.
            places[name] = dataset.id.get_offset()
    return memory.getvalue(), places

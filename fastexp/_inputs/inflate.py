"""Undo DEFLATE. Most of a compressed file's time goes there, and imagecodecs takes half of zlib's."""

import zlib
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray


def inflated(packed: bytes, size: int, raw: bool = False) -> NDArray[np.uint8]:
    """Of about `size` bytes. A `raw` stream has no header and no checksum. Damage raises zlib.error."""
    if decode := _quick_decoder():
        try:
            # Not into an array: NumPy asks for huge pages, which some virtual machines are slow to give.
            return np.frombuffer(decode(packed, raw=raw, out=size), np.uint8)
        except (RuntimeError, ValueError):  # zlib takes any size, and says what is wrong.
            pass
    return np.frombuffer(zlib.decompress(packed, -zlib.MAX_WBITS if raw else zlib.MAX_WBITS, size), np.uint8)


@cache
def _quick_decoder() -> Any:
    try:
        import imagecodecs

        return imagecodecs.DEFLATE.available and imagecodecs.deflate_decode
    except (ImportError, AttributeError):
        return None

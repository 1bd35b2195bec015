"""Loops over plain arrays that NumPy is slow at. They need no lanes, so they are ordinary Numba.

An array arrives as a pointer to its first number, and strides are in numbers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastexp._kernels.lanes import plain_kernel

LIMB_BITS = 32
LIMBS = 2048 // LIMB_BITS + 2
_ROWS_AT_ONCE = 16
_LARGEST_WHOLE = 2**31  # so that 2**32 of them fit a sum


def unpacked(rows: NDArray[Any]) -> tuple[NDArray[Any], int, int, int]:
    """The first four arguments of each of these kernels, for a 2-D array with contiguous rows."""
    return rows, len(rows), rows.shape[1], rows.strides[0] // rows.itemsize


@plain_kernel
def transpose(old: Any, rows: int, columns: int, stride: int, new: Any) -> None:
    """A few rows at a time, so that each cache line is used up while it is at hand."""
    whole = rows - rows % _ROWS_AT_ONCE
    for top in range(0, whole, _ROWS_AT_ONCE):
        for column in range(columns):
            for k in range(_ROWS_AT_ONCE):
                new[column * rows + top + k] = old[(top + k) * stride + column]
    for column in range(columns):
        for row in range(whole, rows):
            new[column * rows + row] = old[row * stride + column]


@plain_kernel
def add_exactly(bits: Any, rows: int, columns: int, stride: int, step: int, limbs: Any) -> None:
    """Add each column's finite float64, given as int64, to its row of LIMBS integers in units of 2**-1074.

    Nothing is rounded, so the order of addition cannot matter. Up to 2**30 rows are safe.
    """
    for row in range(rows):
        for column in range(columns):
            word = bits[row * stride + column * step]
            exponent, mantissa = (word >> 52) & 2047, word & (2**52 - 1)
            if exponent == 2047 or word == 0:
                continue
            if exponent:
                exponent, mantissa = exponent - 1, mantissa | 2**52
            at, shift, sign = column * LIMBS + (exponent >> 5), exponent & 31, (word >> 63) | 1
            high = mantissa >> (LIMB_BITS - shift)
            limbs[at] += sign * ((mantissa << shift) & (2**LIMB_BITS - 1))
            limbs[at + 1] += sign * (high & (2**LIMB_BITS - 1))
            limbs[at + 2] += sign * (high >> LIMB_BITS)


@plain_kernel
def add_along_rows(values: Any, rows: int, columns: int, stride: int, totals: Any) -> None:
    """For integers, which NumPy would first widen."""
    for row in range(rows):
        start, total = row * stride, 0
        for column in range(columns):
            total += np.int64(values[start + column])  # type: ignore[assignment]
        totals[row] = total


@plain_kernel
def add_whole_rows(
    values: Any, rows: int, columns: int, stride: int, checks: int, subsets: Any, sums: Any
) -> None:
    """Add each row of whole numbers to its subset's sum, and strike it out with -1. Other rows are left."""
    for row in range(rows):
        if subsets[row] < 0:
            continue
        start, at, whole = row * stride, subsets[row] * columns, 0
        if checks:
            for column in range(columns):
                value = np.float64(values[start + column])
                whole += (abs(value) < _LARGEST_WHOLE) & (value == np.floor(value))
            if whole < columns:
                continue
        for column in range(columns):
            sums[at + column] += np.int32(values[start + column])
        subsets[row] = -1

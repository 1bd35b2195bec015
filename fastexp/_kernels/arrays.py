"""Two passes over plain arrays that NumPy is slow at."""

from collections.abc import Callable

from fastexp._kernels.compiler import routine
from fastexp._kernels.lanes import Struct, view

LIMB_BITS = 32
LIMBS = 2048 // LIMB_BITS + 2
_BLOCK = 16


class Array(Struct):
    """A 2-D array with contiguous rows."""

    data: int
    rows: int
    columns: int
    stride: int  # in elements


@routine
def transposer(dtype: str) -> Callable[..., None]:
    def transpose(source: Array, target: Array) -> None:
        """A few rows at a time, so that each cache line is used up while it is at hand."""
        old, new, old_stride, new_stride = (
            view(source.data, dtype),
            view(target.data, dtype),
            source.stride,
            target.stride,
        )
        whole = source.rows - source.rows % _BLOCK
        for top in range(0, whole, _BLOCK):
            for column in range(source.columns):
                for k in range(_BLOCK):
                    new[column * new_stride + top + k] = old[(top + k) * old_stride + column]
        for column in range(source.columns):
            for row in range(whole, source.rows):
                new[column * new_stride + row] = old[row * old_stride + column]

    return transpose


@routine
def exact_adder() -> Callable[..., None]:
    def add(values: Array, totals: Array) -> None:
        """Add each column's finite float64 to its row of LIMBS integers, in units of 2**-1074.

        Nothing is rounded, so the order of addition cannot matter. Up to 2**30 rows are safe.
        """
        bits, limbs = view(values.data, "int64"), view(totals.data, "int64")
        for row in range(values.rows):
            for column in range(values.columns):
                word = bits[row * values.stride + column]
                exponent, mantissa = (word >> 52) & 2047, word & (2**52 - 1)
                if exponent == 2047:
                    continue
                if exponent:
                    exponent, mantissa = exponent - 1, mantissa | 2**52
                at, shift, sign = column * LIMBS + (exponent >> 5), exponent & 31, (word >> 63) | 1
                high = mantissa >> (LIMB_BITS - shift)
                limbs[at] += sign * ((mantissa << shift) & (2**LIMB_BITS - 1))
                limbs[at + 1] += sign * (high & (2**LIMB_BITS - 1))
                limbs[at + 2] += sign * (high >> LIMB_BITS)

    return add

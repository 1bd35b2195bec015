"""Windows of curves, which the kernels read where they lie."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray


@dataclass(frozen=True)
class Cuts:
    """They stand for an array in which each window begins a row, and NaN fills the rest."""

    source: NDArray[Any]  # a view with a row that begins at each number of the curves
    starts: NDArray[np.int64]  # each window's row in that
    lengths: NDArray[np.int32]

    @classmethod
    def of(cls, values: NDArray[Any], rows: Any, firsts: Any, lengths: Any, width: int) -> Cuts:
        """`values` has contiguous rows: one for each curve, or one for all."""
        size, samples = values.itemsize, values.shape[1]
        rows, stride = rows * (len(values) > 1), values.strides[0] // size
        count = (len(values) - 1) * stride + samples
        if stride < samples or (rows * stride + firsts).max() + width > count:
            used, rows = np.unique(rows, return_inverse=True)
            values = np.concatenate([values[used].ravel(), np.zeros(width, values.dtype)])
            stride, count = samples, len(values)
        source = as_strided(values, (count - width + 1, width), (size, size), writeable=False)
        return cls(source, rows * stride + firsts, lengths.astype(np.int32))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.source.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        rows = self.source[self.starts].astype(dtype or np.promote_types(self.dtype, np.float32), copy=False)
        rows[np.arange(self.shape[1]) >= self.lengths[:, None]] = np.nan
        return rows

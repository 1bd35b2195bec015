"""Prefetching for ordinary Numba code. To import this imports Numba."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from fastexp._kernels.lanes.calls import CACHE_LINE

_MOST_AHEAD = 2**13  # bytes, after which the processor has seen the pattern itself


@intrinsic
def _prefetch(_: Any, pointer: Any, index: Any, line: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8), ir.IntType(32)
        start = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), byte.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [start.type], kind)
        builder.call(function, [builder.gep(start, [arguments[2]]), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.none(pointer, numba.int64, numba.int64), lower


@register_jitable(forceinline=True)
def fetch_ahead(pointer: Any, start: int, count: int) -> None:
    """Start to bring some numbers into the cache. Any place is safe."""
    size = numba.carray(pointer, 1).itemsize
    for line in range(0, min(count * size, _MOST_AHEAD), CACHE_LINE):
        _prefetch(pointer, start, line)

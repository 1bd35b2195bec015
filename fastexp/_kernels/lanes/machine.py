"""Instructions that Numba has no name for."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastexp._kernels.lanes.structs import pointer_of
from fastexp._kernels.lanes.types import I8, I32
from fastexp._kernels.target import IS_X86

_POINTER = I8.as_pointer()
_FLUSH_TO_ZERO = 0x8000


@intrinsic
def call(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the Routine at an address."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER, _POINTER])
        structs = [pointer_of(builder, first, args[1]), pointer_of(builder, second, args[2])]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), structs)
        return context.get_dummy_value()

    return types.none(types.int64, first, second), lower


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start to fetch an address into the second-level cache. Any address is safe."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER, I32, I32, I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [_POINTER], kind)
        builder.call(function, [builder.inttoptr(args[0], _POINTER), I32(0), I32(2), I32(1)])
        return context.get_dummy_value()

    return types.none(types.int64), lower


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, value)
    if IS_X86:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(slot, _POINTER)])
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Let decays underflow to 0, since denormals are very slow on x86. Returns the mode to restore."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", I32(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, I32(_FLUSH_TO_ZERO)))
        return mode

    return types.int32(), lower


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _control_register(builder, "ldmxcsr", args[0])
        return context.get_dummy_value()

    return types.none(types.int32), lower

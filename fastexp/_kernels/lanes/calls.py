"""Call a kernel from Python with plain values. It is compiled once for each shape of its arguments.

| argument | within the kernel |
| an array, a `Room` | `Array`, `Strip` |
| float, int, bool | `Lanes`, `Index`, `Mask` |
| `Apart` | a function of one Index |
| tuples, named tuples, lists and dicts of these | the same |
| None, classes, strings, `Fixed` | themselves, so each value has a variant of its own |
"""

from __future__ import annotations

import ctypes
import os
import struct
from collections.abc import Callable, Sequence
from functools import update_wrapper, wraps
from typing import Any

import numpy as np

from fastexp._kernels.lanes.llvm_memory import LlvmStore
from fastexp._kernels.lanes.machine import DOUBLE, INDEX, MASK, machine, running_on
from fastexp._kernels.lanes.memory import Array, Strip
from fastexp._kernels.lanes.on_llvm import Tracer
from fastexp._kernels.lanes.on_numpy import Interpreter, NumpyStore
from fastexp._kernels.lanes.target import width_of
from fastexp._kernels.lanes.trees import each
from fastexp._kernels.lanes.values import Index, narrow, raw, wrap

CACHE_LINE = 64
_KINDS = {float: DOUBLE, np.float64: DOUBLE, int: INDEX, np.int64: INDEX, bool: MASK, np.bool_: MASK}


def address_of(array: Any) -> int:
    if array.flags.carray and array.size:  # three times as fast
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


class Argument:
    """One that knows its own part of what decides the code, and of what that reads."""

    shape: Any
    words: Sequence[Any] = ()


class Packed(Argument):
    """A tree that is taken apart once, for many calls. The kernel gets the tree itself."""

    def __init__(self, tree: Any) -> None:
        shape: list[Any] = []
        self.tree, self.words = tree, []
        _flatten([tree], shape, self.words)
        self.shape = tuple(shape)


class Fixed(Argument):
    """A constant among the arguments. The kernel gets the value itself."""

    def __init__(self, value: Any) -> None:
        self.value, self.shape = value, (Fixed, value)


class Room(Argument):
    """Memory for a `Strip` of so many Lanes. It starts on a cache line."""

    def __init__(self, length: int, float_type: str, wide: bool = False) -> None:
        self.kind, self._size = DOUBLE if wide else float_type, (length, width_of(float_type))
        self._bytes = np.empty(length * self._size[1] * int(self.kind[1]) + CACHE_LINE, np.uint8)
        start = address_of(self._bytes)
        self._skipped = -start % CACHE_LINE
        self.shape, self.words = (Room, self.kind), [start + self._skipped]

    @property
    def array(self) -> Any:
        return np.ndarray(self._size, self.kind, self._bytes, self._skipped)


class Apart(Argument):
    """A kernel with all its arguments but the first, for another kernel to call.

    It is compiled by itself, so its variants do not multiply its caller's.
    """

    def __init__(self, kernel: Kernel, float_type: str, *arguments: Any) -> None:
        self.function, self.arguments = kernel.function, arguments
        self.shape, self.words = Apart, (0, 0)
        if not _interprets():
            code, packed = kernel.prepare(float_type, arguments, takes_index=True)
            self._packed = ctypes.create_string_buffer(packed)
            self.words = code.address, ctypes.addressof(self._packed)


class Kernel:
    """Call it with a float type and then the function's arguments. It releases Python's lock."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function, self._variants = function, dict[Any, Any]()
        update_wrapper(self, function)

    def __call__(self, float_type: str, *arguments: Any) -> None:
        if _interprets():
            with running_on(Interpreter(float_type, width_of(float_type))), np.errstate(all="ignore"):
                self.function(*each(_interpreted, arguments))
        else:
            code, packed = self.prepare(float_type, arguments)
            code(packed, 0)

    def prepare(self, float_type: str, arguments: Any, takes_index: bool = False) -> Any:
        """The machine code, and the arguments as it reads them."""
        shape: list[Any] = [float_type]
        words: list[Any] = []
        _flatten(arguments, shape, words)
        if (variant := self._variants.get(key := tuple(shape))) is None:
            from fastexp._kernels.lanes.compiler import (
                machine_code,  # Reading a result must not wait for Numba.
            )

            def trace() -> Tracer:
                return _traced(self.function, float_type, arguments, takes_index)

            layout = struct.Struct("".join("d" if isinstance(word, float) else "q" for word in words))
            variant = self._variants[key] = machine_code(self.function, key, trace), layout
        return variant[0], variant[1].pack(*words)


kernel = Kernel


def plain_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """For ordinary Numba code that takes whole numbers, and arrays as pointers. It releases Python's lock."""
    variants: dict[tuple[str, ...], Any] = {}

    @wraps(function)
    def call(*arguments: Any) -> None:
        types = tuple(value.dtype.name if isinstance(value, np.ndarray) else "" for value in arguments)
        if types not in variants:
            from fastexp._kernels.lanes.compiler import plain_machine_code

            variants[types] = plain_machine_code(function, types)
        variants[types](
            *(address_of(value) if own else value for own, value in zip(types, arguments, strict=True))
        )

    return call


def _interprets() -> bool:
    return os.environ.get("FASTEXP_BACKEND") == "numpy"


def _flatten(branches: Any, shape: list[Any], words: list[Any]) -> None:
    """Add to `shape` what decides the code, and to `words` what it reads when it runs."""
    for value in branches:
        kind = type(value)
        if kind is np.ndarray:
            shape += value.dtype, value.ndim
            words += address_of(value), len(value), *value.strides
        elif kind in _KINDS:
            shape.append(_KINDS[kind])
            words.append(bool(value) if kind is np.bool_ else value)
        elif isinstance(value, Argument):
            shape.append(value.shape)
            words += value.words
        elif isinstance(value, tuple | list):
            shape += kind, len(value)
            _flatten(value, shape, words)
        elif kind is dict:
            shape += value
            _flatten(value.values(), shape, words)
        elif value is None or isinstance(value, type | str):
            shape.append(value)
        else:
            raise TypeError(f"A kernel cannot take {value!r}. Wrap it in Fixed, if it is a constant.")


def _traced(function: Any, float_type: str, arguments: Any, takes_index: bool) -> Tracer:
    tracer, words = Tracer(float_type, width_of(float_type)), iter(range(2**31))

    def word(kind: str) -> str:
        at = tracer.value(f"getelementptr i64, ptr %words, i64 {next(words)}")
        return tracer.value(f"load {kind}, ptr {at}, align 1", kind)

    def argument(value: Any) -> Any:
        if isinstance(value, Packed):
            return each(argument, value.tree)
        kind = _KINDS.get(type(value))
        if kind == INDEX:
            return Index(word("i64"), INDEX)
        if kind == MASK:
            return wrap(tracer.splat(tracer.value(f"icmp ne i64 {word('i64')}, 0"), "i1"), MASK)
        if kind == DOUBLE:
            return narrow(wrap(tracer.splat(word("double"), "double"), DOUBLE))
        if isinstance(value, np.ndarray):
            store = LlvmStore(tracer, value.dtype, word("ptr"), *(word("i64") for _ in range(1 + value.ndim)))
            return Array(store, value.dtype, value.ndim)
        if isinstance(value, Room):
            return Strip(LlvmStore(tracer, np.dtype(value.kind), word("ptr"), ""), value.kind)
        if isinstance(value, Apart):
            code, own_words = word("ptr"), word("ptr")
            return lambda index: tracer.do(f"call void {code}(ptr {own_words}, i64 {raw(index, INDEX)})")
        return value.value if isinstance(value, Fixed) else value

    with running_on(tracer):
        if takes_index:
            function(Index("%index", INDEX), *each(argument, arguments))
        else:
            for _ in tracer.without_denormals():
                function(*each(argument, arguments))
    return tracer


def _interpreted(value: Any) -> Any:
    interpreter = machine()
    if isinstance(value, Packed):
        return each(_interpreted, value.tree)
    if kind := _KINDS.get(type(value)):
        constant = wrap(interpreter.constant(value, kind), kind)
        return constant if kind == INDEX else narrow(constant)
    if isinstance(value, np.ndarray):
        return Array(NumpyStore(value, interpreter.width), value.dtype, value.ndim)
    if isinstance(value, Room):
        return Strip(NumpyStore(value.array, interpreter.width), value.kind)
    if isinstance(value, Apart):
        return lambda index: value.function(index, *each(_interpreted, value.arguments))
    return value.value if isinstance(value, Fixed) else value

"""The compile options and the cache. Every kernel goes through here."""

import ctypes
import hashlib
import logging
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

from fastexp._kernels.target import CPU_FEATURES, CPU_NAME

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it would make every test for NaN false.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "_nrt": False}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}


class _UnfinishedLibrary(JITCodeLibrary):
    """Code that is only ever inlined. Optimising it by itself only hinders unrolling later.

    If Numba renames this private step, the kernels still work, only more slowly.
    """

    def _optimize_final_module(self) -> None:
        pass


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)


def kernel(function: Function) -> Function:
    """A function that only other kernels call."""
    return numba.njit(forceinline=True, pipeline_class=_KernelCompiler, **_INTERNAL)(function)


def fragment(function: Function) -> Function:
    """A kernel that is pasted into its caller before compiling, so that its loops unroll there."""
    return numba.njit(inline="always", **_INTERNAL)(function)


class Routine:
    """Machine code that takes two structs. Python calls it without the GIL, and kernels by `address`."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self.address: int = compiled.address
        self._call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(self.address)

    def __call__(self, first: Any, second: Any) -> None:
        self._call(first.address, second.address)


def routine(make: Callable[..., Callable[..., None]]) -> Callable[..., Routine]:
    """Decorate a function of plain constants that returns a kernel. Each variant compiles at first use."""
    made: dict[tuple[Any, ...], Routine] = {}

    @wraps(make)
    def get(*constants: Any) -> Routine:
        if constants not in made:
            with global_compiler_lock:
                if constants not in made:
                    made[constants] = _compile(make(*constants), make.__name__, constants)
        return made[constants]

    return get


def _compile(function: Callable[..., None], name: str, constants: tuple[Any, ...]) -> Routine:
    # Numba keys its cache on the defining file alone, and variants of one name share an index that is
    # written without a lock. A name for each variant, source and CPU rules out stale and mixed-up code.
    function.__qualname__ = "_".join([name, *map(str, constants), _fingerprint()])
    hints = get_type_hints(function)
    signature = numba.void(*(hint.numba_type for key, hint in hints.items() if key != "return"))
    with event.install_listener("numba:run_pass", _Announcer()):
        try:
            return Routine(numba.cfunc(signature, cache=True, **_OPTIONS)(function))
        except Exception:
            # The cache has no writable folder, or is full or damaged. Any other fault recurs below.
            return Routine(numba.cfunc(signature, **_OPTIONS)(function))


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256(f"{CPU_NAME} {CPU_FEATURES} {numba.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Announcer(event.Listener):
    """Explains the wait, once, when the cache could not serve."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            logging.getLogger("fastexp").info("Compiling kernels for this CPU. Later runs use the cache.")

    def on_end(self, _: Any) -> None:
        pass

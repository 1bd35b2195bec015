"""The lane types: as Numba and LLVM see them, and as annotations."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from fastexp._kernels.target import WIDTH

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
BITS = ir.VectorType(I64, WIDTH)
FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
VECTOR_BYTES = 8 * WIDTH


class LanesType(types.Type):
    """One float64 for each curve."""


class MaskType(types.Type):
    """One truth value for each curve."""


class VectorsType(types.Type):
    """A pointer to Lanes, indexed by [k], or by [row, column] where it has `columns`."""

    def __init__(self, columns: int = 0) -> None:
        self.columns = columns
        super().__init__(f"Vectors{columns}")


lanes, mask = LanesType("Lanes"), MaskType("Mask")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLAGS))
register_model(VectorsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR.as_pointer()))


class Field(NamedTuple):
    """How a struct stores a member. An `inline` array lies in the struct, and reads as a pointer to it."""

    kind: Any
    size: int = 8
    inline: bool = False


Lanes = Annotated[Any, Field(lanes, VECTOR_BYTES)]
Mask = Annotated[Any, Field(mask, VECTOR_BYTES)]
Vectors = Annotated[Any, Field(VectorsType())]
Matrix = Any


def pointer_to(dtype: str) -> Field:
    return Field(types.CPointer(getattr(types, dtype)))


def inline_numbers(dtype: str, count: int) -> Field:
    return Field(pointer_to(dtype).kind, 8 * count, inline=True)


def inline_vectors(count: int, columns: int = 0) -> Field:
    return Field(VectorsType(columns), count * max(columns, 1) * VECTOR_BYTES, inline=True)


def broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes and masks as they are; a number or a boolean in every lane."""
    if kind in (lanes, mask):
        return value
    if isinstance(kind, types.Boolean):
        empty = ir.Constant(FLAGS, None)
    else:
        empty, value = ir.Constant(VECTOR, None), context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(empty, value, I32(0))
    return shuffle(builder, first, first, [0] * WIDTH)


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, MaskType)
def _assign_to_all_lanes(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return broadcast(context, builder, value, kind)


def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(order)), order))


def define_operator(
    operation: Any, typer: Callable[..., Any], lower: Callable[..., Any], *patterns: tuple[Any, ...]
) -> None:
    """Give a Python operator a meaning for the argument types that match one of `patterns`."""
    type_callable(operation)(lambda _: typer)
    for pattern in patterns:
        lower_builtin(operation, *pattern)(lower)

"""A SIMD vector type for Numba: 32 float32 lanes that stay in registers, and are added or multiplied as one.

Numba's own loops keep their sums in memory, and take about twice as long over rows this short. LLVM fits the lanes to
whatever registers the processor has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, types, void
from numba.extending import models, overload, register_model

from atlas_spark.arrays import FloatArray
from atlas_spark.compiled import instruction

LANES = 32
_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def zero_rows(count: int, precision: type = np.float32) -> FloatArray:
    """Return a (count, LANES) array of zeros whose rows are aligned to cache lines."""
    size = count * LANES * np.dtype(precision).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(precision).reshape(count, LANES)


@instruction
def repeat(_: Any, number: Any) -> Any:
    """Broadcast one number to every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(float32), emit


@instruction
def load(_: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _LANES(_rows_of(float32, readonly=True), types.intp), emit


@instruction
def store(_: Any, rows: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return void(_rows_of(float32), types.intp, _LANES), emit


@instruction
def add_in_float64(_: Any, rows: Any, row: Any, lanes: Any) -> Any:
    """Add a float32 vector to one row of a float64 array, in place."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        before = builder.load(address, align=8)
        builder.store(builder.fadd(before, builder.fpext(values[2], before.type)), address, align=8)

    return void(_rows_of(types.float64), types.intp, _LANES), emit


def _rows_of(number: Any, readonly: bool = False) -> Any:
    return types.Array(number, 2, "C", readonly)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a pointer to one row of an array of LANES columns, given as an instruction's first two arguments."""
    kind = signature.args[0]
    start = context.make_array(kind)(context, builder, values[0]).data
    row = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.gep(builder.bitcast(start, row.as_pointer()), [values[1]])


def _define(symbol: Any, name: str) -> None:
    """Overload a Python operator on two vectors with the LLVM instruction called `name`."""

    @instruction
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda context, builder, signature, values: getattr(builder, name)(*values)

    overload(symbol)(lambda left, right: (lambda left, right: apply(left, right)) if left == right == _LANES else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")

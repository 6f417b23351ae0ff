"""Compiling a function, and walking the bits of a word in one."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compiled at its first call, and kept on disk until its own file changes. It does not check its indices."""
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True))
    except RuntimeError:  # no folder can be written to, as in a locked-down container
        return cast(Function, numba.njit(function, nogil=True))


def inlined(function: Function) -> Function:
    """A part of compiled functions, written into each so that it costs no call."""
    return cast(Function, numba.njit(function, inline="always"))


def instruction(declare: Callable[..., Any]) -> Callable[..., Any]:
    """For compiled functions only. From the arguments' types, `declare` gives the signature and an LLVM emitter."""
    return cast(Callable[..., Any], intrinsic(declare))


@instruction
def pop_lowest_bit(_: Any, word: Any) -> Any:
    """The place of a word's lowest set bit, and the word without that bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (bits,) = values
        place = builder.cttz(bits, context.get_constant(numba.boolean, True))
        rest = builder.and_(bits, builder.sub(bits, bits.type(1)))
        return context.make_tuple(builder, signature.return_type, [place, rest])

    return numba.types.Tuple([numba.int64, numba.uint64])(numba.uint64), emit

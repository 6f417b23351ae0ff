"""Numba decorators for compiled inner loops, and an intrinsic for iterating over the set bits of a word."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function with Numba at its first call.

    The machine code is cached on disk until the function's own file changes. Array indices are not checked.
    """
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True))
    except RuntimeError:  # no folder can be written to, as in a locked-down container
        return cast(Function, numba.njit(function, nogil=True))


def inlined(function: Function) -> Function:
    """Compile a function that Numba inlines into each compiled caller, so that calling it costs nothing."""
    return cast(Function, numba.njit(function, inline="always"))


def instruction(declare: Callable[..., Any]) -> Callable[..., Any]:
    """Define a Numba intrinsic, which only compiled functions can call.

    From the arguments' types, `declare` gives the signature and an LLVM emitter.
    """
    return cast(Callable[..., Any], intrinsic(declare))


@instruction
def pop_lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of a word's lowest set bit, and the word without that bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (bits,) = values
        place = builder.cttz(bits, context.get_constant(numba.boolean, True))
        rest = builder.and_(bits, builder.sub(bits, bits.type(1)))
        return context.make_tuple(builder, signature.return_type, [place, rest])

    return numba.types.Tuple([numba.int64, numba.uint64])(numba.uint64), emit

"""Operations for kernels that Numba's own versions compile badly."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


@intrinsic
def minnum(typing_context: Any, first: Any, second: Any) -> Any:
    """`min` of two floats that are not NaN.

    With the built-in `min`, LLVM turns `least[i] = min(least[i], value)` into a masked store, and the loop takes four
    times as long on AMD's Zen 3.
    """
    kind = typing_context.unify_types(first, second)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.get_value_type(kind)
        function = builder.module.declare_intrinsic("llvm.minnum", [value], ir.FunctionType(value, [value, value]))
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return (kind(kind, kind), generate) if isinstance(kind, numba.types.Float) else None

"""Packs: LLVM's vector types, for Numba.

Lines are short and their entry lists vary, which defeats the loop vectoriser. A pack keeps the
accumulators in registers on any instruction set, since LLVM splits it to fit.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..program import GRANULE

_WIDE_BITS = 1024  # Four AVX2 registers: enough independent sums to hide an FMA's latency.
_INT32 = ir.IntType(32)
_X86 = platform.machine().lower() in ("x86_64", "amd64")


class Pack(types.Type):
    """The Numba type of `lanes` floats held in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Pack({dtype}, {lanes})")


def _vector_type(dtype: Any, lanes: int) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), lanes)


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, _vector_type(pack.dtype, pack.lanes))


def _converted(builder: Any, vector: Any, old: Any, new: Any) -> Any:
    if old == new:
        return vector
    convert = builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc
    return convert(vector, _vector_type(new, vector.type.count))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> Any:
    """Point at the lanes of the array ``args[0]`` that begin at flat index ``args[1]``."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    vector = _vector_type(array.dtype, lanes)
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _call(builder: Any, name: str, pack: Pack, args: Any, result: Any = None) -> Any:
    kind = ir.FunctionType(result or args[0].type, [arg.type for arg in args])
    name = f"llvm.{name}.v{pack.lanes}f{pack.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _zero(array: Any, lanes: int) -> Any:
    zeros = ir.Constant(_vector_type(array.dtype, lanes), None)
    return Pack(array.dtype, lanes)(array), lambda *_: zeros


@intrinsic
def widest(_: Any, array: Any) -> Any:
    """Return two wide packs of zeros in one, for loops that need no other registers."""
    return _zero(array, 2 * _WIDE_BITS // array.dtype.bitwidth)


@intrinsic
def wide(_: Any, array: Any) -> Any:
    """Return a wide pack of zeros of `array`'s type."""
    return _zero(array, _WIDE_BITS // array.dtype.bitwidth)


@intrinsic
def narrow(_: Any, array: Any) -> Any:
    """Return one granule of zeros of `array`'s type."""
    return _zero(array, GRANULE)


@intrinsic
def lanes(_: Any, pack: Any) -> Any:
    """Return the number of values in `pack`."""
    return types.int64(pack), lambda context, *_: context.get_constant(types.int64, pack.lanes)


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Read a pack such as `like` from `array`, at a flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_pointer(context, builder, signature, args, like.lanes), align=4)
        return _converted(builder, vector, array.dtype, like.dtype)

    return like(array, types.int64, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write `pack` to `array`, at a flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _converted(builder, args[2], pack.dtype, array.dtype)
        builder.store(vector, _pointer(context, builder, signature, args, pack.lanes), align=4)

    return types.void(array, types.int64, pack), emit


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """Fill a pack such as `like` with one `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[1], args[0], _INT32(0))
        everywhere = ir.Constant(ir.VectorType(_INT32, like.lanes), None)
        return builder.shuffle_vector(first, first, everywhere)

    return like(like.dtype, like), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where there is one."""
    return a(a, b, c), lambda _, builder, __, args: _call(builder, "fmuladd", a, args)


@intrinsic
def magnitude(_: Any, pack: Any) -> Any:
    """Return the absolute value of each lane."""
    return pack(pack), lambda _, builder, __, args: _call(builder, "fabs", pack, args)


@intrinsic
def total(_: Any, pack: Any) -> Any:
    """Add up the lanes, in order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.get_constant(pack.dtype, 0)
        return _call(builder, "vector.reduce.fadd", pack, [start, args[0]], start.type)

    return pack.dtype(pack), emit


def _lanewise(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    @overload(function, jit_options={"forceinline": True, "_nrt": False})
    def _(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, Pack) and a == b else None


_lanewise(operator.add, "fadd")
_lanewise(operator.sub, "fsub")
_lanewise(operator.mul, "fmul")
_lanewise(operator.truediv, "fdiv")


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, value)
    if _X86:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        access = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(access, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Treat subnormal numbers, which far tails produce and x86 is slow on, as zero.

    Returns the thread's previous mode, for `restore_subnormals`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", _INT32(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, _INT32(0x8040)))
        return mode

    return types.int32(), emit


@intrinsic
def restore_subnormals(_: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _control_register(builder, "ldmxcsr", args[0])

    return types.void(types.int32), emit


@intrinsic
def following(_: Any, count: Any) -> Any:
    """Return ``count + 1`` without LLVM knowing, so that it does not unroll a short loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.asm(kind, "", "=r,0", [builder.add(args[0], args[0].type(1))], False)

    return count(count), emit

"""Packs: LLVM's vector types, for Numba.

Lines are short and their entry lists vary, which defeats the loop vectoriser. A pack keeps the
accumulators in registers on any instruction set, since LLVM splits it to fit.
"""

import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from ...support.compiler import inline
from ..program import GRANULE

_FULL_BITS = 2048  # Enough independent sums to hide an FMA's latency and a loop's bookkeeping.
_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
_FLUSH_SUBNORMALS = 0x8040  # The bits flush-to-zero and denormals-are-zero of x86's MXCSR register.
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


def _call(builder: Any, name: str, pack: Pack, args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    name = f"llvm.{name}.v{pack.lanes}f{pack.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _zero(array: Any, lanes: int) -> Any:
    zeros = ir.Constant(_vector_type(array.dtype, lanes), None)
    return Pack(array.dtype, lanes)(array), lambda *_: zeros


@intrinsic
def full(_: Any, array: Any, second: Any) -> Any:
    """Return the widest pack of zeros of `array`'s type that stays in registers.

    Unless `second` is None, a second one must fit beside it.
    """
    crowded = not (_AVX512 or isinstance(second, types.NoneType))
    zero, emit = _zero(array, (_FULL_BITS >> crowded) // array.dtype.bitwidth)
    return zero.return_type(array, second), emit


@intrinsic
def half(_: Any, pack: Any) -> Any:
    """Return a pack of zeros half as wide as `pack`, but at least one granule."""
    return _zero(pack, max(pack.lanes // 2, GRANULE))


@intrinsic
def narrow(_: Any, array: Any) -> Any:
    """Return one granule of zeros of `array`'s type."""
    return _zero(array, GRANULE)


@intrinsic
def lanes(_: Any, pack: Any) -> Any:
    """Return the number of values in `pack`."""
    return types.int64(pack), lambda context, *_: context.get_constant(types.int64, pack.lanes)


@intrinsic
def lane(_: Any, pack: Any, number: Any) -> Any:
    """Return one value of `pack`."""
    return pack.dtype(pack, types.int64), lambda _, builder, __, a: builder.extract_element(*a)


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Read a pack such as `like` from `array`, at a flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_pointer(context, builder, signature, args, like.lanes), align=4)
        return _converted(builder, vector, array.dtype, like.dtype)

    return like(array, types.int64, like), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Ask for the memory that `load` would read. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = builder.bitcast(_pointer(context, builder, signature, args, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # One request for each cache line. The flags mean a read, of data, with moderate locality.
        for byte in range(0, like.lanes * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(start, [_INT32(byte)]), *map(_INT32, (0, 2, 1))])

    return types.void(array, types.int64, like), emit


@intrinsic
def gather(_: Any, array: Any, indices: Any, first: Any) -> Any:
    """Read a granule from `array`, at the unsigned `indices` from the `first` on.

    It takes a load for each lane, since many processors are slower with their own instruction.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, places = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 1)
        )
        vector = ir.Constant(_vector_type(array.dtype, GRANULE), None)
        for k in range(GRANULE):
            place = builder.load(builder.gep(builder.gep(places, [args[2]]), [_INT32(k)]))
            value = builder.load(builder.gep(values, [builder.zext(place, args[2].type)]))
            vector = builder.insert_element(vector, value, _INT32(k))
        return vector

    return Pack(array.dtype, GRANULE)(array, indices, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write `pack` to `array`, at a flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _converted(builder, args[2], pack.dtype, array.dtype)
        builder.store(vector, _pointer(context, builder, signature, args, pack.lanes), align=4)

    return types.void(array, types.int64, pack), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, pack: Any, count: Any) -> Any:
    """Write only as many granules of `pack` as lie within `count` values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _converted(builder, args[2], pack.dtype, array.dtype)
        granules = _pointer(context, builder, signature, args, GRANULE)
        with builder.if_else(builder.icmp_signed(">=", args[3], args[3].type(pack.lanes))) as ways:
            with ways[0]:
                builder.store(vector, builder.bitcast(granules, vector.type.as_pointer()), align=4)
            with ways[1]:
                for first in range(0, pack.lanes - GRANULE, GRANULE):
                    with builder.if_then(builder.icmp_signed(">", args[3], args[3].type(first))):
                        part = _shuffled(builder, vector, vector, range(first, first + GRANULE))
                        target = builder.gep(granules, [_INT32(first // GRANULE)])
                        builder.store(part, target, align=4)

    return types.void(array, types.int64, pack, types.int64), emit


def _shuffled(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(order)), list(order)))


@intrinsic
def evens(_: Any, a: Any, b: Any) -> Any:
    """Return every other lane of `a`, then of `b`."""
    order = range(0, 2 * a.lanes, 2)
    return a(a, b), lambda _, builder, __, args: _shuffled(builder, args[0], args[1], order)


@intrinsic
def zipped(_: Any, a: Any, b: Any) -> Any:
    """Return the first halves of `a` and `b`, interleaved."""
    order = [lane // 2 + a.lanes * (lane % 2) for lane in range(a.lanes)]
    return a(a, b), lambda _, builder, __, args: _shuffled(builder, args[0], args[1], order)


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
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c`` with one rounding, on any processor."""
    return a(a, b, c), lambda _, builder, __, args: _call(builder, "fma", a, args)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """Return the larger of each pair of lanes, or `b` where either is not a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return a(a, b), emit


@intrinsic
def magnitude(_: Any, pack: Any) -> Any:
    """Return the absolute value of each lane."""
    return pack(pack), lambda _, builder, __, args: _call(builder, "fabs", pack, args)


@intrinsic
def total(_: Any, pack: Any) -> Any:
    """Add up the lanes, pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (count := vector.type.count // 2) > 0:
            halves = (_shuffled(builder, vector, vector, range(k, k + count)) for k in (0, count))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INT32(0))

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


@inline
def add_compensated(rounded: Any, lost: Any, a: Any, b: Any) -> Any:
    """Add ``a * b`` to a sum that keeps its rounding errors in `lost` (Knuth's two-sum)."""
    term = a * b
    lost = lost + _fused(a, b, splat(0.0, term) - term)
    result = rounded + term
    taken = result - rounded
    return result, lost + ((rounded - (result - taken)) + (term - taken))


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
        _control_register(builder, "ldmxcsr", builder.or_(mode, _INT32(_FLUSH_SUBNORMALS)))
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

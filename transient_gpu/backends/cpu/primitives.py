"""What threads need to work together without the GIL, and Numba lacks."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_RESUMER = ir.FunctionType(ir.VoidType(), [_WORD])


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _atomic(operation: str) -> Any:
    @intrinsic
    def update(_: Any, cells: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            cell = _cell(context, builder, signature, args)
            return builder.atomic_rmw(operation, cell, args[2], "seq_cst")

        return types.int64(cells, types.int64, types.int64), emit

    return update


#: Each changes ``cells[index]`` by or to a value, and returns what it was.
add, exchange = _atomic("add"), _atomic("xchg")


@intrinsic
def replace(_: Any, cells: Any, index: Any, old: Any, new: Any) -> Any:
    """Set ``cells[index]`` to `new` if it is still `old`, and return whether it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = _cell(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(cell, *args[2:], "seq_cst"), 1)

    return types.boolean(cells, types.int64, types.int64, types.int64), emit


@intrinsic
def read(_: Any, cells: Any, index: Any) -> Any:
    """Return ``cells[index]``, which other threads may be changing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, args), "seq_cst", 8)

    return types.int64(cells, types.int64), emit


def _system(builder: Any, name: str, *values: Any) -> None:
    if sys.platform == "win32":  # Its shortest sleep is far too long.
        name, values = "SwitchToThread", ()
    kind = ir.FunctionType(ir.IntType(32), [value.type for value in values])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def give_way(_: Any) -> Any:
    """Let any other thread that wants this processor have it."""
    return types.void(), lambda _, builder, *__: _system(builder, "sched_yield")


@intrinsic
def rest(_: Any, microseconds: Any) -> Any:
    """Sleep. Merely giving way would not free a virtual machine's core."""
    return types.void(types.int32), lambda _, builder, __, args: _system(builder, "usleep", *args)


@intrinsic
def this_call(_: Any) -> Any:
    """Return two words with which `repeat` makes the running call again, until it has returned.

    The function must return nothing and raise nothing.
    """

    def emit(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        function = builder.function
        result, exception, *arguments = function.args
        frame = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, arguments)
        )
        resumer = ir.Function(builder.module, _RESUMER, f"{function.name}.again")
        resumer.linkage = "internal"
        inner = ir.IRBuilder(resumer.append_basic_block())
        saved = inner.load(inner.inttoptr(resumer.args[0], frame.type))
        outputs = [inner.alloca(slot.type.pointee) for slot in (result, exception)]
        inner.call(function, [*outputs, *cgutils.unpack_tuple(inner, saved, len(arguments))])
        inner.ret_void()
        words = [builder.ptrtoint(pointer, _WORD) for pointer in (resumer, frame)]
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.int64, 2)(), emit


@intrinsic
def repeat(_: Any, code: Any, frame: Any) -> Any:
    """Make the call that `this_call` described."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], _RESUMER.as_pointer()), [args[1]])

    return types.void(types.int64, types.int64), emit

"""The machine code that runs a kernel on an OpenMP team. Importing this imports numba.

A thread that enters Python must wait for the GIL, on its way in and again on its way out. That
takes longer than a product on a graph of 10,000 nodes, so these threads never do.
"""

from functools import partial
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT, _POINTER = ir.IntType(32), cgutils.voidptr_t


def fork(addresses: tuple[int, ...], parts: int, count: int, arguments: tuple[Any, ...]) -> bool:
    """Call ``kernel(start, stop, *arguments)`` on the `parts` of a range. False if one failed.

    The addresses are those of the kernel and of `threads.openmp`. A thread takes the part with its
    own number, as it does in torch's operations, and so finds their results in its own cache.
    """
    return _launch(addresses, parts, count, arguments)


@cast(Any, intrinsic)
def _launch(_: Any, addresses: Any, parts: Any, count: Any, arguments: Any) -> tuple[Any, ...]:
    return types.boolean(addresses, parts, count, arguments), _emit


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    succeeded = cgutils.alloca_once_value(builder, cgutils.true_bit)
    shared = cgutils.make_anonymous_struct(builder, [*values, succeeded])
    place = builder.bitcast(cgutils.alloca_once_value(builder, shared), _POINTER)
    member = _member(context, builder.module, shared.type, signature.args[3])
    given = [member, place, builder.trunc(values[1], _INT), _INT(0)]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
    builder.call(builder.inttoptr(builder.extract_value(values[0], 1), kind.as_pointer()), given)
    return builder.load(succeeded)


def _member(context: Any, module: Any, shared: Any, kinds: Any) -> Any:
    """What each thread runs. The team may have fewer of them than there are parts."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_POINTER]), "member")
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    given = builder.load(builder.bitcast(function.args[0], shared.as_pointer()))
    addresses, parts, count, arguments, succeeded = cgutils.unpack_tuple(builder, given, 5)
    kernel, _, *queries = cgutils.unpack_tuple(builder, addresses)
    query = ir.FunctionType(_INT, []).as_pointer()
    own, size = (
        builder.sext(builder.call(builder.inttoptr(address, query), []), parts.type)
        for address in queries
    )
    kinds, convention = (types.intp, types.intp, *kinds), context.call_conv
    kernel = builder.inttoptr(kernel, convention.get_function_type(types.none, kinds).as_pointer())
    with cgutils.for_range_slice(builder, own, parts, size) as (part, _):
        ends = (part, builder.add(part, part.type(1)))
        values = [builder.sdiv(builder.mul(count, end), parts) for end in ends]
        shared_values = cgutils.unpack_tuple(builder, arguments, len(kinds) - 2)
        values += map(partial(_borrowed, context, builder), kinds[2:], shared_values)
        status, _ = convention.call_function(builder, kernel, types.none, kinds, values)
        with builder.if_then(status.is_error):
            builder.store(cgutils.false_bit, succeeded)
    builder.ret_void()
    return function


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array with no owner. The threads would else contend for its count at every slice."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()

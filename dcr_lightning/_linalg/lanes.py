"""A sparse row times several vectors at once, in the processor's vector registers.

LLVM vectorises only long loops, and keeps their sums in memory. With a few right-hand sides that
is no faster than taking them one by one. So this one loop is written in LLVM's own terms.
"""

from typing import Any

from dcr_lightning._linalg.compiled import Intrinsic

WIDTH = 16


@Intrinsic
def sum_lanes(
    _: Any, values: Any, columns: Any, x: Any, origin: Any, lane: Any, count: Any, out: Any
) -> tuple[Any, ...]:
    """out[c] = Σₑ values[e] (x[columns[e], c] − x[origin, c]), for `count` lanes from `lane`.

    At most `WIDTH` are done. A negative `origin` stands for zeros.
    """
    from numba import types

    return types.void(values, columns, x, types.intp, types.intp, types.intp, out), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    from llvmlite import ir
    from numba.core import cgutils

    values, columns, x, out = (
        context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 2, 6)
    )
    origin, lane, count = arguments[3:6]
    stride, index, word = builder.extract_value(x.shape, 1), lane.type, ir.IntType(32)

    def emit(width: int) -> None:
        vector = ir.VectorType(ir.DoubleType(), width)
        zeros = ir.Constant(vector, [0.0] * width)

        def splat(value: Any) -> Any:
            one = builder.insert_element(ir.VectorType(value.type, width)(None), value, word(0))
            return builder.shuffle_vector(one, one, ir.VectorType(word, width)([0] * width))

        def below(limit: Any) -> Any:
            return builder.icmp_signed(
                "<", ir.VectorType(index, width)(list(range(width))), splat(limit)
            )

        def masked(name: str, result: Any, *given: Any) -> Any:
            kind = ir.FunctionType(result, [value.type for value in given])
            name = f"llvm.masked.{name}.v{width}f64.p0"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

        def load(row: Any, mask: Any) -> Any:
            place = builder.gep(x.data, [builder.add(builder.mul(row, stride), lane)])
            return masked("load", vector, place, word(8), mask, zeros)

        mask, relative = below(count), builder.icmp_signed(">=", origin, index(0))
        own = load(origin, below(builder.select(relative, count, index(0))))
        total = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, values.nitems) as loop:
            value, column = (
                builder.load(builder.gep(a.data, [loop.index])) for a in (values, columns)
            )
            difference = builder.fsub(load(builder.zext(column, index), mask), own)
            term = builder.fmul(splat(value), difference, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        place = builder.gep(out.data, [lane])
        masked("store", ir.VoidType(), builder.load(total), place, word(8), mask)

    with builder.if_else(builder.icmp_signed("<=", count, index(WIDTH // 2))) as (few, many):
        with few:
            emit(WIDTH // 2)
        with many:
            emit(WIDTH)

"""numba's type for a bundle, with its arithmetic. Importing this imports numba."""

import operator
from collections.abc import Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(32)
_OPERATORS: dict[str, list[Any]] = {
    "fadd": [operator.add, operator.iadd],
    "fsub": [operator.sub, operator.isub],
    "fmul": [operator.mul, operator.imul],
    "fdiv": [operator.truediv, operator.itruediv],
    ">": [max],
    "<": [min],
}


class Bundle(types.Type):
    def __init__(self, size: int, number: types.Type = types.float64) -> None:
        super().__init__(f"bundle{size}_{number}")
        self.size, self.number = size, number


@register_model(Bundle)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: Bundle) -> None:
        number = manager.lookup(bundle.number).get_value_type()
        super().__init__(manager, bundle, ir.VectorType(number, bundle.size))


def view_of(array: Any, size: int) -> tuple[Any, ...]:
    """The signature and the code that take a contiguous array as bundles of `size` numbers."""
    number = getattr(array.dtype, "number", array.dtype)
    result = array if size == 1 else types.Array(Bundle(size, number), 1, "C", aligned=False)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if size == 1:
            return impl_ret_borrowed(context, builder, result, arguments[0])
        given = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        stride = given.nitems.type(size * number.bitwidth // 8)
        data = builder.bitcast(given.data, view.data.type)
        count = builder.udiv(builder.mul(given.nitems, given.itemsize), stride)
        populate_array(view, data, [count], [stride], stride, given.meminfo)
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(array), emit


def shuffled(builder: Any, left: Any, right: Any, lanes: Iterable[int]) -> Any:
    """Those lanes of two vectors that are laid end to end."""
    chosen = list(lanes)
    return builder.shuffle_vector(left, right, ir.VectorType(_WORD, len(chosen))(chosen))


def repeated(builder: Any, value: Any, size: int) -> Any:
    """A number or a vector, over and over."""
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _WORD(0))
    return shuffled(builder, value, value, (lane % value.type.count for lane in range(size)))


def _result(left: Any, right: Any) -> Any:
    fits = isinstance(right, Bundle) and (isinstance(left, Bundle) or left == right.number)
    return right if fits else None


def _emit(name: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right = arguments
    left = left if left.type == right.type else repeated(builder, left, right.type.count)
    if name in "<>":
        return builder.select(builder.fcmp_ordered(name, left, right), left, right)
    return getattr(builder, name)(left, right, flags=["contract"])


for _name, _operators in _OPERATORS.items():
    for _operator in _operators:
        type_callable(_operator)(lambda _: _result)
        for _left in Bundle, types.Float:
            lower_builtin(_operator, _left, Bundle)(partial(_emit, _name))

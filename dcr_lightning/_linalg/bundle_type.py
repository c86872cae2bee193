"""numba's type for a bundle, with its arithmetic. Importing this imports numba."""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}


class Bundle(types.Type):
    def __init__(self, size: int) -> None:
        super().__init__(f"bundle{size}")
        self.size = size


@register_model(Bundle)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: Bundle) -> None:
        super().__init__(manager, bundle, ir.VectorType(ir.DoubleType(), bundle.size))


def view_of(array: Any, size: int) -> tuple[Any, ...]:
    """The signature and the code for `bundles.elements`."""
    result = array if array.ndim == 1 else types.Array(Bundle(size), 1, "C", aligned=False)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if array.ndim == 1:
            return impl_ret_borrowed(context, builder, result, arguments[0])
        given = context.make_array(array)(context, builder, arguments[0])
        view, stride = context.make_array(result)(context, builder), given.nitems.type(8 * size)
        data = builder.bitcast(given.data, view.data.type)
        count = builder.extract_value(given.shape, 0)
        populate_array(view, data, [count], [stride], stride, given.meminfo)
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(array), emit


def _result(left: Any, right: Any) -> Any:
    return left if isinstance(left, Bundle) and left == right else None


def _emit(instruction: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return getattr(builder, instruction)(*arguments, flags=["contract"])


@lower_builtin(max, Bundle, Bundle)
def _emit_max(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)


type_callable(max)(lambda _: _result)
for _name, _instruction in _INSTRUCTIONS.items():
    for _operator in getattr(operator, _name), getattr(operator, f"i{_name}"):
        type_callable(_operator)(lambda _: _result)
        lower_builtin(_operator, Bundle, Bundle)(partial(_emit, _instruction))

"""numba's types for runs of lanes, with their loads and stores. Importing this imports numba.

A run of over four lanes is made of two pieces, which overlap where the lanes end. A lane that is in
both gets the same value from each, so no load or store needs a mask.
"""

import operator
from collections.abc import Iterator
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from dcr_lightning._linalg.bundle_type import Bundle, repeated, shuffled

_NARROW = 4
_INLINED: Any = {"forceinline": True, "_nrt": False}


class Run(types.Type):
    """Its first lane, and the first lane of its last piece."""

    def __init__(self, size: int) -> None:
        super().__init__(f"run{size}")
        self.size, self.bundle = size, Bundle(size)
        self.piece = size if size <= _NARROW else size // 2


class Runs(types.SimpleIteratorType):
    def __init__(self, size: int) -> None:
        super().__init__(f"runs{size}", Run(size))


@register_model(Run)
class _RunModel(models.StructModel):
    def __init__(self, manager: Any, run: Run) -> None:
        super().__init__(manager, run, [("first", types.intp), ("final", types.intp)])


@register_model(Runs)
class _RunsModel(models.StructModel):
    def __init__(self, manager: Any, runs: Runs) -> None:
        members = [("next", types.EphemeralPointer(types.intp)), ("last", types.intp)]
        super().__init__(manager, runs, members)


def runs_of(width: Any) -> tuple[Any, ...]:
    """The signature and the code for `lanes.runs`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, first, last = arguments
        if len(width) <= _NARROW:  # With constants, the loop over the one run vanishes.
            first, last = first.type(0), first.type(len(width))
        place = cgutils.alloca_once_value(builder, first)
        return cgutils.make_anonymous_struct(builder, [place, last])

    return Runs(len(width))(width, types.intp, types.intp), emit


@lower_builtin("iternext", Runs)
@iternext_impl(RefType.UNTRACKED)
def _next_run(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    """A run ends early if it would leave less than a piece for the next."""
    run, (place, last) = (
        signature.args[0].yield_type,
        cgutils.unpack_tuple(builder, arguments[0], 2),
    )
    first, piece = builder.load(place), last.type(run.piece)
    end = builder.add(first, last.type(run.size))
    early = _least(builder, end, builder.sub(last, piece))
    end = builder.select(builder.icmp_signed("<", end, last), early, last)
    builder.store(end, place)
    result.set_valid(builder.icmp_signed("<", first, last))
    result.yield_(cgutils.make_anonymous_struct(builder, [first, builder.sub(end, piece)]))


def zeros_for(run: Run) -> tuple[Any, ...]:
    """The signature and the code for `lanes.zeros`."""
    return run.bundle(run), lambda context, *_: context.get_constant_null(run.bundle)


def broadcast_of(array: Any, run: Run) -> tuple[Any, ...]:
    """The signature and the code for `lanes.broadcast`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        lanes = builder.extract_value(given.shape, 1)
        result = cgutils.alloca_once(builder, context.get_value_type(run.bundle))
        with builder.if_else(builder.icmp_signed("==", lanes, lanes.type(1))) as (one, all_lanes):
            with one:
                value = builder.load(builder.gep(given.data, [arguments[1]]))
                builder.store(repeated(builder, value, run.size), result)
            with all_lanes:
                builder.store(_emit_load(context, builder, signature, arguments), result)
        return builder.load(result)

    return run.bundle(array, types.uintp, run), emit


@cast(Any, intrinsic)
def _load(_: Any, array: Any, row: Any, run: Run) -> tuple[Any, ...]:
    return run.bundle(array, types.uintp, run), _emit_load


@cast(Any, intrinsic)
def _store(_: Any, array: Any, row: Any, run: Run, bundle: Bundle) -> tuple[Any, ...]:
    return types.void(array, types.uintp, run, run.bundle), _emit_store


@overload(operator.getitem, jit_options=_INLINED)
def _getitem(array: Any, index: Any) -> Any:
    def load(array: Any, index: Any) -> Any:
        return _load(array, index[0], index[1])

    return load if _is_run(index) else None


@overload(operator.setitem, jit_options=_INLINED)
def _setitem(array: Any, index: Any, bundle: Any) -> Any:
    def store(array: Any, index: Any, bundle: Any) -> Any:
        _store(array, index[0], index[1], bundle)

    return store if _is_run(index) else None


def _is_run(index: Any) -> bool:
    return any(isinstance(part, Run) for part in getattr(index, "types", ()))


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    parts = [builder.load(at, align=8) for at in _pieces(context, builder, signature, arguments)]
    return shuffled(builder, parts[0], parts[-1], range(signature.args[2].size))


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    piece, bundle = signature.args[2].piece, arguments[3]
    for number, at in enumerate(_pieces(context, builder, signature, arguments)):
        lanes = range(number * piece, (number + 1) * piece)
        builder.store(shuffled(builder, bundle, bundle, lanes), at, align=8)


def _pieces(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """The addresses in a contiguous array, for arguments that start with it, a row and a run."""
    (kind, _, run), row = signature.args[:3], arguments[1]
    array = context.make_array(kind)(context, builder, arguments[0])
    first, final = cgutils.unpack_tuple(builder, arguments[2], 2)
    stride = row.type(run.size) if run.size <= _NARROW else builder.extract_value(array.shape, 1)
    start = builder.gep(array.data, [builder.mul(row, stride)])
    for offset in range(0, run.size, run.piece):
        lane = _least(builder, builder.add(first, first.type(offset)), final)
        vector = ir.VectorType(ir.DoubleType(), run.piece)
        yield builder.bitcast(builder.gep(start, [lane]), vector.as_pointer())


def _least(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)

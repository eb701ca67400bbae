"""A vector of distances, one lane for each origin, that lives in the processor's registers.

These operations are LLVM vector instructions, so the sweeps do not depend on the compiler
choosing to vectorise them. LLVM splits them to fit whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WHOLE = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"torcheq.lanes{LANES}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Where row ``args[1]`` of the ``[rows, LANES]`` table ``args[0]`` starts."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def read(typing: Any, table: Any, row: Any) -> Any:
    """``table[row, :]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(table, row), emit


@intrinsic
def write(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    """``table[row, :] = lanes``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(table, row, lanes), emit


@intrinsic
def relax(typing: Any, best: Any, lanes: Any, weight: Any) -> Any:
    """``minimum(best, lanes + weight)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reached = builder.fadd(args[1], _spread(builder, args[2]))
        return builder.select(builder.fcmp_ordered("<", reached, args[0]), reached, args[0])

    return _lanes(best, lanes, types.float64), emit


@intrinsic
def write_column(typing: Any, table: Any, column: Any, lanes: Any) -> Any:
    """``table[:, column] = lanes``, for whole numbers and a ``[LANES, columns]`` table of int32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        place = context.cast(builder, args[1], signature.args[1], types.intp)
        numbers, width = builder.fptosi(args[2], _WHOLE), builder.extract_value(array.shape, 1)
        for lane in range(LANES):
            number = builder.extract_element(numbers, ir.IntType(32)(lane))
            builder.store(number, builder.gep(array.data, [place]))
            place = builder.add(place, width)
        return context.get_dummy_value()

    return types.none(table, column, lanes), emit


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _spread(builder, args[0])


@intrinsic
def added(typing: Any, first: Any, second: Any) -> Any:
    return _lanes(first, second), lambda context, builder, _, args: builder.fadd(*args)


@intrinsic
def multiplied(typing: Any, first: Any, second: Any) -> Any:
    return _lanes(first, second), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def if_less(typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """``where(first < second, then, otherwise)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return _lanes(first, second, then, otherwise), emit

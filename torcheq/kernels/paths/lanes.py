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

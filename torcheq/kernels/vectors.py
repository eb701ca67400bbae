"""A vector of distances, one lane for each origin, that lives in the processor's registers.

These operations are LLVM vector instructions, so the sweeps do not depend on the compiler
choosing to vectorise them. LLVM splits them to fit whatever the processor has.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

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


# Parts of the rows of ``[rows, lanes]`` tables, as vectors in the processor's registers.
#
# A vector has ``WIDTH`` lanes, or twice as many in single precision, and a row must be whole
# vectors.
# A sweep reads and writes one table, and the compiler does not vectorise such short loops by
# itself.
# Vectors take ``+``, ``-``, ``*``, ``/`` and ``max``, with each other or with a number.

WIDTH = 8

_PLACE = ir.IntType(32)
_BIAS, _POINT = 1023, 52  # of a float's exponent


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, WIDTH * 64 // dtype.bitwidth
        super().__init__(name=f"torcheq.{dtype}x{self.width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


@intrinsic
def load(typing: Any, table: Any, row: Any, part: Any) -> Any:
    """The vector number ``part`` of a row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, args), align=4)

    return _Vector(table.dtype)(table, types.uint64, types.uint64), emit


@intrinsic
def store(typing: Any, table: Any, row: Any, part: Any, vector: Any) -> Any:
    """Write where :func:`load` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _row_address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(table, types.uint64, types.uint64, vector), emit


@intrinsic
def zeros(typing: Any) -> Any:
    return _Vector(types.float64)(), lambda *_: ir.VectorType(ir.DoubleType(), WIDTH)(None)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, half = args[0], vector.width // 2
        while half:
            halves = (_chosen(builder, sums, sums, range(k, k + half)) for k in (0, half))
            sums, half = builder.fadd(*halves), half // 2
        return builder.extract_element(sums, _PLACE(0))

    return vector.dtype(vector), emit


@intrinsic
def narrowed(typing: Any, low: Any, high: Any, least: Any) -> Any:
    """Two vectors as one in single precision, with 0 in place of what is below ``least``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = _chosen(builder, args[0], args[1], range(2 * WIDTH))
        small = builder.fcmp_ordered("<", both, _filled(builder, args[2], 2 * WIDTH))
        single = context.get_value_type(signature.return_type)
        return builder.fptrunc(builder.select(small, both.type(None), both), single)

    return _Vector(types.float32)(low, high, types.float64), emit


@intrinsic
def power(typing: Any, exponent: Any) -> Any:
    """2 ** exponent, of a number or a vector, up to 2 ** 500.

    What is too small to matter is 0, since subnormal numbers are slow.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (given,), whole = args, args[0].type
        capped = builder.select(builder.icmp_signed("<", given, whole(500)), given, whole(500))
        bits = builder.shl(builder.add(capped, whole(_BIAS)), whole(_POINT))
        bits = builder.select(builder.icmp_signed(">", given, whole(-200)), bits, whole(0))
        return builder.bitcast(bits, context.get_value_type(signature.return_type))

    return _like(exponent, types.float64)(_like(exponent, types.int64)), emit


@intrinsic
def exponent_of(typing: Any, value: Any) -> Any:
    """⌊log₂ value⌋, of a number or a vector. That of 0 is −1023."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.get_value_type(signature.return_type)
        biased = builder.ashr(builder.bitcast(args[0], whole), whole(_POINT))
        return builder.sub(biased, whole(_BIAS))

    return _like(value, types.int64)(value), emit


def _like(given: Any, dtype: Any) -> Any:
    return _Vector(dtype) if isinstance(given, _Vector) else dtype


def _chosen(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Some lanes of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_PLACE, len(lanes))([*lanes]))


def _filled(builder: Any, number: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _PLACE(0))
    return _chosen(builder, first, first, [0] * width)


def _row_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, args[0])
    start = builder.gep(table.data, [builder.mul(args[1], builder.extract_value(table.shape, 1))])
    vector = context.get_value_type(_Vector(signature.args[0].dtype))
    return builder.gep(builder.bitcast(start, vector.as_pointer()), [args[2]])


def _define(function: Any, on_floats: Callable[..., Any], on_whole: Callable[..., Any]) -> None:
    """Let a function of two numbers take vectors. The others emit it, given a builder."""

    @type_callable(function)
    def result(context: Any) -> Any:
        return lambda a, b: next((x for x in (a, b) if isinstance(x, _Vector)), None)

    @lower_builtin(function, _Vector, _Vector)
    @lower_builtin(function, _Vector, types.Number)
    @lower_builtin(function, types.Number, _Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, operands = signature.return_type, []
        for kind, value in zip(signature.args, args, strict=True):
            if kind != vector:
                number = context.cast(builder, value, kind, vector.dtype)
                value = _filled(builder, number, vector.width)
            operands.append(value)
        return (on_whole if vector.dtype == types.int64 else on_floats)(builder, *operands)


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_define(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_define(operator.truediv, ir.IRBuilder.fdiv, ir.IRBuilder.sdiv)
_define(
    max,
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b),
    lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b),
)

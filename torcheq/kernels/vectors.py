"""Vectors that live in the processor's registers, with one lane for each of several origins.

A sweep reads and writes one table ``[nodes, origins]``, and the compiler does not vectorise such
short loops by itself. So the operations here are LLVM vector instructions, which LLVM splits to fit
whatever the processor has. In a kernel, vectors take ``+``, ``-``, ``*``, ``/``, ``min`` and
``max``, with each other or with a number:

    store_row(table, head, min(load_row(table, tail) + cost, load_row(table, head)))

A table of distances has ``LANES`` origins, and each of its rows is one vector. A table of logit
weights has any multiple of ``WIDTH``, and its rows are loaded a part at a time.

Each intrinsic is given the types of its arguments. It returns its signature, and a function that
emits its instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # distances in a row
WIDTH = 8  # 64-bit numbers in a part of a row; twice as many fit in single precision

# Numba and llvmlite have no annotations, so these names only say what is what.
Vector = Any  # a vector, as a kernel sees it
Type = Any  # one of Numba's types
Value = Any  # the result of an LLVM instruction
Context = Any
Builder = Any
Signature = Any
Intrinsic = tuple[Signature, Callable[[Context, Builder, Signature, Sequence[Value]], Value]]

_INT32 = ir.IntType(32)
_EXPONENT_BIAS = 1023  # of a 64-bit float
_MANTISSA_BITS = 52
_GREATEST_POWER = 500  # of two, such that the product of any two is still finite
_NEGLIGIBLE_POWER = -200


class _VectorType(types.Type):
    def __init__(self, dtype: Type, width: int | None = None) -> None:
        self.dtype = dtype
        self.width = width or WIDTH * 64 // dtype.bitwidth
        super().__init__(name=f"torcheq.{dtype}x{self.width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


# Reading and writing tables.


@intrinsic
def load(typing: Context, table: Type, row: Type, part: Type) -> Intrinsic:
    """One part of a row: ``table[row, part * WIDTH : (part + 1) * WIDTH]``."""
    vector = _VectorType(table.dtype)

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        return builder.load(_address(context, builder, table, vector, *args), align=4)

    return vector(table, types.uint64, types.uint64), emit


@intrinsic
def store(typing: Context, table: Type, row: Type, part: Type, vector: Type) -> Intrinsic:
    """Write where :func:`load` reads."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        builder.store(args[3], _address(context, builder, table, vector, *args[:3]), align=4)
        return context.get_dummy_value()

    return types.none(table, types.uint64, types.uint64, vector), emit


@intrinsic
def load_row(typing: Context, table: Type, row: Type) -> Intrinsic:
    """``table[row, :]``, of a table ``[rows, LANES]``."""
    vector = _VectorType(table.dtype, LANES)

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        return builder.load(
            _address(context, builder, table, vector, args[0], None, args[1]), align=8
        )

    return vector(table, types.uint64), emit


@intrinsic
def store_row(typing: Context, table: Type, row: Type, vector: Type) -> Intrinsic:
    """Write where :func:`load_row` reads."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        address = _address(context, builder, table, vector, args[0], None, args[1])
        builder.store(args[2], address, align=8)
        return context.get_dummy_value()

    return types.none(table, types.uint64, vector), emit


@intrinsic
def store_column(typing: Context, table: Type, column: Type, vector: Type) -> Intrinsic:
    """``table[:, column] = vector``, for whole numbers and a table of int32."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        array = context.make_array(table)(context, builder, args[0])
        row_length = builder.extract_value(array.shape, 1)
        numbers = builder.fptosi(args[2], ir.VectorType(_INT32, vector.width))
        place = args[1]
        for lane in range(vector.width):
            number = builder.extract_element(numbers, _INT32(lane))
            builder.store(number, builder.gep(array.data, [place]))
            place = builder.add(place, row_length)
        return context.get_dummy_value()

    return types.none(table, types.uint64, vector), emit


# Making vectors, and working on them.


@intrinsic
def zeros(typing: Context) -> Intrinsic:
    """``WIDTH`` lanes of 0."""
    return _VectorType(types.float64)(), lambda *_: ir.VectorType(ir.DoubleType(), WIDTH)(None)


@intrinsic
def full_like(typing: Context, vector: Type, number: Type) -> Intrinsic:
    """One number in every lane."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        return _broadcast(builder, args[1], vector.width)

    return vector(vector, vector.dtype), emit


@intrinsic
def if_less(typing: Context, first: Type, second: Type, then: Type, otherwise: Type) -> Intrinsic:
    """``where(first < second, then, otherwise)``."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return then(first, second, then, otherwise), emit


@intrinsic
def total(typing: Context, vector: Type) -> Intrinsic:
    """The sum of the lanes, in an order that is the same on every processor."""

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        sums = args[0]
        half = vector.width // 2
        while half:
            low = _shuffle(builder, sums, sums, range(half))
            high = _shuffle(builder, sums, sums, range(half, 2 * half))
            sums = builder.fadd(low, high)
            half //= 2
        return builder.extract_element(sums, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def narrowed(typing: Context, low: Type, high: Type, least: Type) -> Intrinsic:
    """Two vectors as one in single precision, with 0 in place of what is below ``least``."""
    single = _VectorType(types.float32)

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        both = _shuffle(builder, args[0], args[1], range(single.width))
        small = builder.fcmp_ordered("<", both, _broadcast(builder, args[2], single.width))
        kept = builder.select(small, both.type(None), both)
        return builder.fptrunc(kept, context.get_value_type(single))

    return single(low, high, types.float64), emit


@intrinsic
def power(typing: Context, exponent: Type) -> Intrinsic:
    """2 ** exponent, of a whole number or a vector of them, up to 2 ** 500.

    What is too small to matter is 0, since subnormal numbers are slow.
    """
    result = _with_dtype(exponent, types.float64)

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        given = args[0]
        constant = given.type
        in_range = builder.icmp_signed("<", given, constant(_GREATEST_POWER))
        capped = builder.select(in_range, given, constant(_GREATEST_POWER))
        bits = builder.shl(builder.add(capped, constant(_EXPONENT_BIAS)), constant(_MANTISSA_BITS))
        matters = builder.icmp_signed(">", given, constant(_NEGLIGIBLE_POWER))
        bits = builder.select(matters, bits, constant(0))
        return builder.bitcast(bits, context.get_value_type(result))

    return result(_with_dtype(exponent, types.int64)), emit


@intrinsic
def exponent_of(typing: Context, value: Type) -> Intrinsic:
    """⌊log₂ value⌋, of a number or a vector. That of 0 is −1023."""
    result = _with_dtype(value, types.int64)

    def emit(context: Context, builder: Builder, _: Signature, args: Sequence[Value]) -> Value:
        whole = context.get_value_type(result)
        biased = builder.ashr(builder.bitcast(args[0], whole), whole(_MANTISSA_BITS))
        return builder.sub(biased, whole(_EXPONENT_BIAS))

    return result(value), emit


def _with_dtype(given: Type, dtype: Type) -> Type:
    return _VectorType(dtype, given.width) if isinstance(given, _VectorType) else dtype


def _shuffle(builder: Builder, first: Value, second: Value, lanes: Sequence[int]) -> Value:
    """Some lanes of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(list(lanes)))


def _broadcast(builder: Builder, number: Value, width: int) -> Value:
    single = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INT32(0))
    return _shuffle(builder, single, single, [0] * width)


def _address(
    context: Context,
    builder: Builder,
    table_type: Type,
    vector_type: Type,
    table: Value,
    row: Value | None,
    count: Value,
) -> Value:
    """Where a vector lies: ``count`` vectors after the start of a row, or else of the table."""
    array = context.make_array(table_type)(context, builder, table)
    start = array.data
    if row is not None:
        start = builder.gep(start, [builder.mul(row, builder.extract_value(array.shape, 1))])
    pointer = context.get_value_type(vector_type).as_pointer()
    return builder.gep(builder.bitcast(start, pointer), [count])


# Arithmetic.

Instruction = Callable[[Builder, Value, Value], Value]


def _overload(function: Callable[..., Any], on_floats: Instruction, on_whole: Instruction) -> None:
    """Let a function of two numbers take two vectors, or a vector and a number."""

    def result_type(first: Type, second: Type) -> Type:
        return next((kind for kind in (first, second) if isinstance(kind, _VectorType)), None)

    type_callable(function)(lambda context: result_type)

    @lower_builtin(function, _VectorType, _VectorType)
    @lower_builtin(function, _VectorType, types.Number)
    @lower_builtin(function, types.Number, _VectorType)
    def emit(context: Context, builder: Builder, given: Signature, args: Sequence[Value]) -> Value:
        vector = given.return_type
        operands = []
        for kind, value in zip(given.args, args, strict=True):
            if kind != vector:
                number = context.cast(builder, value, kind, vector.dtype)
                value = _broadcast(builder, number, vector.width)
            operands.append(value)
        instruction = on_whole if vector.dtype == types.int64 else on_floats
        return instruction(builder, *operands)


def _first_if(comparison: str) -> tuple[Instruction, Instruction]:
    """Instructions that give the first operand where the comparison holds, and else the second."""
    return (
        lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b),
        lambda builder, a, b: builder.select(builder.icmp_signed(comparison, a, b), a, b),
    )


_overload(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_overload(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_overload(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_overload(operator.truediv, ir.IRBuilder.fdiv, ir.IRBuilder.sdiv)
_overload(min, *_first_if("<"))
_overload(max, *_first_if(">"))

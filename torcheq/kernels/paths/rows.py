"""Sums of products over the rows of ``[rows, lanes]`` tables, as LLVM vector instructions.

The lanes must be a multiple of ``WIDTH``. A sweep reads and writes one table, and the compiler does
not vectorise such short loops by itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PLACE = ir.IntType(32)


@contextmanager
def _side_by_side(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[list[Any]]:
    """A loop along two rows, given as table, row, table, row. It gives the vectors' addresses."""
    starts = []
    for k in (0, 2):
        table = context.make_array(signature.args[k])(context, builder, args[k])
        row = context.cast(builder, args[k + 1], signature.args[k + 1], types.intp)
        lanes = builder.extract_value(table.shape, 1)
        start = builder.gep(table.data, [builder.mul(row, lanes)])
        starts.append(builder.bitcast(start, _VECTOR.as_pointer()))
    with cgutils.for_range(builder, builder.udiv(lanes, lanes.type(WIDTH))) as loop:
        yield [builder.gep(start, [loop.index]) for start in starts]


@intrinsic
def add_row(typing: Any, target: Any, end: Any, source: Any, start: Any, factor: Any) -> Any:
    """``target[end] += factor * source[start]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[4], _PLACE(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_PLACE, WIDTH)(None))
        with _side_by_side(context, builder, signature, args) as (written, read):
            added = builder.fmul(factors, builder.load(read, align=8))
            builder.store(builder.fadd(builder.load(written, align=8), added), written, align=8)
        return context.get_dummy_value()

    return types.none(target, end, source, start, types.float64), emit


@intrinsic
def dot_rows(typing: Any, table: Any, row: Any, other: Any, other_row: Any) -> Any:
    """``table[row] @ other[other_row]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _side_by_side(context, builder, signature, args) as addresses:
            products = builder.fmul(*(builder.load(x, align=8) for x in addresses))
            builder.store(builder.fadd(builder.load(total), products), total)
        sums, half = builder.load(total), WIDTH // 2
        while half:
            upper = ir.VectorType(_PLACE, WIDTH)([(k + half) % WIDTH for k in range(WIDTH)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, upper)), half // 2
        return builder.extract_element(sums, _PLACE(0))

    return types.float64(table, row, other, other_row), emit

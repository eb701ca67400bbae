"""Sums over walks, as sweeps along a list of arcs.

A walk's weight exp(−cost / γ̃) underflows from cost / γ̃ = 745, which real networks pass. So weights
carry an integer exponent of their own. Once an origin's sums are known, every other table is kept
in units of their powers of two, and is then plain floats. Where nothing underflows, weights and
tables are ``plain`` floats without units, which is faster. Tables are ``[nodes, lanes]``.
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit import Floats, Indices, Ints, hot, inline, inner, uint32, uint64
from .customization import Rows
from .rows import WIDTH, exponent_of, load, power, store, total, zeros

NOTHING = -(2**60)  # the exponent of a weight of 0
STEEPEST = 1e13  # the greatest cost / γ̃ of a link whose sums still fit the exponents
SMALLEST_PIVOT = 1e-9  # anything less is 0 but for rounding


class Wide(NamedTuple):
    """The numbers ``mantissa × 2 ** exponent``."""

    mantissa: Floats
    exponent: Ints


class Arcs(NamedTuple):
    """Arcs in the order of a sweep, each with the place of its weight."""

    tail: Indices
    head: Indices
    place: Indices


@hot
def weigh(arcs: Arcs, weights: Wide, sums: Wide) -> None:
    """Add each arc's weight times the sums at its tail to those at its head."""
    mantissas, exponents = sums
    for arc in range(len(arcs.tail)):
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        mantissa, exponent = weights.mantissa[place], weights.exponent[place]
        for part in range(parts(mantissas)):
            added = add(
                load(mantissas, head, part),
                load(exponents, head, part),
                mantissa * load(mantissas, tail, part),
                exponent + load(exponents, tail, part),
            )
            store(mantissas, head, part, added[0])
            store(exponents, head, part, added[1])


@hot
def spread(
    arcs: Arcs, weights: Wide, units: Ints, plain: bool, source: Floats, target: Floats, back: bool
) -> None:
    """As :func:`weigh` for tables of floats, which may be one; or with ``back``, its transpose."""
    count = len(arcs.tail)
    starts, ends = (arcs.head, arcs.tail) if back else (arcs.tail, arcs.head)
    if plain:
        for step in range(count):
            arc = uint64(count - 1 - step if back else step)
            start, end, mantissa = starts[arc], ends[arc], weights.mantissa[arcs.place[arc]]
            for part in range(parts(target)):
                increase(target, end, part, mantissa * load(source, start, part))
        return
    for step in range(count):
        arc = uint64(count - 1 - step if back else step)
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        mantissa, exponent = weights.mantissa[place], weights.exponent[place]
        start, end = starts[arc], ends[arc]
        for part in range(parts(target)):
            weight = mantissa * scale(exponent, units, tail, head, part)
            increase(target, end, part, weight * load(source, start, part))


@inline
def carry(arcs: Arcs, weights: Wide, units: Ints, plain: bool, tables: Any, flows: Floats) -> None:
    """Add to ``flows[place]`` what comes before each arc, times its weight and what comes after.

    ``tables`` holds one or two pairs of tables, before and after, whose products are summed.
    """
    for arc in range(len(arcs.tail)):
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        exponent, sums = weights.exponent[place], zeros()
        for part in range(parts(units)):
            both = load(tables[0][0], tail, part) * load(tables[0][1], head, part)
            if len(tables) > 1:
                both = both + load(tables[-1][0], tail, part) * load(tables[-1][1], head, part)
            sums = sums + (both if plain else both * scale(exponent, units, tail, head, part))
        flows[place] += weights.mantissa[place] * total(sums)


@inner
def eliminate(rows: Rows, links: Wide, up: Wide, down: Wide, loops: Wide) -> bool:
    """Gaussian elimination of I − W along a contraction hierarchy, as ``customize`` goes.

    It fills in the weights of the arcs, and of the ``loops``: the walks from each node back to it.
    Returns whether the walks converge, which they do if and only if every pivot is above 0.
    """
    leaving, earlier, later = rows
    pivots = np.empty(len(loops.mantissa))
    sums = Wide(np.empty(len(pivots)), np.empty(len(pivots), np.int64))
    sums.mantissa[:], sums.exponent[:] = 0.0, NOTHING
    for node in range(len(pivots)):
        for place in range(leaving.first[node], leaving.first[node + 1]):
            link = leaving.arc[place]
            _increase(sums, leaving.node[place], links.mantissa[link], links.exponent[link])
        for place in range(earlier.first[node], earlier.first[node + 1]):
            via = earlier.node[place]
            mantissa, exponent = sums.mantissa[via], sums.exponent[via]
            for onward in range(later.first[via], later.first[via + 1]):
                product = mantissa * up.mantissa[onward], exponent + up.exponent[onward]
                _increase(sums, later.node[onward], *product)
            _move(sums, via, pivots[via], down, earlier.arc[place])
        pivots[node] = 1.0 - sums.mantissa[node] * power(sums.exponent[node])
        if not pivots[node] > SMALLEST_PIVOT:
            return False
        _move(sums, uint32(node), pivots[node], loops, uint32(node))
        for place in range(later.first[node], later.first[node + 1]):
            _move(sums, later.node[place], pivots[node], up, uint32(place))
    return True


@inline
def _increase(sums: Wide, node: int, mantissa: float, exponent: int) -> None:
    sums.mantissa[node], sums.exponent[node] = add(
        sums.mantissa[node], sums.exponent[node], mantissa, exponent
    )


@inline
def _move(sums: Wide, node: int, pivot: float, weights: Wide, place: int) -> None:
    """Make a finished sum, over a pivot, into a weight, and clear it for the next row."""
    weights.mantissa[place], sums.mantissa[node] = sums.mantissa[node] / pivot, 0.0
    weights.exponent[place], sums.exponent[node] = sums.exponent[node], NOTHING


@inline
def add(mantissa: Any, exponent: Any, other: Any, other_exponent: Any) -> tuple[Any, Any]:
    """The sum of two wide numbers or vectors, with its mantissa between 1 and 2."""
    top = max(exponent, other_exponent)
    both = mantissa * power(exponent - top) + other * power(other_exponent - top)
    excess = exponent_of(both)
    return both * power(0 - excess), max(top + excess, NOTHING)


@inline
def parts(table: Floats | Ints) -> int:
    """How many vectors make a row."""
    return uint64(table.shape[1]) // uint64(WIDTH)


@inline
def increase(table: Any, row: int, part: int, vector: Any) -> None:
    store(table, row, part, load(table, row, part) + vector)


@inline
def scale(exponent: int, units: Ints, tail: int, head: int, part: int) -> Any:
    """The power of two in an arc's weight, from its tail's units to its head's."""
    return power(exponent + load(units, tail, part) - load(units, head, part))

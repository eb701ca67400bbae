"""Logit routes over all walks: skims, loading and their derivatives, for a block of origins.

With W the matrix of the links' weights exp(−cost / γ̃), the walks from an origin to each node weigh

    z = e (I − W)⁻¹,        and the skim is −γ̃ ln z.

Gaussian elimination along the contraction hierarchy factors I − W, after which one *sweep* along
the arcs of the factors solves for z exactly. Walks of limited length sweep layers of the graph
instead. The same sweep backwards takes the trips over their z to each node's trips ``onward``, and

    flow = z(tail) × weight × onward(head).

A weight underflows from cost / γ̃ = 745, which real networks pass. So weights are *wide*: they carry
an integer exponent of their own. Once z is known, every other table is kept in units of its powers
of two, and is then floats. Where nothing underflows, weights and tables are *plain* floats without
units, which is faster.

A table is ``[nodes, lanes]``, with a lane for each origin. The kernels take a leading dimension of
samples.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .hierarchy import Hierarchy
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint32, uint64
from .vectors import WIDTH, Vector, exponent_of, load, power, store, total, zeros

ZERO_EXPONENT = -(2**60)  # the exponent of a weight of 0
STEEPEST = 1e13  # the greatest cost / γ̃ of a link whose sums still fit the exponents
SMALLEST_PIVOT = 1e-9  # anything less is 0 but for rounding
# Plain floats serve a sample whose walks to every node weigh between these, with room to spare for
# the trips and tangents that they multiply. That is up to a cost / γ̃ of 554.
LIGHTEST = 2.0**-800
HEAVIEST = 2.0**100

Table = NDArray[Any]  # of floats of either precision, or of exponents
Products = tuple[tuple[Floats, Floats], ...]  # pairs of tables: before an arc, and after it
Loaded = tuple[Floats, Floats, Floats]  # what `vjp` fills in: ending, onward and flows


class Wide(NamedTuple):
    """The numbers ``mantissa × 2 ** exponent``."""

    mantissa: Floats
    exponent: Ints


class Arcs(NamedTuple):
    """Arcs in the order of a sweep, each with the place of its weight."""

    tail: Indices
    head: Indices
    place: Indices


class Weights(NamedTuple):
    """Those of the links and then of any factors, as wide numbers and as ``plain`` floats."""

    mantissa: Floats
    exponent: Ints
    plain: Floats


class Sums(NamedTuple):
    """The walks from a block's origins.

    Attributes:
        links, sweep: the arcs that stand for links, and those that sum the routes.
        ends: the destinations' nodes.
        weight, units: that of the walks to each node, ``[samples, nodes, lanes]``.
        plain: the samples that need no units.
        per_weight: 1 / each pair's weight, ``[samples, zones, lanes]``. It is 0 for a pair that
            has no route or stays in its zone, whose trips are ignored.
    """

    links: Arcs
    sweep: Arcs
    ends: Indices
    weights: Weights
    gamma: Floats
    weight: Floats
    units: Ints
    plain: Flags
    per_weight: Floats


@kernel
def weigh_links(costs: Floats, gamma: Floats, weights: Weights) -> bool:
    """Fill in exp(−cost / γ̃). Returns whether wide numbers can hold it."""
    for sample in range(len(costs)):
        wide = Wide(weights.mantissa[sample], weights.exponent[sample])
        for link in range(costs.shape[1]):
            log2 = costs[sample, link] / (-gamma[sample] * math.log(2.0))
            if not (abs(log2) <= STEEPEST or log2 == -np.inf):
                return False
            wide.mantissa[link], wide.exponent[link] = exponential(log2)
        _narrow(wide, weights.plain[sample], 0, costs.shape[1])
    return True


@kernel
def factor(hierarchy: Hierarchy, weights: Weights) -> bool:
    """Fill in the arcs up, the arcs down and the loops. Returns whether all walks converge."""
    # Where each kind of weight begins.
    up = len(hierarchy.tail)
    down = up + len(hierarchy.up.arc)
    loops = down + len(hierarchy.down.arc)
    for sample in range(len(weights.plain)):
        mantissa, exponent = weights.mantissa[sample], weights.exponent[sample]
        wide = Wide(mantissa, exponent)
        of_up = Wide(mantissa[up:], exponent[up:])
        of_down = Wide(mantissa[down:], exponent[down:])
        of_loops = Wide(mantissa[loops:], exponent[loops:])
        if not eliminate(hierarchy, wide, of_up, of_down, of_loops):
            return False
        _narrow(wide, weights.plain[sample], up, len(mantissa))
    return True


@kernel
def skim(sums: Sums, starts: Indices, first: int, skims: Floats) -> None:
    """Fill in ``sums``, for walks that start at these places of a table, from zone ``first`` on."""
    for sample in range(len(skims)):
        table, units = sums.weight[sample], sums.units[sample]
        weight = table.reshape(-1)
        powers = units.reshape(-1)
        sums.plain[sample] = True  # try plain floats first, and start again if they do not fit
        _start(weight, starts)
        _solve(sums, sample, table, False)
        sums.plain[sample] = plain = _fits(sums.links, sums.weights.mantissa[sample], table)
        if not plain:
            _start(weight, starts)
            for place in range(len(powers)):
                powers[place] = 0 if weight[place] else ZERO_EXPONENT
            wide = Wide(sums.weights.mantissa[sample], sums.weights.exponent[sample])
            weigh(sums.sweep, wide, Wide(table, units))
        per_weight, gamma = sums.per_weight[sample], sums.gamma[sample]
        for zone, end in enumerate(sums.ends):
            for lane in range(table.shape[1]):
                routed = (table[end, lane] != 0) & (zone != first + lane)
                per_weight[zone, lane] = 1 / table[end, lane] if routed else 0.0
            for lane in range(skims.shape[1]):
                exponent = 0 if plain else units[end, lane]
                skims[sample, lane, zone] = cost_of(table[end, lane], exponent, gamma)


@kernel
def jvp(sums: Sums, values: Floats, totals: Floats, means: Floats) -> None:
    """Fill in the links' values along the walks: weighted ``totals``, and each pair's mean.

    ``means`` may have no rows.
    """
    scaled = np.empty(values.shape[1])
    for sample in range(len(values)):
        table, per_weight = totals[sample], sums.per_weight[sample]
        _across(sums, sample, values[sample], scaled, sums.weight[sample], table, False)
        _solve(sums, sample, table, False)
        for lane in range(means.shape[1]):
            for zone, end in enumerate(sums.ends):
                means[sample, lane, zone] = table[end, lane] * per_weight[zone, lane]


@kernel
def vjp(sums: Sums, trips: Floats, ending: Floats, onward: Floats, flows: Floats) -> None:
    """Fill in ``ending``, the trips over their weights, and ``onward``. Add to ``flows``."""
    for sample in range(len(trips)):
        table = onward[sample]
        _over_weights(trips[sample], sums.per_weight[sample], ending[sample])
        clear(table)
        _end(sums.ends, ending[sample], table, 1.0)
        _solve(sums, sample, table, True)
        _carry(sums, sample, ((sums.weight[sample], table),), flows[sample])


@kernel
def hvp(
    sums: Sums,
    loaded: Loaded,
    totals: Floats,
    d_costs: Floats,
    d_trips: Floats,
    table: Floats,
    d_flows: Floats,
) -> None:
    """Add to ``d_flows``, which starts at 0, given the arrays of ``vjp`` and of ``jvp``.

    ``d_trips`` has no rows if the trips stay as they are. Until the end, changes are times −γ̃.
    """
    ending, onward, flows = loaded
    scaled = np.empty(d_costs.shape[1])
    d_ending = np.empty(ending.shape[1:])
    for sample in range(len(d_costs)):
        gamma, d_flow, per_weight = sums.gamma[sample], d_flows[sample], sums.per_weight[sample]
        # `table` collects what changes the trips onward, and is then swept as they were.
        _across(sums, sample, d_costs[sample], scaled, onward[sample], table, True)
        if d_trips.shape[1]:
            _over_weights(d_trips[sample], per_weight, d_ending)
            _end(sums.ends, d_ending, table, -gamma)
        _reweigh(sums.ends, ending[sample], per_weight, totals[sample], table)
        _solve(sums, sample, table, True)
        # The product rule: the weight before a link changes, and so do the trips after it.
        products = (totals[sample], onward[sample]), (sums.weight[sample], table)
        _carry(sums, sample, products, d_flow)
        for link in range(len(d_flow)):
            d_flow[link] = (d_flow[link] + d_costs[sample, link] * flows[sample, link]) / -gamma


# The kernels' steps, on one sample.


@inline
def cost_of(mantissa: float, exponent: int, gamma: float) -> float:
    """The cost that has this weight."""
    return -gamma * (np.log(mantissa) + exponent * math.log(2.0))


@hot
def _narrow(wide: Wide, plain: Floats, first: int, last: int) -> None:
    """Write some wide numbers as plain floats. Those that underflow are 0."""
    for place in range(first, last):
        exponent = wide.exponent[place]
        bits = (min(exponent, 1000) + 1023) << 52 if exponent > -1000 else 0
        plain[place] = wide.mantissa[place] * np.int64(bits).view(np.float64)


@hot
def _fits(links: Arcs, mantissa: Floats, weight: Floats) -> bool:
    """Whether every node that a walk reaches has a weight in the range of plain floats."""
    for arc in range(len(links.tail)):
        if mantissa[links.place[arc]] > 0:
            tail = links.tail[arc]
            head = links.head[arc]
            faults = 0
            for lane in range(weight.shape[1]):
                inside = (weight[head, lane] > LIGHTEST) & (weight[head, lane] < HEAVIEST)
                faults += (weight[tail, lane] != 0) & (not inside)
            if faults:
                return False
    return True


@inline
def _start(weight: Floats, starts: Indices) -> None:
    """Set the weight of the walks without links: 1 where they start, and 0 elsewhere."""
    for place in range(len(weight)):
        weight[place] = 0.0
    for place in starts:
        weight[place] = 1.0


@inline
def clear(table: Table) -> None:
    for node in range(len(table)):
        for lane in range(table.shape[1]):
            table[node, lane] = 0.0


@hot
def _over_weights(trips: Floats, per_weight: Floats, ending: Floats) -> None:
    """Set ``ending``, ``[zones, lanes]``, to each pair's trips over the weight of its walks."""
    clear(ending)
    for lane in range(len(trips)):
        for zone in range(len(ending)):
            inverse = per_weight[zone, lane]
            ending[zone, lane] = trips[lane, zone] * inverse if inverse else 0.0


@inline
def _end(ends: Indices, ending: Floats, table: Floats, factor: float) -> None:
    """Add ``factor`` × ``ending`` to the destinations' rows of a table."""
    for zone in range(len(ends)):
        for part in range(parts(table)):
            increase(table, ends[zone], part, factor * load(ending, zone, part))


@inline
def _reweigh(
    ends: Indices, ending: Floats, per_weight: Floats, totals: Floats, table: Floats
) -> None:
    """Add to ``table`` how ``ending`` changes with the pairs' weights."""
    for zone in range(len(ends)):
        for part in range(parts(table)):
            means = load(totals, ends[zone], part) * load(per_weight, zone, part)
            increase(table, ends[zone], part, -1.0 * means * load(ending, zone, part))


@inline
def weights_of(sums: Sums, sample: int) -> Wide:
    """A sample's weights. If it is plain, so are the mantissas, and the exponents are not used.

    The arrays are not reference counted, so only ``hot`` and ``inline`` functions may ask.
    """
    mantissas = sums.weights.plain if sums.plain[sample] else sums.weights.mantissa
    return Wide(mantissas[sample], sums.weights.exponent[sample])


@inline
def _solve(sums: Sums, sample: int, table: Floats, back: bool) -> None:
    """Multiply a table by (I − W)⁻¹, or with ``back`` by its transpose, in place."""
    weights = weights_of(sums, sample)
    units = sums.units[sample]
    spread(sums.sweep, weights, units, sums.plain[sample], table, table, back)


@inline
def _across(
    sums: Sums, sample: int, by: Floats, scaled: Floats, source: Floats, target: Floats, back: bool
) -> None:
    """Set ``target`` to ``source`` carried across one link and multiplied ``by`` its factor."""
    mantissa, exponent = weights_of(sums, sample)
    for link in range(len(by)):
        scaled[link] = mantissa[link] * by[link]
    clear(target)
    weights = Wide(scaled, exponent)
    units = sums.units[sample]
    spread(sums.links, weights, units, sums.plain[sample], source, target, back)


@hot
def _carry(sums: Sums, sample: int, tables: Products, flows: Floats) -> None:
    """Add to each link's flow what comes before it, times its weight and what comes after.

    ``tables`` holds one or two pairs of tables, whose products are summed.
    """
    arcs, units, plain = sums.links, sums.units[sample], sums.plain[sample]
    weights = weights_of(sums, sample)
    for arc in range(len(arcs.tail)):
        tail, head, link = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        exponent = weights.exponent[link]
        lanes = zeros()
        for part in range(parts(units)):
            both = load(tables[0][0], tail, part) * load(tables[0][1], head, part)
            if len(tables) > 1:
                both = both + load(tables[-1][0], tail, part) * load(tables[-1][1], head, part)
            lanes = lanes + (both if plain else both * scale(exponent, units, tail, head, part))
        flows[link] += weights.mantissa[link] * total(lanes)


# Sweeps along a list of arcs.


@hot
def weigh(arcs: Arcs, weights: Wide, sums: Wide) -> None:
    """Add each arc's weight times the sums at its tail to those at its head."""
    mantissas, exponents = sums
    for arc in range(len(arcs.tail)):
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        mantissa, exponent = weights.mantissa[place], weights.exponent[place]
        for part in range(parts(mantissas)):
            new_mantissa, new_exponent = add(
                load(mantissas, head, part),
                load(exponents, head, part),
                mantissa * load(mantissas, tail, part),
                exponent + load(exponents, tail, part),
            )
            store(mantissas, head, part, new_mantissa)
            store(exponents, head, part, new_exponent)


@hot
def spread(
    arcs: Arcs, weights: Wide, units: Ints, plain: bool, source: Floats, target: Floats, back: bool
) -> None:
    """As :func:`weigh` for tables of floats, which may be one; or with ``back``, its transpose."""
    count = len(arcs.tail)
    starts, ends = (arcs.head, arcs.tail) if back else (arcs.tail, arcs.head)
    if plain:  # a loop of its own, since this is where a Newton step spends its time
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


# Elimination.


@inner
def eliminate(hierarchy: Hierarchy, links: Wide, up: Wide, down: Wide, loops: Wide) -> bool:
    """Gaussian elimination of I − W along a contraction hierarchy, as ``customize`` goes.

    It fills in the weights of the arcs, and of the ``loops``: the walks from each node back to it.
    Returns whether the walks converge, which they do if and only if every pivot is above 0.
    """
    leaving, earlier, later = hierarchy.leaving, hierarchy.earlier, hierarchy.up
    pivots = np.empty(len(loops.mantissa))
    sums = Wide(np.empty(len(pivots)), np.empty(len(pivots), np.int64))
    sums.mantissa[:] = 0.0
    sums.exponent[:] = ZERO_EXPONENT
    for node in range(len(pivots)):
        for place in range(leaving.first[node], leaving.first[node + 1]):
            link = leaving.arc[place]
            _increase(sums, leaving.node[place], links.mantissa[link], links.exponent[link])
        for place in range(earlier.first[node], earlier.first[node + 1]):
            via = earlier.node[place]
            mantissa, exponent = sums.mantissa[via], sums.exponent[via]
            for onward in range(later.first[via], later.first[via + 1]):
                product = mantissa * up.mantissa[onward]
                _increase(sums, later.node[onward], product, exponent + up.exponent[onward])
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
    weights.mantissa[place] = sums.mantissa[node] / pivot
    sums.mantissa[node] = 0.0
    weights.exponent[place] = sums.exponent[node]
    sums.exponent[node] = ZERO_EXPONENT


# Wide numbers, and rows of tables.


@inline
def exponential(log2: float) -> tuple[float, int]:
    """2 ** log2, as a mantissa and an exponent."""
    if log2 == -np.inf:
        return 0.0, ZERO_EXPONENT
    whole = np.floor(log2)
    return 1.0 if log2 == whole else np.exp2(log2 - whole), int64(whole)


@inline
def add(
    mantissa: Vector, exponent: Vector, other: Vector, other_exponent: Vector
) -> tuple[Vector, Vector]:
    """The sum of two wide numbers or vectors, with its mantissa between 1 and 2."""
    top = max(exponent, other_exponent)
    both = mantissa * power(exponent - top) + other * power(other_exponent - top)
    excess = exponent_of(both)
    return both * power(0 - excess), max(top + excess, ZERO_EXPONENT)


@inline
def parts(table: Floats | Ints) -> int:
    """How many vectors make a row."""
    return uint64(table.shape[1]) // uint64(WIDTH)


@inline
def increase(table: Table, row: int, part: int, vector: Vector) -> None:
    store(table, row, part, load(table, row, part) + vector)


@inline
def scale(exponent: int, units: Ints, tail: int, head: int, part: int) -> Vector:
    """The power of two in an arc's weight, from its tail's units to its head's."""
    return power(exponent + load(units, tail, part) - load(units, head, part))

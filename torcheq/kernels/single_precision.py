"""The loading of walks and its derivatives in single precision, for Newton's directions.

A direction needs few digits, and its conjugate gradients take many products at the same costs. So
the exact tables of ``walks`` are first turned into shares,

    share = z(tail) × weight / z(head),

which lie between 0 and 1 and need no exponent. Most shares vanish for a whole group of origins, and
their arcs are left out. The formulas are then those of ``dial``, with sweeps to solve for the
cycles.

A table is ``[groups, nodes, GROUP]``, with the groups of each sample in turn. Values are divided by
their largest, so that they stay in range.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Indices, Ints, hot, inline, kernel, uint64
from .vectors import WIDTH, Vector, load, narrowed, store, total, zeros
from .walks import Arcs, Sums, clear, increase, parts, scale, weights_of

Singles = NDArray[np.float32]

GROUP = 2 * WIDTH  # origins in a vector
LEAST_SHARE = 2.0**-25  # a smaller share is lost in rounding
LEAST_VALUE = (
    2.0**-60
)  # a value below this share of the largest is 0, since subnormal numbers are slow


class Shares(NamedTuple):
    """Group g has the ``arcs`` from ``first[g]`` to ``first[g + 1]``, each with a row of shares."""

    first: Ints
    arcs: Arcs
    share: Singles


class Walks(NamedTuple):
    """The walks from a block's origins. The attributes are those of ``walks.Sums``, as shares."""

    links: Shares
    sweep: Shares
    ends: Indices
    gamma: Floats
    per_weight: Floats


class Scratch(NamedTuple):
    """Working space.

    Attributes:
        values: the links' values in single precision, ``[links]``.
        mean, table: their mean sums, and trips, for one group, ``[nodes, GROUP]``.
        by_link: flows that are still to be summed over the lanes, ``[links, GROUP]``.
    """

    values: Singles
    mean: Singles
    table: Singles
    by_link: Singles


@kernel
def divide(sums: Sums, arcs: Arcs, shares: Shares) -> None:
    """Fill in ``shares``, which has room for all arcs in every group."""
    groups = (len(shares.first) - 1) // len(sums.gamma)
    shares.first[0] = 0
    for group in range(len(shares.first) - 1):
        sample = group // groups
        part = 2 * (group % groups)
        shares.first[group + 1] = _divide(sums, sample, part, arcs, shares, shares.first[group])


@kernel
def jvp(walks: Walks, values: Floats, scratch: Scratch, means: Floats) -> None:
    """Fill in each pair's mean sum of the links' values."""
    groups = _groups(walks)
    for sample in range(len(values)):
        unit = _shrink(values[sample], scratch.values)
        for row in range(means.shape[1]):
            if row % GROUP == 0:
                _means(walks, sample * groups + row // GROUP, scratch.values, scratch.mean)
            for zone, end in enumerate(walks.ends):
                means[sample, row, zone] = unit * scratch.mean[end, row % GROUP]


@kernel
def vjp(
    walks: Walks, trips: Floats, scratch: Scratch, through: Singles, units: Floats, flows: Floats
) -> None:
    """Fill in ``flows``, and the trips through each node in ``units``."""
    groups = _groups(walks)
    by_link = scratch.by_link
    for sample in range(len(trips)):
        units[sample] = unit = _largest(trips[sample].reshape(-1))
        clear(by_link)
        for group in range(sample * groups, (sample + 1) * groups):
            table = through[group]
            clear(table)
            _end(walks, trips, sample, group % groups, 1 / unit, table)
            _back(walks.sweep, group, table)
            _enter(walks.links, group, table, by_link)
        _total(by_link, unit, flows[sample])


@kernel
def hvp(
    walks: Walks,
    loaded: tuple[Singles, Floats, Floats],
    d_costs: Floats,
    d_trips: Floats,
    scratch: Scratch,
    d_flows: Floats,
) -> None:
    """Fill in ``d_flows``, given the arrays of ``vjp``.

    ``d_trips`` has no rows if the trips stay as they are. Finding the means again takes less time
    than fetching a group's shares twice would.
    """
    through, units, _ = loaded
    small, mean, table, by_link = scratch
    groups = _groups(walks)
    for sample in range(len(d_costs)):
        unit = _shrink(d_costs[sample], small) * units[sample] / -walks.gamma[sample]
        clear(by_link)
        for group in range(sample * groups, (sample + 1) * groups):
            clear(table)
            _end(walks, d_trips, sample, group % groups, 1 / unit, table)
            _means(walks, group, small, mean)
            _shift(walks.links, group, through[group], scratch)
            _back(walks.sweep, group, table)
            _enter(walks.links, group, table, by_link)
        _total(by_link, unit, d_flows[sample])


@hot
def _divide(sums: Sums, sample: int, part: int, arcs: Arcs, shares: Shares, first: int) -> int:
    """List one group's arcs that have a share, from place ``first``, and return their end."""
    weights = weights_of(sums, sample)
    table, units, plain = sums.weight[sample], sums.units[sample], sums.plain[sample]
    has_second_part = part + 1 < parts(table)
    kept = shares.arcs
    count = first
    for arc in range(len(arcs.tail)):
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        mantissa, exponent = weights.mantissa[place], weights.exponent[place]
        low = _share(mantissa, exponent, table, units, plain, tail, head, part)
        high = zeros()
        if has_second_part:
            high = _share(mantissa, exponent, table, units, plain, tail, head, part + 1)
        # Every arc is written, and the next overwrites one that is not kept: that needs no branch.
        at = uint64(count)
        store(shares.share, at, 0, narrowed(low, high, LEAST_SHARE))
        kept.tail[at], kept.head[at], kept.place[at] = tail, head, place
        count += not total(low + high) < LEAST_SHARE
    return count


@inline
def _share(
    mantissa: float,
    exponent: int,
    table: Floats,
    units: Ints,
    plain: bool,
    tail: int,
    head: int,
    part: int,
) -> Vector:
    """An arc's share of the walks to its head, for one vector of origins."""
    share = mantissa * load(table, tail, part) / max(load(table, head, part), 2.0**-1000)
    return share if plain else share * scale(exponent, units, tail, head, part)


@hot
def _means(walks: Walks, group: int, values: Singles, table: Singles) -> None:
    """Set ``table`` to the mean sum of the links' values on the way to each node."""
    clear(table)
    first, (tail, head, link), share = walks.links
    for arc in range(uint64(first[group]), uint64(first[group + 1])):
        increase(table, head[arc], 0, load(share, arc, 0) * values[link[arc]])
    first, (tail, head, _), share = walks.sweep
    for arc in range(uint64(first[group]), uint64(first[group + 1])):
        increase(table, head[arc], 0, load(share, arc, 0) * load(table, tail[arc], 0))


@hot
def _back(sweep: Shares, group: int, table: Singles) -> None:
    """From the trips that end at each node, to those that pass it."""
    first, (tail, head, _), share = sweep
    last = first[group + 1] - 1
    for step in range(first[group + 1] - first[group]):
        arc = uint64(last - step)
        increase(table, tail[arc], 0, load(share, arc, 0) * load(table, head[arc], 0))


@hot
def _enter(links: Shares, group: int, table: Singles, by_link: Singles) -> None:
    """Add to each link its share of the trips that pass its head."""
    first, (_, head, link), share = links
    for arc in range(uint64(first[group]), uint64(first[group + 1])):
        increase(by_link, link[arc], 0, load(share, arc, 0) * load(table, head[arc], 0))


@hot
def _total(by_link: Singles, unit: float, flows: Floats) -> None:
    """Sum each link's lanes, and give the flows back their ``unit``."""
    for link in range(len(flows)):
        flows[link] = unit * total(load(by_link, link, 0))


@hot
def _shift(links: Shares, group: int, through: Singles, scratch: Scratch) -> None:
    """Add the trips that each link gains as its share changes, to it and to its tail."""
    (first, (tail, head, link), share), (d_costs, mean, table, by_link) = links, scratch
    for arc in range(uint64(first[group]), uint64(first[group + 1])):
        start, end, place = tail[arc], head[arc], link[arc]
        d_log = load(mean, start, 0) + d_costs[place] - load(mean, end, 0)
        moved = load(share, arc, 0) * load(through, end, 0) * d_log
        increase(table, start, 0, moved)
        increase(by_link, place, 0, moved)


@hot
def _end(
    walks: Walks, trips: Floats, sample: int, group: int, factor: float, table: Singles
) -> None:
    """Add the trips of one of a sample's groups, times ``factor``, at their destinations."""
    for row in range(group * GROUP, min((group + 1) * GROUP, trips.shape[1])):
        for zone in range(trips.shape[2]):
            if walks.per_weight[sample, zone, row]:
                table[walks.ends[zone], row % GROUP] += _single(factor * trips[sample, row, zone])


@hot
def _shrink(values: Floats, small: Singles) -> float:
    """Write the values over their largest into ``small``, and return that unit."""
    unit = _largest(values)
    for place in range(len(values)):
        small[place] = _single(values[place] * (1 / unit))
    return unit


@inline
def _groups(walks: Walks) -> int:
    """How many there are in a sample."""
    return (len(walks.links.first) - 1) // len(walks.gamma)


@inline
def _largest(values: Floats) -> float:
    """The largest size, or 1 if all are 0."""
    bits: Any = 0  # sizes are ordered as their bits are, and a search of those is vectorised
    for place in range(len(values)):
        bits = max(bits, np.float64(abs(values[place])).view(np.int64))
    return np.int64(bits).view(np.float64) if bits else 1.0


@inline
def _single(value: float) -> np.float32:
    return np.float32(0.0 if abs(value) < LEAST_VALUE else value)

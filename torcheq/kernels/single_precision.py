"""The loading of walks and its derivatives in single precision, for Newton's directions.

Divided by the weight at its head, an arc's part of that weight is a share, which needs no exponent.
Most shares vanish for a whole group of origins, and their arcs are left out. The formulas are then
those of ``dial``, with sweeps to solve for the cycles.

A table is ``[groups, nodes, GROUP]``, with the groups of each sample in turn. Values are divided by
their largest, so that they stay in range.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Indices, Ints, hot, inline, kernel, uint64
from .vectors import WIDTH, load, narrowed, store, total, zeros
from .walks import Arcs, Sums, clear, increase, parts, scale, weights_of

Singles = NDArray[np.float32]

GROUP = 2 * WIDTH  # origins in a vector
LEAST = 2.0**-25  # a smaller share is lost in rounding
FAINT = 2.0**-60  # a value below this share of the largest is 0, since subnormal numbers are slow


class Shares(NamedTuple):
    """Group g has the ``arcs`` from ``first[g]`` to ``first[g + 1]``, each with a row of shares."""

    first: Ints
    arcs: Arcs
    share: Singles


class Walks(NamedTuple):
    """The attributes are as in ``Sums``."""

    links: Shares
    sweep: Shares
    ends: Indices
    gamma: Floats
    per_weight: Floats


class Room(NamedTuple):
    """For the links' values, two of a group's tables, and ``[links, GROUP]``."""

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
        sample, part = group // groups, 2 * (group % groups)
        shares.first[group + 1] = _divide(sums, sample, part, arcs, shares, shares.first[group])


@kernel
def jvp(walks: Walks, values: Floats, room: Room, means: Floats) -> None:
    """Fill in each pair's mean sum of the links' values."""
    groups = _groups(walks)
    for sample in range(len(values)):
        unit = _shrink(values[sample], room.values)
        for row in range(means.shape[1]):
            if row % GROUP == 0:
                _means(walks, sample * groups + row // GROUP, room.values, room.mean)
            for zone, end in enumerate(walks.ends):
                means[sample, row, zone] = unit * room.mean[end, row % GROUP]


@kernel
def vjp(
    walks: Walks, trips: Floats, room: Room, through: Singles, units: Floats, flows: Floats
) -> None:
    """Fill in ``flows``, and the trips through each node in ``units``."""
    groups, by_link = _groups(walks), room.by_link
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
    room: Room,
    d_flows: Floats,
) -> None:
    """Fill in ``d_flows``, given the arrays of ``vjp``.

    ``d_trips`` has no rows if the trips stay as they are. Finding the means again takes less time
    than fetching a group's shares twice would.
    """
    (through, units, _), (small, mean, table, by_link), groups = loaded, room, _groups(walks)
    for sample in range(len(d_costs)):
        unit = _shrink(d_costs[sample], small) * units[sample] / -walks.gamma[sample]
        clear(by_link)
        for group in range(sample * groups, (sample + 1) * groups):
            clear(table)
            _end(walks, d_trips, sample, group % groups, 1 / unit, table)
            _means(walks, group, small, mean)
            _shift(walks.links, group, through[group], room)
            _back(walks.sweep, group, table)
            _enter(walks.links, group, table, by_link)
        _total(by_link, unit, d_flows[sample])


@hot
def _divide(sums: Sums, sample: int, part: int, arcs: Arcs, shares: Shares, first: int) -> int:
    weights, table, units = weights_of(sums, sample), sums.weight[sample], sums.units[sample]
    plain, whole, kept, count = sums.plain[sample], part + 1 < parts(table), shares.arcs, first
    for arc in range(len(arcs.tail)):
        tail, head, place = arcs.tail[arc], arcs.head[arc], arcs.place[arc]
        given = weights.mantissa[place], weights.exponent[place], table, units, plain, tail, head
        low, high = _share(*given, part), _share(*given, part + 1) if whole else zeros()
        at = uint64(count)
        store(shares.share, at, 0, narrowed(low, high, LEAST))
        kept.tail[at], kept.head[at], kept.place[at] = tail, head, place
        count += not total(low + high) < LEAST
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
) -> Any:
    share = mantissa * load(table, tail, part) / max(load(table, head, part), 2.0**-1000)
    return share if plain else share * scale(exponent, units, tail, head, part)


@hot
def _means(walks: Walks, group: int, values: Singles, table: Singles) -> None:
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
    for link in range(len(flows)):
        flows[link] = unit * total(load(by_link, link, 0))


@hot
def _shift(links: Shares, group: int, through: Singles, room: Room) -> None:
    """Add the trips that each link gains as its share changes, to it and to its tail."""
    (first, (tail, head, link), share), (d_costs, mean, table, by_link) = links, room
    for arc in range(uint64(first[group]), uint64(first[group + 1])):
        start, end, place = tail[arc], head[arc], link[arc]
        d_log = load(mean, start, 0) + d_costs[place] - load(mean, end, 0)
        moved = load(share, arc, 0) * load(through, end, 0) * d_log
        increase(table, start, 0, moved)
        increase(by_link, place, 0, moved)


@hot
def _end(walks: Walks, trips: Floats, sample: int, own: int, factor: float, table: Singles) -> None:
    """Add the trips of a sample's group number ``own`` at their destinations."""
    for row in range(own * GROUP, min((own + 1) * GROUP, trips.shape[1])):
        for zone in range(trips.shape[2]):
            if walks.per_weight[sample, zone, row]:
                table[walks.ends[zone], row % GROUP] += _single(factor * trips[sample, row, zone])


@hot
def _shrink(values: Floats, small: Singles) -> float:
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
    return np.float32(0.0 if abs(value) < FAINT else value)

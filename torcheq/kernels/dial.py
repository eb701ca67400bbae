"""Dial's loading of efficient routes and its derivatives, for a block of samples and origins.

Each origin has its own nodes and arcs, in order. Once the routes are weighed, all that is kept is
each arc's share of the trips that reach its head, so the rest is plain floats at any γ̃. Every array
but the layout's has a leading dimension of samples.
"""

from typing import NamedTuple

import numpy as np

from .jit import Flags, Floats, Indices, Ints, hot, inline, kernel, uint64
from .stars import Star
from .vectors import power
from .walks import NOTHING, Arcs, Weights, Wide, add, cost_of


class Shares(NamedTuple):
    """The routes from a block's origins.

    Attributes:
        ends: each pair's node, ``[origins, zones]``.
        share: each arc's, ``[samples, arcs]``.
        routed: the pairs whose trips use links.
    """

    arcs: Arcs
    ends: Indices
    gamma: Floats
    share: Floats
    routed: Flags


@kernel
def skim(
    shares: Shares, weights: Weights, starts: Indices, first: int, sums: Wide, skims: Floats
) -> None:
    """Fill in ``shares``, for the origins from zone ``first`` on. ``sums`` is room."""
    for sample in range(len(skims)):
        links = Wide(weights.mantissa[sample], weights.exponent[sample])
        _weigh(shares.arcs, links, starts, sums, shares.share[sample])
        for row in range(skims.shape[1]):
            for zone, end in enumerate(shares.ends[row]):
                mantissa, exponent = sums.mantissa[end], sums.exponent[end]
                skims[sample, row, zone] = cost_of(mantissa, exponent, shares.gamma[sample])
                shares.routed[sample, row, zone] = (mantissa != 0) & (zone != first + row)


@kernel
def jvp(shares: Shares, values: Floats, at_nodes: Floats, means: Floats) -> None:
    """Fill in the mean sum of the links' values, to each node and for each pair.

    ``at_nodes`` starts at 0, and ``means`` may have no rows.
    """
    tail, head, link = shares.arcs
    for sample in range(len(values)):
        share, value, mean = shares.share[sample], values[sample], at_nodes[sample]
        for arc in range(len(tail)):
            mean[head[arc]] += share[arc] * (mean[tail[arc]] + value[link[arc]])
        for row in range(means.shape[1]):
            for zone, end in enumerate(shares.ends[row]):
                means[sample, row, zone] = mean[end]


@kernel
def vjp(shares: Shares, trips: Floats, through: Floats, flows: Floats) -> None:
    """Add to ``through``, the trips that reach each node, and to ``flows``. Both start at 0."""
    tail, head, link = shares.arcs
    for sample in range(len(trips)):
        share, passing, own = shares.share[sample], through[sample], flows[sample]
        _end(shares, sample, trips[sample], passing)
        for step in range(len(tail)):
            arc = uint64(len(tail) - 1 - step)
            flow = share[arc] * passing[head[arc]]
            passing[tail[arc]] += flow
            own[link[arc]] += flow


@kernel
def hvp(
    shares: Shares,
    through: Floats,
    at_nodes: Floats,
    d_costs: Floats,
    d_trips: Floats,
    d_flows: Floats,
) -> None:
    """Add to ``d_flows``, which starts at 0, given the tables of ``vjp`` and of ``jvp``.

    ``d_trips`` has no rows if the trips stay as they are.
    """
    (tail, head, link), d_passing = shares.arcs, np.empty(through.shape[1])
    for sample in range(len(d_costs)):
        share, passing, mean = shares.share[sample], through[sample], at_nodes[sample]
        slope, d_cost, own = -1 / shares.gamma[sample], d_costs[sample], d_flows[sample]
        for node in range(len(d_passing)):
            d_passing[node] = 0.0
        _end(shares, sample, d_trips[sample], d_passing)
        for step in range(len(tail)):
            arc = uint64(len(tail) - 1 - step)
            start, end, place = tail[arc], head[arc], link[arc]
            d_log = slope * (mean[start] + d_cost[place] - mean[end])
            d_flow = share[arc] * (d_passing[end] + d_log * passing[end])
            d_passing[start] += d_flow
            own[place] += d_flow


@hot
def _weigh(arcs: Arcs, links: Wide, starts: Indices, sums: Wide, share: Floats) -> None:
    mantissa, exponent = sums
    for node in range(len(mantissa)):
        mantissa[node], exponent[node] = 0.0, NOTHING
    for node in starts:
        mantissa[node], exponent[node] = 1.0, 0
    for arc in range(len(share)):
        head, by = arcs.head[arc], _by_arc(arcs, arc, links, sums)
        mantissa[head], exponent[head] = add(mantissa[head], exponent[head], *by)
    for arc in range(len(share)):
        head, by = arcs.head[arc], _by_arc(arcs, arc, links, sums)
        share[arc] = by[0] * power(by[1] - exponent[head]) / mantissa[head] if by[0] else 0.0


@inline
def _by_arc(arcs: Arcs, arc: int, links: Wide, sums: Wide) -> tuple[float, int]:
    """The weight of the routes that end with an arc."""
    tail, link = arcs.tail[arc], arcs.place[arc]
    return links.mantissa[link] * sums.mantissa[tail], links.exponent[link] + sums.exponent[tail]


@inline
def _end(shares: Shares, sample: int, trips: Floats, table: Floats) -> None:
    for row in range(len(trips)):
        for zone in range(trips.shape[1]):
            if shares.routed[sample, row, zone]:
                table[shares.ends[row, zone]] += trips[row, zone]


# What fixes Dial's efficient routes. ``leaving`` holds the links out of each node.


@kernel
def potentials(leaving: Star, costs: Floats, origins: Ints, best: Floats, found: Ints) -> None:
    """The least cost to each node and the sweep that found it, both ``[origins, nodes]``.

    These are the scatter engine's sweeps, so that both engines break ties alike. Each visits only
    the nodes that the one before improved.
    """
    front, ahead = np.empty(best.shape[1], np.int64), np.empty(best.shape[1], np.int64)
    for row in range(len(origins)):
        least, when = best[row], found[row]
        least[:], when[:] = np.inf, 0
        least[origins[row]], front[0], size, sweep = 0.0, origins[row], 1, 0
        while size > 0:
            before, count, sweep = least[front[:size]], 0, sweep + 1
            for k in range(size):
                for place in range(leaving.first[front[k]], leaving.first[front[k] + 1]):
                    head, offer = leaving.node[place], before[k] + costs[leaving.arc[place]]
                    if offer < least[head]:
                        if when[head] != sweep:
                            ahead[count], count = head, count + 1
                        least[head], when[head] = offer, sweep
            front, ahead, size = ahead, front, count


@kernel
def in_order(leaving: Star, origins: Ints, allowed: Flags, rows: Ints, links: Ints) -> None:
    """List each origin's ``allowed`` links, so that those into a node come before those out."""
    nodes, count = len(leaving.first) - 1, 0
    waiting, ready = np.zeros(nodes, np.int64), np.empty(nodes, np.int64)
    for row in range(len(origins)):
        for place in range(len(leaving.arc)):
            waiting[leaving.node[place]] += allowed[row, leaving.arc[place]]
        ready[0], size, done = origins[row], 1, 0
        while done < size:  # breadth first, so that a link seldom waits for the one listed before
            node, done = ready[done], done + 1
            for place in range(leaving.first[node], leaving.first[node + 1]):
                link, head = leaving.arc[place], leaving.node[place]
                if allowed[row, link]:
                    rows[count], links[count], count = row, link, count + 1
                    waiting[head] -= 1
                    if waiting[head] == 0:
                        ready[size], size = head, size + 1

"""Dial's algorithm: logit loading on arcs that form no cycle, and its derivatives.

The arcs are in topological order: those into a node come before those out of it. A route weighs the
product of its arcs' weights w. One sweep forward sums the weights W of the routes to each node, and
gives each arc its share of the trips that reach its head:

    W(head) = Σ W(tail) w,        share = W(tail) w / W(head).

All else needs only the shares, so it is plain floats at any dispersion. A sweep forward gives the
mean of any sum along the routes, and a sweep backward loads the trips.

The sweeps serve Dial's efficient routes, whose values belong to links, and the bushes of
``proportional``, whose values belong to arcs. So each takes ``place``: where each arc's value is,
or None if that is the arc's own number.
"""

from typing import NamedTuple

import numpy as np

from .jit import Flags, Floats, Indices, Ints, inline, kernel, uint64
from .stars import Star
from .vectors import power
from .walks import ZERO_EXPONENT, Arcs, Weights, Wide, add, cost_of, exponential

# The four sweeps.


@inline
def _weigh(arcs: Arcs, place: Indices | None, weights: Wide, sums: Wide, shares: Floats) -> None:
    """Fill in the arcs' shares. ``sums`` starts as 1 where routes start, and 0 elsewhere."""
    mantissas, exponents = sums
    for arc in range(len(shares)):
        node = arcs.head[arc]
        mantissa, exponent = _product(sums, arcs.tail[arc], weights, _at(place, arc))
        mantissas[node], exponents[node] = add(mantissas[node], exponents[node], mantissa, exponent)
    for arc in range(len(shares)):
        node = arcs.head[arc]
        mantissa, exponent = _product(sums, arcs.tail[arc], weights, _at(place, arc))
        scale = power(exponent - exponents[node])
        shares[arc] = mantissa * scale / mantissas[node] if mantissa else 0.0


@inline
def _sum_along(
    arcs: Arcs, place: Indices | None, shares: Floats, values: Floats, means: Floats
) -> None:
    """Add to each node the mean sum of the values on the way to it."""
    for arc in range(len(shares)):
        means[arcs.head[arc]] += shares[arc] * (means[arcs.tail[arc]] + values[_at(place, arc)])


@inline
def _load(
    arcs: Arcs, place: Indices | None, shares: Floats, through: Floats, flows: Floats
) -> None:
    """Add to ``flows``. ``through`` starts as the trips that end at each node."""
    for step in range(len(shares)):
        arc = uint64(len(shares) - 1 - step)
        flow = shares[arc] * through[arcs.head[arc]]
        through[arcs.tail[arc]] += flow
        flows[_at(place, arc)] += flow


@inline
def _load_change(
    arcs: Arcs,
    place: Indices | None,
    shares: Floats,
    through: Floats,
    slope: float,
    values: Floats,
    means: Floats,
    d_through: Floats,
    d_flows: Floats,
) -> None:
    """The derivative of :func:`_load`, where the log-weights change by ``slope`` × ``values``.

    An arc's log-share changes by as much as the mean sum by way of it exceeds that at its head.
    """
    for step in range(len(shares)):
        arc = uint64(len(shares) - 1 - step)
        start, end = arcs.tail[arc], arcs.head[arc]
        d_log_share = slope * (means[start] + values[_at(place, arc)] - means[end])
        d_flow = shares[arc] * (d_through[end] + d_log_share * through[end])
        d_through[start] += d_flow
        d_flows[_at(place, arc)] += d_flow


@inline
def _at(place: Indices | None, arc: int) -> int:
    if place is None:  # Numba settles this as it compiles
        return arc
    return place[arc]


@inline
def _product(sums: Wide, node: int, weights: Wide, place: int) -> tuple[float, int]:
    """The weight of the routes that go on from a node by one arc."""
    mantissa = weights.mantissa[place] * sums.mantissa[node]
    return mantissa, weights.exponent[place] + sums.exponent[node]


@inline
def _start(sums: Wide, starts: Indices) -> None:
    for node in range(len(sums.mantissa)):
        sums.mantissa[node], sums.exponent[node] = 0.0, ZERO_EXPONENT
    for node in starts:
        sums.mantissa[node], sums.exponent[node] = 1.0, 0


# Efficient routes, for a block of samples and origins. Every array but the arcs and the ends has a
# leading dimension of samples.


class Shares(NamedTuple):
    """The routes from a block's origins, each of which has nodes and arcs of its own.

    Attributes:
        ends: each pair's last node, ``[origins, zones]``.
        share: each arc's, ``[samples, arcs]``.
        routed: the pairs whose trips use links, ``[samples, origins, zones]``.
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
    """Fill in ``shares`` and ``skims``, from zone ``first`` on. ``sums`` is scratch."""
    arcs = shares.arcs
    for sample in range(len(skims)):
        link_weights = Wide(weights.mantissa[sample], weights.exponent[sample])
        _start(sums, starts)
        _weigh(arcs, arcs.place, link_weights, sums, shares.share[sample])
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
    arcs = shares.arcs
    for sample in range(len(values)):
        _sum_along(arcs, arcs.place, shares.share[sample], values[sample], at_nodes[sample])
        for row in range(means.shape[1]):
            for zone, end in enumerate(shares.ends[row]):
                means[sample, row, zone] = at_nodes[sample, end]


@kernel
def vjp(shares: Shares, trips: Floats, through: Floats, flows: Floats) -> None:
    """Add to ``through``, the trips that reach each node, and to ``flows``. Both start at 0."""
    arcs = shares.arcs
    for sample in range(len(trips)):
        _add_trips(shares, sample, trips[sample], through[sample])
        _load(arcs, arcs.place, shares.share[sample], through[sample], flows[sample])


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
    arcs = shares.arcs
    d_through = np.empty(through.shape[1])
    for k in range(len(d_costs)):
        d_through[:] = 0.0
        _add_trips(shares, k, d_trips[k], d_through)
        share, passing, means = shares.share[k], through[k], at_nodes[k]
        slope = -1 / shares.gamma[k]
        _load_change(
            arcs, arcs.place, share, passing, slope, d_costs[k], means, d_through, d_flows[k]
        )


@inline
def _add_trips(shares: Shares, sample: int, trips: Floats, at_nodes: Floats) -> None:
    """Add the trips that use links to the nodes where they end."""
    for row in range(len(trips)):
        for zone in range(trips.shape[1]):
            if shares.routed[sample, row, zone]:
                at_nodes[shares.ends[row, zone]] += trips[row, zone]


# Bushes, with a value for each arc.


@kernel
def arc_shares(arcs: Arcs, logs: Floats, nodes: int, starts: Indices, shares: Floats) -> None:
    """Fill in the arcs' shares, given the logarithms of their weights."""
    weights = Wide(np.empty(len(logs)), np.empty(len(logs), np.int64))
    for arc in range(len(logs)):
        weights.mantissa[arc], weights.exponent[arc] = exponential(logs[arc] / np.log(2.0))
    sums = Wide(np.empty(nodes), np.empty(nodes, np.int64))
    _start(sums, starts)
    _weigh(arcs, None, weights, sums, shares)


@kernel
def arc_sums(arcs: Arcs, shares: Floats, values: Floats, means: Floats) -> None:
    """Add to each node the mean sum of the arcs' values on the way to it."""
    _sum_along(arcs, None, shares, values, means)


@kernel
def arc_flows(arcs: Arcs, shares: Floats, through: Floats, flows: Floats) -> None:
    """Load the trips that end at each node. ``through`` starts as those, and ``flows`` at 0."""
    _load(arcs, None, shares, through, flows)


@kernel
def arc_flow_changes(
    arcs: Arcs, shares: Floats, through: Floats, d_logs: Floats, d_flows: Floats
) -> None:
    """Add to ``d_flows`` how the arcs' flows change with the logarithms of their weights."""
    means = np.zeros(len(through))
    d_through = np.zeros(len(through))
    _sum_along(arcs, None, shares, d_logs, means)
    _load_change(arcs, None, shares, through, 1.0, d_logs, means, d_through, d_flows)


@kernel
def least_costs(tail: Indices, head: Indices, costs: Floats, best: Floats) -> None:
    """Lower each node's ``best`` to the least cost of reaching it."""
    for arc in range(len(tail)):
        best[head[arc]] = min(best[head[arc]], best[tail[arc]] + costs[arc])


@kernel
def add_at(places: Indices, values: Floats, sums: Floats) -> None:
    """``np.add.at``, which is several times slower."""
    for arc in range(len(places)):
        sums[places[arc]] += values[arc]


# Finding the arcs, and their order. ``leaving`` holds the links out of each node.


@kernel
def potentials(leaving: Star, costs: Floats, origins: Ints, best: Floats, found: Ints) -> None:
    """The least cost to each node and the sweep that found it, both ``[origins, nodes]``.

    These are the scatter engine's Bellman-Ford sweeps, so that both engines break ties alike. Each
    visits only the nodes that the one before improved.
    """
    front = np.empty(best.shape[1], np.int64)
    next_front = np.empty(best.shape[1], np.int64)
    for row in range(len(origins)):
        least, when = best[row], found[row]
        least[:] = np.inf
        when[:] = 0
        least[origins[row]] = 0.0
        front[0] = origins[row]
        size, sweep = 1, 0
        while size > 0:
            sweep += 1
            before = least[front[:size]]
            count = 0
            for k in range(size):
                for place in range(leaving.first[front[k]], leaving.first[front[k] + 1]):
                    head = leaving.node[place]
                    offer = before[k] + costs[leaving.arc[place]]
                    if offer < least[head]:
                        if when[head] != sweep:
                            next_front[count] = head
                            count += 1
                        least[head], when[head] = offer, sweep
            front, next_front = next_front, front
            size = count


@kernel
def topological_order(leaving: Star, allowed: Flags, rows: Ints, links: Ints) -> int:
    """List the links that each row of ``allowed`` marks, in order (Kahn), and count them.

    A link on a cycle, or after one, is not listed.
    """
    nodes = len(leaving.first) - 1
    waiting = np.empty(nodes, np.int64)  # how many links into each node are still to be listed
    ready = np.empty(nodes, np.int64)
    count = 0
    for row in range(len(allowed)):
        waiting[:] = 0
        for place in range(len(leaving.arc)):
            waiting[leaving.node[place]] += allowed[row, leaving.arc[place]]
        done, size = 0, 0
        for node in range(nodes):
            ready[size] = node
            size += waiting[node] == 0
        while done < size:  # breadth first, so that a link seldom waits for the one listed before
            node = ready[done]
            done += 1
            for place in range(leaving.first[node], leaving.first[node + 1]):
                link, head = leaving.arc[place], leaving.node[place]
                if allowed[row, link]:
                    rows[count], links[count] = row, link
                    count += 1
                    waiting[head] -= 1
                    if waiting[head] == 0:
                        ready[size] = head
                        size += 1
    return count

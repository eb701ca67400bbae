"""Logit skims, loading and their derivatives, for a block of samples and origins.

A link's flow is the weight of the walks to it, times its own, times the trips ``onward``. Every
array but the layout's has a leading dimension of samples.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, Ints, hot, inline, kernel
from .customization import Rows
from .rows import WIDTH
from .walks import NOTHING, STEEPEST, Arcs, Wide, carry, eliminate, spread, weigh

# Plain floats serve a sample whose walks to every node weigh between these, with room to spare for
# the trips and tangents that they multiply. That is up to a cost / γ̃ of 554.
LIGHTEST, HEAVIEST = 2.0**-800, 2.0**100


class Weights(NamedTuple):
    """Those of the links and then of any factors, as wide numbers and as ``plain`` floats."""

    mantissa: Floats
    exponent: Ints
    plain: Floats


class Sums(NamedTuple):
    """The walks from a block's origins.

    Attributes:
        links, sweep: the arcs that stand for links, and those that sum the routes.
        ends: each pair's place in a table, ``[origins, zones]``.
        weight, units: that of the walks to each node, ``[samples, nodes, lanes]``.
        plain: the samples that need no units.
        per_weight: 1 / each pair's weight, or 0 if it has no route.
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
            log = costs[sample, link] / (-gamma[sample] * math.log(2.0))
            if log == -np.inf:
                wide.mantissa[link], wide.exponent[link] = 0.0, NOTHING
            elif abs(log) <= STEEPEST:
                whole = np.floor(log)
                wide.mantissa[link], wide.exponent[link] = np.exp2(log - whole), np.int64(whole)
            else:
                return False
        _narrow(wide, weights.plain[sample], 0, costs.shape[1])
    return True


@kernel
def factor(rows: Rows, weights: Weights) -> bool:
    """Fill in the arcs up, the arcs down and the loops. Returns whether all walks converge."""
    up = len(rows.links.arc)
    down = up + len(rows.later.arc)
    loops = down + len(rows.earlier.arc)
    for sample in range(len(weights.plain)):
        mantissa, exponent = wide = Wide(weights.mantissa[sample], weights.exponent[sample])
        parts = (
            Wide(mantissa[up:], exponent[up:]),
            Wide(mantissa[down:], exponent[down:]),
            Wide(mantissa[loops:], exponent[loops:]),
        )
        if not eliminate(rows, wide, *parts):
            return False
        _narrow(wide, weights.plain[sample], up, len(mantissa))
    return True


@kernel
def skim(sums: Sums, starts: Indices, skims: Floats) -> None:
    """Fill in ``sums``, for walks that start at these places of a table."""
    for sample in range(len(skims)):
        table, units = sums.weight[sample], sums.units[sample]
        weight, powers = table.reshape(-1), units.reshape(-1)
        sums.plain[sample] = plain = table.shape[1] % WIDTH == 0
        if plain:
            _start(weight, starts)
            _solve(sums, sample, table, False)
            sums.plain[sample] = plain = _fits(sums.links, sums.weights.mantissa[sample], table)
        if not plain:
            _start(weight, starts)
            for place in range(len(powers)):
                powers[place] = 0 if weight[place] else NOTHING
            wide = Wide(sums.weights.mantissa[sample], sums.weights.exponent[sample])
            weigh(sums.sweep, wide, Wide(table, units))
        for row in range(skims.shape[1]):
            for zone, end in enumerate(sums.ends[row]):
                log = np.log(weight[end]) + (0.0 if plain else powers[end] * math.log(2.0))
                skims[sample, row, zone] = -sums.gamma[sample] * log
                sums.per_weight[sample, row, zone] = 1 / weight[end] if weight[end] else 0.0


@kernel
def jvp(sums: Sums, values: Floats, totals: Floats, means: Floats) -> None:
    """Fill in the links' values along the walks: weighted ``totals``, and each pair's mean."""
    scaled = np.empty(values.shape[1])
    for sample in range(len(values)):
        table = totals[sample]
        _across(sums, sample, values[sample], scaled, sums.weight[sample], table, False)
        _solve(sums, sample, table, False)
        flat, per_weight = table.reshape(-1), sums.per_weight[sample]
        for row in range(means.shape[1]):
            for zone, end in enumerate(sums.ends[row]):
                means[sample, row, zone] = flat[end] * per_weight[row, zone]


@kernel
def vjp(sums: Sums, trips: Floats, onward: Floats, flows: Floats) -> None:
    """Add to ``onward`` and ``flows``, which start at 0."""
    for sample in range(len(trips)):
        _end(sums, sample, trips[sample], onward[sample].reshape(-1))
        _solve(sums, sample, onward[sample], True)
        _carry(sums, sample, sums.weight[sample], onward[sample], flows[sample])


@kernel
def hvp(
    sums: Sums,
    loaded: tuple[Floats, Floats, Floats],
    along: tuple[Floats, Floats],
    d_costs: Floats,
    d_trips: Floats,
    table: Floats,
    d_flows: Floats,
) -> None:
    """Add to ``d_flows``, which starts at 0, given the arrays of ``vjp`` and of ``jvp``."""
    (trips, onward, flows), (totals, means) = loaded, along
    scaled, d_logs = np.empty(d_costs.shape[1]), np.empty(d_costs.shape[1])
    ending = np.empty(sums.ends.shape)
    for sample in range(len(trips)):
        slope, own = -1 / sums.gamma[sample], d_flows[sample]
        _carry(sums, sample, totals[sample], onward[sample], own)
        for link in range(len(own)):
            d_logs[link] = slope * d_costs[sample, link]
            own[link] = slope * own[link] + d_logs[link] * flows[sample, link]
        for row in range(trips.shape[1]):
            for zone in range(trips.shape[2]):
                at = (sample, row, zone)
                ending[row, zone] = d_trips[at] - slope * trips[at] * means[at]
        _across(sums, sample, d_logs, scaled, onward[sample], table, True)
        _end(sums, sample, ending, table.reshape(-1))
        _solve(sums, sample, table, True)
        _carry(sums, sample, sums.weight[sample], table, own)


@hot
def _narrow(wide: Wide, plain: Floats, first: int, last: int) -> None:
    for place in range(first, last):
        exponent = wide.exponent[place]
        bits = (min(exponent, 1000) + 1023) << 52 if exponent > -1000 else 0
        plain[place] = wide.mantissa[place] * np.int64(bits).view(np.float64)


@hot
def _fits(links: Arcs, mantissa: Floats, weight: Floats) -> bool:
    """Whether every node that a walk reaches has a weight in the range of plain floats."""
    faults = 0
    for arc in range(len(links.tail)):
        if mantissa[links.place[arc]] > 0:
            tail, head = links.tail[arc], links.head[arc]
            for lane in range(weight.shape[1]):
                inside = (weight[head, lane] > LIGHTEST) & (weight[head, lane] < HEAVIEST)
                faults += (weight[tail, lane] != 0) & (not inside)
    return faults == 0


@inline
def _start(weight: Floats, starts: Indices) -> None:
    for place in range(len(weight)):
        weight[place] = 0.0
    for place in starts:
        weight[place] = 1.0


@inline
def _end(sums: Sums, sample: int, trips: Floats, table: Floats) -> None:
    for row in range(len(trips)):
        for zone in range(trips.shape[1]):
            table[sums.ends[row, zone]] += trips[row, zone] * sums.per_weight[sample, row, zone]


@inline
def _wide(sums: Sums, sample: int) -> Wide:
    """A sample's weights. If it is plain, so are the mantissas, and the exponents are not used.

    The arrays are not reference counted, so only ``hot`` and ``inline`` functions may ask.
    """
    mantissas = sums.weights.plain if sums.plain[sample] else sums.weights.mantissa
    return Wide(mantissas[sample], sums.weights.exponent[sample])


@inline
def _solve(sums: Sums, sample: int, table: Floats, back: bool) -> None:
    weights, units = _wide(sums, sample), sums.units[sample]
    spread(sums.sweep, weights, units, sums.plain[sample], table, table, back)


@inline
def _across(
    sums: Sums, sample: int, by: Floats, scaled: Floats, source: Floats, target: Floats, back: bool
) -> None:
    """Set ``target`` to ``source`` carried across one link and multiplied ``by`` its factor."""
    mantissa, exponent = _wide(sums, sample)
    for link in range(len(by)):
        scaled[link] = mantissa[link] * by[link]
    for node in range(len(target)):
        for lane in range(target.shape[1]):
            target[node, lane] = 0.0
    weights, units = Wide(scaled, exponent), sums.units[sample]
    spread(sums.links, weights, units, sums.plain[sample], source, target, back)


@inline
def _carry(sums: Sums, sample: int, before: Floats, after: Floats, flows: Floats) -> None:
    weights, units = _wide(sums, sample), sums.units[sample]
    carry(sums.links, weights, units, sums.plain[sample], before, after, flows)

"""Route generation for small networks with fixed trips, from the start to the last point.

On a small network, an iteration's kernels take less time than the Python between them. So here
the same kernels are called in the same order from compiled code, one sample after another:

    group, trace, equilibrate, spread       shift the trips among the known routes,
    load, customize, revise                 measure the gap, and add the missing routes.

Where a derivative may be asked for, ``tie`` follows ``equilibrate`` once the gap is small, and a
sample goes on until no pair pays more than its skim. Its point is then settled. One with
too many cycles for that stops at its gap, and is settled later.

Only the usual course is here. A sample that overflows, runs out of room or takes many iterations
is left unfinished, and ``solvers/route_generation.py`` solves it step by step.

The rules for a search's margins are here too, since both loops use them. Few pairs carry most of
the gap, and once they have moved, the costs at which the others chose are gone. So a new route
that saves little can wait. An empty route that is nearly the best is kept, as costs swing from one
iteration to the next and finding it again would take one more.
"""

from typing import NamedTuple

import numpy as np

from .cycle_newton import MAX_STEPS, TIED, TOO_MANY, UNTIED, Limits, tie
from .forest import Forest, average, copy_values, dense_task, forest_of, load
from .gradient_projection import Targets, Workspace, equilibrate
from .hierarchy import Hierarchy, Metric, customize
from .jit import Flags, Floats, Ints, hot, inline, inner, int64, kernel
from .link_times import Traffic, exact_times
from .revision import KEEP_WITHIN, MIN_SAVING, MIN_TOTAL_SAVING, Request, revise
from .segments import (
    ConstantCosts,
    Grouping,
    Segments,
    Tracing,
    flows_to_shares,
    group,
    segments_of,
    spread,
    trace,
)

MISSING_ROUTE = 1e-13  # a pair lacks its best route if it pays this share more than its skim

# Where the routes are to tie, Newton's steps do the fine work from this gap on. An iteration then
# has only so many rounds of sweeps, and so many while the gap is larger.
NEWTON_GAP = 1e-3
FINE_ROUNDS = 1
ROUGH_ROUNDS = 3
FEW_CYCLES = 500  # with more, such early steps cost more than the sweeps that they save
UNLIMITED = 2**62

# The columns of a search's margins, as multiples of the gap. The last is also multiplied by the
# mean cost of a pair. The first set is for a gap that was measured, or foreseen among many routes.
# Elsewhere routes cost little, so more of them are kept and added.
MEASURED_MARGINS = (4.0, 20.0, 1.5)
GUESSED_MARGINS = (20.0, 0.5, 0.02)
# The most that an empty route may exceed the skim by and yet be kept, as a share.
MAX_MEASURED_KEEP = 0.02
MAX_GUESSED_KEEP = 0.1


class Trend(NamedTuple):
    """Each sample's latest ``gap`` among its routes, and the ``ratio`` of that to the one before.

    Attributes:
        least_keep: an empty route within this share of the skim is always kept.
    """

    gap: Floats
    ratio: Floats
    least_keep: float


@kernel
def note_gaps(trend: Trend, total_cost: Floats, least_cost: Floats, samples: Ints) -> None:
    """Take in the part of some samples' gaps that better routes would remove."""
    for k in samples:
        excess = total_cost[k] - least_cost[k]
        gap = 0.0 if total_cost[k] == 0 else (0.0 if excess < 0 else excess) / total_cost[k]
        trend.ratio[k] = gap / trend.gap[k] if gap < trend.gap[k] else 1.0
        trend.gap[k] = gap


@kernel
def find_margins(trend: Trend, measured: Flags, pair_costs: Floats, margins: Floats) -> None:
    """The margins at the latest gap where it was just ``measured``, and else at a guess."""
    for k in range(len(margins)):
        gap = trend.gap[k] * (1.0 if measured[k] else trend.ratio[k] ** 2)
        gap = gap if gap > 0 else 0.0
        keep, saving, total_saving = MEASURED_MARGINS if measured[k] else GUESSED_MARGINS
        most = MAX_MEASURED_KEEP if measured[k] else MAX_GUESSED_KEEP
        keep = keep * gap if keep * gap > trend.least_keep else trend.least_keep
        margins[k, KEEP_WITHIN] = keep if keep < most else most
        margins[k, MIN_SAVING] = saving * gap
        margins[k, MIN_TOTAL_SAVING] = total_saving * gap * pair_costs[k]


class Aims(NamedTuple):
    """When a sample is finished, and how hard it works on its known routes.

    Attributes:
        gap: the largest that it may end with.
        enough, overhead: for the sweeps: as in ``Targets``, and what an iteration is taken to cost
            besides its trees, in tree nodes.
        settles: whether the routes are to tie.
    """

    gap: float
    enough: float
    overhead: int
    settles: bool


class Samples(NamedTuple):
    """What is solved. Every array has a leading axis for the samples, and all have one class.

    Attributes:
        starts: the routes to begin with. A cold sample has none.
    """

    curves: Traffic
    constants: ConstantCosts
    wanted: Flags
    demand: Floats
    starts: Forest


class Results(NamedTuple):
    """Room for each sample's last point.

    Attributes:
        iterations: how many it took. It stays −1 in a sample that is left unfinished.
        tied: whether its routes tie.
        gaps, passes: its history, ``[samples, most iterations + 1]``.
        first_node, first_route: as in a stack of forests.
    """

    flows: Floats
    skims: Floats
    iterations: Ints
    tied: Flags
    gaps: Floats
    passes: Ints
    first_node: Ints
    first_route: Ints


class Room(NamedTuple):
    """What the kernels work in, for one sample at a time. Each stack has that one sample.

    Attributes:
        routes, revised: two stacks, which take turns to hold the routes.
        first, first_costs: the routes of the latest cold start, and the costs that they are for.
    """

    routes: Forest
    revised: Forest
    first: Forest
    first_costs: Floats
    metric: Metric
    trend: Trend
    grouping: Grouping
    segments: Segments
    workspace: Workspace


@kernel
def generate(
    samples: Samples,
    numbers: Ints,
    hierarchy: Hierarchy,
    aims: Aims,
    room: Room,
    results: Results,
    packed: Forest,
) -> None:
    """Solve the samples with these ``numbers``, and put their routes end to end in ``packed``."""
    only = np.zeros(1, np.int64)
    task = dense_task(only)
    scalars, counts = np.zeros((3, 1)), np.zeros(1, np.int64)
    total_cost, least_cost, pair_cost = scalars[0], scalars[1], scalars[2]
    measured, margins = np.zeros(1, np.bool_), np.zeros((1, 3))
    no_distances = np.empty((0, 0, 0))
    costs, trend = room.metric.links, room.trend
    nodes_packed = routes_packed = int64(0)
    first_sample = int64(-1)  # whose cold start `room.first` holds

    for k in numbers:
        one = slice(k, k + 1)
        curves = _only(samples.curves, one)
        constants = ConstantCosts(samples.constants.varies[one], samples.constants.fixed[one])
        wanted, demand, skims = samples.wanted[one], samples.demand[one], results.skims[one]
        flows = results.flows[k]
        pairs, trips = _totals(wanted[0, 0], demand[0, 0])
        routes, revised = room.routes, room.revised
        start = forest_of(samples.starts, k)
        trend.gap[0] = trend.ratio[0] = 0.0
        warm = start.first_route[-1] > 0
        _copy(start, forest_of(routes, only[0]))

        # A cold sample first searches the empty network. A warm one first equilibrates its routes,
        # unless one of them may now be closed.
        iteration = int64(0) if warm else int64(-1)
        passes = int64(0)
        equilibrates = warm and _all_finite(constants.fixed[0, 0])
        loaded = False
        # A sample that need not tie goes the way of one that cannot.
        outcome = int64(UNTIED if aims.settles else TOO_MANY)
        while iteration < results.gaps.shape[1]:
            if equilibrates and loaded:
                ties = outcome != TOO_MANY
                outcome = _shift(
                    routes, demand, curves, constants, flows, total_cost, trips, ties, aims, room
                )
                equilibrates = False
            for link in range(flows.shape[1]):
                flows[0, link] = 0.0
            load(routes, task, demand, flows)
            exact_times(curves, constants.varies, flows, costs)
            total_cost[0] = _add_fixed_costs(costs[0], constants.fixed[0, 0], flows[0])
            loaded = True
            if not (total_cost[0] < np.inf or (warm and passes == 0)):
                break
            if equilibrates:
                continue
            passes += 1
            if iteration < 0 and first_sample >= 0:
                # Samples that differ only in their trips begin with the same routes.
                same_pairs = _equal(wanted.ravel(), samples.wanted[first_sample].ravel())
                if same_pairs and _equal(costs[0], room.first_costs):
                    _copy(forest_of(room.first, only[0]), forest_of(routes, only[0]))
                    iteration = int64(0)
                    continue
            if not _can_grow(routes, hierarchy):
                break

            _customize(hierarchy, room.metric)
            measured[0] = False
            pair_cost[0] = total_cost[0] / pairs
            find_margins(trend, measured, pair_cost, margins)
            if outcome != TOO_MANY:  # no route may wait, as that would cost an iteration
                margins[0, MIN_SAVING] = 0.0
            least_cost[0] = counts[0] = 0
            request = Request(
                wanted, demand, skims, margins, measured[0], no_distances, least_cost, counts
            )
            revise(routes, task, hierarchy, room.metric, request, revised)
            routes, revised = revised, routes
            if iteration < 0:
                _copy(forest_of(routes, only[0]), forest_of(room.first, only[0]))
                copy_values(costs[0], room.first_costs)
                first_sample, iteration = k, int64(0)
                continue
            if counts[0]:  # some trips had lost their route, so these flows are out of date
                if iteration > 0 or passes > 1:
                    break
                continue

            note_gaps(trend, total_cost, least_cost, only)
            gap = results.gaps[k, iteration] = trend.gap[0]
            results.passes[k, iteration] = passes
            settled = outcome == TIED and gap <= MISSING_ROUTE
            settled = settled and _pay_skims(routes, costs, demand, skims)
            if gap <= aims.gap and (settled or outcome == TOO_MANY):
                first_node, first_route = results.first_node[k], results.first_route[k]
                place = _within(packed, first_node, first_route, nodes_packed, routes_packed)
                _copy(forest_of(routes, only[0]), place)
                nodes_packed += first_node[-1]
                routes_packed += first_route[-1]
                results.iterations[k] = iteration
                results.tied[k] = settled
                break
            if settled or not gap < np.inf:
                break
            iteration += 1
            equilibrates = True


@kernel
def unpack(packed: Forest, numbers: Ints, stack: Forest) -> None:
    """Move the routes that :func:`generate` packed to a stack that has their ``first_node``."""
    nodes = routes = int64(0)
    for k in numbers:
        forest = forest_of(stack, k)
        _copy(_within(packed, forest.first_node, forest.first_route, nodes, routes), forest)
        nodes += forest.first_node[-1]
        routes += forest.first_route[-1]


@inner
def _shift(
    routes: Forest,
    demand: Floats,
    curves: Traffic,
    constants: ConstantCosts,
    flows: Floats,
    total_cost: Floats,
    trips: float,
    ties: bool,
    aims: Aims,
    room: Room,
) -> int:
    """Improve the routes' shares. Returns the outcome of ``tie``, if the sample ``ties`` at all."""
    whole, real = np.zeros((5, 1), np.int64), np.empty((3, 1))
    only, low, sizes, spare_rounds, outcome = whole[0], whole[1], whole[2], whole[3], whole[4]
    task = dense_task(only)
    grouping, segments = room.grouping, room.segments
    slots = 2
    while slots < routes.first_route[0, -1]:
        slots *= 2
    group(routes, task, demand, grouping, segments, np.empty((1, slots, 2), np.int64))
    sets = grouping.counts
    outcome[0] = UNTIED if ties else TOO_MANY
    if sets[0] == 0:
        return TIED if ties else outcome[0]
    trace(
        routes,
        task,
        constants,
        Tracing(low, sets, grouping.examples, segments.links, sizes),
        segments,
    )
    if sizes[0] < 0:
        return outcome[0]
    count = segments.first_segment[0, sets[0]]
    loaded, same = np.empty((1, count)), np.empty((1, count), np.uint32)
    for segment in range(count):
        loaded[0, segment] = segments.flow[0, segment]
        same[0, segment] = segment

    overhead = 0 if ties else aims.overhead
    spare_rounds[0] = (routes.first_node[0, -1] + overhead) // (sizes[0] + flows.shape[1])
    targets = Targets(total_cost, aims.enough, spare_rounds, real[0], real[1])
    near = ties and room.trend.gap[0] <= NEWTON_GAP
    budget = (FINE_ROUNDS if near else ROUGH_ROUNDS) * (sizes[0] + 1) if ties else UNLIMITED
    workspace, surveys = room.workspace, bool(np.bool_(True))  # a literal would compile anew
    done, _ = equilibrate(
        segments, sets, curves, flows, targets, workspace, only, low[0], budget, surveys
    )
    if not done:
        flows_to_shares(segments_of(segments, only[0]), sets[0])
    if near:
        real[2, 0] = total_cost[0] / trips
        limits = Limits(int64(MAX_STEPS), int64(FEW_CYCLES))
        tie(segments, sets, loaded, curves, flows, real[2], only, limits, outcome)
    spread(routes, task, grouping, same, segments.flow, routes.share)
    return outcome[0]


@inner
def _pay_skims(routes: Forest, costs: Floats, demand: Floats, skims: Floats) -> bool:
    """Whether no pair with trips pays more than its skim."""
    paid = np.zeros(demand.shape)
    task = dense_task(np.zeros(1, np.int64))
    average(routes, task, costs.reshape((1, 1, costs.shape[1])), paid)
    for origin in range(demand.shape[2]):
        for zone in range(demand.shape[3]):
            most = skims[0, 0, origin, zone] * (1 + MISSING_ROUTE)
            if demand[0, 0, origin, zone] > 0 and paid[0, 0, origin, zone] > most:
                return False
    return True


@inner
def _customize(hierarchy: Hierarchy, metric: Metric) -> None:
    if len(hierarchy.down.first):
        customize(hierarchy, metric)
    else:  # it is flat
        for place in range(len(hierarchy.up.arc)):
            metric.up[0, place] = metric.links[0, hierarchy.up.arc[place]]


@inline
def _can_grow(routes: Forest, hierarchy: Hierarchy) -> bool:
    """Whether there is room for each origin to gain a whole tree, and a route to every zone."""
    zones, nodes = len(hierarchy.origins), len(hierarchy.entering.first) - 1
    has_nodes = routes.first_node[0, -1] + zones * nodes <= routes.link.shape[1]
    return has_nodes and routes.first_route[0, -1] + zones * zones <= routes.end.shape[1]


@hot
def _add_fixed_costs(costs: Floats, fixed: Floats, flows: Floats) -> float:
    """Make the links' times their costs, and return Σ flow × cost, by Kahan's summation."""
    total = lost = 0.0
    for link in range(len(costs)):
        costs[link] += fixed[link]
        if flows[link] != 0:
            term = flows[link] * costs[link] - lost
            lost = (total + term - total) - term
            total += term
    return total


@hot
def _totals(wanted: Flags, demand: Floats) -> tuple[int, float]:
    """The number of pairs that need a route, or 1 if none does, and all the trips."""
    pairs, trips = 0, 0.0
    for origin in range(len(wanted)):
        for zone in range(len(wanted)):
            pairs += wanted[origin, zone]
            trips += demand[origin, zone]
    return pairs if pairs else 1, trips


@hot
def _all_finite(values: Floats) -> bool:
    finite = True
    for value in values:
        finite &= abs(value) < np.inf
    return finite


@hot
def _equal(first: Floats | Flags, second: Floats | Flags) -> bool:
    equal = True
    for place in range(len(first)):
        equal &= first[place] == second[place]
    return equal


@inner
def _only(curves: Traffic, one: slice) -> Traffic:
    return Traffic(
        curves.formula[one],
        curves.free_flow_time[one],
        curves.capacity[one],
        curves.first[one],
        curves.second[one],
        curves.background[one],
        curves.marginal,
        curves.state,
    )


@inner
def _within(packed: Forest, first_node: Ints, first_route: Ints, node: int, route: int) -> Forest:
    """The forest that begins at a ``node`` and a ``route`` of a stack of one."""
    return Forest(
        first_node,
        first_route,
        packed.parent[0][node:],
        packed.link[0][node:],
        packed.destination[0][route:],
        packed.end[0][route:],
        packed.share[0][route:],
        packed.key[0][route:],
    )


@hot
def _copy(source: Forest, target: Forest) -> None:
    nodes, routes = source.first_node[-1], source.first_route[-1]
    copy_values(source.first_node, target.first_node)
    copy_values(source.first_route, target.first_route)
    copy_values(source.parent[:nodes], target.parent)
    copy_values(source.link[:nodes], target.link)
    copy_values(source.destination[:routes], target.destination)
    copy_values(source.end[:routes], target.end)
    copy_values(source.share[:routes], target.share)
    copy_values(source.key[:routes], target.key)

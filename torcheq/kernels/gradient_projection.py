"""Gradient projection on pairs of alternative segments (PASs), with extrapolation.

A *sweep* takes the PASs one at a time. In each, it moves flow from every dearer segment to the
cheapest by a Newton step (Jayakrishnan et al., 1994), and updates the links' times at once:

    Δ = min(flow, (dear cost − cheap cost) / Σ slopes of the links that only one of them has).

A PAS's *excess* is Σ flow × (cost − least cost) over its segments, which is 0 at equilibrium. Few
PASs hold most of it. So a *round* sweeps the *active* ones, which hold a notable part, sweeps the
worst of those again, and then *surveys* the excess of all. Only the survey can use several threads.

PASs that share a congested link undo most of each other's steps, so flow drifts one way for
hundreds of sweeps. Extrapolation cuts this short, by moving all active PASs at once along their
last change.
"""

from typing import NamedTuple

import numpy as np

from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel
from .link_times import ANCHOR, FLOW, SLOPE, TIME, Traffic, add_flow, anchor, set_flow, traffic_of
from .segments import Segments, flows_to_shares, segments_in, segments_of, span

ACTIVE_EXCESS = 0.4  # a PAS with this share of the mean excess is active,
WORST_EXCESS = 0.5  # and among the worst with this share of the active ones' mean
# Two PASs that undo each other's steps have their excess in turn, and both must be extrapolated.
PRIORITY_DECAY = 0.7  # so this share of a PAS's priority lasts to the next round
FEW_LINKS = 100_000  # with fewer, all PASs are active: it costs little, and derivatives need it
# With more, unless every excess matters, a round moves no flow to remove less than these shares of
LEAST_EXCESS = 0.5  # the mean excess,
LEAST_PART = 0.25  # and of the excess of the segment's own PAS
MAX_PASSES = 10  # over the active PASs, in one round

NEEDED_REDUCTION = 0.03  # the share of the first excess that a call may leave
MAX_SPARE_ROUNDS = 200
MIN_ROUNDS = 15  # that are allowed for the needed reduction

OVERSHOOT = 1.9  # times Newton's step; up to 2 it is still a descent, and the drift builds up
MAX_HALVINGS = 10  # of an extrapolation
MAX_BISECTIONS = 200  # of one move of flow


class Targets(NamedTuple):
    """How far to cut each sample's excess. Arrays are ``[samples]``.

    Far from equilibrium, new routes soon undo fine work. Near it they are few, so it pays to try
    to square the excess, as a share of the ``total_cost``.

    Attributes:
        enough: the share of the total cost below which no excess matters.
        spare_rounds: the rounds that may be spent on squaring it.
        hoped, needed: room for the squared excess, and for that which a few times the spare
            rounds may be spent on. The first sweep sets them.
    """

    total_cost: Floats
    enough: float
    spare_rounds: Ints
    hoped: Floats
    needed: Floats


class Scratch(NamedTuple):
    """A flag for each link, all False between steps, and room for links and for segments' costs."""

    marks: Flags
    apart: Indices
    costs: Floats


class Drift(NamedTuple):
    """The segments' flows ``before`` the last pass, and room for a move of segments and links."""

    before: Floats
    segments: Floats
    links: Floats


class Workspace(NamedTuple):
    """What lasts from one round to the next. The samples take turns with it.

    Attributes:
        used: the links that some segment has, and then padding.
        active, worst: lists of PASs, and then padding.
        sizes: how many links are used, and how many PASs are active.
        times: room for the links' times.
        excess: each PAS's, as last seen.
        priority: its excess over the mean, or more if it lately was.
    """

    used: Indices
    active: Ints
    worst: Ints
    sizes: Ints
    times: Floats
    excess: Floats
    priority: Floats
    scratch: Scratch
    drift: Drift


USED, ACTIVE = range(2)  # the entries of `Workspace.sizes`


def new_workspace(sets: int, segments: int, links: int) -> Workspace:
    """Room for a sample with so many PASs and segments, on a network with so many links."""
    return Workspace(
        used=np.empty(links, np.uint32),
        active=np.empty(sets, np.int64),
        worst=np.empty(sets, np.int64),
        sizes=np.empty(2, np.int64),
        times=np.empty(links),
        excess=np.empty(sets),
        priority=np.empty(sets),
        scratch=Scratch(np.zeros(links, bool), np.empty((2, links), np.uint32), np.empty(segments)),
        drift=Drift(np.empty(segments), np.empty(segments), np.empty(links)),
    )


@kernel
def equilibrate(
    stack: Segments,
    num_sets: Ints,
    curves: Traffic,
    flows: Floats,
    targets: Targets,
    workspace: Workspace,
    samples: Ints,
    rounds: int,
    budget: int,
    surveys: bool,
) -> tuple[int, int]:
    """Equilibrate the samples in turn from their links' ``flows``, and turn flows into shares.

    So that Python can notice Ctrl-C, it pauses once rounds × links reach the ``budget``. It returns
    how many samples are done, and the ``rounds`` that the next has had, to be called with again.
    Unless it ``surveys`` itself, it pauses after every round, for the caller's :func:`survey`.
    """
    for done in range(len(samples)):
        k = samples[done]
        segments = _without_padding(stack, k, num_sets[k])
        traffic = traffic_of(curves, k)
        if rounds == 0:
            _begin(segments, traffic, flows[k], workspace)
            _set_targets(targets, k, _first_round(segments, traffic, workspace))
            rounds = 1
        excess = _sum(workspace.excess[: num_sets[k]])
        while _worth_a_round(targets, k, excess, rounds):
            if budget <= 0:
                return done, rounds
            _round(segments, traffic, excess, targets.enough, workspace)
            rounds += 1
            if not surveys:
                return done, rounds
            _survey(segments, workspace, int64(0), num_sets[k])
            excess = _sum(workspace.excess[: num_sets[k]])
            budget -= len(segments.links) + 1
        flows_to_shares(segments, num_sets[k])
        rounds = 0
    return len(samples), rounds


@kernel
def survey(stack: Segments, k: int, workspace: Workspace, low: int, high: int) -> None:
    """Note the excess that a round has left in a sample's PASs from ``low`` to ``high``."""
    _survey(segments_of(stack, k), workspace, low, high)


@hot
def _first_round(segments: Segments, traffic: Traffic, workspace: Workspace) -> float:
    """Give every PAS a turn, even one with too few trips ever to be active."""
    every = workspace.worst[: len(segments.signature)]
    for pas in range(len(every)):
        every[pas] = pas
        workspace.priority[pas] = 0.0
    _make_exact(traffic, workspace.used[: workspace.sizes[USED]])
    excess = _sweep(segments, traffic, every, workspace, True, 0.0)
    for segment in range(len(segments.flow)):  # these moves are no drift
        workspace.drift.before[segment] = segments.flow[segment]
    return excess


@hot
def _round(
    segments: Segments, traffic: Traffic, total: float, enough: float, workspace: Workspace
) -> None:
    """Work on the PASs that hold most of the ``total`` excess, and leave the links' times."""
    used = workspace.used[: workspace.sizes[USED]]
    excess, worst = workspace.excess, workspace.worst
    count = len(segments.signature)
    is_small = len(segments.links) < FEW_LINKS
    least = 0.0 if is_small or not enough else LEAST_EXCESS * total / count
    last_active = workspace.active[: workspace.sizes[ACTIVE]]
    _extrapolate(segments, last_active, traffic, used, workspace.drift)

    size = int64(0)
    for pas in range(count):
        now = excess[pas] * count / total
        lately = PRIORITY_DECAY * workspace.priority[pas]
        workspace.priority[pas] = now if now > lately else lately
        workspace.active[size] = pas
        size += (workspace.priority[pas] > ACTIVE_EXCESS) | is_small
    workspace.sizes[ACTIVE] = size
    active = workspace.active[:size]

    # The fewer are active, the more passes it takes to be worth the survey of all at the end.
    passes = count // (2 * size + 1)
    passes = passes if passes < MAX_PASSES else MAX_PASSES
    for number in range(passes if passes > 1 else 1):
        if number:
            _extrapolate(segments, active, traffic, used, workspace.drift)
        _make_exact(traffic, used)
        mean = _sweep(segments, traffic, active, workspace, True, least) / size
        few = int64(0)
        for pas in active:
            worst[few] = pas
            few += excess[pas] > WORST_EXCESS * mean
        for _ in range(2):
            _sweep(segments, traffic, worst[:few], workspace, False, least)

    _make_exact(traffic, used)
    for link in used:  # by themselves, the times stay in the cache
        workspace.times[link] = traffic.state[link, TIME]


@hot
def _survey(segments: Segments, workspace: Workspace, low: int, high: int) -> None:
    costs = workspace.scratch.costs
    for pas in range(low, high):
        workspace.excess[pas] = _cheapest(segments, workspace.times, pas, True, costs)[1]


@hot
def _sweep(
    segments: Segments,
    traffic: Traffic,
    chosen: Ints,
    workspace: Workspace,
    with_empty: bool,
    least: float,
) -> float:
    """Note each ``chosen`` PAS's excess, and take a step if it is above the ``least``.

    Of more than two segments, the empty ones are looked at only ``with_empty``. Returns the sum of
    the excess.
    """
    total = 0.0
    for pas in chosen:
        first = segments.first_segment[pas]
        found = np.nan
        if segments.first_segment[pas + 1] == first + 2:
            found = _step_between_two(segments, traffic, first, least)
        if not found < np.inf:
            found = _step_among_many(segments, traffic, pas, workspace.scratch, with_empty, least)
        workspace.excess[pas] = found
        total += found
    return total


@inline
def _step_between_two(segments: Segments, traffic: Traffic, first: int, least: float) -> float:
    """The usual case, in fewer passes over the links. It does nothing if a cost is not finite."""
    links, flow = segments.links, segments.flow
    fixed = segments.fixed[first] - segments.fixed[first + 1]
    first_links, second_links = links[span(segments, first)], links[span(segments, first + 1)]
    saving, slope = _compare(traffic, first_links, second_links, fixed)
    dear = first + (saving < 0)
    cheap = first + (saving >= 0)
    excess = flow[dear] * abs(saving)
    if least < excess < np.inf:
        difference = (fixed if saving > 0 else -fixed, abs(saving), slope)
        dear_links, cheap_links = links[span(segments, dear)], links[span(segments, cheap)]
        moved = _move_flow(traffic, dear_links, cheap_links, difference, flow[dear])
        flow[dear] -= moved
        flow[cheap] += moved
    return excess


@inline
def _step_among_many(
    segments: Segments, traffic: Traffic, pas: int, scratch: Scratch, with_empty: bool, least: float
) -> float:
    links, flow, costs = segments.links, segments.flow, scratch.costs
    cheap, excess = _cheapest(segments, traffic.state[:, TIME], pas, with_empty, costs)
    if excess <= least:
        return excess
    for dear in segments_in(segments, pas):
        if dear == cheap or flow[dear] == 0:
            continue
        if least and flow[dear] * (costs[dear] - costs[cheap]) < LEAST_PART * excess:
            continue
        sizes = _set_apart(links[span(segments, dear)], links[span(segments, cheap)], scratch)
        dear_links, cheap_links = scratch.apart[0, : sizes[0]], scratch.apart[1, : sizes[1]]
        fixed = segments.fixed[dear] - segments.fixed[cheap]
        saving, slope = _compare(traffic, dear_links, cheap_links, fixed)
        if saving > 0:
            moved = _move_flow(traffic, dear_links, cheap_links, (fixed, saving, slope), flow[dear])
            flow[dear] -= moved
            flow[cheap] += moved
    return excess


@inline
def _move_flow(
    traffic: Traffic,
    dear: Indices,
    cheap: Indices,
    difference: tuple[float, float, float],
    available: float,
) -> float:
    """Move up to the ``available`` flow towards equal costs, and return how much was moved.

    The ``difference`` is that in fixed cost, and then what :func:`_compare` gives.
    """
    fixed, saving, slope = difference
    step = saving / slope if saving < available * slope else available
    tolerance = saving / 2
    low, high = 0.0, step
    moved = 0.0
    for _ in range(MAX_BISECTIONS):
        left_tangent = False
        for link in dear:
            left_tangent |= add_flow(traffic, link, moved - step)
        for link in cheap:
            left_tangent |= add_flow(traffic, link, step - moved)
        moved = step
        if not left_tangent and moved == high:
            break
        # On a curve the step can overshoot by far. Bisect until it leaves half the difference.
        saving = _compare(traffic, dear, cheap, fixed)[0]
        if saving >= -tolerance and (saving <= tolerance or moved == high):
            break
        if saving > 0:
            low = moved
        else:
            high = moved
        step = (low + high) / 2
    return moved


@inline
def _compare(traffic: Traffic, dear: Indices, cheap: Indices, fixed: float) -> tuple[float, float]:
    """The difference in cost between two lists of links, and how fast moving flow closes it."""
    state = traffic.state
    saving = fixed
    slope = 0.0
    for link in dear:
        saving += state[link, TIME]
        slope += state[link, SLOPE]
    for link in cheap:
        saving -= state[link, TIME]
        slope += state[link, SLOPE]
    return saving, slope


@inline
def _cheapest(
    segments: Segments, times: Floats, pas: int, with_empty: bool, costs: Floats
) -> tuple[int, float]:
    """A PAS's cheapest segment, and its excess. It notes the segments' ``costs``."""
    flow = segments.flow
    cheapest = segments.first_segment[pas]
    least = np.inf
    excess = trips = 0.0
    for segment in segments_in(segments, pas):
        if flow[segment] == 0 and not with_empty:
            continue
        cost = segments.fixed[segment]
        for link in segments.links[span(segments, segment)]:
            cost += times[link]
        costs[segment] = cost
        # Only differences are summed, since a difference of sums would lose the last digits.
        if cost < least:
            excess += trips * (least - cost) if trips > 0 else 0.0
            cheapest, least = segment, cost
        excess += flow[segment] * (cost - least)
        trips += flow[segment]
    return cheapest, excess


@inline
def _set_apart(first: Indices, second: Indices, scratch: Scratch) -> tuple[int, int]:
    """List in ``scratch.apart`` the links that only one of two segments has, and count them."""
    marks, apart, _ = scratch
    only_first = only_second = int64(0)
    for link in second:
        marks[link] = True
    for link in first:
        apart[0, only_first] = link
        only_first += not marks[link]
        marks[link] = False
    for link in second:
        apart[1, only_second] = link
        only_second += marks[link]
        marks[link] = False
    return only_first, only_second


@hot
def _extrapolate(
    segments: Segments, chosen: Ints, traffic: Traffic, used: Indices, drift: Drift
) -> None:
    """Repeat as much of the ``chosen`` PASs' last move as lowers the objective."""
    for link in used:
        drift.links[link] = 0.0
    fixed = _find_drift(segments, chosen, drift)
    slope, curvature = _derivatives_along(traffic, used, drift.links, fixed)
    if not slope < 0:
        return
    length = -OVERSHOOT * slope / curvature if -OVERSHOOT * slope < curvature else 1.0
    moved = 0.0
    for halving in range(MAX_HALVINGS + 1):
        for link in used:
            add_flow(traffic, link, (length - moved) * drift.links[link])
        moved = length
        # A parabola is lower than at its start until its slope has risen to minus the first.
        if moved == 0 or _derivatives_along(traffic, used, drift.links, fixed)[0] <= -slope:
            break
        length = length / 2 if halving < MAX_HALVINGS - 1 else 0.0
    for pas in chosen:
        for segment in segments_in(segments, pas):
            flow = segments.flow[segment] + moved * drift.segments[segment]
            segments.flow[segment] = flow if flow > 0 else 0.0


@hot
def _find_drift(segments: Segments, chosen: Ints, drift: Drift) -> float:
    """Set out the move, each PAS's cut short where a segment empties. Returns its fixed cost."""
    flow, before = segments.flow, drift.before
    fixed = 0.0
    for pas in chosen:
        share = 1.0
        for segment in segments_in(segments, pas):
            if flow[segment] < share * (before[segment] - flow[segment]):
                share = flow[segment] / (before[segment] - flow[segment])
        for segment in segments_in(segments, pas):
            move = share * (flow[segment] - before[segment])
            drift.segments[segment] = move
            before[segment] = flow[segment]
            if move != 0:
                fixed += move * segments.fixed[segment]
                for link in segments.links[span(segments, segment)]:
                    drift.links[link] += move
    return fixed


@hot
def _derivatives_along(
    traffic: Traffic, used: Indices, move: Floats, fixed: float
) -> tuple[float, float]:
    """The objective's slope and curvature along a move of the links' flows."""
    slope = fixed
    curvature = 0.0
    for link in used:
        slope += move[link] * traffic.state[link, TIME]
        curvature += move[link] * move[link] * traffic.state[link, SLOPE]
    return slope, curvature


@inline
def _set_targets(targets: Targets, k: int, excess: float) -> None:
    total = targets.total_cost[k]
    enough = targets.enough * total if targets.enough else 0.0  # the total may be ∞
    reduced = NEEDED_REDUCTION * excess
    squared = excess * excess / (total if total else 1.0)
    targets.needed[k] = reduced if reduced > enough else enough
    targets.hoped[k] = squared if squared > enough else enough


@inline
def _worth_a_round(targets: Targets, k: int, excess: float, rounds: int) -> bool:
    spare = targets.spare_rounds[k]
    spare = spare if spare < MAX_SPARE_ROUNDS else MAX_SPARE_ROUNDS
    hopeful = (rounds <= spare) & (excess > targets.hoped[k])
    needy = (rounds <= 4 * spare + MIN_ROUNDS) & (excess > targets.needed[k])
    return (hopeful | needy) & (excess < np.inf)


@hot
def _begin(segments: Segments, traffic: Traffic, flows: Floats, workspace: Workspace) -> None:
    """List the links that some segment has, and put them at their ``flows``."""
    marks = workspace.scratch.marks
    for link in segments.links:
        marks[link] = True
    size = int64(0)
    for link in range(len(marks)):
        if marks[link]:
            marks[link] = False
            set_flow(traffic, link, flows[link])
            workspace.used[size] = link
            size += 1
    workspace.sizes[USED] = size
    workspace.sizes[ACTIVE] = 0


@hot
def _sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@hot
def _make_exact(traffic: Traffic, links: Indices) -> None:
    for link in links:
        if traffic.state[link, FLOW] != traffic.state[link, ANCHOR]:
            anchor(traffic, link)


@inner
def _without_padding(stack: Segments, k: int, num_sets: int) -> Segments:
    """One sample of a stack, whose signatures, flows and links have their true lengths."""
    num_segments = stack.first_segment[k, num_sets]
    return Segments(
        stack.signature[k][:num_sets],
        stack.first_segment[k],
        stack.flow[k][:num_segments],
        stack.fixed[k],
        stack.first_link[k],
        stack.links[k][: stack.first_link[k, num_segments]],
    )

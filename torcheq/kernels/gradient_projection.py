"""Rounds of sweeps over the choices, until each sample's excess is small enough."""

from typing import NamedTuple

import numpy as np

from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel
from .link_times import ANCHOR, FLOW, SLOPE, TIME, Traffic, anchor, place, shift, traffic_of
from .segments import Choices

# Moving flow to the cheapest option of each choice, by Newton steps, one choice at a time.


class Scratch(NamedTuple):
    """A flag for each link, all False between steps, and two rows of room for links."""

    marks: Flags
    own: Indices


@hot
def survey(choices: Choices, times: Floats, excess: Floats) -> float:
    """Note the ``excess`` of every choice at the links' ``times``, and return its sum."""
    total = 0.0
    for choice in range(len(choices.signature)):
        excess[choice] = spent = _cheapest(choices, times, choice, True)[1]
        total += spent
    return total


@hot
def sweep(
    choices: Choices, traffic: Traffic, chosen: Ints, excess: Floats, scratch: Scratch, whole: bool
) -> float:
    """Balance the ``chosen`` choices in turn, note the ``excess`` of each, and return its sum.

    Of more than two options, the empty ones are looked at only in a ``whole`` sweep.
    """
    total = 0.0
    for choice in chosen:
        low, spent = choices.first_option[choice], np.nan
        if choices.first_option[choice + 1] == low + 2:
            spent = _balance_two(choices, traffic, low)
        if not spent < np.inf:
            spent = _balance_any(choices, traffic, choice, scratch, whole)
        excess[choice] = spent
        total += spent
    return total


@inline
def _balance_two(choices: Choices, traffic: Traffic, low: int) -> float:
    """The usual case, in fewer passes over the links. It does nothing if a cost is not finite."""
    links, flow, fixed = choices.links, choices.flow, choices.fixed[low] - choices.fixed[low + 1]
    first, second = links[_span(choices, low)], links[_span(choices, low + 1)]
    saving, slope = _compare(traffic, first, second, fixed)
    option, best = low + (saving < 0), low + (saving >= 0)
    spent = flow[option] * abs(saving)
    if 0 < spent < np.inf:
        dear, cheap = links[_span(choices, option)], links[_span(choices, best)]
        difference = fixed if saving > 0 else -fixed, abs(saving), slope
        moved = _exchange(traffic, dear, cheap, difference, flow[option])
        flow[option] -= moved
        flow[best] += moved
    return spent


@inline
def _balance_any(
    choices: Choices, traffic: Traffic, choice: int, scratch: Scratch, whole: bool
) -> float:
    links, flow, (marks, own) = choices.links, choices.flow, scratch
    best, spent = _cheapest(choices, traffic.state[:, TIME], choice, whole)
    for option in range(choices.first_option[choice], choices.first_option[choice + 1]):
        if option == best or flow[option] == 0 or spent == 0:
            continue
        only = _apart(links[_span(choices, option)], links[_span(choices, best)], marks, own)
        dear, cheap = own[0, : only[0]], own[1, : only[1]]
        fixed = choices.fixed[option] - choices.fixed[best]
        saving, slope = _compare(traffic, dear, cheap, fixed)
        if saving > 0:
            moved = _exchange(traffic, dear, cheap, (fixed, saving, slope), flow[option])
            flow[option] -= moved
            flow[best] += moved
    return spent


@inline
def _span(choices: Choices, option: int) -> slice:
    return slice(choices.first_link[option], choices.first_link[option + 1])


@inline
def _cheapest(choices: Choices, times: Floats, choice: int, whole: bool) -> tuple[int, float]:
    """A choice's cheapest option, and its excess: Σ flow × (cost − that option's)."""
    flow, low = choices.flow, choices.first_option[choice]
    best, least, spent, trips = low, np.inf, 0.0, 0.0
    for option in range(low, choices.first_option[choice + 1]):
        if flow[option] == 0 and not whole:
            continue
        cost = choices.fixed[option]
        for link in choices.links[_span(choices, option)]:
            cost += times[link]
        if cost < least:
            spent += trips * (least - cost) if trips > 0 else 0.0
            best, least = option, cost
        spent, trips = spent + flow[option] * (cost - least), trips + flow[option]
    return best, spent


@inline
def _apart(first: Indices, second: Indices, marks: Flags, own: Indices) -> tuple[int, int]:
    """List in the two rows of ``own`` the links that only one option has, and count them."""
    only_first = only_second = int64(0)
    for link in second:
        marks[link] = True
    for link in first:
        own[0, only_first] = link
        only_first += not marks[link]
        marks[link] = False
    for link in second:
        own[1, only_second] = link
        only_second += marks[link]
        marks[link] = False
    return only_first, only_second


@inline
def _exchange(
    traffic: Traffic,
    dear: Indices,
    cheap: Indices,
    difference: tuple[float, float, float],
    most: float,
) -> float:
    """Move up to ``most`` flow towards equal costs, and return how much was moved.

    The ``difference`` is that in fixed cost, and what :func:`_compare` gives.
    """
    fixed, saving, curvature = difference
    moved, step, enough = 0.0, saving / curvature if saving < most * curvature else most, saving / 2
    low, high = 0.0, step
    for _ in range(200):
        bent = False
        for link in dear:
            bent |= shift(traffic, link, moved - step)
        for link in cheap:
            bent |= shift(traffic, link, step - moved)
        moved = step
        if not bent and moved == high:
            break
        # On a curve the step can overshoot by far. Bisect until it leaves half the difference.
        saving = _compare(traffic, dear, cheap, fixed)[0]
        if saving >= -enough and (saving <= enough or moved == high):
            break
        low, high = (moved, high) if saving > 0 else (low, moved)
        step = (low + high) / 2
    return moved


@inline
def _compare(traffic: Traffic, dear: Indices, cheap: Indices, fixed: float) -> tuple[float, float]:
    """The difference in cost, and how fast moving flow closes it."""
    state, saving, curvature = traffic.state, fixed, 0.0
    for link in dear:
        saving, curvature = saving + state[link, TIME], curvature + state[link, SLOPE]
    for link in cheap:
        saving, curvature = saving - state[link, TIME], curvature + state[link, SLOPE]
    return saving, curvature


# Carrying on the way that the last round of balancing went.
#
# Choices that share a congested link undo most of each other's steps, so flow drifts one way for
# hundreds of sweeps. Moving all choices at once along that drift cuts this short.

OVERSHOOT = 1.9  # times Newton's step; up to 2 it is still a descent, and the drift builds up
HALVINGS = 10


class Momentum(NamedTuple):
    """The options' flows ``before`` the last round, and room for a move of options and links."""

    before: Floats
    options: Floats
    links: Floats


@hot
def extrapolate(
    choices: Choices, chosen: Ints, traffic: Traffic, used: Indices, momentum: Momentum
) -> None:
    """Repeat as much of the ``chosen`` choices' last move as lowers the objective."""
    for link in used:
        momentum.links[link] = 0.0
    fixed, move = _aim(choices, chosen, momentum), momentum.links
    slope, curvature = _along(traffic, used, move, fixed)
    if not slope < 0:
        return
    moved, length = 0.0, -OVERSHOOT * slope / curvature if -OVERSHOOT * slope < curvature else 1.0
    for halving in range(HALVINGS + 1):
        for link in used:
            shift(traffic, link, (length - moved) * move[link])
        moved = length
        if moved == 0 or _along(traffic, used, move, fixed)[0] <= -slope:
            break
        length = length / 2 if halving < HALVINGS - 1 else 0.0
    for choice in chosen:
        for option in range(choices.first_option[choice], choices.first_option[choice + 1]):
            flow = choices.flow[option] + moved * momentum.options[option]
            choices.flow[option] = flow if flow > 0 else 0.0


@hot
def _aim(choices: Choices, chosen: Ints, momentum: Momentum) -> float:
    """Set out the move, each choice's cut short where an option empties. Returns its fixed cost."""
    flow, before, start, fixed = choices.flow, momentum.before, choices.first_link, 0.0
    for choice in chosen:
        options, share = range(choices.first_option[choice], choices.first_option[choice + 1]), 1.0
        for option in options:
            if flow[option] < share * (before[option] - flow[option]):
                share = flow[option] / (before[option] - flow[option])
        for option in options:
            momentum.options[option] = move = share * (flow[option] - before[option])
            before[option] = flow[option]
            if move != 0:
                fixed += move * choices.fixed[option]
                for link in choices.links[start[option] : start[option + 1]]:
                    momentum.links[link] += move
    return fixed


@hot
def _along(traffic: Traffic, used: Indices, move: Floats, fixed: float) -> tuple[float, float]:
    """The objective's slope and curvature along a move of the links' flows."""
    slope, curvature = fixed, 0.0
    for link in used:
        slope += move[link] * traffic.state[link, TIME]
        curvature += move[link] * move[link] * traffic.state[link, SLOPE]
    return slope, curvature


NOTABLE = 0.4  # a round works on the choices with this share of the mean excess,
WORST = 0.5  # and most on those of them with this share of their own mean
# Two choices that undo each other's steps have their excess in turn, and both must be extrapolated.
MEMORY = 0.7  # so this share of a choice's weight lasts to the next round
MOST_PASSES = 10
# Derivatives need the slight choices settled too, so all are notable where that costs little.
FEW_LINKS = 100_000
REDUCTION = (
    0.03  # every balancing cuts the excess to this share, if a few times the spare rounds can
)
MOST_SPARE_ROUNDS, FEWEST_ROUNDS = 200, 15


class Aims(NamedTuple):
    """How far to cut each sample's excess: the trips' cost above that of their cheapest options.

    Far from equilibrium, new routes soon undo a fine balance. Near it they are few, so it is worth
    ``spare_rounds`` to try to square the excess as a share of the ``total_cost``. No less is needed
    than the share ``enough``. The first sweep sets what is ``hoped`` and ``needed``.
    """

    total_cost: Floats
    enough: float
    spare_rounds: Ints
    hoped: Floats
    needed: Floats


class Workspace(NamedTuple):
    """What lasts from one round to the next. The samples take turns with it.

    Attributes:
        used: the first ``size[0]`` are the links that some choice has.
        times: room for those links' times.
        excess: for each choice, Σ flow × (cost − least cost), as last seen.
        weight: that over the mean, or more if it lately was.
        chosen: two rows for choices. The first ``size[1]`` of the first are the notable ones.
    """

    used: Indices
    size: Ints
    times: Floats
    excess: Floats
    weight: Floats
    chosen: Ints
    scratch: Scratch
    momentum: Momentum


def new_workspace(choices: int, options: int, links: int) -> Workspace:
    used = np.empty(links, np.uint32), np.empty(2, np.int64)
    scratch = Scratch(np.zeros(links, bool), np.empty((2, links), np.uint32))
    momentum = Momentum(np.empty(options), np.empty(options), np.empty(links))
    times, excess, chosen = np.empty(links), np.empty(choices), np.empty((2, choices), np.int64)
    return Workspace(*used, times, excess, np.empty(choices), chosen, scratch, momentum)


@kernel
def settle(
    stack: Choices,
    counts: Ints,
    curves: Traffic,
    flows: Floats,
    aims: Aims,
    workspace: Workspace,
    samples: Ints,
    rounds: int,
    effort: int,
) -> tuple[int, int]:
    """Balance the samples in turn from their links' ``flows``, and turn options' flows to shares.

    The first sample has had so many ``rounds`` already. Once rounds × links reach the ``effort``,
    it returns how many samples are done, and the rounds that the next has had.
    """
    for done in range(len(samples)):
        k = samples[done]
        choices, traffic = _filled(stack, k, counts[k]), traffic_of(curves, k)
        if rounds == 0:
            _begin(choices, traffic, flows[k], workspace)
            _set_aims(aims, k, _sweep_all(choices, traffic, workspace))
            rounds = 1
        left = 0.0
        for choice in range(counts[k]):
            left += workspace.excess[choice]
        while _unsettled(aims, k, left, rounds):
            if effort <= 0:
                return done, rounds
            left = _round(choices, traffic, left, workspace)
            rounds, effort = rounds + 1, effort - len(choices.links) - 1
        _normalise(choices)
        rounds = 0
    return len(samples), rounds


@hot
def _sweep_all(choices: Choices, traffic: Traffic, workspace: Workspace) -> float:
    """Give every choice a turn, even one with too few trips ever to be notable."""
    every = workspace.chosen[1, : len(choices.signature)]
    for choice in range(len(every)):
        every[choice], workspace.weight[choice] = choice, 0.0
    _make_exact(traffic, workspace.used[: workspace.size[0]])
    left = sweep(choices, traffic, every, workspace.excess, workspace.scratch, True)
    for option in range(len(choices.flow)):  # these moves are no drift
        workspace.momentum.before[option] = choices.flow[option]
    return left


@hot
def _round(choices: Choices, traffic: Traffic, left: float, workspace: Workspace) -> float:
    """Work on the choices that hold most of the excess ``left``, and return what is then left."""
    used, excess = workspace.used[: workspace.size[0]], workspace.excess
    notable, worst, count = workspace.chosen[0], workspace.chosen[1], len(choices.signature)
    extrapolate(choices, notable[: workspace.size[1]], traffic, used, workspace.momentum)
    size = int64(0)
    for choice in range(count):
        notable[size] = choice
        now, lately = excess[choice] * count / left, MEMORY * workspace.weight[choice]
        workspace.weight[choice] = now if now > lately else lately
        size += (workspace.weight[choice] > NOTABLE) | (len(choices.links) < FEW_LINKS)
    workspace.size[1], notable = size, notable[:size]
    passes = count // (2 * size + 1)
    for step in range(1 if passes < 1 else passes if passes < MOST_PASSES else MOST_PASSES):
        if step:
            extrapolate(choices, notable, traffic, used, workspace.momentum)
        _make_exact(traffic, used)
        mean, few = (
            sweep(choices, traffic, notable, excess, workspace.scratch, True) / size,
            int64(0),
        )
        for choice in notable:
            worst[few] = choice
            few += excess[choice] > WORST * mean
        for _ in range(2):
            sweep(choices, traffic, worst[:few], excess, workspace.scratch, False)
    _make_exact(traffic, used)
    for link in used:  # by themselves, the times stay in the cache
        workspace.times[link] = traffic.state[link, TIME]
    return survey(choices, workspace.times, excess)


@inner
def _filled(stack: Choices, k: int, count: int) -> Choices:
    """One sample of a stack, without its padding."""
    options = stack.first_option[k, count]
    return Choices(
        stack.signature[k][:count],
        stack.first_option[k],
        stack.flow[k][:options],
        stack.fixed[k],
        stack.first_link[k],
        stack.links[k][: stack.first_link[k, options]],
    )


@hot
def _begin(choices: Choices, traffic: Traffic, flows: Floats, workspace: Workspace) -> None:
    marks, size = workspace.scratch.marks, int64(0)
    for link in choices.links:
        marks[link] = True
    for link in range(len(marks)):
        if marks[link]:
            place(traffic, link, flows[link])
            workspace.used[size], marks[link], size = link, False, size + 1
    workspace.size[0], workspace.size[1] = size, 0


@inline
def _set_aims(aims: Aims, k: int, left: float) -> None:
    total = aims.total_cost[k]
    enough = aims.enough * total if aims.enough else 0.0
    squared = left * left / (total if total else 1.0)
    aims.needed[k] = REDUCTION * left if REDUCTION * left > enough else enough
    aims.hoped[k] = squared if squared > enough else enough


@inline
def _unsettled(aims: Aims, k: int, left: float, rounds: int) -> bool:
    spare = aims.spare_rounds[k] if aims.spare_rounds[k] < MOST_SPARE_ROUNDS else MOST_SPARE_ROUNDS
    hopeful = (rounds <= spare) & (left > aims.hoped[k])
    most = 4 * spare + FEWEST_ROUNDS
    return (hopeful | ((rounds <= most) & (left > aims.needed[k]))) & (left < np.inf)


@hot
def _normalise(choices: Choices) -> None:
    for choice in range(len(choices.signature)):
        options, trips = range(choices.first_option[choice], choices.first_option[choice + 1]), 0.0
        for option in options:
            trips += choices.flow[option]
        for option in options:
            choices.flow[option] /= trips


@hot
def _make_exact(traffic: Traffic, links: Indices) -> None:
    for link in links:
        if traffic.state[link, FLOW] != traffic.state[link, ANCHOR]:
            anchor(traffic, link)

"""Rounds of sweeps over the choices, until each sample's excess is small enough."""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Indices, Ints, hot, inline, inner, int64, kernel
from .choices import Choices
from .extrapolation import Momentum, extrapolate
from .link_times import ANCHOR, FLOW, TIME, Traffic, anchor, place, traffic_of
from .sweeps import Scratch, survey, sweep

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

"""Rounds of sweeps over the choices, until each sample's excess is small enough."""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Indices, Ints, hot, inline, inner, int64, kernel
from .choices import Choices
from .extrapolation import Momentum, extrapolate
from .link_times import ANCHOR, FLOW, Traffic, anchor, place, traffic_of
from .sweeps import Scratch, sweep

NOTABLE = 0.3  # a choice with this share of the mean excess gets more sweeps
MOST_SWEEPS = 10
REDUCTION = 0.03  # every balancing cuts the excess to this share, whatever that takes
MOST_ROUNDS = 200


class Aims(NamedTuple):
    """How far to cut each sample's excess: the trips' cost above that of their cheapest options.

    Far from equilibrium, new routes soon undo a fine balance. Near it they are few, so it is worth
    ``spare_rounds`` to try to square the excess as a share of the ``total_cost``. No less is needed
    than the share ``enough``. The first round sets what is ``hoped`` and ``needed``.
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
        excess: for each choice, Σ flow × (cost − least cost) just before its last step.
        chosen: room for the choices to sweep.
    """

    used: Indices
    size: Ints
    excess: Floats
    chosen: Ints
    scratch: Scratch
    momentum: Momentum


def new_workspace(choices: int, options: int, links: int) -> Workspace:
    used = np.empty(links, np.uint32), np.empty(1, np.int64)
    scratch = Scratch(np.zeros(links, bool), np.empty((2, links), np.uint32))
    momentum = Momentum(np.empty(options), np.empty(options), np.empty(links))
    return Workspace(*used, np.empty(choices), np.empty(choices, np.int64), scratch, momentum)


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

    A round extrapolates, sweeps several times over the choices with the most excess, and then once
    over all. The first sample has had so many ``rounds`` already. Once rounds × links reach the
    ``effort``, it returns how many samples are done, and the rounds that the next has had.
    """
    excess, chosen = workspace.excess, workspace.chosen
    for done in range(len(samples)):
        k = samples[done]
        count, left = counts[k], 0.0
        choices, traffic = _filled(stack, k, count), traffic_of(curves, k)
        if rounds == 0:
            _begin(choices, traffic, flows[k], workspace)
        used = workspace.used[: workspace.size[0]]
        for choice in range(count):
            left += excess[choice]
        while rounds == 0 or _unsettled(aims, k, left, rounds):
            if effort <= 0:
                return done, rounds
            size = int64(0)
            for choice in range(count):
                chosen[size] = choice
                size += excess[choice] > NOTABLE * left / count
            if size:
                extrapolate(choices, traffic, used, workspace.momentum)
                _make_exact(traffic, used)
                for _ in range(count // size if count // size < MOST_SWEEPS else MOST_SWEEPS):
                    sweep(choices, traffic, chosen[:size], excess, workspace.scratch, False)
            for choice in range(count):
                chosen[choice] = choice
            _make_exact(traffic, used)
            left = sweep(choices, traffic, chosen[:count], excess, workspace.scratch, True)
            if rounds == 0:
                _set_aims(aims, k, left)
                for option in range(len(choices.flow)):  # the first sweep's moves are no drift
                    workspace.momentum.before[option] = choices.flow[option]
            rounds, effort = rounds + 1, effort - len(choices.links) - 1
        _normalise(choices)
        rounds = 0
    return len(samples), rounds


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
    workspace.size[0] = size
    for choice in range(len(choices.signature)):
        workspace.excess[choice] = 0.0


@inline
def _set_aims(aims: Aims, k: int, left: float) -> None:
    total = aims.total_cost[k]
    enough = aims.enough * total if aims.enough else 0.0
    squared = left * left / (total if total else 1.0)
    aims.needed[k] = REDUCTION * left if REDUCTION * left > enough else enough
    aims.hoped[k] = squared if squared > enough else enough


@inline
def _unsettled(aims: Aims, k: int, left: float, rounds: int) -> bool:
    spare = aims.spare_rounds[k] if aims.spare_rounds[k] < MOST_ROUNDS else MOST_ROUNDS
    hopeful = (rounds <= spare) & (left > aims.hoped[k])
    return (hopeful | ((rounds <= spare + MOST_ROUNDS) & (left > aims.needed[k]))) & (left < np.inf)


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

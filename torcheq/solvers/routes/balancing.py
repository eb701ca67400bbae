"""Equilibrium among the routes that are known."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import threads
from ...delays.base import Curves
from ...kernels.jit import Ints
from ...kernels.routes import choices as kernels
from ...kernels.routes.balancing import new_workspace, settle
from ...kernels.routes.choices import Choices, Pricing
from ...kernels.routes.link_times import Traffic, exact_times, starting_state
from ...linalg import spent
from ...problem import Problem
from ...routing.compiled.best import as_array
from ...routing.compiled.route_set import Part, RouteSet
from ..line_search import step_length
from . import surrogate

REDUCTION = 0.03  # every balancing cuts the excess to this share, whatever that takes
MOST_ROUNDS = 200
ATTENTION = 5_000_000  # rounds × links between two chances to notice Ctrl-C
OVERHEAD = 30_000  # what an iteration costs on the smallest network, in steps of a route tree


class Aim(NamedTuple):
    """How far to cut the excess: the trips' cost above that of their cheapest known routes.

    Far from equilibrium, new routes soon undo a fine balance. Near it they are few, so it is worth
    trying to square the excess as a share of the ``total_cost``. No less is needed than ``enough``.
    """

    total_cost: float
    enough: float = 0.0


class Balancing:
    """Shifts trips among each pair's routes until those in use cost the same."""

    def __init__(self, problem: Problem) -> None:
        self.problem, network = problem, problem.network
        self.traffic: Traffic | None = None
        if (curves := network.delay._curves(network)) is not None:
            self.traffic = _traffic(curves, network.background, problem.system_optimum)
            varies = network.delay._varies(network) & network.capacity.isfinite()
            empty = problem.congestion.time(torch.zeros_like(network.background))
            self.pricing = self._pricing(varies, torch.where(varies, 0.0, empty))

    def costs(self, flows: Tensor) -> Tensor:
        """``Problem.costs``, by a kernel where there is one: threads queue for each torch call."""
        if self.traffic is None:
            return self.problem.costs(flows)
        times = np.empty(flows.shape[1])
        exact_times(self.traffic, self.pricing[0].varies, flows.numpy().sum(0), times)
        return torch.from_numpy(np.array([times + pricing.fixed for pricing in self.pricing]))

    def __call__(self, routes: RouteSet, demand: Tensor, flows: Tensor, aim: Aim) -> RouteSet:
        """Better shares for ``routes``, which load ``demand`` as ``flows``."""
        problem, cars = self.problem, flows.numpy().sum(0)
        state = starting_state(cars)
        if self.traffic is not None:
            return _balance(routes, demand, self.pricing, self.traffic._replace(state=state), aim)
        curves, offset = surrogate.fit(problem.congestion, torch.from_numpy(cars))
        pricing = self._pricing(torch.ones_like(offset, dtype=torch.bool), offset)
        traffic = _traffic(curves, torch.zeros_like(offset), False)._replace(state=state)
        proposed = _balance(routes, demand, pricing, traffic, aim)
        return self._towards(routes, proposed, demand, flows)

    def _pricing(self, varies: Tensor, time: Tensor) -> list[Pricing]:
        return [
            Pricing(varies.numpy(), as_array(c.fixed_cost + time)) for c in self.problem.classes
        ]

    def _towards(self, old: RouteSet, new: RouteSet, demand: Tensor, flows: Tensor) -> RouteSet:
        """Go only as far towards what the surrogate curves propose as the true ones bear out."""
        pairs = [
            (a.forest.share, b.forest.share) for a, b in zip(old.parts, new.parts, strict=True)
        ]
        change = old.with_shares([b - a for a, b in pairs]).load(demand)

        def slope(length: float) -> float:
            costs = self.problem.costs((flows + length * change).clamp(min=0))
            return float(spent(change, costs).sum())

        if slope(1.0) <= abs(slope(0.0)) / 2 or slope(0.0) >= 0:
            return new
        length = step_length(slope)
        return old.with_shares([a + length * (b - a) for a, b in pairs])


def _traffic(curves: Curves, background: Tensor, marginal: bool) -> Traffic:
    """The curves, with no state yet."""
    free_flow_time, capacity, first, second = map(as_array, curves[1:])
    table = (curves.formula.numpy(), free_flow_time, capacity, first, second)
    return Traffic(*table, as_array(background), bool(marginal), np.empty((0, 5)))


def _balance(
    routes: RouteSet, demand: Tensor, pricing: list[Pricing], traffic: Traffic, aim: Aim
) -> RouteSet:
    matrices = as_array(demand)

    def gather(part: Part) -> tuple[Choices, Ints]:
        option = np.empty(len(part.forest.end), np.int64)
        trips = matrices[part.rows]
        return kernels.gather(part.forest, trips, pricing[part.user], part.user, option), option

    found, options = zip(*routes.each(gather), strict=True)
    choices, merged = kernels.merge(list(found))
    del found
    if not len(choices.signature):
        return routes
    # Past what it needs, a balancing may take about as long as the rest of an iteration.
    steps = OVERHEAD + sum(len(part.forest.link) for part in routes.parts)
    _settle(choices, traffic, aim, spare_rounds=5 * steps // (len(choices.links) + 1))
    trips = np.add.reduceat(choices.flow, choices.first_option[:-1])
    wanted = choices.flow / np.repeat(trips, np.diff(choices.first_option))
    shares = [part.forest.share.copy() for part in routes.parts]
    for share, option, places in zip(shares, options, merged, strict=True):
        kernels.adopt(share, option, wanted[places])
    return routes.with_shares(shares)


def _settle(choices: Choices, traffic: Traffic, aim: Aim, spare_rounds: int) -> None:
    workspace = new_workspace(choices, len(traffic.state))
    left = settle(choices, traffic, workspace, 0.0, 1)
    workspace.momentum.before[:] = choices.flow  # the first sweep's moves are no drift
    needed = max(aim.enough, REDUCTION * left)
    hoped = min(max(aim.enough, left * left / (aim.total_cost or 1.0)), needed)
    at_once = 1 + ATTENTION // (len(choices.links) + 1)
    for enough, rounds in ((hoped, min(spare_rounds, MOST_ROUNDS)), (needed, MOST_ROUNDS)):
        while rounds > 0 and enough < left < np.inf:
            threads.check_interrupt()
            left = settle(choices, traffic, workspace, enough, min(rounds, at_once))
            rounds -= at_once

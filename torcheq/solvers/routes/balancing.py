"""Equilibrium among the routes that are known.

Arrays have a row for each sample, even where the problem is no batch.
"""

import numpy as np
import torch
from torch import Tensor

from ... import threads
from ...delays.base import Curves
from ...kernels.jit import Flags, Floats, Ints
from ...kernels.routes.balancing import Aims, new_workspace, settle
from ...kernels.routes.link_times import Traffic, exact_times
from ...kernels.routes.spelling import Pricing
from ...linalg import spent
from ...problem import Problem
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from . import surrogate
from .gathering import Gathered
from .step_lengths import step_lengths

ATTENTION = 5_000_000  # rounds × links between two chances to notice Ctrl-C
OVERHEAD = 300_000  # what an iteration costs on the smallest network, in steps of a route tree


class Balancing:
    """Shifts trips among each pair's routes until those in use cost the same.

    A delay function that the kernels do not know is never batched.

    Attributes:
        links: how many each sample's choices last had.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, network = problem, problem.network
        self.traffic: Traffic | None = None
        self.links = np.zeros(problem.batch.numel(), np.int64)
        self._room = np.empty((len(self.links), 0), np.uint32)
        if (curves := network.delay._curves(network)) is not None:
            self.traffic = _traffic(curves, network.background, problem.system_optimum)
            curved = network.delay._varies(network) & network.capacity.isfinite()
            varies = np.atleast_2d(curved.contiguous().numpy())
            constant = np.empty(varies.shape)
            exact_times(self.traffic, ~varies, np.zeros(varies.shape), constant)
            self.pricing = self._pricing(varies, constant)

    @np.errstate(all="ignore")
    def costs(self, flows: Floats) -> Floats:
        """``Problem.costs``, by a kernel where there is one: threads queue for each torch call."""
        if self.traffic is None:
            return as_array(self.problem.costs(torch.from_numpy(flows[0])))[None]
        times = np.empty(self.pricing.varies.shape)
        exact_times(self.traffic, self.pricing.varies, flows.sum(1), times)
        return times[:, None] + self.pricing.fixed

    def __call__(
        self,
        routes: RouteStack,
        samples: Ints,
        demand: Floats,
        flows: Floats,
        aim: tuple[Floats, float],
    ) -> RouteStack:
        """Better shares for some samples of ``routes``, which load ``demand`` as ``flows``.

        ``aim`` is each sample's total cost, and the share of it that is a small enough excess.
        """
        cars = flows.sum(1)
        if self.traffic is not None:
            gathered = self._gathered(routes, samples, demand, self.pricing)
            return _balance(gathered, self.traffic, cars, aim)
        curves, offset = surrogate.fit(self.problem.congestion, torch.from_numpy(cars[0]))
        pricing = self._pricing(np.ones(cars.shape, bool), as_array(offset)[None])
        traffic = _traffic(curves, torch.zeros_like(offset), False)
        proposed = _balance(self._gathered(routes, samples, demand, pricing), traffic, cars, aim)
        return self._towards(routes, proposed, *map(torch.from_numpy, (demand[0], flows[0])))

    def _gathered(
        self, routes: RouteStack, samples: Ints, demand: Floats, pricing: Pricing
    ) -> Gathered:
        gathered = Gathered(routes, samples, demand, pricing, self._room)
        self._room = gathered.choices.links
        self.links[samples] = gathered.links[samples]
        return gathered

    @np.errstate(all="ignore")
    def _pricing(self, varies: Flags, times: Floats) -> Pricing:
        return Pricing(varies, as_array(self.problem.fixed_costs) + times[:, None])

    def _towards(
        self, old: RouteStack, new: RouteStack, demand: Tensor, flows: Tensor
    ) -> RouteStack:
        """Go only as far towards what the surrogate curves propose as the true ones bear out."""
        pairs = [
            (a.forest.share, b.forest.share) for a, b in zip(old.parts, new.parts, strict=True)
        ]
        change = old.with_shares([b - a for a, b in pairs]).load(demand)

        def slope(length: Floats) -> Floats:
            costs = self.problem.costs((flows + length[0] * change).clamp(min=0))
            return as_array(spent(change, costs).sum()).reshape(1)

        first = slope(np.zeros(1))
        if first >= 0 or slope(np.ones(1)) <= abs(first) / 2:
            return new
        length = step_lengths(slope, first)
        return old.with_shares([a + length * (b - a) for a, b in pairs])


def _traffic(curves: Curves, background: Tensor, marginal: bool) -> Traffic:
    """The stack of the curves, with no state yet."""
    formula = curves.formula.expand_as(background).contiguous().numpy()
    table = [np.atleast_2d(x) for x in (formula, *map(as_array, (*curves[1:], background)))]
    return Traffic._make([*table, bool(marginal), np.empty((0, 5))])


def _balance(
    gathered: Gathered, curves: Traffic, cars: Floats, aim: tuple[Floats, float]
) -> RouteStack:
    routes, counts, links = gathered.routes, gathered.counts, cars.shape[1]
    if not len(facing := counts.nonzero()[0]):
        return routes
    # Past what it needs, a balancing may take about as long as the rest of an iteration.
    aims = Aims(
        aim[0],
        float(aim[1]),
        (routes.steps + OVERHEAD) // (gathered.links + links),
        np.empty(len(cars)),
        np.empty(len(cars)),
    )
    room = max(counts.tolist()), max(gathered.options.tolist()), links

    def task(samples: Ints) -> None:
        traffic, rounds = curves._replace(state=np.empty((links, 5))), 0
        shared = gathered.choices, counts, traffic, cars, aims, new_workspace(*room)
        while len(samples):
            threads.check_interrupt()
            done, rounds = settle(*shared, samples, rounds, ATTENTION)
            samples = samples[done:]

    threads.each(task, routes.runs(facing, routes.graph.num_zones))
    return gathered.adopted()

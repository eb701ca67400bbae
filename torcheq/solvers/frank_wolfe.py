"""Biconjugate Frank-Wolfe (Mitradjieva and Lindberg, 2013).

Each step heads for a mix of the best loading at today's costs and the last two aims, chosen so that
it undoes nothing that the last two steps gained. Where trips respond, that best is Evans's.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..duals.recovery import conserved, rerouted
from ..numerics.linalg import spent
from ..problem import Loading, Problem
from ..travellers import Travellers, skims_of
from .first_trips import first_trips
from .gap import measured
from .line_search import step_lengths
from .loop import Point, Points, Settings, run

# What the link-based methods share: a feasible loading, where it should head, and how far.

EXACT_STEP = 1e-4  # conjugate directions need steps this close to the best
ROUNDING = 1e-12


class Descent:
    """The objective P of one problem, as seen from its loadings."""

    def __init__(self, travellers: Travellers) -> None:
        self.travellers, self.problem = travellers, travellers.problem
        self.origins, self.congestion = self.problem.origins, self.problem.congestion
        self.fixed_costs, self.elastic = self.problem.fixed_costs, self.problem.elastic

    def begin(self, old: Loading | None) -> Loading:
        """A first loading, which keeps as much of an old one as this problem allows."""
        problem, travellers = self.problem, self.travellers
        flows = torch.zeros_like(self.fixed_costs) if old is None else old.flows
        routes = travellers.routes(problem.costs(flows))
        if old is None:
            demand = travellers.fixed
            demand = first_trips(travellers, skims_of(routes), []) if demand is None else demand
            return Loading(travellers.load(routes, demand), demand)
        if (demand := travellers.fixed) is None:
            missed = torch.cat(problem.by_class("violation", old.demand)).abs().sum()
            demand = travellers.demand(skims_of(routes))
            missed = missed + self.origins.sum(demand[old.demand == 0].sum())  # as in a scheme
            if missed <= ROUNDING * self.origins.sum(old.demand.sum()):
                demand = old.demand
        old = Loading(flows, problem.on_road(old.demand))
        usable = conserved(problem, old, ROUNDING)  # flows that were rounded to float32 are not
        return rerouted(
            travellers, Loading(flows, old.demand * usable[:, None, None]), demand, routes
        )

    def survey(self, now: Loading) -> tuple[Point, Loading]:
        """The loading as a measured point, and the one that would be best if its costs stayed."""
        costs = self.problem.costs(now.flows)
        best, skims = self.travellers.loading(self.travellers.routes(costs))
        return measured(self.travellers, now, costs, skims), best

    def products(self, now: Loading, aims: Sequence[Loading]) -> list[list[float]]:
        """The inner products, under P's Hessian, of the directions from a loading to its aims."""
        moves = torch.stack([(aim.flows - now.flows).sum(0) for aim in aims])
        # The infinite slope of an empty link says nothing about a step of any size.
        slopes = self.congestion.slope(now.flows.sum(0)).nan_to_num(posinf=0.0)
        products = moves * slopes @ moves.T
        if self.elastic:
            moves = torch.stack([aim.demand - now.demand for aim in aims])
            problem = self.problem
            images = [problem.joined(problem.by_class("hvp", now.demand, move)) for move in moves]
            inner = moves.flatten(1) @ torch.stack(images).view(len(aims), -1).T
            products = products + self.origins.sum(inner)
        return products.tolist()

    def search(self, now: Loading, aim: Loading) -> float:
        """The step from 0 to 1 at which P is least."""
        flows, ends = now.flows.sum(0), aim.flows.sum(0)
        fixed = spent(aim.flows - now.flows, self.fixed_costs).sum()
        shift = aim.demand - now.demand if self.elastic else None

        def slope(step: float) -> float:
            value = (ends - flows) @ self.congestion.perceived(flows.lerp(ends, step)) + fixed
            if shift is not None:
                gradients = self.problem.by_class("gradient", now.demand.lerp(aim.demand, step))
                slopes = self.problem.joined(gradients)
                value = value + self.origins.sum(slopes.ravel() @ shift.ravel())
            return float(value)

        first = np.array([slope(0.0)])
        return step_lengths(
            lambda x: np.array([slope(x.item())]), first, tolerance=EXACT_STEP
        ).item()


def loading_of(start: Point | None, problem: Problem) -> Loading | None:
    """The loading of a start, if it has as many classes as this problem."""
    if start is None or len(start.flows) != len(problem.classes):
        return None
    exact = start.flows, start.demand
    flows, demand = (x.to(problem.network.free_flow_time) for x in exact)
    matrices = len(flows) + sum(model.off_road for model in problem.models)
    if len(demand) != matrices:  # it does not say what went by other modes
        others = demand.new_zeros(matrices - len(flows), *demand.shape[1:])
        demand = torch.cat([problem.on_road(demand), others])
    return Loading(flows, demand)


HEAVIEST = 1e5  # the most that the earlier aims may outweigh the new one


def solve(problem: Problem, settings: Settings, start: Point | None, memory: int = 2) -> Points:
    descent = Descent(Travellers(problem, settings.engine))
    yield from descend(descent, descent.begin(loading_of(start, problem)), memory)


def evans(problem: Problem, settings: Settings, start: Point | None) -> Points:
    """Evans's method (1976): an exact step towards the best loading alone."""
    return solve(problem, settings, start, memory=0)


def descend(descent: Descent, loading: Loading, memory: int = 2) -> Points:
    """Step with exact line searches, each step conjugate to the ``memory`` before it."""
    earlier: list[Loading] = []
    while True:
        point, best = descent.survey(loading)
        yield point
        aim = _conjugate(descent, loading, best, earlier)
        step = descent.search(loading, aim)
        if step == 0 and aim is not best:
            aim, earlier, step = best, [], descent.search(loading, best)
        if step == 0:
            return
        loading = loading.towards(aim, step)
        earlier = [aim, *earlier][:memory] if step < 1 else []


def _conjugate(
    descent: Descent, loading: Loading, best: Loading, earlier: list[Loading]
) -> Loading:
    if not earlier:
        return best
    aim, total = best, 1.0
    weights = _weights(descent.products(loading, [best, *earlier]))
    for other, weight in zip(earlier, weights, strict=False):
        total += weight
        aim = aim.towards(other, weight / total)
    return aim


def _weights(products: list[list[float]]) -> list[float]:
    """How much of each earlier direction to add to the new one, to make it conjugate to them.

    A negative weight would lead out of the feasible set. The older direction is then given up,
    and if need be the later one too.
    """
    weights = [-products[0][1] / products[1][1]] if products[1][1] > 0 else []
    if len(products) == 3:
        (_, with_last, with_older), (_, last, between), (_, _, older) = products
        if (determinant := last * older - between * between) > 1e-12 * last * older:
            both = [
                (between * with_older - older * with_last) / determinant,
                (between * with_last - last * with_older) / determinant,
            ]
            weights = both if min(both) >= 0 else weights
    return weights if 0 < sum(weights) < HEAVIEST else []


# The feedback loop of practice: distribute, assign, and repeat, with no averaging.
#
# It is a baseline. Under heavy congestion it swings between two states for ever.

FINER = 0.01  # each assignment's gap, as a share of the gap that the loop has reached
MOST_STEPS = 200  # of each assignment; the next goes on from where it stopped


def feedback(problem: Problem, settings: Settings, start: Point | None) -> Points:
    descent = Descent(Travellers(problem, settings.engine))
    loading = descent.begin(loading_of(start, problem))
    while True:
        point, best = descent.survey(loading)
        yield point
        loading = _assign(descent, best.demand, loading, FINER * point.gap.item())


def _assign(descent: Descent, demand: Tensor, old: Loading, gap: float) -> Loading:
    problem = descent.problem
    fixed = problem.with_models(Fixed(x, origins=descent.origins) for x in problem.on_road(demand))
    inner = Descent(Travellers(fixed, descent.travellers.engine))
    inner.travellers.routers = descent.travellers.routers  # which count the passes
    steps = descend(inner, inner.begin(old))
    return Loading(run(steps, Settings(gap=gap), MOST_STEPS).point.flows, demand)

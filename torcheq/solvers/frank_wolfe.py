"""The methods that work on link flows: Frank-Wolfe, Evans's method, and the feedback loop.

At a loading x, which is trips and the flows that carry them, let y be the loading that would be
best if the costs stayed: all or nothing on the best routes, with the trips that their skims call
for. Frank and Wolfe's method moves to

    x + λ (y − x),

where λ in [0, 1] makes the objective P least. Where the trips respond, this is Evans's method
(1976). Its steps zigzag. The biconjugate method (Mitradjieva and Lindberg, 2013) heads instead for
a mix of y and the last two aims, whose direction is conjugate to the last two under P's Hessian,
and so undoes nothing that they gained.

These methods keep no routes, and take one sample at a time.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..duals.recovery import conserved, rerouted
from ..kernels.jit import Floats
from ..numerics.linalg import spent
from ..problem import Loading, Problem
from ..solved import Point
from ..travellers import Travellers, first_trips, skims_of
from . import loop
from .gap import measured
from .line_search import step_lengths
from .loop import Points, Settings, Starts

STEP_TOLERANCE = 1e-4  # conjugate directions need steps this close to the best
START_TOLERANCE = 1e-12  # the share by which a start's trips and flows may fail to add up
HEAVIEST = 1e5  # the most that the earlier aims may outweigh the new one
PARALLEL = 1e-12  # two directions count as one if the squared sine of their angle is less

FEEDBACK_GAP = 0.01  # each assignment's gap, as a share of the gap that the loop has reached
FEEDBACK_STEPS = 200  # of each assignment; the next goes on from where it stopped


def solve(problem: Problem, settings: Settings, starts: Starts, memory: int = 2) -> Points:
    """Biconjugate Frank-Wolfe. Each step is conjugate to the ``memory`` steps before it."""
    descent = Descent(Travellers(problem, settings.engine))
    first = descent.begin(loading_of(starts[0], problem))
    yield from _descend(descent, first, memory)


def evans(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """Evans's method: an exact step towards the best loading alone."""
    return solve(problem, settings, starts, memory=0)


def feedback(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """The feedback loop of practice: distribute, assign, and repeat, with no averaging.

    It is a baseline. Under heavy congestion it swings between two states for ever.
    """
    descent = Descent(Travellers(problem, settings.engine))
    loading = descent.begin(loading_of(starts[0], problem))
    while True:
        point, best = descent.survey(loading)
        yield point
        loading = _assign(descent, best.demand, loading, FEEDBACK_GAP * point.gap.item())


class Descent:
    """The objective P of one problem, as seen from its loadings."""

    def __init__(self, travellers: Travellers) -> None:
        self.travellers = travellers
        self.problem = problem = travellers.problem
        self.origins = problem.origins
        self.congestion = problem.congestion
        self.fixed_costs = problem.fixed_costs
        self.elastic = problem.elastic

    def begin(self, old: Loading | None) -> Loading:
        """A first loading, which keeps as much of an old one as this problem allows."""
        problem, travellers = self.problem, self.travellers
        flows = torch.zeros_like(self.fixed_costs) if old is None else old.flows
        routes = travellers.routes(problem.costs(flows))
        demand = travellers.fixed
        if old is None:
            if demand is None:
                demand = first_trips(travellers, skims_of(routes), [None])
            return Loading(travellers.load(routes, demand), demand)

        if demand is None:
            demand = travellers.demand(skims_of(routes))
            if self._still_fit(old.demand, demand):
                demand = old.demand
        # Flows that were rounded to float32 do not add up at the nodes, and are of no use.
        usable = conserved(problem, old, START_TOLERANCE)
        kept = problem.on_road(old.demand) * usable[..., None, None]
        return rerouted(travellers, Loading(flows, kept), demand, routes)

    def survey(self, now: Loading) -> tuple[Point, Loading]:
        """The loading as a measured point, and the one that would be best if its costs stayed."""
        costs = self.problem.costs(now.flows)
        best, skims = self.travellers.loading(self.travellers.routes(costs))
        return measured(self.travellers, now, costs, skims), best

    def products(self, now: Loading, aims: Sequence[Loading]) -> list[list[float]]:
        """The inner products, under P's Hessian, of the directions from a loading to its aims."""
        problem = self.problem
        moves = torch.cat([aim.flows - now.flows for aim in aims]).sum(1)
        # The infinite slope of an empty link says nothing about a step of any size.
        slopes = self.congestion.slope(now.flows.sum(1)).nan_to_num(posinf=0.0)
        products = moves * slopes @ moves.T
        if self.elastic:
            shifts = torch.cat([aim.demand - now.demand for aim in aims])
            images = [
                problem.joined(problem.by_model("hvp", now.demand, shift))
                for shift in shifts.split(1)
            ]
            products += self.origins.sum(shifts.flatten(1) @ torch.cat(images).flatten(1).T)
        return products.tolist()

    def search(self, now: Loading, aim: Loading) -> float:
        """The step from 0 to 1 at which P is least."""
        problem = self.problem
        cars_now = now.flows.sum(1)
        cars_aim = aim.flows.sum(1)
        move = (cars_aim - cars_now).ravel()
        fixed = spent(aim.flows - now.flows, self.fixed_costs).sum()
        shift = (aim.demand - now.demand).ravel() if self.elastic else None

        def slope(lengths: Floats) -> Floats:
            length = lengths.item()
            times = self.congestion.perceived(cars_now.lerp(cars_aim, length))
            value = move @ times.ravel() + fixed
            if shift is not None:
                trips = now.demand.lerp(aim.demand, length)
                gradient = problem.joined(problem.by_model("gradient", trips))
                value += self.origins.sum(gradient.ravel() @ shift)
            return np.array([value.item()])

        return step_lengths(slope, slope(np.zeros(1)), tolerance=STEP_TOLERANCE).item()

    def _still_fit(self, old: Tensor, wanted: Tensor) -> bool:
        """Whether old trips meet this problem's totals, and leave out no pair that is wanted."""
        missed = torch.cat(self.problem.by_model("violation", old), -1).abs().sum()
        missed += self.origins.sum(wanted[old == 0].sum())  # as where a scheme adds a road
        return bool(missed <= START_TOLERANCE * self.origins.sum(old.sum()))


def loading_of(start: Point | None, problem: Problem) -> Loading | None:
    """The loading of a start, if it has as many classes as this problem.

    A day's start has none: its trips may have had other shares, so its flows need not carry them.
    """
    classes = len(problem.classes)
    if start is None or start.flows.shape[1] != classes or problem.periods:
        return None
    flows = start.flows.to(problem.network.free_flow_time)
    demand = start.demand.to(flows)
    off_road = sum(model.off_road for model in problem.models)
    if demand.shape[1] != classes + off_road:  # it does not say what went by other modes
        others = demand.new_zeros(1, off_road, *demand.shape[2:])
        demand = torch.cat([problem.on_road(demand), others], 1)
    return Loading(flows, demand)


def _descend(descent: Descent, loading: Loading, memory: int = 2) -> Points:
    earlier: list[Loading] = []  # the aims of the last steps, the latest first
    while True:
        point, best = descent.survey(loading)
        yield point
        aim = _conjugate_aim(descent, loading, best, earlier)
        step = descent.search(loading, aim)
        if step == 0 and aim is not best:
            aim, earlier = best, []
            step = descent.search(loading, aim)
        if step == 0:
            return
        loading = loading.towards(aim, step)
        # After a whole step the loading is at its aim, which then gives no direction.
        earlier = [aim, *earlier][:memory] if step < 1 else []


def _conjugate_aim(
    descent: Descent, loading: Loading, best: Loading, earlier: list[Loading]
) -> Loading:
    """The mean of the ``best`` loading and the ``earlier`` aims, at their conjugate weights."""
    if not earlier:
        return best
    weights = _conjugate_weights(descent.products(loading, [best, *earlier]))
    aim, total = best, 1.0
    for other, weight in zip(earlier, weights, strict=False):
        total += weight
        aim = aim.towards(other, weight / total)
    return aim


def _conjugate_weights(products: list[list[float]]) -> list[float]:
    """How much of each earlier direction to add to the new one, to make it conjugate to them.

    A negative weight would lead out of the feasible set. The older direction is then given up,
    and if need be the later one too.
    """
    new_last, last = products[0][1], products[1][1]
    weights = [-new_last / last] if last > 0 else []
    if len(products) == 3:
        new_older, last_older, older = (row[2] for row in products)
        determinant = last * older - last_older * last_older
        if determinant > PARALLEL * last * older:
            both = [
                (last_older * new_older - older * new_last) / determinant,
                (last_older * new_last - last * new_older) / determinant,
            ]
            if min(both) >= 0:
                weights = both
    return weights if 0 < sum(weights) < HEAVIEST else []


def _assign(descent: Descent, demand: Tensor, old: Loading, gap: float) -> Loading:
    """The equilibrium flows of these trips, were they fixed, from an old loading on."""
    problem = descent.problem
    travellers = Travellers(problem.with_fixed(problem.on_road(demand)), descent.travellers.engine)
    travellers.routers = descent.travellers.routers  # which count the passes
    inner = Descent(travellers)
    old = Loading(old.flows, problem.on_road(old.demand))
    run = loop.run(_descend(inner, inner.begin(old)), Settings(gap=gap), FEEDBACK_STEPS)
    return Loading(run.point.flows, demand)

"""What travellers do at given link costs, where the demand models meet the route model.

    costs ──routes──▶ skims T ──demand──▶ trips d(T) ──load──▶ flows

Every method is built on these three steps. An equilibrium is a set of costs whose flows give those
costs back.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .demand.fixed import Fixed
from .numerics.linalg import stacked
from .problem import Loading, Problem
from .routing.routes import Routes
from .solved import Point

FLOAT32_NOISE = 1e-5  # what storing a start's trips and skims in float32 can add to its residual
TOTALS_TOLERANCE = 1e-12  # the share of the trips by which the totals may be missed


class Travellers:
    """The classes' routers and the models' demand functions, during one solve of a checked problem.

    Shapes are as ``Problem`` lays them out.

    Attributes:
        fixed: the trips, if none respond to cost, and otherwise None.
    """

    def __init__(self, problem: Problem, engine: str) -> None:
        self.problem, self.engine = problem, engine
        self.routers = [problem.router(segment, engine) for segment in problem.classes]
        self.functions = [model.function() for model in problem.models]
        matrices = [model.demand for model in problem.models if isinstance(model, Fixed)]
        self.fixed = None if problem.elastic else stacked(matrices, -3)
        self._latest_skims: Tensor | None = None

    @property
    def passes(self) -> int:
        """How many times routes have been found, over all classes."""
        return sum(router.passes for router in self.routers)

    def routes(self, costs: Tensor, gamma: Tensor | None = None) -> list[Routes]:
        """Each class's routes at its costs, and perhaps at another dispersion than the model's."""
        by_class = zip(self.routers, costs.unbind(-2), strict=True)
        return [router.at(class_costs, gamma) for router, class_costs in by_class]

    def skims(self, costs: Tensor) -> Tensor:
        return skims_of(self.routes(costs))

    def demand(self, skims: Tensor) -> Tensor:
        """d(T). Asking again about the same tensor costs nothing."""
        if self.fixed is not None:
            return self.fixed
        if skims is not self._latest_skims:
            by_model = zip(self.functions, self.problem.felt(skims).unbind(-3), strict=True)
            trips = [function(costs) for function, costs in by_model]
            self._latest_trips = self.problem.joined(trips)
            self._latest_skims = skims
        return self._latest_trips

    def projected(self, demand: Tensor) -> Tensor:
        """The nearest trips that meet the demand models' constraints."""
        self._latest_skims = None  # the functions' multipliers will no longer belong to them
        by_model = zip(self.functions, self.problem.split(demand), strict=True)
        return self.problem.joined([function.projected(trips) for function, trips in by_model])

    def load(self, routes: Sequence[Routes], demand: Tensor) -> Tensor:
        """The flows of every rank's trips."""
        by_class = zip(routes, self.problem.on_road(demand).unbind(-3), strict=True)
        flows = [class_routes.load(trips) for class_routes, trips in by_class]
        return self.problem.origins.sum(stacked(flows, -2))

    def loading(self, routes: Sequence[Routes]) -> tuple[Loading, Tensor]:
        """The trips that these routes call for, with their flows, and the skims."""
        # Loading finds the skims on its way, so fixed trips are loaded before those are asked for.
        if self.fixed is not None:
            return Loading(self.load(routes, self.fixed), self.fixed), skims_of(routes)
        skims = skims_of(routes)
        demand = self.demand(skims)
        return Loading(self.load(routes, demand), demand), skims


def skims_of(routes: Sequence[Routes]) -> Tensor:
    """Every class's skims, ``[..., classes, origins, zones]``."""
    return stacked([class_routes.skims for class_routes in routes], -3)


def first_trips(travellers: Travellers, skims: Tensor, starts: Sequence[Point | None]) -> Tensor:
    """The trips that a method begins with: each sample's d(T), capped, or those of its start.

    Under congestion d(T) overshoots, so from a start that is nearly solved it would undo the last
    iterations. A start therefore keeps its trips if they are no further from d(T) than its residual
    says that they were: then the problem has hardly changed.

    Args:
        starts: one or None for each sample. It may be empty if no sample has one.
    """
    problem = travellers.problem
    trips = travellers.demand(skims)
    if not problem.elastic:
        return trips
    capped = problem.joined(problem.by_model("capped", trips))
    fitting = {
        sample: start
        for sample, start in enumerate(starts)
        if start is not None and start.demand.shape[1:] == trips.shape[1:]
    }
    if not fitting:
        return capped

    old = trips.clone()
    allowed = [-1.0] * len(trips)
    for sample, start in fitting.items():
        old[sample] = start.demand[0].to(trips)
        allowed[sample] = 1.01 * start.residual.item() + FLOAT32_NOISE
    other_pairs = ((old > 0) != (trips > 0)).to(trips)
    sums = torch.stack([x.sum((1, 2, 3)) for x in ((old - trips).abs(), trips, other_pairs)])
    moved, total, changed_pairs = problem.origins.sum(sums)
    near = (moved < total.new_tensor(allowed) * total) & (changed_pairs == 0)
    if not near.any():
        return capped

    # The totals may have changed a little, or the start's trips have been rounded.
    chosen = old.where(near[:, None, None, None], capped)
    missed = torch.cat(problem.by_model("violation", chosen), 1).abs().sum(1)
    astray = near & (missed > TOTALS_TOLERANCE * total)
    if not astray.any():
        return chosen
    return travellers.projected(chosen).where(astray[:, None, None, None], chosen)

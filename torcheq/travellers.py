"""What travellers do at given costs, where the demand models meet the route model."""

from collections.abc import Sequence

from torch import Tensor

from .demand.fixed import Fixed
from .numerics.linalg import stacked
from .problem import Loading, Problem
from .routing.routes import Routes


class Travellers:
    """Every class's router and demand function, during one solve of a checked problem or batch.

    Attributes:
        fixed: the trips, if none respond to cost.
    """

    def __init__(self, problem: Problem, engine: str) -> None:
        self.problem, self.engine = problem, engine
        self.routers = [problem.router(segment, engine) for segment in problem.classes]
        self.functions = [model.function() for model in problem.models]
        given = [model.demand for model in problem.models if isinstance(model, Fixed)]
        self.fixed = None if problem.elastic else stacked(given, -3)
        self._skims: Tensor | None = None

    @property
    def passes(self) -> int:
        return sum(router.passes for router in self.routers)

    def routes(self, costs: Tensor, gamma: Tensor | None = None) -> list[Routes]:
        parts = zip(self.routers, costs.unbind(-2), strict=True)
        return [router.at(own, gamma) for router, own in parts]

    def skims(self, costs: Tensor) -> Tensor:
        return skims_of(self.routes(costs))

    def demand(self, skims: Tensor) -> Tensor:
        """d(T). Asking again about the same tensor costs nothing."""
        if self.fixed is not None:
            return self.fixed
        if skims is not self._skims:
            parts = zip(self.functions, skims.unbind(-3), strict=True)
            self._trips = self.problem.joined([solve(own) for solve, own in parts])
            self._skims = skims
        return self._trips

    def projected(self, demand: Tensor) -> Tensor:
        """The nearest trips that meet the demand models' constraints."""
        self._skims = None
        parts = zip(self.functions, self.problem.split(demand), strict=True)
        return self.problem.joined([function.projected(own) for function, own in parts])

    def load(self, routes: Sequence[Routes], demand: Tensor) -> Tensor:
        """The flows of every rank's trips."""
        parts = zip(routes, self.problem.on_road(demand).unbind(-3), strict=True)
        return self.problem.origins.sum(stacked([own.load(trips) for own, trips in parts], -2))

    def loading(self, routes: Sequence[Routes]) -> tuple[Loading, Tensor]:
        """The trips that these routes call for, with their flows, and the skims."""
        if self.fixed is not None:  # loading finds the skims on its way
            return Loading(self.load(routes, self.fixed), self.fixed), skims_of(routes)
        demand = self.demand(skims := skims_of(routes))
        return Loading(self.load(routes, demand), demand), skims


def skims_of(routes: Sequence[Routes]) -> Tensor:
    return stacked([own.skims for own in routes], -3)

"""The routes behind a result, whether it stores them or they follow from its costs."""

import numpy as np
import torch
from torch import Tensor

from ..compat.problems import problem_of
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..kernels.routes.forest import Forest
from ..routing.router import Router
from ..routing.tensor.route_table import host_routes
from .measures import array, part_of


class ClassRoutes:
    """One class's routes. Its tensors are float64, on the CPU and in the class's own vehicles.

    Logit routes follow from the costs exactly. Of best routes the costs give only one of those
    that tie, so the split among them is known only where the result stores it.
    """

    def __init__(self, result: Equilibrium, user_class: str | None) -> None:
        """None means the first class."""
        names, problem = [*result.classes], problem_of(result)
        part = part_of(result, names[0] if user_class is None and names else user_class)
        flows, self.flows, self.costs, self.demand = (
            torch.from_numpy(array(x)) for x in (result.flows, part.flows, part.costs, part.demand)
        )
        self._number = 0 if user_class is None else names.index(user_class)
        self._stored = host_routes(result._state)
        if problem.system_optimum:
            congestion = problem.congestion
            self.costs = self.costs + congestion.perceived(flows) - congestion.time(flows)
        fixed_cost = problem.classes[self._number].fixed_cost
        self._router = Router(problem.network, problem.routes, fixed_cost=fixed_cost)
        self.routes = self._router.at(self.costs)

    def along(self, values: Tensor) -> Tensor:
        """For each pair, the mean over its trips of the links' values summed along the route."""
        values = torch.from_numpy(array(values))
        sums = self.routes.along(values)
        if self._stored is None:
            return sums
        means = self._stored.along(values.expand(self._stored.classes, -1))
        return torch.where(self.demand > 0, means[self._number], sums)

    def flows_through(self, link: int) -> Tensor:
        """The link flows of the trips that use ``link``."""
        if self._router.model.smooth:
            return self._logit_flows_through(link)
        if (routes := self._stored) is None:
            raise InputError(
                "This result does not store its routes, and link flows alone do not tell who uses "
                "a link. Solve by the default method, and save the routes."
            )
        shares = [part.forest.share * _passing(part.forest, link) for part in routes.parts]
        demand = self.demand.expand(routes.classes, -1, -1)
        return routes.with_shares(shares).load(demand)[self._number]

    def _logit_flows_through(self, link: int) -> Tensor:
        """All flows, less those of the trips that avoid the link, who choose as if it were shut."""
        shut = self._router.at(
            self.costs.index_fill(0, torch.tensor(link, device="cpu"), torch.inf)
        )
        gamma = self._router.model.route_gamma
        avoiding = ((self.routes.skims - shut.skims) / gamma).exp().nan_to_num(0.0)
        return (self.routes.load(self.demand) - shut.load(self.demand * avoiding)).clamp(min=0)


def _passing(forest: Forest, link: int) -> np.ndarray:
    """Which of a forest's routes use a link."""
    first, sizes = forest.first_step[:-1], np.diff(forest.first_step)
    above, passes = forest.parent + np.repeat(first, sizes), forest.link == link
    roots = first[sizes > 0]
    above[roots], passes[roots] = roots, False
    while True:  # each round doubles how far back towards the root a step has looked
        passes |= passes[above]
        if np.array_equal(further := above[above], above):
            return passes[forest.end + np.repeat(first, np.diff(forest.first_route))]
        above = further

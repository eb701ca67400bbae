"""The terms of the dual, per trip, for a checked problem:

    D(t) = Φ(t) + Σ σ*(t),    Φ(t) = −V(T(t)).

Φ is the smooth part, which optimizers differentiate. Its gradient is minus the link flows that the
times t lead to. A demand model with constraints adds its multipliers to the unknowns, and Φ's
gradient in those is the error in the totals.
"""

import copy
from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..network.expanded import joined
from ..numerics.autodiff import can_compile
from ..numerics.linalg import TINY, stacked, tangent
from ..problem import Loading, Problem
from ..routing.operators import router_skims
from ..routing.route_models import LogitRoutes
from ..routing.router import Router
from ..routing.tensor.engine import Schedule
from .conjugate import conjugate

Multipliers = Mapping[str, Tensor]  # by name, ``[..., samples, classes that have it, zones]``


class DualFunction:
    """D and its parts. Times are ``[..., samples, links]``, where more dimensions may lead.

    Args:
        scheduled: find logit routes by the scatter engine without reads, after a first call.

    Attributes:
        trips: what the values are divided by, from :func:`count_trips`.
        owners: for each multiplier's name, the classes whose demand models have it.
    """

    def __init__(self, problem: Problem, engine: str, trips: Tensor, scheduled: bool) -> None:
        self.problem = problem
        self.trips = trips
        self.routers = [problem.router(segment, engine) for segment in problem.classes]
        scheduled = scheduled and engine == "scatter" and type(problem.routes) is LogitRoutes
        if scheduled:
            for router in self.routers:
                router.schedule = Schedule()
        self.can_compile = scheduled and problem.shard is None
        self.conjugate = conjugate(problem.congestion, trips[:, None])
        self.owners: dict[str, list[int]] = {}
        for user, model in enumerate(problem.models):
            for name in model.multipliers:
                self.owners.setdefault(name, []).append(user)

    @property
    def passes(self) -> int:
        return sum(router.passes for router in self.routers)

    def following(self, problem: Problem) -> Self:
        """The same function, of a problem whose equal tensors may be differentiated."""
        new = copy.copy(self)
        new.problem = problem
        new.can_compile = False
        new.trips = self.trips + tangent(count_trips(problem)).to(self.trips)
        new.conjugate = self.conjugate.following(problem.congestion)
        new.routers = [copy.copy(router) for router in self.routers]
        for router in new.routers:
            router.model = problem.routes
        return new

    def links(self, times: Tensor) -> Tensor:
        """Σ σ*(t)."""
        return self.conjugate(times).sum(-1) / self.trips

    def smooth(self, skims: Tensor, multipliers: Multipliers) -> Tensor:
        """Φ. It is −V(T) at the optimal multipliers, and more at any others."""
        classes = enumerate(zip(self.problem.models, skims.unbind(-3), strict=True))
        values = [
            model.value(class_skims, *self.multipliers_of(user, multipliers))
            for user, (model, class_skims) in classes
        ]
        return -sum(values[1:], values[0]) / self.trips

    def skims(self, times: Tensor) -> Tensor:
        """T(t), ``[..., samples, classes, origins, zones]``."""
        classes = zip(self.routers, self.costs(times).unbind(-2), strict=True)
        skim = router_skims if self.can_compile and can_compile() else Router.skim
        skims = [skim(router, costs) for router, costs in classes]
        # A time of NaN has closed its link. It must spoil its sample's value, not go unnoticed.
        # A product with 0 would do, but a compiler may take that for 0.
        spoilt = torch.where(times.sum(-1).isfinite(), 0.0, torch.nan).to(times.dtype)
        return stacked(torch.broadcast_tensors(*skims), -3) + spoilt[..., None, None, None]

    def costs(self, times: Tensor) -> Tensor:
        """Any times, such as a line search may try, as costs that a router takes."""
        costs = times.unsqueeze(-2) + self.problem.fixed_costs
        return costs.masked_fill(costs < 0, 0.0).masked_fill(costs.isnan(), torch.inf)

    def loading(self, times: Tensor, multipliers: Multipliers) -> Loading:
        """The trips and flows behind the gradient of :meth:`smooth`."""
        problem = self.problem
        costs = self.costs(times)
        trips, flows = [], []
        for user, model in enumerate(problem.models):
            routes = self.routers[user].at(costs[:, user])
            if isinstance(model, Fixed):  # its skims would take a pass of their own
                trips.append(model.demand)
            else:
                trips.append(model.trips(routes.skims, *self.multipliers_of(user, multipliers)))
            flows.append(routes.load(model.on_road(trips[-1])))
        return Loading(problem.origins.sum(stacked(flows, 1)), problem.joined(trips))

    def with_turns(self, times: Tensor) -> Tensor:
        """Times on a network's own links, followed by those of any turn links, which are fixed."""
        if self.problem.network._expanded is None:
            return times
        return joined(times, self.conjugate.lowest[..., times.shape[-1] :])

    def multipliers_of(self, user: int, multipliers: Multipliers) -> list[Tensor]:
        """Views of one class's multipliers, in its model's order."""
        names = self.problem.classes[user].model.multipliers
        return [multipliers[name][..., self.owners[name].index(user), :] for name in names]

    def marginals(self) -> list[Tensor]:
        """For Sinkhorn's method, γ and then each multiplier's totals per trip, by sample and class.

        There are none if some model's multipliers are not for that method.
        """
        models = [model for model in self.problem.models if model.multipliers]
        blocks = [model.block() for model in models]
        if not all("totals" in block for block in blocks):
            return []
        by_class = []
        for model, block in zip(models, blocks, strict=True):
            share = model.total().clamp(min=TINY) / self.trips  # a block's totals add up to 1
            by_class.append([totals * share[:, None] for totals in block["totals"]])
        totals = [torch.stack(classes, 1) for classes in zip(*by_class, strict=True)]
        gamma = torch.stack([self.trips.new_tensor(block["gamma"]) for block in blocks], -1)
        return [gamma[..., None], *totals]


def count_trips(problem: Problem) -> Tensor:
    """Each sample's trips in vehicles, over all classes, or 1 where there are none."""
    trips = torch.stack([c.model.total() / c.pce for c in problem.classes]).sum(0)
    return trips.where(trips > 0, 1.0)

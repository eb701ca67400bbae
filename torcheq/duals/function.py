"""The terms of the dual, D(t) = −V(T(t)) + Σ σ*(t), for a checked problem or batch."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..network.expanded import joined
from ..numerics.linalg import TINY, stacked, tangent
from ..problem import Loading, Problem
from ..routing.router import Router
from .conjugate import conjugate

Multipliers = Mapping[str, Tensor]  # by name, ``[..., classes that have it, zones]``


class DualFunction:
    """Its values are per trip. Arguments may have more batch dimensions than the problem.

    Attributes:
        trips: what the values are divided by, from :func:`count_trips`.
        owners: for each multiplier, the classes whose demand models have it.
    """

    def __init__(self, problem: Problem, engine: str, trips: Tensor) -> None:
        shared = problem.network, problem.routes, engine, problem.origins
        self.problem, self.trips = problem, trips
        self.routers = [Router(*shared, c.fixed_cost) for c in problem.classes]
        self.conjugate = conjugate(problem.congestion, trips[..., None])
        self.owners: dict[str, list[int]] = {}
        for k, model in enumerate(problem.models):
            for name in model.multipliers:
                self.owners.setdefault(name, []).append(k)

    @property
    def passes(self) -> int:
        return sum(router.passes for router in self.routers)

    def following(self, problem: Problem) -> Self:
        """The same function, of a problem whose equal tensors may be differentiated."""
        new = copy.copy(self)
        new.problem, new.trips = problem, self.trips + tangent(count_trips(problem)).to(self.trips)
        new.conjugate = self.conjugate.following(problem.congestion)
        new.routers = [copy.copy(router) for router in self.routers]
        for router in new.routers:
            router.model = problem.routes
        return new

    def with_turns(self, times: Tensor) -> Tensor:
        """Times on a network's own links, followed by those of any turn links, which are fixed."""
        lowest, links = self.conjugate.lowest, times.shape[-1]
        return (
            times if self.problem.network._expanded is None else joined(times, lowest[..., links:])
        )

    def links(self, times: Tensor) -> Tensor:
        """Σ σ*(t)."""
        return self.conjugate(times).sum(-1) / self.trips

    def smooth(self, skims: Tensor, multipliers: Multipliers) -> Tensor:
        """−V(T), if the multipliers are the best."""
        parts = enumerate(zip(self.problem.models, skims.unbind(-3), strict=True))
        first, *others = (model.value(x, *self._own(k, multipliers)) for k, (model, x) in parts)
        return -sum(others, first) / self.trips

    def skims(self, times: Tensor) -> Tensor:
        """T(t), ``[..., classes, origins, zones]``: all NaN if one of a sample's times is."""
        parts = zip(self.routers, self.costs(times).unbind(-2), strict=True)
        skims = stacked(torch.broadcast_tensors(*(router.skim(x) for router, x in parts)), -3)
        return skims + 0 * times.detach().sum(-1)[..., None, None, None]

    def costs(self, times: Tensor) -> Tensor:
        """Any times, such as a line search may try, as costs that a route finder takes."""
        costs = times.unsqueeze(-2) + self.problem.fixed_costs
        return costs.masked_fill(costs < 0, 0.0).masked_fill(costs.isnan(), torch.inf)

    def loading(self, times: Tensor, multipliers: Multipliers) -> Loading:
        """The trips and flows behind the gradient of :meth:`smooth`."""
        problem, parts = self.problem, zip(self.routers, self.costs(times).unbind(-2), strict=True)
        routes = [router.at(costs) for router, costs in parts]
        trips = [
            model.demand  # its skims would take a pass of their own
            if isinstance(model, Fixed)
            else model.trips(routes[k].skims, *self._own(k, multipliers))
            for k, model in enumerate(problem.models)
        ]
        each = zip(routes, problem.models, trips, strict=True)
        flows = stacked([own.load(model.on_road(x)) for own, model, x in each], -2)
        return Loading(problem.origins.sum(flows), problem.joined(trips))

    def balancing(self) -> dict[str, Any]:
        """What ``Sinkhorn`` needs: a ``gamma``, and ``totals`` per trip for each multiplier."""
        models = [model for model in self.problem.models if model.multipliers]
        blocks = [model.block() for model in models]
        if not all("totals" in block for block in blocks):
            return {}
        parts = [(model.total().clamp(min=TINY) / self.trips)[..., None] for model in models]
        each = ([x * part for x in b["totals"]] for b, part in zip(blocks, parts, strict=True))
        gamma = torch.stack([self.trips.new_tensor(block["gamma"]) for block in blocks], -1)
        totals = [torch.stack(shares, -2) for shares in zip(*each, strict=True)]
        return {"totals": totals, "gamma": gamma[..., None]}

    def _own(self, k: int, multipliers: Multipliers) -> list[Tensor]:
        names = self.problem.classes[k].model.multipliers
        return [multipliers[name][..., self.owners[name].index(k), :] for name in names]


def count_trips(problem: Problem) -> Tensor:
    """Each sample's trips in vehicles, over all classes, or 1 where there are none."""
    trips = torch.stack([c.model.total() / c.pce for c in problem.classes]).sum(0)
    return trips.where(trips > 0, 1.0)

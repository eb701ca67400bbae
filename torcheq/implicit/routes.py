"""How trips take to the links near a solution, on routes that are smooth or that tie.

Links are ``[classes, links]`` and pairs are ``[classes, zones, zones]``.
"""

import torch
from torch import Tensor

from ..linalg import stacked
from ..routing.routes import Routes
from ..solvers.loop import Point
from .cycles import Cycles


class SmoothRoutes:
    """Every route is in use, and its share moves smoothly with the costs.

    Attributes:
        slope: that of each link's time, ``[links]``.
    """

    def __init__(self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor) -> None:
        self.routes, self.slope = routes, slope
        self.loadings = [own.linearise(d) for own, d in zip(routes, point.demand, strict=True)]

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        """The change in the skims. Unless ``all_pairs``, a pair without trips may get 0."""
        return stacked([own.along(x) for own, x in zip(self.routes, d_costs, strict=True)])

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        """The change in the flows, but for :meth:`shift`."""
        parts = zip(self.loadings, d_costs, d_trips, strict=True)
        return stacked([loading(*tangents) for loading, *tangents in parts])

    def shift(self, d_costs: Tensor) -> Tensor:
        """The change in the flows that keeps the best routes in use equally cheap."""
        return torch.zeros_like(d_costs)


class TiedRoutes(SmoothRoutes):
    """A pair's new trips split as its old ones do. A pair that had none takes a best route."""

    def __init__(self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor) -> None:
        self.routes, self.shares, self.unused = routes, point.state, point.demand == 0
        self.unused.diagonal(0, 1, 2).fill_(False)
        self.gaps = self.unused.flatten(1).any(1).nonzero().flatten().tolist()
        self.cycles = Cycles(point, costs, slope)
        self.slope = self.cycles.slope

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        d_skims = self.shares.along(d_costs)
        for user in self.gaps if all_pairs else ():
            along = self.routes[user].along(d_costs[user])
            d_skims[user] = along.where(self.unused[user], d_skims[user])
        return d_skims

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        known = d_trips.masked_fill(self.unused, 0.0) if self.gaps else d_trips
        flows = self.shares.load(known)
        for user in self.gaps:
            if not torch.equal(d_trips[user], known[user]):
                flows[user] += self.routes[user].load(d_trips[user] - known[user])
        return flows

    def shift(self, d_costs: Tensor) -> Tensor:
        return self.cycles.shift(d_costs)

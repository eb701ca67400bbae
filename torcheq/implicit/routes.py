"""How trips take to the links near a solution, on routes that are smooth or that tie.

Links are ``[..., classes, links]`` and pairs are ``[..., classes, zones, zones]``.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import stacked
from ..routing.routes import Routes
from ..routing.tensor.route_table import RouteTable, SampleRoutes
from ..solvers.loop import Point
from .cycles import Cycles
from .tensor_cycles import TensorCycles


class SmoothRoutes:
    """Every route is in use, and its share moves smoothly with the costs.

    Attributes:
        slope: that of each link's time, plus the damping, ``[..., links]``.
    """

    def __init__(
        self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor, damping: float
    ) -> None:
        self.routes, self.slope, self.demand = routes, slope + damping, point.demand
        parts = zip(routes, point.demand.unbind(-3), strict=True)
        self.loadings = [own.linearise(trips) for own, trips in parts]

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        """The change in the skims. Unless ``all_pairs``, a pair without trips may get 0."""
        parts = zip(self.routes, d_costs.unbind(-2), strict=True)
        return stacked([own.along(x) for own, x in parts], -3)

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        """The change in the flows, but for :meth:`shift`."""
        parts = zip(self.loadings, d_costs.unbind(-2), d_trips.unbind(-3), strict=True)
        return stacked([loading(*tangents) for loading, *tangents in parts], -2)

    def shift(self, d_costs: Tensor) -> Tensor:
        """The change in the flows that keeps the best routes in use equally cheap."""
        return torch.zeros_like(d_costs)

    def second(
        self, u: Tensor, u_trips: Tensor, v: Tensor, v_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The second derivatives of the flows and skims, for two changes in the costs and trips."""
        flows, skims = [], []
        for k, routes in enumerate(self.routes):
            costs, trips = (u[..., k, :], v[..., k, :]), self.demand[..., k, :, :]
            flows.append(routes.second_flows(trips, *costs))
            skims.append(routes.second_skims(*costs))
            for d_costs, d_trips in zip(costs, (v_trips, u_trips), strict=True):
                if (own := d_trips[..., k, :, :]).any():
                    flows[k] = flows[k] + routes.linearise(own)(d_costs, torch.zeros_like(own))
        return stacked(flows, -2), stacked(skims, -3)


class TiedRoutes(SmoothRoutes):
    """A pair's new trips split as its old ones do. A pair that had none takes a best route."""

    def __init__(
        self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor, damping: float
    ) -> None:
        if isinstance(point.state, list):
            point = replace(point, state=point.state[0].stack(point.state))
        self.routes, self.shares, self.unused = routes, point.state, point.demand == 0
        self.unused.diagonal(0, -2, -1).fill_(False)
        self.any_unused = bool(self.unused.any())
        in_tensors = isinstance(self.shares, RouteTable | SampleRoutes)
        self.cycles = (TensorCycles if in_tensors else Cycles)(point, costs, slope, damping)
        self.slope = self.cycles.slope

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        d_skims = self.shares.along(d_costs)
        if all_pairs and self.any_unused:
            return super().skims(d_costs, all_pairs).where(self.unused, d_skims)
        return d_skims

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        if not (self.any_unused and (new := d_trips * self.unused).any()):
            return self.shares.load(d_trips)
        parts = zip(self.routes, new.unbind(-3), strict=True)
        return self.shares.load(d_trips - new) + stacked([own.load(x) for own, x in parts], -2)

    def shift(self, d_costs: Tensor) -> Tensor:
        return self.cycles.shift(d_costs)

    def second(
        self, u: Tensor, u_trips: Tensor, v: Tensor, v_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(u), torch.zeros_like(u_trips)

"""One description of every model, which solvers and derivatives both work from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .congestion import Congestion
from .delays import HardCapacity
from .network import Network
from .origins import Origins


class Totals(NamedTuple):
    """What fixes a trip matrix, given the costs.

    Attributes:
        departures, arrivals: the row and column sums, l and w in the paper, ``[zones]``.
        gamma: the dispersion in units of cost, a scalar.
        pairs: where trips may go, a mask ``[zones, zones]``.
    """

    departures: Tensor
    arrivals: Tensor
    gamma: Tensor
    pairs: Tensor

    def with_trips(self, origins: Origins) -> Tensor:
        """The allowed pairs from a zone with departures to one with arrivals."""
        return self.pairs & (origins.own(self.departures) > 0)[:, None] & (self.arrivals > 0)


class Travellers(NamedTuple):
    """One user class. Its trips, and so its flows, are counted in passenger cars.

    Attributes:
        name: None for the only class of a call that named none.
        fixed_cost: what it pays on each link besides time, ∞ on a link closed to it, ``[links]``.
        pce: passenger cars per vehicle, a scalar.
        demand: its trips in an assignment, ``[zones, zones]``.
        totals: its totals in the two-stage model.
        factors: a named class's toll and distance factors, which its result records.
    """

    name: str | None
    fixed_cost: Tensor
    pce: Tensor
    demand: Tensor | None = None
    totals: Totals | None = None
    factors: tuple[Tensor, ...] = ()

    @property
    def owner(self) -> str:
        """What follows the name of one of its inputs in a message."""
        return f" of class {self.name!r}" if self.name else ""


@dataclass(frozen=True, eq=False)
class Problem:
    """An equilibrium to find.

    As built from the user's arguments, its tensors may be batched and may require gradients. As
    given to a solver it is one checked sample, detached and in float64: every trip has a route,
    departures and arrivals have the same sum, and ``Totals.pairs`` holds only pairs with a route.

    Attributes:
        route_gamma: the dispersion of logit routes, a scalar. None means best routes.
        shard: the origins that this process holds, where several share the problem.
    """

    network: Network
    classes: tuple[Travellers, ...]
    system_optimum: bool = False
    route_gamma: Tensor | None = None
    route_set: str = "walks"
    max_links: int | None = None
    shard: Origins | None = None

    @property
    def congestion(self) -> Congestion:
        return Congestion(self.network, self.system_optimum)

    @property
    def origins(self) -> Origins:
        """The rows of the matrices that this process holds: all, unless it is sharded."""
        return self.shard or Origins(self.network.num_zones)

    @property
    def two_stage(self) -> bool:
        return self.classes[0].totals is not None

    @property
    def hard_capacity(self) -> bool:
        return isinstance(self.network.delay, HardCapacity)

    @property
    def fixed_costs(self) -> Tensor:
        """``[..., classes, links]``."""
        return torch.stack(torch.broadcast_tensors(*(c.fixed_cost for c in self.classes)), -2)

    @property
    def demand(self) -> Tensor:
        """The trips of an assignment, ``[..., classes, zones, zones]``."""
        return torch.stack([c.demand for c in self.classes if c.demand is not None], -3)

    def costs(self, flows: Tensor) -> Tensor:
        """What each class chooses its routes by, at these flows; both ``[..., classes, links]``."""
        return self.congestion.perceived(flows.sum(-2)).unsqueeze(-2) + self.fixed_costs

    def total_cost(self, flows: Tensor, costs: Tensor) -> Tensor:
        """Σ flow × :meth:`costs`, which a gap is divided by. It is ∞ if a used link overflows."""
        return (flows * costs.masked_fill(flows == 0, 0.0)).sum((-2, -1))

    def paid(self, demand: Tensor, skims: Tensor) -> Tensor:
        """Σ trips × skim, over every class and every rank's origins."""
        return self.origins.sum(spent(demand, skims).sum())

    def objective(self, flows: Tensor, demand: Tensor) -> Tensor:
        """P in the paper, in trips and without the entropy of logit routes.

        ``flows`` is ``[..., classes, links]`` and ``demand`` is ``[..., classes, zones, zones]``.
        """
        value = self.congestion.integral(flows.sum(-2)).sum(-1)
        value = value + spent(flows, self.fixed_costs).sum(-1)
        for travellers, trips in zip(self.classes, demand.unbind(-3), strict=True):
            if travellers.totals is not None:
                value = value + travellers.totals.gamma * negentropy(trips, self.origins)
        return value


def spent(amounts: Tensor, costs: Tensor) -> Tensor:
    """Σ amount × cost over the last dimension, leaving out the ∞ of closed links and pairs."""
    return (amounts * costs.nan_to_num(nan=torch.nan, posinf=0.0)).sum(-1)


def negentropy(trips: Tensor, origins: Origins) -> Tensor:
    """Σ d ln(d / N) over a matrix of N trips."""

    def x_log_x(x: Tensor) -> Tensor:
        return x * torch.where(x > 0, x, 1.0).log()

    return origins.sum(x_log_x(trips).sum((-2, -1))) - x_log_x(origins.sum(trips.sum((-2, -1))))

"""Skims and loading on one network, by the engine that suits the tensors."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network, name_link
from ..origins import Origins
from ..problem import Problem, Travellers
from .by_scatter import AllowedRoutes, choose_by_scatter
from .choice import Choice, Linearisation
from .derivatives import differentiable_skims
from .divergence import divergent_link, useful_links
from .sweeps import Links

if TYPE_CHECKING:
    from ..solvers.loop import Settings


class Router:
    """Routes on a network's graph, for link costs on any device. A cost of ∞ closes a link.

    Args:
        route_gamma: the dispersion of logit routes. None or 0 means best routes.
        origins: the rows of the matrices that it takes and gives. By default, all.
        free_flow: the costs that fix the efficient routes, where they are not the network's own.

    Attributes:
        passes: how many times it has found routes.
    """

    def __init__(
        self,
        network: Network,
        route_gamma: float | Tensor | None = None,
        route_set: str = "walks",
        max_links: int | None = None,
        engine: str = "auto",
        origins: Origins | None = None,
        free_flow: Tensor | None = None,
    ) -> None:
        _check_options(route_set, max_links, engine)
        self.network, self.engine = network, engine
        plain_zero = not isinstance(route_gamma, Tensor) and not route_gamma
        self.route_gamma = None if plain_zero else route_gamma
        self.origins = origins or Origins(network.num_zones)
        self.passes = 0
        self._free_flow = free_flow
        fixing = self.free_flow if route_set == "efficient" else None
        self._routes = AllowedRoutes(network._graph, self.origins, fixing, max_links)

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, travellers: Travellers | None = None
    ) -> Router:
        """The router of one class of a problem, by default the first."""
        logit = problem.route_gamma is not None
        return cls(
            problem.network,
            problem.route_gamma,
            problem.route_set if logit else "walks",
            problem.max_links if logit else None,
            settings.engine,
            problem.origins,
            free_flow_costs(problem.network, (travellers or problem.classes[0]).fixed_cost),
        )

    @property
    def free_flow(self) -> Tensor:
        return free_flow_costs(self.network) if self._free_flow is None else self._free_flow

    def skim(self, costs: Tensor) -> Tensor:
        """``[..., links]`` to ``[..., origins, zones]``, twice differentiable, also in γ̃."""
        shared = self.origins.shared
        return differentiable_skims(self._choose, shared(costs), shared(self._gamma(costs)))

    def load(self, costs: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        """The flows of every rank's trips, and the skims, in one pass and without gradients."""
        choice = self.at(costs)
        return self.origins.sum(choice.load(demand.detach().to(costs.dtype))), choice.skims

    def at(self, costs: Tensor, gamma: Tensor | None = None) -> Choice:
        """The routes at these costs, and perhaps another γ̃, for several questions about them."""
        gamma = self._gamma(costs) if gamma is None else gamma
        return self._choose(costs.detach(), gamma.detach())

    def linearise(self, costs: Tensor, demand: Tensor) -> Linearisation:
        return Linearisation(self.at(costs), demand.detach())

    def reachable(self) -> Tensor:
        """The pairs with a route in the route set, ``[origins, zones]``."""
        return self._find(self.free_flow, None).skims.isfinite()

    def _gamma(self, costs: Tensor) -> Tensor:
        if isinstance(self.route_gamma, Tensor):
            return self.route_gamma.to(costs)
        return costs.new_full((), self.route_gamma or 0.0)

    def _choose(self, costs: Tensor, gamma: Tensor) -> Choice:
        return self._find(costs, None if self.route_gamma is None else gamma)

    def _find(self, costs: Tensor, gamma: Tensor | None) -> Choice:
        self.passes += 1
        graph, routes = self.network._graph, self._routes
        if gamma is not None and routes.unlimited:
            costs = costs.where(useful_links(graph).to(costs.device), torch.inf)
        if self.engine == "auto" and costs.is_cpu:
            from .by_kernels import choose_by_kernels

            if choice := choose_by_kernels(routes, costs, gamma):
                return choice
        if gamma is not None and routes.unlimited:
            link = divergent_link(Links.on(graph, costs.device), -costs[:, None] / gamma)
            if link is not None:
                raise self._diverges(link, gamma)
        return choose_by_scatter(routes, costs, gamma)

    def _diverges(self, link: int, gamma: Tensor) -> InputError:
        return InputError(
            f"The sum over all walks diverges at route_gamma={float(gamma):g}: cycles such as that "
            f"through {name_link(self.network, link)} are too cheap, so travellers would circle "
            'for ever. Pass route_set="efficient", or limit the walks with max_links. A smaller '
            "route_gamma also helps, unless a cycle costs nothing."
        )


def free_flow_costs(network: Network, fixed_cost: Tensor | None = None) -> Tensor:
    """What each link costs before anything is assigned to it."""
    time = network.delay.time(network, network.background)
    return (time + (network.fixed_cost if fixed_cost is None else fixed_cost)).detach()


def _check_options(route_set: object, max_links: object, engine: object) -> None:
    if route_set not in ("walks", "efficient"):
        raise InputError(f"route_set must be 'walks' or 'efficient', not {route_set!r}.")
    if engine not in ("auto", "scatter"):
        raise InputError(f"engine must be 'auto' or 'scatter', not {engine!r}.")
    whole = isinstance(max_links, numbers.Integral) and not isinstance(max_links, bool)
    if max_links is not None and not (whole and int(max_links) >= 1):  # type: ignore[call-overload]
        raise InputError(f"max_links must be a whole number, 1 or more, not {max_links!r}.")

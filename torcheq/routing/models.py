"""Route models: how travellers choose among the routes, at given link costs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require_choice
from ..network import name_link
from .compiled.best import CompiledBest
from .compiled.walks import by_kernels
from .routes import AllowedRoutes, Routes
from .tensor.blocks import by_scatter
from .tensor.divergence import divergent_link, useful_links
from .tensor.sweeps import Links

ROUTE_SETS = ("walks", "efficient")


@dataclass(frozen=True, eq=False)
class RouteModel(ABC):
    """The gradient of its skims in the link costs must be its loading.

    Attributes:
        route_gamma: the dispersion γ̃, in units of cost. A tensor may be batched.
        route_set, max_links: the routes to choose among, as ``assign`` describes them.
        smooth: whether the loading is a differentiable function of the costs. Otherwise routes tie
            at equilibrium, and only a solver can tell how trips split among them.
    """

    route_gamma: Tensor | float = 0.0
    route_set: str = "walks"
    max_links: int | None = None
    smooth: ClassVar[bool]
    _dims: ClassVar[dict[str, int]] = {"route_gamma": 0}

    def __post_init__(self) -> None:
        require_choice("route_set", self.route_set, ROUTE_SETS)
        most = self.max_links
        whole = isinstance(most, int | np.integer) and not isinstance(most, bool)
        if most is not None and not (whole and most >= 1):
            raise InputError(f"max_links must be a whole number, 1 or more, not {most!r}.")

    @abstractmethod
    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        """One sample's routes, by the kernels if ``compiled`` and if they can."""

    def tangents(self, costs: Tensor, skims: Tensor) -> tuple[Tensor, Tensor]:
        """Link costs and skims that also change as the model's own tensors make them seem to."""
        return costs, skims


class BestRoutes(RouteModel):
    """Everyone takes a cheapest route: Wardrop's user equilibrium."""

    smooth = False

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        if compiled and allowed.unlimited:
            return CompiledBest(allowed.network._graph, costs, allowed.origins.rows)
        return by_scatter(allowed, costs, None)


class LogitRoutes(RouteModel):
    """A route's share goes with exp(−cost / γ̃): stochastic user equilibrium."""

    smooth = True

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        graph = allowed.network._graph
        if allowed.unlimited:
            costs = costs.where(useful_links(graph).to(costs.device), torch.inf)
        if compiled and (routes := by_kernels(allowed, costs, float(gamma))):
            return routes
        links, weights = Links.on(graph, costs.device), -costs[:, None] / gamma
        if allowed.unlimited and (link := divergent_link(links, weights)) is not None:
            raise InputError(
                f"The sum over all walks diverges at route_gamma={float(gamma):g}: cycles such as "
                f"that through {name_link(allowed.network, link)} are too cheap, so travellers "
                'would circle for ever. Pass route_set="efficient", or limit the walks with '
                "max_links. A smaller route_gamma also helps, unless a cycle costs nothing."
            )
        return by_scatter(allowed, costs, gamma)

    def tangents(self, costs: Tensor, skims: Tensor) -> tuple[Tensor, Tensor]:
        # Scaling the costs and γ̃ together scales the skims, and changes no choice.
        assert isinstance(self.route_gamma, Tensor)
        scale = (self.route_gamma / self.route_gamma.detach())[..., None, None]
        return costs / scale, skims * scale[..., None]

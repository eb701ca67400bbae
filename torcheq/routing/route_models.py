"""Route models: how travellers choose among the routes, at given link costs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require_choice
from ..network import Network, name_link
from .compiled.best import CompiledBest
from .compiled.logit import by_kernels
from .routes import AllowedRoutes, Routes
from .tensor.engine import by_levels, by_sweeps
from .tensor.sweeps import Links
from .tensor.walks import divergent_link, useless_links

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

    @property
    def counts_links(self) -> bool:
        """Whether its routes depend on where one link ends and the next begins."""
        return self.route_set == "efficient" or self.max_links is not None

    @abstractmethod
    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        """The routes at ``costs`` ``[..., links]`` and ``gamma`` ``[...]``.

        They are found by the kernels if ``compiled`` and if they can.
        """

    def tangents(self, costs: Tensor, skims: Tensor) -> tuple[Tensor, Tensor]:
        """Link costs and skims that also change as the model's own tensors make them seem to."""
        return costs, skims


class BestRoutes(RouteModel):
    """Everyone takes a cheapest route: Wardrop's user equilibrium."""

    smooth = False

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        if compiled and allowed.unlimited:
            return CompiledBest(allowed.network._graph, costs, allowed.origins.rows)
        return by_levels(allowed, costs, None) or by_sweeps(allowed, costs, None)


class LogitRoutes(RouteModel):
    """A route's share goes with exp(−cost / γ̃): stochastic user equilibrium."""

    smooth = True

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        graph = allowed.network._graph
        if allowed.unlimited:
            costs = costs.masked_fill(useless_links(graph, costs.device), torch.inf)
        if compiled and (routes := by_kernels(allowed, costs, gamma)):
            return routes
        if allowed.unlimited:
            if not compiled and (routes := by_levels(allowed, costs, gamma)):
                return routes
            _require_convergence(allowed.network, costs, gamma)
        return by_sweeps(allowed, costs, gamma)

    def tangents(self, costs: Tensor, skims: Tensor) -> tuple[Tensor, Tensor]:
        # Scaling the costs and γ̃ together scales the skims, and changes no choice.
        assert isinstance(self.route_gamma, Tensor)
        scale = (self.route_gamma / self.route_gamma.detach())[..., None, None]
        return costs / scale, skims * scale[..., None]


def _require_convergence(network: Network, costs: Tensor, gamma: Tensor) -> None:
    gamma = gamma.reshape(-1)
    weights = costs.reshape(len(gamma), network.num_links).T.contiguous() / -gamma
    if found := divergent_link(Links.on(network._graph, costs.device), weights):
        sample, link = found
        raise InputError(
            f"The sum over all walks diverges at route_gamma={float(gamma[sample]):g}: cycles such "
            f"as that through {name_link(network, link)} are too cheap, so travellers would "
            'circle for ever. Pass route_set="efficient", or limit the walks with max_links. A '
            "smaller route_gamma also helps, unless a cycle costs nothing."
        )

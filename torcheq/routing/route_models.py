"""Route models: how travellers choose among the routes, at given link costs.

A model is known by its skims T(c), a concave function of the link costs c whose gradient, weighted
by the trips, is its loading. With a route's cost the sum of its links',

    BestRoutes:   T = min cost,
    LogitRoutes:  T = −γ̃ ln Σ exp(−cost / γ̃).

A new model subclasses ``RouteModel``, and has ``find`` return its own subclass of ``Routes``.
``tests/test_extensions.py`` defines path-size logit in that way.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, Option, require_choice
from ..network import Network, name_link
from .compiled.best import CompiledBest
from .compiled.logit import by_kernels
from .derivatives import NO_DERIVATIVE_AT_ZERO
from .route_sets import ROUTE_SETS
from .routes import AllowedRoutes, Routes
from .tensor.engine import by_levels, by_sweeps
from .tensor.sweeps import Links
from .tensor.walks import divergent_link, useless_links


@dataclass(frozen=True, eq=False)
class RouteModel(ABC):
    """A rule of route choice.

    The gradient of its skims in the link costs must be its loading. Scaling the costs and γ̃
    together must scale the skims and change no choice, which gives the derivatives in γ̃.

    Attributes:
        route_gamma: the dispersion γ̃, in units of cost. A tensor may be batched.
        route_set, max_links: the routes to choose among: one of ``ROUTE_SETS``, and a bound.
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
        bound = self.max_links
        is_whole = isinstance(bound, (int, np.integer)) and not isinstance(bound, bool)
        if bound is not None and not (is_whole and bound >= 1):
            raise InputError(f"max_links must be a whole number, 1 or more, not {bound!r}.")

    @property
    def counts_links(self) -> bool:
        """Whether its routes depend on where one link ends and the next begins."""
        return self.route_set == "efficient" or self.max_links is not None

    @abstractmethod
    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        """The routes at ``costs`` ``[..., links]`` and ``gamma`` ``[...]``.

        ``compiled`` says that the tensors are on the CPU and that kernels are welcome. A solver may
        ask at another γ̃ than the model's own.
        """

    def tangents(self, costs: Tensor, skims: Tensor) -> tuple[Tensor, Tensor]:
        """The same values, with the derivatives that make up for a change in γ̃.

        Since T(c, sγ̃) = s T(c / s, γ̃), the routes themselves are only ever differentiated in c.
        The costs are ``[..., classes, links]`` and the skims ``[..., classes, origins, zones]``.
        """
        if not isinstance(self.route_gamma, Tensor):
            return costs, skims
        scale = (self.route_gamma / self.route_gamma.detach())[..., None, None]
        return costs / scale, skims * scale[..., None]


class BestRoutes(RouteModel):
    """Everyone takes a cheapest route: Wardrop's user equilibrium."""

    smooth = False

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        if compiled and allowed.unlimited:
            origins = allowed.origins
            return CompiledBest(allowed.network._graph, costs, origins.rows, origins.pairs)
        return by_levels(allowed, costs, None) or by_sweeps(allowed, costs, None)


class LogitRoutes(RouteModel):
    """A route's share goes with exp(−cost / γ̃): stochastic user equilibrium."""

    smooth = True

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        if allowed.unlimited:  # a cheap cycle that no walk between zones touches is harmless
            costs = costs.masked_fill(
                useless_links(allowed.network._graph, costs.device), torch.inf
            )
        routes = None
        if compiled:
            routes = by_kernels(allowed, costs, gamma)
        elif allowed.unlimited:
            routes = by_levels(allowed, costs, gamma)
        if routes is not None:
            return routes
        if allowed.unlimited:  # sweeps would never end
            _require_convergence(allowed.network, costs, gamma)
        return by_sweeps(allowed, costs, gamma)


def _require_convergence(network: Network, costs: Tensor, gamma: Tensor) -> None:
    gamma = gamma.reshape(-1)
    weights = costs.reshape(len(gamma), network.num_links).T.contiguous() / -gamma
    found = divergent_link(Links.on(network._graph, costs.device), weights)
    if found is not None:
        sample, link = found
        value = float(f"{float(gamma[sample]):g}")
        raise InputError(
            "The sum over all walks diverges at ",
            Option("route_gamma", int(value) if value.is_integer() else value),
            f": cycles such as that through {name_link(network, link)} are too cheap, "
            "so travellers would circle for ever. Pass ",
            Option("route_set", "efficient"),
            ", or limit the walks with ",
            Option("max_links"),
            ". A smaller dispersion also helps, unless a cycle costs nothing.",
            kind="walks diverge",
        )


class EitherModel(RouteModel):
    """Best routes where γ̃ is 0, and logit routes elsewhere, as ``skim`` offers them.

    Values are checked as routes are found, since under ``vmap`` they cannot be read sooner.
    """

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        good_cost = costs >= 0
        good_gamma = (gamma >= 0) & (gamma < torch.inf)
        tests = torch.stack([test.all() for test in (good_cost, good_gamma, gamma > 0, gamma == 0)])
        costs_are_good, gamma_is_good, all_logit, all_best = tests.tolist()  # one wait for a device
        if not costs_are_good:
            place = (~good_cost).nonzero()[0].tolist()
            raise InputError(
                f"{name_link(allowed.network, place[-1])} costs {float(costs[*place]):g}. A cost "
                "must be a number, 0 or more, or infinite to close the link."
            )
        if not gamma_is_good:
            value = float(gamma[~good_gamma][0])
            raise InputError(f"route_gamma is {value:g}. It must be a finite number, 0 or more.")
        if all_logit:
            return LogitRoutes().find(allowed, costs, gamma, compiled)
        if isinstance(self.route_gamma, Tensor) and self.route_gamma.requires_grad:
            raise InputError(NO_DERIVATIVE_AT_ZERO)
        if all_best:
            return BestRoutes().find(allowed, costs, gamma, compiled)
        return _MixedRoutes(allowed, costs, gamma, compiled)


class _MixedRoutes(Routes):
    """A batch ``[samples, links]`` in which some samples take best routes and others logit ones."""

    def __init__(
        self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool
    ) -> None:
        super().__init__(costs)
        self.parts: list[tuple[Tensor, Routes]] = []  # some samples' numbers, and their routes
        for model, chosen in ((BestRoutes(), gamma == 0), (LogitRoutes(), gamma > 0)):
            rows = chosen.nonzero()[:, 0]
            routes = model.find(allowed.of(rows), costs[rows], gamma[rows], compiled)
            self.parts.append((rows, routes))
        self.order = torch.cat([rows for rows, _ in self.parts]).argsort()

    def find_skims(self) -> Tensor:
        return self._joined([routes.skims for _, routes in self.parts])

    def load(self, demand: Tensor) -> Tensor:
        return self._joined([routes.load(demand[rows]) for rows, routes in self.parts])

    def along(self, values: Tensor) -> Tensor:
        return self._joined([routes.along(values[rows]) for rows, routes in self.parts])

    def rerouted(self, demand: Tensor, d_costs: Tensor) -> Tensor:
        return self._joined(
            [routes.linearise(demand[rows])(d_costs[rows], None) for rows, routes in self.parts]
        )

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self._joined([routes.second_skims(u[rows], v[rows]) for rows, routes in self.parts])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts)[self.order]

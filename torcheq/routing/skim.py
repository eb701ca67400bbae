"""``torcheq.skim``: the cost of travel between zones, at link costs that the user gives.

It checks its arguments and hands them to a ``Router``. Unlike a solve, it takes a batch in which
some samples have best routes and others logit routes.
"""

import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network, name_link, require_network
from ..numerics.autodiff import uncompiled, without_autocast
from ..numerics.inputs import Input, as_floats, by_label, shape_of
from .derivatives import NO_DERIVATIVE_AT_ZERO
from .route_models import BestRoutes, LogitRoutes, RouteModel
from .route_sets import EfficientSet, efficient_set, route_set_name, with_held_turns
from .router import Router
from .routes import AllowedRoutes, Routes


@uncompiled
@without_autocast()
def skim(
    network: Network,
    costs: Tensor,
    route_gamma: float | Tensor = 0.0,
    *,
    route_set: str | Network = "walks",
    max_links: int | None = None,
    engine: str = "auto",
) -> Tensor:
    """The cost of travel between zones, ``[..., zones, zones]``: T in the paper.

    It is 0 within a zone and ∞ where there is no route. It is twice differentiable in ``costs``
    and ``route_gamma``, and the gradient of Σ demand × skim in the costs is the link flows.

    Args:
        costs: each link's cost, ``[..., links]``. A cost of ∞ closes the link.
        route_gamma: 0 gives the cost of the best route. Above 0 it gives the soft minimum
            −γ̃ ln Σ exp(−cost / γ̃) over the routes. It may be a batch, ``[...]``.
        route_set: all ``"walks"``, or Dial's ``"efficient"`` routes, whose every link leads away
            from the origin at the network's free-flow costs. There is no derivative in those costs
            unless the set is held: pass a network here for the efficient routes of that one.
        max_links: count only routes of at most so many links.
        engine: ``"scatter"`` uses torch operations alone, even on the CPU.
    """
    require_network(network)
    costs = as_floats("costs", by_label(costs, network.link_ids), network.free_flow_time)
    if costs.shape[-1:] != (network.num_links,):
        raise InputError(
            f"costs has shape {list(costs.shape)}, but the network has {network.num_links} links. "
            "Its last dimension must run over the links."
        )
    if costs.dtype not in (torch.float32, torch.float64):
        raise InputError(f"costs must be float32 or float64, not {costs.dtype}.")
    gamma = as_floats("route_gamma", route_gamma, costs)
    model = _EitherModel(gamma, route_set_name(route_set), max_links)
    efficient = EfficientSet(None, 0.0)
    if model.route_set == "efficient":
        network = with_held_turns(network, route_set)
        efficient = efficient_set(route_set, network)
    router = Router(network, model, engine, held_costs=efficient.held_costs)

    inputs = [Input("costs", costs, 1), Input("route_gamma", gamma, 0)]
    if router.free_flow is not None:  # only then does the network's batch matter
        inputs.append(Input("network", router.free_flow, 1))
    batch = shape_of(inputs, empty=True)
    if 0 in batch:  # no samples, but still a function of the costs
        zones = network.num_zones
        return costs.sum(-1).expand(batch)[..., None, None].expand(*batch, zones, zones)
    if isinstance(efficient.guard, Tensor):
        costs = costs + efficient.guard.to(costs)
    return router.skim(costs)


class _EitherModel(RouteModel):
    """Best routes where γ̃ is 0, and logit routes elsewhere.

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

"""The public skim: a router that checks what it is given."""

import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network, name_link, require_network
from ..numerics.autodiff import uncompiled, without_autocast
from ..numerics.inputs import Input, as_floats, by_label, shape_of
from .route_models import BestRoutes, LogitRoutes, RouteModel
from .router import Router
from .routes import AllowedRoutes, Linearisation, Routes


@uncompiled
@without_autocast()
def skim(
    network: Network,
    costs: Tensor,
    route_gamma: float | Tensor = 0.0,
    *,
    route_set: str = "walks",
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
            from the origin at the network's free-flow costs.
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
    router = Router(network, _EitherModel(gamma, route_set, max_links), engine)
    inputs = [Input("costs", costs, 1), Input("route_gamma", gamma, 0)]
    if (free_flow := router.free_flow) is not None:  # only then does the network matter
        inputs.append(Input("network", free_flow, 1))
    if 0 in (batch := shape_of(inputs, empty=True)):
        return costs.sum(-1).expand(batch)[..., None, None].expand(*batch, *[network.num_zones] * 2)
    return router.skim(costs)


class _EitherModel(RouteModel):
    """Values are checked as routes are found, since under ``vmap`` they cannot be read sooner."""

    def find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool) -> Routes:
        tests = [costs >= 0, (gamma >= 0) & (gamma < torch.inf), gamma > 0, gamma == 0]
        good_costs, good_gamma, soft, best = torch.stack([x.all() for x in tests]).tolist()
        if not good_costs:
            place = (~tests[0]).nonzero()[0].tolist()
            raise InputError(
                f"{name_link(allowed.network, place[-1])} costs {float(costs[*place]):g}. A cost "
                "must be a number, 0 or more, or infinite to close the link."
            )
        if not good_gamma:
            value = float(gamma[~tests[1]][0])
            raise InputError(f"route_gamma is {value:g}. It must be a finite number, 0 or more.")
        if not soft and getattr(self.route_gamma, "requires_grad", False):
            raise InputError("Skims have no derivative in route_gamma at 0. Start it above 0.")
        if soft or best:
            return (LogitRoutes() if soft else BestRoutes()).find(allowed, costs, gamma, compiled)
        return _Mixed(allowed, costs, gamma, compiled)


class _Mixed(Routes):
    """A batch ``[samples, links]`` in which some samples take best routes and others logit ones."""

    def __init__(
        self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, compiled: bool
    ) -> None:
        self.costs, self.parts = costs, []
        for model, chosen in ((BestRoutes(), gamma == 0), (LogitRoutes(), gamma > 0)):
            own = chosen.nonzero()[:, 0]
            self.parts.append((own, model.find(allowed.of(own), costs[own], gamma[own], compiled)))
        self.order = torch.cat([own for own, _ in self.parts]).argsort()

    def load(self, demand: Tensor) -> Tensor:
        return self._joined([routes.load(demand[own]) for own, routes in self.parts])

    def along(self, values: Tensor) -> Tensor:
        return self._joined([routes.along(values[own]) for own, routes in self.parts])

    def linearise(self, demand: Tensor) -> Linearisation:
        parts = [(own, routes.linearise(demand[own])) for own, routes in self.parts]
        return lambda d_costs, d_trips: self._joined(
            [product(d_costs[own], d_trips[own]) for own, product in parts]
        )

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self._joined([routes.second_skims(u[own], v[own]) for own, routes in self.parts])

    def _skim(self) -> Tensor:
        return self._joined([routes.skims for _, routes in self.parts])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts)[self.order]

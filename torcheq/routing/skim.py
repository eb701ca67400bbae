"""The public skim: a router that checks what it is given."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network, as_floats, by_label, name_link, require_network
from ..optim.precision import without_autocast
from .choice import Choice
from .router import Router, free_flow_costs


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
    # A batch of networks matters only where it fixes the routes.
    free_flow = free_flow_costs(network) if route_set == "efficient" else costs.new_zeros(1)
    batch = _batch(costs=costs.shape[:-1], route_gamma=gamma.shape, network=free_flow.shape[:-1])
    zones = (network.num_zones, network.num_zones)
    if 0 in batch:
        return costs.sum(-1).expand(batch)[..., None, None].expand(batch + zones)

    def of_sample(costs: Tensor, gamma: Tensor, free_flow: Tensor) -> Tensor:
        router = _CheckingRouter(network, gamma, route_set, max_links, engine, free_flow=free_flow)
        return router.skim(costs)

    if free_flow.dim() == 1:
        return of_sample(costs, gamma, free_flow)
    tensors = (costs.expand(*batch, -1), gamma.expand(batch), free_flow.expand(*batch, -1))
    samples = itertools.product(*map(range, batch))
    return torch.stack([of_sample(*(x[i] for x in tensors)) for i in samples]).view(batch + zones)


def _batch(**shapes: torch.Size) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))  # torch's own imports SymPy
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"The batch dimensions do not broadcast: {listed}.") from None


class _CheckingRouter(Router):
    """Values are checked a sample at a time, since under ``vmap`` they cannot be read sooner."""

    def _choose(self, costs: Tensor, gamma: Tensor) -> Choice:
        if not (costs >= 0).all():
            link = int((~(costs >= 0)).nonzero()[0])
            raise InputError(
                f"{name_link(self.network, link)} costs {float(costs[link]):g}. A cost must be a "
                "number, 0 or more, or infinite to close the link."
            )
        if not 0 <= (value := float(gamma)) < torch.inf:
            raise InputError(f"route_gamma is {value:g}. It must be a finite number, 0 or more.")
        if value == 0 and getattr(self.route_gamma, "requires_grad", False):
            raise InputError("Skims have no derivative in route_gamma at 0. Start it above 0.")
        return self._find(costs, gamma if value > 0 else None)

"""The flows of other trips, if each pair's drivers keep their shares of routes."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..analysis.measures import part_of
from ..equilibrium import Equilibrium
from ..routing.routes import RouteShares
from ..routing.tensor.route_table import host_routes

ByClass = Mapping[str | None, Tensor]  # under None, that of all traffic


def held_routes(result: Equilibrium) -> Callable[[ByClass], ByClass] | None:
    """From some classes' new trips to everyone's flows. None if the result stores no routes."""
    if (routes := host_routes(result._state)) is None:
        return None
    result = result.detach()
    names: list[str | None] = [*result.classes] or [None]
    sizes = [part.pce.item() for part in result.classes.values()] or [1.0]
    present = {name: part_of(result, name).demand for name in names}

    def flows(changed: ByClass) -> ByClass:
        trips = torch.stack([changed.get(name, present[name]) for name in names])
        each = _Loading.apply(trips.cpu(), routes).to(trips)
        return dict(zip(names, each, strict=True)) | {None: each.new_tensor(sizes) @ each}

    return flows


class _Loading(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, trips: Tensor, routes: RouteShares) -> Tensor:
        ctx.routes = routes
        return routes.load(trips.detach())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return ctx.routes.along(weights[0].contiguous()), None

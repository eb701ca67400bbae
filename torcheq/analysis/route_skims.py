"""Time, distance and toll between zones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from .class_routes import ClassRoutes
from .measures import require_single


class RouteSkims(NamedTuple):
    """Each is ``[zones, zones]``, with 0 on the diagonal and ∞ where there is no route."""

    time: Tensor
    distance: Tensor
    toll: Tensor


@torch.no_grad()
def route_skims(result: Equilibrium, user_class: str | None = None) -> RouteSkims:
    """Time, distance and toll along the chosen routes, for all pairs, with or without trips.

    A pair's value is the mean over its trips. For a pair without trips, and for a method that
    stores no routes, it is that of one best route. Routes that tie in cost may differ in each of
    the three, so these skims are unique only for logit routes. They carry no gradients.

    Args:
        user_class: whose routes. By default the first class's, as in ``result.skims``.
    """
    require_single(result)
    chosen, network = ClassRoutes(result, user_class), result.network
    sums = map(chosen.along, (result.times, network.length, network.toll))
    no_route = chosen.routes.skims.isinf()
    return RouteSkims(*(x.masked_fill(no_route, torch.inf).to(result.flows) for x in sums))

"""Time, distance and toll between zones, along the routes that a result's trips take.

A pair's value is the mean over its trips of the links' values, summed along each route.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..migration import pickled_as
from .class_routes import ClassRoutes
from .measures import part_of, require_single


@pickled_as("torcheq")
class RouteSkims(NamedTuple):
    """Each is ``[zones, zones]``, with 0 on the diagonal and ∞ where there is no route."""

    time: Tensor
    distance: Tensor
    toll: Tensor


@torch.no_grad()
def route_skims(result: Equilibrium, user_class: str | None = None) -> RouteSkims:
    """Time, distance and toll along the chosen routes, for all pairs, with or without trips.

    A pair's value is the mean over its trips. Best routes that tie share those so as to have the
    greatest entropy, whichever method or start found the result. The skims carry no gradients.

    Args:
        user_class: whose routes. By default the first class's, as in ``result.skims``.
    """
    require_single(result)
    chosen = ClassRoutes(result, user_class)
    solved = chosen.solved
    network = solved.problem.network
    sums = chosen.along(torch.cat([solved.times, network.length, network.toll]))
    chosen.warn_if_rough("route skims")
    no_route = chosen.routes.skims.isinf()
    return RouteSkims(*sums.masked_fill(no_route, torch.inf).to(result.flows))


def route_costs(result: Equilibrium, user_class: str | None) -> Tensor:
    """What a trip between each pair of zones pays on the road, on average.

    The skims are not always that. They are soft minima under logit routes, and marginal costs at a
    system optimum.
    """
    skims = part_of(result, user_class).skims
    if not (result.settings["route_gamma"] or result.settings["system_optimum"]):
        return skims
    chosen = ClassRoutes(result, user_class)
    costs = chosen.solved.costs[0, chosen.number]
    paid = chosen.along(costs.nan_to_num(posinf=0.0)).to(skims)
    return paid.masked_fill(skims.isinf(), torch.inf)

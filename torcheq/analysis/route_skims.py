"""Time, distance and toll between zones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..solving.turns import expanded
from ..solving.unique import as_solved, is_too_rough, warn_of_own_split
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

    A pair's value is the mean over its trips. Best routes that tie share those so as to have the
    greatest entropy, whichever method or start found the result. The skims carry no gradients.

    Args:
        user_class: whose routes. By default the first class's, as in ``result.skims``.
    """
    require_single(result)
    chosen, wide = ClassRoutes(result, user_class), expanded(as_solved(result))
    sums = chosen.along(torch.stack([wide.times, wide.network.length, wide.network.toll]))
    if not chosen.gamma and is_too_rough(result):
        warn_of_own_split(result, "route skims")
    else:
        chosen.warn_if_inconsistent()
    no_route = chosen.routes.skims.isinf()
    return RouteSkims(*(x.masked_fill(no_route, torch.inf).to(result.flows) for x in sums))

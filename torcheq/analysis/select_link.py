"""Who uses a link."""

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import InputError, some
from ..network import Network
from .class_routes import ClassRoutes
from .measures import require_single


class SelectedLink(NamedTuple):
    """The trips that use a link.

    Attributes:
        trips: by pair, ``[zones, zones]``. They add up to the link's flow, so a logit walk that
            passes it twice counts twice.
        flows: what those trips put on every link, ``[links]``.
    """

    trips: Tensor
    flows: Tensor


@torch.no_grad()
def select_link(result: Equilibrium, link: Hashable, user_class: str | None = None) -> SelectedLink:
    """The trips that use the link with this id, and the links that they use besides.

    With best routes, equilibrium fixes link flows but not whose they are, and this is the split
    that the solver found. With logit routes it is unique. It carries no gradients.

    Args:
        user_class: one class, in its own vehicles. By default all, in passenger cars.
    """
    require_single(result)
    number = link_number(result.network, link)
    if user_class is None and result.classes:
        parts = [
            [x * part.pce for x in select_link(result, link, name)]
            for name, part in result.classes.items()
        ]
        return SelectedLink(*(torch.stack(x).sum(0) for x in zip(*parts, strict=True)))
    chosen = ClassRoutes(result, user_class)
    flows = chosen.flows_through(number)
    trips = chosen.demand * chosen.along(torch.arange(len(flows), device="cpu") == number)
    # Logit flows match the loading at their own costs only to within the residual.
    scale = chosen.flows[number] / trips.sum() if trips.any() else 1.0
    return SelectedLink(*((scale * x).to(result.flows) for x in (trips, flows)))


def link_number(network: Network, link: Hashable) -> int:
    if link not in network.link_ids:
        known = some([*map(repr, network.link_ids[:5])], network.num_links)
        raise InputError(f"The network has no link with the id {link!r}. Its ids are {known}.")
    return network.link_ids.index(link)

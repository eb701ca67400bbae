"""Who uses a link."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import InputError, some
from ..network import Network
from .class_routes import classes_of
from .measures import require_single


class SelectedLink(NamedTuple):
    """The trips that use a link, or any of several.

    Attributes:
        trips: by pair, ``[zones, zones]``. For one link they add up to its flow, so a logit walk
            that passes it twice counts twice.
        flows: what those trips put on every link, ``[links]``.
    """

    trips: Tensor
    flows: Tensor


@torch.no_grad()
def select_link(
    result: Equilibrium, link: Hashable | Iterable[Hashable], user_class: str | None = None
) -> SelectedLink:
    """The trips that use the link with this id, and the links that they use besides.

    Best routes that tie share the trips so as to have the greatest entropy, whichever method or
    start found the result. It carries no gradients.

    Args:
        link: an id, or a list or set of ids such as a screenline's. A trip that uses any of several
            links counts once.
        user_class: one class, in its own vehicles. By default all, in passenger cars.
    """
    require_single(result)
    numbers, parts = link_numbers(result.network, link), []
    for chosen, weight in classes_of(result, user_class):
        trips, flows = chosen.through(selected := np.isin(np.arange(len(chosen.costs)), numbers))
        if len(numbers) == 1:
            trips = chosen.demand * chosen.along(torch.tensor(selected)) if chosen.gamma else trips
            # Logit flows match the loading at their own costs only to within the residual.
            weight *= float(chosen.flows[numbers[0]] / trips.sum()) if trips.any() else 1.0
        parts.append((weight * trips, weight * flows[: result.network.num_links]))
    chosen.warn_if_inconsistent()
    return SelectedLink(*(torch.stack(x).sum(0).to(result.flows) for x in zip(*parts, strict=True)))


def link_numbers(network: Network, links: Any) -> list[int]:
    """The places of some ids, or of one. An id may itself be a tuple."""
    links = links.tolist() if isinstance(links, Tensor | np.ndarray) else links
    several = isinstance(links, Iterable) and not isinstance(links, str | bytes)
    if not several or (isinstance(links, tuple) and links in network.link_ids):
        return [link_number(network, links)]
    if not (numbers := sorted({link_number(network, link) for link in links})):
        raise InputError("The set of links is empty. Give at least one link's id.")
    return numbers


def link_number(network: Network, link: Hashable) -> int:
    if link not in network.link_ids:
        known = some([*map(repr, network.link_ids[:5])], network.num_links)
        raise InputError(f"The network has no link with the id {link!r}. Its ids are {known}.")
    return network.link_ids.index(link)

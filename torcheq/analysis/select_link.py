"""Select-link analysis: whose trips use a link, and which other links they use.

Link flows alone do not tell that where best routes tie. The answer here is that of the route flows
of greatest entropy, which are unique.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..day import Day
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..migration import pickled_as
from ..network import Network
from ..numerics.pairs import EVERY_PAIR, Pairs
from ..solving.arguments import named_links
from .class_routes import classes_of
from .measures import require_single


@pickled_as("torcheq")
class SelectedLink(NamedTuple):
    """The trips that use a link, or any of several.

    Attributes:
        trips: by pair, ``[zones, zones]``. For one link they add up to its flow, so a logit walk
            that passes it twice counts twice.
        flows: what those trips put on every link, ``[links]``.
    """

    trips: Tensor
    flows: Tensor


def select_link(
    result: Equilibrium | Day,
    link: Hashable | Iterable[Hashable],
    user_class: str | None = None,
    *,
    sparse: bool = False,
) -> SelectedLink:
    """The trips that use the link with this id, and the links that they use besides.

    Best routes that tie share the trips so as to have the greatest entropy, whichever method or
    start found the result. It carries no gradients. Of a day, it gives the sums over the periods.

    Args:
        link: an id, or a list or set of ids such as a screenline's. A trip that uses any of several
            links counts once. Name a two-way road's ways as ``ID`` and ``ID:back``, or one alone
            as ``ID:forward`` or ``ID:back``.
        user_class: one class, in its own vehicles. By default all, in passenger cars.
        sparse: give the trips as a sparse tensor.
    """
    require_single(result, or_day=True)
    ids = link_list(result.network, link)
    if isinstance(result, Day):
        parts = [select_link(period, ids, user_class) for period in result.periods.values()]
        trips, flows = (torch.stack(each).sum(0) for each in zip(*parts, strict=True))
        pairs = EVERY_PAIR
    else:
        trips, flows, pairs = selected_by_pair(result, ids, user_class)
    return SelectedLink(pairs.sparse(trips) if sparse else EVERY_PAIR.of(trips, pairs), flows)


def selected_by_pair(
    result: Equilibrium, ids: list[Hashable], user_class: str | None
) -> tuple[Tensor, Tensor, Pairs]:
    """The trips and flows of :func:`select_link`, and the pairs that those trips are over."""
    numbers = named_links(result.network, ids, "the selection")
    trips_by_class = []
    flows_by_class = []
    for routes, weight in classes_of(result, user_class):
        selected = np.isin(np.arange(len(routes.costs)), numbers)
        trips, flows = routes.through(selected)
        if len(numbers) == 1:
            if routes.gamma:  # a walk counts as often as it passes the link
                trips = routes.demand * routes.along(torch.from_numpy(selected))
            # The routes give the result's flows only to within the solve's error.
            if trips.any():
                weight *= float(routes.flows[numbers[0]] / trips.sum())
        trips_by_class.append(weight * trips)
        flows_by_class.append(weight * flows[: result.network.num_links])
    routes.warn_if_rough("selected trips")  # which is about all the classes
    trips, flows = (sum(x[1:], x[0]).to(result.flows) for x in (trips_by_class, flows_by_class))
    return trips, flows, routes.pairs


def link_list(network: Network, links: Hashable | Iterable[Hashable]) -> list[Hashable]:
    """Some ids, or one, as a list. An id may itself be a tuple."""
    if isinstance(links, Tensor | np.ndarray):
        links = links.tolist()
    is_id = isinstance(links, str | bytes) or (
        isinstance(links, tuple) and links in network.link_ids
    )
    if is_id or not isinstance(links, Iterable):
        return [cast(Hashable, links)]
    if not (ids := list(links)):
        raise InputError("The set of links is empty. Give at least one link's id.")
    return ids

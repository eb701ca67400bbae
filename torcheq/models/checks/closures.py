"""The links that a user class may not use."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, InputWarning, some
from ...inputs import by_label
from ...network import Network
from ...user_class import UserClass
from ..uses import barred_links


def closed_links(network: Network, user_class: UserClass) -> Tensor:
    """A mask ``[links]`` of those that the class closes, or whose ``allowed_uses`` omit it."""
    given, name = user_class.closed_links, user_class.name
    barred = barred_links(network, name)
    closed = torch.tensor(barred, dtype=torch.bool, device=network.device)
    given = by_label(given, network.link_ids)
    given = given.tolist() if hasattr(given, "tolist") else given
    many = isinstance(given, Iterable) and not isinstance(given, str)
    labels: list[Any] = list(given) if many else [given]
    if labels and isinstance(labels[0], bool | np.bool_ | list):
        if np.shape(labels) != closed.shape:
            raise InputError(
                f"closed_links of class {name!r} must be a list of link ids, or a boolean mask "
                f"of shape [{network.num_links}]."
            )
        return closed | closed.new_tensor(labels)
    if not (ids := set(labels)):
        return closed
    is_open = {id: not (id in ids or bar) for id, bar in zip(network.link_ids, barred, strict=True)}
    _warn_of_slips(name, ids, is_open)
    return ~closed.new_tensor([is_open[id] for id in network.link_ids])


def _warn_of_slips(name: str, ids: set[Hashable], is_open: dict[Hashable, bool]) -> None:
    """A scheme may have removed a link, and a two-way road's id names only one of its ways."""
    messages = []
    if unknown := sorted(map(repr, ids.difference(is_open))):
        messages.append(
            f"Class {name!r} closes links that the network lacks: {some(unknown)}. Unless a scheme "
            "removed them, check the ids."
        )
    if halves := sorted(repr(back) for id in ids if is_open.get(back := f"{id}:back")):
        messages.append(
            f"Class {name!r} closes only one way of a two-way link: {some(halves)} stays open. To "
            "close both ways, add that id to closed_links."
        )
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)

"""A network's ``turn_links`` and ``turn_penalty``, as they are given and as they are checked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..inputs import as_floats
from .expansion import Topology
from .names import name_turn
from .turns import Turns, as_array

if TYPE_CHECKING:
    from .network import Network


def replaced_turns(network: Network, given: dict[str, Any]) -> dict[str, Any]:
    """The fields for other turns, or for other penalties. A number holds for every turn."""
    fields: dict[str, Any] = {}
    if (links := given.get("turn_links", network.turn_links)) is not network.turn_links:
        if links is not None and not isinstance(links, Tensor):
            whole = as_floats("turn_links", links).to(network.device)
            links = whole.long() if (whole == whole.long()).all() else whole
        links = links if links is None or links.numel() else None
        fields = {"turn_links": links, "_turns": None}
    if (penalty := given.get("turn_penalty")) is None:
        return fields if links is not None else fields | {"turn_penalty": None}
    penalty = as_floats("turn_penalty", penalty, like=network.free_flow_time)
    count = 0 if links is None else links.numel() // 2
    return fields | {"turn_penalty": penalty.repeat(count) if penalty.dim() == 0 else penalty}


def listed_turns(network: Network) -> dict[str, Any]:
    """Check a new network's turns, and give the fields that follow from them."""
    links, penalty = network.turn_links, network.turn_penalty
    if links is None:
        links = network.tail.new_empty(0, 2)
    if not isinstance(links, Tensor) or links.shape[1:] != (2,) or links.dtype != torch.int64:
        raise InputError(f"turn_links must be a {torch.int64} tensor of shape [turns, 2].")
    if not isinstance(penalty, Tensor) or penalty.shape[-1:] != (len(links),):
        raise InputError(
            f"turn_penalty has shape {list(np.shape(penalty))}, but turn_links lists "
            f"{len(links):,} turns. It must be a tensor whose last dimension runs over them."
        )
    if not len(links):
        return {"turn_links": None, "_turns": None}
    if network._turns is not None:
        return {}
    roads = Topology(*(as_array(getattr(network, name)) for name in Topology._fields))
    pairs, count = as_array(links), network.num_links
    if ((pairs < 0) | (pairs >= count)).any():
        raise InputError(f"turn_links must hold link indices from 0 to {count - 1}.")
    for a, b in pairs[roads.head[pairs[:, 0]] != roads.tail[pairs[:, 1]]][:1]:
        raise InputError(f"{name_turn(network, a, b)} cannot be made: the links do not meet.")
    keys, times = np.unique(pairs[:, 0] * count + pairs[:, 1], return_counts=True)
    for key in keys[times > 1][:1]:
        raise InputError(f"{name_turn(network, *divmod(key, count))} is listed twice.")
    return {"_turns": Turns.listed(roads, pairs, penalty)}

"""A network with turns as a plain network, whose added links are the turns.

``turns.py`` lays out the graph. This module gives it fields: the roads keep theirs and come first,
and each turn link has its penalty as a constant time. Everything is built by torch operations, so
gradients reach the penalties as they reach any free-flow time.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..delays import HardCapacity
from ..delays.custom import Wrapper, user_code
from ..delays.delay import Fault
from ..numerics.inputs import broadcast
from ..numerics.torch_private import outside_func_transforms
from .network import LINK_FIELDS, Network
from .turns import Topology, Turns

# A turn link has no delay, toll or length. The kernels are quickest at the usual power.
_TURN_LINK = dict.fromkeys(LINK_FIELDS, 0.0) | {"capacity": torch.inf, "beta": 4.0}


def fitted(network: Network, uniform: bool) -> Network:
    """The network, with an expansion that suits its penalties as they are now."""
    assert network._turns is not None
    return dataclasses.replace(network, _turns=network._turns.fitted(network.turn_penalty, uniform))


def for_any_penalties(network: Network, uniform: bool) -> Network:
    """As :func:`fitted`, but with a link for every listed turn, so that no penalty is read."""
    assert network._turns is not None
    return dataclasses.replace(network, _turns=network._turns.for_any_penalties(uniform))


def expanded_network(network: Network) -> Network:
    """A :func:`fitted` network's links, and then its turn links, whose times are their penalties.

    Nodes repeat the id of the node that they stand for. A turn link is still open if its penalty
    is ∞: :func:`with_bans` closes it.
    """
    turns, delay = network._turns, network.delay
    assert turns is not None
    expansion, penalties = turns.expansion, turn_costs(network)
    count = len(expansion.turn)
    fields: dict[str, Any] = {
        name: torch.nn.functional.pad(getattr(network, name), (0, count), value=value)
        for name, value in _TURN_LINK.items()
    }
    times = penalties.masked_fill(penalties == torch.inf, 0.0)
    fields["free_flow_time"] = joined(network.free_flow_time, times)
    if network.open_links is not None:
        fields["open_links"] = torch.nn.functional.pad(network.open_links, (0, count), value=True)
    for name in ("link_type", "allowed_uses"):
        if labels := getattr(network, name):
            fields[name] = labels + (None,) * count
    ids = (*network.link_ids, None)  # so that ZONE, which is -1, picks None
    ends = zip(expansion.before.tolist(), expansion.after.tolist(), strict=True)
    turn_ids = [("turn", ids[before], ids[after]) for before, after in ends]
    # A built-in function gives a turn link its constant time. The user's may not.
    if user_code(delay) and not isinstance(delay, HardCapacity):
        delay = OnRoads(delay)
    for name, array in expansion.topology._asdict().items():
        fields[name] = _uploaded(turns, name, network.device, array)
    return dataclasses.replace(
        network,
        **fields,
        node_ids=tuple(network.node_ids[node] for node in expansion.node.tolist()),
        link_ids=(*network.link_ids, *turn_ids),
        delay=delay,
        coordinates=None,
        turn_links=None,
        turn_penalty=penalties.new_empty(0),
        _turns=None,
        _expanded=(turns, network._graph),
        _graph=turns.graph,
    )


def roads_of(network: Network) -> Network:
    """An expanded network's own links and nodes, without turns. Any other network as it is."""
    if network._expanded is None:
        return network
    turns, graph = network._expanded
    fields: dict[str, Any] = {
        name: getattr(network, name)[..., : graph.num_links] for name in LINK_FIELDS
    }
    if network.open_links is not None:
        fields["open_links"] = network.open_links[..., : graph.num_links]
    for name in ("link_ids", "link_type", "allowed_uses"):
        if labels := getattr(network, name):
            fields[name] = labels[: graph.num_links]
    return dataclasses.replace(
        network,
        **fields | _tensors(turns.roads, network.device),
        node_ids=network.node_ids[: len(turns.roads.closed)],
        delay=network.delay.delay if isinstance(network.delay, OnRoads) else network.delay,
        _expanded=None,
        _graph=graph,
    )


def turn_costs(network: Network) -> Tensor:
    """The penalty of each turn link of a :func:`fitted` network, ``[..., turn links]``."""
    assert network._turns is not None
    return on_turn_links(network._turns, network.turn_penalty)


def on_turn_links(turns: Turns, values: Tensor) -> Tensor:
    """Values of the listed turns, on the turn links. An unlisted turn has 0."""
    listed = _uploaded(turns, "turn", values.device, turns.expansion.turn)
    return torch.nn.functional.pad(values, (0, 1))[..., listed]


def from_turn_links(turns: Turns, values: Tensor) -> Tensor:
    """The transpose of :func:`on_turn_links`."""
    listed = _uploaded(turns, "turn", values.device, turns.expansion.turn)
    sums = values.new_zeros(*values.shape[:-1], len(turns.links) + 1)
    return sums.index_add_(-1, listed, values)[..., :-1]


def with_bans(network: Network, fixed_cost: Tensor) -> Tensor:
    """A class's fixed costs on the expansion of a :func:`fitted` network: ∞ on a banned turn."""
    banned = turn_costs(network).detach() == torch.inf
    return joined(fixed_cost, torch.where(banned, torch.inf, 0.0).to(fixed_cost))


def joined(links: Tensor, turns: Tensor) -> Tensor:
    """Values on the links and on the turn links as one tensor, with the batches of both."""
    batch = broadcast(links.shape[:-1], turns.shape[:-1])
    return torch.cat([links.expand(*batch, -1), turns.expand(*batch, -1)], -1)


def delayed(turns: Turns, costs: Tensor) -> Tensor:
    """Costs on a uniform expansion, with each link's moved on to the turn links that follow it.

    A turn then leads away from an origin exactly if the link before it does, from its tail to the
    start of the next link. So Dial's test is put to the network's own links.
    """
    links = len(turns.roads.tail)
    before = _uploaded(turns, "before", costs.device, turns.expansion.before)
    road_costs = torch.nn.functional.pad(costs[..., :links], (0, 1))  # ZONE, which is -1, picks 0
    onward = costs[..., links:] + road_costs[..., before]
    return torch.cat([torch.zeros_like(costs[..., :links]), onward], -1)


class OnRoads(Wrapper):
    """A user's ``delay`` on an expanded network. It sees none of the turn links."""

    def time(self, network: Network, flows: Tensor) -> Tensor:
        roads = roads_of(network)
        times = self.delay.time(roads, flows[..., : roads.num_links])
        return joined(times, network.free_flow_time[..., roads.num_links :])

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        roads = roads_of(network)
        return _padded(self.delay.slope(roads, flows[..., : roads.num_links]), network)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        roads = roads_of(network)
        integrals = self.delay.integral(roads, flows[..., : roads.num_links])
        return joined(integrals, (network.free_flow_time * flows)[..., roads.num_links :])

    def _faults(self, network: Network) -> Iterator[Fault]:
        for bad, fault in self.delay._faults(roads_of(network)):
            yield _padded(bad, network), fault

    def _varies(self, network: Network) -> Tensor:
        return _padded(self.delay._varies(roads_of(network)), network)


def _padded(values: Tensor, network: Network) -> Tensor:
    """Values on the roads, with zeros for the turn links."""
    return torch.nn.functional.pad(values, (0, network.num_links - values.shape[-1]))


def _uploaded(turns: Turns, name: str, device: torch.device, array: np.ndarray) -> Tensor:
    """An array of the expansion, which is copied to each device once."""

    def upload(_: object) -> Tensor:
        with torch.inference_mode(False), outside_func_transforms():
            return torch.tensor(array, device=device)

    return turns.graph.derived((name, device), upload)


def _tensors(topology: Topology, device: torch.device) -> dict[str, Any]:
    return {name: torch.tensor(array, device=device) for name, array in topology._asdict().items()}

"""The graph in which turns are links, so that routing needs to know nothing of them.

At an expanded node, links that have the same turns ahead end at one *entrance*, and links that
have the same turns behind start at one *exit*. A turn link joins each entrance to each exit that it
may reach. A zone there keeps the node, closed, as one more entrance and one more exit. Each route
of the network is then exactly one route of the graph, which logit routes need.

Saved results hold flows and routes by the numbers of these links, so those are part of the format.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..errors import InputError
from .graph import Graph

MOST_TURNS = 20_000_000
ZONE = -1  # in place of a link, where a route starts or ends


class Topology(NamedTuple):
    """A network's tensors of these names, as arrays."""

    tail: np.ndarray
    head: np.ndarray
    zone_nodes: np.ndarray
    closed: np.ndarray


@dataclass(frozen=True, eq=False)
class Expansion:
    """The network's links in their order, and then the turn links.

    At most one turn link lies between two links of a route, or between a link and a zone.

    Attributes:
        node: the network's node that each of the graph's stands for.
        before, after: for each turn link, a link that leads to it and one that follows, or ZONE.
        turn: the listed turn whose penalty each turn link has, or the number of listed turns.
    """

    topology: Topology
    node: np.ndarray
    before: np.ndarray
    after: np.ndarray
    turn: np.ndarray


class _Sides(NamedTuple):
    """The entrances or the exits: each one's node and first link, and each link's own, or -1."""

    node: np.ndarray
    link: np.ndarray
    of_link: np.ndarray


def expand(
    roads: Topology, links: np.ndarray, free: np.ndarray, banned: np.ndarray, uniform: bool
) -> Expansion:
    """Expand the nodes that need it.

    Args:
        links: the two links of each listed turn, ``[turns, 2]``.
        free, banned: the turns that are as good as unlisted, and those that get no link.
        uniform: expand every node, and give every link an entrance of its own. A route of n links
            then has n + 1 turn links, each of which shows what link it follows.
    """
    nodes = len(roads.closed)
    marked = np.flatnonzero(~free & ~roads.closed[roads.head[links[:, 0]]])
    split = np.isin(np.arange(nodes), roads.head[links[marked, 0]]) | uniform
    zones = roads.zone_nodes[split[roads.zone_nodes]]
    marks = np.where(banned, -1, np.arange(len(links)))[marked]
    entrances = _sides(roads.head, split, zones, links[marked], marks, uniform)
    exits = _sides(roads.tail, split, zones, links[marked, ::-1], marks, False)

    first, second = meetings(entrances.node, exits.node)
    before, after = entrances.link[first], exits.link[second]
    turn = np.append(marked, len(links))[places(links[marked], np.stack([before, after], 1))]
    passing = (before != ZONE) & (after != ZONE)
    allowed = np.where(passing, ~roads.closed[entrances.node[first]], before != after)
    allowed &= ~np.append(banned, False)[turn]
    first, second, before, after, turn = (x[allowed] for x in (first, second, before, after, turn))
    second = second + len(entrances.node)  # from here on, exits are numbered after entrances

    # A turn that costs nothing needs no link if it is an entrance's only way on, or an exit's only
    # way in: the two can be one node.
    node = np.concatenate([entrances.node, exits.node])
    degree, same = np.bincount(np.append(first, second), minlength=len(node)), np.arange(len(node))
    idle = (turn == len(links)) & (not uniform)
    onward = idle & (degree[first] == 1) & (before != ZONE)
    backward = idle & (degree[second] == 1) & (after != ZONE) & ~onward
    same[first[onward]], same[second[backward]] = second[onward], first[backward]
    kept = ~(onward | backward)

    at_zone = np.concatenate([entrances.link, exits.link]) == ZONE
    number, added = _numbers(node, same, at_zone, nodes)
    tail, head = roads.tail.copy(), roads.head.copy()
    for ends, sides, offset in (head, entrances, 0), (tail, exits, len(entrances.node)):
        moved = sides.of_link >= 0
        ends[moved] = number[sides.of_link[moved] + offset]
    closed = np.pad(roads.closed & ~split, (0, len(added)))
    closed[zones] = True
    tail, head = np.append(tail, number[first[kept]]), np.append(head, number[second[kept]])
    topology = Topology(tail, head, roads.zone_nodes, closed)
    return Expansion(
        topology, np.append(np.arange(nodes), added), before[kept], after[kept], turn[kept]
    )


def meetings(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of places at which two arrays hold the same node."""
    order = right.argsort(kind="stable")
    start, stop = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    if (total := int((counts := stop - start).sum())) > MOST_TURNS:
        raise InputError(
            f"The nodes with penalties or bans have {total:,} turns, and at most {MOST_TURNS:,} "
            "can be modelled. Look for a node with thousands of links."
        )
    first = np.repeat(np.arange(len(left)), counts)
    return first, order[np.arange(total) + (stop - counts.cumsum())[first]]


def places(listed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the ``wanted`` pairs of links is among the ``listed``, or -1."""
    if not len(listed):
        return np.full(len(wanted), -1)
    keys, sought = (x[:, 0] * 2**32 + x[:, 1] for x in (listed, wanted))
    order = keys.argsort()
    found = order[np.searchsorted(keys[order], sought).clip(max=len(keys) - 1)]
    return np.where(keys[found] == sought, found, -1)


def _sides(
    ends: np.ndarray,
    split: np.ndarray,
    zones: np.ndarray,
    turns: np.ndarray,
    marks: np.ndarray,
    apart: bool,
) -> _Sides:
    """Group the links at each split node by the ``turns`` that name them first, and their marks."""
    own = np.flatnonzero(split[ends])
    kind = np.arange(len(ends)) if apart else np.zeros_like(ends)
    if not apart:
        turning, kinds = defaultdict(set), dict[frozenset[tuple[int, int]], int]()
        for (link, other), mark in zip(turns.tolist(), marks.tolist(), strict=True):
            turning[link].add((other, mark))
        for link in sorted(turning):
            kind[link] = kinds.setdefault(frozenset(turning[link]), len(kinds) + 1)
    _, first, group = np.unique((ends * 2**32 + kind)[own], True, True)
    of_link = np.full(len(ends), -1)
    of_link[own] = group
    link = np.append(own[first], np.full(len(zones), ZONE))
    return _Sides(np.append(ends[own[first]], zones), link, of_link)


def _numbers(
    node: np.ndarray, same: np.ndarray, at_zone: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The graph's node for each entrance and exit, and the network's for each that is added.

    At each node the zone, or else the first of them, keeps the node's own number.
    """
    rest = np.flatnonzero((same == np.arange(len(same))) & ~at_zone)
    heirs = rest[np.unique(node[rest], return_index=True)[1]]
    added = np.setdiff1d(rest, heirs[~np.isin(node[heirs], node[at_zone])])
    number = node.copy()
    number[added] = nodes + np.arange(len(added))
    return number[same], node[added]


# A network's listed turns, and the expansions of its graph that they need.


@dataclass(frozen=True, eq=False)
class Turns:
    """Which turns get links of their own.

    That is settled when the turns are listed, so that other penalties keep the graph, with all that
    is known of it. :meth:`fitted` revises it where it no longer holds.

    Attributes:
        links, free, banned, uniform: as for :func:`expand`.
    """

    roads: Topology
    links: np.ndarray
    free: np.ndarray
    banned: np.ndarray
    uniform: bool = False
    _variants: dict[tuple[bool, ...], Turns] = field(default_factory=dict)

    @classmethod
    def listed(cls, roads: Topology, links: np.ndarray, penalty: Tensor) -> Turns:
        return cls(roads, links, _always(penalty, 0.0), _always(penalty, np.inf))

    def fitted(self, penalty: Tensor, uniform: bool) -> Turns:
        """A variant that holds for these penalties, and has a link for each that has a gradient."""
        moves = penalty.requires_grad or torch._C._are_functorch_transforms_active()
        free = self.free.any() and not moves and forward_ad._current_level < 0
        free = bool(free and _always(penalty, 0.0)[self.free].all())
        banned = bool(self.banned.any() and _always(penalty, np.inf)[self.banned].all())
        own = (bool(self.free.any()), bool(self.banned.any()), self.uniform)
        self._variants.setdefault(own, self)
        variant = replace(self, free=self.free & free, banned=self.banned & banned, uniform=uniform)
        return self._variants.setdefault((free, banned, uniform), variant)

    @functools.cached_property
    def expansion(self) -> Expansion:
        return expand(self.roads, self.links, self.free, self.banned, self.uniform)

    @functools.cached_property
    def graph(self) -> Graph:
        """The expansion's. It outlives the call, so it must hold ordinary tensors."""
        with torch.inference_mode(False), torch._C._DisableFuncTorch():
            return Graph(*map(torch.from_numpy, self.expansion.topology))

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: x for k, x in vars(self).items() if k not in ("expansion", "graph")}
        return kept | {"_variants": {}}


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy of a tensor's values, also inside a transform of ``torch.func``."""
    if torch._C._are_functorch_transforms_active():
        return np.array(tensor.tolist())
    return tensor.numpy(force=True).copy()


def _always(penalty: Tensor, value: float) -> np.ndarray:
    """The turns that have this penalty in every sample."""
    try:
        same = as_array(penalty.detach() == value).astype(bool)
        return np.asarray(same.reshape(-1, penalty.shape[-1]).all(0))
    except RuntimeError:  # under vmap, and on the meta device, there are no values to read
        return np.zeros(penalty.shape[-1], dtype=bool)

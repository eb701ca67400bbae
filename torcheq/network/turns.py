"""The graph in which turns are links, so that routing needs to know nothing of them.

At an expanded node, links that have the same turns ahead end at one *entrance*, and links that
have the same turns behind start at one *exit*. A turn link joins each entrance to each exit that it
may reach. A zone there keeps the node, closed, as one more entrance and one more exit. Each route
of the network is then exactly one route of the graph, which logit routes need.

Only nodes with a penalty or a ban are expanded. ``expanded.py`` makes a network of the result.

Saved results hold flows and routes by the numbers of these links, so those are part of the format.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..numerics.autodiff import Numbered
from ..numerics.torch_private import in_forward_mode, in_func_transform, outside_func_transforms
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


@dataclass(frozen=True, eq=False)
class Turns(Numbered):
    """A network's listed turns, and which of them get links of their own.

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
        """A turn is free or banned if its penalty is 0 or ∞ in every sample."""
        return cls(roads, links, free=_always(penalty, 0.0), banned=_always(penalty, np.inf))

    def fitted(self, penalty: Tensor, uniform: bool) -> Turns:
        """A variant that holds for these penalties, and has a link for each that has a gradient."""
        # A turn stays free only if no derivative can be asked for, and either kind only if all of
        # its turns still are. That keeps the variants few.
        differentiable = penalty.requires_grad or in_func_transform() or in_forward_mode()
        free = not differentiable and _still(penalty, 0.0, self.free)
        return self._variant(free, _still(penalty, np.inf, self.banned), uniform)

    def for_any_penalties(self, uniform: bool) -> Turns:
        """The variant with a link for every listed turn, which holds without reading a penalty."""
        return self._variant(False, False, uniform)

    def _variant(self, free: bool, banned: bool, uniform: bool) -> Turns:
        self._variants.setdefault(
            (bool(self.free.any()), bool(self.banned.any()), self.uniform), self
        )
        variant = replace(self, free=self.free & free, banned=self.banned & banned, uniform=uniform)
        return self._variants.setdefault((free, banned, uniform), variant)

    @functools.cached_property
    def expansion(self) -> Expansion:
        return expand(self.roads, self.links, self.free, self.banned, self.uniform)

    @functools.cached_property
    def graph(self) -> Graph:
        """The expansion's. It outlives the call, so it must hold ordinary tensors."""
        with torch.inference_mode(False), outside_func_transforms():
            return Graph(*map(torch.from_numpy, self.expansion.topology))

    def __getstate__(self) -> dict[str, object]:
        derived = ("expansion", "graph")
        kept = {name: value for name, value in vars(self).items() if name not in derived}
        return kept | {"_variants": {}}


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
    nodes, unlisted = len(roads.closed), len(links)
    turn_nodes = roads.head[links[:, 0]]
    marked = np.flatnonzero(~free & ~roads.closed[turn_nodes])  # the turns that make a difference
    split = np.isin(np.arange(nodes), turn_nodes[marked]) | uniform
    zones = roads.zone_nodes[split[roads.zone_nodes]]

    # All bans are alike, but each penalty is its own, since it may change apart from the others.
    marks = np.where(banned, -1, np.arange(len(links)))[marked]
    entrances = _sides(roads.head, split, zones, links[marked], marks, apart=uniform)
    exits = _sides(roads.tail, split, zones, links[marked, ::-1], marks, apart=False)
    sides_node = np.concatenate([entrances.node, exits.node])  # exits are numbered after entrances
    at_zone = np.concatenate([entrances.link, exits.link]) == ZONE

    turns = _allowed_turns(entrances, exits, roads.closed, links, marked, banned)
    costless = (turns.listed == unlisted) & (not uniform)
    merged_into, turns = _contracted(turns, costless, len(sides_node))
    number, added = _numbers(sides_node, merged_into, at_zone, nodes)

    head = _moved(roads.head, entrances, number[: len(entrances.node)])
    tail = _moved(roads.tail, exits, number[len(entrances.node) :])
    closed = np.pad(roads.closed & ~split, (0, len(added)))
    closed[zones] = True
    topology = Topology(
        tail=np.append(tail, number[turns.entrance]),
        head=np.append(head, number[turns.exit]),
        zone_nodes=roads.zone_nodes,
        closed=closed,
    )
    node = np.append(np.arange(nodes), added)
    return Expansion(topology, node, turns.before, turns.after, turns.listed)


def meetings(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of places at which two arrays hold the same node."""
    order = right.argsort(kind="stable")
    start = np.searchsorted(right[order], left, "left")
    stop = np.searchsorted(right[order], left, "right")
    counts = stop - start
    total = int(counts.sum())
    if total > MOST_TURNS:
        raise InputError(
            f"The nodes with penalties or bans have {total:,} turns, and at most {MOST_TURNS:,} "
            "can be modelled. Look for a node with thousands of links."
        )
    first = np.repeat(np.arange(len(left)), counts)
    # Each left place meets a run of the sorted right ones. The offset leads from its pairs to that.
    return first, order[np.arange(total) + (stop - counts.cumsum())[first]]


def places(listed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the ``wanted`` pairs of links is among the ``listed``, or -1."""
    if not len(listed):
        return np.full(len(wanted), -1)
    keys = _pair_keys(listed[:, 0], listed[:, 1])
    sought = _pair_keys(wanted[:, 0], wanted[:, 1])
    order = keys.argsort()
    found = order[np.searchsorted(keys[order], sought).clip(max=len(keys) - 1)]
    return np.where(keys[found] == sought, found, -1)


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy of a tensor's values, also inside a transform of ``torch.func``."""
    if in_func_transform():
        return np.array(tensor.tolist())
    return tensor.numpy(force=True).copy()


def _still(penalty: Tensor, value: float, turns: np.ndarray) -> bool:
    """Whether a mask holds some turns, and all of them still have this penalty."""
    return bool(turns.any() and _always(penalty, value)[turns].all())


def _always(penalty: Tensor, value: float) -> np.ndarray:
    """The turns that have this penalty in every sample."""
    try:
        same = as_array(penalty.detach() == value).astype(bool)
        return np.asarray(same.reshape(-1, penalty.shape[-1]).all(0))
    except RuntimeError:  # under vmap, and on the meta device, there are no values to read
        return np.zeros(penalty.shape[-1], dtype=bool)


class _Sides(NamedTuple):
    """The entrances, or the exits, of all split nodes.

    Attributes:
        node, link: each side's node, and the first of its links or ZONE.
        of_link: each link's side, or -1 if its node is not split.
    """

    node: np.ndarray
    link: np.ndarray
    of_link: np.ndarray


class _TurnLinks(NamedTuple):
    """Turns from an entrance to an exit. The other fields are those of :class:`Expansion`."""

    entrance: np.ndarray
    exit: np.ndarray
    before: np.ndarray
    after: np.ndarray
    listed: np.ndarray

    def only(self, mask: np.ndarray) -> _TurnLinks:
        return _TurnLinks(*(column[mask] for column in self))


def _sides(
    ends: np.ndarray,
    split: np.ndarray,
    zones: np.ndarray,
    turns: np.ndarray,
    marks: np.ndarray,
    apart: bool,
) -> _Sides:
    """Group the links at each split node by the ``turns`` that name them first, and their marks.

    ``ends`` is each link's head for entrances, and its tail for exits. The zones' sides come last.
    """
    kind = np.arange(len(ends)) if apart else _kinds(len(ends), turns, marks)
    at_split = np.flatnonzero(split[ends])
    keys = _pair_keys(ends, kind)[at_split]
    _, firsts, side = np.unique(keys, return_index=True, return_inverse=True)
    of_link = np.full(len(ends), -1)
    of_link[at_split] = side
    first_links = at_split[firsts]
    return _Sides(
        node=np.append(ends[first_links], zones),
        link=np.append(first_links, np.full(len(zones), ZONE)),
        of_link=of_link,
    )


def _kinds(count: int, turns: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """A number for each link, the same for links with the same marked turns, and 0 for none."""
    turns_of: dict[int, set[tuple[int, int]]] = defaultdict(set)
    for (link, other), mark in zip(turns.tolist(), marks.tolist(), strict=True):
        turns_of[link].add((other, mark))
    numbers: dict[frozenset[tuple[int, int]], int] = {}
    kind = np.zeros(count, dtype=np.int64)
    for link in sorted(turns_of):
        kind[link] = numbers.setdefault(frozenset(turns_of[link]), len(numbers) + 1)
    return kind


def _allowed_turns(
    entrances: _Sides,
    exits: _Sides,
    closed: np.ndarray,
    links: np.ndarray,
    marked: np.ndarray,
    banned: np.ndarray,
) -> _TurnLinks:
    """Every way from an entrance to an exit of its node that a route may take."""
    entrance, exit = meetings(entrances.node, exits.node)
    before, after = entrances.link[entrance], exits.link[exit]
    # The place -1, of a turn that is not marked, picks the number that stands for "unlisted".
    listed = np.append(marked, len(links))[places(links[marked], np.stack([before, after], 1))]
    passing = (before != ZONE) & (after != ZONE)
    # No route passes a closed node, or goes straight from a zone to itself.
    allowed = np.where(passing, ~closed[entrances.node[entrance]], before != after)
    allowed &= ~np.append(banned, False)[listed]
    return _TurnLinks(entrance, exit + len(entrances.node), before, after, listed).only(allowed)


def _contracted(
    turns: _TurnLinks, costless: np.ndarray, sides: int
) -> tuple[np.ndarray, _TurnLinks]:
    """The side that each side becomes one node with, or itself, and the turns that are left.

    A turn that costs nothing needs no link if it is an entrance's only way on, or an exit's only
    way in.
    """
    degree = np.bincount(np.append(turns.entrance, turns.exit), minlength=sides)
    only_way_on = costless & (degree[turns.entrance] == 1) & (turns.before != ZONE)
    only_way_in = costless & (degree[turns.exit] == 1) & (turns.after != ZONE) & ~only_way_on
    merged_into = np.arange(sides)
    merged_into[turns.entrance[only_way_on]] = turns.exit[only_way_on]
    merged_into[turns.exit[only_way_in]] = turns.entrance[only_way_in]
    return merged_into, turns.only(~(only_way_on | only_way_in))


def _numbers(
    node: np.ndarray, merged_into: np.ndarray, at_zone: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The graph's node for each side, and the network's node for each that the graph adds.

    At each node the zone, or else the first side, keeps the node's own number.
    """
    unmerged = np.flatnonzero((merged_into == np.arange(len(node))) & ~at_zone)
    firsts = unmerged[np.unique(node[unmerged], return_index=True)[1]]
    heirs = firsts[~np.isin(node[firsts], node[at_zone])]
    added = np.setdiff1d(unmerged, heirs)
    number = node.copy()
    number[added] = nodes + np.arange(len(added))
    return number[merged_into], node[added]


def _moved(ends: np.ndarray, sides: _Sides, number: np.ndarray) -> np.ndarray:
    """The links' ends, with those at split nodes moved to the ``number`` of their side."""
    moved = sides.of_link >= 0
    ends = ends.copy()
    ends[moved] = number[sides.of_link[moved]]
    return ends


def _pair_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One integer for each pair, which sorts as the pairs do."""
    return first * 2**32 + second

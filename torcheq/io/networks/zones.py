"""Which nodes are zones, and whether routes may pass through them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ...errors import InputError, some
from ...network import LINK_FIELDS, Network
from ...numerics.deferred import csgraph, sparse
from ..labels import Index
from ..source import Source
from ..tables.table import Table
from .directions import extended


def listed_zones(zones: Any, network: Network, source: Source) -> list[int]:
    """The nodes that the user named as zones: by their ids, or as a count n for nodes 1 to n."""
    if isinstance(zones, int | np.integer):
        if not 0 < zones <= network.num_nodes:
            raise source.error(f"zones is {zones:,}, but there are {network.num_nodes:,} nodes.")
        zones = range(1, zones + 1)
    if isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError(f"zones must be a list of node ids, not {type(zones).__name__}.")
    ids = zones.tolist() if hasattr(zones, "tolist") else list(zones)
    if not ids or not all(isinstance(id, Hashable) for id in ids):
        raise InputError("zones must be a list of one or more node ids.")
    nodes = Index(network.node_ids).find(ids)
    if unknown := [id for id, node in zip(ids, nodes, strict=True) if node < 0]:
        raise source.error(f"zone {some(unknown)} is not a node: no link starts or ends there.")
    if len(repeats := np.flatnonzero(np.bincount(nodes) > 1)):
        raise InputError(f"zones names {some([network.node_ids[n] for n in repeats])} twice.")
    return nodes.tolist()


def with_zones(network: Network, nodes: Sequence[int], ids: Sequence[Hashable] = ()) -> Network:
    """Zones at these nodes, which lend them their ids unless others are given."""
    return network.replace(
        zone_nodes=torch.from_numpy(np.array(nodes, dtype=np.int64)),
        zone_ids=tuple(ids or (network.node_ids[node] for node in nodes)),
    )


def with_closed(network: Network, closed: np.ndarray) -> Network:
    return network.replace(closed=torch.from_numpy(closed))


def zone_mask(network: Network) -> np.ndarray:
    return np.isin(np.arange(network.num_nodes), network.zone_nodes.numpy())


def are_centroids(network: Network) -> bool:
    """Whether the zones look like centroids, which only stand for where trips start and end.

    They do if no link joins two of them, and closing them all cuts none off from the main roads.
    """
    tail, head, zones = network.tail.numpy(), network.head.numpy(), zone_mask(network)
    if zones.all() or (zones[tail] & zones[head] & (tail != head)).any():
        return False

    def graph(start: np.ndarray, end: np.ndarray, kept: np.ndarray) -> sparse.csr_array:
        ends = start[kept].astype(np.int32), end[kept].astype(np.int32)
        return sparse.csr_array((np.ones(kept.sum()), ends), shape=(len(zones), len(zones)))

    parts = csgraph.connected_components(graph(tail, head, ~zones[tail]), connection="strong")[1]
    hub = np.argmax((parts == np.bincount(parts[~zones]).argmax()) & ~zones)
    for start, end in (tail, head), (head, tail):
        reached = csgraph.breadth_first_order(graph(start, end, ~zones[start]), hub, True, False)
        if not np.isin(end[zones[end]], reached).all():
            return False
    return True


def can_be_passed(network: Network) -> bool:
    """Whether a zone's node offers a way from one node to another, so that closing it matters."""
    tail, head, zones = network.tail.numpy(), network.head.numpy(), zone_mask(network)
    inner = np.intersect1d(head[zones[head]], tail[zones[tail]])
    pairs = np.unique(np.concatenate([[tail, head], [head, tail]], axis=1), axis=1)
    return bool((np.bincount(pairs[0], minlength=len(zones))[inner] > 1).any())


def warn_if_centroids(network: Network, source: Source) -> None:
    """For a file that leaves its zones open by saying nothing."""
    if can_be_passed(network) and are_centroids(network):
        source.warn(
            "routes may pass through the zones' nodes, though they look like centroids. "
            "Choose with through_zones=False or True."
        )


def with_areas(network: Network, members: dict[Hashable, list[int]], table: Table) -> Network:
    """Zones of one node or many. One of many gets a closed centroid, joined to each at no cost."""
    areas = {zone: nodes for zone, nodes in members.items() if len(nodes) > 1}
    centroids = {zone: network.num_nodes + place for place, zone in enumerate(areas)}
    if areas:
        network = _with_centroids(network, areas, centroids, table)
    nodes = [centroids.get(zone, nodes[0]) for zone, nodes in members.items()]
    return with_zones(network, nodes, list(members))


def _with_centroids(
    network: Network, areas: dict[Hashable, list[int]], centroids: dict[Hashable, int], table: Table
) -> Network:
    node_ids = extended(network.node_ids, [f"zone {zone}" for zone in areas], table)
    ends = [(centroids[zone], node) for zone, nodes in areas.items() for node in nodes]
    ends += [(head, tail) for tail, head in ends]
    table.source.warn(
        f"zone {some(list(areas))} has several nodes, so it was given a centroid. "
        f"{len(ends):,} connectors that cost nothing were added after the file's links."
    )

    def appended(values: torch.Tensor, more: Any) -> torch.Tensor:
        return torch.cat([values, values.new_tensor(more)])

    fields: dict[str, Any] = {
        name: appended(getattr(network, name), [np.inf if name == "capacity" else 0] * len(ends))
        for name in LINK_FIELDS
    }
    if (points := network.coordinates) is not None:
        middles = [points[nodes].nanmean(0).tolist() for nodes in areas.values()]
        fields["coordinates"] = appended(points, middles)
    for name, value in ("link_type", "connector"), ("allowed_uses", None):
        if (values := getattr(network, name)) is not None:
            fields[name] = values + (value,) * len(ends)
    names = [f"{node_ids[tail]} to {node_ids[head]}" for tail, head in ends]
    return network.replace(
        tail=appended(network.tail, [tail for tail, _ in ends]),
        head=appended(network.head, [head for _, head in ends]),
        closed=appended(network.closed, [True] * len(areas)),
        node_ids=node_ids,
        link_ids=extended(network.link_ids, names, table),
        **fields,
    )

"""Trips that no route can carry, which are refused, or dropped with a warning.

Dropped trips are those that were stated and are not made. A gravity model with totals at both ends
keeps every departure that has a route, and scales the arrivals to match.

Fixed trips and totals must be made at any cost, so the surplus of a class that loses some is −∞.
Without that, leaving trips out would show as a saving. Elastic trips have a finite worth, and their
model makes none where there is no route.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..demand.model import DemandModel
from ..demand.purpose import Scheduled
from ..errors import InputError, Message, Option, Part, some, warn
from ..network import Network, name_link, name_turn
from ..network.expanded import roads_of
from ..network.uses import barred_links
from ..numerics.deferred import csgraph, sparse
from ..numerics.inputs import inputs_of
from ..problem import Segment

# A message names this many pairs of zones.
NAMED_PAIRS = 5

Causes = Callable[[int, int], Message]  # why an origin has no route to a destination


class Routable(NamedTuple):
    """What routes can carry of one class's demand.

    Attributes:
        model: the class's model, without the rest.
        dropped: the trips that were left out of each sample, as the user counts them.
        stranded: a mask of the samples in which fixed trips or totals were left out or moved, so
            that the surplus is −∞. None if there are none.
    """

    model: DemandModel
    dropped: np.ndarray
    stranded: Tensor | None


def routable(
    network: Network, segment: Segment | Scheduled, routed: Tensor, unreachable: str, why: Causes
) -> Routable:
    """The part of a class's or a purpose's demand that the ``routed`` pairs can carry.

    Unless ``unreachable`` is ``"drop"``, any other part is an error, which says ``why``.
    """
    stated = segment.model
    origins = stated.origins
    sizes = segment.pce.flatten().tolist()
    dropped = np.zeros(len(sizes))
    if (origins.ranks == 1 and routed.all()) or not _has_valid_amounts(stated):
        return Routable(stated, dropped, None)  # the model's own check names an invalid value

    reachable = stated.reachable(routed)
    kept = reachable.rebalanced(routed, stated) if unreachable == "drop" else reachable
    left = _amounts(reachable)
    lost = [given * (rest == 0) for given, rest in zip(_amounts(stated), left, strict=True)]
    moved = _amounts(kept)[-1] != left[-1]
    any_lost = torch.cat([amounts.flatten(1) for amounts in lost], 1).any(1)
    affected = origins.max((any_lost | moved.flatten(1).any(1)).long())

    for sample in affected.nonzero().flatten().tolist():
        vehicles = [amounts[sample] / sizes[sample] for amounts in lost]
        if vehicles[0].dim() == 2:
            dropped[sample] = _report_pairs(network, segment, vehicles[0], unreachable, why)
        else:
            dropped[sample] = _report_zones(network, segment, vehicles, moved[sample], unreachable)
    if stated.optional or not affected.any():
        return Routable(stated, dropped, None)
    return Routable(kept, dropped, affected.bool().view(segment.pce.shape))


def _amounts(model: DemandModel) -> list[Tensor]:
    """The model's tensors that count trips, by zone or by pair, each with one sample axis."""
    return [
        found.tensor.reshape(-1, *found.tensor.shape[-found.dims :])
        for found in inputs_of(model)
        if found.name in model._amounts
    ]


def _has_valid_amounts(model: DemandModel) -> bool:
    valid = [((amounts >= 0) & amounts.isfinite()).all() for amounts in _amounts(model)]
    return bool(model.origins.min(torch.stack(valid).all().long()))


def _report_pairs(
    network: Network, segment: Segment | Scheduled, lost: Tensor, unreachable: str, why: Causes
) -> float:
    """Refuse or warn of the ``lost`` trips ``[origins, zones]``, and give their number."""
    origins = segment.model.origins
    count = origins.sum(lost.sum()).item()
    pairs = lost.nonzero()
    named = [origins.pairs.ends(*place) for place in pairs[:NAMED_PAIRS].tolist()]
    names = [
        f"zone {network.zone_ids[origins.rows[row]]} to zone {network.zone_ids[column]}"
        for row, column in named
    ]
    names = [name for of_rank in origins.collect(names) for name in of_rank]
    listed = some(names, sum(origins.collect(len(pairs))), NAMED_PAIRS)
    fault = Message(f"{count:,.6g} trips{segment.owner} have no route: {listed}.")
    if origins.ranks == 1:
        causes = why(*map(int, named[0]))
        fault = Message(fault, " ", causes) if causes.parts else fault

    if segment.model.optional:
        warn(fault, " The demand model makes none there.")
    elif unreachable == "drop":
        warn(fault, " They were dropped.")
    else:
        raise _refusal(fault)
    return count


def _report_zones(
    network: Network,
    segment: Segment | Scheduled,
    lost: Sequence[Tensor],
    moved: Tensor,
    unreachable: str,
) -> float:
    """Refuse or warn of totals that routes cannot meet, and give the number of trips lost.

    Args:
        lost: the totals ``[zones]`` that have no route, and with both ends then the arrivals.
        moved: a mask of the zones whose arrivals were scaled because too few trips can reach them,
            or too many.
    """

    def zones(mask: Tensor) -> str:
        return some([network.zone_ids[zone] for zone in mask.nonzero().flatten().tolist()])

    def no_route(count: float, mask: Tensor) -> str:
        return f"{count:,.6g} trips{segment.owner} have no route: those of zone {zones(mask)}."

    counts = [totals.sum().item() for totals in lost]
    if unreachable != "drop":
        fault = no_route(max(counts), torch.stack([*lost]).any(0))
        raise _refusal(f"No matrix meets the totals. {fault}")
    sentences = []
    if counts[0]:
        sentences.append(f"{no_route(counts[0], lost[0])} They were dropped.")
    if len(lost) > 1 and counts[1]:
        sentences.append(
            f"No route leads to the {counts[1]:,.6g} arrivals{segment.owner} of zone "
            f"{zones(lost[1])}."
        )
    if len(lost) > 1 and any(counts):
        sentences.append("The other zones' arrivals were scaled to match the departures.")
    if moved.any():
        sentences.append(
            f"Routes cannot meet the arrivals{segment.owner} of zone {zones(moved)}, so those were "
            "scaled to the departures that can reach them."
        )
    warn(" ".join(sentences))
    return counts[0]


def _refusal(fault: Part) -> InputError:
    return InputError(fault, " Connect those zones, or pass ", Option("unreachable", "drop"), ".")


def obstacles(
    network: Network, origin: int, destination: int, name: str | None, closed: Tensor | None = None
) -> Message:
    """Why two zones have no route, although roads join them. It is empty if no roads do.

    It names the centroids, closed links and banned turns on the way that has the fewest.

    Args:
        origin, destination: count zones from 0.
        closed: the links that the class ``name`` may not use, ``[..., links]``. By default they are
            those that the network closes, or that its ``allowed_uses`` bar.
    """
    roads = roads_of(network)
    barred = np.array(barred_links(roads, name))
    is_open = np.ones_like(barred)
    if roads.open_links is not None:
        is_open = roads.open_links.reshape(-1, roads.num_links).all(0).numpy(force=True)
    if closed is None:
        bans = _banned_turns(network, None)
        shut = barred | ~is_open
    else:
        shut = closed.reshape(-1, network.num_links).any(0).numpy(force=True)
        bans = _banned_turns(network, shut)
        shut = shut[: roads.num_links]
    start, end = roads.zone_nodes[[origin, destination]].tolist()
    tail = roads.tail.numpy(force=True)
    leaves_centroid = roads.closed.numpy(force=True)[tail] & (tail != start)
    # A closed link is the likelier cause, since a centroid's connectors offer many short cuts.
    way = _shortest_path(roads, 1e-9 + shut + 1e6 * leaves_centroid, start, end)

    causes: list[Part] = []
    if nodes := [roads.node_ids[tail[link]] for link in way if leaves_centroid[link]]:
        text = f"Routes may not pass centroid {some(nodes)}. To let them, read the network with "
        causes.append(Message(text, Option("through_zones", True), "."))
    if links := [name_link(roads, link) for link in way if barred[link]]:
        who = "trips without a class, which count as cars" if name is None else f"class {name!r}"
        uses = roads.allowed_uses or ()
        admitted = sorted({use for link in way if barred[link] for use in uses[link] or ()})
        causes.append(f"allowed_uses closes {some(links)} to {who}, and names {some(admitted)}.")
    if links := [name_link(roads, link) for link in way if not is_open[link]]:
        causes.append(f"open_links closes {some(links)}.")
    by_class = shut & is_open & ~barred
    if links := [name_link(roads, link) for link in way if by_class[link]]:
        causes.append(f"The closed_links of class {name!r} include {some(links)}.")
    if turns := [name_turn(roads, *turn) for turn in pairwise(way) if turn in bans]:
        causes.append(f"There is a ban on {some(turns)}.")
    return Message(*causes[:1], *(Message(" ", cause) for cause in causes[1:]))


def _banned_turns(network: Network, shut: np.ndarray | None) -> set[tuple[int, ...]]:
    """The two links of each banned turn. ``shut`` is a mask of the network's closed links."""
    if network._expanded is not None:
        # On an expanded network, a banned turn has no turn link, or one that is shut.
        turns, roads = network._expanded
        listed = [] if shut is None else turns.expansion.turn[shut[roads.num_links :]]
        links = turns.links[turns.banned | np.isin(np.arange(len(turns.links)), listed)]
        return set(map(tuple, links.tolist()))
    if network.turn_links is None or not len(network.turn_links):
        return set()
    banned = network.turn_penalty.isinf().reshape(-1, len(network.turn_links)).any(0)
    return set(map(tuple, network.turn_links[banned].tolist()))


def _shortest_path(network: Network, costs: np.ndarray, start: int, end: int) -> list[int]:
    """The links of a shortest path that heeds nothing but their costs. It is empty if none is."""
    tails = network.tail.tolist()
    heads = network.head.tolist()
    # The dearest go in first, so that the cheapest of parallel links is kept.
    link_between = {(tails[link], heads[link]): link for link in np.argsort(-costs).tolist()}
    ends = np.array(list(link_between), dtype=np.int32).T
    weights = costs[list(link_between.values())]
    graph = sparse.csr_array((weights, ends), shape=(network.num_nodes, network.num_nodes))
    _, predecessors = csgraph.dijkstra(graph, indices=start, return_predecessors=True)
    nodes = [end]
    while predecessors[nodes[-1]] >= 0:
        nodes.append(int(predecessors[nodes[-1]]))
    return [link_between[step] for step in pairwise(reversed(nodes))]

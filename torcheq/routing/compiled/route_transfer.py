"""Routes that were found on one graph, as routes on another."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Flags, Ints
from ...network.graph import Graph
from .route_arrays import sums_and_firsts
from .route_set import RouteSet
from .route_stack import link_salts


class Renumbering(NamedTuple):
    """The place in ``graph`` of each link and each zone of another graph, or −1 if it has none."""

    graph: Graph
    links: Ints
    zones: Ints


def transferred(routes: RouteSet, onto: Renumbering) -> RouteSet:
    """The routes that still connect their zones. A pair's trips go to those that it has left.

    Where a route has a gap that one link closes, it takes that link. So it survives a link being
    replaced, and a junction getting or losing its turn links.
    """
    graph, old = onto.graph, routes.to_arrays()
    origin, destination = (onto.zones[old[f"route_{x}"]] for x in ("origin", "destination"))
    kept = (origin >= 0) & (destination >= 0)
    user, share = old["route_class"][kept].astype(np.int64), old["route_share"][kept]
    origin, destination, end = origin[kept], destination[kept], old["route_end"][kept]
    steps = _Steps(old["step_parent"].astype(np.int64), onto.links[old["step_link"]])
    ends = graph.origins.numpy()[origin], graph.destinations.numpy()[destination]
    steps, end, whole = _joined(graph, steps, end, *ends)

    pair = ((user * graph.num_zones + origin) * graph.num_zones + destination)[whole]
    key = sums_and_firsts(steps.parent, link_salts(graph)[steps.link])[0][end[whole]]
    chosen, share = _merged(pair, key, share[whole])
    chosen = np.flatnonzero(whole)[chosen]
    steps, number = steps.only(steps.leading_to(end[chosen]))
    arrays: dict[str, Any] = {
        "step_parent": steps.parent,
        "step_link": steps.link,
        "route_class": user[chosen],
        "route_origin": origin[chosen],
        "route_destination": destination[chosen],
        "route_end": number[end[chosen]],
        "route_share": share,
    }
    return RouteSet.from_arrays(arrays | {"classes": old["classes"]}, graph)


class _Steps(NamedTuple):
    """As ``route_arrays`` has them: each adds a link to an earlier one, or to −1 at the origin."""

    parent: Ints
    link: Ints

    def only(self, kept: Flags) -> tuple["_Steps", Ints]:
        """Without the others, and the number of the last kept step on the way to each old one."""
        last = np.append(np.where(kept, np.arange(len(kept)), self.parent), -1)
        while not np.array_equal(further := last[last], last):
            last = further
        number = np.append(kept.cumsum() - 1, -1)[last]
        return _Steps(number[self.parent[kept]], self.link[kept]), number

    def leading_to(self, ends: Ints) -> Flags:
        used, above = np.zeros(len(self.parent) + 1, bool), np.append(self.parent, -1)
        used[ends] = True
        while (above >= 0).any():  # each round doubles how far back a step has looked
            used[above[used]], above = True, above[above]
        return used[:-1]


def _joined(
    graph: Graph, steps: _Steps, end: Ints, source: Ints, sink: Ints
) -> tuple[_Steps, Ints, Flags]:
    """Steps without the links that are gone, the routes' ends, and which routes have no gap."""
    tail, head = graph.tail.numpy(), graph.head.numpy()
    first = sums_and_firsts(steps.parent, steps.link)[1]
    sources = np.full(len(first), -1)
    sources[first[end]] = source
    sources, kept = sources[first], steps.link >= 0
    (parent, link), number = steps.only(kept)

    # Each step, and each route's arrival, is preceded by a place for the link that closes a gap.
    before, link = np.append(parent, number[end]), np.append(link, np.full(len(end), -1))
    reached = np.append(head[link[: len(parent)]], -1)[before]
    reached = np.where(before < 0, np.append(sources[kept], source), reached)
    needed = np.append(tail[link[: len(parent)]], sink)
    bridge = _link_between(graph, reached, needed)
    places = np.arange(len(link))
    parents = np.stack([np.where(before < 0, -1, 2 * before + 1), 2 * places], 1).ravel()
    doubled = _Steps(parents, np.stack([bridge, link], 1).ravel())
    gaps = ((reached != needed) & (bridge < 0)).repeat(2).astype(np.int64)
    last = 2 * places[len(parent) :] + 1
    whole = sums_and_firsts(parents, gaps)[0][last] == 0
    steps, number = doubled.only(doubled.link >= 0)
    return steps, number[last], whole & (number[last] >= 0)


def _link_between(graph: Graph, tails: Ints, heads: Ints) -> Ints:
    """A link from each of some nodes to another node, or −1."""
    keys = graph.tail.numpy() * graph.num_nodes + graph.head.numpy()
    order, wanted = keys.argsort(kind="stable"), tails * graph.num_nodes + heads
    links = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where((keys[links] == wanted) & (tails != heads), links, -1)


def _merged(pair: Ints, key: Ints, share: Any) -> tuple[Ints, Any]:
    """One of each set of routes that have become the same, and shares that add up to 1."""
    order = np.lexsort((key, pair))
    new = np.ones(len(order), bool)
    new[1:] = (np.diff(pair[order]) != 0) | (np.diff(key[order]) != 0)
    chosen, share = order[new], np.bincount(new.cumsum() - 1, share[order]).astype(float)
    chosen, share = chosen[share > 0], share[share > 0]
    group = np.unique(pair[chosen], return_inverse=True)[1]
    return chosen, share / np.bincount(group, share)[group]

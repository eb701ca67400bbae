"""Routes as plain arrays, for storing. The layout owes nothing to how the solver cuts up its work.

Routes from one origin share their beginnings, so they are stored as steps that extend one another:

==================== ==============================================================================
``step_parent``      the earlier step that each step extends, or -1 if it leaves the origin
``step_link``        the link that it adds
``route_class``      each route's user class, counted from 0
``route_origin``     its origin zone
``route_destination`` its destination zone
``route_end``        its last step
``route_share``      the part of its pair's trips that it carries
``classes``          the number of user classes
==================== ==============================================================================
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...kernels.jit import Ints
from ...kernels.routes.forest import Forest
from ...network.graph import Graph

if TYPE_CHECKING:
    from .route_set import RouteSet

Arrays = Mapping[str, NDArray[Any]]

_STEPS = ("step_parent", "step_link")
_ROUTES = ("route_class", "route_origin", "route_destination", "route_end", "route_share")


def to_arrays(routes: RouteSet) -> dict[str, NDArray[Any]]:
    columns, offset = [], 0
    for user, origins, forest in routes.parts:
        rows = np.arange(len(origins))
        root = np.repeat(forest.first_step[:-1], np.diff(forest.first_step))
        real = np.arange(len(root)) != root
        place = np.where(real, offset + real.cumsum() - 1, -1)
        row = np.repeat(rows, np.diff(forest.first_route))
        steps = (place[root + forest.parent][real], forest.link[real])
        ends = place[forest.first_step[row] + forest.end]
        pairs = (np.full(len(row), user), origins.start + row, forest.destination)
        columns.append((*steps, *pairs, ends, forest.share))
        offset += int(real.sum())
    whole = np.int32 if offset < 2**31 else np.int64
    arrays = {
        name: np.concatenate(column).astype(float if name == "route_share" else whole)
        for name, column in zip(_STEPS + _ROUTES, zip(*columns, strict=True), strict=True)
    }
    return arrays | {"classes": np.array(routes.classes)}


def from_arrays(arrays: Arrays, empty: RouteSet, salts: Ints) -> RouteSet:
    """The routes in arrays that may have been damaged, cut up as ``empty`` is."""
    graph = empty.graph
    _require(_well_formed(arrays, empty), "an array is missing, or an index is out of range")
    parent, link = (arrays[name].astype(np.int64) for name in _STEPS)
    user, origin, destination, end = (arrays[name].astype(np.int64) for name in _ROUTES[:4])
    key, first = sums_and_firsts(parent, salts[link])
    row = user * graph.num_zones + origin
    row_of_first = np.full(len(parent), -1)
    row_of_first[first[end]] = row
    step_row = row_of_first[first]
    _require(
        _connected(graph, parent, link, first, (origin, destination, end)), "a route is broken"
    )
    _require((step_row[end] == row).all(), "two origins share a step")
    _require(len(np.unique(end)) == len(end), "a route is listed twice")
    pair = np.unique(row * graph.num_zones + destination, return_inverse=True)[1]
    share = arrays["route_share"].astype(float)
    whole = np.abs(np.bincount(pair, share) - 1) < 1e-9
    _require((share >= 0).all() and whole.all(), "a pair's shares do not add up to 1")

    # Put each row's steps together, behind a root of its own.
    rows = empty.classes * graph.num_zones
    steps = np.argsort(step_row, kind="stable")[(step_row < 0).sum() :]
    first_step = np.concatenate([[0], (np.bincount(step_row[steps], minlength=rows) + 1).cumsum()])
    place, local = np.arange(len(steps)) + step_row[steps] + 1, np.zeros(len(parent) + 1, np.uint32)
    local[steps] = place - first_step[step_row[steps]]
    parents, links = np.zeros((2, first_step[-1]), np.uint32)
    parents[place], links[place] = local[parent[steps]], link[steps]
    order = np.lexsort((key[end], pair))
    first_route = np.searchsorted(row[order], np.arange(rows + 1))
    columns = [x[order] for x in (destination.astype(np.uint32), local[end], share, key[end])]

    def forest(user: int, origins: range) -> Forest:
        low, high = (user * graph.num_zones + zone for zone in (origins.start, origins.stop))
        own_steps, own_routes = (slice(x[low], x[high]) for x in (first_step, first_route))
        firsts = (x[low : high + 1] - x[low] for x in (first_step, first_route))
        of_routes = (x[own_routes] for x in columns)
        return Forest._make([*firsts, parents[own_steps], links[own_steps], *of_routes])

    parts = tuple(p._replace(forest=forest(p.user, p.origins)) for p in empty.parts)
    return replace(empty, parts=parts)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"The stored routes are damaged: {fault}.")


def _well_formed(arrays: Arrays, empty: RouteSet) -> bool:
    for names in (_STEPS, _ROUTES):
        if any(name not in arrays or arrays[name].ndim != 1 for name in names):
            return False
        if len({len(arrays[name]) for name in names}) > 1:
            return False
    zones, steps = empty.graph.num_zones, len(arrays["step_link"])
    limits = (np.arange(steps), empty.graph.num_links, empty.classes, zones, zones, steps)
    return arrays["route_share"].dtype.kind == "f" and all(
        arrays[name].dtype.kind in "iu"
        and ((arrays[name] >= -(name == "step_parent")) & (arrays[name] < limit)).all()
        for name, limit in zip(_STEPS + _ROUTES, limits, strict=False)
    )


def sums_and_firsts(parent: Ints, values: Ints) -> tuple[Ints, Ints]:
    """Each step's sum of ``values`` from its origin, and its first step, by pointer jumping."""
    sums = np.where(parent < 0, 0, values)
    first = np.where(parent < 0, np.arange(len(parent)), parent)
    while (parent[first] >= 0).any():
        sums, first = sums + sums[first], first[first]
    return sums + values[first], first


def _connected(
    graph: Graph, parent: Ints, link: Ints, first: Ints, routes: tuple[Ints, Ints, Ints]
) -> bool:
    origin, destination, end = routes
    tail, head = graph.tail.numpy()[link], graph.head.numpy()[link]
    return bool(
        ((parent < 0) | (head[parent] == tail)).all()
        and (tail[first[end]] == graph.origins.numpy()[origin]).all()
        and (head[end] == graph.destinations.numpy()[destination]).all()
    )

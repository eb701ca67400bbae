"""Routes as the rows of a sparse matrix, which is how a linear program takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...deferred import sparse
from ...kernels.jit import Flags, Floats, Ints
from ...network.graph import Graph
from ...routing.compiled.route_set import RouteSet


class Columns(NamedTuple):
    """Routes of all classes.

    Attributes:
        pair: each route's place in a flattened ``[classes, zones, zones]``.
        links: ``[routes, classes × links]``. Each row lists its links in the order of travel, so
            its indices must never be sorted. A trip within its zone has an empty row.
    """

    pair: Ints
    links: sparse.csr_array

    @classmethod
    def of(cls, routes: RouteSet) -> Columns:
        arrays = {name: x.astype(np.int64) for name, x in routes.to_arrays().items()}
        user, graph = arrays["route_class"], routes.graph
        # Walk every route back from its end at once.
        route, step, layers = np.arange(len(user)), arrays["route_end"], []
        lengths = np.zeros(len(user), np.int64)
        while len(route):
            layers.append((route, arrays["step_link"][step]))
            lengths[route] += 1
            step = arrays["step_parent"][step]
            route, step = route[step >= 0], step[step >= 0]
        ends, links = lengths.cumsum(), np.empty(lengths.sum(), np.int64)
        for back, (route, link) in enumerate(layers, 1):
            links[ends[route] - back] = user[route] * graph.num_links + link
        zones, shape = graph.num_zones, (len(user), routes.classes * graph.num_links)
        pair = (user * zones + arrays["route_origin"]) * zones + arrays["route_destination"]
        return cls(pair, sparse.csr_array((np.ones(len(links)), links, np.r_[0, ends]), shape))

    @classmethod
    def best(cls, graph: Graph, costs: Floats, wanted: Flags, engine: str) -> Columns:
        """A best route for each ``wanted`` pair ``[classes, zones, zones]``."""
        within = np.eye(graph.num_zones, dtype=bool)
        none = RouteSet.empty(graph, len(costs))
        found = none.extended(costs, wanted & ~within, engine)
        staying = np.flatnonzero(wanted & within)
        return cls.of(found).joined(cls(staying, sparse.csr_array((len(staying), costs.size))))

    def joined(self, other: Columns) -> Columns:
        links = sparse.vstack([self.links, other.links], "csr")
        return Columns(np.r_[self.pair, other.pair], links)

    def only(self, kept: Flags) -> Columns:
        return Columns(self.pair[kept], self.links[kept])

    def to_routes(self, graph: Graph, trips: Floats) -> RouteSet:
        """The routes that carry ``trips``, as a warm start and select-link analysis take them."""
        used = (trips > 0) & (np.diff(self.links.indptr) > 0)
        (pair, links), trips = self.only(used), trips[used]
        parent = np.arange(links.nnz) - 1
        parent[links.indptr[:-1]] = -1
        row, destination = np.divmod(pair, graph.num_zones)
        arrays = {
            "classes": np.array(links.shape[1] // graph.num_links),
            "step_parent": parent,
            "step_link": links.indices % graph.num_links,
            "route_class": row // graph.num_zones,
            "route_origin": row % graph.num_zones,
            "route_destination": destination,
            "route_end": links.indptr[1:] - 1,
            "route_share": trips / np.bincount(pair, trips)[pair],
        }
        return RouteSet.from_arrays(arrays, graph)

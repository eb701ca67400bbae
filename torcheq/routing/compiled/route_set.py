"""The routes of every class and pair, and the share of the pair's trips on each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ... import threads
from ...errors import InputError
from ...kernels.jit import Flags, Floats, Ints
from ...kernels.routes import cycles
from ...kernels.routes import forest as forests
from ...kernels.routes.forest import Forest, empty_forest, trimmed
from ...kernels.routes.revision import Request, revise
from ...network.graph import Graph
from ..routes import RouteShares
from ..tensor.sweeps import Links, best_potentials
from . import route_arrays
from .best import as_array
from .hierarchy import Engine, blocks, dijkstra

R = TypeVar("R")


class Part(NamedTuple):
    """The routes of one class from a run of origins: the work of one thread."""

    user: int
    origins: range
    forest: Forest

    @property
    def rows(self) -> tuple[int, slice]:
        """Where the part is in an array ``[classes, zones, ...]``."""
        return self.user, slice(self.origins.start, self.origins.stop)


class Search(NamedTuple):
    """What a search finds. ``least_cost`` is Σ trips × skim.

    ``rerouted`` counts the pairs whose trips it had to move, as they had no open route.
    """

    routes: RouteSet
    skims: Tensor
    least_cost: float
    rerouted: int


@dataclass(frozen=True, eq=False)
class RouteSet(RouteShares):
    """Routes with shares rather than flows, so that they serve any demand. It is immutable."""

    graph: Graph
    classes: int
    parts: tuple[Part, ...]

    @classmethod
    def empty(cls, graph: Graph, classes: int) -> RouteSet:
        cut = [(user, block) for user in range(classes) for block in blocks(graph)]
        return cls(graph, classes, tuple(Part(*at, empty_forest(len(at[1]))) for at in cut))

    @classmethod
    def from_arrays(cls, arrays: route_arrays.Arrays, graph: Graph) -> RouteSet:
        """The inverse of :meth:`to_arrays`. Damage is an ``InputError``."""
        classes = np.asarray(arrays.get("classes", 0))
        if classes.shape or classes.dtype.kind not in "iu" or not 0 < classes < 10_000:
            raise InputError("The stored routes are damaged: the number of classes is wrong.")
        return route_arrays.from_arrays(arrays, cls.empty(graph, int(classes)), link_salts(graph))

    def to_arrays(self) -> route_arrays.Arrays:
        """The routes in the layout that ``route_arrays`` describes."""
        return route_arrays.to_arrays(self)

    def __reduce__(self) -> tuple[object, ...]:
        # A pickle holds the stable layout, so that it outlives any change to the kernels.
        return RouteSet.from_arrays, (self.to_arrays(), self.graph)

    def __deepcopy__(self, memo: object) -> RouteSet:
        return self

    def each(self, task: Callable[[Part], R]) -> list[R]:
        return threads.each(task, self.parts)

    def load(self, demand: Tensor) -> Tensor:
        trips, total = as_array(demand), np.zeros((self.classes, self.graph.num_links))

        def task(part: Part) -> Floats:
            flows = np.zeros(self.graph.num_links)
            forests.load(part.forest, trips[part.rows], flows)
            return flows

        for part, flows in zip(self.parts, self.each(task), strict=True):
            total[part.user] += flows
        return torch.from_numpy(total)

    def along(self, values: Tensor) -> Tensor:
        links, means = as_array(values), np.zeros((self.classes, *[self.graph.num_zones] * 2))
        self.each(lambda part: forests.average(part.forest, links[part.user], means[part.rows]))
        return torch.from_numpy(means)

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        graph, trips = self.graph, as_array(demand)
        ends = graph.tail.numpy(), graph.head.numpy()
        links = cycles.SaltedLinks(*ends, link_salts(graph), graph.num_nodes)

        def task(part: Part) -> tuple[Ints, ...]:
            forest = part.forest
            origin = np.repeat(np.arange(len(part.origins)), np.diff(forest.first_route))
            carried = forest.share * trips[part.rows][origin, forest.destination]
            signatures, lengths, members = cycles.find(forest, carried, links)
            columns = np.where(members < 0, ~members, members) + part.user * graph.num_links
            return signatures + part.user, lengths, columns, np.where(members < 0, -1.0, 1.0)

        keys, lengths, columns, signs = map(np.concatenate, zip(*self.each(task), strict=True))
        shape = (len(lengths), self.classes * graph.num_links)
        found = sparse.csr_array((signs, columns, np.append(0, lengths.cumsum())), shape)
        return found[np.sort(np.unique(keys, return_index=True)[1])]

    def search(
        self, costs: Tensor, wanted: Flags, demand: Tensor, engine: str, slight: float = 0.0
    ) -> Search:
        """Skim at these costs, and give each ``wanted`` pair of distinct zones a best route.

        A known route that is dearer by no more than the share ``slight`` will do.
        """
        graph, trips, skims = self.graph, as_array(demand), np.empty(demand.shape)
        # Without a hierarchy the nodes keep their numbers, as the scatter engine has them.
        prepared = Engine.of(graph) if engine == "auto" else graph.derived("dijkstra", dijkstra)
        metrics, salts = threads.each(prepared.metric, list(as_array(costs))), link_salts(graph)

        def task(part: Part) -> tuple[Part, float, int]:
            old, rows, count = part.forest, part.rows, len(part.origins)
            steps, routes = len(old.link) + count * graph.num_nodes, len(old.end) + skims[rows].size
            new, distances = empty_forest(count, steps, routes), np.empty((0, 0))
            if engine == "scatter":
                links = Links.on(graph, costs.device, part.origins)
                distances = as_array(best_potentials(links, costs[part.user, :, None])[0].T)
            matrices = wanted[rows], trips[rows], skims[rows]
            request = Request(part.origins.start, *matrices, salts, slight, distances)
            found = revise(prepared.roads, metrics[part.user], request, old, new)
            return part._replace(forest=trimmed(new)), *found

        parts, least_costs, rerouted = zip(*self.each(task), strict=True)
        revised = replace(self, parts=parts)
        return Search(revised, torch.from_numpy(skims), sum(least_costs), sum(rerouted))

    def with_shares(self, shares: list[Floats]) -> RouteSet:
        """The same routes, with new shares for each part."""
        parts = zip(self.parts, shares, strict=True)
        return replace(
            self, parts=tuple(p._replace(forest=p.forest._replace(share=s)) for p, s in parts)
        )


def link_salts(graph: Graph) -> Ints:
    """A random number for each link, small enough that a route's sum keeps its order."""

    def draw(graph: Graph) -> Ints:
        return np.random.default_rng(0).integers(-(2**56), 2**56, graph.num_links)

    return graph.derived("salts", draw)

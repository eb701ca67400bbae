"""The routes of every class and pair, and the share of the pair's trips on each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import InputError
from ..kernels import cycle_basis as cycles
from ..kernels import forest as forests
from ..kernels.forest import Forest, Target, Task, empty_forests, transfer, trimmed
from ..kernels.jit import Flags, Floats, Ints
from ..kernels.revision import Request, revise
from ..kernels.shortest_paths import Metric, Roads
from ..kernels.stars import grouped
from ..network.graph import Graph
from ..numerics import threads
from ..numerics.deferred import sparse
from .compiled.best import Engine, as_array, blocks, dijkstra
from .routes import RouteShares
from .store import RouteStore
from .tensor.sweeps import Links, best_potentials

# The routes of a batch, laid out so that one call of a kernel serves many samples.

R = TypeVar("R")

LEAST_RUN = 15_000  # the samples × origins × links that are worth handing to a thread


class Part(NamedTuple):
    """The routes of one class from a run of origins."""

    user: int
    origins: range
    forest: Forest


@dataclass(frozen=True, eq=False)
class HostRoutes(RouteStore):
    """Each sample's ``RouteSet``, with each part's forests in a stack. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are ``[samples, classes, zones, zones]``. A
    tensor for a stack of one may do without the first dimension.
    """

    graph: Graph
    classes: int
    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return len(self.parts[0].forest.first_step)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, samples: Sequence[int]) -> HostRoutes:
        if list(samples) == list(range(self.size)):
            return self
        return self.with_forests([_selected(part.forest, list(samples)) for part in self.parts])

    @classmethod
    def concatenate(cls, stores: Sequence[HostRoutes]) -> HostRoutes:
        if len(stores) == 1:
            return stores[0]
        columns = zip(*(store.parts for store in stores), strict=True)
        forests = [_concatenated([part.forest for part in parts]) for parts in columns]
        return stores[0].with_forests(forests)

    @property
    def steps(self) -> Ints:
        """The size of each sample's trees."""
        return np.add.reduce([part.forest.first_step[:, -1] for part in self.parts])

    def load(self, demand: Tensor) -> Tensor:
        flows = self.flows(self._pairs(demand), np.arange(self.size))
        return torch.from_numpy(flows.reshape(*demand.shape[:-2], self.graph.num_links))

    def flows(self, demand: Floats, samples: Ints) -> Floats:
        """:meth:`load` for some samples. The others get 0."""

        def task(part: Part) -> Floats:
            flows = np.zeros((self.size, self.graph.num_links))
            self.run(forests.load, part, samples, demand, flows)
            return flows

        total = np.zeros((self.size, self.classes, self.graph.num_links))
        for part, flows in zip(self.parts, self.each(task, samples), strict=True):
            total[:, part.user] += flows
        return total

    def along(self, values: Tensor) -> Tensor:
        zones, samples = self.graph.num_zones, np.arange(self.size)
        links = as_array(values).reshape(self.size, self.classes, self.graph.num_links)
        means = np.zeros((self.size, self.classes, zones, zones))
        self.each(lambda part: self.run(forests.average, part, samples, links, means), samples)
        return torch.from_numpy(means.reshape(*values.shape[:-1], zones, zones))

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        """The samples' cycles in turn, as rows of ±1, ``[cycles, samples × classes × links]``."""
        graph, trips, samples = self.graph, self._pairs(demand), np.arange(self.size)
        ends = graph.tail.numpy(), graph.head.numpy()
        links = cycles.SaltedLinks(*ends, link_salts(graph), graph.num_nodes)

        def task(part: Part) -> tuple[Ints, ...]:
            found = self.run(cycles.find, part, samples, trips, links)
            sample, keys, lengths, members = map(np.concatenate, zip(*found, strict=True))
            block = sample * self.classes + part.user
            columns = np.maximum(members, ~members) + np.repeat(block * graph.num_links, lengths)
            return sample, keys + block, lengths, columns, np.where(members < 0, -1.0, 1.0)

        parts = zip(*self.each(task, samples), strict=True)
        sample, keys, lengths, columns, signs = map(np.concatenate, parts)
        shape = (len(lengths), self.size * self.classes * graph.num_links)
        found = sparse.csr_array((signs, columns, np.append(0, lengths.cumsum())), shape)
        if len(self.parts) == 1:
            return found
        distinct = np.sort(np.unique(keys, return_index=True)[1])
        return found[distinct[np.argsort(sample[distinct], kind="stable")]]

    def with_shares(self, shares: Sequence[Floats]) -> HostRoutes:
        """The same routes, with new shares for each part."""
        parts = zip(self.parts, shares, strict=True)
        return self.with_forests([part.forest._replace(share=own) for part, own in parts])

    def repeated(self, size: int) -> HostRoutes:
        """A stack of one, so many times."""
        stacks = ([column.repeat(size, 0) for column in part.forest[:]] for part in self.parts)
        return self.with_forests([*map(Forest._make, stacks)])

    def with_forests(self, stacks: Sequence[Forest]) -> HostRoutes:
        parts = (Part(p.user, p.origins, own) for p, own in zip(self.parts, stacks, strict=True))
        return HostRoutes(self.graph, self.classes, tuple(parts))

    def each(self, task: Callable[..., R], samples: Ints, *more: Sequence[Any]) -> list[R]:
        """A task for each part, which is also given its entry of each of ``more``.

        The parts run on threads, unless those are better spent on the ``samples`` of each.
        """
        items = [*zip(self.parts, *more, strict=True)]
        if len(items) == 1 or len(items) < min(len(samples), threads.available()):
            return [task(*item) for item in items]
        return threads.each(lambda item: task(*item), items)

    def run(self, kernel: Callable[..., R], part: Part, samples: Ints, *arguments: Any) -> list[R]:
        """Call a kernel of a stack and a ``Task``, for each of the :meth:`runs` of some samples."""
        if len(samples) == 1:
            return [kernel(part.forest, Task(samples, part.user, part.origins.start), *arguments)]

        def call(run: Ints) -> R:
            return kernel(part.forest, Task(run, part.user, part.origins.start), *arguments)

        return threads.each(call, self.runs(samples, len(part.origins)))

    def runs(self, samples: Ints, origins: int) -> list[Ints]:
        """The samples, cut up for the threads. No sample's result depends on the cut."""
        if len(samples) <= 1:
            return [samples]
        work = len(samples) * origins * self.graph.num_links
        count = max(min(work // LEAST_RUN, threads.available()), 1)
        width = -(-len(samples) // count)
        return [samples[first : first + width] for first in range(0, len(samples), width)]

    def _pairs(self, matrices: Tensor) -> Floats:
        return as_array(matrices).reshape(self.size, self.classes, *[self.graph.num_zones] * 2)


def _selected(stack: Forest, samples: list[int]) -> Forest:
    """A copy of some forests of a stack, without the room that none of them needs."""
    first_step, first_route = stack.first_step[samples], stack.first_route[samples]
    steps, routes = first_step[:, -1].max(), first_route[:, -1].max()
    of_steps = [column[samples, :steps] for column in stack[2:4]]
    of_routes = [column[samples, :routes] for column in stack[4:]]
    return Forest._make([first_step, first_route, *of_steps, *of_routes])


def _concatenated(stacks: list[Forest]) -> Forest:
    samples = sum(len(stack.first_step) for stack in stacks)
    steps = max(stack.link.shape[1] for stack in stacks)
    routes = max(stack.end.shape[1] for stack in stacks)
    whole = empty_forests(samples, stacks[0].first_step.shape[1] - 1, steps, routes)
    for room, *columns in zip(whole[:], *stacks, strict=True):
        first = 0
        for column in columns:
            room[first : first + len(column), : column.shape[1]] = column
            first += len(column)
    return whole


def link_salts(graph: Graph) -> Ints:
    """A random number for each link, small enough that a route's sum keeps its order."""

    def draw(graph: Graph) -> Ints:
        return np.random.default_rng(0).integers(-(2**56), 2**56, graph.num_links)

    return graph.derived("salts", draw)


# Skimming the samples of a batch, and giving each pair a best route.


class Search(NamedTuple):
    """The link costs to search at, and the ``wanted`` pairs of distinct zones with their trips.

    Attributes:
        margins: which routes each sample keeps and adds, as for a ``Request``.
        skim_only: whether to leave the routes as they are.
    """

    costs: Floats
    wanted: Flags
    demand: Floats
    engine: str
    margins: Floats
    skim_only: bool = False


class Found(NamedTuple):
    """A sample that was not searched keeps its routes, and has anything for its skims.

    Attributes:
        least_cost: Σ trips × skim. It is NaN where no best route could be traced.
        rerouted: the number of pairs whose trips had to move, as they had no open route.
    """

    routes: HostRoutes
    skims: Floats
    least_cost: Floats
    rerouted: Ints


def search(routes: HostRoutes, asked: Search, samples: Ints) -> Found:
    """Skim some samples, drop their routes that carry nothing, and add the best ones.

    If nothing else holds the old ``routes``, each part is freed as soon as it has been revised.
    """
    graph, size, skims = routes.graph, routes.size, np.empty(asked.demand.shape)
    # Without a hierarchy the nodes keep their numbers, as the scatter engine has them.
    engine = Engine.of(graph) if asked.engine == "auto" else graph.derived("dijkstra", dijkstra)
    metrics = threads.each(
        lambda costs: _metrics(routes, engine, costs, samples), [*asked.costs.swapaxes(0, 1)]
    )
    shared = asked.wanted, asked.demand, skims, link_salts(graph), asked.margins, asked.skim_only

    waiting = dict(enumerate(routes.parts))
    if len(waiting) > 1:
        routes = routes.with_forests([empty_forests(size, 0)] * len(waiting))

    def task(_: Part, place: int) -> tuple[Forest, Floats, Ints]:
        part = waiting.pop(place)
        old, rows, metric = part.forest, len(part.origins), metrics[part.user]
        distances = np.empty((0, 0, 0))
        if asked.engine == "scatter":
            distances = _by_scatter(graph, part.origins, metric.links, samples)
        request = Request(*shared, distances, np.zeros(size), np.zeros(size, np.int64))
        if asked.skim_only:
            routes.run(revise, part, samples, engine.roads, metric, request, old)
            return old, request.least_cost, request.rerouted
        steps = old.link.shape[1] + rows * graph.num_nodes
        new = empty_forests(size, rows, steps, old.end.shape[1] + rows * graph.num_zones)
        routes.run(_revise, part, samples, engine.roads, metric, request, new)
        if len(samples) < size:
            _copy(old, new, np.delete(np.arange(size), samples))
        return trimmed(new), request.least_cost, request.rerouted

    stacks, least_costs, rerouted = zip(
        *routes.each(task, samples, range(len(waiting))), strict=True
    )
    sums = (sum(x[1:], x[0]) for x in (least_costs, rerouted))
    return Found(routes.with_forests(stacks), skims, *sums)


def _metrics(routes: HostRoutes, engine: Engine, costs: Floats, samples: Ints) -> Metric:
    """``Engine.metrics``, filled in for some samples."""
    runs = routes.runs(samples, len(routes.parts[0].origins))
    if len(runs[0]) == len(costs):
        return engine.metrics(costs)
    found = threads.each(lambda run: engine.metrics(costs[run]), runs)
    stack = Metric._make([np.empty((len(costs), column.shape[1])) for column in found[0]])
    for run, own in zip(runs, found, strict=True):
        stack.links[run], stack.up[run], stack.down[run] = own
    return stack


def _by_scatter(graph: Graph, origins: range, costs: Floats, samples: Ints) -> Floats:
    """The distances ``[samples, origins, nodes]``, filled in for some samples."""
    distances = np.empty((len(costs), len(origins), graph.num_nodes))
    links = Links.on(graph, torch.device("cpu"), origins)
    for k in samples:
        distances[k] = as_array(best_potentials(links, torch.from_numpy(costs[k])[:, None])[0].T)
    return distances


def _revise(
    old: Forest, task: Task, roads: Roads, metric: Metric, request: Request, new: Forest
) -> None:
    """``revise``, in which a sample whose routes cannot be traced harms no other."""
    try:
        revise(old, task, roads, metric, request, new)
    except ArithmeticError:
        if len(request.margins) == 1:
            raise
        request.least_cost[task.samples] = request.rerouted[task.samples] = 0
        if len(task.samples) > 1:
            for alone in task.samples[:, None]:
                _revise(old, task._replace(samples=alone), roads, metric, request, new)
            return
        request.least_cost[task.samples] = request.skims[task.samples] = np.nan
        _copy(old, new, task.samples)


def _copy(old: Forest, new: Forest, samples: Ints) -> None:
    columns: Iterable[Any] = zip(old, new, strict=True)
    for source, room in columns:
        room[samples, : source.shape[1]] = source[samples]


# Routes as plain arrays, for storing. The layout owes nothing to how the solver cuts up its work.
#
# Routes from one origin share their beginnings, so they are stored as steps that extend one
# another:
#
# ====================
# ==============================================================================
# ``step_parent``      the earlier step that each step extends, or -1 if it leaves the origin
# ``step_link``        the link that it adds
# ``route_class``      each route's user class, counted from 0
# ``route_origin``     its origin zone
# ``route_destination`` its destination zone
# ``route_end``        its last step
# ``route_share``      the part of its pair's trips that it carries
# ``classes``          the number of user classes
# ====================
# ==============================================================================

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


@dataclass(frozen=True, eq=False)
class RouteSet(RouteShares):
    """Routes with shares rather than flows, so that they serve any demand. It is immutable."""

    graph: Graph
    classes: int
    parts: tuple[Part, ...]

    @classmethod
    def empty(cls, graph: Graph, classes: int) -> RouteSet:
        cut = [(user, block) for user in range(classes) for block in blocks(graph)]
        parts = (Part(*at, _sample(empty_forests(1, len(at[1])), 0)) for at in cut)
        return cls(graph, classes, tuple(parts))

    @classmethod
    def stack(cls, states: Sequence[Any]) -> HostRoutes:
        """The routes of a batch, from those of its samples."""
        columns = zip(*(state.parts for state in states), strict=True)
        parts = (own[0]._replace(forest=_stacked([x.forest for x in own])) for own in columns)
        return HostRoutes(states[0].graph, states[0].classes, tuple(parts))

    @classmethod
    def of(cls, stack: HostRoutes, sample: int, lasting: bool = False) -> RouteSet:
        """One sample of a batch: a view of it, or a copy if it is ``lasting``."""
        parts = [Part(user, rows, _sample(own, sample, lasting)) for user, rows, own in stack.parts]
        return cls(stack.graph, stack.classes, tuple(parts))

    @classmethod
    def from_arrays(cls, arrays: Arrays, graph: Graph) -> RouteSet:
        """The inverse of :meth:`to_arrays`. Damage is an ``InputError``."""
        classes = np.asarray(arrays.get("classes", 0))
        if classes.shape or classes.dtype.kind not in "iu" or not 0 < classes < 10_000:
            raise InputError("The stored routes are damaged: the number of classes is wrong.")
        return from_arrays(arrays, cls.empty(graph, int(classes)), link_salts(graph))

    def to_arrays(self) -> Arrays:
        """The routes in the layout that ``route_arrays`` describes."""
        return to_arrays(self)

    def __reduce__(self) -> tuple[object, ...]:
        # A pickle holds the stable layout, so that it outlives any change to the kernels.
        return RouteSet.from_arrays, (self.to_arrays(), self.graph)

    def __deepcopy__(self, memo: object) -> RouteSet:
        return self

    @cached_property
    def _alone(self) -> HostRoutes:
        return self.stack([self])

    def load(self, demand: Tensor) -> Tensor:
        return self._alone.load(demand)

    def along(self, values: Tensor) -> Tensor:
        return self._alone.along(values)

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        return self._alone.cycles(demand)

    def extended(self, costs: Floats, wanted: Flags, engine: str) -> RouteSet:
        """With a best route at these costs for each ``wanted`` pair of distinct zones."""
        only, nobody = np.zeros(1, np.int64), np.zeros((1, *wanted.shape))
        asked = Search(costs[None], wanted[None], nobody, engine, np.zeros((1, 3)))
        return self.of(search(self._alone, asked, only).routes, 0)

    def with_shares(self, shares: list[Floats]) -> RouteSet:
        """The same routes, with new shares for each part."""
        parts = zip(self.parts, shares, strict=True)
        return replace(
            self, parts=tuple(p._replace(forest=p.forest._replace(share=s)) for p, s in parts)
        )


def _stacked(forests: list[Forest]) -> Forest:
    if len(forests) == 1:
        return Forest._make([column[None] for column in forests[0]])
    steps, routes = max(len(x.link) for x in forests), max(len(x.end) for x in forests)
    stack = empty_forests(len(forests), len(forests[0].first_step) - 1, steps, routes)
    for room, *columns in zip(stack[:], *forests, strict=True):
        for sample, column in enumerate(columns):
            room[sample, : len(column)] = column
    return stack


def _sample(stack: Forest, k: int, copy: bool = False) -> Forest:
    steps, routes = stack.first_step.item(k, -1), stack.first_route.item(k, -1)
    columns: list[Any] = [stack.first_step[k], stack.first_route[k], stack.parent[k, :steps]]
    columns += [stack.link[k, :steps], *(column[k, :routes] for column in stack[4:])]
    return Forest._make([x.copy() for x in columns] if copy else columns)


# Routes that were found on one graph, as routes on another.


def transferred(routes: RouteSet, graph: Graph, links: Ints, zones: Ints) -> RouteSet:
    """The routes that still connect their zones. A pair's trips go to those that it has left.

    Where a route has a gap that one link closes, it takes that link. So it survives a link being
    replaced, and a junction getting or losing its turn links.

    Args:
        links: the place in ``graph`` of each of the routes' links, or −1.
        zones: the place among the routes' zones of each of the graph's, or −1.
    """
    ends = (graph.tail, graph.head, graph.origins, graph.destinations)
    tail, head, *nodes = (np.ascontiguousarray(x.numpy()) for x in ends)
    leaving = grouped(tail.astype(np.uint32), head.astype(np.uint32), graph.num_nodes)
    target = Target._make([links, zones, tail, head, *nodes, link_salts(graph), leaving])
    whole = [_joined(routes, user) for user in range(routes.classes)]

    def task(part: Part) -> Part:
        old, rows = whole[part.user], zones[part.origins.start : part.origins.stop]
        steps, count = (int(np.diff(first)[rows[rows >= 0]].sum()) for first in old[:2])
        # A link may close a gap before each step, and after each route.
        stack = empty_forests(1, len(rows), len(rows) + 2 * steps + count, count)
        transfer(old, target, part.origins.start, _only(stack))
        return part._replace(forest=_only(trimmed(stack)))

    empty = RouteSet.empty(graph, routes.classes)
    return replace(empty, parts=tuple(threads.each(task, empty.parts)))


def _joined(routes: RouteSet, user: int) -> Forest:
    """One class's routes in one forest."""
    columns = [*zip(*(part.forest for part in routes.parts if part.user == user), strict=True)]
    firsts = (np.concatenate([[0], *map(np.diff, own)]).cumsum() for own in columns[:2])
    return Forest._make([*firsts, *map(np.concatenate, columns[2:])])


def _only(stack: Forest) -> Forest:
    return Forest._make([column[0] for column in stack[:]])

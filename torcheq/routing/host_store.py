"""The store of routes on the host: prefix trees in arrays, for the kernels.

The routes are cut into *parts*, one for each class and block of origins. A part holds a stack of
forests, one for each sample, so that one call of a kernel serves many samples. Threads take either
the parts or the samples of one part. The cut into parts depends on the graph alone, and their
results are added in order, so no bit depends on the number of threads or on the other samples.

Routes are saved in a layout that owes nothing to that cut. Its *steps* are the prefix trees' nodes:

=====================  ================================================================
``step_parent``        the earlier step that each step extends, or -1 if it is a first
``step_link``          the link that it adds
``route_class``        each route's user class, counted from 0
``route_origin``       its origin zone
``route_destination``  its destination zone
``route_end``          its last step
``route_share``        the part of its pair's trips that it carries
``classes``            the number of user classes
``groups``             if classes share routes, which of those above stands for each
=====================  ================================================================
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import InputError
from ..kernels import cycle_basis
from ..kernels import forest as forest_kernels
from ..kernels.forest import Forest, NewGraph, Steps, Task, empty_stack, trimmed, used_widths
from ..kernels.hierarchy import Hierarchy, Metric
from ..kernels.jit import Flags, Floats, Ints
from ..kernels.revision import Request, revise
from ..network.graph import Graph
from ..numerics import threads
from ..numerics.deferred import sparse
from ..numerics.origins import Origins
from ..numerics.pairs import EVERY_PAIR, Pairs
from .compiled.best import as_array, blocks, customized, flat_hierarchy, hierarchy_of, leaving
from .store import NEARLY_BEST, RouteStore
from .tensor.sweeps import Links, best_potentials

if TYPE_CHECKING:
    from .router import Router

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
Arrays = Mapping[str, NDArray[Any]]

MIN_THREAD_WORK = 15_000  # the samples × origins × links that are worth handing to a thread
FLOWS_AT_ONCE = 2**21  # the entries of the parts' flows that may wait to be added up
ADD_EVERY_ROUTE = np.array([NEARLY_BEST, 0.0, 0.0])  # the margins at which no new route waits

STEP_COLUMNS = ("step_parent", "step_link")
ROUTE_COLUMNS = ("route_class", "route_origin", "route_destination", "route_end", "route_share")
MAX_STORED_CLASSES = 10_000  # more can only be damage


class Part(NamedTuple):
    """The routes of one class from a block of origins."""

    user_class: int
    origins: range
    forest: Forest


class CycleRows(NamedTuple):
    """Cycles as sparse rows of ±1, sample after sample. Cycle c has the entries from ``starts[c]``.

    Attributes:
        columns: each entry's place in a flattened ``[samples, classes, links]``.
    """

    starts: Ints
    columns: Ints
    signs: Floats

    def only(self, cycles: Ints) -> CycleRows:
        """Some cycles, in the order given."""
        lengths = self.starts[cycles + 1] - self.starts[cycles]
        starts = np.append(0, lengths.cumsum())
        entries = np.arange(starts[-1]) + (self.starts[cycles] - starts[:-1]).repeat(lengths)
        return CycleRows(starts, self.columns[entries], self.signs[entries])


@dataclass(frozen=True, eq=False)
class HostRoutes(RouteStore):
    """Routes from every origin, in parts that each hold a stack of forests.

    Attributes:
        pairs: those of the matrices that it takes and gives. Its routes may be for any.
        shard: where ranks share the origins, those whose routes and rows this store has.
    """

    graph: Graph
    classes: int
    parts: tuple[Part, ...]
    pairs: Pairs = EVERY_PAIR
    shard: Origins | None = None

    @classmethod
    def empty(
        cls, graph: Graph, classes: int, samples: int = 1, shard: Origins | None = None
    ) -> HostRoutes:
        """So many samples without a route."""
        parts = [
            Part(user_class, origins, empty_stack(samples, len(origins)))
            for user_class in range(classes)
            for origins in blocks(graph, shard.rows if shard else None)
        ]
        return cls(graph, classes, tuple(parts), shard=shard)

    @classmethod
    def from_arrays(cls, arrays: Arrays, graph: Graph) -> HostRoutes:
        """The inverse of :meth:`to_arrays` and of :meth:`saved`. Damage is an ``InputError``."""
        routes = _from_arrays(arrays, graph)
        if "groups" not in arrays:
            return routes
        groups = arrays["groups"].tolist()
        _require(set(groups) == set(range(routes.classes)), "the classes' groups are wrong")
        return routes.of(groups)

    @classmethod
    def concatenate(cls, stores: Sequence[HostRoutes]) -> HostRoutes:
        if len(stores) == 1:
            return stores[0]
        if shared := stores[0]._shared(stores):
            leaders, groups = shared
            return cls.concatenate([store.of(leaders) for store in stores]).of(groups)
        by_part = zip(*(store.parts for store in stores), strict=True)
        stacks = [_concatenated([part.forest for part in parts]) for parts in by_part]
        return stores[0].with_forests(stacks)

    def on(self, pairs: Pairs) -> HostRoutes:
        """The same routes, for matrices over other pairs."""
        return self if pairs is self.pairs else replace(self, pairs=pairs)

    @property
    def origins(self) -> Origins:
        return self.shard or Origins(self.graph.num_zones)

    def sharded(self, shard: Origins | None) -> HostRoutes:
        """The routes of one sample, cut into parts for the origins of a rank."""
        if shard == self.shard:
            return self
        if shared := self._shared([self]):
            leaders, groups = shared
            return self.of(leaders).sharded(shard).of(groups)
        return _from_arrays(self.to_arrays(), self.graph, shard)

    def __len__(self) -> int:
        return len(self.parts[0].forest.first_node)

    def __getitem__(self, samples: Sequence[int]) -> HostRoutes:
        if list(samples) == list(range(len(self))):
            return self
        if shared := self._shared([self]):
            leaders, groups = shared
            return self.of(leaders)[samples].of(groups)
        return self.with_forests([_selected(part.forest, list(samples)) for part in self.parts])

    def of(self, classes: Sequence[int]) -> HostRoutes:
        """The store whose classes have the routes of these. One that is repeated is held once."""
        parts = [
            part._replace(user_class=new)
            for new, old in enumerate(classes)
            for part in self.parts
            if part.user_class == old
        ]
        return replace(self, classes=len(classes), parts=tuple(parts))

    @property
    def groups(self) -> Sequence[int]:
        by_class = self.parts[:: len(self.parts) // self.classes]
        return numbered([id(part.forest) for part in by_class])

    def _shared(self, stores: Sequence[HostRoutes]) -> tuple[list[int], Sequence[int]] | None:
        """If classes share routes in all the stores: each group's first, and each class's group."""
        if self.classes == 1:
            return None
        groups = numbered(list(zip(*(store.groups for store in stores), strict=True)))
        leaders = [groups.index(group) for group in range(max(groups) + 1)]
        return (leaders, groups) if len(leaders) < len(groups) else None

    @property
    def tree_sizes(self) -> Ints:
        """The number of prefix-tree nodes in each sample."""
        return np.add.reduce([part.forest.first_node[:, -1] for part in self.parts])

    def load(self, demand: Tensor, samples: Ints | None = None) -> Tensor:
        samples = np.arange(len(self)) if samples is None else samples
        flows = self.flows(self._matrices(demand), samples)
        return torch.from_numpy(flows.reshape(*demand.shape[:-2], self.graph.num_links))

    def flows(self, demand: Floats, samples: Ints) -> Floats:
        """:meth:`load`, on arrays."""

        def load_part(_: int, part: Part) -> Floats:
            flows = np.zeros((len(self), self.graph.num_links))
            self.run_kernel(forest_kernels.load, part, samples, demand, flows)
            return flows

        total = np.zeros((len(self), self.classes, self.graph.num_links))
        wave = max(FLOWS_AT_ONCE // (total[:, 0].size + 1), 2 * threads.available())
        for first in range(0, len(self.parts), wave):
            some = self if wave >= len(self.parts) else self._only(slice(first, first + wave))
            for part, flows in zip(some.parts, some.map_parts(load_part, samples), strict=True):
                total[:, part.user_class] += flows
        return total

    def along(self, values: Tensor) -> Tensor:
        samples = np.arange(len(self))
        on_links = as_array(values).reshape(len(self), self.classes, self.graph.num_links)
        means = np.zeros((len(self), self.classes, *self._shape))

        def average_part(_: int, part: Part) -> None:
            self.run_kernel(forest_kernels.average, part, samples, on_links, means)

        self.map_parts(average_part, samples)
        return torch.from_numpy(means.reshape(*values.shape[:-1], *self._shape))

    def with_best_routes(
        self, costs: Tensor, wanted: Tensor, routers: Sequence[Router]
    ) -> HostRoutes:
        query = Search(
            costs=as_array(costs),
            wanted=np.ascontiguousarray(wanted.numpy()),
            demand=np.zeros(wanted.shape),
            engine=routers[0].engine,
        )
        return search(self, query, np.arange(len(self))).routes

    def on_host(self) -> HostRoutes:
        return self

    def to(self, device: torch.device) -> HostRoutes:
        return self

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        """:meth:`cycle_rows` as a matrix ``[cycles, samples × classes × links]``."""
        starts, columns, signs = self.cycle_rows(demand)
        shape = (len(starts) - 1, len(self) * self.classes * self.graph.num_links)
        return sparse.csr_array((signs, columns, starts), shape)

    def cycle_rows(self, demand: Tensor) -> CycleRows:
        """The cycles that flow can move round, both ways, within an origin's used links.

        Where ranks share the origins, all must call this together, and each gets them all.
        """
        graph = self.graph
        trips = self._matrices(demand)
        samples = np.arange(len(self))
        links = cycle_basis.SaltedLinks(
            graph.tail.numpy(), graph.head.numpy(), link_salts(graph), graph.num_nodes
        )

        def find_in_part(_: int, part: Part) -> tuple[Ints, Ints, Ints, Ints, Floats]:
            found = self.run_kernel(cycle_basis.find, part, samples, trips, links)
            sample, keys, lengths, members = map(np.concatenate, zip(*found, strict=True))
            block = sample * self.classes + part.user_class
            # A link that the cycle runs against is given as its complement.
            columns = np.maximum(members, ~members) + np.repeat(block * graph.num_links, lengths)
            return sample, keys + block, lengths, columns, np.where(members < 0, -1.0, 1.0)

        by_part = self.map_parts(find_in_part, samples)
        by_part = [found for of_rank in self.origins.collect(by_part) for found in of_rank]
        sample, keys, lengths, columns, signs = map(np.concatenate, zip(*by_part, strict=True))
        cycles = CycleRows(np.append(0, lengths.cumsum()), columns, signs)
        if len(by_part) == 1:
            return cycles
        distinct = np.sort(np.unique(keys, return_index=True)[1])
        return cycles.only(distinct[np.argsort(sample[distinct], kind="stable")])

    def parts_of(self, sample: int) -> list[Part]:
        """One sample's parts, whose forests are views without the samples' axis or padding."""
        return [part._replace(forest=_unstacked(part.forest, sample)) for part in self.parts]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The routes of a store of one sample, in the saved layout."""
        assert len(self) == 1
        return _to_arrays(self.parts_of(0)) | {"classes": np.array(self.classes)}

    def saved(self) -> dict[str, NDArray[Any]]:
        """:meth:`to_arrays`, with the routes that classes share listed only once."""
        if shared := self._shared([self]):
            leaders, groups = shared
            return self.of(leaders).to_arrays() | {"groups": np.array(groups)}
        return self.to_arrays()

    def transferred(self, graph: Graph, links: Ints, zones: Ints) -> HostRoutes:
        """The routes that still connect their zones on another graph, with all their pairs' trips.

        Where a route has a gap that one link closes, it takes that link. So it survives a link
        being replaced, and a junction getting or losing its turn links.

        Args:
            links: the place in ``graph`` of each of the routes' links, or −1.
            zones: the place among the routes' zones of each of the graph's, or −1.
        """
        if shared := self._shared([self]):
            leaders, groups = shared
            return self.of(leaders).transferred(graph, links, zones).of(groups)
        # Under sharding the zones keep their places, and the rows begin at the rank's first.
        target = _new_graph(graph, links, zones - self.origins.rows.start)
        empty = self.empty(graph, self.classes, shard=self.shard)
        stores = [_transferred(self.parts_of(k), target, empty) for k in range(len(self))]
        return self.concatenate(stores)

    def with_shares(self, shares: Sequence[Floats]) -> HostRoutes:
        """The same routes, with new shares for each part."""
        pairs = zip(self.parts, shares, strict=True)
        return self.with_forests([part.forest._replace(share=share) for part, share in pairs])

    def with_forests(self, stacks: Sequence[Forest]) -> HostRoutes:
        """The same cut into parts, with another stack for each."""
        pairs = zip(self.parts, stacks, strict=True)
        parts = [Part(part.user_class, part.origins, stack) for part, stack in pairs]
        return HostRoutes(self.graph, self.classes, tuple(parts), self.pairs, self.shard)

    def map_parts(self, task: Callable[[int, Part], Result], samples: Ints) -> list[Result]:
        """The results of a task that is given each part, after its number.

        The parts run on threads, unless those are better spent on the ``samples`` of each.
        """
        parts = list(enumerate(self.parts))
        if len(parts) == 1 or len(parts) < min(len(samples), threads.available()):
            return [task(number, part) for number, part in parts]
        return threads.each(lambda item: task(*item), parts)

    def run_kernel(
        self,
        kernel: Callable[Concatenate[Forest, Task, Arguments], Result],
        part: Part,
        samples: Ints,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Result]:
        """Call a kernel on a part, for each thread's share of the ``samples``."""
        first = part.origins.start
        first_row = first - self.shard.rows.start if self.shard else first
        listed = self.pairs.first, self.pairs.destinations

        def call(chunk: Ints) -> Result:
            task = Task(chunk, part.user_class, first, first_row, *listed)
            return kernel(part.forest, task, *args, **kwargs)

        if len(samples) == 1:
            return [call(samples)]
        return threads.each(call, self.chunks(samples, len(part.origins)))

    def chunks(self, samples: Ints, origins: int) -> list[Ints]:
        """The samples, cut up for the threads, if each has so many ``origins`` to work on."""
        if len(samples) <= 1:
            return [samples]
        work = len(samples) * origins * self.graph.num_links
        count = max(min(work // MIN_THREAD_WORK, threads.available()), 1)
        width = -(-len(samples) // count)
        return [samples[first : first + width] for first in range(0, len(samples), width)]

    def _only(self, parts: slice) -> HostRoutes:
        return replace(self, parts=self.parts[parts])

    @property
    def _shape(self) -> tuple[int, int]:
        return self.pairs.shape(len(self.origins.rows), self.graph.num_zones)

    def _matrices(self, matrices: Tensor) -> Floats:
        return as_array(matrices).reshape(len(self), self.classes, *self._shape)


def numbered(keys: Sequence[Hashable]) -> tuple[int, ...]:
    """A number for each key, counted from 0 in the order in which the distinct ones first come."""
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)


def link_salts(graph: Graph) -> Ints:
    """Each link's random number, of which the routes' keys are sums."""
    return forest_kernels.salt(np.arange(graph.num_links))


class Search(NamedTuple):
    """The link costs to search at, and the ``wanted`` pairs of distinct zones with their trips.

    Attributes:
        margins: which routes each sample keeps and adds, as for the kernel's ``Request``. By
            default, every missing best route is added.
        skim_only: whether to leave the routes as they are.
    """

    costs: Floats
    wanted: Flags
    demand: Floats
    engine: str
    margins: Floats | None = None
    skim_only: bool = False


class Found(NamedTuple):
    """A sample that was not searched keeps its routes, and has anything for its skims.

    Attributes:
        least_cost: Σ trips × skim, over all ranks. It is NaN where no best route could be traced.
        rerouted: the number of pairs whose trips had to move, as a used route had closed.
    """

    routes: HostRoutes
    skims: Floats
    least_cost: Floats
    rerouted: Ints


def search(routes: HostRoutes, query: Search, samples: Ints) -> Found:
    """Skim some samples, drop their routes that carry nothing, and add the best ones.

    If nothing else holds the old ``routes``, each part is freed as soon as it has been revised.
    That is why this is no method.
    """
    graph = routes.graph
    size = len(routes)
    skims = np.empty(query.demand.shape)
    margins = ADD_EVERY_ROUTE[None].repeat(size, 0) if query.margins is None else query.margins
    # Without a hierarchy the nodes keep their numbers, as the scatter engine has them.
    hierarchy = hierarchy_of(graph) if query.engine == "auto" else flat_hierarchy(graph)
    metrics = threads.each(
        lambda costs: _metrics(routes, hierarchy, costs, samples), list(query.costs.swapaxes(0, 1))
    )
    waiting = dict(enumerate(routes.parts))
    if len(waiting) > 1:
        routes = routes.with_forests([empty_stack(size, 0)] * len(waiting))

    def search_part(number: int, _: Part) -> tuple[Forest, Floats, Ints]:
        part = waiting.pop(number)
        old = part.forest
        metric = metrics[part.user_class]
        distances = np.empty((0, 0, 0))
        if query.engine == "scatter":
            distances = _scatter_distances(graph, part.origins, metric.links, samples)
        request = Request(
            wanted=query.wanted,
            demand=query.demand,
            skims=skims,
            margins=margins,
            skim_only=query.skim_only,
            distances=distances,
            least_cost=np.zeros(size),
            rerouted=np.zeros(size, np.int64),
        )
        if query.skim_only:
            routes.run_kernel(revise, part, samples, hierarchy, metric, request, old)
            return old, request.least_cost, request.rerouted
        # Each origin can gain a whole tree, and a route to every zone.
        rows = len(part.origins)
        node_room = old.link.shape[1] + rows * graph.num_nodes
        route_room = old.end.shape[1] + rows * graph.num_zones
        new = empty_stack(size, rows, node_room, route_room)
        # An error in one sample, or on one rank, must not stop the others.
        kernel = _revise_apart if size > 1 or routes.shard else revise
        routes.run_kernel(kernel, part, samples, hierarchy, metric, request, new)
        if len(samples) < size:
            _copy_samples(old, new, np.delete(np.arange(size), samples))
        return trimmed(new), request.least_cost, request.rerouted

    stacks, least_costs, rerouted = zip(*routes.map_parts(search_part, samples), strict=True)
    return Found(
        routes=routes.with_forests(stacks),
        skims=skims,
        least_cost=routes.origins.total(sum(least_costs[1:], least_costs[0])),
        rerouted=routes.origins.total(sum(rerouted[1:], rerouted[0])),
    )


def _metrics(routes: HostRoutes, hierarchy: Hierarchy, costs: Floats, samples: Ints) -> Metric:
    """The hierarchy customized to the ``costs``, filled in for some samples."""
    chunks = routes.chunks(samples, len(routes.parts[0].origins))
    if len(chunks[0]) == len(costs):
        return customized(hierarchy, costs)
    found = threads.each(lambda chunk: customized(hierarchy, costs[chunk]), chunks)
    stack = Metric._make([np.empty((len(costs), array.shape[1])) for array in found[0]])
    for chunk, metric in zip(chunks, found, strict=True):
        stack.links[chunk], stack.up[chunk], stack.down[chunk] = metric
    return stack


def _scatter_distances(graph: Graph, origins: range, costs: Floats, samples: Ints) -> Floats:
    """The scatter engine's distances ``[samples, origins, nodes]``, filled in for some samples."""
    distances = np.empty((len(costs), len(origins), graph.num_nodes))
    links = Links.on(graph, torch.device("cpu"), origins)
    for k in samples:
        potentials, _ = best_potentials(links, torch.from_numpy(costs[k])[:, None])
        distances[k] = as_array(potentials.T)
    return distances


def _revise_apart(
    old: Forest, task: Task, hierarchy: Hierarchy, metric: Metric, request: Request, new: Forest
) -> None:
    """``revise``, in which a sample whose routes cannot be traced harms no other."""
    try:
        revise(old, task, hierarchy, metric, request, new)
    except ArithmeticError:
        request.least_cost[task.samples] = request.rerouted[task.samples] = 0
        if len(task.samples) > 1:
            for alone in task.samples[:, None]:
                _revise_apart(old, task._replace(samples=alone), hierarchy, metric, request, new)
            return
        request.least_cost[task.samples] = request.skims[task.samples] = np.nan
        _copy_samples(old, new, task.samples)


def _arrays_of(forest: Forest) -> tuple[NDArray[Any], ...]:
    return tuple(forest)


def _copy_samples(old: Forest, new: Forest, samples: Ints) -> None:
    for source, room in zip(_arrays_of(old), _arrays_of(new), strict=True):
        room[samples, : source.shape[1]] = source[samples]


def _selected(stack: Forest, samples: list[int]) -> Forest:
    """A copy of some forests of a stack, without the room that none of them needs."""
    firsts = stack._replace(
        first_node=stack.first_node[samples], first_route=stack.first_route[samples]
    )
    widths = used_widths(firsts)
    return firsts._replace(
        **{name: getattr(stack, name)[samples, :n] for name, n in widths.items()}
    )


def _concatenated(stacks: Sequence[Forest]) -> Forest:
    whole = empty_stack(
        samples=sum(len(stack.first_node) for stack in stacks),
        rows=stacks[0].first_node.shape[1] - 1,
        nodes=max(stack.link.shape[1] for stack in stacks),
        routes=max(stack.end.shape[1] for stack in stacks),
    )
    for room, *arrays in zip(_arrays_of(whole), *stacks, strict=True):
        first = 0
        for array in arrays:
            room[first : first + len(array), : array.shape[1]] = array
            first += len(array)
    return whole


def _unstacked(stack: Forest, sample: int) -> Forest:
    nodes = stack.first_node.item(sample, -1)
    routes = stack.first_route.item(sample, -1)
    return Forest(
        first_node=stack.first_node[sample],
        first_route=stack.first_route[sample],
        parent=stack.parent[sample, :nodes],
        link=stack.link[sample, :nodes],
        destination=stack.destination[sample, :routes],
        end=stack.end[sample, :routes],
        share=stack.share[sample, :routes],
        key=stack.key[sample, :routes],
    )


def _new_graph(graph: Graph, links: Ints, zones: Ints) -> NewGraph:
    return NewGraph(
        links=links,
        zones=zones,
        tail=np.ascontiguousarray(graph.tail.numpy()),
        head=np.ascontiguousarray(graph.head.numpy()),
        origins=np.ascontiguousarray(graph.origins.numpy()),
        destinations=np.ascontiguousarray(graph.destinations.numpy()),
        leaving=leaving(graph),
    )


def _transferred(parts: Sequence[Part], target: NewGraph, empty: HostRoutes) -> HostRoutes:
    """One sample's ``parts`` on a new graph, cut up as ``empty`` is."""
    by_class = [
        _joined([part.forest for part in parts if part.user_class == user_class])
        for user_class in range(empty.classes)
    ]

    def transfer_part(part: Part) -> Forest:
        old = by_class[part.user_class]
        old_rows = target.zones[part.origins.start : part.origins.stop]
        old_rows = old_rows[old_rows >= 0]
        nodes = int(np.diff(old.first_node)[old_rows].sum())
        routes = int(np.diff(old.first_route)[old_rows].sum())
        # A link may close a gap before each node, and after each route.
        rows = len(part.origins)
        stack = empty_stack(1, rows, rows + 2 * nodes + routes, routes)
        room = Forest._make([array[0] for array in _arrays_of(stack)])
        forest_kernels.transfer(old, target, part.origins.start, room)
        return trimmed(stack)

    return empty.with_forests(threads.each(transfer_part, empty.parts))


def _joined(forests: Sequence[Forest]) -> Forest:
    """The rows of several forests, in one."""
    first_nodes, first_routes, *others = zip(*forests, strict=True)
    first_node = np.concatenate([[0], *map(np.diff, first_nodes)]).cumsum()
    first_route = np.concatenate([[0], *map(np.diff, first_routes)]).cumsum()
    return Forest._make([first_node, first_route, *map(np.concatenate, others)])


def _to_arrays(parts: Sequence[Part]) -> dict[str, NDArray[Any]]:
    num_steps = sum(len(part.forest.link) - len(part.origins) for part in parts)
    num_routes = sum(len(part.forest.end) for part in parts)
    index_type = _index_type(num_steps)
    arrays: dict[str, NDArray[Any]] = {x: np.empty(num_steps, index_type) for x in STEP_COLUMNS}
    for name in ROUTE_COLUMNS:
        arrays[name] = np.empty(num_routes, float if name == "route_share" else index_type)
    steps = routes = 0
    for user_class, origins, forest in parts:
        # Every node but a root becomes a step.
        root = np.repeat(forest.first_node[:-1], np.diff(forest.first_node))
        is_step = np.arange(len(root)) != root
        step = np.where(is_step, steps + is_step.cumsum() - 1, -1)
        row = np.repeat(np.arange(len(origins)), np.diff(forest.first_route))
        piece = {
            "step_parent": step[root + forest.parent][is_step],
            "step_link": forest.link[is_step],
            "route_class": np.full(len(row), user_class),
            "route_origin": origins.start + row,
            "route_destination": forest.destination,
            "route_end": step[forest.first_node[row] + forest.end],
            "route_share": forest.share,
        }
        for name, values in piece.items():
            first = steps if name in STEP_COLUMNS else routes
            arrays[name][first : first + len(values)] = values
        steps += int(is_step.sum())
        routes += len(row)
    return arrays


def _from_arrays(arrays: Arrays, graph: Graph, shard: Origins | None = None) -> HostRoutes:
    classes = _checked_classes(arrays)
    _require(
        _well_formed(arrays, graph, classes), "an array is missing, or an index is out of range"
    )
    zones = graph.num_zones
    whole = _as_forest(arrays, graph, classes * zones)
    empty = HostRoutes.empty(graph, classes, shard=shard)
    return empty.with_forests(
        [
            _rows_as_stack(whole, part.user_class * zones + part.origins.start, len(part.origins))
            for part in empty.parts
        ]
    )


def _as_forest(arrays: Arrays, graph: Graph, rows: int) -> Forest:
    """One forest of well-formed arrays. Steps that lead to no route are left out."""
    zones = graph.num_zones
    shape = (rows // zones, zones, zones)
    pair = np.ravel_multi_index([arrays[name] for name in ROUTE_COLUMNS[:3]], shape)
    order = pair.argsort(kind="stable")
    pair, end, share = pair[order], arrays["route_end"][order], arrays["route_share"][order]
    totals = np.add.reduceat(share, np.flatnonzero(np.diff(pair, prepend=-1)), dtype=float)

    index_type = _index_type(max(len(arrays["step_link"]), rows))
    parent, link = (np.require(arrays[name], index_type, ["C", "W"]) for name in STEP_COLUMNS)
    steps = Steps(parent, link, row=np.full(len(link), -1, index_type))
    steps.row[end] = pair // zones
    _require(np.count_nonzero(steps.row >= 0) == len(end), "a route is listed twice")
    rows_at_ends = steps.row[end]
    sizes = np.ones(rows, np.int64)  # with the roots
    _require(forest_kernels.find_rows(steps, sizes), "two origins share a step")
    forest = Forest(
        first_node=np.append(0, sizes.cumsum()),
        first_route=rows_at_ends.searchsorted(np.arange(rows + 1, dtype=index_type)),
        parent=np.zeros(sizes.sum(), np.uint32),
        link=np.zeros(sizes.sum(), np.uint32),
        destination=(pair % zones).astype(np.uint32),
        end=np.empty(len(end), np.uint32),
        share=share.astype(float, copy=False),
        key=np.empty(len(end), np.int64),
    )
    forest_kernels.place_steps(steps, forest)
    forest.end[:] = steps.row[end]
    same = _new_graph(graph, np.arange(graph.num_links), np.arange(zones))
    _require(forest_kernels.find_keys(forest, same), "a route is broken")
    complete = (share >= 0).all() and (abs(totals - 1) < 1e-9).all()
    _require(complete, "a pair's shares do not add up to 1")

    if ((pair[1:] == pair[:-1]) & (forest.key[1:] < forest.key[:-1])).any():
        order = np.lexsort((forest.key, pair))
        for column in (forest.end, forest.share, forest.key):
            column[:] = column[order]
    return forest


def _index_type(size: int) -> type[np.signedinteger[Any]]:
    return np.int32 if size < 2**31 else np.int64


def _rows_as_stack(forest: Forest, first_row: int, rows: int) -> Forest:
    """A view of some rows of a forest, as a stack of one."""
    first_node = forest.first_node[first_row : first_row + rows + 1]
    first_route = forest.first_route[first_row : first_row + rows + 1]
    nodes = slice(first_node[0], first_node[-1])
    routes = slice(first_route[0], first_route[-1])
    return Forest(
        first_node=first_node[None] - first_node[0],
        first_route=first_route[None] - first_route[0],
        parent=forest.parent[None, nodes],
        link=forest.link[None, nodes],
        destination=forest.destination[None, routes],
        end=forest.end[None, routes],
        share=forest.share[None, routes],
        key=forest.key[None, routes],
    )


def _checked_classes(arrays: Arrays) -> int:
    classes = np.asarray(arrays.get("classes", 0))
    is_number = not classes.shape and classes.dtype.kind in "iu"
    _require(is_number and 0 < classes < MAX_STORED_CLASSES, "the number of classes is wrong")
    return int(classes)


def _well_formed(arrays: Arrays, graph: Graph, classes: int) -> bool:
    for names in (STEP_COLUMNS, ROUTE_COLUMNS):
        if any(name not in arrays or arrays[name].ndim != 1 for name in names):
            return False
        if len({len(arrays[name]) for name in names}) > 1:
            return False
    steps = len(arrays["step_link"])
    ranges: dict[str, tuple[int, int | NDArray[Any]]] = {
        "step_parent": (-1, np.arange(steps, dtype=_index_type(steps))),
        "step_link": (0, graph.num_links),
        "route_class": (0, classes),
        "route_origin": (0, graph.num_zones),
        "route_destination": (0, graph.num_zones),
        "route_end": (0, steps),
    }
    for name, (low, high) in ranges.items():
        column = arrays[name]
        if column.dtype.kind not in "iu" or not ((low <= column) & (column < high)).all():
            return False
    return arrays["route_share"].dtype.kind == "f"


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"The stored routes are damaged: {fault}.")

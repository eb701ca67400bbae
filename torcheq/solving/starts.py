"""From the user's ``start`` to the point that each sample starts from.

A start may have been solved on another network: a base, of which this one is a scheme. Links and
zones are then matched by their ids, and each route is kept if it still joins its two zones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..day import Day
from ..equilibrium import Equilibrium
from ..errors import InputError, Option, some
from ..kernels.jit import Flags, Ints
from ..network import Network
from ..network.expanded import roads_of
from ..network.graph import Graph
from ..network.matching import inverse, match_links, match_zones
from ..numerics.inputs import Index
from ..numerics.pairs import PairList
from ..periods import DayProblem
from ..problem import Problem
from ..solved import Point, Sample


@dataclass(frozen=True)
class Earlier:
    """All that a start needs of a result. A layer keeps this, which holds no autograd graph."""

    _samples: tuple[Sample | None, ...]


Start: TypeAlias = "Equilibrium | Day | Earlier | Sequence[Start] | None"


class Starts:
    """One earlier sample or None for each sample of a batch, or fewer, which then take turns."""

    def __init__(self, start: Start, batch: Index) -> None:
        found = (
            _samples_of(start)
            if isinstance(start, Equilibrium | Day | Earlier)
            else _listed(start, batch)
        )
        self._earlier = found or [None]
        self._schemes: dict[tuple[object, ...], Scheme] = {}
        self._points: dict[Sample, Point] = {}

    @property
    def first(self) -> Point | None:
        """The point that the first sample was solved in, with any others beside it."""
        return None if self._earlier[0] is None else self._earlier[0].together.point

    def of(self, numbers: Sequence[int], problem: Problem) -> list[Point | None]:
        """The points of some samples, on the links and zones of their checked problem."""
        earlier = [self._earlier[number % len(self._earlier)] for number in numbers]
        return [None if sample is None else self._point(sample, problem) for sample in earlier]

    def _point(self, sample: Sample, problem: Problem) -> Point:
        if sample not in self._points:
            base, point = sample.together.problem, sample.together.point[[sample.place]]
            if base.periods or problem.periods:
                self._points[sample] = self._carried_day(base[[sample.place]], point, problem)
            else:
                self._points[sample] = self._scheme(base, problem).carried(point)
        return self._points[sample]

    def _scheme(self, base: Problem, problem: Problem) -> Scheme:
        network = base.network
        key = (network._graph, id(network.link_ids), id(network.zone_ids), id(base.pairs))
        if key not in self._schemes:
            self._schemes[key] = Scheme(base, problem)
        return self._schemes[key]

    def _carried_day(self, base: Problem, point: Point, day: Problem) -> Point:
        """A day's point on another's links, a period at a time."""
        if not (isinstance(base, DayProblem) and isinstance(day, DayProblem)):
            raise InputError(
                "A day starts from a day, and one period from an Equilibrium, such as one of "
                "day.periods."
            )
        if sorted(base.names) != sorted(day.names) or len(base.classes) != len(day.classes):
            old, new = (
                f"{some([*map(repr, x.names)], most=24)} with {len(x.periods[0].classes)}"
                for x in (base, day)
            )
            raise InputError(
                f"start must have the same periods and as many classes. It has {old}, and this "
                f"day has {new}."
            )
        scheme = self._scheme(base.periods[0], day.periods[0])
        if scheme.unchanged and base.names == day.names:
            return point
        points = [
            scheme.carried(replace(part, routes=base.period_routes(point.routes, k)))
            for k, part in enumerate(base.period_points(point))
        ]
        points = [points[base.names.index(name)] for name in day.names]
        trips = point.demand if scheme.unchanged else scheme.on_pairs(point.demand, 0.0)
        return day.joined_point(points, trips)


def _samples_of(start: Equilibrium | Day | Earlier) -> list[Sample | None]:
    """Each sample of an earlier result, or None where it is invalid or has overflowed."""
    samples = start._samples
    return [None if x is None or np.isnan(x.together.point.gap[x.place]) else x for x in samples]


def _listed(start: Start, batch: Index) -> list[Sample | None]:
    """An entry for each sample. A list runs over the first batch dimension, or over them all."""
    size = math.prod(batch)
    if start is None:
        return [None] * size
    if isinstance(start, Equilibrium | Day):
        found = _samples_of(start) or [None]
        if len(found) not in (1, size):
            raise InputError(
                f"An entry of start is a batch of {len(found)}, where the batch has {size} "
                f"sample{'s' * (size > 1)}. Give one result or None for each sample."
            )
        return found * (size // len(found))
    if not (isinstance(start, list | tuple) or (isinstance(start, np.ndarray) and start.ndim)):
        raise InputError(
            "start must be an Equilibrium, or a list with one or None for each sample, not "
            f"{type(start).__name__}."
        )
    if len(start) not in (*batch[:1], size):
        raise InputError(
            f"start has {len(start)} entries, but the batch has shape {list(batch)}. Give one "
            "result or None for each sample."
        )
    inner = batch[1:] if (len(start),) == batch[:1] else ()
    return [sample for entry in start for sample in _listed(entry, inner)]


class Scheme:
    """A problem's network, as a change to a base.

    Attributes:
        links, zones: the place in the base of each of the problem's, or −1 if it was added.
    """

    def __init__(self, earlier: Problem, problem: Problem) -> None:
        base, network = earlier.network, problem.network
        self.base_pairs, self.pairs = earlier.pairs, problem.pairs
        self.base, self.graph = base._graph, network._graph
        self.origins = problem.origins
        self.sharded = problem.origins.ranks > 1
        self.unchanged = self.graph.matches(self.base) and not _reordered(base, network)
        if self.unchanged:
            self.zones = np.arange(base.num_zones)
            return
        self.zones = match_zones(base, network)
        roads = _shared_links(roads_of(base), roads_of(network), self.zones)
        if self.sharded and not np.array_equal(self.zones, np.arange(base.num_zones)):
            raise InputError(
                "With ",
                Option("shard", True),
                ", start must have the same zones in the same order.",
            )
        self.links = roads
        if network.num_links > len(roads):
            turns = match_links(base, network, "id").in_base[len(roads) :]
            self.links = np.append(roads, turns)
        # A route finds its turn links again from the links that they join.
        self._new_roads = inverse(roads, base.num_links)

    def carried(self, old: Point) -> Point:
        """One sample's point on the problem's network. Its flows carry its trips, if it has any."""
        rows = len(self.origins.rows) if self.sharded else self.base.num_zones
        if old.demand.shape[-2:] != self.base_pairs.shape(rows, self.base.num_zones) or (
            self.sharded and self.base_pairs.listed
        ):
            raise InputError(
                "start holds the rows of other origins. Shard both solves, or neither."
            )
        if self.unchanged and self.pairs == self.base_pairs:
            return old
        demand = self.on_pairs(old.demand, 0.0)
        skims = self.on_pairs(old.skims, torch.nan)
        routes = None if old.routes is None else old.routes.on_host().on(self.pairs)
        if self.unchanged:
            return replace(old, demand=demand, skims=skims, routes=routes)
        flows = _placed(old.flows, self.links, -1, 0.0)
        if routes is not None:
            routes = routes.transferred(self.graph, self._new_roads, self.zones).on(self.pairs)
        if routes is not None and not self.sharded:
            # Only the trips that still have a route are kept.
            served = routes.along(torch.ones(flows.shape, dtype=torch.float64, device="cpu")) > 0
            served |= self.origins.diagonal(served.device)
            demand = demand.to("cpu", copy=True)
            flows = routes.load(demand[:, : routes.classes].mul_(served))
        elif not self._keeps((old.flows[0] > 0).any(0).numpy(force=True)):
            # Flows that add up at every node may yet be no one's routes, as when a bridge is gone.
            demand = torch.zeros_like(demand)
        times = None if old.times is None else _placed(old.times, self.links, -1, 0.0)
        return replace(old, flows=flows, demand=demand, skims=skims, times=times, routes=routes)

    def on_pairs(self, matrices: Tensor, absent: float) -> Tensor:
        """The base's matrices on the problem's zones, with ``absent`` for those that were added."""
        if self.sharded:
            return matrices
        if isinstance(self.pairs, PairList):
            return self.pairs.renumbered(matrices, self.base_pairs, self.zones, absent)
        matrices = self.pairs.of(matrices, self.base_pairs, absent)
        if self.unchanged:
            return matrices
        return _placed(_placed(matrices, self.zones, -1, absent), self.zones, -2, absent)

    def _keeps(self, used: Flags) -> bool:
        """Whether every route along the base's ``used`` links still connects its zones."""
        links = inverse(self.links, len(used))[used]
        zones = inverse(self.zones, self.base.num_zones)
        if (links < 0).any() or (zones < 0).any():
            return False
        # It does if links that met at a node still do, so that each old node has one new one.
        old, new = _ends(self.base, used, slice(None)), _ends(self.graph, links, zones)
        image = np.empty(self.base.num_nodes, np.int64)
        image[old] = new
        return np.array_equal(image[old], new)


def _ends(graph: Graph, links: Ints | Flags, zones: Ints | slice) -> Ints:
    """The nodes at both ends of some links, and then those of some zones."""
    of_links = [nodes.numpy()[links] for nodes in (graph.tail, graph.head)]
    of_zones = [nodes.numpy()[zones] for nodes in (graph.origins, graph.destinations)]
    return np.concatenate(of_links + of_zones)


def _shared_links(base: Network, network: Network, zones: Ints) -> Ints:
    """Each link's place in the base, or −1. A base that is some other network is refused."""
    places = match_links(base, network).in_base
    if (places < 0).all():
        places = match_links(base, network, "nodes").in_base
    shared = int((places >= 0).sum())
    links = max(base.num_links, network.num_links)
    same_zones = base.num_zones == network.num_zones and (zones >= 0).all()
    if not shared or (not same_zones and 2 * shared <= links):
        raise InputError(
            f"start was solved on another graph: the two share {shared:,} of {links:,} links"
            f"{'' if same_zones else ', and their zones differ'}. Links are matched by their ids "
            "and end nodes."
        )
    return places


def _reordered(base: Network, network: Network) -> bool:
    """Whether the same ids are in another order, which a graph hides if links are parallel."""
    pairs = ((base.link_ids, network.link_ids), (base.zone_ids, network.zone_ids))
    return any(old != new and set(old) == set(new) for old, new in pairs)


def _placed(values: Tensor, places: Ints, dim: int, absent: float) -> Tensor:
    """The values at these places along a dimension, and ``absent`` at −1."""
    index = torch.tensor(places.tolist(), device=values.device)
    missing = (index < 0).view(-1, *[1] * (-1 - dim))
    return values.index_select(dim, index.clamp(min=0)).masked_fill(missing, absent)

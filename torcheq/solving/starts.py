"""From the user's ``start`` to the point that each sample starts from."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import InputError
from ..kernels.jit import Flags, Ints
from ..network import Network
from ..network.expanded import roads_of
from ..network.graph import Graph
from ..network.matching import inverse, match_links, match_zones
from ..numerics.inputs import Index
from ..numerics.linalg import stacked
from ..problem import Loading, Problem
from ..routing.device_store import host_routes
from ..routing.host_store import transferred
from ..samples import per_sample
from ..solvers.loop import Point
from .turns import expanded
from .unique import as_solved

# A solution on one network, as a start on another that has other links, nodes or zones.


class Scheme:
    """A problem's network, as a change to a base.

    Attributes:
        links, zones: the place in the base of each of the problem's, or −1 if it was added.
    """

    def __init__(self, base: Network, problem: Problem) -> None:
        network, self.origins = problem.network, problem.origins
        self.sharded = problem.origins.ranks > 1
        self.base, self.graph = base._graph, network._graph
        self.unchanged = self.graph.matches(self.base) and not _reordered(base, network)
        if self.unchanged:
            return
        self.zones, roads = match_zones(base, network), (roads_of(base), roads_of(network))
        shared = _shared_links(*roads, self.zones)
        if self.sharded and not np.array_equal(self.zones, np.arange(base.num_zones)):
            raise InputError("With shard=True, start must have the same zones in the same order.")
        self.links = shared
        if network.num_links > len(shared):
            self.links = np.append(shared, match_links(base, network, "id").in_base[len(shared) :])
        # A route finds its turn links again from the links that they join.
        self._roads = inverse(shared, base.num_links)

    def carried(self, old: Point) -> Point:
        """The point on the problem's network. Its flows carry its trips, unless it has none."""
        rows = len(self.origins.rows) if self.sharded else self.base.num_zones
        if old.demand.shape[-2] != rows:
            raise InputError(
                "start holds the rows of other origins. Shard both solves, or neither."
            )
        if self.unchanged:
            return old
        exact = Loading(old.flows[0], old.demand[0])
        flows, demand = _placed(exact.flows, self.links, -1, 0.0), self._pairs(exact.demand, 0.0)
        if (routes := host_routes(old.routes)) is not None:
            routes = transferred(routes, self.graph, self._roads, self.zones)
        if routes is not None and not self.sharded:
            served = routes.along(torch.ones(flows.shape, dtype=torch.float64, device="cpu")) > 0
            served |= self.origins.diagonal(served.device)
            demand = demand.to("cpu", torch.float64, copy=True)
            flows = routes.load(demand[: len(flows)].mul_(served))
        elif not self._keeps((exact.flows > 0).any(0).numpy(force=True)):
            # Flows that add up at every node may yet be no one's routes, as when a bridge is gone.
            demand = torch.zeros_like(demand)
        times = None if old.times is None else _placed(old.times, self.links, -1, 0.0)
        skims = self._pairs(old.skims, torch.nan)
        return replace(
            old,
            flows=flows[None],
            demand=demand[None],
            skims=skims,
            times=times,
            routes=routes and routes._alone,
        )

    def _pairs(self, matrices: Tensor, absent: float) -> Tensor:
        if self.sharded:
            return matrices
        return _placed(_placed(matrices, self.zones, -1, absent), self.zones, -2, absent)

    def _keeps(self, used: Flags) -> bool:
        """Whether every route along the base's ``used`` links still connects its zones."""
        links = inverse(self.links, len(used))[used]
        zones = inverse(self.zones, self.base.num_zones)
        if (links < 0).any() or (zones < 0).any():
            return False

        def nodes(graph: Graph, links: Ints | Flags, zones: Ints | slice) -> Ints:
            ends = {"tail": links, "head": links, "origins": zones, "destinations": zones}
            return np.concatenate([getattr(graph, k).numpy()[at] for k, at in ends.items()])

        old, new = nodes(self.base, used, slice(None)), nodes(self.graph, links, zones)
        image = np.empty(self.base.num_nodes, np.int64)
        image[old] = new
        return np.array_equal(image[old], new)


def _shared_links(base: Network, network: Network, zones: Ints) -> Ints:
    """Each link's place in the base, or −1. A base that is some other network is refused."""
    if ((places := match_links(base, network).in_base) < 0).all():
        places = match_links(base, network, "nodes").in_base
    shared, links = int((places >= 0).sum()), max(base.num_links, network.num_links)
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
    return any(old != new and {*old} == {*new} for old, new in pairs)


def _placed(values: Tensor, places: Ints, dim: int, absent: float) -> Tensor:
    """The values at these places along a dimension, and ``absent`` at −1."""
    index = torch.tensor(places.tolist(), device=values.device)
    missing = (index < 0).view(-1, *[1] * (-1 - dim))
    return values.index_select(dim, index.clamp(min=0)).masked_fill(missing, absent)


Start: TypeAlias = "Equilibrium | Sequence[Start] | None"


class _Earlier(NamedTuple):
    """One sample of an earlier result."""

    point: Point
    network: Network


class Starts:
    """One earlier sample or None for each sample of a batch, or fewer, which then take turns."""

    def __init__(self, start: Start, batch: Index) -> None:
        found = _samples(start) if isinstance(start, Equilibrium) else _listed(start, batch)
        self._earlier = found or [None]
        self._schemes: dict[tuple[object, ...], Scheme] = {}
        self._points: dict[int, Point] = {}

    @property
    def first(self) -> Point | None:
        """The first sample's point, as it was solved."""
        return None if self._earlier[0] is None else self._earlier[0].point

    def of(self, numbers: list[int], problem: Problem) -> list[Point | None]:
        """The points of some samples, on the links and zones of their checked problem."""
        earlier = (self._earlier[number % len(self._earlier)] for number in numbers)
        return [x and self._point(x, problem) for x in earlier]

    def _point(self, earlier: _Earlier, problem: Problem) -> Point:
        if id(earlier) not in self._points:
            point, base = earlier
            if (key := (base._graph, base.link_ids, base.zone_ids)) not in self._schemes:
                self._schemes[key] = Scheme(base, problem)
            self._points[id(earlier)] = self._schemes[key].carried(point)
        return self._points[id(earlier)]


def _listed(start: Any, batch: Index) -> list[_Earlier | None]:
    """An entry for each sample. A list runs over the first batch dimension, or over them all."""
    size = math.prod(batch)
    if start is None:
        return [None] * size
    if isinstance(start, Equilibrium):
        if len(found := _samples(start)) not in (1, size):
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
    rest = batch[1:] if (len(start),) == batch[:1] else ()
    return [x for entry in start for x in _listed(entry, rest)]


def _samples(start: Equilibrium) -> list[_Earlier | None]:
    """Each sample of an earlier result, or None where it has no flows."""
    start = expanded(as_solved(start))
    tensors = _in_cars(start)
    flows = tensors["flows"]
    usable = flows.isfinite().flatten(-2).all(-1).flatten().tolist()
    if len(states := per_sample(start._state)) != len(usable):  # `tree_map` has changed its shape
        states = (None,) * len(usable)
    flat = {name: x[None].flatten(0, flows.dim() - 2) for name, x in tensors.items()}
    residuals = np.resize(torch.as_tensor(start.residual).tolist(), len(usable))
    zeros = flows.new_zeros(len(usable))
    whole = Point(gap=residuals, residual=residuals, route_entropy=zeros, **flat)
    stores = [getattr(state, "_alone", state) for state in states]
    points = [replace(whole[[k]], routes=store) for k, store in enumerate(stores)]
    return [
        _Earlier(x, start.network) if ok else None for x, ok in zip(points, usable, strict=True)
    ]


def _in_cars(start: Equilibrium) -> dict[str, Any]:
    """The tensors of a ``Point``. Trips by other modes follow those of all classes by road."""
    parts: list[Any] = [*start.classes.values()] or [start]
    flows, roads, others = [], [], []
    for part in parts:
        pce = part.pce[..., None] if start.classes else part.flows.new_ones(1)
        flows.append(part.flows * pce)
        roads.append(part.demand * pce[..., None])
        others += [sum(part.modes.values()) * pce[..., None]] if part.modes else []
    return {
        "flows": stacked(flows, -2).detach(),
        "demand": stacked(roads + others, -3).detach(),
        "skims": stacked([part.skims for part in parts], -3).detach(),
        "times": start.times.detach(),
    }

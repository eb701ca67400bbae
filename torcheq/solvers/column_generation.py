"""Column generation for hard capacities.

Under hard capacities an assignment is a linear program in the trips x on each route:

    minimise Σ c x,  such that each pair's routes carry its trips and no link exceeds its room.

Here c is a route's free-flow cost. The queue delays are the multipliers of the capacities. The
two-stage model fixes the zones' totals in place of the pairs' trips, and adds the entropy.

There are too many routes to list, and most links never fill. So each iteration solves the *master
program*, which has only the known routes and the capacities of the links that have been overfilled.
It then adds the routes that its queues make best, and the links that it overfills. When there are
none, the solution is exact. A first phase finds flows that fit at all, or proves that none do.

The method takes one sample at a time, on the host. Its NumPy arrays have no axis for the samples.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..errors import InputError, some
from ..kernels.jit import Flags, Floats, Ints
from ..network import Network, name_link
from ..network.graph import Graph
from ..numerics.deferred import sparse
from ..numerics.threads import check_interrupt
from ..problem import Loading, Problem
from ..routing.host_store import HostRoutes
from ..routing.route_models import BestRoutes
from ..routing.router import Router
from ..solved import Point
from ..travellers import Travellers
from .gap import measured
from .loop import Points, Settings, Starts
from .master_program import Optimum, Program, cheapest, most_likely

FEASIBLE = 1e-10  # the share by which a flow may exceed its link's room, or a total be missed
TIED = 1e-13  # a route whose cost is within this share of the skim is a best route
NEARLY_FULL = 0.99  # a link that a start fills to this share of its room is watched at once

# How much the routes' costs count in the first phase, beside the overload. They lead to routes that
# the second phase can use, but only without them is the least overload certain to be found.
COST_WEIGHTS = (1e-1, 1e-3, 0.0)
CLOSE_PROOF = 0.98  # the share of the overload reached that a proof of overload must come to

REMEDY = "a delay function"


def solve(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """The points of both phases. They are not feasible until the flows fit."""
    (start,) = starts
    master = Master(problem, settings.engine)
    if start is not None:
        master.resume(start)
    first = master.at_free_flow()
    no_queues = np.zeros_like(master.room)
    skims = master.skim(master.free_flow)
    yield master.point(first, no_queues, skims)
    for trips in _phase_one(master, first):
        yield master.point(trips, no_queues, skims)

    while (solution := master.optimum()) is not None:
        trips, queues = master.unscaled(solution)
        costs = master.free_flow + queues
        skims = master.skim(costs)
        yield master.point(trips, queues, skims)
        if not master.extend(costs, skims, master.overfilled(trips)):
            return


def require_capacity(problem: Problem, remedy: str = REMEDY) -> None:
    """Refuse one sample's trips if they cannot be routed within hard capacities.

    The error names the bottlenecks, and advises the use of the ``remedy``.
    """
    kinds = {model.kind for model in problem.models}
    if kinds not in ({Fixed.kind}, {DoublyConstrained.kind}) or problem.periods:
        return  # no linear program says which trips another model allows
    if problem.shard is not None:
        return  # the program needs every origin's trips
    master = Master(replace(problem, routes=BestRoutes()).to("cpu"), "auto")
    for _ in _phase_one(master, master.at_free_flow(), remedy):
        check_interrupt()


class Master:
    """A hard-capacity problem, restricted to some routes and to the capacities of some links.

    Attributes:
        free_flow: each class's costs without queues, ``[classes, links]``.
        room: the capacity that the background flow leaves, ``[links]``.
        columns: the known routes.
        watched: the links whose capacity is enforced, as some solution has overfilled them.
        trip_unit, cost_unit: the units of the programs.
    """

    def __init__(self, problem: Problem, engine: str) -> None:
        network = problem.network
        self.problem = problem
        self.travellers = Travellers(problem, engine)
        self.graph = network._graph
        self.pairs = Pairs.of(self.travellers)
        self.shape = (len(problem.classes), network.num_zones, network.num_zones)
        self.free_flow = _array(network.free_flow_time[:, None] + problem.fixed_costs)
        self.room = _array(network.capacity - network.background)
        self.watched = np.zeros(network.num_links, bool)
        self.passes = 0
        self.columns = self._best_routes(self.free_flow, self.pairs.places)

        # In the two-stage model each trip counts towards two totals.
        self.total_trips = self.pairs.totals.sum() / (1 if self.pairs.gamma is None else 2)
        self.trip_unit = _unit(self.total_trips, len(self.pairs.places))
        self.cost_unit = _unit(self.route_costs(self.free_flow).sum(), len(self.pairs.places))

    @property
    def pair(self) -> Ints:
        """Each route's pair, as its place among the ``pairs``."""
        return np.searchsorted(self.pairs.places, self.columns.pair)

    def resume(self, start: Point) -> None:
        """Adopt the routes of an earlier result that are still of use, and its full links."""
        if start.routes is not None and start.routes.classes == self.shape[0]:
            old = Columns.of(start.routes.on_host())
            is_open = np.isfinite(old.links @ self.free_flow.ravel())
            is_wanted = np.isin(old.pair, self.pairs.places)
            self.columns = self.columns.joined(old.only(is_open & is_wanted))
        self.watched |= _array(start.flows.sum(1)) >= NEARLY_FULL * self.room

    def at_free_flow(self) -> Floats:
        """The trips by route if no link were full: each pair's first route takes them all."""
        wanted = self.pairs.totals
        if self.pairs.gamma is not None:
            demand = self.travellers.demand(_tensor(self.skim(self.free_flow)))
            wanted = _array(demand).ravel()[self.pairs.places]
        trips = wanted[self.pair]
        trips[len(wanted) :] = 0  # the routes that a start has added
        return trips

    def program(self, costs: Floats) -> Program:
        """The master program at these link costs, in its own units."""
        pair = self.pair
        watched = sparse.eye_array(len(self.room), format="csc")[:, self.watched]
        of_any_class = sparse.kron(np.ones((self.shape[0], 1)), watched, "csr")
        return Program(
            costs=self.route_costs(costs) / self.cost_unit,
            pair=pair,
            counts=self.pairs.counts[:, pair],
            totals=self.pairs.totals / self.trip_unit,
            crossings=sparse.csr_array((self.columns.links @ of_any_class).T),
            room=self.room[self.watched] / self.trip_unit,
        )

    def optimum(self) -> Optimum | None:
        """The solution of the master program, or None if none is found."""
        program = self.program(self.free_flow)
        gamma, offsets = self.pairs.gamma, self.pairs.offsets
        if gamma is None or offsets is None:
            return cheapest(program)
        costs = program.costs + offsets[program.pair] / self.cost_unit
        return most_likely(program._replace(costs=costs), gamma / self.cost_unit)

    def unscaled(self, solution: Optimum) -> tuple[Floats, Floats]:
        """The trips on each route and the queue on each link, in the problem's own units."""
        trips = self.trip_unit * solution.trips
        queues = np.zeros_like(self.room)
        queues[self.watched] = self.cost_unit * solution.queues
        if self.pairs.gamma is None:
            # HiGHS meets each pair's trips only to its tolerance, and may overlook the tiniest.
            pair = self.pair
            overlooked = np.bincount(pair, trips) == 0
            trips = trips + overlooked[pair]
            trips = self.pairs.totals[pair] * (trips / np.bincount(pair, trips)[pair])
        return trips, queues

    def route_costs(self, costs: Floats) -> Floats:
        return self.columns.links @ costs.ravel()

    def flows(self, trips: Floats) -> Floats:
        """Each class's link flows, from the trips on each route."""
        return (trips @ self.columns.links).reshape(self.free_flow.shape)

    def overfilled(self, trips: Floats, extra_room: Floats | float = 0.0) -> Flags:
        slack = FEASIBLE * (self.room + self.trip_unit)
        return self.flows(trips).sum(0) > self.room + extra_room + slack

    def skim(self, costs: Floats) -> Floats:
        self.passes += len(costs)
        return _array(self.travellers.skims(_tensor(costs)))

    def extend(self, costs: Floats, skims: Floats, overfilled: Flags) -> bool:
        """Add the best routes and the overfilled links, and say whether any was new."""
        best_known = np.full(len(self.pairs.places), np.inf)
        np.minimum.at(best_known, self.pair, self.route_costs(costs))
        lacking = skims.ravel()[self.pairs.places] < best_known * (1 - TIED)
        if lacking.any():
            self.columns = self.columns.joined(self._best_routes(costs, self.pairs.places[lacking]))
        grown = lacking.any() or (overfilled & ~self.watched).any()
        self.watched = self.watched | overfilled
        return bool(grown)

    def point(self, trips: Floats, queues: Floats, skims: Floats) -> Point:
        """The trips by route as a point, measured at these queues and their skims."""
        pairs = self.pairs
        demand = np.zeros(self.shape)
        np.add.at(demand.ravel(), self.columns.pair, trips)
        missed = np.abs(pairs.counts @ demand.ravel()[pairs.places] - pairs.totals)
        feasible = not ((missed > FEASIBLE * pairs.totals).any() or self.overfilled(trips).any())
        return measured(
            self.travellers,
            Loading(_tensor(self.flows(trips)), _tensor(demand)),
            _tensor(self.free_flow + queues),
            _tensor(skims),
            queues=_tensor(queues),
            feasible=feasible,
            passes=self.passes,
            counts={"routes": len(trips), "bottlenecks": int(self.watched.sum())},
            # Packing the routes costs as much as an iteration, so it waits for flows that fit.
            routes=self.columns.to_routes(self.graph, trips) if feasible else None,
        )

    def _best_routes(self, costs: Floats, places: Ints) -> Columns:
        self.passes += len(costs)
        wanted = np.zeros(self.shape, bool)
        wanted.flat[places] = True
        return Columns.best(self.graph, costs, wanted, self.travellers.routers)


class Pairs(NamedTuple):
    """The pairs that may have trips, and what fixes their trips.

    Attributes:
        places: where they are in a flattened ``[classes, zones, zones]``.
        counts, totals: ``counts @ trips = totals``. In the two-stage model each pair counts
            towards its origin's total and its destination's, and otherwise towards its own.
        gamma, offsets: each pair's dispersion and U − γ ln K in the two-stage model, or None.
    """

    places: Ints
    counts: sparse.csr_array
    totals: Floats
    gamma: Floats | None = None
    offsets: Floats | None = None

    @classmethod
    def of(cls, travellers: Travellers) -> Pairs:
        if travellers.fixed is not None:
            demand = _array(travellers.fixed).ravel()
            places = np.flatnonzero(demand)
            return cls(places, sparse.eye_array(len(places), format="csr"), demand[places])

        models = [m for m in travellers.problem.models if isinstance(m, DoublyConstrained)]
        allowed = np.stack([_array(model.support) for model in models])
        places = np.flatnonzero(allowed)
        user, origin, destination = np.unravel_index(places, allowed.shape)
        gamma = np.array([model.gamma.item() for model in models])
        offsets = np.stack(
            [_array(model.with_offsets(torch.zeros_like(model.pairs).double())) for model in models]
        )

        # There is a row for each class's departures from each zone, and then for its arrivals.
        departures = [_array(model.departures) for model in models]
        arrivals = [_array(model.arrivals) for model in models]
        totals = np.concatenate(departures + arrivals)
        zones = allowed.shape[-1]
        rows = np.concatenate([user * zones + origin, (len(models) + user) * zones + destination])
        columns = np.tile(np.arange(len(places)), 2)
        counts = sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), shape=(len(totals), len(places))
        )
        used = totals > 0
        return cls(places, counts[used], totals[used], gamma[user], offsets.ravel()[places])


class Columns(NamedTuple):
    """Routes of all classes as the rows of a sparse matrix, which is how a program takes them.

    Attributes:
        pair: each route's place in a flattened ``[classes, zones, zones]``.
        links: ``[routes, classes × links]``. Each row lists its links in the order of travel, so
            its indices must never be sorted. A trip within its zone has an empty row.
    """

    pair: Ints
    links: sparse.csr_array

    @classmethod
    def of(cls, routes: HostRoutes) -> Columns:
        """From a store, which keeps routes as paths in a prefix tree."""
        arrays = {name: array.astype(np.int64) for name, array in routes.to_arrays().items()}
        user = arrays["route_class"]
        graph = routes.graph

        # Walk every route back from its end at once. Each layer is one link further back.
        route = np.arange(len(user))
        node = arrays["route_end"]
        lengths = np.zeros(len(user), np.int64)
        layers = []
        while len(route):
            layers.append((route, arrays["step_link"][node]))
            lengths[route] += 1
            node = arrays["step_parent"][node]
            route, node = route[node >= 0], node[node >= 0]
        ends = lengths.cumsum()
        links = np.empty(lengths.sum(), np.int64)
        for back, (route, link) in enumerate(layers, 1):
            links[ends[route] - back] = user[route] * graph.num_links + link

        zones = graph.num_zones
        pair = (user * zones + arrays["route_origin"]) * zones + arrays["route_destination"]
        shape = (len(user), routes.classes * graph.num_links)
        return cls(pair, sparse.csr_array((np.ones(len(links)), links, np.r_[0, ends]), shape))

    @classmethod
    def best(cls, graph: Graph, costs: Floats, wanted: Flags, routers: list[Router]) -> Columns:
        """A best route for each ``wanted`` pair ``[classes, zones, zones]``."""
        within = np.eye(graph.num_zones, dtype=bool)
        found = HostRoutes.empty(graph, len(costs)).with_best_routes(
            _tensor(costs), _tensor(wanted & ~within), routers
        )
        staying = np.flatnonzero(wanted & within)
        return cls.of(found).joined(cls(staying, sparse.csr_array((len(staying), costs.size))))

    def joined(self, other: Columns) -> Columns:
        links = sparse.vstack([self.links, other.links], "csr")
        return Columns(np.r_[self.pair, other.pair], links)

    def only(self, kept: Flags) -> Columns:
        return Columns(self.pair[kept], self.links[kept])

    def to_routes(self, graph: Graph, trips: Floats) -> HostRoutes:
        """The routes that carry ``trips``, as a warm start and select-link analysis take them."""
        used = (trips > 0) & (np.diff(self.links.indptr) > 0)
        pair, links = self.only(used)
        trips = trips[used]
        parent = np.arange(links.nnz) - 1  # each route is a branch of its own in the prefix tree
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
        return HostRoutes.from_arrays(arrays, graph)


def _phase_one(master: Master, trips: Floats, remedy: str = REMEDY) -> Iterator[Floats]:
    """Lower the worst overload until the ``trips`` by route fit, and yield those on the way."""
    overfilled = master.overfilled(trips)
    if not overfilled.any():
        return
    master.watched |= overfilled
    # An overload is a share of each link's room. A shut link must be able to take one too.
    stretch = np.maximum(master.room, 1e-3 * master.trip_unit).clip(max=master.total_trips)
    for weight in COST_WEIGHTS:
        costs = _weighted(master.free_flow, weight)
        grown = True
        while grown:
            solution = cheapest(master.program(costs), stretch[master.watched] / master.trip_unit)
            if solution is None:
                break
            trips, tolls = master.unscaled(solution)
            if not master.overfilled(trips).any():
                return
            overload = _proven_overload(master, solution, tolls)
            if overload:
                raise _infeasible(master.problem.network, tolls, overload, remedy)
            yield trips
            overfilled = master.overfilled(trips, solution.overload * stretch)
            grown = master.extend(costs + tolls, master.skim(costs + tolls), overfilled)


def _proven_overload(master: Master, solution: Optimum, tolls: Floats) -> float:
    """The share by which these tolls prove that some link must be overloaded, or 0.

    Flows that fit pay at most the tolls of full links, and at least what the trips pay on their
    cheapest routes. So the second cannot be the larger (Farkas's lemma).
    """
    pairs = master.pairs
    fares = master.skim(_weighted(master.free_flow, 0.0) + tolls).ravel()[pairs.places]
    if pairs.gamma is not None:
        # The cheapest matrix pays at least what these potentials of the zones add up to.
        origin, destination = pairs.counts.tocsc().sorted_indices().indices.reshape(-1, 2).T
        potentials = master.cost_unit * solution.potentials
        potentials[destination] = np.inf
        np.minimum.at(potentials, destination, fares - potentials[origin])
        fares = potentials
    tolled = np.flatnonzero(tolls)
    least_paid = float(fares @ pairs.totals)
    most_paid = float(tolls[tolled] @ master.room[tolled])
    rounding = FEASIBLE * (10 * most_paid + master.trip_unit * tolls.sum())
    if not least_paid - most_paid > max(CLOSE_PROOF * solution.overload * most_paid, rounding):
        return 0.0
    return least_paid / most_paid - 1 if most_paid else np.inf


def _infeasible(network: Network, tolls: Floats, overload: float, remedy: str) -> InputError:
    notable = (tolls > (1 - CLOSE_PROOF) * tolls.max()).sum()
    worst = np.argsort(-tolls, kind="stable")[:notable]
    percent = float(f"{100 * overload:.2g}")  # to two digits
    more = f"about {percent:,g}%" if overload < 1e3 else "far"
    return InputError(
        "The trips are infeasible under hard capacities: however they are routed, some link must "
        f"carry {more} more than it has room for. The bottlenecks are "
        f"{some([name_link(network, link) for link in worst.tolist()], most=8)}. Add capacity "
        f"there, lower the trips, or use {remedy}."
    )


def _weighted(costs: Floats, weight: float) -> Floats:
    """Closed links stay closed, even at weight 0."""
    return np.multiply(costs, weight, out=costs.copy(), where=np.isfinite(costs))


def _unit(total: float, count: int) -> float:
    """A power of two near the mean, so that scaling by it loses no digits."""
    return float(2 ** np.round(np.log2(total / count))) if total > 0 else 1.0


def _array(tensor: Tensor) -> np.ndarray:
    """The only sample of a tensor."""
    (sample,) = tensor.numpy(force=True)
    return np.ascontiguousarray(sample)


def _tensor(array: np.ndarray) -> Tensor:
    """An array as a tensor of one sample."""
    return torch.from_numpy(array)[None]

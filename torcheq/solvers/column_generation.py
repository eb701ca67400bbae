"""Column generation for hard capacities.

Under hard capacities an assignment is a linear program in the routes' trips, and the queue delays
are the multipliers of the capacities. The two-stage model adds the entropy. Each iteration solves
that on the known routes, then adds the routes that the queues make attractive and the links that
were overfilled.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..errors import InputError, some
from ..kernels.jit import Flags, Floats, Ints
from ..network import Network, name_link
from ..network.graph import Graph
from ..numerics.deferred import sparse
from ..numerics.threads import check_interrupt
from ..problem import Loading, Problem
from ..routing.compiled.best import as_array
from ..routing.device_store import host_routes
from ..routing.host_store import RouteSet
from ..routing.route_models import BestRoutes
from ..travellers import Travellers
from .gap import measured
from .loop import Point, Points, Settings
from .master_program import Optimum, Program, cheapest, most_likely

# Routes as the rows of a sparse matrix, which is how a linear program takes them.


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


# The routes and bottlenecks that a solve has found, and the search for more.

TOLERANCE = 1e-10  # how far a flow may be over its link's room, as a share
ROUNDING = 1e-13  # a route this close to the skim is a best route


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
            demand = as_array(travellers.fixed)
            places = np.flatnonzero(demand)
            return cls(places, sparse.eye_array(len(places), format="csr"), demand.ravel()[places])
        given = [
            model for model in travellers.problem.models if isinstance(model, DoublyConstrained)
        ]
        ends = np.stack([[as_array(x.departures), as_array(x.arrivals)] for x in given], 1)
        allowed = np.stack([model.support.numpy(force=True) for model in given])
        places = np.flatnonzero(allowed)
        user, origin, destination = np.unravel_index(places, allowed.shape)
        zones, gamma = ends.shape[-1], np.array([float(model.gamma) for model in given])
        rows = np.r_[user * zones + origin, (len(given) + user) * zones + destination]
        entries = np.ones(len(rows)), (rows, np.tile(np.arange(len(places)), 2))
        counts, totals = sparse.csr_array(entries, shape=(ends.size, len(places))), ends.ravel()
        offsets = np.stack(
            [as_array(x.with_offsets(torch.zeros_like(x.pairs).double())) for x in given]
        )
        return cls(
            places, counts[totals > 0], totals[totals > 0], gamma[user], offsets.ravel()[places]
        )


class Master:
    """A hard-capacity problem, restricted to some routes and to the capacities of some links.

    Attributes:
        room: the capacity that the background flow leaves, ``[links]``.
        watched: the links whose capacity is enforced, as some solution has overfilled them.
        trip, cost: the units of the programs.
    """

    def __init__(self, problem: Problem, engine: str) -> None:
        network, self.travellers = problem.network, Travellers(problem, engine)
        self.problem, self.graph, self.pairs = problem, network._graph, Pairs.of(self.travellers)
        self.shape = (len(problem.classes), network.num_zones, network.num_zones)
        self.free_flow = as_array(network.free_flow_time + problem.fixed_costs)
        self.room = as_array(network.capacity - network.background)
        self.watched, self.passes = np.zeros(network.num_links, bool), 0
        self.columns = self._best(self.free_flow, self.pairs.places)
        self.total_trips = self.pairs.totals.sum() / (1 if self.pairs.gamma is None else 2)
        self.trip = _unit(self.total_trips, len(self.pairs.places))
        self.cost = _unit(self.route_costs(self.free_flow).sum(), len(self.pairs.places))

    @property
    def pair(self) -> Ints:
        """Each route's pair, counted from 0."""
        return np.searchsorted(self.pairs.places, self.columns.pair)

    def resume(self, start: Point) -> None:
        """Adopt the routes of an earlier result that are still of use, and its full links."""
        if (routes := host_routes(start.routes)) and routes.classes == self.shape[0]:
            old = Columns.of(routes)
            usable = np.isfinite(old.links @ self.free_flow.ravel())
            self.columns = self.columns.joined(
                old.only(usable & np.isin(old.pair, self.pairs.places))
            )
        self.watched |= as_array(start.flows.sum(0)) >= 0.99 * self.room

    def at_free_flow(self) -> Floats:
        """The trips by route if no link were full: each pair's first route takes them all."""
        wanted = self.pairs.totals
        if self.pairs.gamma is not None:
            skims = torch.from_numpy(self.skim(self.free_flow))
            wanted = as_array(self.travellers.demand(skims)).ravel()[self.pairs.places]
        trips = wanted[self.pair]
        trips[len(wanted) :] = 0
        return trips

    def program(self, costs: Floats) -> Program:
        pair, chosen = self.pair, sparse.eye_array(len(self.room), format="csc")[:, self.watched]
        crossings = self.columns.links @ sparse.kron(np.ones((self.shape[0], 1)), chosen, "csr")
        return Program(
            costs=self.route_costs(costs) / self.cost,
            pair=pair,
            counts=self.pairs.counts[:, pair],
            totals=self.pairs.totals / self.trip,
            crossings=sparse.csr_array(crossings.T),
            room=self.room[self.watched] / self.trip,
        )

    def unscaled(self, solution: Optimum) -> tuple[Floats, Floats]:
        """The trips on each route and the queue on each link, in the problem's own units."""
        trips, queues = self.trip * solution.trips, np.zeros_like(self.room)
        queues[self.watched] = self.cost * solution.queues
        if self.pairs.gamma is None:
            # HiGHS meets each pair's trips only to its tolerance, and may overlook the tiniest.
            pair = self.pair
            trips = trips + (np.bincount(pair, trips) == 0)[pair]
            trips = self.pairs.totals[pair] * (trips / np.bincount(pair, trips)[pair])
        return trips, queues

    def route_costs(self, costs: Floats) -> Floats:
        return self.columns.links @ costs.ravel()

    def flows(self, trips: Floats) -> Floats:
        """Each class's link flows, from the trips on each route."""
        return (trips @ self.columns.links).reshape(self.free_flow.shape)

    def demand(self, trips: Floats) -> Floats:
        demand = np.zeros(self.shape)
        np.add.at(demand.ravel(), self.columns.pair, trips)
        return demand

    def overfilled(self, trips: Floats, extra: Floats | float = 0.0) -> Flags:
        return self.flows(trips).sum(0) > self.room + extra + TOLERANCE * (self.room + self.trip)

    def skim(self, costs: Floats) -> Floats:
        self.passes += len(costs)
        return self.travellers.skims(torch.from_numpy(costs)).numpy()

    def extend(self, costs: Floats, skims: Floats, overfilled: Flags) -> bool:
        """Add the best routes and the overfilled links, and say whether any was new."""
        known = np.full(len(self.pairs.places), np.inf)
        np.minimum.at(known, self.pair, self.route_costs(costs))
        lacking = skims.ravel()[self.pairs.places] < known * (1 - ROUNDING)
        if lacking.any():
            self.columns = self.columns.joined(self._best(costs, self.pairs.places[lacking]))
        grown = lacking.any() or (overfilled & ~self.watched).any()
        self.watched = self.watched | overfilled
        return bool(grown)

    def _best(self, costs: Floats, places: Ints) -> Columns:
        self.passes += len(costs)
        wanted = np.zeros(self.shape, bool)
        wanted.flat[places] = True
        return Columns.best(self.graph, costs, wanted, self.travellers.engine)


def _unit(total: float, count: int) -> float:
    """A power of two near the mean, so that scaling by it loses no digits."""
    return float(2 ** np.round(np.log2(total / count))) if total > 0 else 1.0


# Phase one: flows that fit within hard capacities, or a proof that there are none.

# How much the routes' costs count beside the overload. They lead to routes that the second phase
# can use, but only without them is the least overload certain to be found.
WEIGHTS = (1e-1, 1e-3, 0.0)
CLOSE = 0.98  # how near a proof of overload must come to the overload reached


def require_capacity(problem: Problem) -> None:
    """Refuse trips that cannot be routed within hard capacities, and name the bottlenecks."""
    if {model.kind for model in problem.models} not in ({Fixed.kind}, {DoublyConstrained.kind}):
        return  # no linear program says which trips another model allows
    problem = problem[0] if problem.batch else problem
    master = Master(replace(problem, routes=BestRoutes()).to("cpu"), "auto")
    for _ in phase_one(master, master.at_free_flow()):
        check_interrupt()


def phase_one(master: Master, trips: Floats) -> Iterator[Floats]:
    """Lower the worst overload until the ``trips`` by route fit, yielding those on the way."""
    if not (overfilled := master.overfilled(trips)).any():
        return
    master.watched |= overfilled
    stretch = np.maximum(master.room, 1e-3 * master.trip).clip(max=master.total_trips)
    for weight in WEIGHTS:
        costs, grown = _weighted(master.free_flow, weight), True
        while grown:
            solution = cheapest(master.program(costs), stretch[master.watched] / master.trip)
            if solution is None:
                break
            trips, tolls = master.unscaled(solution)
            if not master.overfilled(trips).any():
                return
            _require_no_proof(master, solution, tolls)
            yield trips
            overfilled = master.overfilled(trips, solution.overload * stretch)
            grown = master.extend(costs + tolls, master.skim(costs + tolls), overfilled)


def _weighted(costs: Floats, weight: float) -> Floats:
    """Closed links stay closed, even at weight 0."""
    return np.multiply(costs, weight, out=costs.copy(), where=np.isfinite(costs))


def _require_no_proof(master: Master, solution: Optimum, tolls: Floats) -> None:
    """Raise if these tolls prove that the trips cannot fit.

    Flows that fit pay at most the tolls of full links, and at least what the trips pay on their
    cheapest routes. So the second cannot be the larger (Farkas's lemma).
    """
    pairs, tolled = master.pairs, np.flatnonzero(tolls)
    fares = master.skim(_weighted(master.free_flow, 0.0) + tolls).ravel()[pairs.places]
    if pairs.gamma is not None:
        # The cheapest matrix pays at least what these potentials of the zones add up to.
        origin, destination = pairs.counts.tocsc().sorted_indices().indices.reshape(-1, 2).T
        potentials = master.cost * solution.potentials
        potentials[destination] = np.inf
        np.minimum.at(potentials, destination, fares - potentials[origin])
        fares = potentials
    least, most = float(fares @ pairs.totals), float(tolls[tolled] @ master.room[tolled])
    rounding = TOLERANCE * (10 * most + master.trip * tolls.sum())
    if least - most > max(CLOSE * solution.overload * most, rounding):
        raise _infeasible(master.problem.network, tolls, least / most - 1 if most else np.inf)


def _infeasible(network: Network, tolls: Floats, overload: float) -> InputError:
    worst = np.argsort(-tolls, kind="stable")[: (tolls > (1 - CLOSE) * tolls.max()).sum()]
    more = f"about {float(f'{100 * overload:.2g}'):,g}%" if overload < 1e3 else "far"
    return InputError(
        "The trips are infeasible under hard capacities: however they are routed, some link must "
        f"carry {more} more than it has room for. The bottlenecks are "
        f"{some([name_link(network, link) for link in worst.tolist()], most=8)}. Add capacity "
        "there, lower the trips, or use a delay function."
    )


def solve(problem: Problem, settings: Settings, start: Point | None) -> Points:
    master = Master(problem, settings.engine)
    if start is not None:
        master.resume(start)
    first, queues = master.at_free_flow(), np.zeros_like(master.room)
    skims = master.skim(master.free_flow)
    yield _point(master, first, queues, skims)
    for trips in phase_one(master, first):
        yield _point(master, trips, queues, skims)
    grown = True
    while grown and (solution := _optimum(master)) is not None:
        trips, queues = master.unscaled(solution)
        skims = master.skim(master.free_flow + queues)
        yield _point(master, trips, queues, skims)
        grown = master.extend(master.free_flow + queues, skims, master.overfilled(trips))


def _optimum(master: Master) -> Optimum | None:
    program, (gamma, offsets) = master.program(master.free_flow), master.pairs[-2:]
    if gamma is None or offsets is None:
        return cheapest(program)
    costs = program.costs + offsets[program.pair] / master.cost
    return most_likely(program._replace(costs=costs), gamma / master.cost)


def _point(master: Master, trips: Floats, queues: Floats, at_queues: Floats) -> Point:
    pairs, demand = master.pairs, master.demand(trips)
    missed = np.abs(pairs.counts @ demand.ravel()[pairs.places] - pairs.totals)
    feasible = not ((missed > TOLERANCE * pairs.totals).any() or master.overfilled(trips).any())
    return measured(
        master.travellers,
        Loading(*map(torch.from_numpy, (master.flows(trips), demand))),
        *map(torch.from_numpy, (master.free_flow + queues, at_queues)),
        queues=torch.from_numpy(queues),
        feasible=feasible,
        passes=master.passes,
        counts={"routes": len(trips), "bottlenecks": int(master.watched.sum())},
        # Packing the routes costs as much as an iteration, so it waits for flows that fit.
        routes=master.columns.to_routes(master.graph, trips)._alone if feasible else None,
    )

"""The routes and bottlenecks that a solve has found, and the search for more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ...deferred import sparse
from ...demand.gravity import DoublyConstrained
from ...kernels.jit import Flags, Floats, Ints
from ...problem import Problem
from ...routing.compiled.best import as_array
from ...routing.tensor.route_table import host_routes
from ...travellers import Travellers
from ..loop import Point
from .columns import Columns
from .program import Optimum, Program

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
        if (routes := host_routes(start.state)) and routes.classes == self.shape[0]:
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

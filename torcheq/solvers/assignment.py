"""Trips on their known routes: the state of route generation, on the host or on a device.

An ``Assignment`` holds a batch's trips and routes, and the flows, costs and skims that they last
led to. It can equilibrate the trips among the known routes, and search for the missing ones.

On the host, kernels do both, and one fused pass skims and revises the routes. On a device both are
tensor operations, whose number does not depend on the number of samples.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..kernels.generation import Trend, find_margins, note_gaps
from ..kernels.jit import Flags, Floats, Ints
from ..numerics.linalg import read, stacked
from ..problem import Loading, Problem
from ..routing.compiled.best import as_array
from ..routing.device_store import DeviceRoutes, Layout
from ..routing.host_store import HostRoutes, Search, search
from ..routing.routes import Routes
from ..routing.store import NEARLY_BEST, RouteStore
from ..solved import Point
from ..travellers import Travellers, skims_of
from .gap import measured
from .gradient_projection import GradientProjection
from .loop import Settings, Starts
from .proximal import ProximalNewton

ROUNDING_GAP = 1e-13  # a gap this small may be rounding error alone
MOST_RATIO = 0.35  # of a foreseen gap to the last, since too high a guess makes routes wait

# A skim costs as much as one link of a segment for every so many origins × links,
SKIMMED_PER_LINK = 30
SKIM_OVERHEAD = 100_000  # and so many more links


class Assignment(ABC):
    """A batch's trips on their routes. When it is made, every pair has a route and a skim.

    A method that is given the numbers of some ``samples`` works on those alone.

    Attributes:
        trips: as the problem lays them out.
        wanted: a mask of the pairs of distinct zones that can have trips by road.
        patience: the iterations without progress after which a tiny gap counts as rounding error.
    """

    routes: RouteStore
    trips: Tensor
    patience: ClassVar[int]

    def __init__(self, problem: Problem, settings: Settings, engine: str) -> None:
        self.problem = problem
        self.settings = settings
        self.travellers = Travellers(problem, engine)
        self.wanted = problem.needs_route

    @property
    @abstractmethod
    def skims(self) -> Tensor:
        """Those of the latest search."""

    @abstractmethod
    def begin(self, trips: Tensor) -> None:
        """Take the first trips, and certify every sample."""

    @abstractmethod
    def load(self, trips: Tensor, samples: Ints) -> None:
        """Take new trips, on the routes' present shares."""

    @abstractmethod
    def equilibrate(self, samples: Ints) -> None:
        """Shift the loaded trips among the known routes, towards equal costs."""

    @abstractmethod
    def certify(self, samples: Ints) -> None:
        """Load the trips, and search at the costs that they cause."""

    @abstractmethod
    def costs_at(self, flows: Tensor) -> Tensor:
        """``Problem.costs``, in the quickest way."""

    @abstractmethod
    def cost_sums(self) -> tuple[Floats, Floats]:
        """Each sample's Σ flow × cost and Σ trips × skim, as last certified."""

    @abstractmethod
    def point(self) -> Point:
        """The iterate that was last certified."""


class HostAssignment(Assignment):
    """Its state is in arrays, since a call of torch costs more than a small sample's kernel.

    Under sharding, it holds the trips and the routes from its own rank's origins. Whatever it
    branches on is summed over the ranks, so that they keep in step.
    """

    routes: HostRoutes
    patience = 100

    def __init__(self, problem: Problem, settings: Settings, starts: Starts) -> None:
        super().__init__(problem, settings, settings.engine)
        graph = problem.network._graph
        size, classes = len(starts), len(problem.classes)
        self._all = np.arange(size)
        self._projection = GradientProjection(problem)
        self._wanted = np.ascontiguousarray(self.wanted.numpy())
        self._total = problem.origins.total
        self._pairs = np.maximum(self._total(self._wanted.sum((1, 2, 3))), 1)
        self._trend = Trend(np.zeros(size), np.zeros(size), NEARLY_BEST)
        entries = classes * graph.num_zones * graph.num_links
        self._skim_work = entries // SKIMMED_PER_LINK + SKIM_OVERHEAD  # in links of segments
        self._demand = np.zeros(self._wanted.shape)
        self._skims = np.empty(self._wanted.shape)
        self._flows = np.zeros((size, classes, graph.num_links))
        self._least_cost = np.zeros(size)
        self._passes = np.zeros(size, int)

        empty = HostRoutes.empty(graph, classes, shard=problem.shard).on(problem.origins.pairs)
        known = [host_routes(start, empty) for start in starts]
        self.routes = HostRoutes.concatenate(known)
        self._cold = np.array([start is None for start in starts])
        self._warm = np.array([routes is not empty for routes in known])
        # A start needs no search of its own if it has routes, and skims to call for its demand.
        self._resumed = self._warm.copy()
        for k, start in enumerate(starts):
            if start is not None and self._warm[k] and problem.elastic:
                self._skims[k] = as_array(start.skims[0])
                self._resumed[k] = np.isfinite(self._skims[k]).all(where=self._wanted[k])
        self._resumed = self._total((~self._resumed).astype(int)) == 0
        if not self._resumed.all():
            self._find_first_routes(starts, self._all[~self._resumed])

    @property
    def skims(self) -> Tensor:
        return torch.from_numpy(self._skims)

    def begin(self, trips: Tensor) -> None:
        self._set_trips(trips)
        if self._resumed.any():
            # Equilibrate the starts' routes first, unless one of them may now be closed.
            all_open = np.isfinite(as_array(self.problem.fixed_costs)).all((1, 2))
            samples = self._all[self._resumed & all_open]
            if len(samples):
                self._reload(samples)
                self.equilibrate(samples)
        # A start may leave pairs without an open route, which a skim alone would overlook.
        many = self._total(self.routes.tree_sizes) > self._skim_work
        self._certify(self._all, self._cold & many, self._cold & many)

    def load(self, trips: Tensor, samples: Ints) -> None:
        self._set_trips(trips)
        self._reload(samples)

    def equilibrate(self, samples: Ints) -> None:
        enough = enough_on_host(self.problem, self.settings.gap)
        self.routes = self._projection(
            self.routes, samples, self._demand, self._flows, self._total_cost, enough
        )

    @np.errstate(all="ignore")
    def certify(self, samples: Ints) -> None:
        # The gap is measured before the search if the sample may stop there. From a warm start an
        # iteration can square it, and the last search would be much of the solve. It is also
        # measured to choose among many routes, unless its trend tells it, as with fixed trips.
        gap, ratio, _ = self._trend
        hoped = gap * np.where(self._warm, gap, ratio**2)
        many = self._projection.segment_links > self._skim_work
        self._certify(samples, (many & self.problem.elastic) | (hoped < self._final_gap), many)

    def costs_at(self, flows: Tensor) -> Tensor:
        return torch.from_numpy(self._projection.costs(flows.numpy()))

    def cost_sums(self) -> tuple[Floats, Floats]:
        return self._total_cost, self._least_cost

    def point(self) -> Point:
        return measured(
            self.travellers,
            Loading(torch.from_numpy(self._flows), self.trips),
            torch.from_numpy(self._costs),
            self.skims,
            sums=(torch.from_numpy(self._total_cost), torch.from_numpy(self._least_cost)),
            passes=self._passes.copy(),
            routes=self.routes,
        )

    @property
    def _final_gap(self) -> float:
        """A gap among the routes at which a sample is sure to be finished."""
        return 0.0 if self.problem.elastic else self.settings.gap

    def _find_first_routes(self, starts: Starts, samples: Ints) -> None:
        """Search at the costs of the starts' flows, or of none."""
        flows = np.zeros(self._flows.shape)
        for k, start in enumerate(starts):
            if start is not None:
                flows[k, 0] = as_array(start.flows[0].sum(0))
        self._set_flows(flows)
        costs, wanted = self._costs, self._wanted
        size = len(starts)
        if (
            size == 1
            or self._warm.any()
            or (costs != costs[0]).any()
            or (wanted != wanted[0]).any()
        ):
            self._search(samples)
            return
        # Samples that differ only in their trips begin with the same routes.
        query = Search(costs[:1], wanted[:1], self._demand[:1], self.settings.engine)
        found = search(self.routes[[0]], query, samples[:1])
        self.routes = found.routes[[0] * size]
        self._skims = found.skims.repeat(size, 0)
        self._passes += 1

    @np.errstate(all="ignore")
    def _certify(self, samples: Ints, skim_first: Flags, many: Flags) -> None:
        """Search, after a plain skim in some samples, which may show that they need no search.

        Those samples, and those with ``many`` routes, are sparing with new ones.
        """
        self._reload(samples)
        skimmed = samples[skim_first[samples]]
        unmeasured = samples[~skim_first[samples]]
        if len(skimmed):
            self._search(skimmed, skim_only=True)
            note_gaps(self._trend, self._total_cost, self._least_cost, skimmed)
            finished = skim_first & (self._trend.gap < self._final_gap)
            samples = samples[~finished[samples]]
        if not len(samples):
            return
        margins = np.empty((len(skim_first), 3))
        trend = self._trend
        foreseen = trend.gap * np.where(many & ~skim_first, trend.ratio.clip(max=MOST_RATIO), 1.0)
        pair_costs = self._total_cost / self._pairs
        find_margins(trend._replace(gap=foreseen), skim_first | many, pair_costs, margins)
        rerouted = self._search(samples, margins)
        if len(rerouted):
            self._reload(rerouted)
            # If trips must move again, costs overflow, and these flows do not carry them all.
            lost = self._search(rerouted)
            self._least_cost[lost] = np.nan
            unmeasured = np.union1d(unmeasured, rerouted)
        note_gaps(self._trend, self._total_cost, self._least_cost, unmeasured)

    def _search(
        self, samples: Ints, margins: Floats | None = None, skim_only: bool = False
    ) -> Ints:
        """Skim and revise the routes. Returns the samples in which trips had to move."""
        engine = self.settings.engine
        query = Search(self._costs, self._wanted, self._demand, engine, margins, skim_only)
        found = search(self._release_routes(), query, samples)
        self.routes = found.routes
        self._skims = _updated(self._skims, found.skims, samples)
        self._least_cost = _updated(self._least_cost, found.least_cost, samples)
        self._passes[samples] += 1
        return found.rerouted.nonzero()[0]

    def _release_routes(self) -> HostRoutes:
        """Hand the routes over, so that a search can free each part once it has revised it."""
        routes = self.routes
        del self.routes
        return routes

    def _set_trips(self, trips: Tensor) -> None:
        self.trips = trips
        self._demand = as_array(self.problem.on_road(trips))

    def _reload(self, samples: Ints) -> None:
        flows = self._total(self.routes.flows(self._demand, samples))
        self._set_flows(_updated(self._flows, flows, samples))

    @np.errstate(all="ignore")
    def _set_flows(self, flows: Floats) -> None:
        self._flows = flows
        self._costs = self._projection.costs(flows)
        self._total_cost = np.where(flows == 0, 0.0, flows * self._costs).sum((1, 2))


def _enough(problem: Problem, gap: float) -> float:
    """The share of the total cost that equilibration may leave as excess.

    Where trips respond it is none, since the residual is linear in the error where the gap is
    quadratic.
    """
    return 0.0 if problem.elastic else gap / 4


def enough_on_host(problem: Problem, gap: float) -> float:
    """Whoever asks for rounding error wants the flows on nearly empty links, which no gap sees."""
    return _enough(problem, gap) / (100 if gap <= ROUNDING_GAP else 1)


EXCESS_LEFT = 0.1  # the part of its excess cost that equilibration on a device may leave
WAITING_SAVING = 0.1  # there, a route that saves less than this share of the gap can wait
MAX_TIME = 1e100  # stands in for a time that overflows at a start's flows


class DeviceAssignment(Assignment):
    """Its state is in tensors. Under sharding, it holds the trips from its own rank's origins.

    A search only skims. Its best routes are added when the trips are next equilibrated, so the last
    search of a solve builds no trees.
    """

    routes: DeviceRoutes
    patience = 30

    def __init__(self, problem: Problem, settings: Settings, starts: Starts) -> None:
        super().__init__(problem, settings, "scatter")
        self._proximal = ProximalNewton(problem)
        self._passes = 0
        self._best: list[Routes] = []
        self._entries: Tensor | None = None

        fixed_costs = problem.fixed_costs
        layout = Layout(problem.network._graph, len(problem.classes), problem.origins.rows)
        stores = [None if start is None else start.routes for start in starts]
        self.routes = DeviceRoutes.concatenate(
            [DeviceRoutes.from_store(store, layout, fixed_costs.device) for store in stores]
        )
        # Every pair gets the best route at the start's flows, or at none.
        times = problem.congestion.perceived(_total_flows(starts, fixed_costs[0, :1]))
        times = times.nan_to_num(MAX_TIME, MAX_TIME).clamp(max=MAX_TIME)
        self._skim(times[:, None] + fixed_costs)
        self._add_best_routes(self._skims)

    @property
    def skims(self) -> Tensor:
        return self._skims

    def begin(self, trips: Tensor) -> None:
        self.trips = trips
        self.certify(np.arange(len(trips)))

    def load(self, trips: Tensor, samples: Ints) -> None:
        self.trips = trips
        self._flows = self.problem.origins.sum(self.routes.load(self.problem.on_road(trips)))

    def equilibrate(self, samples: Ints) -> None:
        total = self._total_cost
        excess = (total - self._least_cost).clamp(min=0)
        if self._best or self._entries is not None:
            saving = (WAITING_SAVING * excess / total).nan_to_num(0.0, 0.0)
            self._add_best_routes(self._skims * (1 + saving[:, None, None, None]))
        tolerance = (EXCESS_LEFT * excess).maximum(_enough(self.problem, self.settings.gap) * total)
        going = torch.from_numpy(mask_of(samples, len(total))).to(total.device)
        demand = self.problem.on_road(self.trips)
        self.routes = self._proximal(self.routes, demand, self._flows, tolerance, going)

    def certify(self, samples: Ints) -> None:
        self.load(self.trips, samples)
        self._skim(self.problem.costs(self._flows))
        self._total_cost = self.problem.total_cost(self._flows, self._costs)
        self._least_cost = self.problem.paid(self.trips, self._skims)

    def costs_at(self, flows: Tensor) -> Tensor:
        return self.problem.costs(flows)

    def cost_sums(self) -> tuple[Floats, Floats]:
        return read(self._total_cost), read(self._least_cost)

    def point(self) -> Point:
        return measured(
            self.travellers,
            Loading(self._flows, self.trips),
            self._costs,
            self._skims,
            sums=(self._total_cost, self._least_cost),
            passes=self._passes,
            routes=self.routes.without_caches(),
        )

    def only(self, samples: list[int]) -> Self:
        """The assignment of some of these samples, since no operation can skip the others."""
        index = torch.tensor(samples, device=self._flows.device)
        entries = self._take_entries()
        fewer = copy.copy(self)
        fewer.problem = self.problem[index]
        fewer.travellers = Travellers(fewer.problem, "scatter")
        for function, earlier in zip(
            fewer.travellers.functions, self.travellers.functions, strict=True
        ):
            function.resume(earlier, index)
        fewer.routes = self.routes[samples]
        fewer.trips = self.trips.index_select(0, index)
        fewer.wanted = self.wanted.index_select(0, index)
        fewer._proximal = ProximalNewton(fewer.problem, self._proximal.reach.index_select(0, index))
        fewer._entries = entries.index_select(0, index)
        fewer._flows = self._flows.index_select(0, index)
        fewer._costs = self._costs.index_select(0, index)
        fewer._skims = self._skims.index_select(0, index)
        fewer._total_cost = self._total_cost.index_select(0, index)
        fewer._least_cost = self._least_cost.index_select(0, index)
        return fewer

    def _skim(self, costs: Tensor) -> None:
        self._costs = costs
        self._best = self.travellers.routes(costs)
        self._skims = skims_of(self._best)
        self._passes += 1

    def _take_entries(self) -> Tensor:
        """The shortest-path trees of the latest search, which are then forgotten."""
        entries = stacked([best.trees() for best in self._best], 1) if self._best else self._entries
        assert entries is not None
        self._best = []
        self._entries = None
        return entries

    def _add_best_routes(self, limit: Tensor) -> None:
        self.routes = self.routes.revised(self._costs, self._take_entries(), limit, self.wanted)


def mask_of(samples: Ints, size: int) -> Flags:
    """The mask of the samples with these numbers, in a batch of that size."""
    mask = np.zeros(size, bool)
    mask[samples] = True
    return mask


def host_routes(start: Point | None, empty: HostRoutes) -> HostRoutes:
    """A start's routes, or the ``empty`` ones if it has none for these classes."""
    if start is None or start.routes is None or start.routes.classes != empty.classes:
        return empty
    return start.routes.on_host().sharded(empty.shard).on(empty.pairs)


def _total_flows(starts: Starts, like: Tensor) -> Tensor:
    """The flows of all classes in each start, ``[samples, links]``. ``like`` is ``[1, links]``."""
    none = torch.zeros_like(like)
    by_class = [none if start is None else start.flows[0].to(like) for start in starts]
    if len({len(flows) for flows in by_class}) > 1:
        by_class = [flows.sum(0, keepdim=True) for flows in by_class]
    return torch.stack(by_class).sum(1)


def _updated(old: Floats, new: Floats, samples: Ints) -> Floats:
    """``new``, once the rows of all but these samples have been set to the old ones."""
    if len(samples) < len(old):
        others = ~mask_of(samples, len(old))
        new[others] = old[others]
    return new

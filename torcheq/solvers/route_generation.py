"""The default method for best routes: generate routes, and balance the trips among them.

Each iteration skims the network, which both certifies the gap and finds the routes that are
missing. Where trips respond, the demand then moves as well, and the routes keep their shares.

The samples of a batch go through each kernel together, and each takes the steps that it would take
alone. Arrays have a row for each, even where the problem is no batch, and a method works on the
``samples`` whose numbers it is given.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..kernels.revision import LITTLE, SPARE
from ..network.graph import Graph
from ..numerics.linalg import stacked
from ..problem import Loading, Problem
from ..routing.compiled.best import as_array
from ..routing.device_store import host_routes
from ..routing.host_store import HostRoutes, RouteSet, Search, search
from ..travellers import Travellers
from .demand_step import DemandSteps
from .first_trips import first_trips
from .gap import measured
from .gradient_projection import Balancing
from .loop import Point, Points, Settings

# Which routes a search keeps and adds, from each sample's gap.
#
# Few pairs carry most of the gap, and once they have moved, the costs at which the others chose are
# gone. So a new route that saves little can wait. An empty route that is nearly the best is kept,
# as
# costs swing from one iteration to the next and finding it again would take one more.

# In gaps: how near the skim an empty route stays; and how little a new one may save and yet wait,
# as a share of the skim, and against the mean pair's excess. Where the gap is not worth measuring
# first, choices cost little, so more routes are had.
MEASURED, GUESSED = np.array([4.0, 20.0, 1.5]), np.array([20.0, 0.5, 0.02])
LEAST_SPARE, MOST_MEASURED, MOST_GUESSED = 1e-3, 0.02, 0.1  # for the first, as shares of the skim
EVERY = np.array([LEAST_SPARE, 0.0, 0.0])  # the margins at which no route waits
# A skim costs as much as a choice's link for every so many origins × links, and so many more links.
SWEPT, CALLED = 30, 100_000


class Margins:
    """Each sample's progress, and the ``margins`` of a ``Request`` that follow from it.

    Attributes:
        gap, ratio: the latest gap among routes, and that over the one before.
    """

    def __init__(self, graph: Graph, wanted: Flags) -> None:
        self.pairs = np.maximum(wanted.sum((1, 2, 3)), 1)
        self.skim = wanted.shape[1] * graph.num_zones * graph.num_links // SWEPT + CALLED
        self.gap, self.ratio = np.zeros((2, len(wanted)))

    def note(self, gap: Floats, samples: Ints) -> None:
        self.ratio[samples] = np.fmin(gap / self.gap, 1.0)[samples]
        self.gap[samples] = gap[samples]

    def worth_a_skim(self, links: Ints, wanted: float, warm: Flags) -> Flags:
        """Whether to measure the gap before the search: to choose among many, or to stop there.

        ``links`` are those that the choices last had. From a ``warm`` start, an iteration can
        square the gap, and the last search would be much of the solve.
        """
        hope = self.gap * np.where(warm, self.gap, self.ratio**2)
        return (links > self.skim) | (hope < wanted)

    def at(self, measured: Flags, total_cost: Floats) -> Floats:
        """The margins at the latest gap where it was just ``measured``, and else at a guess."""
        gap = np.fmax(np.where(measured, self.gap, self.gap * self.ratio**2), 0.0)
        margins = gap[:, None] * np.where(measured[:, None], MEASURED, GUESSED)
        most = np.where(measured, MOST_MEASURED, MOST_GUESSED)
        margins[:, SPARE] = np.minimum(np.maximum(margins[:, SPARE], LEAST_SPARE), most)
        margins[:, LITTLE] *= total_cost / self.pairs
        return margins


ROUNDING = 1e-13  # a gap this small may be rounding error alone
PATIENCE = 100  # and after so many iterations without progress, it is
JAMMED = 1e-3  # the cost on best routes, over that on the routes taken


Steps = Generator[Point, Ints, None]  # it is sent the samples to go on with


def solve(problem: Problem, settings: Settings, start: Any) -> Points:
    """``start`` is a point or None, and for a batch a list of those."""
    starts = start
    solver = _RouteGeneration(problem, settings, starts)
    steps = solver.elastic() if problem.elastic else solver.fixed()
    point, going = next(steps), np.ones(len(starts), bool)
    best, idle = np.full(len(starts), np.inf), np.zeros(len(starts), int)
    while True:
        if (finished := (yield point)) is not None:
            going &= ~finished
        error = point.gap + point.residual
        best, idle = np.fmin(best, error), np.where(error < best, 0, idle + 1)
        going &= ~((idle >= PATIENCE) & (point.gap < ROUNDING))
        if not len(samples := going.nonzero()[0]):
            return
        point.release_routes()
        point = steps.send(samples)


class _RouteGeneration:
    """The routes of one solve on the CPU, and the flows, costs and skims that they last led to."""

    def __init__(self, problem: Problem, settings: Settings, starts: list[Point | None]) -> None:
        self.problem, self.settings, self.starts = problem, settings, starts
        self.travellers, self.balancing = Travellers(problem, settings.engine), Balancing(problem)
        graph, size, classes = problem.network._graph, len(starts), len(problem.classes)
        self.all, zones = np.arange(size), graph.num_zones
        self.pairs = (size, classes, zones, zones)
        support = stacked([model.support for model in problem.models], -3).numpy()
        self.wanted = np.ascontiguousarray(support.reshape(self.pairs) & ~np.eye(zones, dtype=bool))
        known = [start and host_routes(start.routes) for start in starts]
        warm = [x is not None and x.classes == classes for x in known]
        none = None if all(warm) else RouteSet.empty(graph, classes)
        known = [x if own else none for x, own in zip(known, warm, strict=True)]
        self.warm, self.routes = np.array(warm), RouteSet.stack(known)
        self.flows, self.skims = np.zeros((size, classes, graph.num_links)), np.empty(self.pairs)
        self.least_cost, self.margins = np.zeros(size), Margins(graph, self.wanted)
        self.passes = np.zeros(size, int)

    def fixed(self) -> Steps:
        trips, samples = self.travellers.fixed, self.all
        assert trips is not None
        self.demand = self._matrices(trips)
        self.explore(samples[~self.warm])
        self.resume(self.warm)
        self.certify(samples, first=True)
        while True:
            samples = yield self.point(trips, samples)
            self.balance(samples)
            self.certify(samples)

    def elastic(self) -> Steps:
        steps, samples = DemandSteps(self.travellers, self.balancing.costs), self.all
        self.demand, served = np.zeros(self.pairs), self.warm.copy()
        for k, start in enumerate(self.starts):
            if start and served[k]:  # its skims call for its demand, if they serve this problem
                self.skims[k] = as_array(start.skims[0])
                served[k] = np.isfinite(self.skims[k]).all(where=self.wanted[k])
        self.explore(samples[~served])
        trips = first_trips(self.travellers, self._tensor(self.skims), self.starts)
        self.demand = self._matrices(trips)
        self.resume(served)
        self.certify(samples, first=True)
        # Costs on the first routes can be so large that no gravity model could be solved at them.
        for _ in range(PATIENCE):
            if not len(jammed := samples[self.least_cost < JAMMED * self.total_cost]):
                break
            self.balance(jammed)
            self.certify(jammed)
        while True:
            samples = yield (point := self.point(trips, samples))
            trips = steps.take(point, self.routes, samples, self.carry)
            self.certify(samples)

    def carry(self, trips: Tensor, samples: Ints) -> HostRoutes:
        """Balance new trips on the known routes."""
        self.demand = self._matrices(trips)
        self.load(samples)
        self.balance(samples)
        return self.routes

    def explore(self, samples: Ints) -> None:
        """Search at the costs of the starts' flows, or of none."""
        if not len(samples):
            return
        flows = np.zeros(self.flows.shape)
        for k, start in enumerate(self.starts):
            if start is not None:
                flows[k, 0] = as_array(start.flows[0].sum(0))
        self._price(flows)
        size, inputs = len(self.all), (self.costs, self.wanted)
        if size == 1 or self.warm.any() or not all((x == x[0]).all() for x in inputs):
            self.search(samples)
            return
        # Samples that differ only in their trips begin with the same routes.
        asked = *(x[:1] for x in (*inputs, self.demand)), self.settings.engine, EVERY[None]
        found = search(self.routes[[0]], Search._make((*asked, False)), samples[:1])
        self.routes, self.skims = found.routes.repeated(size), found.skims.repeat(size, 0)
        self.passes += 1

    def resume(self, warm: Flags) -> None:
        """Balance the starts' routes, unless one of them may now be closed."""
        if warm.any():
            fixed = as_array(self.problem.fixed_costs).reshape(self.flows.shape)
            if len(samples := self.all[warm & np.isfinite(fixed).all((1, 2))]):
                self.load(samples)
                self.balance(samples)

    def load(self, samples: Ints) -> None:
        self._price(_updated(self.flows, self.routes.flows(self.demand, samples), samples))

    def search(self, samples: Ints, margins: Floats | None = None, skim_only: bool = False) -> Ints:
        """Returns the samples in which trips had to move."""
        margins = EVERY[None].repeat(len(self.all), 0) if margins is None else margins
        asked = self.costs, self.wanted, self.demand, self.settings.engine, margins, skim_only
        found = search(vars(self).pop("routes"), Search(*asked), samples)
        self.routes, self.skims = found.routes, _updated(self.skims, found.skims, samples)
        self.least_cost = _updated(self.least_cost, found.least_cost, samples)
        self.passes[samples] += 1
        return found.rerouted.nonzero()[0]

    @np.errstate(all="ignore")
    def certify(self, samples: Ints, first: bool = False) -> None:
        """Load the demand, and search at the costs that it causes, unless a skim will do."""
        self.load(samples)
        wanted, margins = 0.0 if self.problem.elastic else self.settings.gap, self.margins
        if first:  # a start may leave pairs without an open route, which a skim would overlook
            skims = (self.routes.steps > margins.skim) & [x is None for x in self.starts]
        else:
            skims = margins.worth_a_skim(self.balancing.links, wanted, self.warm)
        unknown = samples
        if len(skimmed := samples[skims[samples]]):
            self.search(skimmed, skim_only=True)
            margins.note(self._route_gap(), skimmed)
            unknown = samples[~skims[samples]]
            samples = samples[~(skims & (margins.gap < wanted))[samples]]
        if len(samples):
            if len(rerouted := self.search(samples, margins.at(skims, self.total_cost))):
                self.load(rerouted)
                # If trips must move again, costs overflow, and these flows do not carry them all.
                lost = self.search(rerouted)
                self.least_cost[lost] = np.nan
                unknown = np.union1d(unknown, rerouted)
            margins.note(self._route_gap(), unknown)

    def balance(self, samples: Ints) -> None:
        # The residual is linear in the error where the gap is quadratic, so no excess is too small.
        enough = 0.0 if self.travellers.fixed is None else self.settings.gap / 4
        # Near rounding error, it is for the flows on nearly empty links, which the gap hardly sees.
        aim = self.total_cost, enough / 100 if self.settings.gap <= ROUNDING else enough
        self.routes = self.balancing(self.routes, samples, self.demand, self.flows, aim)

    def point(self, trips: Tensor, changed: Ints) -> Point:
        flows, costs, skims = map(self._tensor, (self.flows, self.costs, self.skims))
        sums = self._tensor(self.total_cost), self._tensor(self.least_cost)
        own: dict[str, Any] = {"passes": self.passes.copy(), "routes": self.routes}
        return measured(self.travellers, Loading(flows, trips), costs, skims, sums=sums, **own)

    @np.errstate(all="ignore")
    def _price(self, flows: Floats) -> None:
        self.flows, self.costs = flows, self.balancing.costs(flows)
        self.total_cost = np.where(flows == 0, 0.0, flows * self.costs).sum((1, 2))

    @np.errstate(all="ignore")
    def _route_gap(self) -> Floats:
        total = self.total_cost
        return np.where(total == 0, 0.0, np.maximum(total - self.least_cost, 0.0) / total)

    def _tensor(self, array: Floats) -> Tensor:
        return torch.from_numpy(array if self.problem.batch else array[0])

    def _matrices(self, tensor: Tensor) -> Floats:
        return as_array(self.problem.on_road(tensor)).reshape(self.pairs)


def _updated(old: Floats, new: Floats, samples: Ints) -> Floats:
    """``new``, once the rows of all but these samples have been set to the old ones."""
    if len(samples) < len(old):
        others = np.ones(len(old), bool)
        others[samples] = False
        new[others] = old[others]
    return new

"""Generate routes and balance the trips among them, for all samples at once.

Each iteration skims the network, which both certifies the gap and finds the routes that are
missing. Where trips respond, the demand then moves as well, and the routes keep their shares.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.linalg import spent, stacked
from ..problem import Loading, Problem
from ..routing.device_store import (
    Columns,
    DeviceRoutes,
    GraphTensors,
    Layout,
    Steps,
    added,
    least,
    table_routes,
    take,
    where,
)
from ..travellers import Travellers
from .demand_step import DemandDirections
from .first_trips import first_trips
from .gap import measured
from .line_search import tensor_step_lengths
from .loop import Point, Points, Settings
from .proximal import Balancing

# Moving each sample's demand towards what its skims call for, in tensor operations.


def demand_step(
    directions: DemandDirections,
    table: DeviceRoutes,
    flows: Tensor,
    demand: Tensor,
    skims: Tensor,
    going: Tensor,
) -> Tensor:
    """The next demand of the ``going`` samples. A line search makes the step a descent."""
    problem = directions.problem
    direction, first, in_trips = directions.towards(
        table, costs := problem.costs(flows), demand, skims
    )
    shift = problem.origins.sum(table.load(problem.on_road(direction)))

    def slope(length: Tensor) -> Tensor:
        there = flows.addcmul(length[..., 0], shift).clamp_(min=0)
        rise = spent(shift, (problem.costs(there) - costs).nan_to_num_(0)).sum(-1)
        return in_trips(length) + rise.view(first.shape)

    length = tensor_step_lengths(slope, first.where(going.view(first.shape), 0.0), 0.02)
    return demand.addcmul(length, direction).clamp_(min=0)


# Adding the best routes that a table lacks, and dropping those that nobody takes.


def revised(
    table: DeviceRoutes, costs: Tensor, trees: Tensor, bar: Tensor, wanted: Tensor
) -> DeviceRoutes:
    """Add the ``trees``' route for each ``wanted`` pair whose known ones cost over ``bar``.

    A new route has no share, unless its pair has no other open route.
    """
    graph, old, wanted = table.layout.graph, table.columns, wanted.flatten()
    _, salt, destinations = GraphTensors.on(graph, costs.device)
    tree = Steps.of_trees(graph, trees.reshape(-1, graph.num_nodes), table.steps.rounds)
    keys = tree.sums(take(salt, tree.link))
    in_tree = take(keys, old.place) == old.key

    cost, best = table.costs(costs), take(in_tree, old.end)
    known = least(cost, old.pair, len(wanted))
    missing = wanted & (known > bar.flatten()) & (added(best.long(), old.pair, len(wanted)) == 0)
    kept = ((old.share > 0) | best | (cost == take(known, old.pair))) & take(wanted, old.pair)
    kept &= (cost < torch.inf) | ~take(missing, old.pair)
    pairs, routes = where(missing), where(kept)
    ends = pairs // graph.num_zones * graph.num_nodes + take(destinations, pairs % graph.num_zones)

    # New routes run along known steps for as long as there are any.
    needed = tree.used(ends, torch.ones_like(ends))
    steps = where(table.steps.used(old.end, kept) | (in_tree & take(needed, old.place)))
    numbers, place = torch.arange(len(steps), device=steps.device), take(old.place, steps)
    renumbered = torch.empty_like(old.link).scatter_(0, steps, numbers)
    step_at = torch.full_like(tree.link, -1)
    step_at.scatter_reduce_(0, place, numbers.where(take(in_tree, steps), -1), "amax")
    new = where(needed & (step_at < 0))
    step_at.scatter_(0, new, torch.arange(len(steps), len(steps) + len(new), device=new.device))

    pair = torch.cat([take(old.pair, routes), pairs])
    share = torch.nn.functional.pad(take(old.share, routes), (0, len(pairs)))
    share += take(added(share, pair, len(wanted)), pair) == 0
    parents = take(renumbered, take(old.parent, steps)), take(step_at, take(tree.parent, new))
    columns = Columns(
        parent=torch.cat(parents),
        link=torch.cat([take(old.link, steps), take(tree.link, new)]),
        place=torch.cat([place, new]),
        key=torch.cat([take(old.key, steps), take(keys, new)]),
        pair=pair,
        end=torch.cat([take(renumbered, take(old.end, routes)), take(step_at, ends)]),
        share=share / take(added(share, pair, len(wanted)), pair),
    )
    return DeviceRoutes.of(table.layout, table.samples, columns, tree.rounds)


ROUNDING = 1e-13  # a gap this small may be rounding error alone
PATIENCE = 30  # and after so many iterations without progress, it is
AIM = 0.1  # the part of the excess cost that balancing may leave
SLIGHT = 0.1  # a route that saves less than this share of the gap can wait
FIRST_REACH = 1.0
JAMMED = 1e-3  # the cost on best routes, over that on the routes taken
DEAREST = 1e100  # stands in for a time that overflows at a start's flows
SHRINK = 0.75  # finished samples leave the batch once no more than this part of it is going


def solve(problem: Problem, settings: Settings, start: Any) -> Points:
    batched = problem.fixed_costs.dim() > 2
    batch = _Batch(problem, settings)
    batch.begin(start if batched else [start])
    point = batch.point()
    members = np.arange(np.size(point.gap))
    best, idle = np.full(len(members), np.inf), np.zeros(len(members))
    while True:
        finished = yield point
        error = point.gap + point.residual
        best, idle = np.fmin(best, error), np.where(error < best, 0, idle + 1)
        going = (idle < PATIENCE) | (point.gap >= ROUNDING)
        going = (going if finished is None else going & ~finished)[members]
        if not going.any():
            return
        if going.mean() <= SHRINK:
            batch, members, going = (
                batch.only(np.flatnonzero(going).tolist()),
                members[going],
                going[going],
            )
        batch.advance(torch.tensor(going.tolist(), device=problem.network.device))
        narrowed = len(members) < len(best)
        point = point.with_samples(members.tolist(), batch.point()) if narrowed else batch.point()


class _Batch:
    """The routes and trips of some samples, and the flows and costs that they last led to."""

    table: DeviceRoutes
    demand: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.passes = problem, settings, 0
        self.travellers, fixed_costs = Travellers(problem, "scatter"), problem.fixed_costs
        self.balancing = Balancing(
            problem, fixed_costs.new_full((fixed_costs.shape[:-2].numel(),), FIRST_REACH)
        )
        self.directions = DemandDirections(self.travellers)
        self.wanted = stacked([model.support for model in problem.models], -3)
        self.wanted = self.wanted & ~problem.origins.diagonal(fixed_costs.device)

    def begin(self, starts: Sequence[Point | None]) -> None:
        """Give every pair routes: its start's, or the best at the start's flows, or at none."""
        problem, fixed_costs = self.problem, self.problem.fixed_costs
        layout = Layout(problem.network._graph, len(problem.classes), problem.origins.rows)
        self.table = _known_routes(starts, layout, fixed_costs.device)
        none = fixed_costs.new_zeros(1, layout.graph.num_links)
        flows = _flows_of(starts, none).view(*fixed_costs.shape[:-2], -1)
        times = problem.congestion.perceived(flows).nan_to_num(DEAREST, DEAREST)
        self.costs = times.clamp(max=DEAREST).unsqueeze(-2) + fixed_costs
        self._skim()
        self.table = revised(self.table, self.costs, self._trees(), self.skims, self.wanted)
        self.demand = first_trips(self.travellers, self.skims, starts)
        self._certify()
        # Costs on the first routes can be so large that no gravity model could be solved at them.
        for _ in range(100 if problem.elastic else 0):
            if not (jammed := (self.paid < JAMMED * self.total).view(-1)).any():
                break
            self.advance(jammed, respond=False)

    def advance(self, going: Tensor, respond: bool = True) -> None:
        excess, elastic = (self.total - self.paid).clamp(min=0), self.problem.elastic
        slight = (SLIGHT * excess / self.total).nan_to_num(0.0, 0.0)[..., None, None, None]
        self.table = revised(
            self.table, self.costs, self._trees(), self.skims * (1 + slight), self.wanted
        )
        if elastic and respond:
            self.demand = demand_step(
                self.directions, self.table, self.flows, self.demand, self.skims, going
            )
            self._load()
        # The residual is linear in the error where the gap is quadratic, so no excess is too small.
        aim = (AIM * excess).maximum((0.0 if elastic else self.settings.gap / 4) * self.total)
        trips = self.problem.on_road(self.demand)
        self.table = self.balancing(self.table, trips, self.flows, aim.view(-1), going)
        self._certify()

    def point(self) -> Point:
        at = Loading(self.flows, self.demand), self.costs, self.skims
        sums = self.total, self.paid
        table = self.table
        bare = table.of(table.layout, table.samples, table.columns, table.steps.rounds)
        return measured(self.travellers, *at, sums=sums, passes=self.passes, routes=bare)

    def only(self, samples: list[int]) -> "_Batch":
        """The batch of some of these samples, as far as they have come."""
        index = torch.tensor(samples, device=self.flows.device)
        fewer = _Batch(self.problem[index], self.settings)
        fewer.table = DeviceRoutes.stack([self.table.each[number] for number in samples])
        for name in ("demand", "flows", "costs", "skims", "total", "paid"):
            setattr(fewer, name, getattr(self, name).index_select(0, index))
        fewer.routes, fewer.passes = [], self.passes
        fewer.trees = self._trees().index_select(0, index)
        fewer.balancing.reach = self.balancing.reach.index_select(0, index)
        fewer.directions.last = tuple(x.index_select(0, index) for x in self.directions.last)
        return fewer

    def _load(self) -> None:
        self.flows = self.problem.origins.sum(self.table.load(self.problem.on_road(self.demand)))

    def _skim(self) -> None:
        self.routes, self.passes = self.travellers.routes(self.costs), self.passes + 1
        self.skims = stacked([own.skims for own in self.routes], -3)

    def _trees(self) -> Tensor:
        if self.routes:
            self.trees, self.routes = stacked([own.trees() for own in self.routes], -3), []
        return self.trees

    def _certify(self) -> None:
        self._load()
        self.costs = self.problem.costs(self.flows)
        self._skim()
        self.total = self.problem.total_cost(self.flows, self.costs)
        self.paid = self.problem.paid(self.demand, self.skims)


def _known_routes(
    starts: Sequence[Point | None], layout: Layout, device: torch.device
) -> DeviceRoutes:
    """The routes of the starts that have some for this problem."""
    own = [table_routes(start and start.routes, layout, device) for start in starts]
    return replace(DeviceRoutes.stack(own), layout=layout)


def _flows_of(starts: Sequence[Point | None], none: Tensor) -> Tensor:
    """The flows of all classes in each start, ``[samples, links]``."""
    each = [none if start is None else start.flows[0].to(none) for start in starts]
    if len({len(flows) for flows in each}) > 1:
        each = [flows.sum(0, keepdim=True) for flows in each]
    return torch.stack(each).sum(1)

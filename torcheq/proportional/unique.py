"""The one set of route flows behind a solution of best routes, and the flows by class.

Flows by class, turn flows, selected links, route skims and listed routes all come from the same
route flows, so they agree with one another. Those are the first of these that a solution allows:

1. The route flows of greatest entropy, over all classes together.
2. The same within each group of classes that pay alike. At a loose gap, classes that pay
   differently would change the total cost by swapping routes, and the gap would no longer be true.
3. The same for each class alone, which keeps the solver's flows by class.
4. The routes that the solver stored. A large network at a loose gap goes straight to these, since
   so many of its routes nearly tie that sharing them out takes many times as long as the solve.

Routes that were not stored have to be found again. Should that fail, the route flows come as close
to the link flows as they can, with a warning.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..kernels.jit import Floats
from ..numerics.autodiff import is_tracked, plainly, uncompiled
from ..numerics.linalg import tangent
from ..routing.compiled.best import as_array
from ..solved import Solved
from .class_derivative import regrouping
from .route_flows import EntropyRoutes, FlowTarget, SolverRoutes

# A solution that is past both is too rough to be made unique.
ROUGH_GAP = 1e-6
LARGE_SIZE = 2e7  # classes × zones × links

_ROUTE_FLOWS: WeakKeyDictionary[Solved, RouteFlows] = WeakKeyDictionary()


class RouteFlows:
    """One sample's route flows. Each class's are worked out when they are first needed."""

    def __init__(self, solved: Solved) -> None:
        self.target = flow_target(solved)
        self.method = solved.method
        classes, zones = len(self.target.flows), self.target.graph.num_zones
        is_large = classes * zones * solved.num_roads > LARGE_SIZE
        self.too_rough = is_large and self.target.gap > ROUGH_GAP
        self._by_class: dict[int, EntropyRoutes | SolverRoutes] = {}

    @cached_property
    def pooled(self) -> list[EntropyRoutes] | None:
        """The route flows that several classes share: those of all, or of each group of like ones.

        It is None if the solution is too far from equilibrium for either.
        """
        if self.too_rough:
            return None
        together = EntropyRoutes(self.target, tuple(range(len(self.target.flows))))
        if not together.consistent:  # to hold each group's flows would only be harder
            return None
        if together.keeps_gap:
            return [together]
        groups = [group for group in self.target.alike(together.classes) if len(group) > 1]
        parts = [EntropyRoutes(self.target, group) for group in groups]
        return parts if all(part.consistent for part in parts) else None

    @cached_property
    def flows(self) -> Floats:
        """Each class's link flows, ``[classes, links]``."""
        flows = self.target.flows.copy()
        if len(flows) > 1:
            for part in self.pooled or []:
                if part.ties.shared:  # else the link flows leave the classes no choice
                    flows[list(part.classes)] = part.flows
        return flows

    def routes(self, user_class: int) -> EntropyRoutes | SolverRoutes:
        """The route flows that a class is in."""
        if user_class not in self._by_class:
            self._by_class[user_class] = self._find(user_class)
        return self._by_class[user_class]

    def is_slow(self, user_class: int) -> bool:
        """Whether finding a class's routes can take many times as long as the solve did."""
        return self.too_rough and not self.target.is_carried((user_class,))

    def warn_if_rough(self, what: str, stacklevel: int) -> None:
        """Say if the routes found so far miss their flows, or if ``what`` is not unique."""
        target = self.target
        found = self._by_class.values()
        error = max((routes.error for routes in found), default=0.0)
        is_stored = any(isinstance(routes, SolverRoutes) for routes in found)
        if error > target.tolerance:
            warn_of_error(target.gap, error, target.flows.sum(0).max(), stacklevel + 1)
        elif is_stored or (len(target.flows) > 1 and self.pooled is None):
            self.warn_of_solver_split(what, stacklevel + 1)

    def warn_of_solver_split(self, what: str, stacklevel: int) -> None:
        warn(
            f"The result is too far from equilibrium for unique {what}, so these are the ones that "
            f"method {self.method!r} came to. Solve to a smaller gap.",
            stacklevel=stacklevel + 1,
        )

    def _find(self, user_class: int) -> EntropyRoutes | SolverRoutes:
        target = self.target
        if len(target.flows) > 1:
            for part in self.pooled or []:
                if user_class in part.classes:
                    return part
        is_stored = target.is_carried((user_class,))
        if self.too_rough and is_stored:
            return SolverRoutes(target)
        if self.too_rough:
            warn(
                f"At a gap of {target.gap:.1e} so many routes nearly tie that sharing the trips "
                "among them can take many times as long as the solve. It is faster at a gap of "
                f"{ROUGH_GAP:.0e} or less."
            )
        alone = EntropyRoutes(target, (user_class,))
        return SolverRoutes(target) if is_stored and not alone.consistent else alone


def route_flows_of(solved: Solved) -> RouteFlows:
    """Those of one sample on the host. They are kept as long as it is."""
    if solved not in _ROUTE_FLOWS:
        _ROUTE_FLOWS[solved] = RouteFlows(solved)
    return _ROUTE_FLOWS[solved]


@uncompiled
def class_flows(samples: Sequence[Solved | None], flows: Tensor, demand: Tensor) -> Tensor:
    """The unique flows by class, twice differentiable in the solver's flows and in the trips.

    Args:
        samples: each sample's solution, or None if it is invalid. They are in row-major order, with
            the dimensions that ``vmap`` hides in front.
        flows: the solver's, ``[..., classes, links]``, in passenger cars.
        demand: the trips by road, as the problem lays them out, likewise.
    """
    found: list[RouteFlows | None] = []

    def find(solver_flows: Tensor) -> tuple[Tensor, Tensor]:
        """The unique flows and each sample's number. This sees the whole batch, and its values."""
        for solved in samples:
            if solved is not None and solved.point.flows.isfinite().all():
                found.append(route_flows_of(solved))
            else:
                found.append(None)
        batch = solver_flows.shape[:-2]
        # Where `vmap` maps over nothing that the solve depends on, it repeats the samples.
        numbers = np.arange(batch.numel()).reshape(batch) % len(samples)
        values = solver_flows.numpy().copy()
        for index, number in np.ndenumerate(numbers):
            routes = found[number]
            if routes is not None:
                values[index] = routes.flows
        return torch.from_numpy(values), torch.from_numpy(np.asarray(numbers))

    device = flows.device
    flows, demand = flows.cpu(), demand.cpu()
    unique, numbers = plainly(find, flows.detach())
    rough = [routes for routes in found if routes is not None and routes.pooled is None]
    if rough:
        rough[0].warn_of_solver_split("flows by class", stacklevel=3)
    if is_tracked([flows, demand]):
        parts = [[] if routes is None else routes.pooled or [] for routes in found]
        d_flows = tangent(flows)
        unique = unique + d_flows + regrouping(parts, numbers, d_flows, tangent(demand))
    return unique.to(device)


def choice_costs(solved: Solved) -> Tensor:
    """What each class of one sample chooses its routes by, ``[classes, links]``."""
    costs = solved.costs
    if solved.problem.system_optimum:
        congestion = solved.problem.congestion
        total = solved.point.flows.sum(1)
        costs = costs + (congestion.perceived(total) - congestion.time(total))[:, None]
    return costs[0].detach()


def flow_target(solved: Solved) -> FlowTarget:
    problem, point = solved.problem, solved.point
    return FlowTarget(
        graph=problem.network._graph,
        roads=solved.num_roads,
        costs=as_array(choice_costs(solved)),
        free_flow_costs=as_array(problem.network.free_flow_time[0] + problem.fixed_costs[0]),
        flows=as_array(point.flows[0]),
        demand=as_array(problem.on_road(point.demand)[0]),
        pairs=problem.pairs,
        gap=point.gap.item(),
        rounding=solved.rounding,
        stored=None if point.routes is None else point.routes.on_host(),
    )


def warn_of_error(gap: float, error: float, greatest_flow: float, stacklevel: int) -> None:
    warn(
        f"At a gap of {gap:.1e} the routes do not quite give the result's link flows: they miss "
        f"one by {error:.3g}, of flows up to {greatest_flow:.3g}. Solve to a smaller gap, by the "
        "default method.",
        stacklevel=stacklevel + 1,
    )

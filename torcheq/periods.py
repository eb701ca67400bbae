"""A day of periods as one problem.

Purpose k has trips dₖ, in passenger cars, and shares aₚₖ outward and bₚₖ returning. Each class
carries the trips of its purposes in every period, and each purpose feels every period's skims:

    trips in period p = Σₖ (aₚₖ dₖ + bₚₖ dₖᵀ),        Tₖ = Σₚ (aₚₖ Tₚ + bₚₖ Tₚᵀ).

The second map is the transpose of the first. So the day is the minimum of one convex function,

    Σₚ Σ σₚ(fₚ) + Σₖ Ωₖ(dₖ),

and the gap, the methods and the derivative of a single period serve it as they are.

To them it is one network that holds the links of all periods side by side, as parallel links
between the same nodes. Each class of each period is a class of its own, to which the other periods'
links are closed. Links and classes are both numbered period after period.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from .delays import ByType, Delay
from .delays.by_period import ByPeriod, side_by_side
from .delays.custom import user_code
from .demand.fixed import Fixed
from .demand.model import DemandModel
from .demand.purpose import DIRECTIONS, Scheduled
from .network import LINK_FIELDS, Network
from .network.graph import Graph
from .numerics.autodiff import is_tracked
from .numerics.inputs import Input, inputs_of, mapped, shape_of, with_fields
from .numerics.linalg import finite
from .numerics.torch_private import outside_func_transforms
from .problem import Problem, Segment
from .routing.host_store import HostRoutes
from .routing.router import Router
from .routing.store import RouteStore
from .solved import Point

# The model of a day's classes, whose trips are all their purposes'.
NO_TRIPS = Fixed(None)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class DayProblem(Problem):
    """Its inputs are those of its ``periods`` and ``purposes``. The rest follows from them.

    Its trips have a matrix for each purpose, and then one for each that has other modes. Its
    ``network`` and ``classes`` are those of all periods only once it is :meth:`expanded`.

    Attributes:
        names: the periods'.
    """

    names: tuple[str, ...] = ()
    purposes: tuple[Scheduled, ...] = ()

    _dims: ClassVar = Problem._dims | {"periods": 0, "purposes": 0}

    def inputs(self) -> list[Input]:
        found = [
            x._replace(name=f"{x.name} in period {name!r}")
            for name, period in zip(self.names, self.periods, strict=True)
            for x in period.inputs()
        ]
        return found + [x for purpose in self.purposes for x in inputs_of(purpose)]

    def with_inputs(self, tensors: Iterable[Tensor]) -> Self:
        supply = iter(tensors)
        periods = [period.with_inputs(supply) for period in self.periods]
        purposes = tuple(mapped(purpose, lambda _: next(supply)) for purpose in self.purposes)
        return replace(self, purposes=purposes).with_periods(periods)

    def expanded(self) -> Self:
        shape_of(self.inputs())  # so that a mismatch is told in the user's names
        return self.with_periods([period.expanded() for period in self.periods])

    def with_periods(self, periods: Sequence[Problem]) -> Self:
        """The day of these periods, which must all have the same expanded graph."""
        links = periods[0].network.num_links
        classes = []
        for k, period in enumerate(periods):
            others = (k * links, (len(periods) - 1 - k) * links)
            for user in period.classes:
                fixed_cost = torch.nn.functional.pad(user.fixed_cost, others, value=torch.inf)
                classes.append(Segment(user.name, NO_TRIPS, fixed_cost, user.pce))
        return replace(
            self,
            network=_joined([period.network for period in periods], self.names),
            classes=tuple(classes),
            routes=periods[0].routes,
            periods=tuple(periods),
        )

    def on_host(self, home: torch.device | None = None) -> Problem:
        return replace(super().on_host(home), periods=tuple(x.on_host(home) for x in self.periods))

    def router(self, segment: Segment, engine: str = "auto") -> Router:
        if not self.routes.counts_links:
            return super().router(segment, engine)
        # Only the period's own network knows which of its links are turns.
        k, user_class = divmod(self.classes.index(segment), len(self.periods[0].classes))
        alone = self.periods[k].router(self.periods[k].classes[user_class], engine)
        routes = replace(self.routes, max_links=alone.allowed.max_links)
        held_costs = None if alone.free_flow is None else alone.free_flow.tile(len(self.periods))
        return Router(self.network, routes, engine, self.origins, segment.fixed_cost, held_costs)

    # The purposes.

    @property
    def models(self) -> list[DemandModel]:
        return [purpose.model for purpose in self.purposes]

    def with_models(self, models: Iterable[DemandModel]) -> Self:
        pairs = zip(self.purposes, models, strict=True)
        return replace(self, purposes=tuple(replace(x, model=model) for x, model in pairs))

    @property
    def elastic(self) -> bool:
        """Even fixed purposes count, since what is done for fixed trips takes them as a class's."""
        return True

    @property
    def support(self) -> Tensor:
        return self.to_classes(super().support.double()) > 0

    @property
    def shares(self) -> list[Tensor]:
        return [getattr(purpose, way) for way in DIRECTIONS for purpose in self.purposes]

    def to_classes(self, trips: Tensor) -> Tensor:
        return _both_ways(*self._weights(), trips)

    def to_models(self, costs: Tensor) -> Tensor:
        outward, returning = self._weights()
        return _both_ways(outward.mT, returning.mT, costs)

    def felt(self, skims: Tensor) -> Tensor:
        """A pair is shut to a purpose if it lacks a route at any time that has a share."""
        if skims.is_cpu and not is_tracked([skims]) and skims.sum().isfinite():
            return self.to_models(skims)
        shut = self.to_models(skims.isinf().to(skims)) > 0
        return self.to_models(finite(skims)).masked_fill(shut, torch.inf)

    def _weights(self) -> tuple[Tensor, Tensor]:
        """The outward and the returning shares in each class, ``[..., classes, purposes]``."""
        shares = torch.stack(torch.broadcast_tensors(*self.shares), -1)
        members = [
            [purpose.user_class == k for purpose in self.purposes] * len(DIRECTIONS)
            for k in range(len(self.periods[0].classes))
        ]
        weights = (shares[..., None, :] * shares.new_tensor(members)).flatten(-3, -2)
        outward, returning = weights.chunk(2, -1)
        return outward, returning

    # From the day to its periods, and back.

    def places(self, k: int) -> tuple[slice, slice]:
        """Those of the classes and of the links of period ``k``."""
        classes, links = len(self.periods[k].classes), self.periods[k].network.num_links
        return slice(k * classes, (k + 1) * classes), slice(k * links, (k + 1) * links)

    def period_points(self, point: Point) -> list[Point]:
        """Each period's part of a point, without its routes. The numbers are still the day's."""
        trips = self.on_road(point.demand)
        return [
            replace(
                point,
                flows=point.flows[:, classes, links],
                demand=trips[:, classes],
                skims=point.skims[:, classes],
                times=None if point.times is None else point.times[:, links],
                routes=None,
            )
            for classes, links in map(self.places, range(len(self.periods)))
        ]

    def period_routes(self, routes: RouteStore | None, k: int) -> HostRoutes | None:
        """The routes of period ``k``, on its own graph."""
        if routes is None:
            return None
        classes, links = self.places(k)
        graph, whole = self.periods[k].network._graph, routes.on_host()
        parts = [
            part._replace(user_class=part.user_class - classes.start)
            for part in whole.parts
            if classes.start <= part.user_class < classes.stop
        ]
        places = np.full(whole.graph.num_links, -1)
        places[links] = np.arange(graph.num_links)
        alone = replace(whole, classes=classes.stop - classes.start, parts=tuple(parts))
        return alone.transferred(graph, places, np.arange(graph.num_zones))

    def joined_point(self, points: Sequence[Point], trips: Tensor) -> Point:
        """One sample's point, from its periods' points and its purposes' ``trips``."""
        graph = self.network._graph
        parts = []
        for k, point in enumerate(points):
            if point.routes is not None:
                classes, links = self.places(k)
                places = np.arange(links.start, links.stop)
                moved = point.routes.on_host().transferred(
                    graph, places, np.arange(graph.num_zones)
                )
                parts += [x._replace(user_class=x.user_class + classes.start) for x in moved.parts]
        has_routes = all(point.routes is not None for point in points)
        return replace(
            points[0],
            flows=torch.block_diag(*(point.flows[0] for point in points))[None],
            demand=trips,
            skims=torch.cat([point.skims for point in points], 1),
            times=None,
            routes=HostRoutes(graph, len(self.classes), tuple(parts)) if has_routes else None,
        )


def _both_ways(outward: Tensor, returning: Tensor, matrices: Tensor) -> Tensor:
    """Σₖ (outwardⱼₖ Mₖ + returningⱼₖ Mₖᵀ) for each j, of matrices ``[..., k, zones, zones]``."""
    flat, pairs = matrices.flatten(-2), matrices.shape[-2:]
    there, back = ((weights @ flat).unflatten(-1, pairs) for weights in (outward, returning))
    return there.add_(back.mT)


def _joined(networks: Sequence[Network], names: tuple[str, ...]) -> Network:
    """One network of the links of all these. It has only what solvers read."""
    first, count = networks[0], len(networks)
    fields = {name: side_by_side(*(getattr(x, name) for x in networks)) for name in LINK_FIELDS}
    return with_fields(
        first,
        **fields,
        **dict.fromkeys(("link_type", "allowed_uses", "open_links", "_expanded")),
        tail=first.tail.tile(count),
        head=first.head.tile(count),
        link_ids=_link_ids(first.link_ids, names),
        delay=_delay(networks),
        _graph=first._graph.derived(("periods", count), functools.partial(_repeated, count)),
    )


def _delay(networks: Sequence[Network]) -> Delay:
    """One formula for all the links, if it reads the same in every period, which is quicker."""
    delay, features = networks[0].delay, networks[0]._features  # such as the period's length
    is_formula = not (user_code(delay) or isinstance(delay, ByType))
    if is_formula and all(x.delay == delay and x._features is features for x in networks):
        return delay
    return ByPeriod(tuple(network.delay for network in networks), tuple(networks))


@functools.lru_cache(maxsize=4)
def _link_ids(ids: tuple[Hashable, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """Labels for messages."""
    return tuple(f"{link} in period {name!r}" for name in names for link in ids)


def _repeated(count: int, graph: Graph) -> Graph:
    """The graph with each link so many times. It outlives the call, as in ``Turns.graph``."""
    with torch.inference_mode(False), outside_func_transforms():
        ends = {name: getattr(graph, name).tile(count) for name in ("tail", "head")}
    return with_fields(graph, **ends, num_links=count * graph.num_links, _derived={})

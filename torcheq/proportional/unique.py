"""The one split of a solution's link flows among routes and classes that has greatest entropy."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..errors import warn
from ..numerics.autodiff import is_mapped, is_tracked, plainly
from ..numerics.linalg import tangent
from ..routing.device_store import host_routes
from ..routing.router import Router
from ..solved import Solved
from . import route_flows
from .class_derivative import class_flow_change
from .route_flows import EntropyRoutes

# Past both, so many routes tie that sharing them out takes many times as long as the solve did.
ROUGH_GAP, LARGE = 1e-6, 2e7  # the latter in classes × zones × links

_ROUTES: WeakKeyDictionary[Solved, EntropyRoutes] = WeakKeyDictionary()


def routers_of(solved: Solved) -> tuple[list[Router], route_flows.Solved]:
    """Each class's router, and one sample as arrays."""
    problem, point, costs = solved.problem[0], solved.point, solved.costs[0]
    if problem.system_optimum:
        congestion, total = problem.congestion, point.flows[0].sum(0)
        costs = costs + (congestion.perceived(total) - congestion.time(total)).detach()
    routers = [problem.router(c) for c in problem.classes]
    allowed, stored = [router.allowed for router in routers], host_routes(point.routes)
    arrays = (
        x.contiguous().numpy() for x in (costs, point.flows[0], problem.on_road(point.demand[0]))
    )
    return routers, route_flows.Solved(allowed, *arrays, point.gap.item(), solved.rounding, stored)


def is_too_rough(solved: Solved) -> bool:
    """Whether what every saved result holds should keep the solver's own split."""
    problem = solved.problem
    size = len(problem.classes) * problem.network.num_zones * solved.num_roads
    return size > LARGE and bool(solved.point.gap > ROUGH_GAP)


def warn_of_own_split(solved: Solved, what: str) -> None:
    warn(
        f"The result is too far from equilibrium for unique {what}, so these are the ones that "
        f"method {solved.method!r} came to. Solve to a smaller gap.",
        stacklevel=3,
    )


def entropy_routes(solved: Solved) -> EntropyRoutes:
    """Those of one sample with best routes. They are found once."""
    if solved not in _ROUTES:
        if is_too_rough(solved):
            warn(
                f"At a gap of {solved.point.gap.item():.1e} so many routes nearly tie that sharing "
                "the trips among them can take many times as long as the solve. It is faster at a "
                f"gap of {ROUGH_GAP:.0e} or less."
            )
        _ROUTES[solved] = EntropyRoutes(routers_of(solved)[1])
    return _ROUTES[solved]


def class_flows(samples: Sequence[Solved | None], flows: Tensor, demand: Tensor) -> Tensor:
    """The unique flows ``[..., classes, links]``, from the solver's and the trips by road."""
    if is_mapped(flows) or len(samples) != flows.shape[:-2].numel():
        return flows
    if rough := [solved for solved in samples if solved and is_too_rough(solved)]:
        warn_of_own_split(rough[0], "flows by class")
        return flows
    found: list[EntropyRoutes | None] = []

    def find(blank: Tensor) -> tuple[Tensor]:
        for solved in samples:
            routes = (
                entropy_routes(solved) if solved and solved.point.flows.isfinite().all() else None
            )
            found.append(routes if routes and routes.choices.shared else None)
        return (blank.new_zeros(()),)

    plainly(find, flows.detach())
    for solved, x in zip(samples, found, strict=True):
        if solved and x and not x.usable and not (x.consistent and x.repriced):
            warn_of_own_split(solved, "flows by class")
            break
    each = flows.reshape(-1, *flows.shape[-2:]), demand.reshape(-1, *demand.shape[-3:])
    unique = []
    for routes, own, trips in zip(found, *each, strict=True):
        usable = routes is not None and routes.usable
        unique.append(torch.from_numpy(routes.flows) if routes and usable else own)
        if routes and usable and is_tracked([own, trips]):
            unique[-1] = unique[-1] + class_flow_change(routes, tangent(own), tangent(trips))
    return torch.stack(unique).reshape(flows.shape)

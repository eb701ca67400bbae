"""The one split of a result's link flows among routes and classes that has greatest entropy."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from ..compat.problems import problem_of
from ..equilibrium import Equilibrium, _replaced
from ..errors import InputWarning
from ..implicit.functions import plainly
from ..numerics.autodiff import is_mapped, is_tracked, uncompiled
from ..numerics.linalg import tangent
from ..problem import Problem
from ..proportional.class_derivative import class_flow_change
from ..proportional.route_flows import EntropyRoutes, Solved
from ..pytrees import held_by
from ..routing.device_store import host_routes
from ..routing.router import Router
from .turns import expanded

# Past both, so many routes tie that sharing them out takes many times as long as the solve did.
ROUGH_GAP, LARGE = 1e-6, 2e7  # the latter in classes × zones × links

_ROUTES: WeakKeyDictionary[Equilibrium, EntropyRoutes] = WeakKeyDictionary()
_FLOWS: WeakKeyDictionary[Equilibrium, dict[str, Tensor]] = WeakKeyDictionary()


def routers_of(result: Equilibrium) -> tuple[list[Router], Solved]:
    """Each class's router, and one result as arrays, both on its links and then its turn links."""
    result = expanded(as_solved(result))
    problem, rounding = problem_of(result), torch.finfo(result.flows.dtype).eps
    flows, demand = (x.detach().numpy() for x in _in_cars(result))
    costs = torch.stack([_host(x.costs).detach() for x in result.classes.values() or [result]])
    if problem.system_optimum:
        congestion, total = problem.congestion, torch.from_numpy(flows.sum(0))
        costs = costs + (congestion.perceived(total) - congestion.time(total)).detach()
    network, model = problem.network, problem.routes
    routers = [Router(network, model, fixed_cost=c.fixed_cost) for c in problem.classes]
    allowed, stored = [router.allowed for router in routers], host_routes(result._state)
    accuracy = float(result.gap), rounding
    return routers, Solved(allowed, costs.numpy(), flows, demand, *accuracy, stored)


def is_too_rough(result: Equilibrium) -> bool:
    """Whether what every saved result holds should keep the solver's own split."""
    size = max(len(result.classes), 1) * result.network.num_zones * result.network.num_links
    return size > LARGE and bool(torch.as_tensor(result.gap).gt(ROUGH_GAP).any())


def warn_of_own_split(result: Equilibrium, what: str) -> None:
    warnings.warn(
        f"The result is too far from equilibrium for unique {what}, so these are the ones that "
        f"method {result.method!r} came to. Solve to a smaller gap.",
        InputWarning,
        stacklevel=3,
    )


def entropy_routes(result: Equilibrium) -> EntropyRoutes:
    """Those of one result with best routes. They are found once."""
    if result not in _ROUTES:
        if is_too_rough(result):
            warnings.warn(
                f"At a gap of {float(result.gap):.1e} so many routes nearly tie that sharing the "
                "trips among them can take many times as long as the solve. It is faster at a gap "
                f"of {ROUGH_GAP:.0e} or less.",
                InputWarning,
                stacklevel=2,
            )
        _ROUTES[result] = EntropyRoutes(routers_of(result)[1])
    return _ROUTES[result]


def with_unique_flows(result: Equilibrium, problem: Problem) -> Equilibrium:
    """The result of a problem, set to make its flows by class unique if they are ever read."""
    if len(problem.classes) < 2 or problem.routes.smooth or problem.shard is not None:
        return result
    return _replaced(result, _unique_flows=class_flows)


def as_solved(result: Equilibrium) -> Equilibrium:
    """The result with the flows by class that the solver came to."""
    return _replaced(result, _unique_flows=None)


@uncompiled
def class_flows(result: Equilibrium) -> dict[str, Tensor]:
    """What ``result.classes[name].flows`` gives, where several classes take best routes.

    Inside ``vmap`` no sample's routes can be told apart, so the solver's flows stand.
    """
    if result not in _FLOWS:
        solved = as_solved(result)
        flows = {name: part.flows for name, part in solved.classes.items()}
        mapped = is_mapped(result.flows)
        if not mapped and is_too_rough(result):
            warn_of_own_split(result, "flows by class")
        elif not mapped:
            # They have the gradients that they would have had if the solve had made them.
            with torch.inference_mode(False), torch.enable_grad():
                flows = _unique(result, flows)
        _FLOWS[result] = flows
    return _FLOWS[result]


def _unique(result: Equilibrium, given: dict[str, Tensor]) -> dict[str, Tensor]:
    found, links = _each_samples_routes(result), result.network.num_links
    if not any(found):
        return given
    flows, demand = _in_cars(expanded(as_solved(result)))
    samples = []
    for routes, own, trips in zip(found, _flat(flows, 2), _flat(demand, 3), strict=True):
        samples.append(own if routes is None else torch.from_numpy(routes.flows))
        if routes is not None and is_tracked([own, trips]):
            samples[-1] = samples[-1] + class_flow_change(routes, tangent(own), tangent(trips))
    cars = torch.stack(samples).reshape(flows.shape)[..., :links].unbind(-2)
    parts = zip(as_solved(result).classes.items(), cars, strict=True)
    return {
        name: held_by(part.flows.device, x / _host(part.pce)[..., None]).to(part.flows.dtype)
        for (name, part), x in parts
    }


def _each_samples_routes(result: Equilibrium) -> list[EntropyRoutes | None]:
    """None where the solver's class flows are to stand."""
    found: list[EntropyRoutes | None] = []

    def find(whole: Equilibrium) -> None:
        batch = whole.flows.shape[:-1]
        for sample in [whole[index] for index in np.ndindex(batch)] if batch else [whole]:
            routes = entropy_routes(sample) if sample.flows.isfinite().all() else None
            found.append(routes if routes and routes.choices.shared else None)

    def find_plainly(*leaves: Tensor) -> tuple[Tensor]:
        find(_pytree.tree_unflatten(leaves, shape))
        return (leaves[0].new_zeros(()),)

    if torch._C._are_functorch_transforms_active():
        leaves, shape = _pytree.tree_flatten(result.detach())
        plainly(find_plainly, *leaves)
    else:
        find(result)
    if any(x and not x.usable and not (x.consistent and x.repriced) for x in found):
        warn_of_own_split(result, "flows by class")
    return [routes if routes and routes.usable else None for routes in found]


def _in_cars(result: Equilibrium) -> tuple[Tensor, Tensor]:
    """Flows ``[..., classes, links]`` and trips ``[..., classes, zones, zones]``, on the host."""
    parts: list[Any] = [*result.classes.values()] or [result]
    flows = torch.stack([_host(part.flows) for part in parts], -2)
    demand = torch.stack([_host(part.demand) for part in parts], -3)
    if not result.classes:
        return flows, demand
    pce = torch.stack([_host(part.pce) for part in parts], -1)[..., None]
    return flows * pce, demand * pce[..., None]


def _host(tensor: Tensor) -> Tensor:
    return tensor.cpu().double()


def _flat(tensor: Tensor, dims: int) -> Tensor:
    return tensor.reshape(-1, *tensor.shape[-dims:])

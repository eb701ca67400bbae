"""From the user's arguments to a ``Problem``. Types and shapes are checked here, values later."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...autodiff import is_mapped
from ...demand import Gravity
from ...demand.base import DemandModel
from ...errors import InputError, InputWarning, require_choice, some
from ...inputs import Input, inputs_of, mapped
from ...network import FACTORS, Network, require_network
from ...origins import Origins
from ...problem import Problem, Segment
from ...routing.models import ROUTE_SETS, BestRoutes, LogitRoutes, RouteModel
from ...user_class import UserClass
from ..uses import barred_links
from .closures import closed_links
from .demand import MODELS, Demand, Zones
from .shapes import combined, scalar

Builder = Callable[[Zones, Any], Demand]  # from a user class, or else the call's second argument


def problem(
    network: Network,
    demand: Any,
    build: Builder,
    route_gamma: Any,
    route_set: str,
    max_links: int | None,
    system_optimum: bool,
    shard: bool,
) -> Problem:
    require_network(network)
    origins = (Origins.sharded if shard else Origins)(network.num_zones)
    ids, like = network.zone_ids, network.free_flow_time
    classes = tuple(
        _segment(network, x, *build(Zones(origins, ids, ids, like, _owner(x)), x))
        for x in named_classes(demand) or [demand]
    )
    routes = _route_model(route_gamma, route_set, max_links, network.free_flow_time)
    return Problem(network, classes, routes, system_optimum, origins if shard else None)


def given_trips(zones: Zones, given: Any) -> Demand:
    """The ``Builder`` of ``assign``, which takes a class's demand and nothing else of it."""
    return zones.demand(given.demand if isinstance(given, UserClass) else given)


def given_model(zones: Zones, given: Any) -> Demand:
    """The ``Builder`` of ``solve``, in which a class may also give a gravity model's parts."""
    if not isinstance(given, UserClass):
        return zones.demand(given)
    if given.departures is not None or given.arrivals is not None:
        _require_no_demand(given)
        return zones.demand(Gravity(given.departures, given.arrivals, given.gamma))  # type: ignore[arg-type]
    if given.gamma is not None:
        warnings.warn(
            f"The gamma{zones.owner} is not used: a matrix stays fixed, and a model has its own.",
            InputWarning,
            stacklevel=2,
        )
    return zones.demand(given.demand)


def given_totals(
    arrivals: Any,
    gamma: Any,
    intrazonal: bool,
    pairs: Any,
    balance: str | None,
    prior: Any = None,
    pair_costs: Any = None,
) -> Builder:
    """The ``Builder`` of gravity models, with the rest of the arguments of ``two_stage``."""

    def build(zones: Zones, given: Any) -> Demand:
        user, origins, dtype = given, zones.origins, None
        if not isinstance(given, UserClass):
            user = UserClass("", departures=given, arrivals=arrivals)
        elif arrivals is not None:
            raise InputError("User classes carry their own arrivals. Pass gamma by keyword.")
        if isinstance(user.demand, MODELS) or isinstance(given, MODELS):
            raise InputError(f"The demand{zones.owner} is a model already. Pass it to solve.")
        ends = {"departures": user.departures, "arrivals": user.arrivals}
        if user.demand is not None:
            if user.departures is not None or user.arrivals is not None:
                _require_no_demand(user)
            trips = zones.matrix("demand", user.demand)
            kept, dtype = trips.double() * zones.allowed(None, intrazonal), trips.dtype
            ends = {
                "departures": origins.gather(kept.sum(-1)),
                "arrivals": origins.sum(kept.sum(-2)),
            }
        for name in (name for name, totals in ends.items() if totals is None):
            raise InputError(f"{name}{zones.owner} is missing.")
        options: Any = {"intrazonal": intrazonal, "pairs": pairs, "balance": balance, **ends}
        own = gamma if user.gamma is None else user.gamma
        found = zones.demand(Gravity(gamma=own, prior=prior, pair_costs=pair_costs, **options))
        return Demand(found.model, dtype or found.dtype)

    return build


def _require_no_demand(user: UserClass) -> None:
    if user.demand is not None:
        raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")


def named_classes(demand: Any) -> Sequence[UserClass] | None:
    """The user classes that were passed in place of a demand, if any were."""
    classes = [demand] if isinstance(demand, UserClass) else demand
    if not isinstance(classes, list | tuple) or not any(isinstance(c, UserClass) for c in classes):
        return None
    if not all(isinstance(c, UserClass) and isinstance(c.name, str) and c.name for c in classes):
        raise InputError("Every item in a list of user classes must be a UserClass with a name.")
    names = [c.name for c in classes]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Two user classes are named {some(repeated)}. Give each its own name.")
    return classes


def _owner(given: object) -> str:
    return f" of class {given.name!r}" if isinstance(given, UserClass) else ""


def _route_model(gamma: Any, route_set: str, max_links: int | None, like: Tensor) -> RouteModel:
    if not isinstance(gamma, int | float) or gamma != 0:
        gamma = scalar("route_gamma", gamma, like)
        if gamma.dim() or gamma.requires_grad or is_mapped(gamma) or gamma:
            return LogitRoutes(gamma, route_set, max_links)
    require_choice("route_set", route_set, ROUTE_SETS)
    return BestRoutes()


def _segment(network: Network, user: Any, model: DemandModel, dtype: torch.dtype) -> Segment:
    """A class's costs, and its trips in passenger cars."""
    like = network.free_flow_time
    if not isinstance(user, UserClass):
        fixed_cost = _fixed_cost(network)
        if network.allowed_uses is not None:
            barred = torch.tensor(barred_links(network, None), device=network.device)
            fixed_cost = torch.where(barred, torch.inf, fixed_cost)
        return Segment(None, model, fixed_cost, scalar("pce", 1.0, like), dtype)
    own = {name: value for name in FACTORS if (value := getattr(user, name)) is not None}
    network, pce = network.replace(**own), Input("pce", scalar("pce", user.pce, like), 0)
    factors = [scalar(name, getattr(network, name), like) for name in FACTORS]
    fixed_cost = torch.where(closed_links(network, user), torch.inf, _fixed_cost(network))

    def in_cars(found: Input) -> Tensor:
        if found.name.removesuffix(_owner(user)) not in model._amounts:
            return found.tensor
        return combined(lambda x, size: x * size[(..., *[None] * found.dims)], found, pce)

    model = mapped(model, in_cars, _owner(user))
    return Segment(user.name, model, fixed_cost, pce.tensor, dtype, *factors)


def _fixed_cost(network: Network) -> Tensor:
    inputs = [x for x in inputs_of(network) if x.name in ("toll", "length", *FACTORS)]

    def cost(*tensors: Tensor) -> Tensor:
        fields = {x.name: tensor.double() for x, tensor in zip(inputs, tensors, strict=True)}
        return mapped(network, lambda x: fields.get(x.name, x.tensor)).fixed_cost

    return combined(cost, *inputs)

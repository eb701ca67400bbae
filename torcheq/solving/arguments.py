"""From the arguments of a call to a ``Problem``, with their gradients.

Each user class becomes a ``Segment``: a demand model in passenger cars, and what the class pays on
each link besides time,

    fixed cost = toll_factor × toll + distance_factor × length + link_costs,

or ∞ on a link that is closed to it. Where a class states no toll or factor, it has the network's.

Types and shapes are checked here. Values are checked later, a piece at a time, in ``checks``.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..demand import Gravity
from ..demand.model import DemandModel
from ..errors import InputError, some, warn
from ..network import FACTORS, Network, require_network
from ..network.network import link_mask, link_values
from ..network.uses import barred_links
from ..numerics.autodiff import is_mapped, is_tracked
from ..numerics.inputs import Input, inputs_of, mapped, shape_of, with_fields
from ..numerics.origins import Origins
from ..numerics.pairs import EVERY_PAIR, shared_pairs
from ..problem import Problem, Segment
from ..routing.route_models import BestRoutes, LogitRoutes, RouteModel
from ..routing.route_sets import RouteSetOption, efficient_set, route_set_name, with_held_turns
from ..user_class import UserClass
from .demand_arguments import MODELS, Demand, Zones, scalar
from .pivots import with_base_terms

# How a call reads the demand of a user class or, if it names none, its second argument.
Builder = Callable[[Zones, Any], Demand]


def problem(
    network: Network,
    demand: object,
    build: Builder,
    route_gamma: float | Tensor,
    route_set: RouteSetOption,
    max_links: int | None,
    system_optimum: bool,
    shard: bool,
) -> Problem:
    """The problem that a call states. ``assign`` describes the arguments after ``build``."""
    require_network(network)
    network = _with_factors_on_device(network)
    demand = with_base_terms(network, demand)
    origins = Origins.sharded(network.num_zones) if shard else Origins(network.num_zones)
    routes = _route_model(route_gamma, route_set_name(route_set), max_links, network)
    is_efficient = routes.route_set == "efficient"
    if is_efficient:
        network = with_held_turns(network, route_set)

    segments = []
    each = named_classes(demand) or [demand]
    ids = network.zone_ids
    for given in each:
        user = given if isinstance(given, UserClass) else None
        owner = "" if user is None else f" of class {user.name!r}"
        zones = Zones(origins, ids, ids, network.free_flow_time, owner, len(each))
        trips = build(zones, given)
        segment = _cars(network, trips) if user is None else _segment(network, user, trips, owner)
        if is_efficient:
            costs = {name: getattr(segment, name) for name in ("toll", "link_costs")}
            terms = _factors(user) | {name: x for name, x in costs.items() if x is not None}
            held_costs, guard = efficient_set(route_set, network, segment.name, terms)
            segment = replace(segment, fixed_cost=segment.fixed_cost + guard, held_costs=held_costs)
        segments.append(segment)
    pairs = EVERY_PAIR if shard else shared_pairs([x.model.origins.pairs for x in segments])
    stated = Problem(network, tuple(segments), routes, system_optimum, origins if shard else None)
    return stated.on(pairs)


def named_classes(demand: object) -> Sequence[UserClass] | None:
    """The user classes that were passed in place of a demand, if any were."""
    classes = [demand] if isinstance(demand, UserClass) else demand
    if not isinstance(classes, list | tuple) or not any(isinstance(c, UserClass) for c in classes):
        return None
    if not all(isinstance(c, UserClass) and isinstance(c.name, str) and c.name for c in classes):
        raise InputError("Every item in a list of user classes must be a UserClass with a name.")
    names = [user.name for user in classes]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"Two user classes are named {some(repeated)}. Give each its own name.")
    return classes


def given_trips(zones: Zones, given: object) -> Demand:
    """The ``Builder`` of ``assign``, which takes a class's demand and nothing else of it."""
    return zones.sparse_demand(given.demand if isinstance(given, UserClass) else given)


def given_model(zones: Zones, given: object) -> Demand:
    """The ``Builder`` of ``solve``, in which a class may also give a gravity model's parts."""
    if not isinstance(given, UserClass):
        return zones.sparse_demand(given)
    if _has_totals(given):
        return zones.demand(Gravity(given.departures, given.arrivals, given.gamma))  # type: ignore[arg-type]
    if given.gamma is not None:
        warn(f"The gamma{zones.owner} is not used: a matrix stays fixed, and a model has its own.")
    return zones.sparse_demand(given.demand)


def given_totals(
    arrivals: Tensor | None,
    gamma: float | Tensor | None,
    intrazonal: bool | None,
    pairs: Tensor | None,
    balance: str | None,
    prior: Tensor | None = None,
    pair_costs: Tensor | None = None,
) -> Builder:
    """The ``Builder`` of gravity models, with the rest of the arguments of ``two_stage``."""

    def build(zones: Zones, given: Any) -> Demand:
        if not isinstance(given, UserClass):
            user = UserClass("", departures=given, arrivals=arrivals)
        elif arrivals is None:
            user = given
        else:
            raise InputError("User classes carry their own arrivals. Pass gamma by keyword.")
        if isinstance(user.demand, MODELS) or isinstance(given, MODELS):
            raise InputError(f"The demand{zones.owner} is a model already. Pass it to solve.")

        leaving, arriving, dtype = user.departures, user.arrivals, None
        allowed = pairs
        if not _has_totals(user) and user.demand is not None:  # its matrix gives the totals
            trips = zones.matrix("demand", user.demand)
            kept = trips.double() * zones.allowed(None, intrazonal is None or intrazonal)
            leaving = zones.origins.gather(kept.sum(-1))
            arriving = zones.origins.sum(kept.sum(-2))
            dtype = trips.dtype
            if intrazonal is None and pair_costs is None:  # only if the matrix has such trips
                between = zones.allowed(None, intrazonal=False)
                within = zones.origins.sum(kept.detach().masked_fill(between, 0).sum((-2, -1)))
                allowed = zones.allowed(pairs, True) & (between | (within > 0)[..., None, None])
        if leaving is None or arriving is None:
            missing = "departures" if leaving is None else "arrivals"
            raise InputError(f"{missing}{zones.owner} is missing.")
        gravity = Gravity(
            leaving,
            arriving,
            gamma if user.gamma is None else user.gamma,  # type: ignore[arg-type]
            prior,
            pair_costs,
            intrazonal=intrazonal is None or intrazonal,
            pairs=allowed,
            balance=balance,
        )
        found = zones.demand(gravity)
        return Demand(found.model, dtype or found.dtype)

    return build


def _has_totals(user: UserClass) -> bool:
    has_totals = user.departures is not None or user.arrivals is not None
    if has_totals and user.demand is not None:
        raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")
    return has_totals


def _with_factors_on_device(network: Network) -> Network:
    """Torch lets a 0-dim tensor stay on the host, but a batch gives it dimensions."""
    elsewhere = {
        name: factor.to(network.device)
        for name, factor in _factors(network).items()
        if isinstance(factor, Tensor) and factor.device != network.device
    }
    return network.replace(**elsewhere) if elsewhere else network


def _factors(holder: Network | UserClass | None) -> dict[str, float | Tensor]:
    """The toll and distance factors that a network or a class states."""
    stated = {name: getattr(holder, name, None) for name in FACTORS}
    return {name: factor for name, factor in stated.items() if factor is not None}


def _route_model(
    gamma: float | Tensor, route_set: str, max_links: int | None, network: Network
) -> RouteModel:
    if isinstance(gamma, int | float) and gamma == 0:
        return BestRoutes()
    gamma = scalar("route_gamma", gamma, network.free_flow_time)
    # A 0 in a batch, or with a gradient, is left for the checks to refuse.
    is_plain_zero = not (gamma.dim() or gamma.requires_grad or is_mapped(gamma) or gamma)
    return BestRoutes() if is_plain_zero else LogitRoutes(gamma, route_set, max_links)


def _cars(network: Network, trips: Demand) -> Segment:
    """The trips of a call that names no class. They are cars."""
    pce = scalar("pce", 1.0, network.free_flow_time)
    return Segment(None, trips.model, _fixed_cost(network, None), pce, trips.dtype)


def _segment(network: Network, user: UserClass, trips: Demand, owner: str) -> Segment:
    """A class's costs, and its trips in passenger cars."""
    like = network.free_flow_time
    terms = {
        name: link_values(name + owner, given, network)
        for name in ("toll", "link_costs")
        if (given := getattr(user, name)) is not None
    }
    if (closed := closed_mask(network, user)) is not None:
        terms["closed_links"] = closed
    stated = [Input(name + owner, tensor, 1) for name, tensor in terms.items()]
    require_device(network, stated)
    shape_of([*inputs_of(network), *stated])

    network = network.replace(**_factors(user), toll=terms.get("toll", network.toll))
    pce = Input("pce", scalar("pce", user.pce, like), 0)
    factors = {name: scalar(name, factor, like) for name, factor in _factors(network).items()}
    fixed_cost = _fixed_cost(network, user.name)
    if "link_costs" in terms:
        fixed_cost = fixed_cost + terms["link_costs"].double()
    if closed is not None:
        fixed_cost = torch.where(closed, torch.inf, fixed_cost)

    model = in_cars(trips.model, pce, owner)
    return Segment(user.name, model, fixed_cost, pce.tensor, trips.dtype, **factors, **terms)


def in_cars(model: DemandModel, pce: Input, owner: str) -> DemandModel:
    """The model with its trips in passenger cars, of which each is ``pce``."""

    def scaled(found: Input) -> Tensor:
        if found.name.removesuffix(owner) not in model._amounts:
            return found.tensor
        trailing = [None] * found.dims
        return isolated(lambda trips, size: trips * size[..., *trailing], found, pce)

    return mapped(model, scaled, owner)


def _fixed_cost(network: Network, class_name: str | None) -> Tensor:
    """The network's fixed costs in float64, with ∞ where ``allowed_uses`` omit the class."""
    inputs = [found for found in inputs_of(network) if found.name in ("toll", "length", *FACTORS)]

    def cost(*tensors: Tensor) -> Tensor:
        wide = {found.name: tensor.double() for found, tensor in zip(inputs, tensors, strict=True)}
        return with_fields(network, **wide).fixed_cost

    if network.open_links is not None:
        require_device(network, [Input("open_links", network.open_links, 1)])
        shape_of(inputs_of(network))
    fixed_cost = isolated(cost, *inputs)
    if network.allowed_uses is None:
        return fixed_cost
    barred = torch.tensor(barred_links(network, class_name), device=network.device)
    return torch.where(barred, torch.inf, fixed_cost)


def require_device(network: Network, inputs: Iterable[Input]) -> None:
    """Refuse an input that is not where the network is, unless it is a single number."""
    for name, tensor, dims in inputs:
        if dims and tensor.device != network.device:
            raise InputError(
                f"{name} is on {tensor.device}, the rest on {network.device}. Use .to()."
            )


def isolated(product: Callable[..., Tensor], *inputs: Input) -> Tensor:
    """A product of the inputs, through which one sample's NaN reaches no gradient of the others.

    Autograd multiplies an invalid sample's zero gradient by its NaN, and would add that into any
    input that the samples share. So the graph is built on finite values alone.
    """
    shape_of(inputs)
    tensors = [found.tensor for found in inputs]
    if not is_tracked(tensors):
        return product(*tensors)
    values = product(*(tensor.detach() for tensor in tensors))
    finite = product(*(tensor.nan_to_num(0.0, 0.0, 0.0) for tensor in tensors))
    return finite.where(values.isfinite(), values)


def closed_mask(network: Network, user: UserClass) -> Tensor | None:
    """A mask ``[..., links]`` of those that the class closes, or None if it names none."""
    what = f"closed_links of class {user.name!r}"
    given = user.closed_links
    if isinstance(given, Tensor) and given.dtype == torch.bool:
        return link_mask(what, given.to(network.device), network)
    entries: Any = given.tolist() if hasattr(given, "tolist") else given
    is_one_id = isinstance(entries, str) or not isinstance(entries, Iterable)
    entries = [entries] if is_one_id else list(entries)
    if not entries:
        return None
    if isinstance(entries[0], bool | np.bool_ | list):
        return link_mask(what, given, network)
    places = named_links(network, entries, what, barred_links(network, user.name))
    closed = torch.zeros(network.num_links, dtype=torch.bool, device=network.device)
    return closed.index_fill(0, torch.tensor(places, device=network.device), True)


def named_links(
    network: Network, ids: Iterable[Hashable], what: str, shut: Sequence[bool] | None = None
) -> list[int]:
    """The places of the links that a closure or a selection names.

    A two-way road has the links ``ID`` and ``ID:back``. So ``ID`` alone may have been meant for
    both, unless the way back is ``shut`` anyway. ``ID:forward`` says that it is not.
    """
    places = {link: place for place, link in enumerate(network.link_ids)}
    roads = {link: place for link, place in places.items() if f"{link}:back" in places}
    places |= {f"{road}:forward": place for road, place in roads.items()}
    ids = dict.fromkeys(ids)
    faults = []
    if unknown := [repr(link) for link in ids if link not in places]:
        known = some([*map(repr, network.link_ids[:5])], network.num_links)
        faults.append(f"The network has no link with the id {some(unknown)}. Its ids are {known}.")
    ways_back = (f"{link}:back" for link in ids if link in roads)
    if left := [way for way in ways_back if way not in ids and not (shut and shut[places[way]])]:
        road = left[0].removesuffix(":back")
        faults.append(
            f"Link {road!r} is one way of a two-way road. For both ways, add "
            f"{some([*map(repr, left)])}. For that way alone, write '{road}:forward'."
        )
    if faults:
        raise InputError(" ".join(faults), place=what)
    return sorted({places[link] for link in ids})

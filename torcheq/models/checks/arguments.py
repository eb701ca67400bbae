"""From the user's arguments to a ``Problem``. Types and shapes are checked here, values later."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...demand.base import DemandModel
from ...demand.fixed import Fixed
from ...demand.gravity import Gravity
from ...errors import InputError, require_choice, some
from ...implicit.functions import is_mapped, is_tracked
from ...inputs import Input, as_floats, by_label, inputs_of, mapped, shape_of
from ...network import FACTORS, Network, require_network
from ...origins import Origins
from ...problem import Problem, Segment
from ...routing.models import ROUTE_SETS, BestRoutes, LogitRoutes, RouteModel
from ...user_class import UserClass

# From the network, the origins, and a user class or else the call's second argument, to a demand
# model in vehicles and the dtype that its trips came in.
Builder = Callable[[Network, Origins, Any], tuple[DemandModel, torch.dtype]]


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
    given = named_classes(demand) or [demand]
    classes = tuple(_segment(network, x, *build(network, origins, x)) for x in given)
    routes = _route_model(route_gamma, route_set, max_links, network.free_flow_time)
    return Problem(network, classes, routes, system_optimum, origins if shard else None)


def given_trips(network: Network, origins: Origins, given: Any) -> tuple[DemandModel, torch.dtype]:
    """The ``Builder`` of a matrix, or of a ready model."""
    owner, demand = _owner(given), given.demand if isinstance(given, UserClass) else given
    if isinstance(demand, DemandModel):
        return replace(demand, origins=origins), getattr(demand, demand._amounts[0]).dtype
    like, demand = network.free_flow_time, by_label(demand, network.zone_ids)
    trips = per_pair(f"demand{owner}", demand, origins, like)
    return Fixed(trips.double(), origins=origins), trips.dtype


def given_totals(
    arrivals: Any, gamma: Any, intrazonal: bool, pairs: Any, balance: str | None
) -> Builder:
    """The ``Builder`` of gravity models, with the rest of the arguments of ``two_stage``."""

    def build(network: Network, origins: Origins, given: Any) -> tuple[DemandModel, torch.dtype]:
        like, ids, owner, user = network.free_flow_time, network.zone_ids, _owner(given), given
        if not isinstance(given, UserClass):
            user = UserClass("", departures=given, arrivals=arrivals)
        elif arrivals is not None:
            raise InputError("User classes carry their own arrivals. Pass gamma by keyword.")
        allowed = allowed_pairs(by_label(pairs, ids), intrazonal, origins, network.device)
        ends, dtype = (by_label(user.departures, ids), by_label(user.arrivals, ids)), None
        if user.demand is not None:
            if user.departures is not None or user.arrivals is not None:
                raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")
            trips = per_pair(f"demand{owner}", by_label(user.demand, ids), origins, like)
            kept = trips.double() * allowed_pairs(None, intrazonal, origins, network.device)
            ends, dtype = (origins.gather(kept.sum(-1)), origins.sum(kept.sum(-2))), trips.dtype
        own = gamma if user.gamma is None else user.gamma
        model, of_ends = gravity(*ends, own, allowed, balance, origins, like, owner)
        return model, dtype or of_ends

    return build


def gravity(
    departures: Any,
    arrivals: Any,
    gamma: Any,
    pairs: Tensor,
    balance: str | None,
    origins: Origins,
    like: Tensor,
    owner: str = "",
) -> tuple[Gravity, torch.dtype]:
    """The model, and the dtype of its totals. ``balance`` names those whose sum is to be kept."""
    require_choice("balance", balance, (None, "departures", "arrivals"))
    given = {f"departures{owner}": departures, f"arrivals{owner}": arrivals}
    ends = [Input(k, per_zone(k, x, origins.zones, 1, like), 1) for k, x in given.items()]
    shape_of(ends)
    leaving, arriving = (x.tensor.double() for x in ends)
    if balance == "departures":
        arriving = _scaled_to(arriving, leaving)
    elif balance == "arrivals":
        leaving = _scaled_to(leaving, arriving)
    model = Gravity(leaving, arriving, scalar(f"gamma{owner}", gamma, like), pairs, origins=origins)
    return model, ends[0].tensor.dtype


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


def per_zone(name: str, value: Any, zones: int, dims: int, like: Tensor) -> Tensor:
    """An argument whose last ``dims`` dimensions run over the zones."""
    if value is None:
        raise InputError(f"{name} is missing.")
    tensor = as_floats(name, value, like)
    if tensor.shape[-dims:] != (zones,) * dims:
        raise InputError(
            f"{name} has shape {list(tensor.shape)}, but there are {zones} zones, so it must end "
            f"in {[zones] * dims}. Check the order of the arguments."
        )
    if tensor.device != like.device:
        raise InputError(f"{name} is on {tensor.device}, the rest on {like.device}. Use .to().")
    return tensor


def per_pair(name: str, value: Any, origins: Origins, like: Tensor) -> Tensor:
    """A zone-to-zone matrix, or this rank's rows of one."""
    if origins.ranks == 1:
        return per_zone(name, value, origins.zones, 2, like)
    with origins.together():
        tensor = per_zone(name, value, origins.zones, 1, like)
        if list(tensor.shape) != (wanted := [len(origins.rows), origins.zones]):
            raise InputError(
                f"{name} has shape {list(tensor.shape)}, not {wanted}. With shard=True, each rank "
                "passes only the rows that own_origins(network) gives, and no batch."
            )
    return tensor


def scalar(name: str, value: Any, like: Tensor) -> Tensor:
    """A number, or a batch of them. A Python number loses no digits to a float32 network."""
    if value is None:
        raise InputError(f"{name} is missing.")
    return as_floats(name, value, like.new_empty((), dtype=torch.float64)).to(like.device)


def _scaled_to(totals: Tensor, other: Tensor) -> Tensor:
    """``totals`` with the sum of ``other``. Bad values are left for the checks to name."""
    own, wanted = totals.sum(-1, keepdim=True), other.sum(-1, keepdim=True)
    usable = (own > 0) & (wanted >= 0) & (own + wanted).isfinite()
    return totals * (torch.where(usable, wanted, 1.0) / torch.where(usable, own, 1.0))


def allowed_pairs(pairs: Any, intrazonal: bool, origins: Origins, device: torch.device) -> Tensor:
    """The mask ``[..., origins, zones]`` of where trips may go."""
    if pairs is None:
        mask = torch.ones(len(origins.rows), origins.zones, dtype=torch.bool, device=device)
    else:
        like = torch.empty((), device=device)
        mask = as_floats("pairs", pairs, like).to(device)
        mask = per_pair("pairs", mask, origins, like) != 0
    return mask if intrazonal else mask & ~origins.diagonal(device)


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
        return Segment(None, model, _fixed_cost(network), scalar("pce", 1.0, like), dtype)
    own = {name: value for name in FACTORS if (value := getattr(user, name)) is not None}
    network, pce = network.replace(**own), Input("pce", scalar("pce", user.pce, like), 0)
    factors = [scalar(name, getattr(network, name), like) for name in FACTORS]
    fixed_cost = torch.where(_closed_links(network, user), torch.inf, _fixed_cost(network))

    def in_cars(found: Input) -> Tensor:
        if found.name.removesuffix(_owner(user)) not in model._amounts:
            return found.tensor
        return _combined(lambda x, size: x * size[(..., *[None] * found.dims)], found, pce)

    model = mapped(model, in_cars, _owner(user))
    return Segment(user.name, model, fixed_cost, pce.tensor, dtype, *factors)


def _fixed_cost(network: Network) -> Tensor:
    inputs = [x for x in inputs_of(network) if x.name in ("toll", "length", *FACTORS)]

    def cost(*tensors: Tensor) -> Tensor:
        fields = {x.name: tensor.double() for x, tensor in zip(inputs, tensors, strict=True)}
        return mapped(network, lambda x: fields.get(x.name, x.tensor)).fixed_cost

    return _combined(cost, *inputs)


def _closed_links(network: Network, user_class: UserClass) -> Tensor:
    given, name = user_class.closed_links, user_class.name
    barred = [False] * network.num_links
    if network.allowed_uses is not None:
        allowed = {
            uses: uses is None or name.casefold() in map(str.casefold, uses)
            for uses in set(network.allowed_uses)
        }
        barred = [not allowed[uses] for uses in network.allowed_uses]
    closed = torch.tensor(barred, dtype=torch.bool, device=network.device)
    given = by_label(given, network.link_ids)
    given = given.tolist() if hasattr(given, "tolist") else given
    many = isinstance(given, Iterable) and not isinstance(given, str)
    labels: list[Any] = list(given) if many else [given]
    if labels and isinstance(labels[0], bool | np.bool_ | list):
        if np.shape(labels) != closed.shape:
            raise InputError(
                f"closed_links of class {name!r} must be a list of link ids, or a boolean mask "
                f"of shape [{network.num_links}]."
            )
        return closed | closed.new_tensor(labels)
    ids = set(labels)
    if unknown := sorted(map(repr, ids.difference(network.link_ids))):
        raise InputError(f"Class {name!r} closes links that the network lacks: {some(unknown)}.")
    return closed | closed.new_tensor([label in ids for label in network.link_ids])


def _combined(function: Callable[..., Tensor], *inputs: Input) -> Tensor:
    """A product of the inputs, through which one sample's NaN reaches no gradient of the others."""
    tensors = [x.tensor for x in inputs]
    shape_of(inputs)
    if not is_tracked(tensors):
        return function(*tensors)
    values = function(*(x.detach() for x in tensors))
    return function(*(x.nan_to_num(0.0, 0.0, 0.0) for x in tensors)).where(
        values.isfinite(), values
    )

"""From the user's arguments to a ``Problem``. Types and shapes are checked here, values later."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..demand import Elastic, Gravity, Modes
from ..demand.elastic import Exponential
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained, SinglyConstrained
from ..demand.model import DemandModel
from ..demand.modes import ModeChoice
from ..errors import InputError, InputWarning, require_choice, some
from ..network import FACTORS, Network, require_network
from ..network.uses import barred_links
from ..numerics.autodiff import is_mapped, is_tracked
from ..numerics.inputs import Input, as_floats, as_text, by_label, inputs_of, mapped, shape_of
from ..numerics.origins import Origins
from ..problem import Problem, Segment
from ..routing.route_models import BestRoutes, LogitRoutes, RouteModel
from ..routing.route_sets import RouteSetOption, efficient_set, route_set_name, with_held_turns
from ..user_class import UserClass
from .pivots import with_base_terms

# The links that a user class may not use.


def closed_links(network: Network, user_class: UserClass) -> Tensor:
    """A mask ``[links]`` of those that the class closes, or whose ``allowed_uses`` omit it."""
    given, name = user_class.closed_links, user_class.name
    barred = barred_links(network, name)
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
    if not (ids := set(labels)):
        return closed
    is_open = {id: not (id in ids or bar) for id, bar in zip(network.link_ids, barred, strict=True)}
    _warn_of_slips(name, ids, is_open)
    return ~closed.new_tensor([is_open[id] for id in network.link_ids])


def _warn_of_slips(name: str, ids: set[Hashable], is_open: dict[Hashable, bool]) -> None:
    """A scheme may have removed a link, and a two-way road's id names only one of its ways."""
    messages = []
    if unknown := sorted(map(repr, ids.difference(is_open))):
        messages.append(
            f"Class {name!r} closes links that the network lacks: {some(unknown)}. Unless a scheme "
            "removed them, check the ids."
        )
    if halves := sorted(repr(back) for id in ids if is_open.get(back := f"{id}:back")):
        messages.append(
            f"Class {name!r} closes only one way of a two-way link: {some(halves)} stays open. To "
            "close both ways, add that id to closed_links."
        )
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)


# Arguments as tensors of the right shape, on the right device.


def ending_in(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An argument whose last dimensions run over so many zones."""
    tensor = _given(name, value, like)
    if tensor.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {list(tensor.shape)}, but there are {shape[-1]} zones, so it must "
            f"end in {list(shape)}. Check the order of the arguments."
        )
    return tensor


def per_pair(name: str, value: Any, origins: Origins, columns: int, like: Tensor) -> Tensor:
    """A zone-to-zone matrix, or this rank's rows of one."""
    if origins.ranks == 1:
        return ending_in(name, value, (origins.zones, columns), like)
    with origins.together():
        tensor = ending_in(name, value, (columns,), like)
        if list(tensor.shape) != (wanted := [len(origins.rows), columns]):
            raise InputError(
                f"{name} has shape {list(tensor.shape)}, not {wanted}. With shard=True, each rank "
                "passes only the rows that own_origins(network) gives, and no batch."
            )
    return tensor


def over_pairs(name: str, value: Any, origins: Origins, columns: int, like: Tensor) -> Tensor:
    """An argument that broadcasts to a matrix, as that matrix in float64."""
    shape = (len(origins.rows), columns)
    with origins.together():
        tensor = _given(name, value, like.new_empty((), dtype=torch.float64))
        if any(own not in (1, size) for own, size in zip(tensor.shape[::-1], shape[::-1])):  # noqa: B905
            raise InputError(
                f"{name} has shape {list(tensor.shape)}, which does not broadcast to "
                f"{list(shape)}: a row for each origin, and a column for each destination."
            )
    return tensor.to(like.device, torch.float64).expand(*tensor.shape[:-2], *shape)


def scalar(name: str, value: Any, like: Tensor) -> Tensor:
    """A number, or a batch of them. A Python number loses no digits to a float32 network."""
    if value is None:
        raise InputError(f"{name} is missing.")
    return as_floats(name, value, like.new_empty((), dtype=torch.float64)).to(like.device)


def combined(function: Callable[..., Tensor], *inputs: Input) -> Tensor:
    """A product of the inputs, through which one sample's NaN reaches no gradient of the others."""
    tensors = [x.tensor for x in inputs]
    shape_of(inputs)
    if not is_tracked(tensors):
        return function(*tensors)
    values = function(*(x.detach() for x in tensors))
    return function(*(x.nan_to_num(0.0, 0.0, 0.0) for x in tensors)).where(
        values.isfinite(), values
    )


def _given(name: str, value: Any, like: Tensor) -> Tensor:
    if value is None:
        raise InputError(f"{name} is missing.")
    tensor = as_floats(name, value, like)
    if tensor.dim() and tensor.device != like.device:
        raise InputError(f"{name} is on {tensor.device}, the rest on {like.device}. Use .to().")
    return tensor


# From a demand as the user states it, to a ``DemandModel`` in vehicles.

MODELS = (Gravity, Elastic, Modes, DemandModel)


class Demand(NamedTuple):
    """A model, and the dtype that its trips were given in."""

    model: DemandModel
    dtype: torch.dtype


@dataclass(frozen=True)
class Zones:
    """The rows and columns of the matrices, and how one class's arguments are read.

    Attributes:
        rows, columns: the ids by which tables are put in order. Either may be a ``range``.
        like: a tensor on the right device, whose dtype whole numbers get.
        owner: what follows the name of an argument in a message.
    """

    origins: Origins
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    like: Tensor
    owner: str = ""

    def demand(self, given: Any) -> Demand:
        """A matrix, or any model."""
        if isinstance(given, Gravity):
            return self._gravity(given)
        if isinstance(given, Elastic):
            return self._elastic(given)
        if isinstance(given, Modes):
            return self._modes(given)
        if isinstance(given, DemandModel):
            dtype = next(x.tensor.dtype for x in inputs_of(given) if x.name in given._amounts)
            return Demand(replace(given, origins=self.origins), dtype)
        trips = self.matrix("demand", given)
        return Demand(Fixed(trips.double(), origins=self.origins), trips.dtype)

    def matrix(self, name: str, value: Any) -> Tensor:
        value = by_label(value, self.rows, self.columns)
        return per_pair(name + self.owner, value, self.origins, len(self.columns), self.like)

    def allowed(self, pairs: Any, intrazonal: bool) -> Tensor:
        """The mask ``[..., origins, zones]`` of where trips may go."""
        device, shape = self.like.device, (len(self.origins.rows), len(self.columns))
        if pairs is None:
            mask = torch.ones(shape, dtype=torch.bool, device=device)
        else:
            like = torch.empty((), device=device)
            mask = as_floats("pairs", by_label(pairs, self.rows, self.columns), like).to(device)
            weights = per_pair("pairs", mask, self.origins, shape[1], like)
            mask = weights != 0
            if getattr(pairs, "dtype", None) is not torch.bool and not is_mapped(weights):
                _warn_of_weights(weights[mask])
        return mask if intrazonal else mask & ~self._within()

    def _within(self) -> Tensor:
        """The mask of the trips that stay in their zone."""
        if self.rows == self.columns:
            return self.origins.diagonal(self.like.device)
        if isinstance(self.rows, range) or isinstance(self.columns, range):
            raise InputError(
                "intrazonal=False needs to know which origins are also destinations. Label the "
                "costs, as a DataFrame, or leave those pairs out with pairs."
            )
        same = [[as_text(a) == as_text(b) for b in self.columns] for a in self.rows]
        return torch.tensor(same, device=self.like.device)

    def _broadcast(self, name: str, value: Any) -> Input:
        value = by_label(
            value, self.columns if getattr(value, "ndim", 0) == 1 else self.rows, self.columns
        )
        name += self.owner
        return Input(name, over_pairs(name, value, self.origins, len(self.columns), self.like), 2)

    def _scalar(self, name: str, value: Any) -> Tensor:
        return scalar(name + self.owner, value, self.like)

    def _gravity(self, given: Gravity) -> Demand:
        require_choice("balance", given.balance, (None, "departures", "arrivals"))
        ends = {
            end: Input(name, ending_in(name, by_label(value, ids), (len(ids),), self.like), 1)
            for end, ids in (("departures", self.rows), ("arrivals", self.columns))
            if (name := end + self.owner) and (value := getattr(given, end)) is not None
        }
        if not ends:
            raise InputError(f"The gravity model{self.owner} needs departures, arrivals or both.")
        shape_of([*ends.values()])
        totals = {end: x.tensor.double() for end, x in ends.items()}
        rest = self._scalar("gamma", given.gamma), *self._preferences(given)
        dtype = next(iter(ends.values())).tensor.dtype
        if len(totals) == 1:
            if given.balance:
                raise InputError(f"balance{self.owner} needs both departures and arrivals.")
            ((end, sums),) = totals.items()
            return Demand(SinglyConstrained(sums, end, *rest, origins=self.origins), dtype)
        leaving, arriving = totals.values()
        if given.balance == "departures":
            arriving = _scaled_to(arriving, leaving)
        elif given.balance == "arrivals":
            leaving = _scaled_to(leaving, arriving)
        return Demand(DoublyConstrained(leaving, arriving, *rest, origins=self.origins), dtype)

    def _preferences(self, given: Gravity) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The open pairs, and K and U, which are 1 and 0 on the others."""
        pairs = self.allowed(given.pairs, given.intrazonal)
        prior, costs = (
            None if (value := getattr(given, name)) is None else self._broadcast(name, value)
            for name in ("prior", "pair_costs")
        )
        shape_of([Input("pairs", pairs, 2), *filter(None, (prior, costs))])
        pairs = pairs & (prior.tensor != 0) if prior else pairs
        pairs = pairs & (costs.tensor != torch.inf) if costs else pairs
        return (
            pairs,
            prior and prior.tensor.where(pairs, 1.0),
            costs and costs.tensor.where(pairs, 0.0),
        )

    def _elastic(self, given: Elastic) -> Demand:
        trips, costs = self.matrix("trips", given.trips), self._broadcast("costs", given.costs)
        shape_of([Input(f"trips{self.owner}", trips, 2), costs])
        pairs = (trips != 0) | costs.tensor.isfinite()  # a base has no cost where it has no route
        parts = -costs.tensor.where(pairs, 0.0), self._scalar("gamma", given.gamma), pairs
        return Demand(Exponential(trips.double(), *parts, origins=self.origins), trips.dtype)

    def _modes(self, given: Modes) -> Demand:
        costs = given.costs
        costs = dict(costs.items()) if isinstance(costs, torch.nn.ParameterDict) else costs
        if not (isinstance(costs, Mapping) and costs and all(isinstance(k, str) for k in costs)):
            raise InputError(
                f"The costs of the modes{self.owner} must name at least one mode besides the road, "
                'such as {"transit": costs}.'
            )
        model, dtype = self.demand(given.model)
        if model.off_road:
            raise InputError(f"Modes{self.owner} holds another Modes. List all modes in one.")
        each = [self._broadcast(f"The cost of {name!r}", x) for name, x in costs.items()]
        shape_of(each)
        together = torch.stack(torch.broadcast_tensors(*(x.tensor for x in each)), -3)
        gamma = self._scalar("The gamma among modes", given.gamma)
        return Demand(ModeChoice(model, (*costs,), together, gamma, origins=self.origins), dtype)


def _warn_of_weights(weights: Tensor) -> None:
    if len(weights) and (weights != weights[0]).any():
        warnings.warn(
            "pairs holds different weights, but counts only as a mask. Pass K-factors as prior.",
            InputWarning,
            stacklevel=2,
        )


def _scaled_to(totals: Tensor, other: Tensor) -> Tensor:
    """``totals`` with the sum of ``other``. Bad values are left for the checks to name."""
    own, wanted = totals.sum(-1, keepdim=True), other.sum(-1, keepdim=True)
    usable = (own > 0) & (wanted >= 0) & (own + wanted).isfinite()
    return totals * (torch.where(usable, wanted, 1.0) / torch.where(usable, own, 1.0))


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
    network = _with_factors_on_device(network)
    demand = with_base_terms(network, demand)
    origins = (Origins.sharded if shard else Origins)(network.num_zones)
    ids, like = network.zone_ids, network.free_flow_time
    routes = _route_model(route_gamma, route_set_name(route_set), max_links, like)
    if routes.route_set == "efficient":
        network = with_held_turns(network, route_set)
    classes = tuple(
        _segment(network, x, *build(Zones(origins, ids, ids, like, _owner(x)), x))
        for x in named_classes(demand) or [demand]
    )
    if routes.route_set == "efficient":
        users = named_classes(demand) or [None]
        classes = tuple(
            _with_efficient_routes(c, user, network, route_set)
            for c, user in zip(classes, users, strict=True)
        )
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


def _with_factors_on_device(network: Network) -> Network:
    """Torch lets a 0-dim tensor stay on the host, but a batch gives it dimensions."""
    factors = {name: getattr(network, name) for name in FACTORS}
    elsewhere = {
        name: factor.to(network.device)
        for name, factor in factors.items()
        if isinstance(factor, Tensor) and factor.device != network.device
    }
    return network.replace(**elsewhere) if elsewhere else network


def _with_efficient_routes(
    segment: Segment, user: UserClass | None, network: Network, route_set: RouteSetOption
) -> Segment:
    factors = {name: x for name in FACTORS if (x := getattr(user, name, None)) is not None}
    held_costs, guard = efficient_set(route_set, network, segment.name, factors)
    return replace(segment, fixed_cost=segment.fixed_cost + guard, held_costs=held_costs)

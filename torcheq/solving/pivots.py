"""Pivoting: a demand model that rests on an earlier result, its base.

A pivot's trips are the base's, d⁰, moved by the change in cost since the base, T − T⁰:

    d = d⁰ exp((λ_i + μ_j − (T − T⁰)) / γ).

Where the base has other modes, d⁰ counts the trips by all modes, and T⁰ is their log-sum.

Trips stay put only if the costs are reckoned as they were in the base. So a solve takes from the
base whatever its call leaves unstated: the other modes, and a class's pce, cost factors, tolls,
link costs and closed links. The delay function is part of the network, which the call states.

In a day each purpose pivots on one of the base's, and also has its shares and occupancy from there.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..day import Day, PurposeResult
from ..demand import Gravity, Modes, Purpose
from ..demand.modes import ModeChoice, logit
from ..equilibrium import ClassResult, Equilibrium, solved_of
from ..errors import InputError, some
from ..network import FACTORS, Network, name_link
from ..network.matching import match_links
from ..network.uses import barred_links
from ..numerics.autodiff import is_tracked, refuse
from ..numerics.torch_private import in_func_transform
from ..periods import DayProblem
from ..user_class import UserClass

NO_DERIVATIVE = (
    "A pivot has no derivative in a base that has other modes. Pivot on base.detach(), or solve "
    "the base under torch.no_grad()."
)

# The archive of each loaded result, and those of each result's bases, which it may not replace.
LOADED_FROM: WeakKeyDictionary[Equilibrium | Day, Path] = WeakKeyDictionary()
BASE_FILES: WeakKeyDictionary[Equilibrium | Day, list[Path]] = WeakKeyDictionary()


class Base(NamedTuple):
    """What one class did in a result. The matrices are ``[..., zones, zones]``.

    Attributes:
        demand: its trips by all modes, in vehicles.
        skims: the costs at which they were made: the log-sum of all modes', if there are several.
        mode_costs, mode_gamma: each other mode's costs, and the dispersion among modes, or None.
    """

    demand: Tensor
    skims: Tensor
    mode_costs: dict[str, Tensor]
    mode_gamma: Tensor | None


def base_of(result: Equilibrium, name: str | None = None) -> Base:
    """The trips and costs of the class of that name, or of a result's only class."""
    part = result if name is None else result.classes[name]
    if not part.modes:
        return Base(part.demand, part.skims, {}, None)
    mode_costs, mode_gamma = _mode_choice(result, name, len(part.modes))
    mode_costs = mode_costs.to(part.skims)
    mode_gamma = mode_gamma.to(part.skims)
    log_sums, _ = logit(torch.cat([part.skims.unsqueeze(-3), mode_costs], -3), mode_gamma)
    if is_tracked([part.skims]):  # a result keeps the modes' costs without their gradients
        log_sums = log_sums + refuse(NO_DERIVATIVE, part.skims)
    trips = sum(part.modes.values(), part.demand)
    by_name = dict(zip(part.modes, mode_costs.unbind(-3), strict=True))
    return Base(trips, log_sums, by_name, mode_gamma)


def trips_and_costs(given: object) -> tuple[Tensor, Tensor]:
    """d⁰ and T⁰ of a result, of one of its classes, or of anything with such attributes."""
    if isinstance(given, Day):
        raise InputError(
            "The base is a day, whose purposes each have their own costs. Pivot each on its own "
            f"part, such as base.purposes[{next(iter(given.purposes))!r}]."
        )
    if isinstance(given, PurposeResult):
        return _by_all_modes(given)
    trips = getattr(given, "demand", None)
    costs = getattr(given, "skims", None)
    if not (isinstance(trips, Tensor) and isinstance(costs, Tensor)):
        raise InputError(f"A pivot's base must be a result, not {type(given).__name__}.")
    if len(names := [*getattr(given, "classes", ())]) > 1:
        raise InputError(
            "The base has several user classes, each with its own costs. Pivot each on its "
            f"own part, such as base.classes[{names[0]!r}]."
        )
    if trips.shape[-2] != trips.shape[-1]:
        raise InputError("The base holds only some origins. Pivot on one that is not sharded.")
    if (source := _source(given)) is not None:
        base = base_of(*source)
        return base.demand, base.skims
    if getattr(given, "modes", None):
        raise InputError(
            "This class has other modes, whose costs only its result holds. Take it from the "
            "result's classes."
        )
    return trips, costs


def class_terms(
    result: Equilibrium, name: str, network: Network, stated: Collection[str] = ()
) -> dict[str, Any]:
    """The keywords of :class:`UserClass` that state a result's class again, on a scheme's network.

    What the class had from its network, it is left to take from the scheme's. The keywords that
    are ``stated`` anew are left out.
    """
    part = result.classes[name]
    terms: dict[str, Any] = {"pce": part.pce}
    for factor in FACTORS:
        of_network = result.settings[factor]
        of_class = result.settings.get(f"{factor}_{name}", of_network)
        if of_class != of_network:
            terms[factor] = torch.tensor(of_class, dtype=torch.float64, device=network.device)
    by_link = {"toll": part.toll, "link_costs": part.link_costs}
    by_link["closed_links"] = _closed_by_class(result, name)
    for key, values in by_link.items():
        if values is not None and key not in stated:
            terms[key] = _on_scheme(values, result.network, network, key, name)
    return {key: value for key, value in terms.items() if key not in stated}


def _closed_by_class(result: Equilibrium, name: str) -> Tensor | None:
    """The links that a class closed itself. Results of earlier releases show them only by cost."""
    part = result.classes[name]
    if part.closed_links is not None or result.network.open_links is not None:
        return part.closed_links
    closed = part.costs.isinf().reshape(-1, result.network.num_links).any(0)
    closed = closed & ~closed.new_tensor(barred_links(result.network, name))
    return closed if closed.any() else None


def _on_scheme(values: Tensor, base: Network, scheme: Network, key: str, name: str) -> Tensor:
    """A class's values on the base's links, for the scheme's. A new link is open to it."""
    in_base = torch.from_numpy(match_links(base, scheme).in_base).to(scheme.device)
    moved = values.to(scheme.device)[..., in_base]
    if key == "closed_links":
        return moved & (in_base >= 0)
    new = (in_base < 0).nonzero().flatten().tolist()
    if new and (values != values[..., :1]).any():  # one value for all links holds for new ones too
        raise InputError(
            f"Class {name!r} had its own {key} in the base, which does not cover the new "
            f"{some([name_link(scheme, link) for link in new])}. State the class's {key} again."
        )
    return moved


def without_removed(ids: Iterable[Hashable], base: Network, scheme: Network) -> list[Hashable]:
    """The ids of a closure, less those of links that the scheme removed, which are no slips."""
    removed = {str(link) for link in set(base.link_ids).difference(scheme.link_ids)}
    return [link for link in ids if str(link).removesuffix(":forward") not in removed]


def with_base_terms(network: Network, demand: Any) -> Any:
    """A solve's demand, in which each pivot has from its base whatever was left unstated."""
    if isinstance(demand, UserClass):
        return _class_with_base_terms(network, demand)
    if isinstance(demand, list | tuple) and all(isinstance(user, UserClass) for user in demand):
        return [_class_with_base_terms(network, user) for user in demand]
    if (source := _pivot_source(demand)) is None:
        return demand
    result, name = source
    if len(result.classes) > 1:
        others = [repr(other) for other in result.classes if other != name]
        raise InputError(
            f"The pivot rests on class {name!r}, which shared the base's roads with "
            f"{some(others)}. Pass a list with a UserClass for each, such as "
            f"UserClass({name!r}, Gravity.pivot(base.classes[{name!r}], gamma))."
        )
    if name is None:
        return _with_base_modes(network, demand, result, name)
    return _class_with_base_terms(network, UserClass(name, demand))


def base_as_start(network: Network, demand: Any) -> Equilibrium | None:
    """The one result that all the demand pivots on, if it has these links and classes.

    From there, a network that has not changed gives the base's trips to the last digit.
    """
    sources = [source for source in _pivot_sources(demand) if source is not None]
    # Within a transform of `torch.func`, the base's values may not be readable.
    if not sources or None in _pivot_sources(demand) or in_func_transform():
        return None
    base = sources[0][0]
    if any(result is not base for result, _ in sources):
        return None
    names = [name for _, name in sources]
    if (names != [*base.classes] and names != [None]) or base.flows.dim() > 1:
        return None
    same_links = base.network._graph.matches(network._graph)
    return base if same_links and base.network.device == network.device else None


def base_files(demand: Any) -> list[Path]:
    """The files that the bases of a demand's pivots, or of a list of models, were loaded from."""
    bases: list[Equilibrium | Day] = [x[0] for x in _pivot_sources(demand) if x is not None]
    if isinstance(demand, list):
        bases += [part._day for part in map(_base_purpose, demand) if part and part._day]
    return [LOADED_FROM[base] for base in bases if base in LOADED_FROM]


def _pivot_sources(demand: Any) -> list[tuple[Equilibrium, str | None] | None]:
    users = demand if isinstance(demand, list | tuple) else [demand]
    return [_pivot_source(user.demand if isinstance(user, UserClass) else user) for user in users]


def _class_with_base_terms(network: Network, user: UserClass) -> UserClass:
    if (source := _pivot_source(user.demand)) is None:
        return user
    user = replace(user, demand=_with_base_modes(network, user.demand, *source))
    return _like_base_class(network, user, *source)


def _like_base_class(
    network: Network, user: UserClass, result: Equilibrium, name: str | None
) -> UserClass:
    """The class, with whatever it leaves unstated from the base's class of that name."""
    stated = [key for key in user._dims if user._states(key)]
    changes = {} if name is None else class_terms(result, name, network, stated)
    ids = user.closed_links
    if isinstance(ids, list | tuple | set) and ids and not isinstance(next(iter(ids)), bool | list):
        changes["closed_links"] = without_removed(ids, result.network, network)
    return replace(user, **changes)


def _with_base_modes(network: Network, model: Any, result: Equilibrium, name: str | None) -> Any:
    """The model, under the base's mode choice unless it has one of its own."""
    _require_same_order(result.network.zone_ids, network.zone_ids)
    if isinstance(model, Modes):
        return model
    base = base_of(result, name)
    return model if base.mode_gamma is None else Modes(model, base.mode_costs, base.mode_gamma)


def _require_same_order(base_zones: Sequence[object], zones: Sequence[object]) -> None:
    """A pivot's matrices have no labels, so they would be read as those of other zones."""
    if base_zones != zones and set(base_zones) == set(zones):
        raise InputError(
            "The network has the zones of the pivot's base in another order. Give it the base's "
            f"order: {some(base_zones)}."
        )


def _pivot_source(model: object) -> tuple[Equilibrium, str | None] | None:
    """The result and the class that a model pivots on, if it does."""
    inner = model.model if isinstance(model, Modes) else model
    return _source(getattr(inner, "_base", None)) if isinstance(inner, Gravity) else None


def _source(part: object) -> tuple[Equilibrium, str | None] | None:
    """The result that is or holds this part, and the name of its class, if they are known."""
    if isinstance(part, Equilibrium):
        return part, next(iter(part.classes), None)
    return part._source if isinstance(part, ClassResult) else None


def _mode_choice(result: Equilibrium, name: str | None, num_modes: int) -> tuple[Tensor, Tensor]:
    """The other modes' costs ``[..., modes, zones, zones]`` and their dispersion ``[...]``."""
    if result.flows.dim() > 1:
        samples = [_mode_choice(sample, name, num_modes) for sample in result]
        costs, gammas = zip(*samples, strict=True)
        return torch.stack(costs), torch.stack(gammas)
    if result.history.empty:  # an invalid sample of a batch, which stays invalid
        unknown = torch.tensor(torch.nan, dtype=torch.float64, device="cpu")
        return unknown.expand(num_modes, *result.skims.shape), unknown
    number = 0 if name is None else [*result.classes].index(name)
    model = solved_of(result).problem[0].models[number]
    assert isinstance(model, ModeChoice)
    return model.mode_costs, model.mode_gamma


# Pivots on a day.


def purpose_with_base_terms(network: Network, purpose: Purpose) -> Purpose:
    """The purpose, with whatever it leaves unstated from its base, if it is a pivot."""
    model = purpose.model
    if (source := _pivot_source(model)) is not None:
        return replace(purpose, model=_with_base_modes(network, model, *source))
    if (base := _base_purpose(model)) is None:
        return purpose
    if base._day is not None:
        _require_same_order(base._day.network.zone_ids, network.zone_ids)
    if base.mode_gamma is not None and not isinstance(model, Modes):
        purpose = replace(purpose, model=Modes(model, base.mode_costs, base.mode_gamma))
    if purpose.outward is None and purpose.returning is None:
        purpose = replace(purpose, outward=base.outward, returning=base.returning)
    return replace(purpose, occupancy=base.occupancy) if purpose.occupancy is None else purpose


def with_base_classes(purposes: list[Purpose]) -> dict[UserClass | None, list[Purpose]]:
    """A plain list of purposes, in the classes that they have in their bases, or under None."""
    groups: dict[str | None, list[Purpose]] = {}
    for purpose in purposes:
        base = _base_purpose(purpose.model)
        groups.setdefault(base.user_class if base else None, []).append(purpose)
    if None in groups and len(groups) > 1:
        raise InputError(
            f"Purpose {groups[None][0].name!r} has no class, while others have their base's. Pass "
            "a list with a UserClass for each class."
        )
    return {None if name is None else UserClass(name): x for name, x in groups.items()}


def class_in_period(network: Network, user: UserClass, models: list[Any], period: str) -> UserClass:
    """A day's class, with what it leaves unstated from the base of the first of its pivots."""
    for model in models:
        base = _base_purpose(model)
        if base and base._day and period in base._day.periods:
            return _like_base_class(network, user, base._day.periods[period], base.user_class)
        if (source := _pivot_source(model)) is not None:
            return _like_base_class(network, user, *source)
    return user


def base_day_as_start(problem: DayProblem, models: list[Any]) -> Day | None:
    """As :func:`base_as_start`. Purposes that are no pivots, such as fixed ones, do not matter."""
    days = {part._day for part in map(_base_purpose, models) if part}
    if len(days) != 1 or in_func_transform() or (base := days.pop()) is None:
        return None
    first, network = next(iter(base.periods.values())), problem.network
    same_parts = base.periods.keys() == set(problem.names) and not base.objective.dim()
    same_parts &= max(len(first.classes), 1) == len(problem.periods[0].classes)
    same_links = first.network._graph.matches(network._graph)
    return base if same_parts and same_links and first.network.device == network.device else None


def _base_purpose(model: object) -> PurposeResult | None:
    inner = model.model if isinstance(model, Modes) else model
    base = getattr(inner, "_base", None)
    return base if isinstance(base, PurposeResult) else None


def _by_all_modes(part: PurposeResult) -> tuple[Tensor, Tensor]:
    """A purpose's trips by all modes, and the log-sum of their costs."""
    if part.mode_gamma is None:
        return part.demand, part.skims
    costs = torch.stack([part.skims, *part.mode_costs.values()], -3)
    return sum(part.modes.values(), part.demand), logit(costs, part.mode_gamma)[0]

"""``solve_day``: from periods and purposes to a ``DayProblem``, and from its solution to a ``Day``.

Each period is read as the network and the classes of an ordinary solve, and each purpose as an
ordinary demand. The pipeline solves the whole, and each period's slice of the solution gets the
ordinary view.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..day import Day, PeriodSample, PurposeResult
from ..delays import HardCapacity
from ..delays.custom import BySample
from ..demand import Purpose
from ..demand.modes import ModeChoice
from ..demand.purpose import DIRECTIONS, Scheduled
from ..equilibrium import Equilibrium
from ..errors import InputError, Option, some, warn
from ..implicit.attach import Solution
from ..network import LINK_FIELDS, Network
from ..network.turns import places
from ..numerics.autodiff import is_tracked, uncompiled
from ..numerics.inputs import Input, shape_of, with_fields
from ..numerics.linalg import read
from ..numerics.torch_private import has_derivative
from ..periods import NO_TRIPS, DayProblem
from ..problem import LINK_TERMS, Loading, Problem
from ..routing.route_sets import RouteSetOption
from ..solved import Sample, Solved
from ..solvers.gap import period_gaps
from ..user_class import UserClass
from . import arguments, pivots
from .demand_arguments import Demand, Zones, scalar
from .memory import require_matrices
from .piece import Piece
from .pipeline import Job, Outcome
from .view import Log, hosted, view


@uncompiled
@hosted
def solve_day(
    periods: Mapping[str, Network],
    classes: Sequence[UserClass] | Sequence[Purpose],
    *,
    route_gamma: float | Tensor = 0.0,
    route_set: RouteSetOption = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    **settings: Any,
) -> Day:
    """Find a day's trips by purpose, and their routes in each period, as one equilibrium.

    Each purpose follows its demand model at the mean cost of its trips out and back. Any tensor may
    have leading batch dimensions, and the result is differentiable in all, the shares included.

    Args:
        periods: each period's network, by name. All have the same links and zones, so make each
            from one network with ``replace``. A capacity covers its period's whole length.
        classes: each a :class:`UserClass` whose demand is a list of
            :class:`torcheq.demand.Purpose`. Its ``toll``, ``link_costs`` and ``closed_links`` may
            each be a dict by period. A plain list of purposes is one class of cars.
        route_gamma, route_set, max_links, system_optimum: as for :func:`assign`.
        settings: the other options of :func:`assign`, but for ``shard``. A ``start`` is an earlier
            day with the same periods and as many classes.
    """
    if settings.pop("shard", False):
        raise InputError(
            "A day cannot be solved with ",
            Option("shard", True),
            ": the trips that return need every origin's costs.",
        )
    networks = _networks(periods)
    users = _purposes_by_class(classes)
    models = [purpose.model for purposes in users.values() for purpose in purposes]
    options = (route_gamma, route_set, max_links, system_optimum, False)
    by_period = [_period(name, networks, users, options) for name in networks]
    by_period = _with_common_turns(by_period)
    first = by_period[0]
    require_matrices(first.origins.shape, max(len(models), len(networks) * len(users)))
    purposes = [
        _scheduled(purpose, k, first, tuple(networks))
        for k, of_class in enumerate(users.values())
        for purpose in of_class
    ]
    problem = DayProblem(
        first.network,
        (),
        first.routes,
        system_optimum,
        periods=tuple(by_period),
        names=tuple(networks),
        purposes=tuple(purposes),
    )
    if settings.get("start") is None:
        settings["start"] = pivots.base_day_as_start(problem, models)
    return _DayJob(problem, base_files=pivots.base_files(models), **settings).run()


class _DayJob(Job):
    def __init__(self, problem: DayProblem, **options: Any) -> None:
        super().__init__(problem, **options)
        self._stated = problem

    def view(self, outcome: Outcome) -> Day:
        return _view([period.network for period in self._stated.periods], outcome)

    def dtypes(self) -> set[torch.dtype]:
        networks = [period.network for period in self._stated.periods]
        dtypes = {getattr(network, name).dtype for network in networks for name in LINK_FIELDS}
        return dtypes | {purpose.dtype for purpose in self._stated.purposes}


# The periods.


def _networks(periods: Mapping[str, Network]) -> dict[str, Network]:
    """The periods' networks, which must have the same links, all listing the same turns."""
    is_named = isinstance(periods, Mapping) and all(x and isinstance(x, str) for x in periods)
    if not (is_named and periods and all(isinstance(x, Network) for x in periods.values())):
        raise InputError(
            'periods must be a dict of networks by name, such as {"am": network, "pm": network}.'
        )
    first_name, first = next(iter(periods.items()))
    for name, network in periods.items():
        same_ids = (network.link_ids, network.zone_ids) == (first.link_ids, first.zone_ids)
        if not (same_ids and network._graph.matches(first._graph)):
            raise InputError(
                f"Period {name!r} has other links or zones than {first_name!r}. Make each from one "
                "network with replace, and close links by open_links instead of removing them."
            )
        if isinstance(network.delay, HardCapacity):
            raise InputError(
                f"Period {name!r} has hard capacities, which a day cannot have. Use a steep delay "
                "function instead, such as BPR with a large beta."
            )
        units = [x._features.time_unit for x in (network, first)]
        if all(units) and units[0] != units[1]:
            raise InputError(
                f"Period {name!r} has its times in {units[0]}, and {first_name!r} in {units[1]}. "
                "Read both in the same unit."
            )
    return dict(zip(periods, _listing_all_turns([*periods.values()]), strict=True))


def _listing_all_turns(networks: list[Network]) -> list[Network]:
    """The networks, in which a turn that only others list has the penalty 0."""
    lists = [np.empty((0, 2), int) if x._turns is None else x._turns.links for x in networks]
    if all(np.array_equal(listed, lists[0]) for listed in lists):
        return networks
    turns = np.unique(np.concatenate(lists), axis=0)
    return [
        network.replace(
            turn_links=torch.tensor(turns, device=network.device),
            turn_penalty=torch.nn.functional.pad(network.turn_penalty, (0, 1))[
                ..., places(listed, turns).tolist()
            ],
        )
        for network, listed in zip(networks, lists, strict=True)
    ]


def _with_common_turns(periods: list[Problem]) -> list[Problem]:
    """The periods, with one expansion of the turns that suits them all."""
    turns = periods[0].network._turns
    if turns is None:
        return periods
    for period in periods:
        turns = turns.fitted(period.network.turn_penalty, period.routes.counts_links)
    return [replace(x, network=dataclasses.replace(x.network, _turns=turns)) for x in periods]


# The purposes of each class, or under None those of a day that names no class.
Users = dict[UserClass | None, list[Purpose]]


def _period(name: str, networks: Mapping[str, Network], users: Users, options: Any) -> Problem:
    """One period's network, and what each class pays there."""
    network = networks[name]

    def no_trips(*_: object) -> Demand:
        return Demand(NO_TRIPS, network.dtype)

    classes = []
    for user, purposes in users.items():
        if user is None:
            break
        terms: dict[str, Any] = {"demand": None}
        for key in LINK_TERMS:
            given = getattr(user, key)
            if isinstance(given, Mapping | torch.nn.ParameterDict):
                by_period = _by_period(f"{key} of class {user.name!r}", given, tuple(networks))
                terms[key] = by_period.get(name, getattr(UserClass, key))
        models = [purpose.model for purpose in purposes]
        classes.append(pivots.class_in_period(network, replace(user, **terms), models, name))
    try:
        return arguments.problem(network, classes or None, no_trips, *options)
    except InputError as error:
        raise InputError(error.message, place=f"Period {name!r}") from None


def _by_period(what: str, given: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if not hasattr(given, "items"):
        raise InputError(
            f"{what} must be a dict by period, such as {{{names[0]!r}: 0.5}}, not "
            f"{type(given).__name__}."
        )
    entries = dict(given.items())
    if unknown := [repr(name) for name in entries if name not in names]:
        raise InputError(
            f"{what} names the period {some(unknown)}, which the day does not have. Its periods "
            f"are {some([*map(repr, names)], most=24)}."
        )
    return entries


# The purposes.


def _purposes_by_class(classes: object) -> Users:
    def listed(given: object) -> list[Purpose]:
        items: list[Any] = [*given] if isinstance(given, list | tuple) else [given]
        return items if all(isinstance(item, Purpose) for item in items) else []

    users: Users = {}
    for user in arguments.named_classes(classes) or ():
        users[user] = listed(user.demand)
        if not users[user] or user.departures is not None or user.arrivals is not None:
            raise InputError(
                f"In a day, the demand of class {user.name!r} must be a list of purposes, which "
                'say when the trips are made, such as [Purpose("work", trips, {"am": 1.0})].'
            )
        if user.gamma is not None:
            warn(f"The gamma of class {user.name!r} is not used: each purpose's model has its own.")
    if not users:
        users = pivots.with_base_classes(listed(classes))
    names = [purpose.name for purposes in users.values() for purpose in purposes]
    if not names:
        raise InputError(
            "A day needs a list of UserClass, each with a list of purposes as its demand, or a "
            "plain list of purposes."
        )
    if not all(name and isinstance(name, str) for name in names):
        raise InputError('A purpose\'s first argument is its name, such as "work".')
    if repeated := sorted({repr(name) for name in names if names.count(name) > 1}):
        raise InputError(
            f"Two purposes are named {some(repeated)}. Give each its own name, also across classes."
        )
    return users


def _scheduled(
    given: Purpose, user_class: int, period: Problem, names: tuple[str, ...]
) -> Scheduled:
    """A purpose of the class at that place, with its trips in passenger cars."""
    network = period.network
    like, owner = network.free_flow_time, f" of purpose {given.name!r}"
    given = pivots.purpose_with_base_terms(network, given)
    trips = Zones(period.origins, network.zone_ids, network.zone_ids, like, owner).demand(
        given.model
    )

    if given.outward is None and given.returning is None:
        raise InputError(
            f"Purpose {given.name!r} does not say when its trips are made. Give its shares by "
            f"period, such as outward={{{names[0]!r}: 0.5}}, returning={{{names[-1]!r}: 0.5}}."
        )
    label = f"occupancy{owner}"
    occupancy = scalar(label, 1.0 if given.occupancy is None else given.occupancy, like)
    # An occupancy of 0 is refused later. Until then it must not put NaN in any gradient.
    usable = Input(label, occupancy.double().where(occupancy > 0, 1.0), 0)
    pce = arguments.isolated(torch.div, Input("pce", period.classes[user_class].pce, 0), usable)
    model = arguments.in_cars(trips.model, Input(label, pce, 0), owner)

    shares, varied = [], []
    for way in DIRECTIONS:
        by_period = _shares(way, owner, getattr(given, way), names, like)
        batch = shape_of(by_period)
        shares.append(torch.stack([share.in_float64(batch) for share in by_period], -1))
        for name, (_, share, _) in zip(names, by_period, strict=True):
            if is_tracked([share]) and has_derivative(share):
                varied.append((way, name))
    outward, returning = shares
    fields = (outward, returning, occupancy, pce, trips.dtype, tuple(varied))
    return Scheduled(given.name, user_class, model, *fields)


def _shares(
    way: str, owner: str, given: object, names: tuple[str, ...], like: Tensor
) -> list[Input]:
    """A purpose's share of each period, in one direction."""
    stated = {} if given is None else _by_period(way + owner, given, names)
    labels = {name: f"The {way} share{owner} in period {name!r}" for name in names}
    return [Input(x, scalar(x, stated.get(name, 0.0), like), 0) for name, x in labels.items()]


# The result.


def _view(roads: Sequence[Network], outcome: Outcome) -> Day:
    """The day on the user's networks ``roads``."""
    problem, solution, batch = _day_of(outcome.problem), outcome.solution, outcome.batch

    def of_piece(piece: Piece) -> list[Sample | None]:
        solved = Solved(piece.problem, piece.point, piece.settings.method)
        return [Sample(solved, place) for place in range(len(solved))]

    samples = batch.by_sample(of_piece, None)
    by_period = zip(*map(_period_pieces, batch.pieces), strict=True)
    trips = problem.on_road(solution.demand)
    periods = {}
    for k, pieces in enumerate(by_period):
        period = _period_view(roads[k], k, trips, pieces, outcome)
        pairs = zip(period._samples, samples, strict=True)
        with_routes = [bare and whole and PeriodSample(bare, whole, k) for bare, whole in pairs]
        settings = {**period.settings, "period": problem.names[k]}
        periods[problem.names[k]] = with_fields(period, settings=settings, _samples=(*with_routes,))

    costs = problem.felt(solution.skims).unbind(-3)
    parts = enumerate(zip(problem.split(solution.demand), costs, strict=True))
    return Day(
        periods=periods,
        purposes={problem.purposes[k].name: _purpose_view(k, *x, outcome) for k, x in parts},
        objective=batch.where_valid(solution.objective(problem)),
        gap=_numbers(outcome, lambda piece: piece.point.gap.tolist(), math.nan),
        dropped=_numbers(outcome, lambda x: [outcome.logs[k].dropped for k in x.numbers], 0.0),
        _samples=tuple(samples),
    )


def _period_pieces(piece: Piece) -> list[Piece]:
    """A piece as each period sees it: an assignment of fixed trips, with a gap of its own."""
    problem, point = _day_of(piece.problem), piece.point
    costs = problem.costs(point.flows)
    if problem.routes.smooth:  # all the day's excess might lie in one period
        by_class = problem.total_cost(point.flows[:, :, None], costs[:, :, None])
        totals = read(by_class.unflatten(1, (len(problem.periods), -1)).sum(-1))
        gaps = (point.gap * totals.sum(1))[:, None] / np.where(totals > 0, totals, np.inf)
    else:
        gaps = period_gaps(problem, Loading(point.flows, point.demand), costs, point.skims)
    parts = zip(problem.periods, problem.period_points(point), gaps.T, strict=True)
    return [
        with_fields(piece, problem=period.with_fixed(part.demand), point=replace(part, gap=gap))
        for period, part, gap in parts
    ]


def _period_view(
    roads: Network, k: int, trips: Tensor, pieces: Sequence[Piece], outcome: Outcome
) -> Equilibrium:
    """Period ``k``, given the ``trips`` of all periods' classes and its own ``pieces``."""
    day, whole, batch = _day_of(outcome.problem), outcome.solution, outcome.batch
    classes, links = day.places(k)
    loading = Loading(whole.flows[..., classes, links], trips[..., classes, :, :])
    problem, skims = day.periods[k].with_fixed(loading.demand), whole.skims[..., classes, :, :]
    delay = pieces[0].problem.network.delay
    if isinstance(delay, BySample) and delay.apart:
        problem = replace(problem, network=BySample.around(problem.network, apart=True))
    costs = problem.costs(loading.flows) if problem.routes.smooth else loading.flows
    entropy = problem.route_entropy(loading, costs, skims)
    solution = Solution(*loading, skims, whole.times[..., links], entropy)

    logs = {}
    for piece in batch.pieces:
        lost = [
            x.dropped * (x.outward + x.returning)[:, k] / x.occupancy
            for x in _day_of(piece.problem).purposes
            if x.dropped is not None
        ]
        vehicles = torch.stack(lost).sum(0).tolist()
        for number, dropped in zip(piece.numbers, vehicles, strict=True):
            logs[number] = Log(outcome.logs[number].history, dropped)
    parts = [Solution(*part) for part in batch.parts]
    parts = [part._replace(times=part.times[:, links]) for part in parts]
    batch = with_fields(batch, pieces=list(pieces), parts=parts)
    return view(roads, problem, solution, batch, logs, outcome.seconds)


def _purpose_view(k: int, cars: Tensor, costs: Tensor, outcome: Outcome) -> PurposeResult:
    """Purpose ``k`` in persons, from its trips as its model has them and the costs that it felt."""
    problem, valid = _day_of(outcome.problem), outcome.batch.where_valid
    purpose = problem.purposes[k]
    model, user = purpose.model, problem.periods[0].classes[purpose.user_class]

    def in_persons(trips: Tensor) -> Tensor:
        return valid(trips / purpose.pce[..., None, None])

    def forfeited(piece: Piece) -> list[float]:
        stranded = _day_of(piece.problem).purposes[k].stranded
        has_lost = [False] * len(piece.numbers) if stranded is None else stranded.tolist()
        return [math.inf if lost else 0.0 for lost in has_lost]

    fields: dict[str, Any] = {}
    for way in DIRECTIONS:
        shares = valid(getattr(purpose, way).clone())
        fields[way] = dict(zip(problem.names, shares.unbind(-1), strict=True))
    if isinstance(model, ModeChoice):
        mode_costs = valid(model.mode_costs.clone()).unbind(-3)
        fields["mode_costs"] = dict(zip(model.names, mode_costs, strict=True))
        fields["mode_gamma"] = valid(model.mode_gamma.clone())
    surplus = model.surplus(costs, cars, model.objective(cars)) / user.pce
    return PurposeResult(
        demand=in_persons(model.on_road(cars)),
        modes={name: in_persons(trips) for name, trips in model.modes(cars).items()},
        skims=valid(costs),
        surplus=valid(surplus - _numbers(outcome, forfeited, 0.0)),
        user_class=user.name,
        occupancy=valid(purpose.occupancy.clone()),
        **fields,
    )


def _numbers(
    outcome: Outcome, of_piece: Callable[[Piece], list[float]], invalid: float
) -> float | Tensor:
    """A number for each sample, which is plain if there is no batch."""
    batch = outcome.batch
    each = batch.by_sample(of_piece, invalid)
    return batch.as_tensor(each, invalid) if batch.shape else each[0]


def _day_of(problem: Problem) -> DayProblem:
    assert isinstance(problem, DayProblem)
    return problem

"""The public solves. ``assign`` and ``two_stage`` are short forms of ``solve``.

All three minimise Σσ(f) + Ω(d): Beckmann's integral of the links' costs, plus the demand model's
own convex function of the trips. They differ only in how they read the demand.

Each states a ``Job`` for one network. ``@solves`` runs it and returns the ``Equilibrium``, or does
so for each network of a list.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..demand import Elastic, Gravity, Modes
from ..network import Network
from ..routing.route_sets import RouteSetOption
from ..user_class import UserClass
from . import arguments
from .graphs import solves
from .pipeline import Job
from .pivots import base_as_start, base_files
from .starts import Start


@solves
def assign(
    network: Network,
    demand: Tensor | Sequence[UserClass],
    *,
    gap: float = 1e-8,
    residual: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    strict: bool = True,
    method: str = "auto",
    engine: str = "auto",
    route_gamma: float | Tensor = 0.0,
    route_set: RouteSetOption = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    unreachable: str = "error",
    shard: bool = False,
    start: Start = None,
    damping: float = 0.0,
    seed: int = 0,
    progress: bool = False,
) -> Job:
    """Find the user equilibrium: the link flows at which no traveller has a cheaper route.

    Any tensor may have leading batch dimensions, which broadcast. The result is differentiable
    in the demand and in the network's link fields. It is :func:`solve` with a fixed matrix.

    Args:
        network: a :class:`Network`, which gives an :class:`Equilibrium`. A list of them, which may
            have different links and zones, gives a list. The demand is then a list with an entry
            for each network, and so may any other argument be.
        demand: the OD matrix, ``[..., zones, zones]``, or a list of :class:`UserClass`.
        gap: stop when the relative gap is this small.
        residual: for logit routes, also go on until the residual is this small.
        max_iterations, max_seconds: stop short after so many. By default each method has its
            own limit on iterations, and none on time.
        strict: whether stopping short raises :class:`ConvergenceError`, or returns a result with
            ``converged`` false.
        method: ``"auto"``, or a name from the manual's page on solving.
        engine: ``"scatter"`` uses torch operations alone, as on a GPU, even on the CPU.
        route_gamma: above 0, travellers spread over routes by a logit model of this dispersion.
        route_set, max_links: the logit model's routes: ``"walks"``, perhaps of at most
            ``max_links`` links, or Dial's ``"efficient"`` routes. A network stands for its
            efficient routes, which are then held while costs change, as a derivative in tolls or
            times needs. A dict of networks gives each class its own.
        system_optimum: minimise everyone's total cost instead.
        unreachable: ``"drop"`` leaves out trips that have no route, and warns of them.
        shard: share the origins among the ranks of ``torch.distributed``. Each passes and gets
            back only its own rows of every matrix; see :func:`own_origins`.
        start: an earlier result to start from, or a list with one or None for each sample. Its
            links are matched by id.
        damping: what the derivative adds to every link's slope, in cost per unit of flow. It bounds
            the derivative where routes nearly tie, and changes no value.
        seed: for methods that draw random numbers.
        progress: show a progress bar.
    """
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    problem = arguments.problem(network, demand, arguments.given_trips, *options)
    return Job(
        problem,
        start,
        gap=gap,
        residual=residual,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
        strict=strict,
        method=method,
        engine=engine,
        unreachable=unreachable,
        damping=damping,
        seed=seed,
        progress=progress,
    )


@solves
def solve(
    network: Network,
    model: Tensor | Gravity | Elastic | Modes | Sequence[UserClass],
    *,
    route_gamma: float | Tensor = 0.0,
    route_set: RouteSetOption = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    shard: bool = False,
    **settings: Any,
) -> Job:
    """Find trips that follow a demand model at the costs that their own assignment causes.

    Any tensor may have leading batch dimensions, and the result is differentiable in all.

    Args:
        model: one from :mod:`torcheq.demand`, or an OD matrix, which stays fixed. In a list of
            :class:`UserClass`, each has its own.
        route_gamma, route_set, max_links, system_optimum, shard: as for :func:`assign`.
        settings: the other options of :func:`assign`, such as ``gap``, ``method`` and ``start``.
            The gap is quadratic in the demand's error, so ask for a ``residual`` as well when
            the demand itself must be exact.
    """
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    problem = arguments.problem(network, model, arguments.given_model, *options)
    if settings.get("start") is None:
        settings["start"] = base_as_start(network, model)
    return Job(problem, base_files=base_files(model), **settings)


@solves
def two_stage(
    network: Network,
    departures: Tensor | Sequence[UserClass],
    arrivals: Tensor | None = None,
    gamma: float | Tensor | None = None,
    *,
    prior: Tensor | None = None,
    pair_costs: Tensor | None = None,
    intrazonal: bool | None = None,
    pairs: Tensor | None = None,
    balance: str | None = None,
    route_gamma: float | Tensor = 0.0,
    route_set: RouteSetOption = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    shard: bool = False,
    **settings: Any,
) -> Job:
    """Find trips that follow the gravity model at the costs that their own assignment causes.

    It is :func:`solve` with a :class:`torcheq.demand.Gravity` model.

    Args:
        departures, arrivals: the trips from and to each zone, ``[..., zones]``. A list of
            :class:`UserClass` takes the place of both.
        gamma: the dispersion, in units of cost. The gravity model's deterrence is 1 / gamma.
        intrazonal: whether trips may stay in their zone. By default they may, but for a class whose
            matrix has no such trips, where there are no ``pair_costs`` either.
        prior, pair_costs, pairs, balance: as for :func:`distribute`.
        route_gamma, route_set, max_links, system_optimum, shard: as for :func:`assign`.
        settings: the other options of :func:`assign`, such as ``gap``, ``method`` and ``start``.
            The gap is quadratic in the demand's error, so ask for a ``residual`` as well when
            the demand itself must be exact.
    """
    totals = arguments.given_totals(arrivals, gamma, intrazonal, pairs, balance, prior, pair_costs)
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    return Job(arguments.problem(network, departures, totals, *options), **settings)

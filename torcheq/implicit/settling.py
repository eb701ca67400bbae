"""The point at which a derivative is taken, which is also the one that the solve returns.

A gap of 1e-8 leaves the flows on nearly empty links far from their equilibrium, and those have the
largest derivatives. A loss taken at such flows would have the wrong gradient. So whenever a
derivative may be asked for, the solution is *settled* first:

1. The solver goes on until the gap and the residual are small.
2. With best routes and at unchanged trips, Newton's method makes the known routes tie to rounding
   error, and a search adds the cheaper ones that are missing, in turn.

A route is then *in use* if it carries trips. Whatever the method, the engine or the start, those
are best routes.

That leaves ties that congestion does not break: among links of constant time, and among classes
that pay the same. There the flows are not unique, and an input that breaks the tie has a kink. So
the routes are also settled twice more, with the tie broken slightly one way and then the other.
These two *sides* are unique. The result lies midway between them, and so does its derivative.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import user_code
from ..errors import Message
from ..kernels.cycle_newton import MAX_CYCLES
from ..kernels.generation import MISSING_ROUTE
from ..network import FACTORS
from ..network.graph import Graph
from ..numerics.inputs import inputs_of, with_fields
from ..numerics.linalg import TINY, finite, stacked
from ..numerics.torch_private import has_derivative, in_forward_mode
from ..problem import Loading, Problem
from ..routing.device_store import DeviceRoutes
from ..routing.store import RouteStore
from ..solved import Point
from ..solvers.gap import measured
from ..solvers.like_classes import Merger
from ..solvers.loop import Run, Settings
from ..solvers.methods import METHODS, Solver, plan
from ..travellers import Travellers
from .route_newton import RouteNewton

SMALL_GAP = 1e-8  # from which Newton's method takes over
# Down to here the kernels' sweeps find the routes in use more cheaply than Newton's steps do.
HANDOVER_GAP = 1e-10
SMALL_RESIDUAL = 1e-6  # the error in trips and logit flows, of which the gap is about the square
MAX_ITERATIONS = 50  # that the solver may spend on the residual
MAX_SEARCHES = 20
TIE_BREAK = 1e-8  # the largest cost that breaks a tie, as a share of a trip's
UNEVENNESS = 0.01  # the share by which such costs differ, to break the ties that are left
# How the names begin of the inputs that can break a tie. A class's end with its own name.
COST_INPUTS = ("free_flow_time", "link_costs", "toll", "length", "turn_penalty", *FACTORS)

# A network with more than MAX_CYCLES is left to the solver's own sweeps.
SWEPT_GAP = 1e-13
MAX_SWEEPS = 20

# The names of the inputs that may be differentiated. Those that are one tensor have one number.
Varied = Mapping[str, int]


class Settled(NamedTuple):
    """A settled point.

    Attributes:
        problem: the problem, on the device of the point.
        sides: the routes that the derivative holds in use: one store, or one for each side of a
            kink. There are none for logit routes.
        shortfall: why the solver could not get close enough, or None.
    """

    problem: Problem
    point: Point
    sides: Sequence[RouteStore] = ()
    shortfall: Message | None = None


def varied_inputs(problem: Problem) -> Varied | None:
    """The inputs in which a derivative may be asked for, or None if only ``vmap`` is at work."""
    inputs = inputs_of(problem)  # which have the same names in every period
    varied = [x for x in inputs if has_derivative(x.tensor)]
    if not varied and in_forward_mode():  # the tangents of an outer transform cannot be seen
        varied = inputs
    if not (varied or user_code(problem.network.delay)):  # whose parameters cannot be listed
        return None
    numbers: dict[int, int] = {}
    return {x.name: numbers.setdefault(id(x.tensor), len(numbers)) for x in varied}


def before_settling(solver: Solver, problem: Problem) -> Solver:
    """A solver whose points are to be settled, and which goes a little further if that pays."""
    if problem.elastic and solver in (METHODS["routes"], METHODS["proximal"]):
        return solver._replace(residual_aim=_wanted_residual)
    if solver is METHODS["routes"]:
        return solver._replace(gap_aim=HANDOVER_GAP, settles=True)
    return solver


def settle(problem: Problem, point: Point, settings: Settings, varied: Varied) -> Settled:
    """Carry a solution on until it is fit to be differentiated. Its gap stays true of it."""
    if point.tied and point.routes and _tie_break(problem, point, varied) is None:
        return Settled(problem, point, [point.routes])
    smooth = problem.routes.smooth
    settings = replace(settings, max_iterations=None, progress=False)
    lacks_routes = not smooth and point.routes is None
    if lacks_routes or (smooth and settings.method != "newton"):
        method, device, _ = plan(problem, "auto", settings.engine)
        settings = replace(settings, method=method)
        problem = problem.on_host() if device.type == "cpu" else problem
        point = on_device_of(problem, point)

    if lacks_routes or not point.gap.max() <= SMALL_GAP:
        closer = replace(settings, gap=min(SMALL_GAP, max(settings.gap, point.gap.max())))
        run = _continued(problem, point, replace(closer, residual=None))
        point = run.point
        if shortfall := next(filter(None, run.shortfalls), None):
            reason = Message(f"Method {settings.method!r} ", shortfall, ".")
            return Settled(problem, point, [point.routes] if point.routes else [], reason)

    settings = replace(settings, gap=min(settings.gap, SMALL_GAP), max_iterations=MAX_ITERATIONS)
    if point.residual.max() > _wanted_residual(settings):
        closer = replace(settings, residual=_wanted_residual(settings))
        new = _continued(problem, point, closer).point
        point = _where(_as_good(new, point, settings) & (new.residual < point.residual), new, point)
    if smooth:
        return Settled(problem, point)

    # Classes that share routes go on doing so, unless a varied input could part them.
    nudge = _tie_break(problem, point, varied)
    merger = Merger.at(problem, point, nudge)
    nudge = None if nudge is None else nudge[:, merger.leaders]
    new, sides = _with_settled_routes(merger.problem, merger.merged(point), settings, nudge)
    new, sides = merger.split(new), [merger.shared(side) for side in sides]
    if not _as_good(new, point, settings).all():
        # The new skims call for other trips, or the gap that was asked for is below rounding.
        new = _continued(problem, new, settings).point
        new = _where(_as_good(new, point, settings), new, point)
    return Settled(problem, new, sides)


def _wanted_residual(settings: Settings) -> float:
    return SMALL_RESIDUAL if settings.residual is None else min(settings.residual, SMALL_RESIDUAL)


def _as_good(new: Point, old: Point, settings: Settings) -> np.ndarray:
    """The samples whose new point meets the user's tolerances, or comes as near as the old."""
    residual = np.inf if settings.residual is None else np.maximum(settings.residual, old.residual)
    return (new.gap <= np.maximum(settings.gap, old.gap)) & (new.residual <= residual)


def _where(chosen: np.ndarray, new: Point, old: Point) -> Point:
    """The new point for the ``chosen`` samples, and the old one for the others."""
    if chosen.all() or not chosen.any():
        return new if chosen.all() else old
    samples = np.flatnonzero(chosen).tolist()
    return replace(old, passes=0).with_samples(samples, replace(new, passes=0)[samples])


def _continued(problem: Problem, point: Point, settings: Settings) -> Run[Point]:
    starts = [point[[sample]] for sample in range(len(point))]
    return METHODS[settings.method].run(problem, settings, starts)


def on_device_of(problem: Problem, point: Point) -> Point:
    """The point, with its tensors where the problem is."""
    device = problem.network.device
    moved = {name: x.to(device) for name, x in vars(point).items() if isinstance(x, Tensor)}
    return with_fields(point, **moved)


def _with_settled_routes(
    problem: Problem, point: Point, settings: Settings, nudge: Tensor | None
) -> tuple[Point, Sequence[RouteStore]]:
    """The same trips on routes that tie, and the sides of the derivative."""
    assert point.routes is not None
    engine = "scatter" if isinstance(point.routes, DeviceRoutes) else settings.engine
    travellers = Travellers(problem, engine)
    trips = problem.on_road(point.demand)
    newton = RouteNewton.of(problem, point.routes, trips, point.flows)
    sides: Sequence[RouteStore] = ()
    if newton.has_more_cycles_than(MAX_CYCLES):
        del newton  # which is large
        loaded = _load(travellers, _swept(problem, point, settings), trips)
    else:
        if nudge is not None:
            middle, sides = _between_sides(travellers, newton, nudge)
            newton = RouteNewton.of(problem, middle, trips, middle.load(trips))
        loaded = _tied(travellers, newton, MAX_SEARCHES)

    routes, flows, costs, skims = loaded
    loading = Loading(flows, point.demand)
    settled = measured(travellers, loading, costs, skims, routes=routes, passes=point.passes)
    return settled, sides or (routes,)


def _swept(problem: Problem, point: Point, settings: Settings) -> RouteStore:
    """The routes, as well balanced as the solver gets them in a few more iterations."""
    trips = problem.on_road(point.demand)
    fixed = problem.with_fixed(trips)
    closer = replace(settings, gap=SWEPT_GAP, residual=None, max_iterations=MAX_SWEEPS)
    routes = _continued(fixed, replace(point, demand=trips), closer).point.routes
    assert routes is not None
    return routes


class _Loaded(NamedTuple):
    """Routes, the flows of the trips on them, and the costs and skims that those lead to."""

    routes: RouteStore
    flows: Tensor
    costs: Tensor
    skims: Tensor

    def lacking(self, trips: Tensor) -> list[int]:
        """The samples in which some pair pays more than its skim, so lacks its best route."""
        paid = self.routes.along(finite(self.costs))
        overpaid = (paid > self.skims * (1 + MISSING_ROUTE)) & (trips > 0)
        return np.flatnonzero(overpaid.flatten(1).any(1).tolist()).tolist()


def _load(
    travellers: Travellers, routes: RouteStore, trips: Tensor, nudge: Tensor | None = None
) -> _Loaded:
    flows = routes.load(trips)
    costs = travellers.problem.costs(flows)
    if nudge is not None:
        costs = (costs + nudge).clamp_(min=0)
    return _Loaded(routes, flows, costs, travellers.skims(costs))


def _extended(travellers: Travellers, routes: RouteStore, costs: Tensor) -> RouteStore:
    """The routes, with a best one at these costs for every pair that can have trips."""
    return routes.with_best_routes(costs, travellers.problem.needs_route, travellers.routers)


def _tied(travellers: Travellers, newton: RouteNewton, searches: int) -> _Loaded:
    """Routes on which every trip has the least cost, if so many ``searches`` find them."""
    problem, trips = newton.problem, newton.trips
    while True:
        loaded = _load(travellers, newton.routes(newton.balanced()), trips)
        del newton  # so that a large network's earlier routes do not pile up
        lacking = loaded.lacking(trips) if searches else []
        if not lacking:
            return loaded

        # Only the samples that lack a route go on.
        travellers = Travellers(problem[lacking], travellers.engine)
        routes = _extended(travellers, loaded.routes[lacking], loaded.costs[lacking])
        newton = RouteNewton.of(travellers.problem, routes, trips[lacking], loaded.flows[lacking])
        searches -= 1
        if len(lacking) < len(trips):
            break
        del loaded, routes
    better = _tied(travellers, newton, searches)
    order = np.arange(len(trips))
    order[lacking] = len(trips) + np.arange(len(lacking))
    samples = order.tolist()
    tensors = [torch.cat(both)[samples] for both in zip(loaded[1:], better[1:], strict=True)]
    return _Loaded(routes.concatenate([loaded.routes, better.routes])[samples], *tensors)


def _between_sides(
    travellers: Travellers, newton: RouteNewton, nudge: Tensor
) -> tuple[RouteStore, Sequence[RouteStore]]:
    """The routes midway between those at the costs ± ``nudge``, and those two, or one if alike.

    Both sides are balanced on one store of routes, since only then can their shares be averaged.
    """
    problem, trips = newton.problem, newton.trips
    # A cost of 0, such as a turn's without a penalty, cannot fall. Its kink has only one side.
    free = problem.costs(newton.flows) < nudge.abs()
    nudges = [nudge.abs().where(free, signed) for signed in (nudge, -nudge)]
    for _ in range(MAX_SEARCHES):
        above, below = (newton.balanced(x) for x in nudges)
        first = _load(travellers, newton.routes(above), trips, nudges[0])
        second = _load(travellers, newton.routes(below), trips, nudges[1])
        middle = newton.routes((above + below) / 2)
        if not (first.lacking(trips) or second.lacking(trips)):
            break
        routes = _extended(travellers, _extended(travellers, middle, first.costs), second.costs)
        newton = RouteNewton.of(problem, routes, trips, (first.flows + second.flows) / 2)
    if torch.equal(above > 0, below > 0):
        return middle, (first.routes,)
    return middle, (first.routes, second.routes)


def _tie_break(problem: Problem, point: Point, varied: Varied) -> Tensor | None:
    """Slight costs ``[samples, classes, links]`` that break the ties which ``varied`` inputs could.

    They are the change in the costs for a small rise in each of those inputs. If there is only one,
    and it is a single number, the two sides are exactly those of its kink.
    """
    if not any(name.startswith(COST_INPUTS) for name in varied):
        return None
    network = problem.network
    # Each class of a day gets the changes of every period, although it can use only one's links.
    periods = problem.periods or [problem]
    nudge = torch.cat([_cost_changes(x, varied) for x in periods], 2).repeat(1, len(periods), 1)
    # Where time rises with flow, a change that all classes share breaks no tie.
    rising = network.delay._varies(network) & network.capacity.isfinite()
    nudge = nudge - nudge[:, :1] * rising[:, None]
    unavoidable = _unavoidable(periods[0].network._graph).repeat(len(periods))
    nudge = nudge.masked_fill(unavoidable.to(network.device), 0.0)
    if not nudge.any():
        return None
    trips = problem.on_road(point.demand).sum((1, 2, 3))
    trip_cost = problem.total_cost(point.flows, problem.costs(point.flows)) / trips.clamp(min=TINY)
    scale = TIE_BREAK * trip_cost / nudge.abs().amax((1, 2))
    return nudge * scale.nan_to_num(0.0, 0.0)[:, None, None]


def _cost_changes(problem: Problem, varied: Varied) -> Tensor:
    """What each class's link costs gain, apart from delays, if every varied input rises by 1."""
    network = problem.network
    is_listed = torch.zeros(0, dtype=torch.bool, device=network.device)
    if network._expanded is not None:
        turns, _ = network._expanded
        is_listed = torch.tensor(turns.expansion.turn < len(turns.links), device=network.device)
    roads = network.num_links - len(is_listed)

    def rise(name: str, size: int) -> Tensor:
        """About 1, but uneven, so that no two routes' sums are alike. It is always the same."""
        if name not in varied:
            return network.capacity.new_zeros(size)
        generator = torch.Generator().manual_seed(varied[name])
        uneven = torch.rand(size, generator=generator, dtype=torch.float64, device="cpu")
        return (1 + UNEVENNESS * uneven).to(network.device)

    on_turns = (rise("turn_penalty", len(is_listed)) * is_listed).expand(len(network.capacity), -1)
    changes = []
    for user_class in problem.classes:
        on_roads = rise("free_flow_time", roads) + rise("link_costs" + user_class.owner, roads)
        for factor, field in zip(FACTORS, ("toll", "length"), strict=True):
            # The product of a factor and a field changes with each.
            weight = getattr(user_class if user_class.name else network, factor)
            weight = weight[:, None] if isinstance(weight, Tensor) else weight
            values = getattr(network, field)[:, :roads]
            if field == "toll" and user_class.toll is not None:
                values, field = user_class.toll, field + user_class.owner
            on_roads = on_roads + rise(factor + user_class.owner, 1) * finite(values)
            on_roads = on_roads + weight * rise(field, roads)
        changes.append(torch.cat([on_roads, on_turns], 1))
    return stacked(changes, 1)


def _unavoidable(graph: Graph) -> Tensor:
    """A mask of the links that are a zone's only way out or only way in, and so in no tie."""

    def find(graph: Graph) -> Tensor:
        leaving = torch.bincount(graph.tail, minlength=graph.num_nodes)
        entering = torch.bincount(graph.head, minlength=graph.num_nodes)
        dead_end = (leaving <= 1) & (entering <= 1)
        from_zone = torch.isin(graph.tail, graph.origins) & dead_end[graph.tail]
        to_zone = torch.isin(graph.head, graph.destinations) & dead_end[graph.head]
        return from_zone | to_zone

    return graph.derived("unavoidable links", find)

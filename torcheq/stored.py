"""What a stored result holds besides its public fields, and its ``Solved`` made again from both.

The fields show most of a solution: the flows, trips, costs and settings. The *remainder* is the
little that they leave out, as plain values and tensors. Saved results and pickles both keep it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from .delays.custom import BySample, takes_batches, user_code
from .demand.elastic import Exponential
from .demand.fixed import Fixed
from .demand.gravity import DoublyConstrained, SinglyConstrained
from .demand.model import DemandModel
from .demand.modes import ModeChoice
from .errors import InputError
from .migration import compact
from .network import FACTORS
from .network.expanded import expanded_network, turn_costs, with_bans
from .network.graph import Graph
from .numerics.inputs import inputs_of, mapped, with_fields
from .numerics.linalg import stacked
from .numerics.origins import Origins
from .numerics.pairs import Listed, PairList, entries, pairs_of
from .problem import LINK_TERMS, Problem, Segment
from .routing.host_store import HostRoutes
from .routing.route_models import BestRoutes, LogitRoutes, RouteModel
from .routing.skim import ListedSkims
from .solved import Point, Solved

if TYPE_CHECKING:
    from .equilibrium import ClassResult, Equilibrium

Description = dict[str, Any]  # of a demand model: its "kind" and its fields

# The names of these kinds, and of their fields, are part of the stored formats.
MODEL_KINDS: dict[str, type[DemandModel]] = {
    "fixed": Fixed,
    "doubly constrained": DoublyConstrained,
    "singly constrained": SinglyConstrained,
    "elastic": Exponential,
    "modes": ModeChoice,
}


class Remainder(TypedDict, total=False):
    """Of one sample. A result of 0.1.0 has no more than its routes.

    Attributes:
        models: each class's demand model. None stands for the class's own trips, fixed.
        closed: a mask of the links that trips without a class may not use. A named class's costs
            show its own.
        held_costs: the costs that fix each class's efficient routes, where those are held.
        turn_flows: in passenger cars, ``[classes, turn links]``.
        routes: the best routes in use, in the layout of ``HostRoutes.saved``.
        shard: this process's rank and the number of ranks, where they shared the origins.
    """

    models: list[Description | None]
    closed: Tensor
    held_costs: list[Tensor | None]
    turn_flows: Tensor
    routes: Mapping[str, np.ndarray] | None
    shard: tuple[int, int]


def remainder_of(solved: Solved, routes: bool = True) -> Remainder:
    """What the view of one sample leaves out, perhaps without its ``routes``."""
    problem, point, roads = solved.problem, solved.point, solved.num_roads
    kept = point.routes if routes else None
    remainder = Remainder(
        models=[None if type(x) is Fixed else described(x) for x in problem.models],
        closed=problem.fixed_costs[0, 0, :roads].isinf(),
        held_costs=[
            None if c.held_costs is None else compact(c.held_costs[0]) for c in problem.classes
        ],
        turn_flows=point.flows[0, :, roads:].clone(),
        routes=None if kept is None else kept.on_host().saved(),
    )
    if problem.shard is not None:
        remainder["shard"] = problem.shard.rank, problem.shard.ranks
    return remainder


def restored(view: Equilibrium, parts: Mapping[str, ClassResult], remainder: Remainder) -> Solved:
    """The solution behind one result, whose classes' ``parts`` hold the flows to use."""
    network = mapped(view.network, lambda found: found.tensor.detach()).to("cpu", torch.float64)
    pairs = pairs_of(view)
    origins = Origins(network.num_zones, *remainder.get("shard", (0, 1)), pairs)
    times, settings = wide(view.times), view.settings
    descriptions = remainder.get("models") or [None] * max(len(parts), 1)

    segments, flows, trips, other_trips, skims = [], [], [], [], []
    shown: dict[Any, ClassResult | Equilibrium] = dict(parts) or {None: view}
    for (name, part), description in zip(shown.items(), descriptions, strict=True):
        pce = wide(parts[name].pce) if name else times.new_ones(())
        flows.append(wide(part.flows) * pce)
        trips.append(wide(entries(part, "demand", pairs)) * pce)
        skims.append(wide(entries(part, "skims", pairs)))
        if part.modes:
            other_trips.append(sum(wide(by_mode) for by_mode in part.modes.values()) * pce)

        if description is None:
            model = _implied_model(trips[-1], settings, name, origins)
        else:
            model = built_model(description, origins)
        if name:
            fixed_cost = wide(part.costs) - times
        else:
            closed = remainder.get("closed", torch.zeros_like(network.tail, dtype=torch.bool))
            fixed_cost = network.fixed_cost.masked_fill(closed[: len(times)].cpu(), torch.inf)
        keys = {factor: f"{factor}_{name}" for factor in FACTORS}
        factors = {k: pce.new_tensor(settings[key]) for k, key in keys.items() if key in settings}
        stated = {key: getattr(part, key, None) for key in LINK_TERMS}
        terms = factors | {key: wide(x) for key, x in stated.items() if x is not None}
        segments.append(Segment(name, model, fixed_cost, pce, **terms))  # type: ignore[arg-type]

    for k, held_costs in enumerate(remainder.get("held_costs", ())):
        segments[k] = with_fields(segments[k], held_costs=held_costs)
    class_flows = torch.stack(flows)
    if network.turn_links is not None:
        class_flows = torch.cat([class_flows, wide(remainder["turn_flows"])], -1)
        times = torch.cat([times, turn_costs(network).nan_to_num(posinf=0.0)])
        segments = [with_fields(c, fixed_cost=with_bans(network, c.fixed_cost)) for c in segments]
        network = expanded_network(network)
    problem = Problem(
        network,
        tuple(segments),
        _route_model(settings),
        settings["system_optimum"],
        origins if origins.ranks > 1 else None,
        pairs=pairs,
    )
    problem = for_solvers(mapped(problem, lambda found: found.tensor[None]))

    arrays = remainder.get("routes")
    point = Point(
        gap=np.array([float(view.gap)]),
        residual=np.array([float(view.residual)]),
        flows=class_flows[None],
        demand=stacked(trips + other_trips)[None],
        skims=stacked(skims)[None],
        route_entropy=times.new_zeros(1),  # only a solve's own objective needs it
        times=times[None],
        routes=HostRoutes.from_arrays(arrays, network._graph).on(pairs) if arrays else None,
    )
    return Solved(problem, point, view.method, torch.finfo(view.flows.dtype).eps)


def plain(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A result's fields as a pickle has them, in which a listed matrix is a dict."""
    fields = dict(fields)
    for name in ("demand", "skims"):
        if isinstance(held := fields[name], Listed):
            fields[name] = {"values": held.values, "pairs": (held.pairs.zones, held.pairs.keys)}
            if isinstance(held, ListedSkims):
                fields[name] |= {"costs": held.costs, "graph": held.graph.__getstate__()}
    return fields


def from_plain(fields: dict[str, Any]) -> dict[str, Any]:
    """The inverse of :func:`plain`."""
    if isinstance(demand := fields["demand"], dict):
        fields["demand"] = Listed(demand["values"], PairList(*demand["pairs"]))
    if isinstance(skims := fields["skims"], dict):
        graph = Graph.__new__(Graph)
        vars(graph).update(skims["graph"])
        pairs = PairList(*skims["pairs"])
        fields["skims"] = ListedSkims(skims["values"], pairs, skims["costs"], graph)
    return fields


def surpluses(solved: Solved) -> Tensor:
    """Each class's surplus in its own vehicles, ``[classes]``, which 0.1.0 did not store."""
    problem, point = solved.problem, solved.point
    parts = zip(problem.classes, point.skims.unbind(1), problem.split(point.demand), strict=True)
    return torch.cat(
        [
            c.model.surplus(skims, trips, c.model.objective(trips)) / c.pce
            for c, skims, trips in parts
        ]
    )


def built_model(description: Description, origins: Origins) -> DemandModel:
    """The demand model of one sample, from its description."""
    fields: dict[str, Any] = {}
    for name, value in description.items():
        if isinstance(value, dict):
            value = built_model(value, origins)
        fields[name] = value.cpu() if isinstance(value, Tensor) else value
    model = MODEL_KINDS[fields.pop("kind")](**fields, origins=origins)
    for _, tensor, dims in inputs_of(model):
        wanted = (len(origins.rows), origins.zones)[-dims:] if dims else ()
        if tensor.dim() != dims or tensor.shape[-2:] != wanted:
            raise InputError("its demand model does not fit its network")
    return model


def described(model: DemandModel) -> Description | None:
    """A model of one sample. One of a kind that is not known is kept as its trips, fixed."""
    kinds = [name for name, kind in MODEL_KINDS.items() if type(model) is kind]
    if not kinds:
        return None
    description: Description = {"kind": kinds[0]}
    for name in (field.name for field in dataclasses.fields(model) if field.name != "origins"):
        value = getattr(model, name)
        if isinstance(value, Tensor):
            value = compact(value[0])
        description[name] = described(value) if isinstance(value, DemandModel) else value
    return description


def _implied_model(
    trips: Tensor, settings: Mapping[str, Any], name: str | None, origins: Origins
) -> DemandModel:
    """The model of a class that has no description: fixed trips, or 0.1.0's gravity model."""
    if settings.get(f"model_{name}", settings.get("model")) != "two-stage":
        return Fixed(trips, origins=origins)
    # The gravity model sends trips wherever it may, so they show which pairs were allowed.
    gamma = trips.new_tensor(settings.get(f"gamma_{name}", settings["gamma"]))
    return DoublyConstrained(trips.sum(-1), trips.sum(-2), gamma, trips > 0, origins=origins)


def _route_model(settings: Mapping[str, Any]) -> RouteModel:
    if not settings["route_gamma"]:
        return BestRoutes()
    gamma = torch.tensor(settings["route_gamma"], dtype=torch.float64, device="cpu")
    return LogitRoutes(gamma, settings["route_set"], settings["max_links"])


def wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.bool if tensor.dtype == torch.bool else torch.float64)


def for_solvers(problem: Problem) -> Problem:
    """The problem, in which a user's delay function is shown a batch only if it takes one."""
    network = problem.network
    if not user_code(network.delay) or problem.hard_capacity:
        return problem
    with torch.no_grad():
        apart = problem.batch.numel() > 1 and not takes_batches(network)
    return with_fields(problem, network=BySample.around(network, apart=apart))

"""The problems of duals that 0.1.0 pickled, and of results that were stored without theirs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from .. import problem as problem_module
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..demand.model import DemandModel
from ..equilibrium import Equilibrium
from ..network import FACTORS
from ..numerics.inputs import mapped
from ..problem import Problem, Segment
from ..routing.route_models import BestRoutes, LogitRoutes, RouteModel
from . import Record
from .demand import model_of

vars(problem_module).update(Totals=Record, Travellers=Record)  # a pickled dual names them there


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled dual's attributes, in today's form."""
    if "_settings" not in state:
        return state
    old, engine = state["_exact"], state["_settings"].engine
    (name, fixed_cost, pce, demand, totals, _), origins = old.classes[0].values, old.origins
    model = (
        DoublyConstrained(*totals.values, origins=origins)
        if totals
        else Fixed(demand, origins=origins)
    )
    routes = _route_model(vars(old))
    segment = Segment(name, model, fixed_cost, pce)
    problem = Problem(old.network, (segment,), routes, old.system_optimum, old.shard)
    gone = ("_settings", "_origins", "_gamma", "_shares", "_barred")
    return {k: x for k, x in state.items() if k not in gone} | {
        "_exact": problem,
        "_engine": engine,
    }


def problem_of(result: Equilibrium, models: Sequence[DemandModel | None] = ()) -> Problem:
    """One result's problem, on the CPU. A file and its ``models`` are enough to state it."""
    network = mapped(result.network, lambda x: x.tensor.detach())
    if result._problem is not None:
        kept, links = result._problem, network.num_links  # as solved, it may have turn links too
        cut = tuple(replace(c, fixed_cost=c.fixed_cost[..., :links]) for c in kept.classes)
        return replace(kept, network=network, classes=cut).on_host().to("cpu")
    network = network.to("cpu", torch.float64)
    result = result._mapped(lambda x, _: x.detach().to("cpu", torch.float64))
    settings, classes = result.settings, []
    parts: dict[Any, Any] = {**result.classes} or {None: result}
    for (name, part), own in itertools.zip_longest(parts.items(), models):
        pce = part.pce if name else result.flows.new_ones(())
        model = own or model_of(part.demand * pce, settings, name)
        factors = [pce.new_tensor(settings[k]) for x in FACTORS if (k := f"{x}_{name}") in settings]
        fixed_cost = part.costs - result.times if name else network.fixed_cost
        classes.append(Segment(name, model, fixed_cost, pce, torch.float64, *factors))
    return Problem(network, tuple(classes), _route_model(settings), settings["system_optimum"])


def _route_model(options: Mapping[str, Any]) -> RouteModel:
    if not (gamma := options["route_gamma"]):
        return BestRoutes()
    gamma = torch.as_tensor(gamma, dtype=torch.float64)
    return LogitRoutes(gamma, options["route_set"], options["max_links"])

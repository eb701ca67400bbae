"""From the states that 0.1.0 and 0.2.0 pickled, to today's forms.

The private objects in such a state are records, or objects of today's classes with the fields of
that release. Either way only their fields are read here, and none of them is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torcheq as teq

from .former_modules import prepare_survivors

State = dict[str, Any]

_LINK_FIELDS = ("free_flow_time", "capacity", "alpha", "beta", "toll", "length", "background")
_FACTORS = ("toll_factor", "distance_factor")
_MODEL_KINDS = {
    "DoublyConstrained": "doubly constrained",
    "SinglyConstrained": "singly constrained",
    "Exponential": "elastic",
    "ModeChoice": "modes",
    "Fixed": "fixed",
}


def upgraded(kind: str, state: State) -> State:
    """The fields of an object of the class ``kind``. Those of most classes have not changed."""
    prepare_survivors()
    state = {name: value for name, value in state.items() if name != "_children"}
    return _UPGRADES.get(kind, dict)(state)


def _network(state: State) -> State:
    features, turns = state.get("_features"), state.get("_turns")
    fields = {name: value for name, value in state.items() if not name.startswith("_")}
    fields["features"] = _fields(features) if features else {}
    if turns is not None:
        fields["expansion"] = {name: vars(turns)[name] for name in ("free", "banned", "uniform")}
    fields = {"turn_links": None, "turn_penalty": None} | fields
    while type(fields["delay"]).__name__ in ("Surrogate", "OnRoads", "OnDevice"):
        fields["delay"] = vars(fields["delay"])["delay"]  # what a solver had wrapped
    return fields if state.get("_expanded") is None else _roads(fields, state["_expanded"][0])


def _roads(fields: State, turns: Any) -> State:
    """The network of which a dual held the expansion. ``_with_penalties`` completes it."""
    tail, head, zone_nodes, closed = (torch.from_numpy(x) for x in vars(turns)["roads"].values)
    roads = {"tail": tail, "head": head, "zone_nodes": zone_nodes, "closed": closed}
    roads = {name: values.to(fields["tail"].device) for name, values in roads.items()}
    cut = {name: fields[name][..., : len(tail)] for name in _LINK_FIELDS}
    for name in ("link_ids", "link_type", "allowed_uses"):
        cut[name] = fields[name] and fields[name][: len(tail)]
    links = torch.from_numpy(vars(turns)["links"]).to(fields["tail"].device)
    return (
        fields
        | roads
        | cut
        | {
            "node_ids": fields["node_ids"][: len(closed)],
            "turn_links": links,
            "turn_penalty": fields["free_flow_time"][
                ..., len(tail) :
            ],  # of the turn links, for now
            "expansion": {name: vars(turns)[name] for name in ("free", "banned", "uniform")},
        }
    )


def _class_result(state: State) -> State:
    return {"surplus": None, "modes": {}} | state


def _result(state: State) -> State:
    fields = {name: value for name, value in state.items() if not name.startswith("_")}
    fields = {"surplus": None, "modes": {}, "failures": {}} | fields
    size = state["flows"].shape[:-1].numel()
    fields["history"] = _history(state["history"], size)

    turn_flows = _turn_flows_in_cars(state)
    fields["solver_flows"] = None
    if state.get("_unique_flows") is not None:
        cars = [part.flows * part.pce[..., None] for part in state["classes"].values()]
        fields["solver_flows"] = torch.cat([torch.stack(cars, -2), turn_flows], -1)

    turn_flows = turn_flows.detach().reshape(size, *turn_flows.shape[-2:])
    is_valid = state["flows"].reshape(size, -1).isfinite().all(-1).tolist()
    problems, routes = (_each_sample(state.get(name), size) for name in ("_problem", "_state"))
    fields["remainders"] = [
        _remainder(problems[k], routes[k], turn_flows[k]) if is_valid[k] else None
        for k in range(size)
    ]
    return fields


def _history(history: Any, size: int) -> list[list[dict[str, float]]]:
    """Each sample's rows, from a table or from rows by the sample's number."""
    if hasattr(history, "columns"):
        by_sample: dict[int | None, Any] = {}
        for row in history.to_dict("records"):
            by_sample.setdefault(row.pop("sample", None), []).append(row)
    else:
        by_sample = history.rows
    return [by_sample[None]] if None in by_sample else [by_sample.get(k, []) for k in range(size)]


def _turn_flows_in_cars(state: State) -> Tensor:
    """``[..., classes, turn links]``. They were in vehicles, after a row for all classes."""
    flows, classes = state.get("_turn_flows"), state["classes"]
    if flows is None:
        return state["flows"].new_zeros(*state["flows"].shape[:-1], max(len(classes), 1), 0)
    if not classes:
        return flows
    return flows[..., 1:, :] * torch.stack([part.pce for part in classes.values()], -1)[..., None]


def _each_sample(record: Any, size: int) -> tuple[Any, ...]:
    """A batch held a tuple with an entry for each sample, and one result just its own."""
    return record if type(record) is tuple and len(record) == size else (record,) * size


def _remainder(problem: Any, routes: Any, turn_flows: Tensor) -> State:
    remainder: State = {"turn_flows": turn_flows, "routes": _route_arrays(routes)}
    problem, place = problem if type(problem) is tuple else (problem, None)
    if problem is None or not hasattr(problem, "routes"):  # its settings must then tell the models
        return remainder
    segments = vars(problem)["classes"]
    remainder["models"] = [described_model(segment.model, place) for segment in segments]
    remainder["closed"] = _sample(segments[0].fixed_cost, place).isinf()
    if (shard := vars(problem)["shard"]) is not None:
        remainder["shard"] = shard.rank, shard.ranks
    return remainder


def described_model(model: Any, place: int | None = None) -> State:
    """A demand model of 0.2.0, or its sample at some ``place``, as plain values and tensors."""
    description: State = {"kind": _MODEL_KINDS[type(model).__name__]}
    for name, value in _fields(model).items():
        if isinstance(value, Tensor):
            description[name] = _sample(value, place)
        elif type(value).__name__ in _MODEL_KINDS:
            description[name] = described_model(value, place)
        elif name != "origins":
            description[name] = value
    return description


def _route_arrays(routes: Any) -> dict[str, np.ndarray] | None:
    """The routes in a method's state, in the layout of saved results, if it kept any."""
    if type(routes).__name__ == "RouteSet":
        return routes.values[0]
    if type(routes).__name__ != "SampleRoutes":
        return None
    table = routes.values[0]
    graph, classes, origins = table.layout.values
    parent, link, _, _, pair, end, share = (column.numpy() for column in table.columns.values)

    # The table has a root for each origin, with no link. The layout has none, and puts each node
    # of the prefix trees after its parent.
    is_real = link < graph.num_links
    depth, above = is_real.astype(np.int64), parent
    while is_real[above].any():
        depth, above = depth + depth[above], above[above]
    order = np.flatnonzero(is_real)[np.argsort(depth[is_real], kind="stable")]
    number = np.full(len(link), -1)
    number[order] = np.arange(len(order))
    row, destination = np.divmod(pair, graph.num_zones)
    return {
        "classes": np.array(classes),
        "step_parent": number[parent[order]],
        "step_link": link[order],
        "route_class": row // len(origins),
        "route_origin": row % len(origins) + origins.start,
        "route_destination": destination,
        "route_end": number[end],
        "route_share": share,
    }


def _dual(state: State) -> State:
    """The arguments that make the dual again, and the module's own state."""
    if state.get("_inputs") is not None:
        arguments = _followed_arguments(vars(state["_inputs"])["arguments"])
        arguments["unreachable"] = vars(state["_checks"])["unreachable"]
    else:
        layout = state["_layout"].values[0] if "_layout" in state else ()
        arguments = _checked_arguments(_fields(state["_exact"]), layout) | {"unreachable": "error"}
    arguments["engine"] = state.get("_engine") or vars(state["_settings"])["engine"]
    module = {name: state[name] for name in vars(torch.nn.Module()) if name in state}
    return {"arguments": arguments, "module": module, "sinkhorn": state.get("_balancing")}


def _followed_arguments(given: tuple[Any, ...]) -> State:
    """A dual of 0.2.0 that followed its inputs had kept its arguments, in their order."""
    names = ["route_gamma", "route_set", "max_links", "system_optimum", "shard"]
    if len(given) > 4:
        network, demand, _, *options = given
        return {"network": network, "demand": demand} | dict(zip(names, options, strict=True))
    network, departures, totals, options = given
    names += ("arrivals", "gamma", "intrazonal", "pairs", "balance", "prior", "pair_costs")
    arguments = dict(zip(names, (*options, *totals), strict=True))
    return {"network": network, "departures": departures} | arguments


def _checked_arguments(problem: State, batch: tuple[int, ...]) -> State:
    """The arguments of either kind of dual, from the checked problem that it had kept."""

    def shaped(tensor: Any) -> Any:
        return tensor.unflatten(0, batch) if len(batch) > 1 and torch.is_tensor(tensor) else tensor

    segments = [_segment(old) for old in problem["classes"]]
    network = _with_penalties(problem["network"], segments[0]["fixed_cost"])
    batched = (*_LINK_FIELDS, *_FACTORS, *(["turn_penalty"] * (network.turn_links is not None)))
    network = network.replace(**{name: shaped(getattr(network, name)) for name in batched})
    routes = vars(problem["routes"]) if "routes" in problem else problem
    arguments = {
        "network": network,
        "route_gamma": 0.0 if routes["route_gamma"] is None else shaped(routes["route_gamma"]),
        **{name: routes[name] for name in ("route_set", "max_links")},
        "system_optimum": problem["system_optimum"],
        "shard": problem["shard"] is not None,
    }

    models = [_stated(x["model"], shaped(x["pce"]), shaped) for x in segments]
    stated = [_class_terms(segment, network.num_links, shaped) for segment in segments]
    is_named = segments[0]["name"] is not None
    classes = [teq.UserClass(demand=x, **terms) for x, terms in zip(models, stated, strict=True)]
    arguments["demand"] = classes if is_named else models[0]
    if not all(isinstance(model, teq.demand.Gravity) for model in models):
        return arguments

    # A two-stage dual's classes have their own totals and gamma, and share the rest.
    first = models[0]
    totals = [
        {x: getattr(model, x) for x in ("departures", "arrivals", "gamma")} for model in models
    ]
    classes = [teq.UserClass(**ends, **terms) for ends, terms in zip(totals, stated, strict=True)]
    ends = {"departures": classes, "arrivals": None, "gamma": None} if is_named else totals[0]
    pairs = torch.stack([model.pairs for model in models]).any(0)
    shared = {"prior": first.prior, "pair_costs": first.pair_costs, "pairs": pairs}
    return arguments | ends | shared | {"intrazonal": True, "balance": None}


def _segment(old: Any) -> State:
    """One class of a checked problem, with its model described. In 0.1.0 it was a named tuple."""
    if "model" in vars(old):
        return vars(old) | {"model": described_model(old.model)}
    name, fixed_cost, pce, demand, totals, _ = old.values
    model = {"kind": "fixed", "demand": demand}
    if totals is not None:
        fields = zip(("departures", "arrivals", "gamma", "pairs"), totals.values, strict=True)
        model = {"kind": "doubly constrained", **dict(fields)}
    return {"name": name, "fixed_cost": fixed_cost, "pce": pce, "model": model}


def _with_penalties(network: Any, fixed_cost: Tensor) -> Any:
    """A network from ``_roads``, with each listed turn's penalty in place of each turn link's."""
    if network.turn_links is None:
        return network
    turns, times = network._turns, network.turn_penalty
    times = times.masked_fill(fixed_cost[..., network.num_links :].isinf(), torch.inf)
    penalty = times.new_zeros(*times.shape[:-1], len(turns.links) + 1)
    penalty[..., turns.expansion.turn.tolist()] = times  # a turn that is not listed goes last
    penalty[..., np.flatnonzero(turns.banned).tolist()] = torch.inf
    return network.replace(turn_penalty=penalty[..., :-1])


def _class_terms(segment: State, num_links: int, shaped: Callable[[Any], Any]) -> State:
    closed = segment["fixed_cost"][..., :num_links].isinf().reshape(-1, num_links).any(0)
    numbers = {name: shaped(segment.get(name)) for name in ("pce", *_FACTORS)}
    return {"name": segment["name"], "closed_links": closed, **numbers}


def _stated(model: State, pce: Tensor, shaped: Callable[[Any], Any]) -> Any:
    """A described model, in passenger cars, as a user would state it in vehicles."""
    kind, fields = model["kind"], {name: shaped(value) for name, value in model.items()}
    if kind == "fixed":
        return fields["demand"] / pce[..., None, None]
    if kind == "elastic":
        costs = (-fields["pair_costs"]).masked_fill(~fields["pairs"], torch.inf)
        return teq.demand.Elastic(fields["prior"] / pce[..., None, None], costs, fields["gamma"])
    if kind == "modes":
        costs = dict(zip(fields["names"], fields["mode_costs"].unbind(-3), strict=True))
        return teq.demand.Modes(_stated(model["model"], pce, shaped), costs, fields["mode_gamma"])
    if kind == "singly constrained":
        fields[fields["end"]] = fields["totals"]
    ends = [fields[x] / pce[..., None] if x in fields else None for x in ("departures", "arrivals")]
    preferences: State = {name: fields.get(name) for name in ("prior", "pair_costs", "pairs")}
    return teq.demand.Gravity(ends[0], ends[1], fields["gamma"], **preferences)


def _layer(state: State) -> State:
    """0.1.0 kept a layer's options in one dict."""
    options = state.pop("_options", {})
    registered = {*state["_parameters"], *state["_buffers"]}
    plain = {name: value for name, value in options.items() if name not in registered}
    return plain | {"_given": tuple(options)} | state


def _sample(tensor: Tensor, place: int | None) -> Tensor:
    return tensor if place is None else tensor[place]


def _fields(record: object) -> State:
    return {name: value for name, value in vars(record).items() if name != "values"}


_UPGRADES: dict[str, Callable[[State], State]] = {
    "Network": _network,
    "ClassResult": _class_result,
    "Equilibrium": _result,
    "Dual": _dual,
    "Layer": _layer,
}

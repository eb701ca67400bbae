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

from .former_modules import prepare_survivors

State = dict[str, Any]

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
    return {"turn_links": None, "turn_penalty": None} | fields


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
    remainder = {"turn_flows": turn_flows, "routes": _route_arrays(routes)}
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
    "Layer": _layer,
}

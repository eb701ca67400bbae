"""A batch's solution in the user's terms: the fields of its ``Equilibrium``.

Solvers count passenger cars on a graph in which turns are links. The user gets each class's own
vehicles on the network's own links, NaN for an invalid sample, and plain numbers where there was
no batch. All of it is in the caller's dtype and on the caller's device.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import user_code
from ..delays.snapshot import Snapshot
from ..equilibrium import STATUS, ClassResult, Equilibrium
from ..errors import ConvergenceError, Message, some, warn
from ..implicit.attach import Solution
from ..implicit.linearisation import regular_flows
from ..network import FACTORS, Network
from ..numerics.autodiff import plainly
from ..numerics.inputs import NO_FLOAT64, Index, inputs_of, shape_of, with_fields
from ..numerics.linalg import tangent
from ..numerics.pairs import Listed, PairList
from ..numerics.torch_private import keystr, tree_leaves, tree_map, tree_map_with_path
from ..problem import LINK_TERMS, Problem
from ..routing.skim import ListedSkims
from ..samples import History, Rows
from ..solved import Sample, Solved
from ..solvers.loop import Settings
from .batches import Batch
from .piece import Piece

P = ParamSpec("P")
R = TypeVar("R")

# The status of an invalid sample.
INVALID = {
    "gap": math.nan,
    "residual": math.nan,
    "converged": False,
    "iterations": 0,
    "dropped": 0.0,
}


class Log(NamedTuple):
    """How one sample's solve went: a row for each iteration, and the vehicles that it dropped."""

    history: Rows
    dropped: float


def view(
    roads: Network,
    problem: Problem,
    solution: Solution,
    batch: Batch[Piece],
    logs: Mapping[int, Log],
    seconds: float,
) -> Equilibrium:
    """The result on the user's network ``roads``, of a problem on its expansion."""
    logged = batch.by_sample(lambda piece: [logs[k] for k in piece.numbers], Log([], 0.0))
    shares_routes = len(problem.classes) > 1 and not problem.routes.smooth and not problem.shard
    return Equilibrium(
        network=roads._snapshot(),
        **_tensors(problem, solution, batch, roads.num_links),
        **_status(batch, logged),
        method=batch.pieces[0].settings.method,
        seconds=seconds if batch.shape else logged[0].history[-1]["seconds"],
        history=History([log.history for log in logged], numbered=bool(batch.shape)),
        settings=_settings(batch),
        failures={index: str(reason) for index, reason in batch.failures.items()},
        _samples=tuple(_samples(batch)),
        _solver_flows=batch.where_valid(solution.flows) if shares_routes else None,
        _share_inputs=solution.share_inputs(),
    )


def invalid(
    roads: Network,
    problem: Problem,
    settings: Settings,
    reasons: Mapping[Index, Message],
    dtype: torch.dtype,
) -> Equilibrium:
    """The result of a problem with no valid sample. Its tensors are NaN."""
    batch = shape_of(problem.inputs())
    size = math.prod(batch)
    sizes = {0: (), 1: (roads.num_links,), 2: (roads.num_zones,) * 2}

    def unknown(kind: type[Equilibrium | ClassResult], *names: str) -> dict[str, Any]:
        nan = roads.capacity.new_full((), math.nan, dtype=dtype)
        return {name: nan.expand(batch + sizes[kind._dims[name]]) for name in names}

    shared = ("flows", "costs", "demand", "skims", "surplus")
    part = ClassResult(**unknown(ClassResult, *shared, "pce"))
    status: dict[str, Any] = dict(INVALID)
    if batch:
        status = {
            k: torch.tensor(np.full(batch, x), device=roads.device) for k, x in INVALID.items()
        }
    return Equilibrium(
        network=roads._snapshot(),
        **unknown(Equilibrium, *shared, "times", "total_time", "objective"),
        **status,
        classes={segment.name: part for segment in problem.classes if segment.name},
        method=settings.method,
        seconds=0.0,
        history=History([[]] * size, numbered=bool(batch)),
        failures={index: str(reason) for index, reason in reasons.items()},
        _samples=(None,) * size,
    )


def _tensors(
    problem: Problem, solution: Solution, batch: Batch[Piece], num_roads: int
) -> dict[str, Any]:
    """The fields that may carry gradients. None of them shares an input's memory."""
    valid = batch.where_valid

    def on_roads(values: Tensor) -> Tensor:
        """Of new values, those that are not the turn links'."""
        has_turns = values.shape[-1] > num_roads
        return valid(values[..., :num_roads].contiguous() if has_turns else values)

    parts = []
    for k, (segment, trips) in enumerate(
        zip(problem.classes, problem.split(solution.demand), strict=True)
    ):
        model, pce = segment.model, segment.pce
        skims = solution.skims[..., k, :, :]
        surplus = model.surplus(skims, trips, model.objective(trips)) / pce
        by_mode = model.modes(trips).items()
        terms = {name: getattr(segment, name) for name in LINK_TERMS}
        parts.append(
            ClassResult(
                flows=on_roads(solution.flows[..., k, :] / pce[..., None]),
                costs=on_roads(solution.times + segment.fixed_cost),
                demand=valid(model.on_road(trips) / pce[..., None, None]),
                skims=valid(skims),
                pce=valid(pce.clone()),
                surplus=valid(surplus - _forfeited(batch, k)),
                modes={name: valid(x / pce[..., None, None]) for name, x in by_mode},
                **{name: x.clone() for name, x in terms.items() if x is not None},
            )
        )

    modes: dict[str, Tensor] = {}
    for part in parts:
        for name, trips in part.modes.items():
            modes[name] = modes[name] + trips if name in modes else trips
    demand: Tensor | Listed = functools.reduce(torch.add, [part.demand for part in parts])
    if isinstance(pairs := problem.pairs, PairList):
        demand = Listed(cast(Tensor, demand), pairs)
        felt = _felt_times(problem, solution, batch)
        for k, (part, segment) in enumerate(zip(parts, problem.classes, strict=True)):
            costs = felt + segment.fixed_cost
            held = ListedSkims(part.skims, pairs, costs, problem.network._graph)
            parts[k] = with_fields(part, demand=Listed(part.demand, pairs), skims=held)
    return {
        "flows": on_roads(solution.flows.sum(-2)),
        "times": on_roads(solution.times.clone()),
        "costs": on_roads(solution.times + problem.network.fixed_cost),
        "demand": demand,
        "skims": vars(parts[0])["skims"],
        "total_time": valid(solution.total_time()),
        "objective": valid(solution.objective(problem)),
        "surplus": functools.reduce(torch.add, [part.surplus for part in parts]),
        "modes": modes,
        "classes": {c.name: part for c, part in zip(problem.classes, parts, strict=True) if c.name},
    }


def _felt_times(problem: Problem, solution: Solution, batch: Batch[Piece]) -> Tensor:
    """The links' times that routes are chosen by, with the derivative that the skims have."""
    flows = solution.flows.sum(-2)
    times = solution.times
    if problem.system_optimum:
        with torch.no_grad():
            at = regular_flows(problem, flows.detach())
        times = problem.congestion.perceived(at + tangent(flows))
    times = times + batch.pieces[0].settings.damping * tangent(flows)
    # Without a finite gap the skims may be of other times, as beyond a custom delay's pole.
    known = batch.by_sample(lambda piece: np.isfinite(piece.point.gap).tolist(), False)
    return times.where(batch.as_tensor(known, False)[..., None], math.nan)


def _forfeited(batch: Batch[Piece], user_class: int) -> Tensor | float:
    """What a class's surplus loses with its stranded trips: ∞ in the samples that have some."""

    def losses(piece: Piece) -> list[float]:
        stranded = piece.problem.classes[user_class].stranded
        if stranded is None:
            return [0.0] * len(piece.numbers)
        return [math.inf if has_lost else 0.0 for has_lost in stranded.tolist()]

    each = batch.by_sample(losses, 0.0)
    return batch.as_tensor(each, 0.0) if any(each) else 0.0


def _status(batch: Batch[Piece], logs: list[Log]) -> dict[str, Any]:
    """The fields that say how each sample's solve went."""

    def converged(piece: Piece) -> list[bool]:
        return [piece.shortfall is None] * len(piece.numbers)

    columns: dict[str, list[Any]] = {
        "gap": batch.by_sample(lambda x: x.point.gap.tolist(), math.nan),
        "residual": batch.by_sample(lambda x: x.point.residual.tolist(), math.nan),
        "converged": batch.by_sample(converged, False),
        "iterations": [len(log.history) - 1 for log in logs],
        "dropped": [log.dropped for log in logs],
    }
    if not batch.shape:
        return {name: column[0] for name, column in columns.items()}
    return {name: batch.as_tensor(column, INVALID[name]) for name, column in columns.items()}


def _samples(batch: Batch[Piece]) -> list[Sample | None]:
    """Each sample's solution, with a delay function that later training does not reach."""
    frozen = Snapshot(lambda tensor: tensor.detach().clone())
    times = {
        id(x): Solution(*part).times for x, part in zip(batch.pieces, batch.parts, strict=True)
    }

    def samples(piece: Piece) -> list[Sample | None]:
        problem, network = piece.problem, piece.problem.network
        if user_code(network.delay):
            problem = replace(problem, network=with_fields(network, delay=frozen(network.delay)))
        point = with_fields(piece.point, times=times[id(piece)].to(network.device))
        solved = Solved(problem, point, piece.settings.method)
        return [Sample(solved, place) for place in range(len(solved))]

    return batch.by_sample(samples, None)


def _settings(batch: Batch[Piece]) -> dict[str, Any]:
    """The options of the call as plain values, in nested lists where the samples differ."""
    described = {id(piece): _described(piece) for piece in batch.pieces}
    settings = dict(described[id(batch.pieces[0])])
    for name, first in settings.items():
        if isinstance(first, list):
            column = batch.by_sample(lambda piece: described[id(piece)][name], first[0])  # noqa: B023
            is_shared = len(set(column)) == 1
            settings[name] = first[0] if is_shared else np.reshape(column, batch.shape).tolist()
    return settings


def _described(piece: Piece) -> dict[str, Any]:
    """A piece's options. One that was a tensor is a list, with an entry for each sample."""
    problem, routes = piece.problem, piece.problem.routes
    options = {name: value for name, value in vars(piece.settings).items() if name != "progress"}
    is_mixed = len({type(model) for model in problem.models}) > 1
    for segment in problem.classes:
        if segment.name:
            model = segment.model.describe()
            terms = {name: getattr(segment, name) for name in FACTORS}
            terms |= {"gamma": model["gamma"], "model": model["model"] if is_mixed else None}
            options |= {f"{k}_{segment.name}": x for k, x in terms.items() if x is not None}
    options |= problem.models[0].describe()
    options |= {name: getattr(routes, name) for name in ("route_gamma", "route_set", "max_links")}
    options["system_optimum"] = problem.system_optimum
    for name in FACTORS:
        factor = getattr(problem.network, name)
        options[name] = factor if isinstance(factor, Tensor) else float(factor)
    options["delay"] = repr(problem.network.delay)
    return {name: x.tolist() if isinstance(x, Tensor) else x for name, x in options.items()}


# Between the float64 of a solve and the caller's dtype and device


def rounded(result: R, dtype: torch.dtype) -> R:
    """A result, or a matrix of trips, in ``dtype``. It warns of the fields that overflow that."""
    if dtype == torch.float64:
        return result
    originals: dict[str, Tensor] = {}

    def narrow(path: tuple[object, ...], leaf: Tensor | Network) -> Tensor | Network:
        name = keystr(path).lstrip(".").removesuffix(".values") or "trips"  # type: ignore[arg-type]
        field = name.rpartition(".")[2]
        if isinstance(leaf, Network) or field in STATUS or leaf.dtype == torch.bool:
            return leaf
        if not field.startswith("_"):
            originals[name] = leaf.detach()
        return leaf.to(dtype)

    def check(*tensors: Tensor) -> tuple[Tensor]:
        overflows = torch.stack([(x.isfinite() & x.to(dtype).isinf()).any() for x in tensors])
        names = [name for name, bad in zip(originals, overflows.tolist(), strict=True) if bad]
        if names:
            warn(
                f"The result's {some(names)} overflowed to infinity: {dtype} ends at "
                f"{torch.finfo(dtype).max:g}. Use a wider dtype, or larger units."
            )
        return (tensors[0].new_empty(tensors[0].shape),)

    result = tree_map_with_path(narrow, result, is_leaf=_is_network)
    plainly(check, *originals.values())
    return result


def hosted(function: Callable[P, R]) -> Callable[P, R]:
    """``function``, run on the host where its tensors are on a device without float64."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        devices = (x.device for x in _tensors_in((*args, *kwargs.values())) if not x.is_cpu)
        device = next((device for device in devices if device.type in NO_FLOAT64), None)
        if device is None:
            return function(*args, **kwargs)
        try:
            return moved(function(*moved(args, "cpu"), **moved(kwargs, "cpu")), device)
        except ConvergenceError as error:
            error.result = moved(error.result, device)
            raise

    return run


def _tensors_in(arguments: Iterable[object]) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Network):  # which ``tree_leaves`` would be slow to take apart
            yield from (found.tensor for found in inputs_of(argument))
        else:
            leaves = [argument] if isinstance(argument, Tensor) else tree_leaves(argument)
            yield from (leaf for leaf in leaves if isinstance(leaf, Tensor))


def moved(tree: R, device: torch.device | str) -> R:
    """The tensors and networks of ``tree`` on a device, in float32 if it has no float64."""
    must_narrow = torch.device(device).type in NO_FLOAT64

    def move(leaf: object) -> object:
        if not isinstance(leaf, Tensor | Network):
            return leaf
        if must_narrow and any(tensor.dtype == torch.float64 for tensor in tree_leaves(leaf)):
            # Apart from the move, so that gradients widen on the host.
            leaf = leaf.to(torch.float32)
        return leaf.to(device)

    return tree_map(move, tree, is_leaf=_is_network)


def _is_network(node: object) -> bool:
    return isinstance(node, Network)

"""From a ``Problem`` to an ``Equilibrium``: solve each sample, then attach the derivatives."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import user_code
from ..equilibrium import ClassResult, Equilibrium, History
from ..errors import ConvergenceError, InputError
from ..implicit.attach import Solution, attached
from ..network import LINK_FIELDS, Network
from ..numerics.autodiff import is_mapped, is_tracked, refuse
from ..numerics.inputs import Input, shape_of
from ..problem import Problem
from ..solvers.loop import Settings
from ..solvers.methods import METHODS, choose
from ..solvers.user_delay import OneSample
from .batches import HARMLESS, Batch, Policy, about
from .checks import checked, require_plain
from .piece import Piece, pieces
from .precision import rounded
from .starts import Start, Starts
from .turns import solved_with_turns
from .unique import with_unique_flows

# The fields of an ``Equilibrium``, from what the solvers found.

# The status of an invalid sample.
INVALID: dict[str, Any] = dict.fromkeys(("gap", "residual"), math.nan)
INVALID |= {"converged": False, "iterations": 0, "dropped": 0.0}


def values(problem: Problem, found: Solution, out: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """The tensors, in the user's units. Each goes through ``out``, and none shares an input."""
    demands, omegas = problem.split(found.demand), problem.by_class("objective", found.demand)
    classes = []
    for k, (c, trips, omega) in enumerate(zip(problem.classes, demands, omegas, strict=True)):
        skims, size = found.skims[..., k, :, :], c.pce[..., None, None]
        part = ClassResult(
            flows=out(found.flows[..., k, :] / c.pce[..., None]),
            costs=out(found.times + c.fixed_cost),
            demand=out(c.model.on_road(trips) / size),
            skims=out(skims),
            pce=out(c.pce.clone()),
            surplus=out(c.model.surplus(skims, trips, omega) / c.pce),
            modes={name: out(x / size) for name, x in c.model.modes(trips).items()},
        )
        classes.append(part)
    modes: dict[str, Tensor] = {}
    for name, trips in itertools.chain(*(c.modes.items() for c in classes)):
        modes[name] = modes[name] + trips if name in modes else trips
    flows = found.flows.sum(-2)
    return {
        "flows": out(flows),
        "times": out(found.times),
        "costs": out(found.times + problem.network.fixed_cost),
        "demand": functools.reduce(torch.add, [c.demand for c in classes]),
        "skims": classes[0].skims,
        "total_time": out(found.total_time()),
        "objective": out(found.objective(problem)),
        "surplus": functools.reduce(torch.add, [c.surplus for c in classes]),
        "modes": modes,
        "classes": {c.name: r for c, r in zip(problem.classes, classes, strict=True) if c.name},
    }


def status(batch: Batch[Piece], seconds: float) -> dict[str, Any]:
    """The fields that say how the solve went."""
    first = batch.pieces[0]
    columns: dict[str, list[Any]] = {
        name: [INVALID.get(name)] * batch.size for name in first.status
    }
    for piece, (name, column) in itertools.product(batch.pieces, columns.items()):
        for number, value in zip(piece.numbers, piece.status[name], strict=True):
            column[number] = value
    histories, settings = columns.pop("history"), columns.pop("settings")
    fields: dict[str, Any] = {"method": first.settings.method, "seconds": seconds}
    if not batch.shape:
        fields |= {name: column[0] for name, column in columns.items()}
        fields |= {"seconds": histories[0][-1]["seconds"], "_problem": first.problem[0]}
        return fields | {"history": History({None: histories[0]}), "settings": settings[0]}

    def per_sample(name: str) -> Tensor:
        numbers, dtype = batch.numbers, torch.float64 if type(INVALID[name]) is float else None
        column = [*columns[name], INVALID[name]]  # an invalid sample's number is -1
        return torch.tensor(column, dtype=dtype, device=numbers.device)[numbers[..., None]][..., 0]

    def setting(name: str, usual: Any) -> Any:
        """One value, or nested lists of them where the samples differ."""
        column = [own[name] if own else usual for own in settings]
        return usual if len(set(column)) == 1 else np.reshape(column, batch.shape).tolist()

    fields |= {k: per_sample(k) if k in INVALID else tuple(x) for k, x in columns.items()}
    fields["history"] = History({number: rows for number, rows in enumerate(histories) if rows})
    return fields | {"settings": {k: setting(k, x) for k, x in first.status["settings"][0].items()}}


NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


def solve_problem(problem: Problem, start: Start = None, **options: Any) -> Equilibrium:
    """Check a problem, run the chosen method on it, and report in the user's units."""
    return with_unique_flows(_solve(problem, start, **options), problem)


def _solve(problem: Problem, start: Start, **options: Any) -> Equilibrium:
    if problem.network.turn_links is not None:
        return solved_with_turns(_solve, problem, start, **options)
    began, inputs, network = time.perf_counter(), problem.inputs(), problem.network
    options["method"] = choose(problem, *(options.get(k, "auto") for k in ("method", "engine")))
    settings = Settings(**options)
    starts = Starts(start, shape_of(inputs))
    tracked = _is_tracked(network, inputs)
    if problem.shard is not None:
        require_plain(problem.shard, shape_of(inputs), tracked)
    solver, foreign = METHODS[settings.method], bool(user_code(network.delay))
    claim = solver.on_host or (network.device.type, settings.engine) == ("cpu", "auto")
    # A user's delay function is not known to be safe on threads.
    policy = Policy(tracked, claim, claim and not foreign, solver.capacity(problem))

    def solve_piece(numbers: list[int], own: Settings, tensors: list[Tensor]) -> list[Piece]:
        piece = problem.with_inputs(tensors)
        piece = piece.on_host() if solver.on_host else piece
        if foreign and not piece.hard_capacity:
            delay = OneSample(piece.network.delay)
            piece = replace(piece, network=piece.network.replace(delay=delay))
        piece, dropped = checked(piece, own, starts.first)
        runs = solver.run(piece, own, starts.of(numbers, piece))
        solved = [*pieces(numbers, piece, dropped, own, runs)]
        if tracked and foreign and not solved[0].refusal:
            solved[0].linearise()  # by the time of backward, the function may have other parameters
        return solved

    batch = Batch(inputs, solve_piece, settings, policy)

    whole, solution = problem.with_inputs(batch.inputs), Solution(*batch.outputs)
    if tracked and problem.hard_capacity:
        guard = refuse(NO_QUEUES, *batch.inputs)
        solution = Solution(*(x + guard for x in solution))
    elif tracked:
        solution = attached(whole, solution, batch.respond)

    tensors = values(whole, solution, batch.where_valid)
    fields = status(batch, time.perf_counter() - began)
    result = Equilibrium(network=network._snapshot(), failures=batch.failures, **tensors, **fields)
    dtypes = {
        *(getattr(network, name).dtype for name in LINK_FIELDS),
        *(c.dtype for c in problem.classes),
    }
    result = rounded(result, functools.reduce(torch.promote_types, dtypes))
    if settings.strict:
        for index, shortfall in batch.failures.items():
            raise ConvergenceError(about(index, shortfall), result)
    return result


def _is_tracked(network: Network, inputs: list[Input]) -> bool:
    """Whether the inputs, or the parameters of a user's delay function, may be differentiated."""
    for name, tensor, dims in inputs:
        if dims and tensor.device != network.device:
            raise InputError(
                f"{name} is on {tensor.device}, the rest on {network.device}. Use .to()."
            )
    tensors = [x.tensor for x in inputs]
    if user_code(network.delay):
        constant = network.replace(**dict.fromkeys(LINK_FIELDS, HARMLESS))
        tensors.append(network.delay.time(constant, constant.background))
        if is_mapped(tensors[-1]):
            raise NotImplementedError(
                "vmap cannot map over the parameters of a custom delay. Solve for each in turn."
            )
    return is_tracked(tensors)

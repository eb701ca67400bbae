"""From a ``Problem`` to an ``Equilibrium``: solve each sample, then attach the derivatives."""

import functools
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..delays.limits import user_code
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError
from ..implicit.attach import Solution, attached
from ..implicit.functions import is_mapped, is_tracked, refuse
from ..inputs import Input, shape_of
from ..linalg import stacked
from ..network import LINK_FIELDS, Network
from ..problem import Problem
from ..solvers.loop import Point, Run, Settings
from ..solvers.methods import METHODS, choose
from ..solvers.solver import Workers, attempt
from . import results
from .batches import HARMLESS, Batch, about
from .checks.shards import require_plain
from .checks.values import checked
from .precision import rounded
from .sample import Sample

NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


def solve(problem: Problem, start: Equilibrium | None = None, **options: Any) -> Equilibrium:
    """Check a problem, run the chosen method on it, and report in the user's units."""
    began, inputs, network = time.perf_counter(), problem.inputs(), problem.network
    options["method"] = choose(problem, options.get("method", "auto"))
    settings = Settings(**options)
    if start is not None and not isinstance(start, Equilibrium):
        raise InputError(f"start must be an Equilibrium, not {type(start).__name__}.")
    tracked = _is_tracked(network, inputs)
    if problem.shard is not None:
        require_plain(problem.shard, shape_of(inputs), tracked)
    claim = METHODS[settings.method].on_host or (network.device.type, settings.engine) == (
        "cpu",
        "auto",
    )
    # A user's delay function is not known to be safe on threads.
    workers = Workers(claim, parallel=claim and not user_code(network.delay))
    solve_all = functools.partial(_solve_samples, problem, settings, start, tracked, workers)
    batch = Batch(inputs, solve_all, settings.strict, tracked, workers)

    whole, solution = problem.with_inputs(batch.inputs), Solution(*batch.outputs)
    if tracked and problem.hard_capacity:
        guard = refuse(NO_QUEUES, *batch.inputs)
        solution = Solution(*(x + guard for x in solution))
    elif tracked:
        solution = attached(whole, solution, batch.respond)

    values = results.values(whole, solution, batch.where_valid)
    status = results.of_batch(batch, time.perf_counter() - began)
    result = Equilibrium(network=network._snapshot(), failures=batch.failures, **values, **status)
    dtypes = {
        *(getattr(network, name).dtype for name in LINK_FIELDS),
        *(c.dtype for c in problem.classes),
    }
    result = rounded(result, functools.reduce(torch.promote_types, dtypes))
    if settings.strict:
        for index, shortfall in batch.failures.items():
            raise ConvergenceError(about(index, shortfall), result)
    return result


def _solve_samples(
    problem: Problem,
    settings: Settings,
    start: Equilibrium | None,
    tracked: bool,
    workers: Workers,
    samples: list[list[Tensor]],
) -> list[Sample | InputError]:
    solver, dropped = METHODS[settings.method], [0.0] * len(samples)

    def check(number: int, tensors: list[Tensor]) -> tuple[Problem, Point | None]:
        own, sample = _start_of(start, number), solver.placed(problem.with_inputs(tensors))
        sample, dropped[number] = checked(sample, settings, own)
        return sample, _as_point(own) if own else None

    def finish(number: int, run: Run[Point]) -> Sample:
        sample = Sample(valid[number][0], dropped[number], settings, run)
        if tracked and user_code(problem.network.delay) and not sample.refusal:
            sample.linearise()  # by the time of backward, the function may have other parameters
        return sample

    outcomes: list[Any] = workers.each(lambda x: attempt(check, *x), [*enumerate(samples)])
    valid = {k: x for k, x in enumerate(outcomes) if not isinstance(x, InputError)}
    runs = dict(zip(valid, solver.run_batch([*valid.values()], settings, workers), strict=True))
    outcomes = [runs.get(number, x) for number, x in enumerate(outcomes)]
    in_turn = workers._replace(parallel=False)
    return in_turn.each(lambda x: attempt(finish, *x), [*enumerate(outcomes)])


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


def _start_of(start: Equilibrium | None, number: int) -> Equilibrium | None:
    """A sample's own sample of a batched start. They take turns if the batch is of another size."""
    if start is not None and (batch := start.flows.shape[:-1]):
        start = start[tuple(map(int, np.unravel_index(number % batch.numel(), batch)))]
    return start if start is not None and start.flows.isfinite().all() else None


def _as_point(start: Equilibrium) -> Point:
    parts: list[Any] = [*start.classes.values()] or [start]
    flows, demand, skims = (
        stacked([getattr(part, name).detach() for part in parts]) for name in Solution._fields[:3]
    )
    if start.classes:
        pce = torch.stack([part.pce.detach() for part in parts])[:, None]
        flows, demand = flows * pce, demand * pce[..., None]
    times = start.times.detach()
    return Point(
        gap=start.gap, flows=flows, demand=demand, skims=skims, times=times, state=start._state
    )

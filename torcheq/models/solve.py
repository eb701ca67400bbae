"""From a ``Problem`` to an ``Equilibrium``: solve each sample, then attach the derivatives."""

import functools
import time
from typing import Any

import torch
from torch import Tensor

from ..autodiff import is_mapped, is_tracked, refuse
from ..delays.limits import user_code
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError
from ..implicit.attach import Solution, attached
from ..inputs import Input, shape_of
from ..network import LINK_FIELDS, Network
from ..problem import Problem
from ..solvers.loop import Settings
from ..solvers.methods import METHODS, choose
from . import results
from .batches import HARMLESS, Batch, Policy, about
from .checks.shards import require_plain
from .checks.values import checked
from .piece import Piece, pieces
from .precision import rounded
from .starts import Start, Starts
from .turns import solved_with_turns
from .unique import with_unique_flows

NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


def solve(problem: Problem, start: Start = None, **options: Any) -> Equilibrium:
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
        piece, dropped = checked(piece.on_host() if solver.on_host else piece, own, starts.first)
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

    values = results.values(whole, solution, batch.where_valid)
    status = results.status(batch, time.perf_counter() - began)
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

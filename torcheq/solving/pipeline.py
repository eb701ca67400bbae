"""From a ``Problem`` to an ``Equilibrium``. Every public solve ends here.

1. Turns become links of their own, and a method is chosen.
2. ``Batch`` copies the inputs and cuts them into pieces. Each piece is checked, given its starts
   and solved, without gradients, and is kept as a ``Solved``.
3. If a derivative may be asked for, the solution is settled, and attached to the inputs' graph.
4. ``view`` puts it in the user's terms.
"""

from __future__ import annotations

import functools
import time
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..delays.custom import BySample, user_code
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError
from ..implicit.attach import Solution, attached
from ..implicit.settling import before_settling, varied_inputs
from ..network import LINK_FIELDS, Network
from ..network.expanded import fitted
from ..numerics.autodiff import is_mapped, is_tracked, refuse
from ..numerics.inputs import Input, copied, mapped, shape_of
from ..problem import Problem
from ..solvers.loop import Settings
from ..solvers.methods import METHODS, Plan, plan
from ..stored import for_solvers
from .arguments import require_device
from .batches import Batch, PieceSolver, Policy
from .checks import checked, require_plain
from .memory import require_memory
from .piece import Piece, pieces
from .precision import rounded
from .starts import Start, Starts
from .view import Log, view

NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


R = TypeVar("R")


class Outcome(NamedTuple):
    """A solved batch, as ``view`` takes it. Its problem and solution carry the gradients."""

    problem: Problem
    solution: Solution
    batch: Batch[Piece]
    logs: dict[int, Log]
    seconds: float


def solve_problem(problem: Problem, start: Start = None, **options: Any) -> Equilibrium:
    """Solve a problem as the user stated it. The ``options`` are the fields of ``Settings``."""
    roads = problem.network
    if roads.turn_links is not None:
        roads = fitted(roads, problem.routes.counts_links)
    outcome = solve_batch(problem, start, **options)
    dtypes = [getattr(roads, name).dtype for name in LINK_FIELDS]
    dtypes += [segment.dtype for segment in problem.classes]
    return delivered(view(roads, *outcome), dtypes, outcome)


def delivered(result: R, dtypes: list[torch.dtype], outcome: Outcome) -> R:
    """The result in the widest of the inputs' ``dtypes``, or an error if it stopped short."""
    batch = outcome.batch
    result = rounded(result, functools.reduce(torch.promote_types, set(dtypes)))
    if batch.pieces[0].settings.strict and batch.failures:
        raise ConvergenceError(batch.first_failure(), result)
    return result


def solve_batch(problem: Problem, start: Start = None, **options: Any) -> Outcome:
    """All of :func:`solve_problem` but its view."""
    began = time.perf_counter()
    stated, problem = problem, problem.expanded()
    inputs = problem.inputs()

    planned = plan(problem, options.pop("method", "auto"), options.get("engine", "auto"))
    settings = Settings(method=planned.method, **options)
    solver = METHODS[planned.method]
    shape = shape_of(inputs)
    starts = Starts(start, shape)
    policy = _policy(problem.network, inputs, planned, settings.engine)
    if problem.shard is not None:
        require_plain(problem.shard, shape, policy.tracked)
    require_memory(problem, keeps_routes=planned.method == "routes")
    varied = varied_inputs(stated) if policy.tracked else None
    if varied is not None:
        solver = before_settling(solver, problem)
    logs: dict[int, Log] = {}

    def prepare(tensors: list[Tensor]) -> PieceSolver[Piece]:
        whole = _on_device(problem, tensors, planned.device)

        def solve_piece(numbers: range, progress: bool) -> list[Piece]:
            chosen = settings if progress else replace(settings, progress=False)
            is_whole = len(numbers) == len(tensors[0])
            piece = whole if is_whole else whole[numbers.start : numbers.stop]
            piece, dropped = checked(piece, chosen, starts.first)
            run = solver.run(piece, chosen, starts.of(numbers, piece))
            logs.update(zip(numbers, map(Log, run.histories, dropped), strict=True))
            return list(pieces(list(numbers), piece, chosen, run, varied))

        return solve_piece

    batch = Batch(inputs, prepare, settings, policy)
    problem, solution = problem.with_inputs(batch.inputs), Solution(*batch.outputs)
    delay = batch.pieces[0].problem.network.delay
    if isinstance(delay, BySample) and delay.apart:
        problem = replace(problem, network=BySample.around(problem.network, apart=True))
    if policy.tracked and problem.hard_capacity:
        guard = refuse(NO_QUEUES, *batch.inputs)
        solution = Solution(*(tensor + guard for tensor in solution))
    elif policy.tracked:
        solution = attached(problem, solution, batch.derivatives, settings.unreachable == "drop")
    return Outcome(problem, solution, batch, logs, time.perf_counter() - began)


def _policy(network: Network, inputs: list[Input], planned: Plan, engine: str) -> Policy:
    on_host = planned.device.type == "cpu"
    uses_kernels = METHODS[planned.method].on_host or (on_host and engine == "auto")
    return Policy(
        tracked=_is_tracked(network, inputs),
        claim=uses_kernels,
        # A user's delay function is not known to be safe on threads.
        parallel=uses_kernels and not user_code(network.delay),
        capacity=planned.capacity,
    )


def _on_device(problem: Problem, tensors: list[Tensor], device: torch.device) -> Problem:
    """The problem on a device, with copies of these inputs, which the user may later change."""
    moved = problem.with_inputs(copied(tensor, device) for tensor in tensors)
    if device != problem.network.device:
        moved = moved.on_host(problem.network.device)
    return for_solvers(moved)


def _is_tracked(network: Network, inputs: list[Input]) -> bool:
    """Whether the inputs, or the parameters of a user's delay function, may be differentiated."""
    require_device(network, inputs)
    tensors = [found.tensor for found in inputs]
    if user_code(network.delay):
        # Its parameters cannot be listed, but its times show whether any is tracked.
        constant = mapped(network.replace(**dict.fromkeys(LINK_FIELDS, 2.0)), _one_constant)
        times = constant.delay.time(constant, constant.background)
        if is_mapped(times):
            raise NotImplementedError(
                "vmap cannot map over the parameters of a custom delay. Solve for each in turn."
            )
        tensors.append(times)
    return is_tracked(tensors)


def _one_constant(found: Input) -> Tensor:
    """The first sample of an input, or zeros if ``vmap`` hides its values."""
    first = found.tensor.detach()[(0,) * len(found.batch)]
    if is_mapped(first):
        return torch.zeros(first.shape, dtype=first.dtype, device=first.device)
    return first

"""From a ``Problem`` to an ``Equilibrium``. Every public solve ends here.

1. Turns become links of their own, and a method is chosen.
2. ``Batch`` copies the inputs and cuts them into pieces. Each piece is checked, given its starts
   and solved, without gradients, and is kept as a ``Solved``.
3. If a derivative may be asked for, the solution is settled, and attached to the inputs' graph.
4. ``view`` puts it in the user's terms.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import BySample, user_code
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError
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
from .memory import DERIVATIVE, densified, require_memory
from .piece import Piece, pieces
from .pivots import BASE_FILES
from .starts import Start, Starts
from .view import Log, invalid, rounded, view

NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


class Outcome(NamedTuple):
    """A solved batch, as ``view`` takes it. Its problem and solution carry the gradients."""

    problem: Problem
    solution: Solution
    batch: Batch[Piece]
    logs: dict[int, Log]
    seconds: float


class Job:
    """A problem as the user stated it, on its way to a result.

    Args:
        base_files: those that its pivots were loaded from, which saving the result may not replace.
        options: the fields of ``Settings``.
    """

    def __init__(
        self, problem: Problem, start: Start = None, base_files: Sequence[Path] = (), **options: Any
    ) -> None:
        self._began = time.perf_counter()
        self._base_files = base_files
        self.roads = problem.network
        if self.roads.turn_links is not None:
            self.roads = fitted(self.roads, problem.routes.counts_links)
        stated, problem = problem, problem.expanded()
        inputs = problem.inputs()

        planned = plan(problem, options.pop("method", "auto"), options.get("engine", "auto"))
        settings = Settings(method=planned.method, **options)
        solver = METHODS[planned.method]
        shape = shape_of(inputs)
        starts = Starts(start, shape)
        policy = _policy(problem, inputs, planned, settings.engine)
        if problem.shard is not None:
            require_plain(problem.shard, shape, policy.tracked)
        if problem.pairs.listed and not (planned.method == "routes" and settings.engine == "auto"):
            problem = densified(problem)  # only the kernels of best routes take a list
            inputs = problem.inputs()
        multiple = DERIVATIVE if policy.tracked else 1.0
        require_memory(problem, planned.method, math.prod(shape), multiple)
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

        self.problem, self.settings, self._logs = problem, settings, logs
        self.batch = Batch(inputs, prepare, settings, policy)

    def run(self) -> Any:
        """Solve it. Stopping short is an error, unless ``strict`` is off."""
        self.batch.solve()
        result = self.result()
        if self.settings.strict and self.batch.failures:
            raise ConvergenceError(self.batch.first_failure(), result)
        return result

    def result(self) -> Any:
        """The result, once the batch is solved."""
        seconds = time.perf_counter() - self._began
        outcome = Outcome(*self._solution(), self.batch, self._logs, seconds)
        result = rounded(self.view(outcome), self._dtype)
        if self._base_files:
            BASE_FILES[result] = list(self._base_files)
        return result

    def view(self, outcome: Outcome) -> Any:
        """The outcome in the user's terms: an ``Equilibrium``, unless a subclass has others."""
        return view(self.roads, *outcome)

    def dtypes(self) -> set[torch.dtype]:
        """Those of the links' fields and of the trips. The result has the widest."""
        dtypes = {getattr(self.roads, name).dtype for name in LINK_FIELDS}
        return dtypes | {segment.dtype for segment in self.problem.classes}

    def refused(self, error: InputError) -> Equilibrium:
        """What stands for the result in a list, if no sample is valid."""
        shape = shape_of(self.problem.inputs())
        reasons = self.batch.failures or dict.fromkeys(np.ndindex(shape), error.message)
        return invalid(self.roads, self.problem, self.settings, reasons, self._dtype)

    def _solution(self) -> tuple[Problem, Solution]:
        """The problem and its solution in the batch's shape, both with their gradients."""
        batch = self.batch
        problem, solution = self.problem.with_inputs(batch.inputs), Solution(*batch.outputs)
        delay = batch.pieces[0].problem.network.delay
        if isinstance(delay, BySample) and delay.apart:
            problem = replace(problem, network=BySample.around(problem.network, apart=True))
        if not batch.policy.tracked:
            return problem, solution
        if problem.hard_capacity:
            guard = refuse(NO_QUEUES, *batch.inputs)
            return problem, Solution(*(tensor + guard for tensor in solution))
        drops = self.settings.unreachable == "drop"
        return problem, attached(problem, solution, batch.derivatives, drops)

    @property
    def _dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, self.dtypes())


def _policy(problem: Problem, inputs: list[Input], planned: Plan, engine: str) -> Policy:
    network = problem.network
    on_host = planned.device.type == "cpu"
    uses_kernels = METHODS[planned.method].on_host or (on_host and engine == "auto")
    return Policy(
        tracked=_is_tracked(network, inputs),
        claim=uses_kernels,
        # A user's delay function is not known to be safe on threads, and ranks must keep in step.
        parallel=uses_kernels and not user_code(network.delay) and problem.shard is None,
        capacity=planned.capacity,
    )


def _on_device(problem: Problem, tensors: list[Tensor], device: torch.device) -> Problem:
    """The problem on a device, with these inputs."""
    home = problem.network.device
    moved = problem.with_inputs(x if x.device == device else copied(x, device) for x in tensors)
    return for_solvers(moved if device == home else moved.on_host(home))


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

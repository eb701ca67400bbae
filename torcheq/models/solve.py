"""From a ``Problem`` to an ``Equilibrium``: solve each sample, then attach the derivatives."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError
from ..implicit import attach
from ..implicit.attach import Solution
from ..implicit.functions import is_mapped, is_tracked, refuse
from ..network import LINK_FIELDS, Network
from ..problem import Problem
from ..solvers import methods
from ..solvers.loop import Settings
from . import results
from .arguments import user_code
from .batches import HARMLESS, Batch, Policy, about
from .inputs import Input, inputs_of, shape_of, with_inputs
from .precision import rounded
from .sample import HOST_METHODS, Sample
from .shards import require_plain

NO_QUEUES = (
    "An equilibrium under hard capacities has no derivative here: its flows and queues jump. "
    "Use a steep delay function instead, such as BPR with a large beta."
)


def solve(problem: Problem, settings: Settings) -> Equilibrium:
    """Check a problem, run the chosen method on it, and report in the user's units."""
    began, inputs = time.perf_counter(), inputs_of(problem)
    settings = dataclasses.replace(settings, method=methods.choose(problem, settings.method))
    policy = _policy(problem, settings, inputs)
    if problem.shard is not None:
        require_plain(problem.shard, shape_of(inputs), policy.tracked)

    def solve_sample(number: int, own: Settings, tensors: Sequence[Tensor]) -> Sample:
        own = dataclasses.replace(own, start=_start_of(own.start, number))
        sample = Sample(with_inputs(problem, tensors), own)
        if policy.tracked and user_code(problem.network.delay):
            sample.linearise()  # by the time of backward, the function may have other parameters
        return sample

    batch = Batch(inputs, solve_sample, settings, policy)
    whole, solution = with_inputs(problem, batch.inputs), Solution(*batch.outputs)
    if policy.tracked and problem.hard_capacity:
        guard = refuse(NO_QUEUES, *batch.inputs)
        solution = Solution(*(x + guard for x in solution))
    elif policy.tracked:
        solution = attach.equilibrium(whole, solution, batch.responses, batch.numbers)

    values = results.values(whole, solution, batch.where_valid)
    status = results.of_batch(batch, time.perf_counter() - began) if batch.shape else _only(batch)
    network = problem.network._snapshot()
    result = Equilibrium(network=network, failures=batch.failures, **values, **status)
    result = rounded(result, _dtype(problem))
    if settings.strict:
        for index, shortfall in batch.failures.items():
            raise ConvergenceError(about(index, shortfall), result)
    return result


def _policy(problem: Problem, settings: Settings, inputs: list[Input]) -> Policy:
    network, tensors = problem.network, [x.tensor for x in inputs]
    for name, tensor, dims in inputs:
        if dims and tensor.device != network.device:
            raise InputError(
                f"{name} is on {tensor.device}, the rest on {network.device}. Use .to()."
            )
    if foreign := bool(user_code(network.delay)):  # it is not known to be safe on threads
        tensors.append(_probe(network))
    by_kernels = network.device.type == "cpu" and settings.engine == "auto"
    claim = settings.method in HOST_METHODS or by_kernels
    return Policy(is_tracked(tensors), claim, parallel=claim and not foreign)


def _probe(network: Network) -> Tensor:
    """Link times that depend on nothing but the parameters of the user's delay function."""
    constant = network.replace(**dict.fromkeys(LINK_FIELDS, HARMLESS))
    if is_mapped(times := network.delay.time(constant, constant.background)):
        raise NotImplementedError(
            "vmap cannot map over the parameters of a custom delay. Solve for each in turn."
        )
    return times


def _dtype(problem: Problem) -> torch.dtype:
    """The widest of the dtypes of the link fields and the trips."""
    trips = [c.demand if c.totals is None else c.totals.departures for c in problem.classes]
    tensors = [*(getattr(problem.network, name) for name in LINK_FIELDS), *trips]
    return functools.reduce(torch.promote_types, {x.dtype for x in tensors if x is not None})


def _only(batch: Batch[Sample]) -> dict[str, Any]:
    assert batch.samples[0] is not None
    return batch.samples[0].status()


def _start_of(start: Equilibrium | None, number: int) -> Equilibrium | None:
    """A sample's own sample of a batched start. They take turns if the batch is of another size."""
    if start is None or not (batch := start.flows.shape[:-1]):
        return start
    start = start[tuple(map(int, np.unravel_index(number % batch.numel(), batch)))]
    return start if start.flows.isfinite().all() else None

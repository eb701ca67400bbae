"""Checks on the values of one sample, which make it fit for a solver."""

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, require_positive
from ...inputs import Input, inputs_of
from ...network import FACTORS, Network, link_faults, name_link
from ...problem import Problem, Segment
from ...routing.router import Router
from ...solvers.loop import Point, Settings
from ...solvers.stable.phase_one import require_capacity
from .memory import require_memory
from .shards import require_one_problem
from .unrouted import without_unrouted


def checked(
    problem: Problem, settings: Settings, start: Point | None = None
) -> tuple[Problem, list[float]]:
    """A copy of a detached float64 problem that is fit for a solver, and the trips dropped.

    Those are in vehicles, for each sample. The message of an error is right for one sample only.
    """
    origins = problem.origins
    if problem.shard is not None:
        require_one_problem(problem, settings, start)
    with origins.together():
        require_memory(problem, keeps_routes=settings.method == "routes")
    # Derivatives and analyses come later, when the user's tensors may have been changed in place.
    problem = problem.with_inputs(_copied(x) for x in problem.inputs())
    _check_network(network := problem.network)
    for name, value, _ in inputs_of(problem.routes):
        require_positive(name, value)
    models, dropped = [], np.zeros(problem.batch.numel())
    for segment in problem.classes:
        if segment.name:
            _check_class(network, segment)
        router = Router(network, problem.routes, settings.engine, origins, segment.fixed_cost)
        routed = router.reachable(segment.fixed_cost.isinf())
        model, lost = without_unrouted(network, segment, routed, settings.unreachable)
        models.append(model.checked(routed, network.zone_ids, segment.owner))
        dropped += lost
    problem = problem.with_models(models)
    if problem.hard_capacity and settings.method != "column-generation":  # which proves it itself
        require_capacity(problem)
    return problem, dropped.tolist()


def _copied(found: Input) -> Tensor:
    shared = found.batch and found.tensor.stride(0) == 0
    return found.tensor[0].clone().expand_as(found.tensor) if shared else found.tensor.clone()


def _check_network(network: Network) -> None:
    for name in FACTORS:
        given = getattr(network, name)
        for factor in given.flatten().tolist() if isinstance(given, Tensor) else [given]:
            if not abs(factor) < torch.inf:
                raise InputError(f"{name} is {factor:g}. It must be a finite number.")
    for link, fault in link_faults(network):
        raise InputError(f"{name_link(network, link)} {fault}")


def _check_class(network: Network, segment: Segment) -> None:
    require_positive(f"pce{segment.owner}", segment.pce)
    cost = network.delay.time(network, network.background) + segment.fixed_cost
    for link in (~(cost >= 0)).nonzero()[:1, -1].tolist():
        raise InputError(
            f"{name_link(network, link)} costs {cost[..., link].min().item():g} when empty, "
            f"with the toll and distance factors{segment.owner}. A cost must be 0 or more."
        )

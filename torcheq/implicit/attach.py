"""Giving a constant solution its derivatives in the inputs. Every tensor has the batch's shape."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import finite, tangent
from ..problem import Loading, Problem
from .functions import Tensors


class Solution(NamedTuple):
    """The tensors of a ``Point``, which describes them."""

    flows: Tensor
    demand: Tensor
    skims: Tensor
    times: Tensor
    route_entropy: Tensor

    def objective(self, problem: Problem) -> Tensor:
        """The least objective."""
        return problem.objective(self.flows, self.demand) + self.route_entropy


def attached(problem: Problem, found: Solution, respond: Callable[..., Tensors]) -> Solution:
    """``found``, as a function of the problem.

    ``respond(part, *tensors)`` applies each sample's ``Response`` to the tensors' tangents, or for
    a class's number, the Jacobian of its demand model.
    """
    costs, skims = problem.routes.tangents(finite(problem.costs(found.flows)), finite(found.skims))

    def trips_at(skims: Tensor) -> Tensor:
        skims = skims.masked_fill(found.skims.isinf(), torch.inf).unbind(-3)
        parts = enumerate(zip(problem.models, skims, problem.split(found.demand), strict=True))
        return problem.joined(
            [x.tangent(own, functools.partial(respond, k), d) for k, (x, own, d) in parts]
        )

    d_flows, d_skims = respond(None, costs, problem.on_road(d_demand := trips_at(skims)))
    d_demand = trips_at(skims + d_skims) if problem.elastic else d_demand
    loading, entropy = Loading(found.flows + d_flows, found.demand + d_demand), found.route_entropy
    skims = found.skims + d_skims + tangent(skims)
    if problem.routes.smooth:
        costs = problem.costs(loading.flows)
        entropy = entropy + tangent(problem.route_entropy(loading, costs, skims))
    times = found.times + tangent(problem.congestion.time(loading.flows.sum(-2)))
    return Solution(*loading, skims, times, entropy)

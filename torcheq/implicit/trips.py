"""The trips near a solution, as a function of the skims and of the demand models' tensors."""

import functools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..inputs import inputs_of
from ..linalg import finite
from ..problem import Problem
from .functions import Tensors


def scaled(problem: Problem, skims: Tensor) -> Tensor:
    """Finite skims that also change as the route model's own tensors make them."""
    return problem.routes.tangents(skims.new_ones(()), skims)[1]


def trips_tangent(
    problem: Problem,
    skims: Tensor,
    demand: Tensor,
    d_skims: Tensor | float,
    jacobian: Callable[..., Tensors],
) -> Tensor:
    """Zeros that change as a solution's ``demand`` does, where ``d_skims`` are zeros too.

    ``jacobian(k, *tensors)`` applies the Jacobian of class k's model to the tensors' tangents.
    """
    moved = scaled(problem, finite(skims) + d_skims).masked_fill(skims.isinf(), torch.inf)
    parts = enumerate(zip(problem.models, moved.unbind(-3), problem.split(demand), strict=True))
    return problem.joined(
        [x.tangent(own, functools.partial(jacobian, k), trips) for k, (x, own, trips) in parts]
    )


def parameters(problem: Problem) -> list[Tensor]:
    """The tensors that the trips' derivative in the skims depends on."""
    if not (models := [x for x in problem.models if not isinstance(x, Fixed)]):
        return []
    tensors = (x.tensor for part in (*models, problem.routes) for x in inputs_of(part))
    return [x for x in tensors if x.is_floating_point()]


def with_parameters(problem: Problem, tensors: Iterable[Tensor]) -> Problem:
    """A checked problem with other tensors in place of its :func:`parameters`."""
    new = dict(zip(map(id, parameters(problem)), tensors, strict=True))
    return problem.with_inputs(new.get(id(x.tensor), x.tensor) for x in problem.inputs())

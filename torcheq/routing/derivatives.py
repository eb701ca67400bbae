"""Skims and their first two derivatives, for autograd and ``torch.func``.

No sweep is recorded. Two autograd functions are each other's transposes, at every order:

    _Skims(c)        = T(c)            _Load(c, d)     = T′(c)ᵀ d
    _Skims(c, u)     = T′(c) u         _Load(c, d, u)  = T″(c)[u]ᵀ d
    _Skims(c, u, v)  = T″(c)[u, v]

Each is linear in the arguments after the costs, and its derivative in the costs is the same
function with one more argument. The derivatives in γ̃ follow from those in the costs, since T(c,
sγ̃) = s T(c / s, γ̃).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..numerics.autodiff import is_tracked, refuse, total, uncompiled
from ..numerics.linalg import finite, tangent
from .routes import Routes

Find = Callable[[Tensor, Tensor], Routes]

MOST_REPEATED_COSTS = 2**20  # link costs in one batch, where a Jacobian's batch repeats them
SECOND_ORDER = "Skims have first and second derivatives only."
NO_DERIVATIVE_AT_ZERO = "Skims have no derivative in route_gamma at 0. Start it above 0."


@uncompiled
def differentiable_skims(find: Find, costs: Tensor, gamma: Tensor) -> Tensor:
    """``find(costs, gamma).skims`` for ``costs`` ``[..., links]`` and ``gamma`` ``[...]``."""
    samples = _Samples(find, gamma.numel())
    return following_gamma(functools.partial(_Skims.apply, samples, None), costs, gamma)


def following_gamma(
    skim: Callable[[Tensor, Tensor], Tensor], costs: Tensor, gamma: Tensor
) -> Tensor:
    """``skim(costs, gamma)``, which has derivatives in the costs, with those in γ̃ too."""
    constant = gamma.detach()
    if not is_tracked([gamma]):
        return skim(costs, constant)
    # The scale s is 1, and changes as γ̃ does. At γ̃ = 0 it is divided twice by the least float, so
    # that any change in it overflows, which `_Skims` then refuses.
    unit = constant.where(constant > 0, torch.finfo(gamma.dtype).tiny)
    again = unit.where(constant == 0, 1.0)
    scale = (1 + tangent(gamma.nan_to_num()) / unit / again)[..., None]
    scaled_costs = costs.where(costs.isinf(), finite(costs) / scale)
    skims = skim(scaled_costs, constant)
    return skims.where(skims.isinf(), finite(skims) * scale[..., None])


class _Samples:
    """Runs a task on a whole batch, laid flat. Its routes are kept for the next task.

    Args:
        period: the size of the batch, without the dimensions that ``vmap`` puts before it.
    """

    def __init__(self, find: Find, period: int) -> None:
        self.find, self.period = find, period
        self.kept: Routes | None = None

    @uncompiled
    def map(
        self, task: Callable[..., Tensor], costs: Tensor, gamma: Tensor, *more: tuple[Tensor, int]
    ) -> Tensor:
        """``more`` holds the task's other arguments, each with a sample's number of dimensions."""
        arguments = ((costs, 1), (gamma, 0), *more)
        batch = np.broadcast_shapes(*(x.shape[: x.dim() - dims] for x, dims in arguments))
        count = math.prod(batch)
        flat = []
        for tensor, dims in arguments:
            sample_shape = tensor.shape[tensor.dim() - dims :]
            flat.append(tensor.detach().expand(batch + sample_shape).reshape(count, *sample_shape))

        if count == math.prod(np.broadcast_shapes(costs.shape[:-1], gamma.shape)):
            if self.kept is None:
                self.kept = self.find(flat[0], flat[1])
            result = task(self.kept, *flat[2:])
        else:  # a Jacobian repeats the costs for each of its rows, so they go a part at a time
            periods = max(MOST_REPEATED_COSTS // max(self.period * costs.shape[-1], 1), 1)
            parts = zip(*(tensor.split(self.period * periods) for tensor in flat), strict=True)
            result = torch.cat([task(self.find(c, g), *rest) for c, g, *rest in parts])
        # Autograd must own what it is given: neither a view, nor skims that the routes keep.
        return result.reshape(batch + result.shape[1:]).clone()


class _Routing(torch.autograd.Function):
    """A function of ``(samples, guard, costs, gamma, ...)``, whose tensors' batches broadcast.

    It is linear in each of the tensors that follow γ̃. Its derivative in the costs is the same
    function of one more change in them. At the second order a ``guard`` refuses that.
    """

    pairs: int  # how many of those tensors are matrices

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.samples, guard, *tensors = inputs
        ctx.is_last_order = guard is not None
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @classmethod
    def at(cls, samples: _Samples, costs: Tensor, gamma: Tensor, *linear: Tensor) -> Tensor:
        """Apply the function, with a guard if it is of the second order."""
        guard = refuse(SECOND_ORDER, costs) if len(linear) == 2 else None
        return cls.apply(samples, guard, costs, gamma, *linear)

    @classmethod
    def jvp(cls, ctx: Any, *changes: Tensor | None) -> Tensor:
        """The product rule: one term for the costs, and one for each linear argument."""
        costs, gamma, *linear = ctx.saved_tensors
        _, _, d_costs, _, *d_linear = changes
        terms = [] if d_costs is None else [[*linear, d_costs]]
        for k, change in enumerate(d_linear):
            if change is not None:
                terms.append([*linear[:k], change, *linear[k + 1 :]])
        return total(*(cls.at(ctx.samples, costs, gamma, *arguments) for arguments in terms))

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        """Put the mapped dimension before the longest batch of any tensor."""
        samples, guard, *tensors = args
        tensors = [
            tensor[None] if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[2:], strict=True)
        ]
        sample_dims = (1, 0, *[2] * cls.pairs, 1, 1)
        batch_dims = [x.dim() - dims for x, dims in zip(tensors, sample_dims, strict=False)]
        aligned = [
            tensor[:, *[None] * (max(batch_dims) - dims)]
            for tensor, dims in zip(tensors, batch_dims, strict=True)
        ]
        return cls.apply(samples, guard, *aligned), 0


class _Skims(_Routing):
    """The skims, or their derivative for one change in the costs or for two."""

    pairs = 0

    @staticmethod
    def forward(
        samples: _Samples, guard: Tensor | None, costs: Tensor, gamma: Tensor, *changes: Tensor
    ) -> Tensor:
        def task(routes: Routes, gamma: Tensor, *changes: Tensor) -> Tensor:
            if not changes:
                return routes.skims
            changes = tuple(x.masked_fill(routes.costs.isinf(), 0.0) for x in changes)
            if routes.may_read and ((gamma == 0) & changes[-1].isinf().any(-1)).any():
                raise InputError(NO_DERIVATIVE_AT_ZERO)
            return routes.along(*changes) if len(changes) == 1 else routes.second_skims(*changes)

        return samples.map(task, costs, gamma, (gamma, 0), *((x, 1) for x in changes))

    @staticmethod
    def backward(ctx: Any, demand: Tensor | None) -> tuple[Tensor | None, ...]:
        costs, gamma, *changes = ctx.saved_tensors

        def load(wanted: bool, changes: list[Tensor]) -> Tensor | None:
            if demand is None or not wanted:
                return None
            return _Load.at(ctx.samples, costs, gamma, demand, *changes)

        _, _, of_costs, _, *wanted = ctx.needs_input_grad
        d_costs = load(of_costs and not ctx.is_last_order, changes)
        d_changes = [load(flag, changes[:k] + changes[k + 1 :]) for k, flag in enumerate(wanted)]
        return None, None, d_costs, None, *d_changes


class _Load(_Routing):
    """The flows of a demand, or their derivative for a change in the costs."""

    pairs = 1

    @staticmethod
    def forward(
        samples: _Samples,
        guard: Tensor | None,
        costs: Tensor,
        gamma: Tensor,
        demand: Tensor,
        *changes: Tensor,
    ) -> Tensor:
        def task(routes: Routes, demand: Tensor, *changes: Tensor) -> Tensor:
            if not changes:
                return routes.load(demand)
            return routes.linearise(demand)(changes[0], None)

        return samples.map(task, costs, gamma, (demand, 2), *((x, 1) for x in changes))

    @staticmethod
    def backward(ctx: Any, values: Tensor | None) -> tuple[Tensor | None, ...]:
        if values is None:
            return (None,) * len(ctx.needs_input_grad)
        costs, gamma, demand, *changes = ctx.saved_tensors
        _, _, of_costs, _, of_demand, *of_changes = ctx.needs_input_grad
        d_demand = d_links = None
        if of_demand:
            d_demand = _Skims.at(ctx.samples, costs, gamma, values, *changes)
        # The Hessian is symmetric. With a change it is that which gets the gradient, and the guard
        # refuses one in the costs.
        if of_changes[0] if changes else of_costs:
            d_links = _Load.at(ctx.samples, costs, gamma, demand, values)
        if changes:
            return None, None, None, None, d_demand, d_links
        return None, None, d_links, None, d_demand

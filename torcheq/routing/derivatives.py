"""Skims and their first two derivatives, for autograd and ``torch.func``.

Nothing is unrolled: the gradient of the skims is a loading, and its own is a linearisation. The
derivatives in γ̃ follow from those in the costs, since scaling both together scales the skims.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..linalg import finite
from .routes import Routes

Find = Callable[[Tensor, Tensor], Routes]

REPEATED = 2**20  # the most link costs in one batch, where a derivative's batch repeats them


def differentiable_skims(find: Find, costs: Tensor, gamma: Tensor) -> Tensor:
    """``find(costs, gamma).skims`` for ``costs`` ``[..., links]`` and ``gamma`` ``[...]``."""
    return _Skims.apply(_Samples(find, gamma.numel()), costs, gamma)


class _Samples:
    """Runs a task on a whole batch, laid flat. Its routes are kept for the next task.

    Args:
        period: the size of the batch, without the dimensions that ``vmap`` puts before it.
    """

    def __init__(self, find: Find, period: int) -> None:
        self.find, self.period = find, period
        self.kept: Routes | None = None

    def map(
        self, task: Callable[..., Tensor], costs: Tensor, gamma: Tensor, *more: tuple[Tensor, int]
    ) -> Tensor:
        """``more`` holds the task's other arguments, each with its number of own dimensions."""
        arguments = ((costs, 1), (gamma, 0), *more)
        batch = np.broadcast_shapes(*(x.shape[: x.dim() - dims] for x, dims in arguments))
        count, flat = math.prod(batch), []
        for x, dims in arguments:
            own = x.shape[x.dim() - dims :]
            flat.append(x.detach().expand(batch + own).reshape(count, *own))
        if count == math.prod(np.broadcast_shapes(costs.shape[:-1], gamma.shape)):
            self.kept = self.kept or self.find(*flat[:2])
            result = task(self.kept, *flat[2:])
        else:
            width = self.period * max(REPEATED // max(self.period * costs.shape[-1], 1), 1)
            parts = zip(*(x.split(width) for x in flat), strict=True)
            result = torch.cat([task(self.find(*part[:2]), *part[2:]) for part in parts])
        # Autograd must own what it is given: neither a view, nor skims that the routes keep.
        return result.reshape(batch + result.shape[1:]).clone()


class _Routing(torch.autograd.Function):
    """A function of ``(samples, costs, gamma, ...)``, whose tensors' batch dimensions broadcast."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.samples, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(
            "Skims have first and second derivatives only, and not forward mode over forward mode. "
            "Use torch.func.hessian, or jacrev for one of the two."
        )

    jvp = backward  # torch hides a jvp's own arithmetic from an outer forward mode


def _vmap(function: type[_Routing], *own_dims: int) -> Any:
    def rule(info: Any, in_dims: tuple[Any, ...], samples: _Samples, *tensors: Tensor) -> Any:
        moved = [
            x[None] if dim is None else x.movedim(dim, 0)
            for x, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        spare = [x.dim() - dims for x, dims in zip(moved, own_dims, strict=True)]
        aligned = [
            x[(slice(None), *[None] * (max(spare) - dims))]
            for x, dims in zip(moved, spare, strict=True)
        ]
        return function.apply(samples, *aligned), 0

    return staticmethod(rule)


class _Skims(_Routing):
    @staticmethod
    def forward(samples: _Samples, costs: Tensor, gamma: Tensor) -> Tensor:
        return samples.map(lambda routes: routes.skims, costs, gamma)

    @staticmethod
    def backward(ctx: Any, demand: Tensor) -> tuple[Tensor | None, ...]:
        at = (ctx.samples, *ctx.saved_tensors)
        costs, gamma = ctx.saved_tensors
        flows, d_gamma = _Load.apply(*at, demand), None
        if ctx.needs_input_grad[2]:
            skims = _Skims.apply(*at)
            paid = (demand.masked_fill(skims.isinf(), 0.0) * finite(skims)).sum((-2, -1))
            d_gamma = (paid - (flows * finite(costs)).sum(-1)) / gamma
        return None, flows, d_gamma

    @staticmethod
    def jvp(ctx: Any, _: None, d_costs: Tensor, d_gamma: Tensor) -> Tensor:
        at = (ctx.samples, *ctx.saved_tensors)
        d_costs, d_scale = _at_fixed_gamma(ctx, d_costs, d_gamma)
        return _Along.apply(*at, d_costs) + d_scale[..., None, None] * finite(_Skims.apply(*at))


class _Load(_Routing):
    @staticmethod
    def forward(samples: _Samples, costs: Tensor, gamma: Tensor, demand: Tensor) -> Tensor:
        return samples.map(lambda routes, trips: routes.load(trips), costs, gamma, (demand, 2))

    @staticmethod
    def backward(ctx: Any, values: Tensor) -> tuple[Tensor | None, ...]:
        costs, gamma, demand = ctx.saved_tensors
        return *_curvature(ctx, demand, values), _Along.apply(ctx.samples, costs, gamma, values)

    @staticmethod
    def jvp(ctx: Any, _: None, d_costs: Tensor, d_gamma: Tensor, d_demand: Tensor) -> Tensor:
        costs, gamma, demand = ctx.saved_tensors
        at, d_costs = (ctx.samples, costs, gamma), _at_fixed_gamma(ctx, d_costs, d_gamma)[0]
        return _Hvp.apply(*at, demand, d_costs) + _Load.apply(*at, d_demand)


class _Along(_Routing):
    @staticmethod
    def forward(samples: _Samples, costs: Tensor, gamma: Tensor, values: Tensor) -> Tensor:
        def along(routes: Routes, gamma: Tensor, values: Tensor) -> Tensor:
            if ((gamma == 0) & values.isinf().any(-1)).any():  # see _at_fixed_gamma
                raise InputError("Skims have no derivative in route_gamma at 0. Start it above 0.")
            return routes.along(values.masked_fill(routes.costs.isinf(), 0.0))

        return samples.map(along, costs, gamma, (gamma, 0), (values, 1))

    @staticmethod
    def backward(ctx: Any, demand: Tensor) -> tuple[Tensor | None, ...]:
        costs, gamma, values = ctx.saved_tensors
        return *_curvature(ctx, demand, values), _Load.apply(ctx.samples, costs, gamma, demand)


class _Hvp(_Routing):
    """The change in the flows of a demand, for a change in the costs."""

    @staticmethod
    def forward(
        samples: _Samples, costs: Tensor, gamma: Tensor, demand: Tensor, d_costs: Tensor
    ) -> Tensor:
        def hvp(routes: Routes, demand: Tensor, d_costs: Tensor) -> Tensor:
            return routes.linearise(demand)(d_costs, torch.zeros_like(demand))

        return samples.map(hvp, costs, gamma, (demand, 2), (d_costs, 1))


for _function, _own in ((_Skims, ()), (_Load, (2,)), (_Along, (1,)), (_Hvp, (2, 1))):
    _function.vmap = _vmap(_function, 1, 0, *_own)  # type: ignore[method-assign]


def _at_fixed_gamma(ctx: Any, d_costs: Tensor, d_gamma: Tensor) -> tuple[Tensor, Tensor]:
    """The change in the costs alone that moves the flows alike, and the change in ln γ̃."""
    costs, gamma = ctx.saved_tensors[:2]
    d_scale = d_gamma / gamma.where((gamma > 0) | (d_gamma != 0), 1.0)
    return d_costs - d_scale[..., None] * finite(costs), d_scale


def _curvature(ctx: Any, demand: Tensor, values: Tensor) -> tuple[None, Tensor, Tensor | None]:
    """The gradients in the costs and γ̃ of Σ values × the flows of a demand."""
    costs, gamma = ctx.saved_tensors[:2]
    d_costs = _Hvp.apply(ctx.samples, costs, gamma, demand, values)
    d_gamma = -(d_costs * finite(costs)).sum(-1) / gamma if ctx.needs_input_grad[2] else None
    return None, d_costs, d_gamma

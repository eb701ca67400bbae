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
from ..numerics.autodiff import is_tracked, refuse, total, uncompiled
from ..numerics.linalg import finite, tangent
from .routes import Routes

Find = Callable[[Tensor, Tensor], Routes]

REPEATED = 2**20  # the most link costs in one batch, where a derivative's batch repeats them
SECOND_ORDER = "Skims have first and second derivatives only."


@uncompiled
def differentiable_skims(find: Find, costs: Tensor, gamma: Tensor) -> Tensor:
    """``find(costs, gamma).skims`` for ``costs`` ``[..., links]`` and ``gamma`` ``[...]``."""
    samples, constant = _Samples(find, gamma.numel()), gamma.detach()
    if not is_tracked([gamma]):
        return _Skims.apply(samples, None, costs, constant)
    # At γ̃ = 0, any change in it overflows, which `_Skims` then refuses.
    unit = constant.where(constant > 0, torch.finfo(gamma.dtype).tiny)
    scale = (1 + tangent(gamma.nan_to_num()) / unit / unit.where(constant == 0, 1.0))[..., None]
    skims = _Skims.apply(samples, None, costs.where(costs.isinf(), finite(costs) / scale), constant)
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
    """A function of ``(samples, guard, costs, gamma, ...)``, whose tensors' batches broadcast.

    It is linear in each of the tensors that follow γ̃. Its derivative in the costs is the same
    function of one more change in them. At the second order a ``guard`` refuses that.
    """

    pairs: int  # how many of those tensors are matrices

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.samples, guard, *tensors = inputs
        ctx.last = guard is not None
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @classmethod
    def at(cls, samples: _Samples, costs: Tensor, gamma: Tensor, *linear: Tensor) -> Tensor:
        guard = refuse(SECOND_ORDER, costs) if len(linear) == 2 else None
        return cls.apply(samples, guard, costs, gamma, *linear)

    @classmethod
    def jvp(cls, ctx: Any, *changes: Tensor | None) -> Tensor:
        (costs, gamma, *linear), (d_costs, _, *d_linear) = ctx.saved_tensors, changes[2:]
        terms = [[*linear, d_costs]] if d_costs is not None else []
        terms += [
            [*linear[:k], x, *linear[k + 1 :]] for k, x in enumerate(d_linear) if x is not None
        ]
        return total(*(cls.at(ctx.samples, costs, gamma, *own) for own in terms))

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        moved = [
            x[None] if dim is None else x.movedim(dim, 0)
            for x, dim in zip(args[2:], in_dims[2:], strict=True)
        ]
        own_dims = 1, 0, *[2] * cls.pairs, 1, 1
        spare = [x.dim() - dims for x, dims in zip(moved, own_dims, strict=False)]
        aligned = [
            x[(slice(None), *[None] * (max(spare) - dims))]
            for x, dims in zip(moved, spare, strict=True)
        ]
        return cls.apply(*args[:2], *aligned), 0


class _Skims(_Routing):
    """The skims, or their derivative for one change in the costs or for two."""

    pairs = 0

    @staticmethod
    def forward(
        samples: _Samples, _: Any, costs: Tensor, gamma: Tensor, *changes: Tensor
    ) -> Tensor:
        def task(routes: Routes, gamma: Tensor, *changes: Tensor) -> Tensor:
            if not changes:
                return routes.skims
            changes = tuple(x.masked_fill(routes.costs.isinf(), 0.0) for x in changes)
            if ((gamma == 0) & changes[-1].isinf().any(-1)).any():
                raise InputError("Skims have no derivative in route_gamma at 0. Start it above 0.")
            return routes.second_skims(*changes) if changes[1:] else routes.along(*changes)

        return samples.map(task, costs, gamma, (gamma, 0), *((x, 1) for x in changes))

    @staticmethod
    def backward(ctx: Any, demand: Tensor | None) -> tuple[Tensor | None, ...]:
        costs, gamma, *changes = ctx.saved_tensors

        def load(wanted: bool, changes: list[Tensor]) -> Tensor | None:
            if demand is None or not wanted:
                return None
            return _Load.at(ctx.samples, costs, gamma, demand, *changes)

        _, _, of_costs, _, *wanted = ctx.needs_input_grad
        each = [load(own, changes[:k] + changes[k + 1 :]) for k, own in enumerate(wanted)]
        return None, None, load(of_costs and not ctx.last, changes), None, *each


class _Load(_Routing):
    """The flows of a demand, or their derivative for a change in the costs."""

    pairs = 1

    @staticmethod
    def forward(
        samples: _Samples, _: Any, costs: Tensor, gamma: Tensor, demand: Tensor, *changes: Tensor
    ) -> Tensor:
        def task(routes: Routes, demand: Tensor, *changes: Tensor) -> Tensor:
            if not changes:
                return routes.load(demand)
            return routes.linearise(demand)(changes[0], torch.zeros_like(demand))

        return samples.map(task, costs, gamma, (demand, 2), *((x, 1) for x in changes))

    @staticmethod
    def backward(ctx: Any, values: Tensor | None) -> tuple[Tensor | None, ...]:
        if values is None:
            return (None,) * len(ctx.needs_input_grad)
        costs, gamma, demand, *changes = ctx.saved_tensors
        at, wanted = (ctx.samples, costs, gamma), ctx.needs_input_grad
        d_demand = _Skims.at(*at, values, *changes) if wanted[4] else None
        d_links = _Load.at(*at, demand, values) if wanted[5 if changes else 2] else None
        if changes:
            return None, None, None, None, d_demand, d_links
        return None, None, d_links, None, d_demand

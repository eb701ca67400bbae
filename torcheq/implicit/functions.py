"""Where solvers and responses meet autograd and ``torch.func``.

All tensors given to one of these functions share their batch dimensions. The first has no others.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.autodiff import Batched, Tensors, refuse, total
from ..numerics.autodiff import plainly as plainly
from ..numerics.torch_private import in_forward_mode

T = TypeVar("T")

# From the samples' numbers, their changes, and which of the answers are wanted, to the answers.
# With twice as many changes as answers, they are two sets, and the derivative is the second.
Responses = Callable[[Tensor, Tensors, Sequence[bool]], Tensors]

SECOND_ORDER = (
    "An equilibrium has first and second derivatives only. For a third, take finite differences "
    "of the second."
)


def respond(responses: Responses, numbers: Tensor, *tensors: Tensor, later: int = 0) -> Tensors:
    """Zeros that change as ``responses`` answers the tangents of the ``tensors``, to second order.

    The last few tensors, ``later`` in number, have no effect at the first order.
    """
    return _Derivative.apply(responses, (True,) * len(tensors), later, numbers, *tensors)


def sets(items: Sequence[T], size: int) -> list[tuple[T, ...]]:
    return [tuple(items[first : first + size]) for first in range(0, len(items), size)]


class _Derivative(Batched):
    """A derivative of a gradient, at a point and for no, one or two sets of changes in the point.

    It is linear in each set. Its derivative in the point is itself, with one more set. As a
    derivative of a potential it is symmetric, so backward and forward mode are the same map.
    """

    @staticmethod
    def forward(
        responses: Responses, wanted: Sequence[bool], later: int, numbers: Tensor, *tensors: Tensor
    ) -> Tensors:
        if changes := tensors[len(wanted) :]:
            return responses(numbers, changes, wanted)
        return tuple(x.new_zeros(x.shape) for x in tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.responses, _, ctx.later, *tensors = inputs
        ctx.size = len(output)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, answers = ctx.saved_tensors, list[Tensor | None]()
        for place, wanted in enumerate(sets(ctx.needs_input_grad[4:], ctx.size)):
            if len(saved) == 1 + ctx.size and not (torch.is_grad_enabled() or in_forward_mode()):
                wanted = wanted[: ctx.size - ctx.later]
            own = _varied(ctx, saved, place, gradients, wanted)
            answers += [*own, *[None] * (ctx.size - len(own))]
        return None, None, None, None, *answers

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensors:
        saved, wanted = ctx.saved_tensors, (True,) * ctx.size
        each = enumerate(sets(changes[4:], ctx.size))
        terms = (_varied(ctx, saved, place, own, wanted) for place, own in each)
        return tuple(total(*own) for own in zip(*filter(None, terms), strict=True))


def _varied(
    ctx: Any, saved: Tensors, place: int, change: Sequence[Tensor | None], wanted: Sequence[bool]
) -> Tensors:
    """The derivative for a ``change`` in the point, which has place 0, or in a set of changes."""
    numbers, (point, *changes) = saved[0], sets(saved[1:], ctx.size)
    if not any(wanted) or all(x is None for x in change) or (place, len(changes)) == (0, 2):
        return ()
    pairs = zip(change, changes[0] if changes else point, strict=True)
    new = [torch.zeros_like(like) if x is None else x for x, like in [*pairs][: len(wanted)]]
    if place:
        del changes[place - 1]
    elif changes:  # a guard takes the place of the point
        point = (refuse(SECOND_ORDER, *point),) * ctx.size
    tensors = itertools.chain(point[: len(wanted)], *changes, new)
    return _Derivative.apply(ctx.responses, tuple(wanted), ctx.later, numbers, *tensors)

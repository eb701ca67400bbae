"""Where solvers and responses meet autograd, ``torch.func`` and ``torch.compile``.

All tensors given to one of these functions share their batch dimensions. The first has no others.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..autodiff import Batched, is_mapped, is_tracked, refuse, uncompiled

__all__ = ["Tensors", "is_mapped", "is_tracked", "plainly", "refuse", "respond", "uncompiled"]

Tensors = tuple[Tensor, ...]
# From the samples' numbers, their changes, and which of the answers are wanted, to the answers.
Responses = Callable[[Tensor, Tensors, Sequence[bool]], Tensors]

FIRST_ORDER = (
    "An equilibrium has first derivatives only. For a Hessian, take finite differences of the "
    "gradient, or use a Gauss-Newton approximation from the Jacobian."
)


def plainly(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
    """``function`` of detached tensors, which sees ordinary ones: what ``vmap`` maps is a batch."""
    return _Plainly.apply(function, *tensors)


def respond(responses: Responses, numbers: Tensor, *tensors: Tensor) -> Tensors:
    """Zeros that change as ``responses`` answers the tangents of the ``tensors``."""
    return _Respond.apply(responses, numbers, *tensors)


class _Plainly(Batched):
    @staticmethod
    def forward(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        pass


class _Respond(Batched):
    @staticmethod
    def forward(responses: Responses, numbers: Tensor, *tensors: Tensor) -> Tensors:
        return tuple(x.new_zeros(x.shape) for x in tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.responses, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *_first_order(ctx, ctx.needs_input_grad[2:], gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, *changes: Tensor) -> Tensors:
        return _first_order(ctx, [True] * len(changes), changes)


def _first_order(ctx: Any, wanted: Sequence[bool], changes: Tensors) -> Tensors:
    """The response, which is linear in the changes but has no derivative in the solution."""
    numbers, *tensors = ctx.saved_tensors
    answers = _Product.apply(ctx.responses, tuple(wanted), numbers, *changes)
    guard = refuse(FIRST_ORDER, *tensors)
    return tuple(answer + guard for answer in answers)


class _Product(Batched):
    """The response itself, for those who differentiate a gradient in what it was seeded with."""

    @staticmethod
    def forward(
        responses: Responses, wanted: Sequence[bool], numbers: Tensor, *changes: Tensor
    ) -> Tensors:
        return responses(numbers, changes, wanted)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.responses, numbers = inputs[0], inputs[2]
        ctx.save_for_backward(numbers)
        ctx.save_for_forward(numbers)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *_Product.jvp(ctx, None, None, None, *gradients)

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensors:
        everything = (True,) * len(changes[3:])
        return _Product.apply(ctx.responses, everything, *ctx.saved_tensors, *changes[3:])

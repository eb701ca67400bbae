"""Where solvers and responses meet autograd, ``torch.func`` and ``torch.compile``.

All tensors given to one of these functions share their batch dimensions. The first has no others.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
R = TypeVar("R")

Tensors = tuple[Tensor, ...]
# From the samples' numbers, their changes, and which of the answers are wanted, to the answers.
Responses = Callable[[Tensor, Tensors, Sequence[bool]], Tensors]

FIRST_ORDER = (
    "An equilibrium has first derivatives only. For a Hessian, take finite differences of the "
    "gradient, or use a Gauss-Newton approximation from the Jacobian."
)


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return run


def is_tracked(tensors: Iterable[Tensor]) -> bool:
    """Whether what is computed from these tensors may be differentiated or mapped over."""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def is_mapped(tensor: Tensor) -> bool:
    """Whether ``vmap`` hides a batch in a tensor, whose values then cannot be read."""
    if not torch._C._are_functorch_transforms_active():
        return False
    try:
        tensor.sum().item()
    except RuntimeError:
        return True
    return False


def plainly(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
    """``function`` of detached tensors, which sees ordinary ones: what ``vmap`` maps is a batch."""
    return _Plainly.apply(function, *tensors)


def respond(responses: Responses, numbers: Tensor, *tensors: Tensor) -> Tensors:
    """Zeros that change as ``responses`` answers the tangents of the ``tensors``."""
    return _Respond.apply(responses, numbers, *tensors)


def refuse(message: str, *tensors: Tensor) -> Tensor:
    """A zero whose derivative in any of the ``tensors`` is an error."""
    return _Refuse.apply(message, *tensors)


class _Batched(torch.autograd.Function):
    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensors, int]:
        def leading(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        return cls.apply(*map(leading, args, in_dims)), 0


class _Plainly(_Batched):
    @staticmethod
    def forward(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        pass


class _Respond(_Batched):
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


class _Product(_Batched):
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


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(message: str, *tensors: Tensor) -> Tensor:
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Tensor | None) -> NoReturn:
        raise NotImplementedError(ctx.message)

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, None]:
        return _Refuse.apply(*args), None

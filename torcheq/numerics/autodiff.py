"""What the package's own autograd functions share, under ``torch.func`` and ``torch.compile``.

A solver reads values and branches on them, which no transform allows. So it runs outside them all:
:func:`uncompiled` hides it from the compiler, and :func:`plainly` hands it ordinary tensors, with
whatever ``vmap`` maps over as one more batch dimension. Derivatives are attached afterwards.
"""

import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn, ParamSpec, Self, TypeVar

import torch
from torch import Tensor

from .torch_private import in_forward_mode, in_func_derivative, in_func_transform

P = ParamSpec("P")
R = TypeVar("R")
Tensors = tuple[Tensor, ...]
Differentials = Callable[[Tensors, Sequence[int], bool], Tensors]


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return run


def can_compile() -> bool:
    """Whether the compiler is tracing, outside the transforms that custom operators do not suit."""
    return torch.compiler.is_compiling() and not (in_func_transform() or in_forward_mode())


_NUMBERS = itertools.count()
_NUMBERED: weakref.WeakValueDictionary[int, "Numbered"] = weakref.WeakValueDictionary()


class Numbered:
    """An object that a custom operator, which takes only tensors and numbers, can find.

    The number is no part of its ``__dict__``, so a pickle made from that gets a new one.
    """

    __slots__ = ("_number",)
    _number: int

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        new = object.__new__(cls)
        object.__setattr__(new, "_number", next(_NUMBERS))
        _NUMBERED[new._number] = new
        return new

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @staticmethod
    def by_number(number: int) -> "Numbered":
        if (found := _NUMBERED.get(number)) is None:
            raise RuntimeError(
                "Compiled code needs a network or a dual that is gone. Keep it, on its device, "
                "until after the backward pass."
            )
        return found


def in_transform() -> bool:
    """Whether forward mode is at work, or a transform of ``torch.func`` other than ``vmap``."""
    return in_forward_mode() or in_func_derivative()


def is_transformed() -> bool:
    """Whether forward mode or any transform is at work, so that tensors may not be plain ones."""
    return in_func_transform() or in_forward_mode()


def is_tracked(tensors: Iterable[Tensor]) -> bool:
    """Whether what is computed from these tensors may be differentiated or mapped over."""
    return is_transformed() or (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))


def is_mapped(tensor: Tensor) -> bool:
    """Whether ``vmap`` hides a batch in a tensor, whose values then cannot be read."""
    if not in_func_transform():
        return False
    try:
        tensor.sum().item()
    except RuntimeError:
        return True
    return False


def saves_through_hooks() -> bool:
    """Whether hooks take the tensors that autograd saves, as under a non-reentrant checkpoint."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def refuse(message: str, *tensors: Tensor) -> Tensor:
    """A zero whose derivative in any of the ``tensors`` is an error."""
    return _Refuse.apply(message, *tensors)


def total(*terms: Tensor) -> Tensor:
    """A sum for use in a ``jvp``, where torch hides plain arithmetic from an outer forward mode."""
    return _Total.apply(*terms) if terms[1:] else terms[0]


def plus_differentials(
    values: Sequence[Tensor], differentials: Differentials, inputs: Sequence[Tensor], can_wait: bool
) -> Tensors:
    """Copies of constant ``values``, with the derivatives of some functions of the ``inputs``.

    Args:
        differentials: given the inputs, the places of some values, and whether a second derivative
            may follow, it gives for each such value zeros that have its derivatives.
        can_wait: whether it may be called as late as the backward pass.
    """
    if can_wait and not is_transformed():
        return _Postponed.apply(values, differentials, *inputs)
    changes = differentials(tuple(inputs), range(len(values)), True)
    return tuple(map(torch.add, values, changes))


class _Postponed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Sequence[Tensor], differentials: Differentials, *inputs: Tensor
    ) -> Tensors:
        ctx.differentials = differentials
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.clone() for value in values)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {place: x for place, x in enumerate(gradients) if x is not None}
        needed, again = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # Views keep the gradients from going on into whatever the inputs were made of.
            inputs = [x.view_as(x) if x.requires_grad else x for x in ctx.saved_tensors]
            changes = zip(ctx.differentials(tuple(inputs), list(given), again), given, strict=True)
        moving = [(change, given[place]) for change, place in changes if change.requires_grad]
        if not moving:
            return (None,) * len(ctx.needs_input_grad)
        outputs, weights = zip(*moving, strict=True)
        varied = list(itertools.compress(inputs, needed))
        found = iter(
            torch.autograd.grad(outputs, varied, weights, create_graph=again, allow_unused=True)
        )
        return None, None, *(next(found) if is_needed else None for is_needed in needed)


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


class Batched(torch.autograd.Function):
    """A function whose tensors all share their batch dimensions, so that ``vmap`` adds one."""

    def __init_subclass__(cls) -> None:
        # Torch asks for it at every call, which takes longer than the rest of a small one.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Any, int]:
        def leading(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        return cls.apply(*map(leading, args, in_dims)), 0


class _Total(Batched):
    @staticmethod
    def forward(*terms: Tensor) -> Tensor:
        return functools.reduce(torch.add, terms)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.count = len(inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        return (gradient,) * ctx.count

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        return _Total.apply(*changes)


@contextmanager
def without_autocast() -> Iterator[None]:
    """A context, or a decorator, in which tensors keep their own dtypes on every device."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def plainly(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
    """Call ``function`` with ordinary tensors, whatever transform of ``torch.func`` is at work.

    The tensors must be detached, and share their batch dimensions. What ``vmap`` maps over reaches
    the function as more of those, in front, and its results must have them too.
    """
    return _Plainly.apply(function, *tensors)


class _Plainly(Batched):
    @staticmethod
    def forward(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        pass

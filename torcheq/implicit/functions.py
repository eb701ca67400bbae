"""Where the linear maps of solved pieces meet autograd and ``torch.func``.

A solver's results are constants. To make one differentiable, we add its *differential*: a tensor
of zeros whose derivative in some inputs is a given linear map M. That is a straight-through
estimator with the exact Jacobian:

    differential(x) = 0,    d differential = M dx.

Every M here is the Hessian of some function. So it is its own transpose, and its derivative in x is
symmetric too. One autograd function therefore does forward mode, reverse mode and second order.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from ..numerics.autodiff import Batched, Tensors, is_transformed, refuse, total, uncompiled
from ..numerics.torch_private import in_forward_mode

T = TypeVar("T")

NO_THIRD_DERIVATIVE = (
    "An equilibrium has first and second derivatives only. For a third, take finite differences "
    "of the second."
)


class DifferentiablePiece(Protocol):
    """Some samples of a batch that were solved together.

    Attributes:
        numbers: their places in the batch, in row-major order.
        device: where their derivatives are found.
        refusal: why they have no derivative, or None.
    """

    numbers: list[int]

    @property
    def device(self) -> torch.device: ...

    @property
    def refusal(self) -> str | None: ...


P = TypeVar("P", bound=DifferentiablePiece)

# ``derivative(subject, changes, wanted)`` gives one answer for each input. ``changes`` holds one
# tuple of changes in the inputs for a first derivative, and two for a second. An answer that is not
# ``wanted`` may be anything. The subject is a piece, or the numbers of a batch's samples.
Derivative = Callable[[T, Sequence[Tensors], Sequence[bool]], Tensors]


@dataclass(frozen=True)
class BatchDerivatives(Generic[P]):
    """Sends each sample's changes to the piece that solved it, and puts the answers together.

    Attributes:
        each: runs a task for each piece, perhaps on threads.
        numbers: each sample's number, in the shape of the batch, or −1 if it is invalid.
    """

    pieces: Sequence[P]
    each: Callable[[Callable[[P], None], Sequence[P]], object]
    numbers: Tensor

    def differential(
        self, derivative: Derivative[P], *inputs: Tensor, second_order: int = 0
    ) -> Tensors:
        """:func:`differential` of tensors in the batch's shape, by each piece's ``derivative``."""
        of_batch = functools.partial(_by_piece, self.pieces, self.each, derivative)
        return differential(of_batch, self.numbers, *inputs, second_order=second_order)


@uncompiled
def _by_piece(
    pieces: Sequence[P],
    each: Callable[[Callable[[P], None], Sequence[P]], object],
    derivative: Derivative[P],
    numbers: Tensor,
    changes: Sequence[Tensors],
    wanted: Sequence[bool],
) -> Tensors:
    """A batch's derivative. In a Jacobian, ``numbers`` names each sample many times."""
    places: dict[int, list[int]] = {}
    for place, number in enumerate(numbers.flatten().tolist()):
        places.setdefault(number, []).append(place)

    # Copies between devices are made here, since another thread would not use the caller's stream.
    device = pieces[0].device

    def flat(change: Tensor) -> Tensor:
        return change.detach().reshape(numbers.numel(), *change.shape[numbers.dim() :]).to(device)

    flat_changes = [tuple(map(flat, change)) for change in changes]
    answers = [x.new_zeros(x.shape) for x in flat_changes[0]]

    def answer(piece: P) -> None:
        if piece.refusal:
            raise NotImplementedError(piece.refusal)
        for rows in zip(*(places[number] for number in piece.numbers), strict=True):
            index = torch.tensor(rows, device=device)
            given = [tuple(x.index_select(0, index) for x in change) for change in flat_changes]
            # A loss may leave out the samples that stopped short. They are not solved further.
            if not all(any(x.any() for x in change) for change in given):
                continue
            found = zip(answers, derivative(piece, given, wanted), strict=True)
            for whole, part in itertools.compress(found, wanted):
                whole[index] = part.to(device)

    each(answer, pieces)
    return tuple(
        x.to(like.device).view(like.shape) for x, like in zip(answers, changes[0], strict=True)
    )


def differential(
    derivative: Derivative[Tensor], numbers: Tensor, *inputs: Tensor, second_order: int = 0
) -> Tensors:
    """For each input, zeros whose first and second derivatives ``derivative`` gives.

    Args:
        numbers: the samples' numbers. Its dimensions are the batch's, which all inputs share.
        second_order: how many of the last inputs matter only to the second derivative.
    """
    return _Differential.apply(derivative, (True,) * len(inputs), second_order, numbers, *inputs)


class _Differential(Batched):
    """The derivative of order 0, 1 or 2, at some inputs and for so many changes in them.

    Its tensors are the inputs and then each change, in groups of equal size. It is linear in each
    change, and its derivative in the inputs is itself, with one more change.
    """

    @staticmethod
    def forward(
        derivative: Derivative[Tensor],
        wanted: Sequence[bool],
        second_order: int,
        numbers: Tensor,
        *tensors: Tensor,
    ) -> Tensors:
        inputs, *changes = _groups(tensors, len(wanted))
        if changes:
            return derivative(numbers, changes, wanted)
        return tuple(x.new_zeros(x.shape) for x in inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.derivative, _, ctx.second_order, *tensors = inputs
        ctx.size = len(output)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        is_first = len(saved) == 1 + ctx.size
        is_last = not (torch.is_grad_enabled() or in_forward_mode())
        results: list[Tensor | None] = [None] * 4
        for group, wanted in enumerate(_groups(ctx.needs_input_grad[4:], ctx.size)):
            if is_first and is_last:
                wanted = wanted[: ctx.size - ctx.second_order]
            # By symmetry, the gradients of the answers serve as a change in this group.
            answers = _varied(ctx, saved, group, gradients, wanted)
            results += [*answers, *[None] * (ctx.size - len(answers))]
        return tuple(results)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensors:
        everything = (True,) * ctx.size
        terms = [
            _varied(ctx, ctx.saved_tensors, group, change, everything)
            for group, change in enumerate(_groups(tangents[4:], ctx.size))
        ]
        return tuple(total(*parts) for parts in zip(*filter(None, terms), strict=True))


def _varied(
    ctx: Any, saved: Tensors, group: int, change: Sequence[Tensor | None], wanted: Sequence[bool]
) -> Tensors:
    """How a ``_Differential`` answers a change in one group of its tensors, or () if it does not.

    Group 0 is the inputs. Only as many tensors of each group take part as ``wanted`` has entries.
    """
    numbers = saved[0]
    inputs, *changes = _groups(saved[1:], ctx.size)
    beyond_second = group == 0 and len(changes) == 2  # which the guard below refuses
    if beyond_second or not any(wanted) or all(x is None for x in change):
        return ()
    shapes = changes[0] if changes else inputs
    pairs = list(zip(change, shapes, strict=True))[: len(wanted)]
    new = [torch.zeros_like(like) if x is None else x for x, like in pairs]
    if group > 0:
        del changes[group - 1]  # it is linear in that one, which the new change replaces
    elif changes:
        # A second derivative must not be differentiated in the inputs. A guard takes their place.
        inputs = (refuse(NO_THIRD_DERIVATIVE, *inputs),) * ctx.size
    if not (torch.is_grad_enabled() or is_transformed()):  # so nothing differentiates the answer
        return ctx.derivative(numbers, [*changes, tuple(new)], tuple(wanted))
    tensors = itertools.chain(inputs[: len(wanted)], *changes, new)
    return _Differential.apply(ctx.derivative, tuple(wanted), ctx.second_order, numbers, *tensors)


def _groups(items: Sequence[T], size: int) -> list[tuple[T, ...]]:
    return [tuple(items[first : first + size]) for first in range(0, len(items), size)]

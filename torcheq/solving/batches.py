"""A batch of scenarios: cut into pieces for solving, and put together for autograd."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import InputError
from ..implicit.attach import Responder
from ..implicit.functions import Tensors, plainly, sets
from ..numerics import threads
from ..numerics.autodiff import uncompiled
from ..numerics.inputs import Index, Input, shape_of
from ..solvers.loop import Settings

HARMLESS = 2  # a value that every formula accepts, in every input

T = TypeVar("T")
R = TypeVar("R")


class Solved(Protocol):
    """Some samples, solved together. Their tensors have one axis for the samples.

    Attributes:
        numbers: their places in the batch, in row-major order.
        shortfall: why they stopped short, or None. Such a sample comes alone.
        finite: False if it overflowed, which makes it as good as invalid.
    """

    numbers: list[int]
    shortfall: str | None
    finite: bool

    def tensors(self) -> Tensors:
        """What the batch puts together."""

    def respond(self, part: Any, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """One of their symmetric maps, as ``Responses`` describes them, on any device."""


S = TypeVar("S", bound=Solved)


class Policy(NamedTuple):
    """How a batch is run.

    Attributes:
        tracked: whether derivatives may be asked for, or ``vmap`` may be at work.
        claim: whether the threads go to pieces and kernels, rather than to torch's operations.
        parallel: whether pieces may run side by side.
        capacity: the most samples in a piece.
    """

    tracked: bool
    claim: bool
    parallel: bool
    capacity: int = 1

    def each(self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        def untracked(item: T) -> R:
            # Some methods use autograd themselves, which inference mode would not let them.
            with torch.inference_mode(False), torch.no_grad():
                return task(item)

        with threads.claimed() if self.claim else contextlib.nullcontext():
            # A few large pieces take turns, so that each can spread its samples over the threads.
            side_by_side = self.parallel and (
                self.capacity == 1 or len(items) >= threads.available()
            )
            return threads.each(untracked, items) if side_by_side else [*map(untracked, items)]


class Batch(Generic[S]):
    """Solves the samples of the inputs, in float64. No batch dimensions make a batch of one.

    Args:
        solve: from the numbers of a piece, the settings and its tensors, to its solutions. If it
            raises ``InputError``, the piece is halved until the invalid samples are alone.

    Attributes:
        shape: the batch dimensions, with those that ``vmap`` hides from the caller in front.
        pieces: the solutions of the valid samples.
        failures: why samples are invalid or stopped short, by index.
        inputs, outputs: the batch's tensors, all with its dimensions. An invalid sample's are
            harmless, so that it sends no NaN to the gradients that samples share.
        numbers: each sample's number, or -1 if it is invalid.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        solve: Callable[[list[int], Settings, list[Tensor]], Sequence[S]],
        settings: Settings,
        policy: Policy,
    ) -> None:
        self.policy, visible = policy, shape_of(inputs)
        self._drops = settings.unreachable == "drop"
        self.inputs = [x.in_float64(visible) for x in inputs]

        def run(blank: Tensor, *tensors: Tensor) -> Tensors:
            self.shape, self.size = tuple(blank.shape), blank.numel()
            flat = [x[None].flatten(0, blank.dim()) for x in tensors]
            self._solve(solve, settings, flat)
            return self._joined(blank.device)

        constants = [self.inputs[0].new_empty(visible), *(x.detach() for x in self.inputs)]
        self.numbers, *self.outputs = (
            plainly(run, *constants) if policy.tracked else run(*constants)
        )
        self.inputs = [self.where_valid(x, HARMLESS) for x in self.inputs]
        self.outputs = [self.where_valid(x, HARMLESS) for x in self.outputs]

    def where_valid(self, tensor: Tensor, other: float = math.nan) -> Tensor:
        """``tensor``, with ``other`` for the invalid samples."""
        if self._all_valid:
            return tensor
        valid = self.numbers[(..., *[None] * (tensor.dim() - self.numbers.dim()))] >= 0
        return tensor.where(valid, torch.full((), other, dtype=tensor.dtype, device=tensor.device))

    @property
    def respond(self) -> Responder:
        """Makes zeros that change as each piece's ``respond`` answers some tensors' tangents."""
        answer = functools.partial(_respond, self.pieces, self.policy)
        return Responder(lambda part: functools.partial(answer, part), self.numbers, self._drops)

    def _solve(
        self, solve: Callable[..., Sequence[S]], settings: Settings, tensors: list[Tensor]
    ) -> None:
        bar = tqdm(total=self.size, unit="sample") if self.shape and settings.progress else None
        own = settings if bar is None else dataclasses.replace(settings, progress=False)
        reasons: dict[int, str] = {}

        def task(whole: range) -> list[S]:
            pending, pieces = [whole], list[S]()
            while pending and (numbers := pending.pop()):
                at = slice(numbers.start, numbers.stop)
                try:
                    pieces += solve([*numbers], own, [x[at] for x in tensors])
                except InputError as error:
                    if not self.shape:
                        raise
                    if half := len(numbers) // 2:
                        pending += numbers[half:], numbers[:half]
                    else:
                        reasons[numbers[0]] = str(error)
            if bar is not None:
                bar.update(len(whole))
            return pieces

        count = -(-self.size // self.policy.capacity)
        cut = [range(k * self.size // count, (k + 1) * self.size // count) for k in range(count)]
        with contextlib.nullcontext() if bar is None else bar:
            pieces = [*itertools.chain(*self.policy.each(task, cut))]
        self.pieces = [x for x in pieces if x.finite or settings.strict or not self.shape]
        refused = bool(reasons) and settings.strict
        if not refused:
            reasons |= {x.numbers[0]: x.shortfall for x in pieces if x.shortfall}
        indices = list(np.ndindex(self.shape)) if reasons else []
        self.failures = {indices[number]: reasons[number] for number in sorted(reasons)}
        if refused or not self.pieces:
            raise InputError(about(*next(iter(self.failures.items()))))

    def _joined(self, device: torch.device) -> Tensors:
        solved = [number for piece in self.pieces for number in piece.numbers]
        places = np.full(self.size, -1)
        places[solved], self._all_valid = range(len(solved)), len(solved) == self.size
        numbers = np.where(places < 0, -1, np.arange(self.size)).tolist()
        parts = [piece.tensors() for piece in self.pieces]
        joined = [torch.cat(x) if x[1:] else x[0] for x in zip(*parts, strict=True)]
        if solved != [*range(self.size)]:
            joined = [x[places.tolist()] for x in joined]
        joined = [torch.tensor(numbers, device=device), *(x.detach().to(device) for x in joined)]
        return tuple(x.reshape(self.shape + x.shape[1:]) for x in joined)


def about(index: Index, sentence: str) -> str:
    """A message about one sample."""
    return f"Sample {list(index)}: {sentence}" if index else sentence


@uncompiled
def _respond(
    pieces: Sequence[Solved],
    policy: Policy,
    part: Any,
    numbers: Tensor,
    tangents: Tensors,
    wanted: Sequence[bool],
) -> Tensors:
    """Each tangent answered by the sample that ``numbers`` names. In a Jacobian, one has many."""
    places: dict[int, list[int]] = {}
    for place, number in enumerate(numbers.flatten().tolist()):
        places.setdefault(number, []).append(place)
    flat = [x.detach().reshape(numbers.numel(), *x.shape[numbers.dim() :]) for x in tangents]
    answers = [x.new_zeros(x.shape) for x in flat[: len(wanted)]]

    def task(piece: Solved) -> None:
        for own in zip(*(places[number] for number in piece.numbers), strict=True):
            index: Any = (
                torch.tensor(own, device=numbers.device) if own[1:] else slice(own[0], own[0] + 1)
            )
            given = tuple(x[index] for x in flat)
            idle = not all(any(x.any() for x in each) for each in sets(given, len(wanted)))
            if idle and not getattr(piece, "refusal", None):
                continue  # the loss may leave these samples out because they stopped short
            parts = zip(answers, piece.respond(part, given, wanted), strict=True)
            for answer, tangent in itertools.compress(parts, wanted):
                answer[index] = tangent.to(answer.device)

    policy.each(task, pieces)
    return tuple(x.view(like.shape) for x, like in zip(answers, tangents, strict=False))

"""A batch of scenarios: taken apart for solving, and put together for autograd."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..implicit import functions
from ..implicit.functions import Tensors, plainly
from ..inputs import Index, Input, shape_of
from ..solvers.solver import Workers

HARMLESS = 2  # a value that every formula accepts, in every input


class Solved(Protocol):
    """One sample, solved.

    Attributes:
        shortfall: why it stopped short, or None.
        finite: False if it overflowed, which makes it as good as invalid.
    """

    shortfall: str | None
    finite: bool

    def tensors(self) -> Tensors:
        """What the batch stacks."""

    def respond(self, part: Any, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """One of its symmetric maps, on any device."""


S = TypeVar("S", bound=Solved)


class Batch(Generic[S]):
    """Solves each sample of the inputs, in float64. No batch dimensions make a batch of one.

    Args:
        solve: from each sample's tensors, to each one's solution or error.
        tracked: whether derivatives may be asked for, or ``vmap`` may be at work.

    Attributes:
        shape: the batch dimensions, with those that ``vmap`` hides from the caller in front.
        samples: each sample's solution in row-major order, or None if it is invalid.
        failures: why samples are invalid or stopped short, by index.
        inputs, outputs: the batch's tensors, all with its dimensions. An invalid sample's are
            harmless, so that it sends no NaN to the gradients that samples share.
        numbers: each sample's place in ``samples``, or -1 if it is invalid.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        solve: Callable[[list[list[Tensor]]], Sequence[S | InputError]],
        strict: bool,
        tracked: bool,
        workers: Workers,
    ) -> None:
        self.workers, self.failures, visible = workers, dict[Index, str](), shape_of(inputs)
        self.inputs = [x.in_float64(visible) for x in inputs]

        def run(blank: Tensor, *tensors: Tensor) -> Tensors:
            self.shape = tuple(blank.shape)
            indices = list(np.ndindex(self.shape))
            own = [[x[at] if at else x for x in tensors] for at in indices]
            self._sort_out(dict(zip(indices, solve(own), strict=True)), strict)
            return self._stacked(blank.device)

        constants = [self.inputs[0].new_empty(visible), *(x.detach() for x in self.inputs)]
        self.numbers, *self.outputs = plainly(run, *constants) if tracked else run(*constants)
        self.inputs = [self.where_valid(x, HARMLESS) for x in self.inputs]
        self.outputs = [self.where_valid(x, HARMLESS) for x in self.outputs]

    def where_valid(self, tensor: Tensor, other: float = math.nan) -> Tensor:
        """``tensor``, with ``other`` for the invalid samples."""
        if all(self.samples):
            return tensor
        valid = self.numbers[(..., *[None] * (tensor.dim() - self.numbers.dim()))] >= 0
        return tensor.where(valid, torch.full((), other, dtype=tensor.dtype, device=tensor.device))

    def respond(self, part: Any, *tensors: Tensor) -> Tensors:
        """Zeros that change as each sample's ``respond`` answers the tensors' tangents."""
        responses = functools.partial(_respond, self.samples, self.workers, part)
        return functions.respond(responses, self.numbers, *tensors)

    def _sort_out(self, outcomes: dict[Index, S | InputError], strict: bool) -> None:
        self.samples: list[S | None] = []
        for index, x in outcomes.items():
            if isinstance(x, InputError) and (strict or not index):
                raise InputError(about(index, str(x))) if index else x
            sample = None if isinstance(x, InputError) else x
            if reason := sample.shortfall if sample else str(x):
                self.failures[index] = reason
            self.samples.append(
                sample if sample and (sample.finite or strict or not index) else None
            )
        if not any(self.samples):
            raise InputError(about(*next(iter(self.failures.items()))))

    def _stacked(self, device: torch.device) -> Tensors:
        numbers = [number if sample else -1 for number, sample in enumerate(self.samples)]
        filler = next(filter(None, self.samples))
        columns = zip(*((sample or filler).tensors() for sample in self.samples), strict=True)
        stacked = (torch.stack(x).unflatten(0, self.shape) if self.shape else x[0] for x in columns)
        places = torch.tensor(numbers, device=device).view(self.shape)
        return places, *(x.detach().to(device) for x in stacked)


def about(index: Index, sentence: str) -> str:
    """A message about one sample."""
    return f"Sample {list(index)}: {sentence}" if index else sentence


def _respond(
    samples: Sequence[Solved | None],
    workers: Workers,
    part: Any,
    numbers: Tensor,
    tangents: Tensors,
    wanted: Sequence[bool],
) -> Tensors:
    """Each tangent answered by the sample that ``numbers`` names. In a Jacobian, one has many."""
    places: dict[int, list[Index]] = {}
    for index, number in zip(np.ndindex(numbers.shape), numbers.flatten().tolist(), strict=True):
        places.setdefault(number, []).append(index)
    answers = tuple(x.new_zeros(x.shape) for x in tangents)

    def task(number: int) -> None:
        if number < 0 or (sample := samples[number]) is None:
            return
        for index in places[number]:
            own = tuple(x.detach()[index] for x in tangents)
            if index and not any(x.any() for x in own):
                continue  # the loss leaves this sample out, perhaps because it stopped short
            parts = zip(answers, sample.respond(part, own, wanted), strict=True)
            for answer, tangent in itertools.compress(parts, wanted):
                answer[index] = tangent

    workers.each(task, list(places))
    return answers

"""A batch of scenarios: cut into pieces for solving, and put together for autograd.

The inputs broadcast to a batch of any shape, perhaps none. Here that shape is flattened to one axis
of samples, which are numbered in row-major order, and the samples are solved a *piece* at a time.
A piece that is refused, or that does not fit in a device's memory, is halved and tried again. So an
invalid sample ends up alone, and spoils no other.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import InputError, Message
from ..implicit.functions import BatchDerivatives, DifferentiablePiece
from ..numerics import threads
from ..numerics.autodiff import Tensors, is_tracked, is_transformed, plainly
from ..numerics.inputs import Index, Input, copied, shape_of
from ..solvers.loop import Settings

T = TypeVar("T")
R = TypeVar("R")


class SolvedPiece(DifferentiablePiece, Protocol):
    """Some samples, solved together.

    Attributes:
        shortfall: why they stopped short, or None. Such a sample comes alone.
        finite: False if it overflowed, which makes it as good as invalid.
    """

    shortfall: Message | None
    finite: bool

    def tensors(self) -> Tensors:
        """What the batch puts together, each ``[samples, ...]``."""


S = TypeVar("S", bound=SolvedPiece)
# From some samples' numbers, and whether it may show its progress, to their solutions.
PieceSolver = Callable[[range, bool], Sequence[S]]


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

    def each(self, task: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
        """A task for each piece, without gradients."""

        def untracked(piece: T) -> R:
            # Some methods use autograd themselves, which inference mode would not let them.
            with torch.inference_mode(False), torch.no_grad():
                return task(piece)

        with threads.claimed() if self.claim else contextlib.nullcontext():
            # A few large pieces take turns, so that each can spread its samples over the threads.
            are_many = self.capacity == 1 or len(pieces) >= threads.available()
            if self.parallel and are_many:
                return threads.each(untracked, pieces)
            return [untracked(piece) for piece in pieces]


class Batch(Generic[S]):
    """Every sample of some inputs, to be solved in float64.

    Args:
        prepare: given copies of the inputs, each ``[samples, ...]``, it moves them to the solver's
            device and returns the function that solves a piece. It runs on the calling thread, as
            the pieces' threads would not wait for work on the caller's CUDA stream.

    Attributes, once it is solved:
        shape: the batch dimensions, with those that ``vmap`` hides from the caller in front.
        pieces, parts: the solutions of the valid samples, and the tensors of each.
        failures: why samples are invalid or stopped short, by index.
        inputs, outputs: the batch's tensors, all with its dimensions. An invalid sample has those
            of a valid one, as constants, so that it sends no NaN to the gradients they share.
        numbers: each sample's number, or -1 if it is invalid.
    """

    shape: Index
    pieces: list[S]
    failures: dict[Index, Message]

    def __init__(
        self,
        inputs: Sequence[Input],
        prepare: Callable[[list[Tensor]], PieceSolver[S]],
        settings: Settings,
        policy: Policy,
    ) -> None:
        self.policy, self._prepare, self._settings = policy, prepare, settings
        self.failures = {}
        visible = shape_of(inputs)
        has_gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
            self.inputs = [_private(found).in_float64(visible) for found in inputs]
        constants = [x.detach() if is_tracked([x]) else x for x in self.inputs]
        self._constants = [constants[0].new_empty(visible), *constants]

    def solve(self) -> None:
        """Solve it. A batch with nothing to return is an error."""

        def run(*constants: Tensor) -> Tensors:
            self._copy(*constants)
            self._solve()
            return self._joined()

        self._keep(plainly(run, *self._constants) if is_transformed() else run(*self._constants))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def where_valid(self, tensor: Tensor, other: Tensor | float = math.nan) -> Tensor:
        """``tensor``, with ``other`` for the invalid samples."""
        if self._all_valid:
            return tensor
        trailing = [None] * (tensor.dim() - self.numbers.dim())
        is_valid = self.numbers[..., *trailing] >= 0
        return tensor.where(is_valid, other)

    def by_sample(self, values: Callable[[S], Sequence[T]], invalid: T) -> list[T]:
        """An entry for every sample, from the ``values`` of each piece's."""
        entries = [invalid] * len(self)
        for piece in self.pieces:
            for number, value in zip(piece.numbers, values(piece), strict=True):
                entries[number] = value
        return entries

    def as_tensor(self, entries: Sequence[T], invalid: T) -> Tensor:
        """Every sample's number in a tensor of the batch's shape, also under ``vmap``."""
        dtype = torch.float64 if isinstance(invalid, float) else None
        table = torch.tensor([*entries, invalid], dtype=dtype, device=self.numbers.device)
        return table[self.numbers[..., None]][..., 0]

    @property
    def derivatives(self) -> BatchDerivatives[S]:
        """The way from the batch's tensors to each piece's derivatives."""
        return BatchDerivatives(self.pieces, self.policy.each, self.numbers)

    def _copy(self, blank: Tensor, *tensors: Tensor) -> None:
        """Take the inputs. ``blank`` has the batch's shape, and is on the caller's device."""
        self.shape, self._device = tuple(blank.shape), blank.device
        with torch.inference_mode(False):
            self._flat_inputs = [_flat(tensor, blank.dim()) for tensor in tensors]
            self._solve_piece = self._prepare(self._flat_inputs)

    def _solve(self) -> None:
        """Set ``pieces`` and ``failures``. Any thread may do this."""
        size, settings, solve = len(self), self._settings, self._solve_piece
        bar = tqdm(total=size, unit="sample") if self.shape and settings.progress else None
        refusals: dict[int, InputError] = {}

        def task(numbers: range) -> list[S]:
            pieces = _solved_by_halves(solve, numbers, bar is None, refusals)
            if bar is not None:
                bar.update(len(numbers))
            return pieces

        count = math.ceil(size / self.policy.capacity)
        cuts = [range(k * size // count, (k + 1) * size // count) for k in range(count)]
        with contextlib.nullcontext() if bar is None else bar:
            pieces = list(itertools.chain(*self.policy.each(task, cuts)))
        if refusals and not self.shape:
            raise refusals[0]

        keeps_overflows = settings.strict or not self.shape
        self.pieces = [piece for piece in pieces if piece.finite or keeps_overflows]
        reasons = {number: error.message for number, error in refusals.items()}
        is_refused = bool(refusals) and settings.strict
        if not is_refused:
            reasons |= {x.numbers[0]: x.shortfall for x in pieces if x.shortfall}
        indices = list(np.ndindex(self.shape)) if reasons else []
        self.failures = {indices[number]: reasons[number] for number in sorted(reasons)}
        if is_refused or not self.pieces:
            raise InputError(self.first_failure())

    def first_failure(self) -> Message:
        index, reason = next(iter(self.failures.items()))
        return about(index, reason)

    @torch.no_grad()
    def _joined(self) -> Tensors:
        """The samples' numbers, the pieces' tensors, and any inputs for the invalid samples."""
        size, device = len(self), self._device
        solved = [number for piece in self.pieces for number in piece.numbers]
        self._all_valid = len(solved) == size
        places = np.full(size, -1)
        places[solved] = range(len(solved))
        numbers = np.where(places < 0, -1, np.arange(size)).tolist()

        self.parts = [piece.tensors() for piece in self.pieces]
        columns = zip(*self.parts, strict=True)
        joined = [torch.cat(parts) if len(parts) > 1 else parts[0] for parts in columns]
        if solved != list(range(size)):
            joined = [tensor[places.tolist()] for tensor in joined]
        joined = [torch.tensor(numbers, device=device), *(x.detach().to(device) for x in joined)]
        if not self._all_valid:  # they were given the last valid sample's outputs
            joined += [x[solved[-1]].expand(x.shape).clone() for x in self._flat_inputs]
        return tuple(tensor.reshape(self.shape + tensor.shape[1:]) for tensor in joined)

    def _keep(self, joined: Tensors) -> None:
        self.numbers, *self.outputs = joined
        if not self._all_valid:
            count = len(self.inputs)
            self.outputs, stand_ins = self.outputs[:-count], self.outputs[-count:]
            self.inputs = list(map(self.where_valid, self.inputs, stand_ins))


def solve_together(batches: Sequence[Batch[S]], bar: tqdm | None) -> list[InputError | None]:
    """Solve several batches side by side. One that has nothing to return gives its error."""

    def attempt(solve: Callable[[], None]) -> InputError | None:
        try:
            solve()
        except InputError as error:
            return error
        finally:
            if bar is not None:
                bar.update()
        return None

    if is_transformed():  # a transform belongs to one thread
        return [attempt(batch.solve) for batch in batches]
    for batch in batches:
        batch._copy(*batch._constants)
    policies = [batch.policy for batch in batches]
    policy = Policy(
        tracked=False,
        claim=all(x.claim for x in policies),
        parallel=all(x.parallel for x in policies),
        capacity=max(x.capacity for x in policies),
    )
    errors = policy.each(attempt, [batch._solve for batch in batches])
    for batch, error in zip(batches, errors, strict=True):
        if error is None:
            batch._keep(batch._joined())
    return errors


def _private(found: Input) -> Input:
    """A copy of an input, in float64 unless it is a mask, which the user's changes do not reach."""
    tensor = found.tensor
    if tensor.is_floating_point() and tensor.dtype != torch.float64:
        return found._replace(tensor=tensor.double())
    is_constant_batch = found.batch and not is_tracked([tensor])
    return found._replace(tensor=copied(tensor) if is_constant_batch else tensor.clone())


def _flat(tensor: Tensor, batch_dims: int) -> Tensor:
    """With one axis for the samples, in place of any number of batch dimensions."""
    return tensor.flatten(0, batch_dims - 1) if batch_dims else tensor.unsqueeze(0)


def _solved_by_halves(
    solve: PieceSolver[S], numbers: range, progress: bool, refusals: dict[int, InputError]
) -> list[S]:
    """The solutions of those samples that have one. The others' errors go in ``refusals``."""
    try:
        return list(solve(numbers, progress))
    except InputError as error:
        if len(numbers) == 1:
            refusals[numbers[0]] = error
            return []
    except torch.OutOfMemoryError:
        if len(numbers) == 1:
            raise
    # Out here the error is gone, and with it the memory that its traceback held.
    halves = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
    return [x for half in halves for x in _solved_by_halves(solve, half, progress, refusals)]


def about(index: Index, reason: str | Message) -> Message:
    """A message about one sample."""
    return Message(reason, place=f"Sample {list(index)}" if index else "")

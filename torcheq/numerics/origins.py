"""Which origins a process works on, and sums over all of them.

Routes from different origins meet only in the links' flows and in the totals by destination. So
processes can share a problem by rows of its matrices, and exchange just those sums:

    flows = Σ over ranks of the flows from that rank's origins.

The sum's gradient is shared, and a shared tensor's gradient is summed. The two autograd functions
at the end say so.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from ..errors import InputError, Message, warn
from .pairs import EVERY_PAIR, PairList, Pairs

T = TypeVar("T")
Number = TypeVar("Number", bound=np.number)


@dataclass(frozen=True)
class Origins:
    """The rows of every zone-to-zone matrix that this process holds.

    With one rank that is all of them, and every method here is the identity. With more, tensors
    over links or zones are *shared*, the same on every rank, and matrices are cut into rows.
    Every rank must then make the same calls in the same order.

    Attributes:
        pairs: those that the matrices have entries for. Only a single rank may list them.
    """

    zones: int
    rank: int = 0
    ranks: int = 1
    pairs: Pairs = EVERY_PAIR

    @classmethod
    def sharded(cls, zones: int) -> Origins:
        """This rank's part of ``zones`` origins, in the default process group."""
        if not (dist.is_available() and dist.is_initialized()):
            raise InputError(
                "Sharding needs a process group. Start the program with torchrun, and call "
                "torch.distributed.init_process_group() first."
            )
        if zones < (ranks := dist.get_world_size()):
            raise InputError(f"{ranks} ranks cannot share {zones} zones. Start fewer.")
        # Without a backend for the host, `collect` goes through the current GPU. Sharing the first
        # one is likely and not certain: each rank may have been shown different GPUs.
        local = int(os.environ.get("LOCAL_RANK", 0))
        has_other_gpus = local and "cpu" not in _backends() and torch.cuda.device_count() > 1
        if has_other_gpus and torch.cuda.current_device() == 0:
            warn(
                f"Rank {dist.get_rank()} is on the first GPU, but NCCL fails or hangs unless each "
                f"rank has its own. Call torch.cuda.set_device({local}) first.",
                stacklevel=4,
            )
        return cls(zones, dist.get_rank(), ranks)

    @property
    def rows(self) -> range:
        first = self.rank * self.zones // self.ranks
        return range(first, (self.rank + 1) * self.zones // self.ranks)

    @property
    def shape(self) -> tuple[int, int]:
        """That of a matrix."""
        return self.pairs.shape(len(self.rows), self.zones)

    def diagonal(self, device: torch.device) -> Tensor:
        """The matrix that masks the trips that stay in their zone."""
        if isinstance(self.pairs, PairList):
            return torch.from_numpy(self.pairs.keys[None] % (self.zones + 1) == 0).to(device)
        zones = torch.arange(self.zones, device=device)
        return self.own(zones)[:, None] == zones

    def own(self, values: Tensor) -> Tensor:
        """This rank's entries of a shared ``[..., zones]``."""
        return self.shared(values)[..., self.rows.start : self.rows.stop]

    def shared(self, values: Tensor) -> Tensor:
        """A shared tensor about to meet this rank's rows. Its gradient is summed over the ranks."""
        return values if self.ranks == 1 else _Shared.apply(values)

    def sum(self, part: Tensor) -> Tensor:
        """The sum of every rank's part, shared."""
        return part if self.ranks == 1 else _Sum.apply(part)

    def total(self, part: NDArray[Number]) -> NDArray[Number]:
        """:meth:`sum`, of arrays."""
        return part if self.ranks == 1 else self.sum(torch.from_numpy(part)).numpy()

    def max(self, part: Tensor) -> Tensor:
        """The largest of every rank's part, shared and detached."""
        return part.detach() if self.ranks == 1 else _reduced(part, dist.ReduceOp.MAX)

    def min(self, part: Tensor) -> Tensor:
        """The least of every rank's part, shared and detached."""
        return part.detach() if self.ranks == 1 else _reduced(part, dist.ReduceOp.MIN)

    def logsumexp(self, part: Tensor) -> Tensor:
        """ln Σ exp of every rank's part, shared."""
        if self.ranks == 1:
            return part
        top = self.max(part).nan_to_num(neginf=0.0)
        return self.sum((part - top).exp()).log() + top

    def gather(self, values: Tensor) -> Tensor:
        """The shared ``[..., zones]`` that has each rank's ``[..., origins]`` in its place."""
        if self.ranks == 1:
            return values
        margins = (self.rows.start, self.zones - self.rows.stop)
        return self.sum(torch.nn.functional.pad(values, margins))

    def broadcast(self, array: NDArray[Any], rank: int) -> None:
        """Overwrite a contiguous array with what one rank has in its own, without a copy."""
        if self.ranks > 1 and array.size:
            dist.broadcast(torch.from_numpy(array.view(np.uint8)), rank)

    def collect(self, value: T) -> list[T]:
        """Every rank's small Python value, in order."""
        values = [value] * self.ranks
        if self.ranks > 1:
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks an ``InputError`` that any meets. Nothing within may exchange data."""
        if self.ranks == 1:
            yield
            return
        fault = None
        try:
            yield
        except InputError as error:
            fault = Message(error.message, place=f"On rank {self.rank}")
        faults = [message for message in self.collect(fault) if message is not None]
        if faults:
            raise InputError(faults[0])


def _backends() -> dict[str, str]:
    """The default process group's backend for each type of device."""
    return dict(pair.split(":") for pair in dist.get_backend_config().split(","))


def _reduced(part: Tensor, how: dist.ReduceOp.RedOpType) -> Tensor:
    if part.device.type not in (backends := _backends()):
        device, backend = next(iter(backends.items()))
        raise InputError(
            f"The problem is on {part.device}, but {backend} exchanges only {device} tensors. Move "
            f"it with .to({device!r}), or call init_process_group('gloo')."
        )
    whole = part.detach().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(whole, how)
    return whole


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        return _reduced(part, dist.ReduceOp.SUM)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Shared.apply(gradient)


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient)

"""A user's delay function on its own device, for a solve on the host."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .base import Delay

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True, repr=False)
class OnDevice(Delay):
    """``delay``, evaluated on ``device``, where the tensors that it closes over may be."""

    delay: Delay
    device: torch.device

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.time(network.to(self.device), flows.to(self.device)).cpu()

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.slope(network.to(self.device), flows.to(self.device)).cpu()

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.integral(network.to(self.device), flows.to(self.device)).cpu()

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        return ((bad.cpu(), fault) for bad, fault in self.delay._faults(network.to(self.device)))

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(network.to(self.device)).cpu()

    def __repr__(self) -> str:
        return repr(self.delay)

"""Hard capacities: the stable dynamics of Nesterov and de Palma.

As a function of flow the time is constant. The bound flow ≤ capacity is a constraint that the
solvers add when they meet this class, and its multiplier is the wait in the queue.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..migration import pickled_as
from .delay import Delay, Fault

if TYPE_CHECKING:
    from ..network import Network


@pickled_as("torcheq.delays")
@dataclass(frozen=True)
class HardCapacity(Delay):
    """Free-flow time below capacity, no flow above it, and a queue on a full link.

    This is the stable dynamics of Nesterov and de Palma, the limit of BPR as ``beta`` grows. A
    queue's delay is no function of the flow: the solver finds it, and adds it to ``times``.
    """

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return network.free_flow_time + torch.zeros_like(flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return torch.zeros_like(flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return network.free_flow_time * flows

    def _faults(self, network: Network) -> Iterator[Fault]:
        yield network.background > network.capacity, "has more background flow than capacity."

"""Akçelik's queueing function."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from . import formulas
from .delay import Curves, Delay, usable_capacity

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True)
class Akcelik(Delay):
    """``free_flow_time + period / 4 · (x − 1 + √((x − 1)² + 8·J·x / capacity))``.

    Here x = flow / capacity, and the delay parameter J is the link's ``alpha``. A link with
    ``alpha`` 0 keeps its free-flow time.

    Args:
        period: how long the modelled period lasts, in the network's unit of time. Flow and
            capacity count the vehicles in that period. The default is an hour in minutes.
    """

    period: float = 60.0

    def __post_init__(self) -> None:
        if not 0 < self.period < math.inf:
            raise InputError(f"period must be a positive number, not {self.period!r}.")

    def time(self, network: Network, flows: Tensor) -> Tensor:
        ratio, randomness = self._arguments(network, flows)
        time = formulas.akcelik(ratio, network.free_flow_time, randomness, self.period)
        return torch.where(self._varies(network), time, network.free_flow_time)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        slope = formulas.akcelik_slope(*self._arguments(network, flows), self.period)
        return torch.where(self._varies(network), slope / usable_capacity(network), 0.0)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        ratio, randomness = self._arguments(network, flows)
        # In terms of the queue q = x − 1 + √…, the ratio is q(q + 2) / (2q + randomness), which
        # integrates without the cancellation that the square root's own primitive suffers.
        queue, half = formulas.akcelik(ratio, 0.0, randomness, 4.0), randomness / 2
        beside = queue**2 / 4 + (1 - half / 2) * (queue - half * torch.log1p(queue / half))
        capacity = torch.where(self._varies(network), network.capacity, 0.0)
        delay = self.period / 4 * capacity * (ratio * queue - beside)
        return flows * network.free_flow_time + delay

    def _arguments(self, network: Network, flows: Tensor) -> tuple[Tensor, Tensor]:
        varies, capacity = self._varies(network), usable_capacity(network)
        return flows / capacity, torch.where(varies, 8 * network.alpha / capacity, 1.0)

    def _curves(self, network: Network) -> Curves:
        varies, capacity = self._varies(network), usable_capacity(network)
        return Curves(
            torch.where(varies, formulas.AKCELIK, formulas.BPR),
            network.free_flow_time,
            capacity,
            torch.where(varies, self._arguments(network, network.background)[1], 0.0),
            torch.where(varies, self.period, torch.ones_like(capacity)),
        )

    def _varies(self, network: Network) -> Tensor:
        return (network.alpha > 0) & network.capacity.isfinite()

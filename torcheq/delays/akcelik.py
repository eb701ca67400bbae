"""Akçelik's function (1991): the mean wait in a queue with random arrivals, over one period.

With x = flow / capacity, the period T and the randomness ρ = 8·J / capacity,

    τ = t₀ + T/4 · q,    q = x − 1 + √((x − 1)² + ρ·x).

Its inverse is x = q(q + 2) / (2q + ρ). So the mean of the queue q from an empty link to x is, with
G from ``log_integral`` taken at 2q / ρ,

    q·(2q + ρ) / (q + 2) · ((½ − G) / 2 + 2G / ρ).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from ..migration import pickled_as
from . import formulas
from .delay import Curves, Delay, log_integral, usable_capacity

if TYPE_CHECKING:
    from ..network import Network

IN_AN_HOUR = {"s": 3600.0, "min": 60.0, "h": 1.0}  # by the unit of time


@pickled_as("torcheq.delays")
@dataclass(frozen=True)
class Akcelik(Delay):
    """``free_flow_time + period / 4 · (x − 1 + √((x − 1)² + 8·J·x / capacity))``.

    Here x = flow / capacity, and the delay parameter J is the link's ``alpha``. A link with
    ``alpha`` 0 keeps its free-flow time.

    Args:
        period: how long the modelled period lasts, in the network's unit of time. Flow and
            capacity count the vehicles in that period. By default it is the period that the
            network was read for, or else an hour. Times of no stated unit count as minutes.
    """

    period: float | None = None

    def __post_init__(self) -> None:
        period = 1 if self.period is None else self.period
        if isinstance(period, str) or not 0 < period < math.inf:
            raise InputError(f"period must be a positive number, not {self.period!r}.")

    def time(self, network: Network, flows: Tensor) -> Tensor:
        capacity, randomness = self._parameters(network)
        period = self._period(network)
        return formulas.akcelik(flows / capacity, network.free_flow_time, randomness, period)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        capacity, randomness = self._parameters(network)
        return (
            formulas.akcelik_slope(flows / capacity, randomness, self._period(network)) / capacity
        )

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        capacity, randomness = self._parameters(network)
        ratio = flows / capacity
        queue, _ = formulas.hyperbola(ratio - 1, randomness * ratio)
        bend, rest = log_integral(2 * queue / randomness)
        chord = (2 * queue + randomness) / (queue + 2)  # queue / ratio, also on an empty link
        mean_queue = queue * chord * (rest / 2 + 2 * bend / randomness)
        return flows * (network.free_flow_time + self._period(network) / 4 * mean_queue)

    def _parameters(self, network: Network) -> tuple[Tensor, Tensor]:
        """Capacity and randomness. A link with constant time gets ∞, and any valid randomness."""
        varies = self._varies(network)
        capacity = usable_capacity(network).where(varies, torch.inf)
        return capacity, torch.where(varies, 8 * network.alpha / capacity, 1.0)

    def _period(self, network: Network) -> float:
        if self.period is not None:
            return self.period
        features = network._features
        return (features.period_hours or 1) * IN_AN_HOUR[features.time_unit or "min"]

    def _varies(self, network: Network) -> Tensor:
        return (network.alpha > 0) & network.capacity.isfinite()

    def _curves(self, network: Network) -> Curves:
        varies, capacity = self._varies(network), usable_capacity(network)
        return Curves(  # BPR with an alpha of 0 is the kernels' constant time
            formula=torch.where(varies, formulas.AKCELIK, formulas.BPR),
            free_flow_time=network.free_flow_time,
            capacity=capacity,
            first=torch.where(varies, 8 * network.alpha / capacity, 0.0),
            second=torch.where(varies, self._period(network), torch.ones_like(capacity)),
        )

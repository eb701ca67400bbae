"""Spiess's conical function."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from . import formulas
from .delay import Curves, Delay, usable_capacity

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True)
class Conical(Delay):
    """``free_flow_time · (2 + √(a²(1 − x)² + b²) − a(1 − x) − b)`` at x = flow / capacity.

    The steepness a is the link's ``beta``, which must exceed 1, and b = (2a − 1) / (2a − 2). Time
    doubles at capacity and grows linearly far beyond it. A link with ``alpha`` or ``beta`` 0 keeps
    its free-flow time; ``alpha`` has no other effect.
    """

    def time(self, network: Network, flows: Tensor) -> Tensor:
        _, free_flow_time, capacity, steepness, _ = self._curves(network)
        time = formulas.conical(flows / capacity, free_flow_time, steepness)
        return torch.where(self._varies(network), time, free_flow_time)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        _, free_flow_time, capacity, steepness, _ = self._curves(network)
        slope = formulas.conical_slope(flows / capacity, free_flow_time, steepness) / capacity
        return torch.where(self._varies(network), slope, 0.0)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        _, free_flow_time, _, steepness, _ = self._curves(network)
        varies = self._varies(network)
        capacity = torch.where(varies, network.capacity, 1.0)
        steepness = torch.where(varies, steepness, 2.0)  # dividing by 0 would give autograd NaN

        def primitive(ratio: Tensor) -> Tensor:
            spare, offset, hypotenuse = formulas.cone(ratio, steepness)
            area = spare * (hypotenuse - spare) + offset**2 * torch.asinh(spare / offset)
            return (2 - offset) * ratio - area / (2 * steepness)

        area = capacity * (primitive(flows / capacity) - primitive(torch.zeros_like(flows)))
        return free_flow_time * torch.where(varies, area, flows)

    def _curves(self, network: Network) -> Curves:
        varies = self._varies(network)
        return Curves(
            torch.where(varies, formulas.CONICAL, formulas.BPR),
            network.free_flow_time,
            usable_capacity(network),
            torch.where(varies, network.beta, 0.0),
            torch.ones_like(network.beta),
        )

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        yield from super()._faults(network)
        yield (
            self._varies(network) & (network.beta <= 1),
            "has a beta of 1 or less. The conical function needs a beta above 1.",
        )

    def _varies(self, network: Network) -> Tensor:
        return super()._varies(network) & network.capacity.isfinite()

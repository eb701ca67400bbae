"""Spiess's conical function (1990), a hyperbola that grows linearly far beyond capacity.

With x = flow / capacity, the steepness a and b = (2a − 1) / (2a − 2),

    τ / t₀ = 2 − b + √(a²(x − 1)² + b²) + a(x − 1) = 1 + r.

The mean of the rise r from an empty link to x is, with G from ``log_integral``,

    r² / (2a·x) · (½ + (2a − 1)²·G((2a − 2)·r)).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import require_choice
from ..migration import pickled_as
from . import formulas
from .delay import Curves, Delay, Fault, log_integral, usable_capacity

if TYPE_CHECKING:
    from ..network import Network

_ROUNDED_BETA = 0.051  # a file may give Spiess's b to one decimal


@pickled_as("torcheq.delays")
@dataclass(frozen=True)
class Conical(Delay):
    """``free_flow_time · (2 + √(a²(1 − x)² + b²) − a(1 − x) − b)`` at x = flow / capacity.

    Time doubles at capacity and grows linearly far beyond it. The steepness a must exceed 1, and
    b = (2a − 1) / (2a − 2). A link with ``alpha`` or ``beta`` 0 keeps its free-flow time.

    Args:
        steepness: the field that holds a, ``"alpha"`` or ``"beta"``. By default it is ``alpha`` on
            a link that has Spiess's own a and b there, and otherwise ``beta``, the power of BPR.
    """

    steepness: str | None = None

    def __post_init__(self) -> None:
        require_choice("steepness", self.steepness, (None, "alpha", "beta"))

    def __repr__(self) -> str:
        arguments = "" if self.steepness is None else repr(self.steepness)
        return f"{type(self).__name__}({arguments})"

    def time(self, network: Network, flows: Tensor) -> Tensor:
        capacity, steepness = self._parameters(network)
        return formulas.conical(flows / capacity, network.free_flow_time, steepness)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        capacity, steepness = self._parameters(network)
        slope = formulas.conical_slope(flows / capacity, network.free_flow_time, steepness)
        return slope / capacity

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        capacity, steepness = self._parameters(network)
        ratio = flows / capacity
        chord = formulas.conical_chord(ratio, steepness)
        rise = ratio * chord
        bend, _ = log_integral((2 * steepness - 2) * rise)
        mean_rise = rise * chord / (2 * steepness) * (0.5 + (2 * steepness - 1) ** 2 * bend)
        return flows * network.free_flow_time * (1 + mean_rise)

    def _parameters(self, network: Network) -> tuple[Tensor, Tensor]:
        """Capacity and steepness. A link with constant time gets ∞, and any valid steepness."""
        varies = self._varies(network)
        capacity = usable_capacity(network).where(varies, torch.inf)
        return capacity, self._steepness(network).where(varies, 2.0)

    def _steepness(self, network: Network) -> Tensor:
        if self.steepness is not None:
            return getattr(network, self.steepness)
        a = network.alpha.detach()
        is_spiess = (a > 1) & ((network.beta - (2 * a - 1) / (2 * a - 2)).abs() < _ROUNDED_BETA)
        return network.alpha.where(is_spiess, network.beta)

    def _varies(self, network: Network) -> Tensor:
        return super()._varies(network) & network.capacity.isfinite()

    def _faults(self, network: Network) -> Iterator[Fault]:
        yield from super()._faults(network)
        varies = self._varies(network)
        steepness = self._steepness(network)
        name = "an alpha" if self.steepness == "alpha" else "a beta"
        yield (
            varies & (steepness <= 1),
            f"has a steepness of 1 or less. The conical function needs {name} above 1.",
        )
        if self.steepness is None:
            yield (
                varies & (steepness > 1) & (network.alpha > steepness),
                "has an alpha above its beta, but they are not Spiess's pair. Say which is the "
                'steepness, as in Conical("alpha"), or conical:alpha on the command line.',
            )

    def _curves(self, network: Network) -> Curves:
        varies = self._varies(network)
        return Curves(  # BPR with an alpha of 0 is the kernels' constant time
            formula=torch.where(varies, formulas.CONICAL, formulas.BPR),
            free_flow_time=network.free_flow_time,
            capacity=usable_capacity(network),
            first=torch.where(varies, self._steepness(network), 0.0),
            second=torch.ones_like(network.beta),
        )

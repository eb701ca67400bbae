"""The Bureau of Public Roads function, τ = t₀·(1 + α·x^β) at x = flow / capacity.

Its integral is the flow times t₀ + (τ − t₀) / (β + 1).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..migration import pickled_as
from ..numerics.autodiff import in_transform
from . import formulas
from .delay import NEARLY_EMPTY, Curves, Delay, usable_capacity

if TYPE_CHECKING:
    from ..network import Network


@pickled_as("torcheq.delays")
@dataclass(frozen=True)
class BPR(Delay):
    """``free_flow_time · (1 + alpha · (flow / capacity) ** beta)``, the default.

    The paper writes κ for ``alpha`` and 1/μ for ``beta``. A link with ``alpha``, ``beta`` or
    ``free_flow_time`` 0 has constant time.
    """

    def time(self, network: Network, flows: Tensor) -> Tensor:
        ratio = flows / usable_capacity(network)
        if _is_constant():
            return formulas.bpr(ratio, network.free_flow_time, network.alpha, network.beta)
        # Below a power of 1 an empty link is infinitely steep, which autograd would turn into NaN.
        # A ratio of 1 with an alpha of 0 gives the same time, and finite gradients.
        steep = (ratio == 0) & (network.beta < 1)
        ratio = torch.where(steep, 1.0, ratio)
        alpha = network.alpha * ~(steep & (network.beta > 0))
        return formulas.bpr(ratio, network.free_flow_time, alpha, network.beta)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        capacity, beta = usable_capacity(network), network.beta
        ratio = flows / capacity
        if _is_constant():
            slope = formulas.bpr_slope(ratio, network.free_flow_time, network.alpha, beta)
            # On an empty link of constant time, the formula gives 0 · ∞.
            return (slope / capacity).nan_to_num(0.0, posinf=torch.inf)
        # The same holds for the slope below a power of 2. It is 0 there for a power above 1.
        steep = (ratio == 0) & (beta < 2)
        ratio = torch.where(steep, 1.0, ratio)
        alpha = network.alpha * ~(steep & (beta > 1))
        slope = formulas.bpr_slope(ratio, network.free_flow_time, alpha, beta) / capacity
        return torch.where((flows == 0) & (beta < 1) & (slope > 0), torch.inf, slope)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        delay = BPR.time(self, network, flows + NEARLY_EMPTY) - network.free_flow_time
        return flows * (network.free_flow_time + delay / (network.beta + 1))

    def _curves(self, network: Network) -> Curves:
        return Curves(
            formula=torch.full_like(network.tail, formulas.BPR),
            free_flow_time=network.free_flow_time,
            capacity=usable_capacity(network),
            first=network.alpha,
            second=network.beta,
        )


def _is_constant() -> bool:
    """Whether no derivative can be taken of what is computed now, as in a solver's inner loop."""
    return not (torch.is_grad_enabled() or in_transform())

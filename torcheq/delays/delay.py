"""What every delay function offers."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..numerics.autodiff import saves_through_hooks
from ..numerics.deferred import special

if TYPE_CHECKING:
    from ..network import Network

# A flow that changes no time, and at which a power still has finite derivatives of every order.
NEARLY_EMPTY = 1e-60


class Curves(NamedTuple):
    """Each link's delay as the kernels take it: one of ``formulas``, and its two parameters."""

    formula: Tensor
    free_flow_time: Tensor
    capacity: Tensor
    first: Tensor
    second: Tensor


class Delay(ABC):
    """A volume-delay function: a link's time, which increases with its own flow.

    A subclass needs only :meth:`time`. The rest then come from autograd and quadrature.
    ``flows`` is ``[..., links]``, and includes any background flow.
    """

    @abstractmethod
    def time(self, network: Network, flows: Tensor) -> Tensor:
        """The time on each link, τ(f) in the paper."""

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        """The time that one more vehicle adds to each link, τ′(f)."""
        return derivative(lambda flows: self.time(network, flows), flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        """The integral of the time from no flow to ``flows``, σ(f)."""
        some = flows + NEARLY_EMPTY
        return flows * sum(
            weight * self.time(network, point * some) for point, weight in _quadrature()
        )

    def _curves(self, network: Network) -> Curves | None:
        """The same function for the kernels, if it is one that they know."""
        return None

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        """Masks of links on which the function makes no sense, each with the reason."""
        yield (
            (network.capacity == 0) & self._varies(network),
            "has capacity 0 but its time depends on flow. Give it a capacity or remove it.",
        )

    def _varies(self, network: Network) -> Tensor:
        """The links whose time depends on their flow."""
        return (network.alpha > 0) & (network.beta > 0) & (network.free_flow_time > 0)


def usable_capacity(network: Network) -> Tensor:
    """Capacity that is safe to divide by. A link with constant time may have been given none."""
    return torch.where(network.capacity > 0, network.capacity, torch.inf)


def derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """The slope of an elementwise function, itself differentiable."""
    with torch.inference_mode(False):
        if not saves_through_hooks():
            values, pull = torch.func.vjp(function, at.clone())[:2]
            return pull(torch.ones_like(values))[0]
        # torch.func refuses to run under those, and a checkpoint's would repeat all that it wraps.
        onward = torch.is_grad_enabled()
        with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda x: x):
            values = function(own := at.clone().requires_grad_()) + 0 * own
            return torch.autograd.grad(values.sum(), own, create_graph=onward)[0]


@functools.cache
def _quadrature() -> list[tuple[float, float]]:
    """Gauss's points on [0, 1], crowded near 0 for a power below 1, and near 1 for a pole."""
    points, weights = special.roots_legendre(48)
    points = (points + 1) / 2
    rest = 1 - points**2
    return list(zip((1 - rest**3).tolist(), (3 * weights * points * rest**2).tolist(), strict=True))

"""The user's own delay function."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from .base import Delay, usable_capacity

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True)
class Custom(Delay):
    """``free_flow_time · function(flow / capacity)``, for any increasing torch function or module.

    ``function`` maps ``[..., links]`` to the same shape, each link on its own. Gradients reach its
    parameters through the equilibrium. A module is evaluated in the precision of the solve,
    whatever its own. Flows stay below a pole, such as that of Davidson's function.
    """

    function: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Custom takes a function or a module, not {self.function!r}.")

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return network.free_flow_time * self._factor(flows / usable_capacity(network))

    def _factor(self, ratio: Tensor) -> Tensor:
        factor = self._call(ratio)
        if not isinstance(factor, Tensor) or factor.shape != ratio.shape:
            raise InputError(
                f"The custom delay was given shape {list(ratio.shape)}, and must return a tensor "
                "of that shape: one multiple of the free-flow time for each link."
            )
        return factor

    def _call(self, ratio: Tensor) -> Tensor:
        module = self.function
        if not isinstance(module, torch.nn.Module):
            return module(ratio)
        cast = {
            name: value.to(ratio)
            for name, value in (*module.named_parameters(), *module.named_buffers())
            if value.is_floating_point()
            and (value.dtype, value.device) != (ratio.dtype, ratio.device)
        }
        return torch.func.functional_call(module, cast, (ratio,)) if cast else module(ratio)

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        yield from super()._faults(network)
        empty = self._factor(torch.zeros_like(network.capacity))
        yield (
            self._varies(network) & ~((empty >= 0) & empty.isfinite()),
            "has a custom delay that is negative or not finite when empty. It must be 0 or more.",
        )

    def _varies(self, network: Network) -> Tensor:
        return network.free_flow_time > 0

"""Link times as the solvers meet them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..delays.delay import derivative
from .network import Network


@dataclass(frozen=True, eq=False)
class Congestion:
    """A network's delay function, with its background flow and the aim of the solve folded in.

    ``flows`` is the assigned flow of all classes in passenger cars, ``[..., links]``.
    """

    network: Network
    system_optimum: bool = False

    def time(self, flows: Tensor) -> Tensor:
        """The time that a vehicle spends on each link."""
        return self.network.delay.time(self.network, flows + self.network.background)

    def perceived(self, flows: Tensor) -> Tensor:
        """The time that routes are chosen by: marginal time for a system optimum."""
        if not self.system_optimum:
            return self.time(flows)
        return self.time(flows) + flows * self._time_slope(flows).nan_to_num(posinf=0.0)

    def slope(self, flows: Tensor) -> Tensor:
        """The derivative of :meth:`perceived`. It is ∞ on an empty link with a power below 1."""
        slope = self._time_slope(flows)
        if not self.system_optimum:
            return slope
        return 2 * slope + torch.where(flows > 0, flows * derivative(self._time_slope, flows), 0.0)

    def integral(self, flows: Tensor) -> Tensor:
        """The integral of :meth:`perceived` from no flow: each link's part of the objective."""
        if self.system_optimum:
            return flows * self.time(flows)
        network, integral = self.network, self.network.delay.integral
        return integral(network, flows + network.background) - integral(network, network.background)

    def _time_slope(self, flows: Tensor) -> Tensor:
        return self.network.delay.slope(self.network, flows + self.network.background)

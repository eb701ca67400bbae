"""Link times as the solvers meet them, as functions of the assigned flow f alone.

With the delay function τ and the background flow b, a vehicle spends τ(f + b) on a link. At a user
equilibrium routes are chosen by that time. At a system optimum they are chosen by the marginal time
τ + f·τ′, whose integral is the total time f·τ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..delays.delay import derivative
from ..numerics.autodiff import is_tracked
from .network import Network


@dataclass(frozen=True, eq=False)
class Congestion:
    """A network's delay function, with its background flow and the aim of the solve folded in.

    ``flows`` is the assigned flow of all classes in passenger cars, ``[..., links]``.

    Attributes:
        has_background: whether any link has background flow, if that is known without a read.
    """

    network: Network
    system_optimum: bool = False
    has_background: bool | None = None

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
        curvature = derivative(self._time_slope, flows)
        return 2 * slope + torch.where(flows > 0, flows * curvature, 0.0)

    def integral(self, flows: Tensor) -> Tensor:
        """The integral of :meth:`perceived` from no flow: each link's part of the objective."""
        if self.system_optimum:
            return flows * self.time(flows)
        network, delay, background = self.network, self.network.delay, self.network.background
        has_background = self.has_background
        if has_background is None:
            is_readable = background.is_cpu and not is_tracked([background])
            has_background = not is_readable or bool(background.any())
        if not has_background:
            return delay.integral(network, flows)
        # The difference of two integrals cancels where the flow is slight beside the background.
        # There the mean time is taken over a wider window with the same centre. Its width makes
        # the errors of rounding and of curvature, eps·b / width and (width / b)², equal.
        least_width = torch.finfo(background.dtype).eps ** (1 / 3) * background
        slight = flows.abs() < least_width
        margin = torch.where(slight, (least_width - flows) / 2, 0.0)
        upper = delay.integral(network, flows + background + margin)
        area = upper - delay.integral(network, background - margin)
        return torch.where(slight, area * flows / least_width.where(slight, 1.0), area)

    def _time_slope(self, flows: Tensor) -> Tensor:
        return self.network.delay.slope(self.network, flows + self.network.background)

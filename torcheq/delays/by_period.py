"""The delay function of a day's network, which holds the links of all periods side by side.

Each period's own function is shown that period's network, and no other period's links.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from ..numerics.inputs import with_fields
from .delay import Curves, Delay

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True, eq=False)
class ByPeriod(Delay):
    """Each period's function. The ``layouts`` are their networks, for all but the links' values."""

    delays: tuple[Delay, ...]
    layouts: tuple[Network, ...]
    _dims: ClassVar = {"delays": 0}

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._of_flows("time", network, flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._of_flows("slope", network, flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._of_flows("integral", network, flows)

    def _varies(self, network: Network) -> Tensor:
        return side_by_side(*(period.delay._varies(period) for period in self._periods(network)))

    def _curves(self, network: Network) -> Curves | None:
        curves = [x for period in self._periods(network) if (x := period.delay._curves(period))]
        return Curves(*map(side_by_side, *curves)) if len(curves) == len(self.delays) else None

    def _of_flows(self, method: str, network: Network, flows: Tensor) -> Tensor:
        pairs = zip(self._periods(network), flows.chunk(len(self.delays), -1), strict=True)
        return side_by_side(*(getattr(period.delay, method)(period, x) for period, x in pairs))

    def _periods(self, network: Network) -> Iterator[Network]:
        """Each period's network, with its part of this one's values."""
        by_link = {name: vars(network).get(name) for name, dims in network._dims.items() if dims}
        parts = {
            name: x.chunk(len(self.delays), -1) for name, x in by_link.items() if x is not None
        }
        for k, (delay, layout) in enumerate(zip(self.delays, self.layouts, strict=True)):
            fields = by_link | {name: values[k] for name, values in parts.items()}
            yield with_fields(layout, **fields, delay=delay)


def side_by_side(*by_period: Tensor) -> Tensor:
    """The periods' values ``[..., links]`` as those of the day's links."""
    return torch.cat(torch.broadcast_tensors(*by_period), -1)

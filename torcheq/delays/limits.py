"""Where a user's delay function has a pole, falls or couples links, and its surrogate."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .akcelik import Akcelik
from .base import Delay
from .bpr import BPR
from .by_type import ByType
from .conical import Conical
from .custom import Custom
from .hard_capacity import HardCapacity

if TYPE_CHECKING:
    from ..network import Network

NOISE = 1e-6  # a smaller relative fall may be the rounding error of float32
POINTS, MOST_PEAKS = 200, 4


@dataclass(frozen=True, eq=False)
class Surrogate(Delay):
    """``delay``, but level where it falls, and linear from a ``knee`` below each pole.

    ``peaks`` holds the flows and times of local maxima, ``[2, peaks, links]``.
    """

    delay: Delay
    peaks: Tensor
    knee: Tensor
    knee_slope: Tensor

    def time(self, network: Network, flows: Tensor) -> Tensor:
        below = flows.clamp(max=self.knee.to(flows))
        time = self.delay.time(network, below).fmax(self.highest(below))
        return time + self.knee_slope.to(flows) * (flows - below)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.slope(network, flows.clamp(max=self.knee.to(flows))).clamp(min=0)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        below = flows.clamp(max=self.knee.to(flows))
        rest = (flows - below) * self.time(network, (flows + below) / 2)
        return self.delay.integral(network, below) + rest

    def highest(self, flows: Tensor) -> Tensor:
        """The time at the highest peak below these flows, or 0."""
        places, times = self.peaks.to(flows)
        return times.where(flows[..., None, :] > places, 0.0).amax(-2)

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(network)


def scan(network: Network, most: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's first pole up to a flow of ``most``, or ∞, and its ``Surrogate.peaks``.

    A flow beyond which the time is not finite counts as a pole. The scan's end counts as a peak.
    """
    scale = _scale(network)
    steps = torch.arange(POINTS + 1).to(most)[:, None] / POINTS
    grid, rows = scale * (steps * (most / scale).asinh()).sinh(), []
    with contextlib.suppress(Exception):  # the function may refuse flows that no solve meets
        for flows in grid:
            rows.append(_time(network, flows))
    times = torch.stack(rows)
    falls = torch.cat([times[1:] < times[:-1] * (1 - NOISE), torch.zeros_like(times[:1]).bool()])
    tops = falls & (~falls.roll(1, 0) | times.roll(-1, 0).isinf())
    pole, peaks = torch.full_like(most, torch.inf), [torch.stack([grid[len(rows) - 1], rows[-1]])]
    while (found := tops.any(0) & pole.isinf()).any() and len(peaks) <= MOST_PEAKS:
        top = tops.byte().argmax(0, keepdim=True)
        tops.scatter_(0, top, False)
        low, high = _maximum(network, *(grid.gather(0, (top + k).relu())[0] for k in (-1, 0, 1)))
        time = _time(network, low)
        steep = time > 1.01 * _time(network, low * (1 - 1e-6))
        pole = low.where(found & (steep | (time + _time(network, high)).isinf()), pole)
        peaks.append(torch.stack([low.where(found, torch.inf), time]))
    return pole, torch.stack(peaks, 1)


def coupled_link(network: Network, flows: Tensor | None = None) -> int | None:
    """A link whose time depends on another's flow, on trial loads or near ``flows``."""
    links, scale = torch.arange(network.num_links, device=network.device), _scale(network)
    trial = scale * ((links + 1) * 0.618034 % 1)
    with contextlib.suppress(Exception):  # as in the scan
        for at in (trial, 4 * trial) if flows is None else (flows, trial, 4 * trial):
            times, other = _time(network, at), (at / 2).where(at > 0, trial / 1000)
            # Any two links differ in some bit of their numbers.
            for bit in range((len(links) - 1).bit_length()):
                for kept in (links >> bit & 1 == side for side in (0, 1)):
                    same = _time(network, at.where(kept, other)).isclose(times, 1e-10, 0.0)
                    for link in (kept & ~same).nonzero()[:1, 0].tolist():
                        return link
    return None


def _maximum(network: Network, low: Tensor, best: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """A bracket of the time's maximum, narrowed to about 1e-14 by golden sections."""
    highest = _time(network, best)
    for _ in range(64):
        trial = best.lerp(high.where(high - best > best - low, low), 0.381966)
        time, left, right = _time(network, trial), trial.minimum(best), trial.maximum(best)
        rises = torch.where(trial > best, time >= highest, time <= highest)
        low, high = left.where(rises, low), high.where(rises, right)
        best, highest = right.where(rises, left), highest.maximum(time)
    return low, high


def _time(network: Network, flows: Tensor) -> Tensor:
    return network.delay.time(network, flows).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _scale(network: Network) -> Tensor:
    return network.capacity.where(network.capacity.isfinite() & (network.capacity > 0), 1.0)


def user_code(delay: Delay) -> list[object]:
    """The parts of a delay function that the user wrote."""
    if isinstance(delay, ByType):
        return [
            code for part in (*delay.delays.values(), delay.default) for code in user_code(part)
        ]
    if type(delay) is Custom:
        return [delay.function]
    return [] if type(delay) in (BPR, Akcelik, Conical, HardCapacity) else [delay]

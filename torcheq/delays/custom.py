"""The user's own delay function."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from .akcelik import Akcelik
from .bpr import BPR
from .by_type import ByType
from .conical import Conical
from .delay import Delay, usable_capacity
from .hard_capacity import HardCapacity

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


# Where a user's delay function has a pole, falls or couples links, and its surrogate.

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


# A user's delay function on its own device, for a solve on the host.


@dataclass(frozen=True, repr=False)
class OnDevice(Delay):
    """``delay``, evaluated on ``device``, where the tensors that it closes over may be."""

    delay: Delay
    device: torch.device

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.time(network.to(self.device), flows.to(self.device)).cpu()

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.slope(network.to(self.device), flows.to(self.device)).cpu()

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.integral(network.to(self.device), flows.to(self.device)).cpu()

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        return ((bad.cpu(), fault) for bad, fault in self.delay._faults(network.to(self.device)))

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(network.to(self.device)).cpu()

    def __repr__(self) -> str:
        return repr(self.delay)

"""The user's own delay function, and what makes it safe to solve with.

The solvers assume that a link's time is finite, never falls, and depends on its own flow alone. A
user's function may break each of these. So :func:`scan` finds its poles and peaks, a
:class:`Surrogate` that has neither stands in for it, and :func:`coupled_link` tries whether links
affect each other. ``solvers/user_delay.py`` puts these to use.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError
from ..migration import pickled_as
from ..numerics.inputs import mapped
from .by_type import ByType
from .delay import Delay, Fault, usable_capacity

if TYPE_CHECKING:
    from ..network import Network

NOISE = 1e-6  # a smaller relative fall in time may be the rounding error of float32
SCAN_STEPS = 200
MOST_PEAKS = 4  # that are located on one link
GOLDEN_SECTION = 0.381966
GOLDEN_STEPS = 64  # which narrow a bracket to about 1e-14 of its width


@pickled_as("torcheq.delays")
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
        # The module itself is left in its own dtype and on its own device.
        cast = {
            name: value.to(ratio)
            for name, value in (*module.named_parameters(), *module.named_buffers())
            if value.is_floating_point()
            and (value.dtype, value.device) != (ratio.dtype, ratio.device)
        }
        return torch.func.functional_call(module, cast, (ratio,)) if cast else module(ratio)

    def _faults(self, network: Network) -> Iterator[Fault]:
        yield from super()._faults(network)
        empty = self._factor(torch.zeros_like(network.capacity))
        yield (
            self._varies(network) & ~((empty >= 0) & empty.isfinite()),
            "has a custom delay that is negative or not finite when empty. It must be 0 or more.",
        )

    def _varies(self, network: Network) -> Tensor:
        return network.free_flow_time > 0


def user_code(delay: Delay) -> list[object]:
    """The parts of a delay function that the user wrote. A built-in one has none."""
    if isinstance(delay, ByType):
        parts = (*delay.delays.values(), delay.default)
        return [code for part in parts for code in user_code(part)]
    if type(delay) is Custom:
        return [delay.function]
    # The other classes of this module only wrap the user's code.
    module = type(delay).__module__
    built_in = f"{module}.".startswith(f"{__package__}.") and module != __name__
    return [] if built_in else [delay]


@dataclass(frozen=True, repr=False)
class OneSample(Delay):
    """A user's ``delay``, shown its one sample as the user gave it.

    That is without the axis that solvers give a sample, and on the ``device`` of the tensors that
    the function closes over, if the solve has moved from there.
    """

    delay: Delay
    device: torch.device | None = None

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.time, network, flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.slope, network, flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.integral, network, flows)

    def _faults(self, network: Network) -> Iterator[Fault]:
        for bad, fault in self.delay._faults(self._as_given(network)):
            yield bad.to(network.device).expand_as(network.capacity), fault

    def _varies(self, network: Network) -> Tensor:
        varies = self.delay._varies(self._as_given(network))
        return varies.to(network.device).expand_as(network.capacity)

    def _call(
        self, curve: Callable[[Network, Tensor], Tensor], network: Network, flows: Tensor
    ) -> Tensor:
        """Any dimensions of the ``flows`` before the sample's axis are passed on."""
        if not _has_one_sample(network):
            return curve(self._as_given(network), flows.to(device=self.device)).to(flows.device)
        alone = flows.squeeze(-2) if flows.dim() > 1 else flows
        values = curve(self._as_given(network), alone.to(device=self.device))
        return values.to(flows.device).expand_as(alone).unsqueeze(-2)

    def _as_given(self, network: Network) -> Network:
        alone = only_sample(network) if _has_one_sample(network) else copy.copy(network)
        object.__setattr__(alone, "delay", self.delay)
        return alone if self.device is None else alone.to(self.device)

    def __repr__(self) -> str:
        return repr(self.delay)


def only_sample(network: Network) -> Network:
    """The network of a problem with one sample, without the samples' axis."""
    return mapped(network, lambda found: found.tensor[0] if found.batch else found.tensor)


@dataclass(frozen=True, eq=False)
class Surrogate(Delay):
    """``delay``, but level where it falls, and a straight line from a knee below each pole.

    Attributes:
        peaks: the flows and the times of the local maxima, ``[2, peaks, links]``.
        knee, knee_slope: the flow at which each line starts, or ∞, and its slope, ``[links]``.
    """

    delay: Delay
    peaks: Tensor
    knee: Tensor
    knee_slope: Tensor

    def time(self, network: Network, flows: Tensor) -> Tensor:
        below = self._up_to_knee(flows)
        time = self.delay.time(network, below).fmax(self.highest(below))
        return time + self.knee_slope.to(flows) * (flows - below)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self.delay.slope(network, self._up_to_knee(flows)).clamp(min=0)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        below = self._up_to_knee(flows)
        under_line = (flows - below) * self.time(network, (flows + below) / 2)
        return self.delay.integral(network, below) + under_line

    def highest(self, flows: Tensor) -> Tensor:
        """The time at the highest peak below these flows, or 0."""
        peak_flows, peak_times = self.peaks.to(flows)
        return peak_times.where(flows[..., None, :] > peak_flows, 0.0).amax(-2)

    def _up_to_knee(self, flows: Tensor) -> Tensor:
        return flows.clamp(max=self.knee.to(flows))

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(network)


def scan(network: Network, most: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's first pole up to a flow of ``most``, or ∞, and its ``Surrogate.peaks``.

    The time is taken on a grid of flows. Wherever it begins to fall, the maximum is located, and
    found to be either a pole or a mere peak. A flow beyond which the time is not finite counts as
    a pole. The scan's end counts as a peak.
    """
    grid, times = _on_grid(network, most)
    end = torch.stack([grid[len(times) - 1], times[-1]])
    falls = torch.zeros_like(times, dtype=torch.bool)
    falls[:-1] = times[1:] < times[:-1] * (1 - NOISE)
    fell_before, ends_after = falls.roll(1, 0), times.roll(-1, 0).isinf()
    tops = falls & (~fell_before | ends_after)

    pole, peaks = torch.full_like(most, torch.inf), [end]
    for _ in range(MOST_PEAKS):
        found = tops.any(0) & pole.isinf()
        if not found.any():
            break
        top = tops.byte().argmax(0, keepdim=True)  # each link's first that is left
        tops.scatter_(0, top, False)
        before, at, after = (grid.gather(0, (top + step).relu())[0] for step in (-1, 0, 1))
        low, high = _bracket_maximum(network, before, at, after)
        time = _time(network, low)
        # Only at a pole does a millionth more flow add a hundredth to the time.
        steep = time > 1.01 * _time(network, low * (1 - 1e-6))
        ends = (time + _time(network, high)).isinf()
        pole = low.where(found & (steep | ends), pole)
        peaks.append(torch.stack([low.where(found, torch.inf), time]))
    return pole, torch.stack(peaks, 1)


def coupled_link(network: Network, flows: Tensor | None = None) -> int | None:
    """A link whose time depends on another's flow, on trial loads or near ``flows``."""
    links = torch.arange(network.num_links, device=network.device)
    # Multiples of the golden ratio give every link another share of its capacity.
    trial = _flow_scale(network) * ((links + 1) * (1 - GOLDEN_SECTION) % 1)
    loads = [trial, 4 * trial] if flows is None else [flows, trial, 4 * trial]
    # Any two links differ in some bit of their numbers. So among these halves of the network is
    # one that holds the first link and not the second.
    bits = range((len(links) - 1).bit_length())
    halves = [(links >> bit) & 1 == side for bit in bits for side in (0, 1)]
    with contextlib.suppress(Exception):  # the function may refuse flows that no solve meets
        for load in loads:
            times = _time(network, load)
            other_load = (load / 2).where(load > 0, trial / 1000)
            for kept in halves:
                new_times = _time(network, load.where(kept, other_load))
                affected = kept & ~new_times.isclose(times, rtol=1e-10, atol=0.0)
                if affected.any():
                    return int(affected.nonzero()[0, 0])
    return None


def _has_one_sample(network: Network) -> bool:
    """Whether the network has the samples' axis, and just one on it."""
    return network.capacity.shape[:-1] == (1,)


def _on_grid(network: Network, most: Tensor) -> tuple[Tensor, Tensor]:
    """Flows from 0 to ``most``, and the times at as many as can be had, ``[points, links]``.

    The steps are even below capacity, and grow geometrically beyond it.
    """
    scale = _flow_scale(network)
    steps = torch.arange(SCAN_STEPS + 1).to(most)[:, None] / SCAN_STEPS
    grid = scale * (steps * (most / scale).asinh()).sinh()
    times = []
    with contextlib.suppress(Exception):  # the function may refuse flows that no solve meets
        for flows in grid:
            times.append(_time(network, flows))
    return grid, torch.stack(times)


def _bracket_maximum(
    network: Network, low: Tensor, best: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Narrow each link's bracket of the time's maximum by golden sections."""
    highest = _time(network, best)
    for _ in range(GOLDEN_STEPS):
        farther = high.where(high - best > best - low, low)
        trial = best.lerp(farther, GOLDEN_SECTION)
        time = _time(network, trial)
        left, right = trial.minimum(best), trial.maximum(best)
        rises = torch.where(trial > best, time >= highest, time <= highest)
        low = left.where(rises, low)
        high = high.where(rises, right)
        best = right.where(rises, left)
        highest = highest.maximum(time)
    return low, high


def _time(network: Network, flows: Tensor) -> Tensor:
    """The time, with −∞ wherever it is not finite, so that its end looks like a fall."""
    return network.delay.time(network, flows).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _flow_scale(network: Network) -> Tensor:
    return network.capacity.where(network.capacity.isfinite() & (network.capacity > 0), 1.0)

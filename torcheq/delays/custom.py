"""The user's own delay function, and what makes it safe to solve with.

The solvers assume that a link's time is finite, never falls, and depends on its own flow alone. A
user's function may break each of these. So :func:`scan` finds its poles and peaks, a
:class:`Surrogate` that has neither stands in for it, and :func:`coupled_link` tries whether links
affect each other. ``solvers/user_delay.py`` puts these to use.

A batch is shown to the function whole, in one call. A function may have been written for one sample
only, though. :func:`takes_batches` tries that, and :class:`BySample` then shows it each in turn.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..migration import pickled_as
from ..numerics.inputs import (
    Index,
    as_floats,
    broadcast,
    inputs_of,
    mapped,
    pytree,
    shape_of,
    with_fields,
)
from .by_period import ByPeriod
from .by_type import ByType
from .delay import BAD_FEATURES, Delay, Fault, usable_capacity

if TYPE_CHECKING:
    from ..network import Network

NOISE = 1e-6  # a smaller relative fall in time may be the rounding error of float32
ALIKE = 10 * NOISE  # float32 may round a sample's time differently in a batch, by up to this share
SCAN_STEPS = 200
SCAN_ENTRIES = 4_096  # a batch's scan fills each call up to about so many samples × links
MOST_PEAKS = 4  # that are located on one link
GOLDEN_SECTION = 0.381966
GOLDEN_STEPS = 64  # which narrow a bracket to about 1e-14 of its width
# Of a network's tensors, all that reach the time of a ``Custom`` or of a built-in function.
CURVE_INPUTS = ("free_flow_time", "capacity", "alpha", "beta", "features")


@pickled_as("torcheq.delays")
@pytree
@dataclass(frozen=True)
class Custom(Delay):
    """``free_flow_time · function(flow / capacity)``, for any increasing torch function or module.

    ``function`` maps ``[..., links]`` to the same shape, each link on its own. Gradients reach its
    parameters through the equilibrium. A module is evaluated in the precision of the solve,
    whatever its own. Flows stay below a pole, such as that of Davidson's function.

    With ``features`` of shape ``[..., links, k]``, the call is ``function(flow / capacity, x)``.
    ``x`` holds the features of the samples in that call, and has the shape of the first argument
    with ``k`` after it. Features are batched, moved and differentiated as a network's fields are.
    """

    function: Callable[..., Tensor]
    features: Tensor | None = field(default=None, kw_only=True, repr=False, hash=False)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        pytree(cls)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Custom takes a function or a module, not {self.function!r}.")
        if self.features is None:
            return
        # A tensor of whole numbers stays one, as it may be meant for an embedding.
        given = self.features
        features = given if isinstance(given, Tensor) else as_floats("features", given)
        if features.dim() < 2:
            raise InputError(
                f"features has shape {list(features.shape)}, but must be [..., links, k]. "
                "For one number on each link, give features[..., None]."
            )
        object.__setattr__(self, "features", features)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Custom) or type(other) is not type(self):
            return NotImplemented
        return self.function == other.function and self.features is other.features

    @property
    def _dims(self) -> dict[str, int]:
        # A transform may put None in a leaf, and expects the same structure back.
        is_held = self.features is not None or vars(self).get("_children")
        return {"features": 2} if is_held else {}

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return network.free_flow_time * self._factor(flows / usable_capacity(network))

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        # Autograd would add up the slopes of the samples that share a flow.
        return super().slope(network, flows.expand(self._shape(flows)))

    def _shape(self, values: Tensor) -> Index:
        """That of ``values`` on the links, broadcast with the features."""
        if self.features is None:
            return values.shape
        if self.features.shape[-2:-1] != values.shape[-1:]:
            raise InputError(
                f"features has {self.features.shape[-2]} rows, but the network has "
                f"{values.shape[-1]} links. Its shape must be [..., links, k]."
            )
        return broadcast(values.shape, self.features.shape[:-1])

    def _factor(self, ratio: Tensor) -> Tensor:
        if self.features is None:
            factor = self._call(ratio)
        else:
            ratio = ratio.expand(self._shape(ratio))
            dtype = ratio.dtype if self.features.is_floating_point() else None
            factor = self._call(ratio, self.features.to(dtype=dtype).expand(*ratio.shape, -1))
        if not isinstance(factor, Tensor) or factor.shape != ratio.shape:
            raise InputError(
                f"The custom delay was given shape {list(ratio.shape)}, and must return a tensor "
                "of that shape: one multiple of the free-flow time for each link."
            )
        return factor

    def _call(self, ratio: Tensor, *features: Tensor) -> Tensor:
        function, arguments = self.function, (ratio, *features)
        if not isinstance(function, torch.nn.Module):
            return function(*arguments)
        # The module itself is left in its own dtype and on its own device.
        cast = {
            name: value.to(ratio)
            for name, value in (*function.named_parameters(), *function.named_buffers())
            if value.is_floating_point()
            and (value.dtype, value.device) != (ratio.dtype, ratio.device)
        }
        if not cast:
            return function(*arguments)
        return torch.func.functional_call(function, cast, arguments)

    def _faults(self, network: Network) -> Iterator[Fault]:
        yield from super()._faults(network)
        if self.features is not None:
            finite = self.features.isfinite().all(-1)
            yield ~finite.expand(self._shape(network.capacity)), BAD_FEATURES
        empty = self._factor(torch.zeros_like(network.capacity))
        yield (
            self._varies(network) & ~((empty >= 0) & empty.isfinite()),
            "has a custom delay that is negative or not finite when empty. It must be 0 or more.",
        )

    def _varies(self, network: Network) -> Tensor:
        return network.free_flow_time > 0


@dataclass(frozen=True, eq=False, repr=False)
class Wrapper(Delay):
    """A user's ``delay``, as the solvers meet it."""

    delay: Delay

    _dims: ClassVar = {"delay": 0}

    def __repr__(self) -> str:
        return repr(self.delay)


def user_code(delay: Delay) -> list[object]:
    """The parts of a delay function that the user wrote. A built-in one has none."""
    if isinstance(delay, ByType):
        parts = (*delay.delays.values(), delay.default)
        return [code for part in parts for code in user_code(part)]
    if isinstance(delay, Wrapper):
        return user_code(delay.delay)
    if isinstance(delay, ByPeriod):
        return [code for part in delay.delays for code in user_code(part)]
    if type(delay) is Custom:
        return [delay.function]
    built_in = f"{type(delay).__module__}.".startswith(f"{__package__}.")
    return [] if built_in else [delay]


def without_zero_capacity(network: Network) -> Network:
    """The network, with ∞ for a closed link's capacity of 0, if a subclass may divide by that."""
    if network.open_links is None or not _subclasses(network.delay):
        return network
    shape_of(inputs_of(network))  # so that a mismatch is told in the user's names
    usable = network.capacity.where(network.open_links | (network.capacity != 0), torch.inf)
    return with_fields(network, capacity=usable)


def _subclasses(delay: Delay) -> list[type[Delay]]:
    """The user's own classes in a delay function. Unlike a ``Custom``, they see the network."""
    return [type(code) for code in user_code(delay) if isinstance(code, Delay)]


@dataclass(frozen=True, eq=False, repr=False)
class BySample(Wrapper):
    """A user's ``delay``, shown a single sample as the user gave it: without an axis for samples.

    Attributes:
        apart: whether the samples of a batch too are shown so, one after another.
        device: that of the tensors which the function closes over, if the solve has left it.
    """

    apart: bool = False
    device: torch.device | None = None

    @staticmethod
    def around(network: Network, **fields: object) -> Network:
        """The network, with its delay in just one such wrapper, which has these fields."""
        delay = network.delay if isinstance(network.delay, BySample) else BySample(network.delay)
        return with_fields(network, delay=with_fields(delay, **fields))

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._call("time", network, flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._call("slope", network, flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._call("integral", network, flows)

    def _faults(self, network: Network) -> Iterator[Fault]:
        for shown in self._shown(network):
            for bad, fault in shown.delay._faults(shown):
                yield bad.to(network.device).expand_as(network.capacity), fault

    def _varies(self, network: Network) -> Tensor:
        masks = [x.delay._varies(x).expand_as(x.capacity) for x in self._shown(network)]
        return torch.stack(masks).to(network.device).view(network.capacity.shape)

    def _call(self, method: str, network: Network, flows: Tensor) -> Tensor:
        """Any dimensions of the ``flows`` before those of the samples are passed on."""

        def call(shown: Network, flows: Tensor) -> Tensor:
            values = getattr(shown.delay, method)(shown, flows.to(device=self.device))
            return values.to(flows.device)

        shown, batch = self._shown(network), network.capacity.shape[:-1]
        if not self._splits(network):
            return call(shown[0], flows)
        flows = flows.expand(broadcast(flows.shape, network.capacity.shape))
        rows = flows.flatten(-1 - len(batch), -2).unbind(-2)
        values = [call(x, row).expand_as(row) for x, row in zip(shown, rows, strict=True)]
        return torch.stack(values, -2).unflatten(-2, batch)

    def _splits(self, network: Network) -> bool:
        batch = network.capacity.shape[:-1]
        return batch == (1,) or (self.apart and len(batch) > 0)

    def _shown(self, network: Network) -> list[Network]:
        """The network of each call, with the user's own delay."""
        shown = [with_fields(network, delay=self.delay)]
        if self._splits(network):
            shown = [_samples(shown[0], index) for index in np.ndindex(network.capacity.shape[:-1])]
        return shown if self.device is None else [x.to(self.device) for x in shown]


def takes_batches(network: Network, flows: Tensor | None = None) -> bool:
    """Whether a user's delay gives each sample its times alone, at ``flows`` or on trials."""
    together, apart = (BySample.around(network, apart=x).delay for x in (False, True))
    # A subclass may have a slope and an integral of its own.
    subclasses = _subclasses(network.delay)
    methods = [
        name
        for name in ("slope", "integral")
        if any(getattr(kind, name) is not getattr(Delay, name) for kind in subclasses)
    ]
    loads = _trial_loads(network) if flows is None else [flows]
    try:
        for name, load in itertools.product(("time", *methods), loads):
            whole, each = (getattr(delay, name)(network, load) for delay in (together, apart))
            if whole.shape != each.shape or not whole.allclose(each, ALIKE, 0.0, equal_nan=True):
                return False
    except Exception:  # if it fails on a sample alone too, the solve will say so
        return False
    return True


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate(Wrapper):
    """``delay``, but level where it falls, and a straight line from a knee below each pole.

    Attributes:
        peaks: the flows and the times of the local maxima, ``[samples, 2, peaks, links]``.
        knee, knee_slope: the flow at which each line starts, or ∞, and its slope,
            ``[samples, links]``.
    """

    peaks: Tensor
    knee: Tensor
    knee_slope: Tensor

    _dims: ClassVar = {"delay": 0, "peaks": 3, "knee": 1, "knee_slope": 1}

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
        peak_flows, peak_times = self.peaks.to(flows).unbind(-3)
        return peak_times.where(flows[..., None, :] > peak_flows, 0.0).amax(-2)

    def _up_to_knee(self, flows: Tensor) -> Tensor:
        return flows.clamp(max=self.knee.to(flows))

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(network)


def scan(network: Network, most: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's first pole up to a flow of ``most``, or ∞, and its ``Surrogate.peaks``.

    The time is taken on a grid of flows. Wherever it begins to fall, the maximum is located, and
    found to be either a pole or a mere peak. A flow beyond which the time is not finite counts as
    a pole. The scan's end counts as a peak. Samples with the same curves share one scan.

    Args:
        most: ``[samples, links]``.
    """
    samples, scale = len(most), _flow_scale(network)
    # The steps are even below capacity, and grow geometrically beyond it.
    reach = (most / scale).asinh()
    # A shared grid must be as long as any sample's own, and as fine.
    stretch = (reach.amax(0) / reach.amin(0)).max().item()
    steps = SCAN_STEPS
    if samples > 1 and stretch < samples and _share_curves(network):
        network, scale, reach = _samples(network, slice(1)), scale[:1], reach.amax(0, keepdim=True)
        steps = math.ceil(SCAN_STEPS * stretch)
    shares = torch.linspace(0, 1, steps + 1, dtype=most.dtype, device=most.device)
    grid = scale * (shares[:, None, None] * reach).sinh()
    times = _times_on(network, grid) if samples == 1 else _times_in_batches(network, grid)
    pole, peaks = _poles_and_peaks(network, grid, times)
    return pole.expand_as(most), peaks.expand(samples, -1, -1, -1)


def _poles_and_peaks(network: Network, grid: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Those that the ``times`` on a ``grid`` of flows show, both ``[points, samples, links]``."""
    end = torch.stack([grid[len(times) - 1], times[-1]], 1)
    falls = torch.zeros_like(times, dtype=torch.bool)
    falls[:-1] = times[1:] < times[:-1] * (1 - NOISE)
    fell_before, ends_after = falls.roll(1, 0), times.roll(-1, 0).isinf()
    tops = falls & (~fell_before | ends_after)

    pole, peaks = torch.full_like(grid[0], torch.inf), [end]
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
        peaks.append(torch.stack([low.where(found, torch.inf), time], 1))
    return pole, torch.stack(peaks, 2)


def coupled_link(network: Network, flows: Tensor | None = None) -> int | None:
    """A link whose time depends on another's flow in some sample, near ``flows`` or on trials."""
    if flows is None and _share_curves(network):
        network = _samples(network, slice(1))
    trials = _trial_loads(network)
    loads = trials if flows is None else [flows]
    links = torch.arange(network.num_links, device=network.device)
    # Any two links differ in some bit of their numbers. So among these halves of the network is
    # one that holds the first link and not the second.
    bits = range((len(links) - 1).bit_length())
    halves = [(links >> bit) & 1 == side for bit in bits for side in (0, 1)]
    with contextlib.suppress(Exception):  # the function may refuse flows that no solve meets
        for load in loads:
            times = _time(network, load)
            other_load = (load / 2).where(load > 0, trials[0] / 1000)
            for kept in halves:
                new_times = _time(network, load.where(kept, other_load))
                affected = kept & ~new_times.isclose(times, rtol=1e-10, atol=0.0)
                if affected.any():
                    return int(affected.nonzero()[0, -1])
    return None


def _samples(network: Network, index: Index | slice | Tensor) -> Network:
    """Part of a network in which every tensor has the dimensions of the batch."""
    return mapped(network, lambda found: found.tensor[index] if found.batch else found.tensor)


def _share_curves(network: Network) -> bool:
    """Whether all samples are known to have the same times at the same flows."""
    may_read_all = bool(_subclasses(network.delay))
    read = [x for x in inputs_of(network) if x.batch and (may_read_all or x.name in CURVE_INPUTS)]
    return all(found.tensor.stride(0) == 0 for found in read)


def _trial_loads(network: Network) -> list[Tensor]:
    """Flows up to capacity, and up to four times it."""
    scale = _flow_scale(network)
    # Multiples of the golden ratio give every link of every sample another share of its capacity.
    numbers = torch.arange(1, scale.numel() + 1, dtype=scale.dtype, device=scale.device)
    trial = scale * (numbers.view(scale.shape) * (1 - GOLDEN_SECTION) % 1)
    return [trial, 4 * trial]


def _times_on(network: Network, grid: Tensor) -> Tensor:
    """The times at as many of the flows ``[points, 1, links]`` as the function takes."""
    times = []
    with contextlib.suppress(Exception):  # the function may refuse flows that no solve meets
        for flows in grid:
            times.append(_time(network, flows))
    return torch.stack(times)


def _times_in_batches(network: Network, grid: Tensor) -> Tensor:
    """The times at the flows ``[points, samples, links]``. A call may take several points."""
    _, samples, links = grid.shape
    times = []
    try:
        for flows in grid.split(max(SCAN_ENTRIES // (samples * links), 1)):
            rows = torch.arange(samples, device=grid.device).repeat(len(flows))
            repeated = network if len(flows) == 1 else _samples(network, rows)
            times.append(_time(repeated, flows.flatten(0, 1)).view_as(flows))
    except Exception:
        # The other samples' scans must not end here. A piece that is refused is halved.
        raise InputError("The custom delay refuses the largest flows of some sample.") from None
    return torch.cat(times)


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

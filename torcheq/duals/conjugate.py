"""The links' side of the dual: the conjugate σ*, its slope, and its proximal step.

A link's time τ(f) rises with its flow, and σ is its integral. The conjugate is

    σ*(t) = max over f ≥ 0 of  t f − σ(f).

Its slope is the flow f(t) at which the link takes the time t, so that σ*(t) = t f(t) − σ(f(t)). The
proximal step from t with step size a is the time τ(f) at the flow that solves τ(f) + a f = t.

BPR and hard capacities have formulas for these. Any other delay function is inverted by bisection.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from ..delays import BPR, HardCapacity
from ..delays.delay import usable_capacity
from ..numerics.linalg import tangent
from ..problem import Congestion

Step = Tensor | float  # a tensor is ``[samples, 1]``

# Bisection looks for the logarithm of a flow, over that of all trips, in this range.
LEAST_LOG_FLOW = -48.0
MOST_LOG_FLOW = 12.0
BISECTIONS = 52
NEWTON_STEPS = 6  # of BPR's proximal step


def conjugate(congestion: Congestion, trips: Tensor | float) -> Conjugate:
    """σ* for these links, in closed form where there is one. ``trips`` is the scale of flows."""
    network = congestion.network
    has_background = network.background.is_meta or bool(network.background.any())
    congestion = replace(congestion, has_background=has_background)
    if isinstance(network.delay, HardCapacity):
        return _Queue(congestion, trips)
    if type(network.delay) is BPR and not (congestion.system_optimum and has_background):
        return _Power(congestion, trips)
    return Conjugate(congestion, trips)


class Conjugate:
    """σ* for any delay function, by bisection. Make one with :func:`conjugate`.

    Attributes:
        lowest: each link's time without assigned flow, t̄ in the paper.
        varies: the links that may take longer. On the others σ* is infinite above ``lowest``.
    """

    def __init__(self, congestion: Congestion, trips: Tensor | float) -> None:
        self.congestion = congestion
        self.trips = trips
        self.lowest = _lowest(congestion).detach()
        self.varies = congestion.network.capacity.isfinite() & self._responds()
        self._followed: Congestion | None = None

    def following(self, congestion: Congestion) -> Self:
        """The same σ*, ``lowest`` and projection, with derivatives in these equal links too."""
        new = copy.copy(self)
        new._followed = congestion
        new.lowest = self.lowest + tangent(_lowest(congestion))
        return new

    def __call__(self, times: Tensor) -> Tensor:
        """σ* of each link, with two derivatives in every mode: in t, the flow and 1 / τ′."""
        flows = self.flow_at(times.detach()).detach()
        slope = self.congestion.slope(flows).detach()
        links = self._followed or self.congestion
        # The flow is held constant, which gives the first derivatives. This term is 0, and adds the
        # second: those of the quadratic model of σ* around the present time.
        excess = tangent(times - links.perceived(flows) if self._followed else times)
        curvature = excess.square() / (2 * slope.where((flows > 0) & (slope > 0), torch.inf))
        return flows * times - links.integral(flows) + curvature

    def project(self, times: Tensor) -> Tensor:
        """The nearest times at which σ* is finite and none is below ``lowest``."""
        if self._followed:  # a time that rests on its bound rises with it
            times = times + tangent(self.lowest) * (times == self.lowest)
        return torch.where(~self.varies | (times < self.lowest), self.lowest, times)

    def flow_at(self, times: Tensor) -> Tensor:
        """The flow at which each link takes this time, f(t)."""
        return torch.where(self.varies & (times > self.lowest), self._flow_at(times), 0.0)

    def prox(self, times: Tensor, step: Step) -> Tensor:
        """argmin over t ≥ t̄ of σ*(t) + (t − times)² / (2·step)."""
        return self.project(torch.where(times > self.lowest, self._prox(times, step), times))

    def _responds(self) -> Tensor:
        network = self.congestion.network
        return network.delay._varies(network)

    def _flow_at(self, times: Tensor) -> Tensor:
        return self._root(times, 0.0)

    def _prox(self, times: Tensor, step: Step) -> Tensor:
        return times - step * self._root(times, step)

    @torch.no_grad()
    def _root(self, times: Tensor, step: Step) -> Tensor:
        """The flow at which time + step·flow = ``times``, by bisection in its logarithm."""
        trips = torch.ones_like(times + self.lowest.detach()) * self.trips
        # On a link of tiny capacity the range reaches further down.
        tiny = math.exp(LEAST_LOG_FLOW / 2) * usable_capacity(self.congestion.network)
        flows = (math.exp(LEAST_LOG_FLOW) * trips).minimum(tiny)
        width = MOST_LOG_FLOW + trips.log() - flows.log()
        for _ in range(BISECTIONS):
            width = width / 2
            more = flows * width.exp()
            flows = torch.where(self.congestion.perceived(more) + step * more <= times, more, flows)
        return flows


class _Power(Conjugate):
    """BPR, where the perceived time is t̄ + rise·(flow / capacity)^β, background included."""

    def __init__(self, congestion: Congestion, trips: Tensor | float) -> None:
        super().__init__(congestion, trips)
        network = congestion.network
        rise = network.free_flow_time * network.alpha
        if congestion.system_optimum:
            rise = rise * (network.beta + 1)
        # A constant link's values are never used, but must not give NaN on the way.
        self.rise = rise.where(self.varies, 1.0)
        self.beta = network.beta.where(self.varies, 1.0)
        self.capacity = network.capacity.where(self.varies, 1.0)

    def _flow_at(self, times: Tensor) -> Tensor:
        network = self.congestion.network
        ratio = ((times - network.free_flow_time) / self.rise) ** (1 / self.beta)
        return self.capacity * ratio - network.background

    def _prox(self, times: Tensor, step: Step) -> Tensor:
        # Solve curved·x^β + straight·x = 1 for the ratio x. In ln x the logarithm of the left side
        # is convex and nearly two straight lines, so Newton's method needs only a few steps.
        network, beta = self.congestion.network, self.beta
        scale = times - network.free_flow_time + step * network.background
        curved = (self.rise / scale).log()
        straight = (step * self.capacity / scale).log()
        log_ratio = -torch.maximum(curved / beta, straight)
        for _ in range(NEWTON_STEPS):
            first = curved + beta * log_ratio
            second = straight + log_ratio
            slope = 1 + (beta - 1) * (first - second).sigmoid()
            log_ratio = log_ratio - torch.logaddexp(first, second) / slope
        return network.free_flow_time + self.rise * (beta * log_ratio).exp()


class _Queue(Conjugate):
    """Hard capacities, where σ*(t) = capacity·(t − t̄)."""

    def _responds(self) -> Tensor:
        return torch.ones_like(self.lowest, dtype=torch.bool)

    def __call__(self, times: Tensor) -> Tensor:
        return self.flow_at(times) * (times - self.lowest)

    def flow_at(self, times: Tensor) -> Tensor:
        network = (self._followed or self.congestion).network
        return torch.where(self.varies, network.capacity - network.background, 0.0)

    def _prox(self, times: Tensor, step: Step) -> Tensor:
        return times - step * self.flow_at(times)


def _lowest(congestion: Congestion) -> Tensor:
    return congestion.perceived(torch.zeros_like(congestion.network.capacity))

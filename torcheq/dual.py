"""The dual objectives, D in the paper, of a problem that has been checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .conjugate import conjugate
from .errors import InputError
from .optim.base import AcceleratedOptimizer
from .optim.precision import without_autocast
from .problem import Problem, spent
from .routing.router import Router

if TYPE_CHECKING:
    from .solvers.loop import Settings


class Loading(NamedTuple):
    """Trips ``[origins, zones]``, and flows ``[links]`` that carry them."""

    flows: Tensor
    demand: Tensor


class Dual(nn.Module):
    """What both duals share: the link times, their conjugate, and the mean of the loadings."""

    _version = 1  # of the state dict, in which torch stores it
    _in_gradient = False  # whether σ* has been differentiated since Φ was last worked out
    mean_flows: Tensor  # the running mean, and the mean of that
    mean_demand: Tensor
    averaged: Tensor

    def __init__(self, problem: Problem, settings: Settings, trips: float) -> None:
        super().__init__()
        self._exact, self._settings, self._trips = problem, settings, trips or 1.0
        self._bind(problem)
        self.times = nn.Parameter(self._conjugate.lowest.clone())
        pairs = (len(problem.origins.rows), problem.network.num_zones)
        self.register_buffer("mean_flows", self.times.new_zeros(2, len(self.times)))
        self.register_buffer("mean_demand", self.times.new_zeros(2, *pairs))
        self.register_buffer("averaged", self.times.new_zeros((), dtype=torch.int64))

    @without_autocast()
    def forward(self) -> Tensor:
        """D per trip, at the times that :meth:`project_` would leave, for each sample of those."""
        times = self._conjugate.project(self.times)
        links = self._links_term(times)
        if links.requires_grad:
            links.register_hook(lambda _: setattr(self, "_in_gradient", True))
        return self.smooth(self._skim(times)) + links

    def smooth(self, skims: Tensor | None = None) -> Tensor:
        """D without σ*, Φ in the paper. Its gradient in the times is minus the flows per trip.

        Args:
            skims: what :meth:`skims` gave, to save finding the routes again.
        """
        self._in_gradient = False
        return self._zones_term(self.skims() if skims is None else skims)

    def skims(self) -> Tensor:
        """The cost between zones at the current times, T(t), ``[zones, zones]``."""
        return self._skim(self.times)

    def blocks(self) -> list[dict[str, Any]]:
        """Parameter groups for minimising :meth:`smooth`. σ* is in the times' ``prox``."""
        return [{"params": [self.times], "prox": self._prox}]

    @torch.no_grad()
    def project_(self) -> Self:
        """Raise times that fell below free flow, and put back those that are constant."""
        self.times.copy_(self._conjugate.project(self.times))
        return self

    @torch.no_grad()
    def average_(self, optimizer: Optimizer | None = None) -> Self:
        """Add a loading to the mean that the primal point is made from. Call it after each step.

        With USTM or ACRCD that is the loading behind the step's gradient, and otherwise the
        current one. The paper takes a plain mean at the method's weights. That remembers the first
        steps and swings with the last, so here the weights favour later steps, and the running
        mean is itself averaged.
        """
        if self._problem.route_gamma is not None:
            return self  # logit flows vary smoothly, so the latest are the best
        self._require_one_sample()
        share = 1 / (self.averaged + 1).to(self.times.dtype)
        at: Callable[[Tensor], Tensor] = Tensor.detach
        if isinstance(optimizer, AcceleratedOptimizer):
            if not (own := optimizer.share(self.times)):
                return self
            share, at = share.masked_fill(self.averaged > 0, own), optimizer.probe
        share = 1 - (1 - share) ** 3
        for means, new in zip((self.mean_flows, self.mean_demand), self._load(at), strict=True):
            means[1].lerp_(means[0].lerp_(new, share), share)
        self.averaged += 1
        return self

    def _mean(self) -> Loading | None:
        """The mean of the loadings so far, in float64."""
        mean = Loading(self.mean_flows[1].double(), self.mean_demand[1].double())
        return mean if self.averaged else None

    def _require_one_sample(self) -> None:
        for name, p in self.named_parameters():
            if p.shape[:-1].numel() != 1:
                raise InputError(
                    f"{name} has shape {list(p.shape)}, but a dual keeps one primal point. Make a "
                    "dual for each sample."
                )

    def _links_term(self, times: Tensor) -> Tensor:
        """Σ σ* per trip, with two derivatives in every mode: the flow, and 1 / τ′."""
        congestion, fixed = self._problem.congestion, times.detach()
        flows = self._conjugate.flow_at(fixed)
        slope = congestion.slope(flows)
        bend = (times - fixed).square() / (2 * slope.where((flows > 0) & (slope > 0), torch.inf))
        return (flows * times - congestion.integral(flows) + bend).sum(-1) / self._trips

    def _zones_term(self, skims: Tensor) -> Tensor:
        raise NotImplementedError

    def _load(self, at: Callable[[Tensor], Tensor]) -> Loading:
        """What travellers do when each parameter ``p`` has the value ``at(p)``."""
        raise NotImplementedError

    @without_autocast()
    def _prox(self, times: Tensor, step: float) -> Tensor:
        if self._in_gradient:
            raise InputError(
                "σ* would count twice: dual() has it, and so has the prox of dual.blocks(). Step "
                "with dual.smooth, or give the optimizer dual.parameters()."
            )
        return self._conjugate.prox(times, step / self._trips)

    def _costs(self, times: Tensor) -> Tensor:
        """Any times, such as a line search may try, as costs that a route finder takes."""
        costs = times + self._problem.classes[0].fixed_cost
        return costs.masked_fill(costs < 0, 0.0).masked_fill(costs.isnan(), torch.inf)

    def _skim(self, times: Tensor) -> Tensor:
        """The skims, all NaN if some time is not finite."""
        self._in_gradient = False
        return self._router.skim(self._costs(times)) + 0 * times.detach().sum(-1)[..., None, None]

    @without_autocast()
    def _bind(self, problem: Problem) -> None:
        self._problem, self._origins = problem, problem.origins
        self._router = Router.of(problem, self._settings)
        self._conjugate = conjugate(problem.congestion, self._trips)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every ``to``, ``cuda`` and ``float`` ends here. The problem follows the parameters."""
        super()._apply(fn, recurse)
        self._bind(moved(self._exact, self.times.device, self.times.dtype))
        return self


class FixedDemandDual(Dual):
    """D(t) = −Σ d·T(t) + Σ σ*(t)."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        demand = problem.classes[0].demand
        assert demand is not None
        super().__init__(problem, settings, float(problem.origins.sum(demand.sum())))

    @property
    def _demand(self) -> Tensor:
        demand = self._problem.classes[0].demand
        assert demand is not None
        return demand

    def _zones_term(self, skims: Tensor) -> Tensor:
        return -self._origins.sum(spent(self._demand, skims).sum(-1)) / self._trips

    def _load(self, at: Callable[[Tensor], Tensor]) -> Loading:
        flows, _ = self._router.load(self._costs(at(self.times)), self._demand)
        return Loading(flows, self._demand)


class GravityDual(Dual):
    """D(t, λ, μ) = γ·logsumexp((λ + μ − T(t)) / γ) − ⟨l, λ⟩ − ⟨w, μ⟩ + Σ σ*(t)."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        totals = problem.classes[0].totals
        assert totals is not None
        super().__init__(problem, settings, float(totals.departures.sum()))
        self.origin_potentials = nn.Parameter(torch.zeros_like(totals.departures))
        self.destination_potentials = nn.Parameter(torch.zeros_like(totals.arrivals))

    def blocks(self) -> list[dict[str, Any]]:
        """Parameter groups for minimising :meth:`smooth`: the times, and the potentials.

        σ* is in the times' ``prox``. The potentials come with what ``Sinkhorn`` needs.
        """
        potentials = [self.origin_potentials, self.destination_potentials]
        block = {"params": potentials, "totals": self._shares, "gamma": float(self._gamma)}
        return [*super().blocks(), block]

    def _zones_term(self, skims: Tensor) -> Tensor:
        origins, destinations = self.origin_potentials, self.destination_potentials
        paid = (self._shares[0] * origins).sum(-1) + (self._shares[1] * destinations).sum(-1)
        return self._gamma * self._log_sum(self._logits(skims, origins, destinations)) - paid

    def _load(self, at: Callable[[Tensor], Tensor]) -> Loading:
        choice = self._router.at(self._costs(at(self.times)))
        logits = self._logits(
            choice.skims, at(self.origin_potentials), at(self.destination_potentials)
        )
        demand = self._trips * (logits - self._log_sum(logits)).exp()
        return Loading(self._origins.sum(choice.load(demand)), demand)

    def _logits(self, skims: Tensor, origins: Tensor, destinations: Tensor) -> Tensor:
        gains = (
            self._origins.own(origins)[..., None] + self._origins.shared(destinations)[..., None, :]
        )
        return ((gains - skims) / self._gamma).masked_fill(self._barred, -torch.inf)

    def _log_sum(self, logits: Tensor) -> Tensor:
        return self._origins.logsumexp(logits.logsumexp((-2, -1)))

    def _bind(self, problem: Problem) -> None:
        super()._bind(problem)
        totals = problem.classes[0].totals
        assert totals is not None
        departures, arrivals, self._gamma, _ = totals
        self._shares = [departures / self._trips, arrivals / self._trips]
        # A zone without trips is left out, or its potential would have to reach −∞.
        self._barred = ~totals.with_trips(self._origins)


def moved(problem: Problem, device: torch.device, dtype: torch.dtype) -> Problem:
    """The problem on another device or in another dtype."""

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.detach().to(device, dtype if value.is_floating_point() else value.dtype)
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(move, value))
        return value

    return dataclasses.replace(
        problem,
        network=problem.network.to(device, dtype),
        classes=tuple(map(move, problem.classes)),
        route_gamma=move(problem.route_gamma),
    )

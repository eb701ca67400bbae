"""Mode choice: a logit split between the road and other modes, beneath another demand model.

Mode k costs c_k, and the road costs its skim. The inner model Ω′ decides on the trips d by all
modes, at the log-sum

    L = −γ ln Σ exp(−c_k / γ),

and mode k gets the share exp((L − c_k) / γ) of them. With c = 0 for the road, whose cost the links
already count, that is the convex model

    Ω = Ω′(d) + Σ ⟨d_k, c_k⟩ + γ Σ d_k ln(d_k / d).

The other modes' costs are constant, so their shares among themselves are too, and a solver needs
only their sum. Trips here are ``[..., 2, origins, zones]``: by road, and by all other modes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import require_positive
from ..migration import pickled_as
from ..numerics.inputs import pytree
from ..numerics.linalg import TINY, finite, spent, tangent
from .elastic import Elastic
from .gravity import Gravity
from .model import DemandFunction, DemandModel, Jacobian, require_each, shut_utility


@pickled_as("torcheq.demand")
@pytree
@dataclass(frozen=True, eq=False)
class Modes:
    """Trips that split between the road and other modes by a logit model.

    A result's ``demand`` holds the trips by road, and its ``modes`` the others.

    Attributes:
        model: the trips by all modes: a matrix, or a :class:`Gravity` or :class:`Elastic` model,
            which responds to the log-sum of the modes' costs.
        costs: by name, each other mode's cost with any constant of its own. They broadcast to
            ``[..., zones, zones]``, and ∞ shuts the mode.
        gamma: the dispersion among modes. In a nested logit it is at most that of ``model``.
    """

    model: Tensor | Gravity | Elastic
    costs: Mapping[str, Tensor]
    gamma: float | Tensor
    _dims: ClassVar = {"model": 2, "costs": 2, "gamma": 0}


@dataclass(frozen=True, eq=False)
class ModeChoice(DemandModel):
    """:class:`Modes` as solvers see it.

    Attributes:
        model: Ω′, the model of the trips by all modes.
        names, mode_costs: the other modes, and their costs ``[..., modes, origins, zones]``.
        mode_gamma: the dispersion among modes, ``[...]``.
        routed: a mask of the pairs that have a route by road, once that is known.
    """

    model: DemandModel
    names: tuple[str, ...]
    mode_costs: Tensor
    mode_gamma: Tensor
    routed: Tensor | None = None
    off_road = True
    _dims: ClassVar = {"model": 0, "mode_costs": 3, "mode_gamma": 0, "routed": 2}

    @property
    def multipliers(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.multipliers

    @property
    def optional(self) -> bool:  # type: ignore[override]
        return self.model.optional

    @property
    def _amounts(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model._amounts

    @property
    def support(self) -> Tensor:
        return self.model.support if self.routed is None else self.model.support & self.routed

    @property
    def other_costs(self) -> Tensor:
        """The log-sum of the other modes' costs."""
        if len(self.names) == 1:
            return self.mode_costs[..., 0, :, :]
        return logit(self.mode_costs, self.mode_gamma)[0]

    def choice(self, skims: Tensor, other_costs: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log-sum of all modes' costs, and the shares of the road and of the others."""
        others = self.other_costs if other_costs is None else other_costs
        return logit(torch.stack(torch.broadcast_tensors(skims, others), -3), self.mode_gamma)

    def objective(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3, keepdim=True)
        made = trips > TINY
        shares = trips.where(made, 1.0) / total.where(made, 1.0)
        entropy_term = self.mode_gamma * (trips * shares.log()).sum((-3, -2, -1))
        paid = spent(trips[..., 1, :, :], self.other_costs).sum(-1)
        return self.model.objective(total.squeeze(-3)) + self.origins.sum(paid + entropy_term)

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        log_sums, shares = self.choice(skims)
        return self.model.trips(log_sums, *multipliers).unsqueeze(-3) * shares

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        log_sums, _ = self.choice(skims)
        return self.model.value(log_sums, *multipliers)

    def on_road(self, trips: Tensor) -> Tensor:
        return trips[..., 0, :, :]

    def modes(self, trips: Tensor) -> dict[str, Tensor]:
        _, shares = logit(self.mode_costs, self.mode_gamma)
        by_mode = trips[..., 1:, :, :] * shares
        return dict(zip(self.names, by_mode.unbind(-3), strict=True))

    def total(self) -> Tensor:
        return self.model.total()

    def violation(self, trips: Tensor) -> Tensor:
        open_modes = torch.stack([self.support, self.other_costs < torch.inf], -3)
        on_shut_modes = self.origins.sum(trips.masked_fill(open_modes, 0.0).sum((-3, -2, -1)))
        return torch.cat([self.model.violation(trips.sum(-3)), on_shut_modes[..., None]], -1)

    def function(self) -> DemandFunction:
        return _ModeChoiceFunction(self)

    def capped(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3)
        kept_share = (self.model.capped(total) / total).nan_to_num(0.0)
        return trips * kept_share.unsqueeze(-3)

    def gradient(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3)
        slopes = self._log_shares(trips, total)
        slopes[..., 1, :, :] += finite(self.other_costs)
        return slopes.add_(self.model.gradient(total).unsqueeze(-3))

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        total = trips.sum(-3)
        d_total = change.sum(-3)
        d_logs = change / trips.clamp(min=TINY) - (d_total / total.clamp(min=TINY)).unsqueeze(-3)
        d_logs = (d_logs * self.mode_gamma[..., None, None, None]).where(change != 0, 0.0)
        return d_logs + self.model.hvp(total, d_total).unsqueeze(-3)

    def inverse_hessian(self, trips: Tensor) -> Callable[[Tensor], Tensor]:
        total = trips.sum(-3, keepdim=True)
        inner = self.model.inverse_hessian(total.squeeze(-3))
        shares = trips / total.clamp(min=TINY)
        switching = trips / self.mode_gamma[..., None, None, None]

        def inverse(slopes: Tensor) -> Tensor:
            # The mean slope moves a pair's trips by all modes. The rest moves them between modes.
            mean = (shares * slopes).sum(-3, keepdim=True)
            return shares * inner(mean.squeeze(-3)).unsqueeze(-3) + switching * (slopes - mean)

        return inverse

    def block(self) -> dict[str, Any]:
        return self.model.block()

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        """The derivative of the trips by road. Given totals too, it is that of the inner model."""
        log_sums, shares = self.choice(skims)
        road, others = shares.unbind(-3)
        total = trips.sum(-3)
        inner = self.model.linearise(log_sums, total)
        switching = total * road * others / self.mode_gamma[..., None, None]

        def jacobian(d_skims: Tensor, *d_totals: Tensor) -> tuple[Tensor, ...]:
            if d_totals:
                return inner(d_skims, *d_totals)
            d_total = inner(road * d_skims)[0]  # the log-sum moves by the road's share of its cost
            return ((road * d_total).addcmul_(switching, d_skims, value=-1),)

        return jacobian

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        log_sums, shares = self.choice(skims)
        total = trips.sum(-3)
        total = total + self.model.tangent(log_sums, jacobian, total)
        return tangent(total.unsqueeze(-3) * shares)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, model=self.model.reachable(self._served(routed)))

    def rebalanced(self, routed: Tensor, stated: Self) -> Self:
        return replace(self, model=self.model.rebalanced(self._served(routed), stated.model))

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_positive(f"The gamma among modes{owner}", self.mode_gamma)
        first = self.origins.rows.start
        rule = "It must be a number, or ∞ to shut the mode."
        with self.origins.together():
            for name, costs in zip(self.names, self.mode_costs.unbind(-3), strict=True):
                label = f"The cost of {name!r}{owner}"
                require_each(label, costs, costs > -torch.inf, rule, zone_ids, first)
        model = self.model.checked(self._served(routed), zone_ids, owner)
        return replace(self, model=model, routed=routed.expand_as(self.mode_costs[..., 0, :, :]))

    def describe(self) -> dict[str, Any]:
        modes = {"modes": ", ".join(self.names), "mode_gamma": self.mode_gamma.tolist()}
        return self.model.describe() | modes

    def _served(self, routed: Tensor) -> Tensor:
        """The pairs that some mode connects."""
        return routed | (self.mode_costs != torch.inf).any(-3)

    def _log_shares(self, trips: Tensor, total: Tensor) -> Tensor:
        """γ ln(d_k / d)."""
        shares = trips / total.clamp(min=TINY).unsqueeze(-3)
        return shares.clamp_(min=TINY).log_().mul_(self.mode_gamma[..., None, None, None])


class _ModeChoiceFunction(DemandFunction):
    """Evaluates the inner model at the log-sums, and splits its trips."""

    model: ModeChoice

    def __init__(self, model: ModeChoice) -> None:
        super().__init__(model)
        self._inner = model.model.function()
        self._other_costs = model.other_costs

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims = skims
        self._log_sums, shares = self.model.choice(skims, self._other_costs)
        return shares.mul_(self._inner(self._log_sums).unsqueeze(-3))

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        self._inner.resume(earlier._inner, samples)

    @property
    def multipliers(self) -> tuple[Tensor, ...]:
        return self._inner.multipliers

    def projected(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3)
        shares = trips / total.clamp(min=TINY).unsqueeze(-3)
        return shares * self._inner.projected(total).unsqueeze(-3)

    def reduced_skims(self) -> Tensor:
        others = self._inner.reduced_skims() - finite(self._log_sums)
        return torch.stack([others + finite(self._skims), others], -3)

    def excess(self, trips: Tensor) -> Tensor:
        """That of the trips by all modes, plus γ · KL(their shares ‖ the logit's)."""
        total = trips.sum(-3)
        costs = torch.stack([self._skims, self._other_costs], -3)
        above_log_sum = costs.sub_(self._log_sums.unsqueeze(-3)).nan_to_num_(0.0, 0.0, 0.0)
        divergence = above_log_sum.add_(self.model._log_shares(trips, total)).mul_(trips)
        return self._inner.excess(total) + self.model.origins.sum(divergence.sum((-3, -2, -1)))


def logit(costs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """The log-sum of the costs ``[..., modes, origins, zones]``, and each mode's share.

    Where every mode costs ∞, so does the log-sum, and the shares are 0.
    """
    gamma = gamma[..., None, None, None]
    shut = costs.isinf()
    utilities = (costs.masked_fill(shut, 0.0) / -gamma).masked_fill(shut, shut_utility(costs))
    log_sums = utilities.logsumexp(-3, keepdim=True)
    shares = (utilities - log_sums).exp().masked_fill(shut, 0.0)
    all_shut = log_sums < shut_utility(costs) / 2
    log_sums = (log_sums.masked_fill(all_shut, 0.0) * -gamma).masked_fill(all_shut, torch.inf)
    return log_sums.squeeze(-3), shares

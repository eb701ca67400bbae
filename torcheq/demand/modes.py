"""A logit choice between the road and other modes, beneath another demand model.

The other modes' costs are constant, so their shares among themselves are too, and a solver needs
only their sum. Trips here are ``[..., 2, origins, zones]``: by road, and by all other modes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import require_positive
from ..numerics.linalg import TINY, finite, spent, tangent
from .model import DemandFunction, DemandModel, Jacobian, never, require_each


@dataclass(frozen=True, eq=False)
class ModeChoice(DemandModel):
    """Ω(d) = Ω′(Σ d_k) + Σ (⟨d_k, c_k⟩ + γ Σ d_k ln(d_k / Σ d_k)), where c is 0 for the road.

    Attributes:
        model: Ω′, the model of the trips by all modes.
        names, mode_costs: the other modes, and their costs ``[..., modes, origins, zones]``.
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

    def modes(self, trips: Tensor) -> dict[str, Tensor]:
        each = trips[..., 1:, :, :] * logit(self.mode_costs, self.mode_gamma)[1]
        return dict(zip(self.names, each.unbind(-3), strict=True))

    def capped(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3)
        return trips * (self.model.capped(total) / total).nan_to_num(0.0).unsqueeze(-3)

    def on_road(self, trips: Tensor) -> Tensor:
        return trips[..., 0, :, :]

    def objective(self, trips: Tensor) -> Tensor:
        total, made = trips.sum(-3, keepdim=True), trips > TINY
        shares = trips.where(made, 1.0) / total.where(made, 1.0)
        spread = self.mode_gamma * (trips * shares.log()).sum((-3, -2, -1))
        paid = spent(trips[..., 1, :, :], self.other_costs).sum(-1)
        return self.model.objective(total.squeeze(-3)) + self.origins.sum(paid + spread)

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        log_sums, shares = self.choice(skims)
        return self.model.trips(log_sums, *multipliers).unsqueeze(-3) * shares

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return self.model.value(self.choice(skims)[0], *multipliers)

    def total(self) -> Tensor:
        return self.model.total()

    def gradient(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3)
        slopes = self._spread(trips, total)
        slopes[..., 1, :, :] += finite(self.other_costs)
        return slopes.add_(self.model.gradient(total).unsqueeze(-3))

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        total, d_total = trips.sum(-3), change.sum(-3)
        d_logs = change / trips.clamp(min=TINY) - (d_total / total.clamp(min=TINY)).unsqueeze(-3)
        d_logs = (d_logs * self.mode_gamma[..., None, None, None]).where(change != 0, 0.0)
        return d_logs + self.model.hvp(total, d_total).unsqueeze(-3)

    def inverse_hessian(self, trips: Tensor) -> Callable[[Tensor], Tensor]:
        total = trips.sum(-3, keepdim=True)
        inner, shares = self.model.inverse_hessian(total.squeeze(-3)), trips / total.clamp(min=TINY)
        switching = trips / self.mode_gamma[..., None, None, None]

        def inverse(slopes: Tensor) -> Tensor:
            mean = (shares * slopes).sum(-3, keepdim=True)
            return shares * inner(mean.squeeze(-3)).unsqueeze(-3) + switching * (slopes - mean)

        return inverse

    def violation(self, trips: Tensor) -> Tensor:
        open_modes = torch.stack([self.support, self.other_costs < torch.inf], -3)
        astray = self.origins.sum(trips.masked_fill(open_modes, 0.0).sum((-3, -2, -1)))
        return torch.cat([self.model.violation(trips.sum(-3)), astray[..., None]], -1)

    def function(self) -> _Split:
        return _Split(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        """The derivative of the trips by road. Given more than skims, it is that of ``model``."""
        (log_sums, shares), total = self.choice(skims), trips.sum(-3)
        inner, (road, others) = self.model.linearise(log_sums, total), shares.unbind(-3)
        switching = total * road * others / self.mode_gamma[..., None, None]

        def jacobian(d_skims: Tensor, *d_totals: Tensor) -> tuple[Tensor, ...]:
            if d_totals:
                return inner(d_skims, *d_totals)
            return ((road * inner(road * d_skims)[0]).addcmul_(switching, d_skims, value=-1),)

        return jacobian

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        (log_sums, shares), total = self.choice(skims), trips.sum(-3)
        total = total + self.model.tangent(log_sums, jacobian, total)
        return tangent(total.unsqueeze(-3) * shares)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, model=self.model.reachable(self._served(routed)))

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_positive(f"The gamma among modes{owner}", self.mode_gamma)
        with self.origins.together():
            for name, costs in zip(self.names, self.mode_costs.unbind(-3), strict=True):
                need = "It must be a number, or ∞ to shut the mode."
                where = zone_ids, self.origins.rows.start
                require_each(
                    f"The cost of {name!r}{owner}", costs, costs > -torch.inf, need, *where
                )
        model = self.model.checked(self._served(routed), zone_ids, owner)
        return replace(self, model=model, routed=routed.expand_as(self.mode_costs[..., 0, :, :]))

    def block(self) -> dict[str, Any]:
        return self.model.block()

    def describe(self) -> dict[str, Any]:
        own = {"modes": ", ".join(self.names), "mode_gamma": self.mode_gamma.tolist()}
        return self.model.describe() | own

    def _served(self, routed: Tensor) -> Tensor:
        """The pairs that some mode connects."""
        return routed | (self.mode_costs != torch.inf).any(-3)

    def _spread(self, trips: Tensor, total: Tensor) -> Tensor:
        """γ ln(share)."""
        shares = trips / total.clamp(min=TINY).unsqueeze(-3)
        return shares.clamp_(min=TINY).log_().mul_(self.mode_gamma[..., None, None, None])


class _Split(DemandFunction):
    model: ModeChoice

    def __init__(self, model: ModeChoice) -> None:
        self.model, self._inner, self._others = model, model.model.function(), model.other_costs

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        self._inner.resume(earlier._inner, samples)

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims, (self._log_sums, shares) = skims, self.model.choice(skims, self._others)
        return shares.mul_(self._inner(self._log_sums).unsqueeze(-3))

    @property
    def multipliers(self) -> tuple[Tensor, ...]:
        return self._inner.multipliers

    def projected(self, trips: Tensor) -> Tensor:
        total = trips.sum(-3, keepdim=True)
        return (
            trips
            / total.clamp(min=TINY)
            * self._inner.projected(total[..., 0, :, :]).view_as(total)
        )

    def reduced_skims(self) -> Tensor:
        others = self._inner.reduced_skims() - finite(self._log_sums)
        return torch.stack([others + finite(self._skims), others], -3)

    def excess(self, trips: Tensor) -> Tensor:
        """That of the trips by all modes, plus γ · KL(their shares ‖ the logit's)."""
        total, costs = trips.sum(-3), torch.stack([self._skims, self._others], -3)
        margins = costs.sub_(self._log_sums.unsqueeze(-3)).nan_to_num_(0.0, 0.0, 0.0)
        margins = margins.add_(self.model._spread(trips, total)).mul_(trips)
        return self._inner.excess(total) + self.model.origins.sum(margins.sum((-3, -2, -1)))


def logit(costs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """The log-sum of the costs ``[..., modes, origins, zones]``, and each mode's share."""
    gamma, shut = gamma[..., None, None, None], costs.isinf()
    utilities = (costs.masked_fill(shut, 0.0) / -gamma).masked_fill(shut, never(costs))
    log_sums = utilities.logsumexp(-3, keepdim=True)
    shares = (utilities - log_sums).exp().masked_fill(shut, 0.0)
    none = log_sums < never(costs) / 2
    log_sums = (log_sums.masked_fill(none, 0.0) * -gamma).masked_fill(none, torch.inf)
    return log_sums.squeeze(-3), shares

"""Sinkhorn's method, plain and accelerated, written as an optimizer of the potentials.

The gradient in a vector of potentials is the matrix's sums less the totals that they should meet.
So scaling the rows or the columns to their totals needs only that gradient, and never the matrix.

A sweep is exact whatever came before it. Unlike USTM and ACRCD, then, the method may be given
other costs at any step, as it is inside USTM-Sinkhorn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..errors import InputError
from ..migration import pickled_as
from . import search
from .optimizer import NO_GRADIENT, RUN, Closure, ClosureOptimizer, Group, positive
from .search import assign, read_finite, total


@pickled_as("torcheq.optim")
class Sinkhorn(ClosureOptimizer):
    """Exact minimisation in each vector of potentials in turn.

    The loss must be ``γ·logsumexp((λ_i + μ_j − T_ij) / γ) − ⟨l, λ⟩ − ⟨w, μ⟩``, plus anything that
    does not depend on the potentials. One step is one sweep::

        λ ← λ − γ·ln(1 + ∇_λ / l)
        μ ← μ − γ·ln(1 + ∇_μ / w)

    Args:
        params: groups with ``gamma`` and ``totals``, which lists for each of the group's
            parameters the shares l or w that it must bring about. Other groups are held fixed,
            so ``TwoStageDual.blocks()`` serves as it is. The loss may be a sum of such terms
            over leading dimensions, with a ``gamma`` of shape ``[..., 1]``.
        accelerated: start each sweep from an extrapolated point, as in the accelerated
            alternating minimisation of Guminov, Dvurechensky, Tupitsa and Gasnikov (2021), and
            restart when that points uphill. It pays when the costs are large against γ.

    A total of 0 leaves its potential as it is, so the loss must leave that row or column out.
    """

    _common = ("accelerated",)

    def __init__(self, params: ParamsT, *, accelerated: bool = False) -> None:
        defaults = {"totals": None, "gamma": None, "prox": None, "accelerated": accelerated}
        super().__init__(params, defaults)
        if all(group["totals"] is None for group in self.param_groups):
            raise ValueError(
                "Sinkhorn needs a parameter group with totals and gamma, such as those of "
                "TwoStageDual.blocks()."
            )

    @property
    def error(self) -> float:
        """The L1 error in the totals that the last step found and corrected. It is ∞ at first."""
        return self.state.get(RUN, {}).get("error", math.inf)

    def _check_group(self, group: Group) -> None:
        totals, gamma = group["totals"], group["gamma"]
        if totals is None:
            return
        values = gamma.flatten().tolist() if isinstance(gamma, Tensor) else [gamma or 0]
        for value in values:
            positive("gamma", value)
        if [shares.shape for shares in totals] != [p.shape for p in group["params"]]:
            raise ValueError("totals must list one tensor for each parameter, of its shape.")

    def _moving(self) -> list[Group]:
        return [group for group in super()._moving() if group["totals"] is not None]

    def _check_missing(
        self, closure: Closure, loss: Tensor, found: Sequence[Tensor | None]
    ) -> None:
        raise InputError(NO_GRADIENT)  # this loss depends on every potential

    def _sides(self) -> list[_Side]:
        return [
            _Side(p, totals.to(p), _like(group["gamma"], p))
            for group in self._moving()
            for p, totals in zip(group["params"], group["totals"], strict=True)
            if p.requires_grad
        ]

    def _iterate(self, closure: Closure) -> Tensor:
        sides = self._sides()
        if self.param_groups[0]["accelerated"]:
            return self._accelerate(closure, sides)
        losses, errors = zip(*(self._balance(closure, side) for side in sides), strict=True)
        error, *_ = read_finite(total(errors), *losses)
        self.state[RUN] = {"error": error}
        return losses[0]

    def _balance(self, closure: Closure, side: _Side) -> tuple[Tensor, Tensor]:
        """Minimise in one side, and return the loss and the errors from before."""
        loss, (gradient,) = self._gradient(closure, [side.potentials])
        side.balance_(gradient)
        return loss, gradient.abs()

    def _accelerate(self, closure: Closure, sides: Sequence[_Side]) -> Tensor:
        """USTM's step, with a sweep from the probe in place of the step towards the leader.

        Distances are weighted by the totals, so that small zones move as readily as large.
        """
        parameters = [side.potentials for side in sides]
        answer = [p.clone() for p in parameters]
        run = {"lipschitz": 1.0, "mass": 0.0} | self.state.get(RUN, {})
        leader = [self.state[p]["leader"] for p in parameters] if run["mass"] else answer
        for lipschitz in search.doubling(run["lipschitz"]):
            weight = search.next_weight(run["mass"], lipschitz)
            mass = run["mass"] + weight
            assign(parameters, search.towards(answer, leader, weight / mass))
            loss, gradients = self._gradient(closure, parameters)
            pulls = [  # the gradient in that weighted metric
                side.gamma * side.relative_excess(gradient)
                for side, gradient in zip(sides, gradients, strict=True)
            ]
            sides[0].balance_(gradients[0])  # only the first side's gradient is still true
            for side in sides[1:]:
                self._balance(closure, side)
            before, after, error, steepness, uphill = read_finite(
                loss,
                self._value(closure),
                total(map(torch.abs, gradients)),
                total(map(torch.mul, gradients, pulls)),
                search.slope(gradients, answer, parameters),
            )
            # The sweep must do as well as a gradient step of length 1 / lipschitz promises.
            rounding = search.rounding(loss.dtype, before, after)
            if before - after + rounding >= steepness / (2 * lipschitz):
                break
        for p, ahead, pull in zip(parameters, leader, pulls, strict=True):
            self.state[p] = {"leader": ahead - weight * pull}
        if before - after - rounding > steepness / lipschitz:
            lipschitz /= 2
        if uphill > 0:  # momentum has led astray, so the next step starts without it
            mass = 0.0
        self.state[RUN] = {"lipschitz": lipschitz, "mass": mass, "error": error}
        return loss


class _Side(NamedTuple):
    """One vector of potentials, and the sums of the matrix that it controls."""

    potentials: Tensor
    totals: Tensor
    gamma: float | Tensor

    def relative_excess(self, gradient: Tensor) -> Tensor:
        """The share by which each sum exceeds its total. It is 0 where the total is."""
        return torch.where(self.totals > 0, gradient / self.totals, 0.0)

    def balance_(self, gradient: Tensor) -> None:
        """Move the potentials so that the sums meet their totals."""
        # A sum far below its total is lost in the gradient's rounding. A shorter step still helps.
        least = 4 * torch.finfo(gradient.dtype).eps - 1
        excess = self.relative_excess(gradient).clamp(min=least)
        self.potentials.sub_(excess.log1p() * self.gamma)


def _like(gamma: float | Tensor, parameter: Tensor) -> float | Tensor:
    return gamma.to(parameter) if isinstance(gamma, Tensor) else float(gamma)

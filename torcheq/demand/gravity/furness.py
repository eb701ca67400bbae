"""Finding the gravity model's potentials."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base import DemandFunction
from .hessian import ArrivalsHessian

if TYPE_CHECKING:
    from .model import Gravity

EXACT = 2e-14  # the relative error in a zone's arrivals that counts as none
MET = 1e-9  # the error beyond which a solve has failed,
PATIENCE = 300  # having made so many steps without gain,
ROUGH = 1e-2  # and the error that is enough on the way down to gamma
REACH = 30.0  # how far, in units of gamma, costs or potentials may move in one go
NEGLIGIBLE = 1e-130  # smaller shares are 0: their products would be subnormal, which is slow


class Furness(DemandFunction):
    """Solves for ``trips = exp((λ_i + μ_j − costs) / γ)`` with the given row and column sums.

    Each solve starts from the one before. Rows are always met exactly. Columns are met by
    Furness's (Sinkhorn's) scaling, and by damped Newton steps once that has cost as much as one of
    those would. Costs that are large against γ are approached through larger values of γ.
    """

    model: Gravity

    def __init__(self, model: Gravity) -> None:
        self.model, self.origins, self.gamma = model, model.origins, float(model.gamma)
        departures = self.origins.own(model.departures)
        self.rows, self.columns = (x.nonzero().flatten() for x in (departures, model.arrivals))
        self._departures = departures[self.rows]
        self._arrivals = model.arrivals[self.columns]
        self._barred = ~self._within(model.pairs)
        self._costs: Tensor | float = 0.0
        self._potentials = torch.zeros_like(self._arrivals)
        self._factor: ArrivalsHessian | None = None

    def resume(self, earlier: Furness) -> None:
        """Start from the latest solve of another, if the same zones have trips in both."""
        if torch.equal(self.rows, earlier.rows) and torch.equal(self.columns, earlier.columns):
            self._costs, self._potentials = earlier._costs, earlier._potentials

    def __call__(self, skims: Tensor) -> Tensor:
        """The trips, or NaN if the totals could not be met."""
        for _ in self.iterate(skims):
            pass
        return self.trips() if self.error <= MET else self.trips() * math.nan

    def iterate(self, costs: Tensor) -> Iterator[float]:
        """Balance step by step, yielding the largest relative error in any zone's arrivals."""
        before, self._costs = self._costs, self._within(costs).masked_fill(self._barred, 0.0)
        temperature, afresh = self._temperature_for(self._costs - before), False
        if temperature > self.gamma:  # potentials from far larger costs leave no digits for these
            scale = REACH * max(self._temperature_for(self._costs), self.gamma)
            afresh = not self._potentials.abs().max() < 100 * scale
        if not afresh:
            yield from self._cool(temperature, ROUGH)
        if afresh or self.error > MET:
            # Groups of zones that nearly balance among themselves can be left with potentials far
            # apart, which no small error would move in time. Follow the solution more closely.
            self._potentials, self._factor = torch.zeros_like(self._arrivals), None
            yield from self._cool(self._temperature_for(self._costs), MET / 100)

    def _temperature_for(self, change: Tensor) -> float:
        """The γ at which this change in the costs is within reach."""
        least, most = change.aminmax() if change.numel() else change.new_zeros(2)
        return float(self.origins.max(most - least)) / REACH

    def _cool(self, temperature: float, tolerance: float) -> Iterator[float]:
        """Balance at falling temperatures, down to γ."""
        while self.gamma < temperature < math.inf:
            for error in self._balance(temperature, tolerance):
                yield max(error, 1.0)  # the error belongs to another gamma
            # Where rounding has stopped one balancing, it would stop all the colder ones too.
            temperature, self._factor = temperature / 4 if self.error <= ROUGH else 0.0, None
        yield from self._balance(self.gamma, EXACT)

    def trips(self) -> Tensor:
        """The trips of the latest step."""
        return self._spread(self._current())

    def reduced_skims(self) -> Tensor:
        leaving, arriving = (self.gamma * x for x in self._exponents())
        reduced = (self._costs - leaving[:, None]).sub_(arriving)
        return self._spread(reduced.masked_fill_(self._barred, 0.0))

    def excess(self, trips: Tensor) -> Tensor:
        """γ · KL(trips ‖ the latest solution)."""
        margins = self.model.gradient(trips).add_(self.reduced_skims()).sub_(self.gamma)
        return self.origins.sum(margins.mul_(trips).sum() + self.gamma * self._departures.sum())

    @property
    def multipliers(self) -> tuple[Tensor, Tensor]:
        """λ and μ, in units of cost. They are 0 for a zone without trips."""
        leaving, arriving = (self.gamma * x for x in self._exponents())
        own = leaving.new_zeros(len(self.origins.rows)).index_copy(0, self.rows, leaving)
        zeros = torch.zeros_like(self.model.arrivals)
        return self.origins.gather(own), zeros.index_copy(0, self.columns, arriving)

    def _balance(self, temperature: float, tolerance: float) -> Iterator[float]:
        self._rebase(temperature)
        sweeps = len(self.columns) // 8 + 2 if self.origins.ranks == 1 else 10
        caution, stalled, best = 0.1, 0, math.inf
        while True:
            yield self.error
            stalled, best = (0, self.error) if self.error < 0.9 * best else (stalled + 1, best)
            if not self.error > tolerance or stalled > (5 if best < 1e-11 else PATIENCE):
                break
            if self._factor is None and (sweeps > 0 or self.error > 1e3):
                sweeps -= 1
                self._move((self._arrivals / self._arriving).log_().clamp_(-REACH, REACH))
            else:
                caution = self._newton_step(caution)
            if self._drift > REACH:
                self._rebase(temperature, self._settled())
        self._potentials = self._settled()

    def _newton_step(self, caution: float) -> float:
        """Take a step unless it harms, and return how much the next is to be damped.

        A factorisation serves for as long as it keeps cutting the error quickly.
        """
        fresh, error, scale, reach = self._factor is None, self.error, self._scale, self._reach
        if self._factor is None:
            damping = max(caution * error, 1e-13)
            self._factor = ArrivalsHessian(self._current(), self._arrivals, self.origins, damping)
        step = self._factor.solve(self._arrivals - self._arriving, tolerance=0.1)
        step = step.nan_to_num_(0.0).clamp_(-REACH, REACH)
        self._move(step)
        if self.error < 0.3 * error:
            return caution
        self._factor = None
        rise = (
            self.origins.sum(self._departures @ (self._reach / reach).log()) - self._arrivals @ step
        )
        if float(rise) < 0 or (self.error < error < 1e-4):
            return max(caution / 2, 1 / REACH)
        self._evaluate(scale)
        return 4 * caution if fresh else caution

    def _rebase(self, temperature: float, potentials: Tensor | None = None) -> None:
        """Exponentiate the costs afresh. Between these calls, steps only scale the columns."""
        self._base = self._potentials if potentials is None else potentials
        logits = (self._base - self._costs).div_(temperature).masked_fill_(self._barred, -math.inf)
        self._peaks = logits.amax(1) if logits.numel() else logits.sum(1)
        logits = logits.sub_(self._peaks[:, None]).clamp_(min=math.log(NEGLIGIBLE) - 1)
        self._kernel = torch.threshold_(logits.exp_(), NEGLIGIBLE, 0.0)
        self._temperature = temperature
        self._evaluate(torch.ones_like(self._arrivals))

    def _move(self, step: Tensor) -> None:
        self._evaluate(self._scale * step.exp())

    def _evaluate(self, scale: Tensor) -> None:
        self._scale, self._reach = scale, self._kernel @ scale
        self._arriving = scale * self.origins.sum((self._departures / self._reach) @ self._kernel)
        self.error = self._drift = 0.0
        if len(scale):
            both = torch.stack([self._arriving / self._arrivals - 1, scale.log()])
            self.error, self._drift = both.abs_().amax(1).tolist()

    def _settled(self) -> Tensor:
        return self._base + self._temperature * self._scale.log()

    def _current(self) -> Tensor:
        return (self._kernel * self._scale).mul_((self._departures / self._reach)[:, None])

    def _exponents(self) -> tuple[Tensor, Tensor]:
        """λ / γ and μ / γ."""
        return (self._departures / self._reach).log() - self._peaks, self._settled() / self.gamma

    def _within(self, matrix: Tensor) -> Tensor:
        """The rows with departures and the columns with arrivals."""
        if matrix.shape == (len(self.rows), len(self.columns)):
            return matrix
        return matrix.index_select(0, self.rows).index_select(1, self.columns)

    def _spread(self, matrix: Tensor) -> Tensor:
        if matrix.shape == self.model.pairs.shape:
            return matrix
        wide = matrix.new_zeros(len(self.rows), self.model.pairs.shape[1])
        wide.index_copy_(1, self.columns, matrix)
        return matrix.new_zeros(self.model.pairs.shape).index_copy_(0, self.rows, wide)

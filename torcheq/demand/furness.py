"""Finding the gravity model's potentials."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..numerics.linalg import TINY, conjugate_gradients, dot, times
from ..numerics.origins import Origins
from .entropy import EntropyFunction

if TYPE_CHECKING:
    from .gravity import DoublyConstrained

# Which step one sample's balancing takes next. It needs only a few numbers.

EXACT = 2e-14  # the relative error in a zone's arrivals that counts as none
MET = 1e-9  # the error beyond which a solve has failed,
PATIENCE = 300  # having made so many steps without gain,
ROUGH = 1e-2  # and the error that is enough on the way down to gamma
REACH = 30.0  # how far, in units of gamma, costs or potentials may move in one go

# Exponentiate the costs at the schedule's temperature, with the latest potentials or with none.
REBASE, RESTART = "rebase", "restart"
# Scale the columns, take a Newton step with a new factor or with the last, or take that back.
SWEEP, FACTORISE, NEWTON, UNDO = "sweep", "factorise", "newton", "undo"

Steps = Generator[str, None, None]


class Schedule:
    """One sample's way to meet its arrivals.

    It is Furness's (Sinkhorn's) scaling, and damped Newton steps once that has cost as much as one
    of those would. Costs that are large against γ are approached through larger values of γ.

    Attributes:
        temperature, damping: what the step that it has asked for is to use.
        factored: whether there is a factor that still serves.
        error, drift: the largest relative error in any zone's arrivals, and how far the potentials
            have moved since the last rebase. Whoever takes a step sets them.
    """

    def __init__(self, gamma: float, sweeps: int) -> None:
        self.gamma, self.sweeps, self.temperature = gamma, sweeps, gamma
        self.error, self.drift, self.damping, self.factored = 0.0, 0.0, 1.0, False

    @property
    def shown(self) -> float:
        """The error, which is at least 1 while it belongs to another γ."""
        return self.error if self.temperature == self.gamma else max(self.error, 1.0)

    def steps(
        self, change: float, spread: float, largest: float, rise: Callable[[], float]
    ) -> Steps:
        """The steps of one solve.

        Args:
            change, spread: the range of the change in the costs since the last, and of the costs.
            largest: the size of the potentials that the last left.
            rise: what the latest Newton step added to the dual.
        """
        # Potentials from far larger costs leave no digits for these.
        afresh = change > REACH * self.gamma and not largest < 100 * max(spread, REACH * self.gamma)
        if not afresh:
            yield from self._cool(REBASE, change / REACH, ROUGH, rise)
        if afresh or self.error > MET:
            # Groups of zones that nearly balance among themselves can be left with potentials far
            # apart, which no small error would move in time. Follow the solution more closely.
            self.factored = False
            yield from self._cool(RESTART, spread / REACH, MET / 100, rise)

    def _cool(
        self, first: str, temperature: float, tolerance: float, rise: Callable[[], float]
    ) -> Steps:
        """Balance at falling temperatures, down to γ."""
        while self.gamma < temperature < math.inf:
            self.temperature = temperature
            yield first
            yield from self._balance(tolerance, rise)
            # Where rounding has stopped one balancing, it would stop all the colder ones too.
            temperature = temperature / 4 if self.error <= ROUGH else 0.0
            first, self.factored = REBASE, False
        self.temperature = self.gamma
        yield first
        yield from self._balance(EXACT, rise)

    def _balance(self, tolerance: float, rise: Callable[[], float]) -> Steps:
        sweeps, caution, stalled, best = self.sweeps, 0.1, 0, math.inf
        while True:
            error = self.error
            stalled, best = (0, error) if error < 0.9 * best else (stalled + 1, best)
            if not error > tolerance or stalled > (5 if best < 1e-11 else PATIENCE):
                return
            if not self.factored and (sweeps > 0 or error > 1e3):
                sweeps -= 1
                yield SWEEP
            else:
                fresh, self.damping = not self.factored, max(caution * error, 1e-13)
                yield FACTORISE if fresh else NEWTON
                self.factored = self.error < 0.3 * error  # it serves while it gains quickly
                if not self.factored and (self.error < error < 1e-4 or rise() < 0):
                    caution = max(caution / 2, 1 / REACH)
                elif not self.factored:
                    caution *= 4 if fresh else 1
                    yield UNDO
            if self.drift > REACH:
                yield REBASE


# The Hessian of the gravity model's dual.


class ArrivalsHessian:
    """How a gravity solution's arrivals move with μ / γ, while λ holds the departures.

    It is a Laplacian, so singular: ``damping`` × ``arrivals`` is added to its diagonal. One process
    factorises it. Several solve by products, to a tolerance, since it is as large as the whole
    trip matrix.
    """

    def __init__(
        self, trips: Tensor, arrivals: Tensor, origins: Origins, damping: float | Tensor
    ) -> None:
        self.origins, self.root = origins, arrivals.clamp(min=TINY).sqrt()
        if origins.ranks > 1:
            self.weighted = _weighted(trips).div_(self.root)
            self.diagonal = origins.sum(trips.sum(0)) / self.root.square() + damping
        else:
            self.factor = _factor(trips, self.root, damping)

    def renew(self, samples: Tensor, trips: Tensor, damping: Tensor) -> None:
        """Factorise some samples of a batch again."""
        self.factor[samples] = _factor(trips[samples], self.root[samples], damping[samples])

    def solve(self, d_arrivals: Tensor, tolerance: float = 1e-7) -> Tensor:
        """The change in μ / γ that changes the arrivals by so much."""
        wanted = d_arrivals / self.root
        if self.origins.ranks > 1:
            return conjugate_gradients(self._times, wanted, tolerance) / self.root
        half = torch.linalg.solve_triangular(self.factor, wanted[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0] / self.root

    def _times(self, vector: Tensor) -> Tensor:
        coupled = times(self.weighted.mT, times(self.weighted, vector))
        return self.diagonal * vector - self.origins.sum(coupled)


def _weighted(trips: Tensor) -> Tensor:
    return trips / trips.sum(-1, keepdim=True).clamp_(min=TINY).sqrt_()


def _factor(trips: Tensor, root: Tensor, damping: float | Tensor) -> Tensor:
    weighted = _weighted(trips)
    hessian = weighted.mT @ weighted
    diagonal = hessian.diagonal(0, -2, -1).zero_()
    diagonal.sub_(hessian.sum(-1))
    hessian.div_(root[..., None, :]).div_(-root[..., None])
    diagonal.add_(damping)
    return torch.linalg.cholesky_ex(hessian).L


NEGLIGIBLE = 1e-130  # smaller shares are 0: their products would be subnormal, which is slow


class Furness(EntropyFunction):
    """Solves for ``trips = K exp((λ_i + μ_j − costs − U) / γ)`` with given row and column sums.

    Each solve starts from the one before. Rows are always met exactly. Each sample has its own
    :class:`Schedule` for the columns, and all take their next steps together, whatever those are.

    Attributes:
        rows, columns: the zones that send, and that receive, trips in any sample.
    """

    model: DoublyConstrained

    def __init__(self, model: DoublyConstrained) -> None:
        self.model, self.origins, self.batch = model, model.origins, model.arrivals.shape[:-1]
        self._gamma = model.gamma.to(model.arrivals).expand(self.batch)[..., None]
        departures, arrivals = self.origins.own(model.departures), model.arrivals
        self.rows, self.columns = map(_occupied, (departures, arrivals))
        self._departures, self._arrivals = (
            x if len(zones) == x.shape[-1] else x.index_select(-1, zones)
            for x, zones in ((departures, self.rows), (arrivals, self.columns))
        )
        self._barred = ~self._within(model.support if self.batch else model.pairs)
        # Ones for the zones that are empty in some samples only, to keep their 0 / 0 away.
        self._empty: list[Tensor] = []
        if self.batch and not self._departures.all() & self._arrivals.all():
            self._empty = [(x == 0).to(x.dtype) for x in (self._departures, self._arrivals)]
        sweeps = len(self.columns) // 8 + 2 if self.origins.ranks == 1 else 10
        self._schedules = [Schedule(gamma, sweeps) for gamma in self._gamma.flatten().tolist()]
        self._offsets = None if (offsets := model.offsets) is None else self._within(offsets)
        self._costs: Any = None  # those of the latest solve, with the offsets
        self._base = self._temperature = torch.zeros_like(self._arrivals)
        self._scale = torch.ones_like(self._arrivals)
        self._factor: ArrivalsHessian | None = None

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        same = torch.equal(self.rows, earlier.rows) and torch.equal(self.columns, earlier.columns)
        if same and earlier._costs is not None:
            costs, potentials = earlier._costs, earlier._settled()
            if samples is not None:
                costs, potentials = (
                    (x if earlier.batch else x[None])[samples] for x in (costs, potentials)
                )
            self._costs, self._base = costs, potentials

    def __call__(self, skims: Tensor) -> Tensor:
        """The trips, or NaN for a sample whose totals could not be met."""
        for _ in self.iterate(skims):
            pass
        failed = [not schedule.error <= MET for schedule in self._schedules]
        if any(failed):
            return self.trips().masked_fill(self._each(failed, torch.bool)[..., None], math.nan)
        return self.trips()

    def iterate(self, costs: Tensor) -> Iterator[list[float]]:
        """Balance step by step, yielding each sample's largest relative error in any arrivals."""
        costs = self._within(costs)
        costs = costs if self._offsets is None else costs + self._offsets
        before, self._costs = self._costs, costs.masked_fill(self._barred, 0.0)
        starts = zip(self._schedules, self._sizes(self._costs, before), strict=True)
        rises: list[float] = []

        def rise(sample: int) -> float:
            rises[:] = rises or self._rises()
            return rises[sample]

        plans = [
            schedule.steps(change, spread, largest, functools.partial(rise, k))
            for k, (schedule, (change, spread, largest)) in enumerate(starts)
        ]
        while any(steps := [next(plan, None) for plan in plans]):
            self._take(steps)
            rises.clear()
            yield [schedule.shown for schedule in self._schedules]

    def trips(self) -> Tensor:
        """The trips of the latest step."""
        return self._spread(self._current())

    def reduced_skims(self) -> Tensor:
        leaving, arriving = self._potentials()
        reduced = (self._costs - leaving[..., None]).sub_(arriving[..., None, :])
        reduced = reduced if self._offsets is None else reduced.sub_(self._offsets)
        return self._spread(reduced.masked_fill_(self._barred, 0.0))

    @property
    def multipliers(self) -> tuple[Tensor, Tensor]:
        """λ and μ, in units of cost. They are 0 for a zone without trips."""
        leaving, arriving = self._potentials()
        own = leaving.new_zeros(*self.batch, len(self.origins.rows))
        every = arriving.new_zeros(self.model.arrivals.shape).index_copy(-1, self.columns, arriving)
        return self.origins.gather(own.index_copy(-1, self.rows, leaving)), every

    def _made(self) -> Tensor:
        return self._departures.sum(-1)

    def _sizes(self, costs: Tensor, before: Tensor | None) -> list[list[float]]:
        """For each sample, the numbers from which its schedule starts."""
        if before is None and self.origins.ranks == 1 and costs.numel():
            return [[spread, spread, 0.0] for spread in _range(costs).view(-1).tolist()]
        if costs.numel():
            change = costs if before is None else costs - before
            sizes = torch.stack(
                [_range(change), _range(costs), self._settled().abs_().amax(-1)], -1
            )
        else:
            sizes = costs.new_zeros(*self.batch, 3)
        return self.origins.max(sizes).view(-1, 3).tolist()

    def _take(self, steps: Sequence[str | None]) -> None:
        """Take each sample's step, and tell its schedule the outcome."""
        asked, scale = set(steps), self._scale

        def chosen(kinds: set[str], new: Tensor, old: Tensor) -> Tensor:
            if asked <= kinds:
                return new
            return new.where(self._each([step in kinds for step in steps], torch.bool), old)

        if UNDO in asked:
            scale = chosen({UNDO}, self._before[0], scale)
        if SWEEP in asked:
            factors = self._ratio.reciprocal().clamp_(math.exp(-REACH), math.exp(REACH))
            scale = chosen({SWEEP}, factors.mul_(self._scale), scale)
        if FACTORISE in asked:
            self._factorise([k for k, step in enumerate(steps) if step == FACTORISE])
        if (newton := {FACTORISE, NEWTON}) & asked:
            assert self._factor is not None
            step = self._factor.solve(self._arrivals - self._arriving, tolerance=0.1)
            step = step.nan_to_num_(0.0).clamp_(-REACH, REACH)
            self._before: tuple[Tensor, ...] = self._scale, self._reach, step
            scale = chosen(newton, step.exp().mul_(self._scale), scale)
        if (anew := {REBASE, RESTART}) & asked:
            self._base = chosen(anew, self._settled(), self._base)
            if RESTART in asked:
                self._base = chosen({RESTART}, torch.zeros_like(scale), self._base)
            scale = chosen(anew, torch.ones_like(scale), scale)
            self._exponentiate()
        self._evaluate(scale)

    def _factorise(self, samples: list[int]) -> None:
        dampings = [schedule.damping for schedule in self._schedules]
        damping: Any = self._each(dampings) if self.batch else dampings[0]
        if self._factor is None or len(samples) == len(dampings):
            self._factor = ArrivalsHessian(self._current(), self._arrivals, self.origins, damping)
            return
        index = torch.tensor(samples, device=damping.device)
        self._factor.renew(index, self._current(), damping)

    def _exponentiate(self) -> None:
        """Between these calls, steps only scale the columns."""
        self._temperature = self._gamma
        if any(schedule.temperature != schedule.gamma for schedule in self._schedules):
            self._temperature = self._each([schedule.temperature for schedule in self._schedules])
        logits = (self._base[..., None, :] - self._costs).div_(self._temperature[..., None])
        logits = logits.masked_fill_(self._barred, -math.inf)
        self._peaks = logits.amax(-1) if logits.numel() else logits.sum(-1)
        if self._empty:
            self._peaks.masked_fill_(self._departures == 0, 0.0)
        logits = logits.sub_(self._peaks[..., None]).clamp_(min=math.log(NEGLIGIBLE) - 1)
        self._kernel = torch.threshold_(logits.exp_(), NEGLIGIBLE, 0.0)

    def _evaluate(self, scale: Tensor) -> None:
        self._scale, self._reach = scale, self._padded(times(self._kernel, scale), 0)
        self._sent = self._departures / self._reach
        self._arriving = scale * self.origins.sum(times(self._kernel.mT, self._sent))
        self._ratio = self._padded(self._arriving, 1) / self._padded(self._arrivals, 1)
        if scale.numel():
            both = torch.stack([self._ratio - 1, scale.log()], -2).abs_().amax(-1).tolist()
            for own, numbers in zip(self._schedules, both if self.batch else [both], strict=True):
                own.error, own.drift = numbers

    def _rises(self) -> list[float]:
        _, reach, step = self._before
        rise = self.origins.sum(dot(self._departures, (self._reach / reach).log_()))
        return (rise - dot(self._arrivals, step)).view(-1).tolist()

    def _settled(self) -> Tensor:
        return self._base.addcmul(self._temperature, self._scale.log())

    def _current(self) -> Tensor:
        return (self._kernel * self._scale[..., None, :]).mul_(self._sent[..., None])

    def _potentials(self) -> tuple[Tensor, Tensor]:
        """λ and μ of the rows and the columns."""
        leaving = self._padded(self._sent, 0).log().sub_(self._peaks).mul_(self._gamma)
        arriving = self._settled()
        return leaving, arriving * (1 - self._empty[1]) if self._empty else arriving

    def _padded(self, values: Tensor, side: int) -> Tensor:
        return values + self._empty[side] if self._empty else values

    def _each(self, values: Sequence[Any], dtype: torch.dtype | None = None) -> Tensor:
        """A number for each sample, as ``[..., 1]``."""
        return self._arrivals.new_tensor(values, dtype=dtype).view(*self.batch, 1)

    def _within(self, matrix: Tensor) -> Tensor:
        if matrix.shape[-2:] == (len(self.rows), len(self.columns)):
            return matrix
        return matrix.index_select(-2, self.rows).index_select(-1, self.columns)

    def _spread(self, matrix: Tensor) -> Tensor:
        rows, columns = self.model.pairs.shape[-2:]
        if matrix.shape[-2:] == (rows, columns):
            return matrix
        wide = matrix.new_zeros(*matrix.shape[:-1], columns).index_copy_(-1, self.columns, matrix)
        return matrix.new_zeros(*self.batch, rows, columns).index_copy_(-2, self.rows, wide)


def _occupied(totals: Tensor) -> Tensor:
    return (totals if totals.dim() == 1 else (totals != 0).any(0)).nonzero().flatten()


def _range(matrix: Tensor) -> Tensor:
    least, most = matrix.aminmax() if matrix.dim() == 2 else matrix.flatten(-2).aminmax(dim=-1)
    return most - least

"""Balancing a matrix to given row and column sums, which solves the gravity model.

The task is to find potentials λ and μ for which

    d_ij = exp((λ_i + μ_j − c_ij) / γ)

has the given departures and arrivals. For any μ, the λ that meets the departures has a closed form,
so only μ is searched for. Furness's method, also called Sinkhorn's, scales each column to its
arrivals in turn. Where that is slow, damped Newton steps take over. Costs that are large against γ
are approached through larger values of γ, called temperatures.

Between exponentiations the trips are held as ``row factor × kernel × column factor``, so that a
step costs two products of a matrix with a vector.

:class:`Furness` holds the tensors of a batch and takes the steps. Which step a sample takes next
is decided by its :class:`Schedule`, from a few numbers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from ..numerics.linalg import TINY, dot, solve_symmetric, times
from ..numerics.origins import Origins
from .entropy import EntropyFunction

if TYPE_CHECKING:
    from .gravity import DoublyConstrained

# An error is the largest relative one in any zone's arrivals.
TARGET_ERROR = 2e-14
# A solve that ends with more than this has failed.
ACCEPTED_ERROR = 1e-9
# This is enough at a temperature above γ.
ANNEALING_ERROR = 1e-2
# A balancing gives up after so many steps without gain.
PATIENCE = 300
# How far costs or potentials may move in one go, in units of γ.
LARGEST_MOVE = 30.0
# Smaller entries of the kernel are 0: their products would be subnormal, which is slow.
LEAST_KERNEL_ENTRY = 1e-130
# The least that is added to the diagonal of the scaled Hessian, which is singular without it.
LEAST_DAMPING = 1e-13
# What is added in its place, in turn, where rounding still defeats the factorisation.
FALLBACK_DAMPINGS = (1e-11, 1e-9)


class Step(IntEnum):
    """What a sample does next."""

    REBASE = auto()  # exponentiate the costs again, with the latest potentials
    RESTART = auto()  # the same, with potentials of 0
    SWEEP = auto()  # scale each column to its arrivals
    FACTORISE = auto()  # take a Newton step with a new factor of the Hessian
    NEWTON = auto()  # take one with the last factor
    UNDO = auto()  # take the last Newton step back


class _NewtonStep(NamedTuple):
    """A step in μ / γ, and the state before it."""

    step: Tensor
    column_factors: Tensor
    row_sums: Tensor


class Furness(EntropyFunction):
    """Evaluates the doubly constrained gravity model. Each call starts from the one before.

    All samples take their next steps together, whatever those are.

    Attributes:
        rows, columns: the zones that send, and that receive, trips in any sample. The private
            tensors cover these alone.
    """

    model: DoublyConstrained
    _newton_step: _NewtonStep

    def __init__(self, model: DoublyConstrained) -> None:
        super().__init__(model)
        self.origins = model.origins
        self._batch = model.arrivals.shape[:-1]
        self._gamma = model.gamma.to(model.arrivals).expand(self._batch)[..., None]
        self.rows, self._departures = _occupied(self.origins.own(model.departures))
        self.columns, self._arrivals = _occupied(model.arrivals)

        # Zones that are empty in only some samples get ones added, to keep their 0 / 0 away.
        self._empty_rows = _ones_where_zero(self._departures)
        self._empty_columns = _ones_where_zero(self._arrivals)
        all_occupied = self._empty_rows is None and self._empty_columns is None
        self._barred = ~self._compressed(model.pairs if all_occupied else model.support)
        offsets = model.offsets
        self._offsets = None if offsets is None else self._compressed(offsets)

        # About as many sweeps as one Newton step costs.
        sweeps = len(self.columns) // 8 + 2 if self.origins.ranks == 1 else 10
        self._schedules = [Schedule(gamma, sweeps) for gamma in self._gamma.flatten().tolist()]
        self._costs: Tensor | None = None  # those of the latest call, with the offsets
        self._kernel_potentials = torch.zeros_like(self._arrivals)  # the μ within the kernel
        self._temperature = torch.zeros_like(self._arrivals)
        self._column_factors = torch.ones_like(self._arrivals)
        self._hessian: ArrivalsHessian | None = None

    def __call__(self, skims: Tensor) -> Tensor:
        """The trips, or NaN for a sample whose totals could not be met."""
        for _ in self.iterate(skims):
            pass
        failed = [not schedule.error <= ACCEPTED_ERROR for schedule in self._schedules]
        if not any(failed):
            return self.trips()
        return self.trips().masked_fill(self._per_sample(failed, torch.bool)[..., None], math.nan)

    def iterate(self, skims: Tensor) -> Iterator[list[float]]:
        """Balance step by step, and yield each sample's error after each."""
        costs = self._compressed(skims)
        if self._offsets is not None:
            costs = costs + self._offsets
        costs = costs.masked_fill(self._barred, 0.0)
        sizes = self._sizes(costs)
        self._costs = costs

        # Few steps need this, so it is found on demand, for all samples at once.
        dual_rises = functools.cache(self._dual_rises)

        def dual_rise(sample: int) -> float:
            return dual_rises()[sample]

        plans = [
            schedule.steps(sizes[sample], functools.partial(dual_rise, sample))
            for sample, schedule in enumerate(self._schedules)
        ]
        while any(steps := [next(plan, None) for plan in plans]):
            self._take(steps, costs)
            dual_rises.cache_clear()
            yield [schedule.reported_error for schedule in self._schedules]

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        same_rows = torch.equal(self.rows, earlier.rows)
        if earlier._costs is None or not (same_rows and torch.equal(self.columns, earlier.columns)):
            return
        costs = earlier._costs
        potentials = earlier._destination_potentials()
        if samples is not None:
            count = len(earlier._schedules)
            costs = costs.reshape(count, *costs.shape[-2:])[samples]
            potentials = potentials.reshape(count, len(self.columns))[samples]
        self._costs = costs
        self._kernel_potentials = potentials

    def trips(self) -> Tensor:
        """The trips of the latest step."""
        return self._expanded(self._compressed_trips())

    @property
    def multipliers(self) -> tuple[Tensor, Tensor]:
        """λ and μ, in units of cost. They are 0 for a zone without trips."""
        of_rows, of_columns = self._potentials()
        origins = of_rows.new_zeros(*self._batch, len(self.origins.rows))
        destinations = of_columns.new_zeros(self.model.arrivals.shape)
        return (
            self.origins.gather(origins.index_copy(-1, self.rows, of_rows)),
            destinations.index_copy(-1, self.columns, of_columns),
        )

    def reduced_skims(self) -> Tensor:
        assert self._costs is not None
        of_rows, of_columns = self._potentials()
        reduced = (self._costs - of_rows[..., None]).sub_(of_columns[..., None, :])
        if self._offsets is not None:
            reduced.sub_(self._offsets)
        return self._expanded(reduced.masked_fill_(self._barred, 0.0))

    def _total(self) -> Tensor:
        return self._departures.sum(-1)

    # The steps.

    def _take(self, steps: Sequence[Step | None], costs: Tensor) -> None:
        """Take each sample's step, or none, and tell its schedule the outcome."""
        asked = set(steps)

        def where_asked(kinds: Collection[Step | None], new: Tensor, old: Tensor) -> Tensor:
            if asked.issubset(kinds):
                return new
            return new.where(self._per_sample([step in kinds for step in steps], torch.bool), old)

        factors = self._column_factors
        if Step.UNDO in asked:
            factors = where_asked([Step.UNDO], self._newton_step.column_factors, factors)
        if Step.SWEEP in asked:
            limit = math.exp(LARGEST_MOVE)
            correction = self._arrival_ratios.reciprocal().clamp_(1 / limit, limit)
            factors = where_asked([Step.SWEEP], correction.mul_(self._column_factors), factors)
        if Step.FACTORISE in asked:
            self._factorise([k for k, step in enumerate(steps) if step is Step.FACTORISE])
        if newton := asked & {Step.FACTORISE, Step.NEWTON}:
            # A rough step will do: the schedule judges it by the error that it leaves.
            assert self._hessian is not None
            step = self._hessian.solve(self._arrivals - self._column_sums, tolerance=0.1)
            step = step.nan_to_num_(0.0).clamp_(-LARGEST_MOVE, LARGEST_MOVE)
            self._newton_step = _NewtonStep(step, self._column_factors, self._row_sums)
            factors = where_asked(newton, step.exp().mul_(self._column_factors), factors)
        if anew := asked & {Step.REBASE, Step.RESTART}:
            potentials = where_asked(anew, self._destination_potentials(), self._kernel_potentials)
            if Step.RESTART in asked:
                potentials = where_asked([Step.RESTART], torch.zeros_like(factors), potentials)
            factors = where_asked(anew, torch.ones_like(factors), factors)
            self._exponentiate(costs, potentials)
        self._evaluate(factors)

    def _exponentiate(self, costs: Tensor, potentials: Tensor) -> None:
        """Set the kernel to exp((μ − c) / temperature), with each row scaled to a peak of 1."""
        self._kernel_potentials = potentials
        self._temperature = self._gamma
        if any(schedule.temperature != schedule.gamma for schedule in self._schedules):
            temperatures = [schedule.temperature for schedule in self._schedules]
            self._temperature = self._per_sample(temperatures)
        logits = (potentials[..., None, :] - costs).div_(self._temperature[..., None])
        logits.masked_fill_(self._barred, -math.inf)
        self._row_peaks = logits.amax(-1) if logits.numel() else logits.sum(-1)
        if self._empty_rows is not None:
            self._row_peaks.masked_fill_(self._departures == 0, 0.0)
        logits.sub_(self._row_peaks[..., None]).clamp_(min=math.log(LEAST_KERNEL_ENTRY) - 1)
        self._kernel = torch.threshold_(logits.exp_(), LEAST_KERNEL_ENTRY, 0.0)

    def _evaluate(self, column_factors: Tensor) -> None:
        """Meet the departures at these factors, and see how far the arrivals are off."""
        self._column_factors = column_factors
        self._row_sums = _padded(times(self._kernel, column_factors), self._empty_rows)
        self._row_factors = self._departures / self._row_sums
        unscaled_sums = self.origins.sum(times(self._kernel.mT, self._row_factors))
        self._column_sums = column_factors * unscaled_sums
        wanted = _padded(self._arrivals, self._empty_columns)
        self._arrival_ratios = _padded(self._column_sums, self._empty_columns) / wanted
        if not column_factors.numel():
            return
        deviations = torch.stack([self._arrival_ratios - 1, column_factors.log()], -2)
        largest = deviations.abs_().amax(-1).view(-1, 2).tolist()
        for schedule, (error, drift) in zip(self._schedules, largest, strict=True):
            schedule.error = error
            schedule.drift = drift

    def _factorise(self, samples: list[int]) -> None:
        damping = self._per_sample([schedule.damping for schedule in self._schedules])
        trips = self._compressed_trips()
        if self._hessian is None or len(samples) == len(self._schedules):
            self._hessian = ArrivalsHessian(trips, self._arrivals, self.origins, damping)
        else:
            self._hessian.renew(torch.tensor(samples, device=damping.device), trips, damping)

    def _sizes(self, costs: Tensor) -> list[_Sizes]:
        """What each sample's schedule needs to know of new costs."""
        if costs.numel():
            spread = _range(costs)
            change = spread if self._costs is None else _range(costs - self._costs)
            potentials = self._destination_potentials().abs_().amax(-1)
            sizes = torch.stack([change, spread, potentials], -1)
        else:
            sizes = costs.new_zeros(*self._batch, 3)
        return [_Sizes(*row) for row in self.origins.max(sizes).view(-1, 3).tolist()]

    def _dual_rises(self) -> list[float]:
        """What the latest Newton step added to the dual objective, which is being minimised."""
        last = self._newton_step
        rise = self.origins.sum(dot(self._departures, (self._row_sums / last.row_sums).log_()))
        return (rise - dot(self._arrivals, last.step)).view(-1).tolist()

    # From the factors to trips and potentials.

    def _compressed_trips(self) -> Tensor:
        scaled_columns = self._kernel * self._column_factors[..., None, :]
        return scaled_columns.mul_(self._row_factors[..., None])

    def _destination_potentials(self) -> Tensor:
        return self._kernel_potentials.addcmul(self._temperature, self._column_factors.log())

    def _potentials(self) -> tuple[Tensor, Tensor]:
        """λ and μ of the ``rows`` and the ``columns``."""
        of_rows = _padded(self._row_factors, self._empty_rows).log()
        of_rows.sub_(self._row_peaks).mul_(self._gamma)
        of_columns = self._destination_potentials()
        if self._empty_columns is not None:
            of_columns = of_columns * (1 - self._empty_columns)
        return of_rows, of_columns

    def _per_sample(self, values: Sequence[float], dtype: torch.dtype | None = None) -> Tensor:
        """A number for each sample, as ``[..., 1]``."""
        return self._arrivals.new_tensor(values, dtype=dtype).view(*self._batch, 1)

    def _compressed(self, matrix: Tensor) -> Tensor:
        """A matrix over all zones, cut down to the ``rows`` and ``columns``."""
        if matrix.shape[-2:] == (len(self.rows), len(self.columns)):
            return matrix
        return matrix.index_select(-2, self.rows).index_select(-1, self.columns)

    def _expanded(self, matrix: Tensor) -> Tensor:
        """The inverse of :meth:`_compressed`, with zeros for the other zones."""
        height, width = self.model.pairs.shape[-2:]
        if matrix.shape[-2:] == (height, width):
            return matrix
        wide = matrix.new_zeros(*matrix.shape[:-1], width).index_copy_(-1, self.columns, matrix)
        return matrix.new_zeros(*self._batch, height, width).index_copy_(-2, self.rows, wide)


class _Sizes(NamedTuple):
    """The range of the change in the costs since the last solve, that of the costs themselves, and
    the size of the potentials that the last solve left."""

    change: float
    spread: float
    potentials: float


class Schedule:
    """Decides one sample's steps. Its methods are generators, which yield each step in turn.

    Attributes:
        sweeps: how many of Furness's steps to try before Newton's.
        temperature, damping: what the step that was yielded is to use.
        error, drift: the outcome of that step, which whoever takes it sets. The drift is how far
            μ / γ has moved since the last exponentiation.
    """

    def __init__(self, gamma: float, sweeps: int) -> None:
        self.gamma = gamma
        self.sweeps = sweeps
        self.temperature = gamma
        self.damping = 1.0
        self.error = 0.0
        self.drift = 0.0
        self._factor_serves = False

    @property
    def reported_error(self) -> float:
        """The error, which counts as at least 1 while it belongs to another temperature."""
        return self.error if self.temperature == self.gamma else max(self.error, 1.0)

    def steps(self, sizes: _Sizes, dual_rise: Callable[[], float]) -> Iterator[Step]:
        """The steps of one solve. ``dual_rise`` is asked about the latest Newton step."""
        reach = LARGEST_MOVE * self.gamma
        # Potentials that were found for far larger costs leave no digits for these.
        stale = sizes.change > reach and not sizes.potentials < 100 * max(sizes.spread, reach)
        if not stale:
            hottest = sizes.change / LARGEST_MOVE
            yield from self._anneal(Step.REBASE, hottest, ANNEALING_ERROR, dual_rise)
        if stale or self.error > ACCEPTED_ERROR:
            # Groups of zones that nearly balance among themselves can be left with potentials far
            # apart, which no small error would move in time. Follow the solution more closely.
            self._factor_serves = False
            hottest = sizes.spread / LARGEST_MOVE
            yield from self._anneal(Step.RESTART, hottest, ACCEPTED_ERROR / 100, dual_rise)

    def _anneal(
        self, opening: Step, temperature: float, tolerance: float, dual_rise: Callable[[], float]
    ) -> Iterator[Step]:
        """Balance to the ``tolerance`` at falling temperatures, and then exactly at γ."""
        while self.gamma < temperature < math.inf:
            self.temperature = temperature
            yield opening
            yield from self._balance(tolerance, dual_rise)
            # Where rounding has stopped one balancing, it would stop all the colder ones too.
            temperature = temperature / 4 if self.error <= ANNEALING_ERROR else 0.0
            opening = Step.REBASE
            self._factor_serves = False
        self.temperature = self.gamma
        yield opening
        yield from self._balance(TARGET_ERROR, dual_rise)

    def _balance(self, tolerance: float, dual_rise: Callable[[], float]) -> Iterator[Step]:
        """Step at one temperature, until the error meets the tolerance or stops falling."""
        sweeps_left = self.sweeps
        caution = 0.1  # the damping for each unit of error, as in Levenberg and Marquardt's method
        least_error = math.inf
        stalled_steps = 0
        while self.error > tolerance:
            error = self.error
            if error < 0.9 * least_error:
                least_error = error
                stalled_steps = 0
            else:
                stalled_steps += 1
            near_rounding = least_error < 1e-11
            if stalled_steps > (5 if near_rounding else PATIENCE):
                return

            far_off = error > 1e3  # beyond what a Newton step's linear model can mend
            if not self._factor_serves and (sweeps_left > 0 or far_off):
                sweeps_left -= 1
                yield Step.SWEEP
            else:
                new_factor = not self._factor_serves
                self.damping = max(caution * error, LEAST_DAMPING)
                yield Step.FACTORISE if new_factor else Step.NEWTON
                self._factor_serves = self.error < 0.3 * error
                if not self._factor_serves:
                    # Near the solution the dual's change is lost in rounding, so the error decides.
                    if self.error < error < 1e-4 or dual_rise() < 0:
                        caution = max(caution / 2, 1 / LARGEST_MOVE)
                    else:
                        caution *= 4 if new_factor else 1
                        yield Step.UNDO
            if self.drift > LARGEST_MOVE:
                yield Step.REBASE


class ArrivalsHessian:
    """How the arrivals of some trips d move with μ / γ, while λ holds their departures l:

        H = diag(Σ_i d_ij) − dᵀ diag(1 / l) d.

    It is a graph's Laplacian, so singular, and ``damping × arrivals`` is added to its diagonal. It
    is scaled by √arrivals on both sides. One process factorises it. Several solve by conjugate
    gradients, since it is as large as the whole trip matrix.
    """

    def __init__(
        self, trips: Tensor, arrivals: Tensor, origins: Origins, damping: float | Tensor
    ) -> None:
        self._origins = origins
        self._scale = arrivals.clamp(min=TINY).sqrt()
        if origins.ranks == 1:
            self._factor = _cholesky_factor(trips, self._scale, damping)
        else:
            self._weighted = _over_root_departures(trips).div_(self._scale[..., None, :])
            self._diagonal = origins.sum(trips.sum(-2)) / self._scale.square() + damping

    def renew(self, samples: Tensor, trips: Tensor, damping: Tensor) -> None:
        """Factorise some samples of a batch again."""
        scale = self._scale[samples]
        self._factor[samples] = _cholesky_factor(trips[samples], scale, damping[samples])

    def solve(self, d_arrivals: Tensor, tolerance: float = 1e-7) -> Tensor:
        """The change in μ / γ that changes the arrivals by so much."""
        wanted = d_arrivals / self._scale
        if self._origins.ranks > 1:
            # A sharded solve has no gradients, so this gives only directions to search along.
            # Whoever steps along one tests the outcome, and the best iterate will do.
            best = solve_symmetric(self._product, wanted, tolerance, verify=False).solution
            return best / self._scale
        half = torch.linalg.solve_triangular(self._factor, wanted.unsqueeze(-1), upper=False)
        whole = torch.linalg.solve_triangular(self._factor.mT, half, upper=True)
        return whole.squeeze(-1) / self._scale

    def _product(self, vector: Tensor) -> Tensor:
        coupled = times(self._weighted.mT, times(self._weighted, vector))
        return self._diagonal * vector - self._origins.sum(coupled)


def _cholesky_factor(trips: Tensor, scale: Tensor, damping: float | Tensor) -> Tensor:
    """That of the scaled and damped Hessian. A sample for which there is none gets NaN."""
    weighted = _over_root_departures(trips)
    hessian = weighted.mT @ weighted
    # A Laplacian's rows sum to 0. Finding the diagonal from that avoids a cancellation.
    diagonal = hessian.diagonal(0, -2, -1).zero_()
    diagonal.sub_(hessian.sum(-1))
    hessian.div_(scale[..., None, :]).div_(-scale[..., None])
    diagonal.add_(damping)

    # A factorisation that succeeds is backward stable, so its solves need no check of their own.
    factor, failure = torch.linalg.cholesky_ex(hessian)
    for extra in FALLBACK_DAMPINGS:
        if not failure.any():
            return factor
        diagonal.add_((failure != 0).to(diagonal.dtype)[..., None], alpha=extra)
        factor, failure = torch.linalg.cholesky_ex(hessian)
    return factor.masked_fill_((failure != 0)[..., None, None], math.nan)


def _over_root_departures(trips: Tensor) -> Tensor:
    return trips / trips.sum(-1, keepdim=True).clamp_(min=TINY).sqrt_()


def _occupied(totals: Tensor) -> tuple[Tensor, Tensor]:
    """The zones that have trips in any sample, and their totals."""
    zones = torch.atleast_2d(totals).any(0).nonzero().flatten()
    return zones, totals if len(zones) == totals.shape[-1] else totals.index_select(-1, zones)


def _ones_where_zero(totals: Tensor) -> Tensor | None:
    return None if totals.all() else (totals == 0).to(totals.dtype)


def _padded(values: Tensor, ones: Tensor | None) -> Tensor:
    return values if ones is None else values + ones


def _range(matrix: Tensor) -> Tensor:
    return matrix.amax((-2, -1)) - matrix.amin((-2, -1))

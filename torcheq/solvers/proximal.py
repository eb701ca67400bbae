"""Moving trips among the known routes, towards equal costs."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import TINY, dot
from ..numerics.origins import Origins
from ..numerics.threads import check_interrupt
from ..problem import Problem
from ..routing.device_store import DeviceRoutes, added, distinct, least, take, where
from .line_search import tensor_step_lengths

# The choices among known routes, with those that differ by the same links made as one.

SCRAMBLE = 0x2545F4914F6CDD1D  # an odd number with no pattern in its bits
FEWEST_TRIPS = 1e-100  # a pair without trips still has shares


class Choices:
    """Each *choice* splits the trips of some pairs among a few *options*.

    An option is a *detour*: a route's links, less those of its pair's route with the lowest key.
    Links are ``[samples, links]``. Tensors over links or samples are the same on every rank.

    Attributes:
        choice, sample, trips, shares: each option's choice, its sample, the trips of that choice,
            and the part of them that it takes.
    """

    def __init__(
        self, table: DeviceRoutes, demand: Tensor, going: Tensor, origins: Origins
    ) -> None:
        layout, own, self.table, self.origins = table.layout, table.columns, table, origins
        counts = added(torch.ones_like(own.pair), own.pair, demand.numel())
        several = (counts.view(table.samples, -1) > 1) & going[:, None]
        self._routes = where(take(several.flatten(), own.pair))
        pair, end, share = (take(x, self._routes) for x in (own.pair, own.end, own.share))
        user, key = pair // (layout.pairs // layout.classes), take(own.key, end)

        key = key - take(least(key, pair, len(counts)), pair)
        base = take(added(end * (key == 0), pair, len(counts)), pair)
        key = _scrambled(_scrambled(key) + user)
        of_pair = take(added(key, pair, len(counts)), pair)
        first, self._option = distinct(_scrambled(of_pair) + key)
        heads, self.choice = distinct(take(of_pair, first))
        rows, self._detour = distinct(take(key, first))
        self.count, self._detours = len(heads), len(rows)
        self.sample = take(user, first) // layout.classes

        trips = take(demand.flatten(), pair).clamp_(min=FEWEST_TRIPS)
        self.trips = added(trips, self._option, len(first))
        self.shares = added(trips * share, self._option, len(first)) / self.trips

        rows, links = take(first, rows), layout.graph.num_links
        self._row, link, self._sign = table.steps.differences(take(end, rows), take(base, rows))
        user = take(take(user, rows), self._row)
        self._own_link, self._link = user * links + link, user // layout.classes * links + link
        self._shape = table.samples, links
        self._counts = added(torch.ones_like(self.sample), self.sample, table.samples)

    def costs(self, values: Tensor, by_class: bool = False) -> Tensor:
        """The sum of the links' values along each option's detour."""
        entries = take(values.flatten(), self._own_link if by_class else self._link)
        return take(added(entries.mul_(self._sign), self._row, self._detours), self._detour)

    def flows(self, trips: Tensor, signed: bool = True) -> Tensor:
        """The transpose of :meth:`costs`: the link flows of trips that move to each option."""
        entries = take(added(trips, self._detour, self._detours), self._row)
        entries = entries.mul_(self._sign) if signed else entries
        flows = added(entries, self._link, self._shape[0] * self._shape[1])
        return self.origins.sum(flows.view(self._shape))

    def sum(self, values: Tensor) -> Tensor:
        """For each option, the sum over its choice."""
        return take(added(values, self.choice, self.count), self.choice)

    def above_least(self, values: Tensor) -> Tensor:
        """Each option's value, less the least in its choice."""
        return values - take(least(values, self.choice, self.count), self.choice)

    def total(self, values: Tensor) -> Tensor:
        """Each sample's Σ trips × value over its options."""
        return self.origins.sum(added(values * self.trips, self.sample, self._shape[0]))

    @cached_property
    def room(self) -> int:
        """The most options that a sample has."""
        return int(self._counts.max())

    @cached_property
    def seat(self) -> Tensor:
        """Each option's place in a flattened ``[samples, room]``."""
        sample, order = self.sample.sort(stable=True)
        first = take(self._counts.cumsum(0) - self._counts, sample)
        seats = sample * self.room - first + torch.arange(len(order), device=order.device)
        return seats.scatter(0, order, seats)

    def overlaps(self, root: Tensor) -> Tensor:
        """D J Dᵀ for the options' detours D, ``[samples, room, room]``, given √J."""
        samples, links = self._shape
        places = self._row * links + self._link % links
        detours = added(
            self._sign * take(root.flatten(), self._link), places, self._detours * links
        )
        rows = detours.view(-1, links).index_select(0, self._detour)
        rows = rows.new_zeros(samples * self.room, links).index_copy_(0, self.seat, rows)
        rows = rows.view(samples, self.room, links)
        return rows @ rows.mT

    def applied(self, shares: Tensor) -> DeviceRoutes:
        """The table in which the options have these shares."""
        shares = take(shares / self.sum(shares), self._option)
        return self.table.with_shares(self.table.columns.share.scatter(0, self._routes, shares))


def _scrambled(keys: Tensor) -> Tensor:
    """Other keys, whose sums share nothing with the sums of these."""
    keys = (keys ^ (keys >> 29)).add_(1).mul_(SCRAMBLE)
    return keys.bitwise_xor_(keys >> 32).mul_(SCRAMBLE)


# The linear systems of the semismooth Newton steps.

FORCING = 0.03  # the part of its residual that a solve may leave
MOST_PRODUCTS, BETWEEN_TESTS = 70, 10
FEW, DENSE = 256, 2**24  # the most options in a sample, and entries in a batch, that are factorised
RIDGE = 1e-12


class NewtonSystem:
    """I + √J Dᵀ W P D √J, solved by preconditioned conjugate gradients.

    D holds the options' detours, W their weights, and P centres a vector on each choice's free
    options. The preconditioner is the diagonal or, where options are few, nearly the inverse.

    Args:
        root: √J, ``[samples, links]``.
        weights: the trips that a unit of cost drives off each option.
    """

    def __init__(self, choices: Choices, root: Tensor, weights: Tensor) -> None:
        self.choices, self.root, self.weights = choices, root, weights
        room = choices.room
        few = 0 < room <= FEW and len(root) * room * max(room, root.shape[1]) <= DENSE
        self._overlaps = choices.overlaps(root) if few and choices.origins.ranks == 1 else None

    def solve(self, free: Tensor, wanted: Tensor) -> Tensor:
        """``free`` is 1 for the options whose shares may change, and 0 for the rest."""
        choices, root = self.choices, self.root
        part, weights = free / choices.sum(free), free * self.weights
        precondition: Callable[[Tensor], Tensor]
        if self._overlaps is None:
            diagonal = 1 + root.square() * choices.flows(weights * (1 - part), signed=False)
            precondition, between = diagonal.reciprocal().mul, BETWEEN_TESTS
        else:
            precondition, between = self._inverse(self._overlaps, part, weights.sqrt()), 1
        rest, solution, direction = wanted, torch.zeros_like(wanted), precondition(wanted)
        size = dot(rest, direction)[:, None]
        enough = FORCING**2 * size
        for step in range(1, MOST_PRODUCTS + 1):
            costs = choices.costs(root * direction)
            moved = costs.sub_(choices.sum(costs * part)).mul_(weights)
            image = direction.addcmul(root, choices.flows(moved))
            length = (size / dot(direction, image)[:, None]).nan_to_num_(0.0, 0.0, 0.0)
            solution.addcmul_(length, direction)
            scaled = precondition(rest := rest.addcmul(length, image, value=-1))
            size, before = dot(rest, scaled)[:, None], size
            direction = scaled.addcmul_(size / before.clamp(min=TINY), direction)
            if step % between == 0:  # a test waits for the device
                if not (short := size > enough).any():
                    break
                rest, direction = rest * short, direction * short
        return solution

    def _inverse(self, overlaps: Tensor, part: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """With M = √W P D √J, Woodbury's I − Mᵀ (I + M Mᵀ)⁻¹ M."""
        choices, root, seat = self.choices, self.root, self.choices.seat
        samples, room, _ = overlaps.shape
        for _ in range(2):
            rows = overlaps.reshape(-1, room).index_select(0, seat)
            means = rows.new_zeros(choices.count, room)
            means.index_add_(0, choices.choice, rows * part[:, None])
            rows.sub_(means.index_select(0, choices.choice)).mul_(scale[:, None])
            overlaps = rows.new_zeros(samples * room, room).index_copy_(0, seat, rows)
            overlaps = overlaps.view(samples, room, room).mT
        diagonal = overlaps.diagonal(0, 1, 2)
        diagonal.mul_(1 + RIDGE).add_(1)
        factor, failed = torch.linalg.cholesky_ex(overlaps)

        def inverse(rest: Tensor) -> Tensor:
            costs = choices.costs(root * rest)
            costs = added(costs.sub_(choices.sum(costs * part)).mul_(scale), seat, samples * room)
            half = torch.linalg.solve_triangular(factor, costs.view(samples, room, 1), upper=False)
            moved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
            moved = take(moved.flatten(), seat).mul_(scale)
            flows = choices.flows(moved.sub_(choices.sum(moved) * part))
            return rest.addcmul(root, flows, value=-1).where(failed[:, None] == 0, rest)

        return inverse


# One proximal Newton step in the options' shares, found through its dual over the links.

CLOSE = 0.03  # the share of the possible decrease that a step may leave
MOST_NEWTON_STEPS = 8
LEVEL = 0.3  # the part of its slope that a line search may leave
ROUNDS = 5  # of elimination in a projection


class Step(NamedTuple):
    """The changes in the shares and the flows, and the Newton steps that each sample took."""

    shares: Tensor
    flows: Tensor
    effort: Tensor


class Subproblem:
    """Minimise Σ trips (costs Δ + Δ² / 2ρ) + ½ ‖√J F(Δ)‖² over changes Δ that leave valid shares.

    F(Δ) is the change in the flows, and J holds the links' slopes. If the times rise by √J u, the
    best Δ(u) is a projection onto each choice's simplex. Semismooth Newton steps solve
    u = √J F(Δ(u)), which maximises the dual. All unknowns are changes, so no digits are lost.

    Args:
        costs: each option's, above the least in its choice.
        reach: ρ for each sample.
    """

    def __init__(
        self, choices: Choices, shares: Tensor, costs: Tensor, slopes: Tensor, reach: Tensor
    ) -> None:
        self.choices, self.shares, self.costs, self.root = choices, shares, costs, slopes.sqrt()
        self.reach, self.floor = take(reach, choices.sample), -shares
        self.system = NewtonSystem(choices, self.root, self.reach * choices.trips)

    def solve(self, going: Tensor) -> Step:
        choices, effort = self.choices, going.double()
        # The options in use will mostly stay so, which Δ(0) does not know if ρ is large.
        self.free = ((self.shares > 0) | (self.costs == 0)).double()
        level = choices.sum(self.costs * self.free) / choices.sum(self.free)
        guess = choices.flows((level - self.costs) * self.free * self.system.weights)
        self._evaluate(self._newton(self.root * guess, going))
        for _ in range(MOST_NEWTON_STEPS):
            gap = dot(self.rest, self.rest) / 2
            own = choices.total(self.change * (self.costs + self.change / (2 * self.reach)))
            dual = own + dot(self.rise, self.rest + self.rise / 2)
            going = going & (gap > -CLOSE * dual)
            if not going.any():
                break
            effort += going
            self._advance(self._newton(self.rest, going))
        return Step(self.change, self.flows, effort)

    def _advance(self, direction: Tensor) -> None:
        start = self.rise

        def slope(length: Tensor) -> Tensor:
            self._evaluate(start.addcmul(length[:, None], direction))
            return -dot(self.rest, direction)

        tensor_step_lengths(slope, -dot(self.rest, direction), LEVEL)

    def _evaluate(self, rise: Tensor) -> None:
        choices = self.choices
        costs = choices.above_least(self.costs + choices.costs(self.root * rise))
        self._project(costs.mul_(self.reach).neg_())
        self.flows = choices.flows(self.change * choices.trips)
        self.rise, self.rest = rise, self.root * self.flows - rise

    def _project(self, wish: Tensor) -> None:
        """Find the valid change that is nearest to a wish, by Michelot's elimination."""
        choices, room = self.choices, wish + self.shares
        free = room > -1  # the best option gains no more than everything
        for _ in range(ROUNDS):
            level = choices.sum(wish.where(free, self.floor)) / choices.sum(free.double())
            free &= room >= level
        self.free = free.double()
        level = choices.sum(wish.where(free, self.floor)) / choices.sum(self.free)
        self.change = (wish - level).where(free, self.floor).maximum(self.floor)

    def _newton(self, wanted: Tensor, going: Tensor) -> Tensor:
        return self.system.solve(self.free, wanted.where(going[:, None], 0.0))


MOST_STEPS = 4
EASY, HARD = 2, 5  # Newton steps, at which the reach grows and shrinks
UP, DOWN = 3.0, 0.4  # and by what factors
LEAST_REACH, MOST_REACH = 1e-3, 1e12
FIRST_FLOW = 1e-9  # as a share of the largest flow


class Balancing:
    """Proximal Newton steps, each followed by a line search on the true objective.

    Attributes:
        reach: each sample's proximal parameter ρ, times the mean cost of a trip.
    """

    def __init__(self, problem: Problem, reach: Tensor) -> None:
        self.problem, self.congestion, self.reach = problem, problem.congestion, reach
        self.fixed_costs = problem.fixed_costs

    def __call__(
        self, table: DeviceRoutes, demand: Tensor, flows: Tensor, aim: Tensor, going: Tensor
    ) -> DeviceRoutes:
        """Step until the ``going`` samples pay less than ``aim`` above their best known routes."""
        choices = Choices(table, demand, going, self.problem.origins)
        trips = self.problem.origins.sum(demand.reshape(table.samples, -1).sum(1))
        self._shape = *flows.shape[:-2], -1
        fixed_flows = (flows * self.fixed_costs.nan_to_num(posinf=0.0)).sum((-2, -1)).view(-1)
        shares, flows = choices.shares, flows.sum(-2).view(table.samples, -1)
        fixed = choices.costs(self.fixed_costs, by_class=True)
        for count in range(MOST_STEPS):
            check_interrupt()
            times = self._times(flows)
            costs = choices.above_least(fixed + choices.costs(times))
            if count and not (going := going & (choices.total(shares * costs) > aim)).any():
                break
            reach = self.reach * trips / (dot(flows, times) + fixed_flows).clamp(min=TINY)
            step = Subproblem(choices, shares, costs, self._slopes(flows, times), reach).solve(
                going
            )
            first = choices.total(step.shares * costs).where(going, 0.0)
            length = self._length(flows, times, step.flows, first)
            moved = take(length, choices.sample)
            shares = shares.addcmul(moved, step.shares).clamp_(min=0).where(moved > 0, shares)
            flows = flows.addcmul(length[:, None], step.flows.nan_to_num()).clamp_(min=0)
            easy, hard = (
                (step.effort <= EASY) & (length > 0.5),
                (step.effort > HARD) | (length < 0.1),
            )
            factor = torch.where(hard, DOWN, torch.where(easy, UP, 1.0))
            self.reach = (self.reach * factor.where(going, 1.0)).clamp_(LEAST_REACH, MOST_REACH)
        return choices.applied(shares)

    def _times(self, flows: Tensor) -> Tensor:
        return self.congestion.perceived(flows.view(self._shape)).view(flows.shape)

    def _slopes(self, flows: Tensor, times: Tensor) -> Tensor:
        """The links' slopes. An empty link with a power below 1 has that of its first trips."""
        first = flows.where(flows > 0, FIRST_FLOW * flows.amax(1, keepdim=True))
        slopes = self.congestion.slope(first.view(self._shape)).view(flows.shape)
        return slopes.nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)

    def _length(self, flows: Tensor, times: Tensor, shift: Tensor, first: Tensor) -> Tensor:
        def slope(length: Tensor) -> Tensor:
            there = self._times(flows.addcmul(length[:, None], shift).clamp_(min=0))
            return first + dot(there - times, shift)

        return tensor_step_lengths(slope, first, 0.25)

"""The search for the trips that best fit counts and a prior.

Its objective has a kink wherever a route comes into use, and flat stretches where routes that tie
hold flows away from their counts. Descent alone ends at the first of either. So it alternates with
refits at the present route shares, which need not go downhill, and which empty such routes.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from ..analysis.measures import array, part_of
from ..analysis.sites import Sites
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..inputs import as_floats, by_label
from ..models.checks.arguments import named_classes
from ..user_class import UserClass
from .held_routes import ByClass, held_routes
from .trials import StoppedShort, Trials

PATIENCE = 10  # steps or refits over which the objective must have settled
REFIT_STEPS = 20  # the shares change with the trips, so a closer refit would be wasted
NEGLIGIBLE = 1e-10  # a misfit, over the sum of the counts: flows within about 1e-5 of them
WORTH_TELLING = 0.05  # the share of the objective that a kink must withhold to count as a stall
NO_LIMITS = {"ftol": 0, "gtol": 0, "maxiter": np.inf, "maxfun": np.inf}  # we stop L-BFGS


class Trial(NamedTuple):
    objective: float
    room: float  # how much lower the objective could be, were it convex
    moves: np.ndarray
    result: Equilibrium


class Adjustment:
    """The unknowns are the *moves* 2 (√trips − √prior) of the pairs that have trips.

    They need no bounds, and the prior's term is their squared length, which suits L-BFGS.

    Attributes:
        before: the prior's equilibrium.
        best: the lowest trial so far.
        withheld: after a stall, the share of the objective that a refit promised.
    """

    def __init__(
        self,
        trials: Trials,
        prior: Any,
        sites: Mapping[str | None, Sites],
        fixed: Collection[str],
        weight: float,
        tolerance: float,
    ) -> None:
        self.trials, self.sites, self.weight, self.tolerance = trials, sites, weight, tolerance
        self.classes, network = named_classes(prior), trials.network
        self.counts = network.capacity.new_tensor(
            np.concatenate([x.counts for x in sites.values()])
        )
        with torch.no_grad():
            self.before = trials.solve(prior)  # which also checks it
        given: dict[Any, Any] = {c.name: c.demand for c in self.classes or ()} or {None: prior}
        given = {k: by_label(x, network.zone_ids) for k, x in given.items() if k not in fixed}
        self.names = [*given]
        self.prior = torch.stack([as_floats("prior", x).to(self.counts) for x in given.values()])
        self.prior, self.free = self.prior.detach(), self.prior > 0
        assigned = torch.stack([part_of(self.before, name).demand for name in self.names])
        if not assigned.sum(0).fill_diagonal_(0).any():
            raise InputError("The prior has no trips between zones, so there are none to adjust.")
        self.best = Trial(np.inf, np.inf, np.zeros(int(self.free.sum())), self.before)
        self.withheld = 0.0

    def run(self) -> None:
        first = self._try(self.best.moves)[0]
        self.before = self.best.result
        while not self._negligible(self.best.room):
            start = self.best.objective
            promised, at_kink = self._refit(), not self._descend()
            if not self._negligible(start - self.best.objective):
                continue
            if at_kink and self._negligible(first - self.best.objective):
                raise StoppedShort(
                    "no step improves on the prior. Check that the counted links' flows are "
                    "unique: their times must grow with flow."
                )
            if at_kink and promised > WORTH_TELLING * self.best.objective:
                self.withheld = promised / self.best.objective
            return

    def demand(self, moves: np.ndarray | Tensor) -> Tensor | list[UserClass]:
        """The trips, in the form that the prior has."""
        trips = self._trips(torch.as_tensor(moves, device=self.prior.device))
        if self.classes is None:
            return trips[None]
        return [dataclasses.replace(c, demand=trips.get(c.name, c.demand)) for c in self.classes]

    def _trips(self, moves: Tensor) -> dict[str | None, Tensor]:
        prior = self.prior[self.free]
        trips = self.prior.masked_scatter(self.free, prior * (1 + moves / prior.sqrt() / 2) ** 2)
        return dict(zip(self.names, trips, strict=True))

    def _objective(self, modelled: Tensor, moves: Tensor) -> Tensor:
        return _squared_geh(modelled, self.counts).sum() + self.weight * moves.square().sum()

    def _negligible(self, gain: float) -> bool:
        return gain <= self.tolerance * self.best.objective + NEGLIGIBLE * float(self.counts.sum())

    def _settled(self, values: list[float]) -> bool:
        """At a kink the gradient does not vanish, but progress does."""
        gained = min(values[:-PATIENCE], default=np.inf) - min(values)
        return self._negligible(min(self.best.room, gained))

    @torch.enable_grad()
    def _try(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient, with drivers changing route."""
        self.trials.require_another()
        moves = self.counts.new_tensor(point).requires_grad_()
        result = self.trials.solve(self.demand(moves))
        modelled = at_sites(self.sites, result)
        objective = self._objective(modelled, moves)
        self.trials.note(objective=objective.item(), rmse=rmse(array(modelled - self.counts)))
        gradient = array(torch.autograd.grad(objective, moves)[0])
        if objective < self.best.objective:
            room = gradient @ gradient / (4 * self.weight)
            self.best = Trial(objective.item(), room, point.copy(), result.detach())
        return objective.item(), gradient

    def _descend(self) -> bool:
        """L-BFGS from the best trial. Tells whether it settled, and did not end at a kink."""
        values = [self.best.objective]

        def watch(intermediate_result: OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            if self._settled(values):
                raise StopIteration

        if not self._settled(values):
            start = self.best.moves
            minimize(
                self._try, start, method="L-BFGS-B", jac=True, callback=watch, options=NO_LIMITS
            )
        return self._settled(values)

    def _refit(self) -> float:
        """Refit and assign in turn, from the best trial. Gives what the first refit promised."""
        values, moves, result, gains = [self.best.objective], self.best.moves, self.best.result, []
        while not self._settled(values) and (held := self._at_shares(result)) is not None:
            found = minimize(
                held, moves, method="L-BFGS-B", jac=True, options={"maxiter": REFIT_STEPS}
            )
            gains.append(values[-1] - found.fun)
            if self._negligible(gains[-1]):
                break
            values.append(self._try(moves := found.x)[0])
            result = self.trials.last
        return gains[0] if gains else 0.0

    def _at_shares(self, result: Equilibrium) -> Callable[[np.ndarray], Any] | None:
        """The objective and its gradient, were drivers to keep their shares of routes."""
        if (flows_of := held_routes(result)) is None:
            return None

        @torch.enable_grad()
        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            moves = self.counts.new_tensor(point).requires_grad_()
            value = self._objective(at_sites(self.sites, flows_of(self._trips(moves))), moves)
            return value.item(), array(torch.autograd.grad(value, moves)[0])

        return objective


def at_sites(sites: Mapping[str | None, Sites], flows: Equilibrium | ByClass) -> Tensor:
    """What is to be set against each count."""
    if isinstance(flows, Equilibrium):
        flows = {name: part_of(flows, name).flows for name in sites}
    return torch.cat([own.modelled(flows[name]) for name, own in sites.items()])


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _squared_geh(flows: Tensor, counts: Tensor) -> Tensor:
    """In a form whose derivative is right where both are 0."""
    both = flows + counts
    return 2 * torch.where(
        counts > 0, (flows - counts).square() / both.where(counts > 0, 1.0), flows
    )

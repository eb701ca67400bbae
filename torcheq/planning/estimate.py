"""A trip matrix adjusted to traffic counts."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from ..analysis.measures import array, geh, label_links, part_of, shaped_like
from ..analysis.validation import Sites
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..network import Network, name_link, require_network
from ..numerics.inputs import as_floats, by_label
from ..routing.device_store import host_routes
from ..routing.routes import RouteShares
from ..solving.arguments import MODELS, named_classes
from ..solving.calls import assign
from ..user_class import UserClass
from .trials import Fit, StoppedShort, Trials, fixed_classes, positive, require_derivatives
from .trip_lengths import Bands, mean_of, shortest_distances

# The flows of other trips, if each pair's drivers keep their shares of routes.

ByClass = Mapping[str | None, Tensor]  # under None, that of all traffic


def held_routes(result: Equilibrium) -> Callable[[ByClass], ByClass] | None:
    """From some classes' new trips to everyone's flows. None if the result stores no routes."""
    if (routes := host_routes(result._state)) is None:
        return None
    result = result.detach()
    names: list[str | None] = [*result.classes] or [None]
    sizes = [part.pce.item() for part in result.classes.values()] or [1.0]
    present = {name: part_of(result, name).demand for name in names}

    def flows(changed: ByClass) -> ByClass:
        trips = torch.stack([changed.get(name, present[name]) for name in names])
        each = _Loading.apply(trips.cpu(), routes).to(trips)
        return dict(zip(names, each, strict=True)) | {None: each.new_tensor(sizes) @ each}

    return flows


class _Loading(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, trips: Tensor, routes: RouteShares) -> Tensor:
        ctx.routes = routes
        return routes.load(trips.detach())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return ctx.routes.along(weights[0].contiguous()), None


# The search for the trips that best fit counts and a prior.
#
# Its objective has a kink wherever a route comes into use, and flat stretches where routes that tie
# hold flows away from their counts. Descent alone ends at the first of either. So it alternates
# with
# refits at the present route shares, which need not go downhill, and which empty such routes.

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


# How an adjustment moved the trips: their mix of classes, their ends and their lengths.


def changes(before: Equilibrium, after: Equilibrium) -> dict[str, pd.DataFrame]:
    """``Estimate.totals``, ``Estimate.trip_ends`` and ``Estimate.lengths``."""
    network, stages = before.network, {"before": before, "after": after}
    distances = shortest_distances(network)
    totals, ends = [], []
    for name in (*before.classes, None):
        label = {"class": name or ""} if before.classes else {}
        trips = {stage: part_of(result, name).demand for stage, result in stages.items()}
        sums = {stage: float(x.sum()) for stage, x in trips.items()}
        totals.append(
            label
            | {f"trips_{stage}": x for stage, x in sums.items()}
            | {f"share_{stage}": x / float(stages[stage].demand.sum()) for stage, x in sums.items()}
            | {f"mean_length_{stage}": mean_of(distances, x) for stage, x in trips.items()}
        )
        margins = {
            f"{end}_{stage}": array(x.sum(dim))
            for end, dim in (("departures", 1), ("arrivals", 0))
            for stage, x in trips.items()
        }
        ends.append(pd.DataFrame({"zone": list(network.zone_ids), **label, **margins}))
    bands = Bands.quantiles(distances, before.demand)
    return {
        "totals": pd.DataFrame(totals),
        "trip_ends": pd.concat(ends, ignore_index=True),
        "lengths": bands.table(before=before.demand, after=after.demand),
    }


_Counts = Mapping[str | None, Sites]  # by class, and under None those of all traffic


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Fit):
    """Trips adjusted to counts.

    Attributes:
        demand: the adjusted trips, as the prior was given: a matrix, or a list of user classes.
        result, prior: the equilibria of the adjusted trips, and of the prior.
        links: each ``count``, with its link, any ``class``, and the flow and GEH before and after.
        statistics: the rows ``before`` and ``after``, and the columns ``rmse``, ``mean_geh``,
            ``max_geh``, ``geh_below_5`` (a share of the counts) and ``trips``.
        totals: the ``trips``, their ``share`` and their ``mean_length``, before and after, for each
            ``class`` and lastly for all. Lengths are the shortest between zones.
        trip_ends: each ``zone``'s ``departures`` and ``arrivals``, before and after, likewise.
        lengths: the trips in each band of length, ``from`` and ``to``, before and after.
        history: ``objective`` and ``rmse`` at each solve.
        converged, failure: whether the objective settled, and if not, why not.
        stalled: whether it settled at a kink, short of the fit that unchanged routes would allow.
            That also gives a ``RuntimeWarning``.
    """

    demand: Tensor | list[UserClass]
    prior: Equilibrium
    links: pd.DataFrame
    statistics: pd.DataFrame
    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    trip_ends: pd.DataFrame = field(default_factory=pd.DataFrame)
    lengths: pd.DataFrame = field(default_factory=pd.DataFrame)
    stalled: bool = False

    def __repr__(self) -> str:
        before, after = self.statistics["rmse"]
        status = f"converged={self.converged}" + ", stalled=True" * self.stalled
        return f"Estimate(RMSE from {before:.4g} to {after:.4g}, {status})"


@torch.inference_mode(False)
def estimate(
    network: Network,
    prior: Tensor | Sequence[UserClass],
    counts: Tensor | Mapping[str | None, Tensor],
    *,
    fixed: Collection[str] = (),
    prior_weight: float = 0.1,
    tolerance: float = 1e-3,
    max_solves: int = 1000,
    strict: bool = True,
    **options: Any,
) -> Estimate:
    """Adjust a trip matrix until its equilibrium flows come close to counts.

    It minimises Σ GEH² over the counts + ``prior_weight`` · Σ 4 (√trips − √prior)² over the pairs.
    A pair's term is about its own GEH², so large pairs move further than small ones. Trips are
    never negative, and a pair without any stays so. Routes respond to each change.

    Args:
        prior: trips ``[zones, zones]``, or a list of :class:`UserClass`.
        counts: ``[links]``, NaN where there is none, as from :func:`read_counts`. They are
            compared with ``flows``: passenger cars, without the background. Or a dict of them by
            class, in its vehicles, with any counts of all traffic under None.
        fixed: the names of the classes whose trips are to stay as they are.
        prior_weight: how far to trust the prior against the counts. Smaller fits them closer.
        tolerance: stop when the gradient promises, or ten steps gain, less than this share of the
            objective.
        max_solves: stop short after so many trials.
        strict: whether stopping short raises :class:`ConvergenceError`, or returns the best trial
            with ``converged`` false.
        options: those of :func:`assign`, for each trial.
    """
    require_network(network)
    require_derivatives(network)
    given = counts if isinstance(counts, Mapping) else {None: counts}
    sites = {name: _checked_counts(network, x) for name, x in given.items()}
    if not any(map(len, sites.values())):
        raise InputError("No link has a count, so there is nothing to fit.")
    _require_matrices(prior, fixed := fixed_classes(prior, fixed))
    weight, tolerance = positive("prior_weight", prior_weight), positive("tolerance", tolerance)
    with Trials("estimation", assign, network, max_solves, options) as trials:
        search = Adjustment(trials, prior, sites, fixed, weight, tolerance)
        search.run()
    if search.withheld:
        message = (
            "The estimation stalled at a kink. On unchanged routes its objective could fall by "
            f"{search.withheld:.0%}, but drivers change route, and no step gains. The counts may "
            "disagree with the network's costs. A small route_gamma= smooths kinks."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    before, after = search.before, search.best.result
    links, statistics = _comparison(sites, before=before, after=after)
    return Estimate(
        demand=search.demand(search.best.moves),
        result=after,
        prior=before,
        links=links,
        statistics=statistics,
        history=trials.history,
        failure=trials.failure,
        stalled=bool(search.withheld),
        **changes(before, after),
    )._checked(strict)


def _checked_counts(network: Network, counts: Tensor | Sites) -> Sites:
    if isinstance(counts, Sites):
        return counts
    counts = shaped_like("counts", counts, network.tail, network.link_ids)
    for link in ((counts < 0) | counts.isinf()).nonzero()[:1].flatten().tolist():
        raise InputError(
            f"{name_link(network, link)} has the count {counts[link].item():g}. A count must be "
            "a finite number, 0 or more, or NaN where there is none."
        )
    return Sites.of(counts)


def _require_matrices(prior: Any, fixed: Collection[str]) -> None:
    adjusted = [c.demand for c in named_classes(prior) or () if c.name not in fixed] or [prior]
    if any(isinstance(trips, MODELS) for trips in adjusted):
        raise InputError("estimate adjusts matrices, not demand models. Pass a result's demand.")


def _comparison(counts: _Counts, **results: Equilibrium) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Estimate.links`` and ``Estimate.statistics``."""
    labels = label_links(results["before"].network)
    links = pd.concat(
        labels.iloc[own.links[:, 0]].assign(
            **{"two_way": own.two_way, "class": name or ""}, count=own.counts
        )
        for name, own in counts.items()
    )
    links = links.drop(columns=[name for name in ("two_way", "class") if not links[name].any()])
    statistics = {}
    for stage, result in results.items():
        flows, counted = array(at_sites(counts, result)), links["count"].to_numpy()
        links[f"flow_{stage}"] = flows
        links[f"geh_{stage}"] = errors = geh(flows, counted)
        statistics[stage] = {
            "rmse": rmse(flows - counted),
            "mean_geh": errors.mean(),
            "max_geh": errors.max(),
            "geh_below_5": np.mean(errors < 5),
            "trips": float(result.demand.sum()),
        }
    return links, pd.DataFrame(statistics).T

"""Adjusting a trip matrix to traffic counts, which is known as OD matrix estimation.

It minimises

    Σ GEH(flow, count)² + weight × Σ m²,    where m = 2 (√trips − √prior),

over the *moves* m of the pairs that have trips. Moves need no bounds, and the prior's term is their
squared length, which suits L-BFGS. The gradient is the equilibrium's, so drivers change route.

That objective has a kink wherever a route comes into use, and flat stretches where routes that tie
hold flows away from their counts. Descent alone ends at the first of either. So it alternates with
refits in which drivers keep their shares of routes. Those need not go downhill, and they empty
such routes.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from ..analysis.measures import array, geh, label_links, part_of, shaped_like, vehicles_of
from ..analysis.validation import Sites
from ..equilibrium import Equilibrium, solved_of
from ..errors import InputError, InputWarning, Option
from ..migration import pickled_as
from ..network import Network, name_link, require_network
from ..numerics.inputs import as_floats, by_label, with_fields
from ..routing.host_store import HostRoutes
from ..routing.store import RouteStore
from ..solved import Sample
from ..solving.arguments import named_classes
from ..solving.calls import assign
from ..solving.demand_arguments import MODELS
from ..solving.memory import ESTIMATION, require_matrices, require_memory, return_freed_memory
from ..user_class import UserClass
from .trials import (
    Bands,
    Fit,
    StoppedShort,
    Trials,
    fixed_classes,
    mean_of,
    positive,
    require_derivatives,
    shortest_distances,
)

# The objective has settled if it gains nothing in so many steps or refits.
SETTLING_STEPS = 10
# The steps of one refit. The shares change with the trips, so a closer one would be wasted.
REFIT_STEPS = 20
# A misfit that counts as none, over the sum of the counts. Flows are within about 1e-5 of them.
NEGLIGIBLE_MISFIT = 1e-10
# The share of the objective that a kink must withhold to count as a stall.
STALL_SHARE = 0.05
# L-BFGS remembers as many steps as fit in so many moves, between a least and a greatest number.
REMEMBERED_MOVES = 2**23
REMEMBERED_STEPS = (4, 10)
# Each warm start adds routes that tie. A trial finds its own once they have grown so much,
ROUTE_GROWTH = 1.2
FEW_NODES = 2**22  # unless their prefix trees are still this small
# L-BFGS is stopped by our own test, and by none of SciPy's.
NO_LIMITS = {"ftol": 0, "gtol": 0, "maxiter": np.inf, "maxfun": np.inf}

# Trips, flows and counts are kept by class, and those of all traffic under None.
ByClass = Mapping[str | None, Tensor]
Counts = Mapping[str | None, Sites]
# From the moves to a value and its gradient, as SciPy takes it.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class StallWarning(InputWarning, RuntimeWarning):
    """An estimation ended at a kink, short of the fit that unchanged routes would allow."""


@pickled_as("torcheq")
@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Fit):
    """Trips adjusted to counts.

    Attributes:
        demand: the adjusted trips, as the prior was given: a matrix, or a list of user classes.
        result, prior: the equilibria of the adjusted trips, and of the prior without its routes.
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
        status = f"converged={self.converged}" + (", stalled=True" if self.stalled else "")
        return f"Estimate(RMSE from {before:.4g} to {after:.4g}, {status})"


@torch.inference_mode(False)
def estimate(
    network: Network,
    prior: Tensor | Sequence[UserClass],
    counts: Tensor | Mapping[str | None, Tensor] | Counts,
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
            compared with ``vehicles``, which leaves out the background. Or a dict of them by class,
            with any counts of all traffic under None.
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
    by_class = counts if isinstance(counts, Mapping) else {None: counts}
    sites = {name: _checked_counts(network, values) for name, values in by_class.items()}
    if not any(map(len, sites.values())):
        raise InputError("No link has a count, so there is nothing to fit.")
    fixed = fixed_classes(prior, fixed)
    _require_matrices(prior, fixed)
    weight = positive("prior_weight", prior_weight)
    tolerance = positive("tolerance", tolerance)

    matrices = len(named_classes(prior) or [prior])
    require_matrices((network.num_zones,) * 2, matrices, multiple=ESTIMATION)

    with Trials("estimation", assign, network, max_solves, options) as trials:
        search = Adjustment(trials, prior, sites, fixed, weight, tolerance)
        search.run()
    if search.withheld:
        warning = StallWarning(
            "The estimation stalled at a kink. On unchanged routes its objective could fall by "
            f"{search.withheld:.0%}, but drivers change route, and no step gains. The counts may "
            "disagree with the network's costs. A small ",
            Option("route_gamma"),
            " smooths kinks.",
        )
        warnings.warn(warning, stacklevel=3)

    stages = {"before": search.before, "after": search.best.result}
    links, statistics = _fit_tables(sites, stages)
    distances = shortest_distances(search.before.network)
    bands = Bands.quantiles(distances, search.before.demand)
    return trials.outcome(
        Estimate,
        strict,
        demand=search.demand(search.best.moves),
        result=search.best.result,
        prior=search.before,
        links=links,
        statistics=statistics,
        totals=_totals(stages, distances),
        trip_ends=_trip_ends(stages),
        lengths=bands.table(**{stage: result.demand for stage, result in stages.items()}),
        stalled=bool(search.withheld),
    )


# The search.


class Trial(NamedTuple):
    """A point that was tried. ``room`` is how much lower the objective could be, were it convex."""

    objective: float
    room: float
    moves: np.ndarray
    result: Equilibrium


class Adjustment:
    """The search for the best moves, by descents and refits in turn.

    Attributes:
        prior: the trips of the classes that are adjusted, ``[classes, zones, zones]``.
        free: the places of those that have a move, in the flattened ``prior``.
        before: the prior's equilibrium, without its routes once the search has begun.
        best: the lowest trial so far.
        fresh_nodes: the size of the routes of the latest trial that found its own.
        withheld: after a stall, the share of the objective that a refit promised.
    """

    def __init__(
        self,
        trials: Trials,
        prior: Tensor | Sequence[UserClass],
        sites: Counts,
        fixed: Collection[str],
        weight: float,
        tolerance: float,
    ) -> None:
        network = trials.network
        self.trials = trials
        self.sites = sites
        self.weight = weight
        self.tolerance = tolerance
        counts = np.concatenate([counted.counts for counted in sites.values()])
        self.counts = network.capacity.new_tensor(counts)
        with torch.no_grad():
            self.before = trials.solve(prior)  # which also checks the prior
        solved = solved_of(self.before)
        require_memory(solved.problem, solved.method, multiple=ESTIMATION)

        self.classes = named_classes(prior)
        matrices: dict[str | None, object] = {None: prior}
        if self.classes is not None:
            matrices = {user.name: user.demand for user in self.classes if user.name not in fixed}
        self.names = [*matrices]
        ordered = [by_label(matrix, network.zone_ids) for matrix in matrices.values()]
        tensors = [as_floats("prior", matrix).to(self.counts) for matrix in ordered]
        self.prior = torch.stack(tensors).detach()
        self.free = (self.prior.flatten() > 0).nonzero()[:, 0]
        assigned = torch.stack([part_of(self.before, name).demand for name in self.names])
        if not assigned.sum(0).fill_diagonal_(0).any():
            raise InputError("The prior has no trips between zones, so there are none to adjust.")
        self.best = Trial(np.inf, np.inf, np.zeros(len(self.free)), self.before)
        self.fresh_nodes = _tree_nodes(self.before)
        self.withheld = 0.0

    def run(self) -> None:
        """Refit and descend in turn, until neither gains."""
        at_prior, _ = self._try(self.best.moves)
        self.before = _without_routes(self.best.result)
        while not self._is_negligible(self.best.room):
            at_start = self.best.objective
            promised = self._refit()
            at_kink = not self._descend()
            if not self._is_negligible(at_start - self.best.objective):
                continue
            if at_kink and self._is_negligible(at_prior - self.best.objective):
                raise StoppedShort(
                    "no step improves on the prior. Check that the counted links' flows are "
                    "unique: their times must grow with flow."
                )
            if at_kink and promised > STALL_SHARE * self.best.objective:
                self.withheld = promised / self.best.objective
            return

    def demand(self, moves: np.ndarray | Tensor) -> Tensor | list[UserClass]:
        """The trips, in the form that the prior has."""
        trips = self._trips(torch.as_tensor(moves, device=self.prior.device))
        if self.classes is None:
            return trips[None]
        return [replace(user, demand=trips.get(user.name, user.demand)) for user in self.classes]

    def _descend(self) -> bool:
        """L-BFGS from the best trial. Tells whether it settled, and did not end at a kink."""
        values = [self.best.objective]

        def watch(intermediate_result: OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            if self._has_settled(values):
                raise StopIteration

        if not self._has_settled(values):
            _minimised(self._try, self.best.moves, NO_LIMITS, watch)
        return self._has_settled(values)

    def _refit(self) -> float:
        """Refit and assign in turn, from the best trial. Gives what the first refit promised."""
        values = [self.best.objective]
        moves = self.best.moves
        self.trials.last = self.best.result
        promises = []
        while not self._has_settled(values):
            objective = self._at_held_shares(self.trials.last)
            if objective is None:
                break
            moves, least = _minimised(objective, moves, {"maxiter": REFIT_STEPS})
            del objective  # which holds the last trial's routes
            promises.append(values[-1] - least)
            if self._is_negligible(promises[-1]):
                break
            values.append(self._try(moves)[0])
        return promises[0] if promises else 0.0

    @torch.enable_grad()
    def _try(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient, with drivers changing route."""
        self.trials.require_another()
        # The best trial is near, and is held anyway. Any other start would be one more to hold.
        start = self.best.result
        afresh = _tree_nodes(start) > max(ROUTE_GROWTH * self.fresh_nodes, FEW_NODES)
        self.trials.last = _without_routes(start) if afresh else start
        return_freed_memory()
        moves = self.counts.new_tensor(point).requires_grad_()
        result = self.trials.solve(self.demand(moves))
        if afresh:
            self.fresh_nodes = _tree_nodes(result)
        modelled = _at_sites(self.sites, result)
        objective = self._objective(modelled, moves)
        self.trials.note(objective=objective.item(), rmse=_rmse(array(modelled - self.counts)))
        gradient = array(torch.autograd.grad(objective, moves)[0])
        self.trials.last = result = result.detach()  # which frees the derivative's factor
        if objective < self.best.objective:
            room = gradient @ gradient / (4 * self.weight)  # the prior's term curves by 2 × weight
            self.best = Trial(objective.item(), room, point.copy(), result)
        return_freed_memory()
        return objective.item(), gradient

    def _at_held_shares(self, result: Equilibrium) -> Objective | None:
        """The objective, were drivers to keep their shares of routes. None without such routes."""
        flows_of = held_routes(result)
        if flows_of is None:
            return None

        @torch.enable_grad()
        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            moves = self.counts.new_tensor(point).requires_grad_()
            value = self._objective(_at_sites(self.sites, flows_of(self._trips(moves))), moves)
            return value.item(), array(torch.autograd.grad(value, moves)[0])

        return objective

    def _trips(self, moves: Tensor) -> dict[str | None, Tensor]:
        prior = self.prior.take(self.free)
        # This is (√prior + m / 2)², in a form that gives the prior exactly where m is 0.
        trips = self.prior.put(self.free, prior * (1 + moves / prior.sqrt() / 2) ** 2)
        return dict(zip(self.names, trips, strict=True))

    def _objective(self, modelled: Tensor, moves: Tensor) -> Tensor:
        return _squared_geh(modelled, self.counts).sum() + self.weight * moves.square().sum()

    def _is_negligible(self, gain: float) -> bool:
        floor = NEGLIGIBLE_MISFIT * float(self.counts.sum())
        return gain <= self.tolerance * self.best.objective + floor

    def _has_settled(self, values: list[float]) -> bool:
        """At a kink the gradient does not vanish, but progress does."""
        gained = min(values[:-SETTLING_STEPS], default=np.inf) - min(values)
        return self._is_negligible(min(self.best.room, gained))


def _minimised(
    objective: Objective,
    start: np.ndarray,
    limits: Mapping[str, float],
    watch: Callable[[OptimizeResult], None] | None = None,
) -> tuple[np.ndarray, float]:
    """Where L-BFGS ends, and the value there. SciPy's result would keep all its workspace."""
    steps = int(np.clip(REMEMBERED_MOVES // len(start), *REMEMBERED_STEPS))
    options = {**limits, "maxcor": steps}
    found = minimize(objective, start, method="L-BFGS-B", jac=True, callback=watch, options=options)
    return found.x, found.fun


def _tree_nodes(result: Equilibrium) -> int:
    routes = solved_of(result).point.routes
    return routes.tree_sizes.item() if isinstance(routes, HostRoutes) else 0


def _without_routes(result: Equilibrium) -> Equilibrium:
    """The same result in a fraction of the memory. It makes a colder start."""
    solved = solved_of(result)
    bare = replace(solved, point=replace(solved.point, routes=None))
    return with_fields(result, _samples=(Sample(bare, 0),))


def held_routes(result: Equilibrium) -> Callable[[ByClass], ByClass] | None:
    """From some classes' new trips to everyone's vehicles, if drivers keep their shares of routes.

    None if the result stores no routes.
    """
    solved = solved_of(result)
    if solved.point.routes is None:
        return None
    routes = solved.point.routes.on_host()
    result = result.detach()
    names: list[str | None] = [*result.classes] or [None]
    present = {name: part_of(result, name).demand for name in names}

    def flows(changed: ByClass) -> ByClass:
        trips = torch.stack([changed.get(name, present[name]) for name in names])
        by_class = _Loading.apply(trips.cpu()[None], routes)[0].to(trips)
        return dict(zip(names, by_class, strict=True)) | {None: by_class.sum(0)}

    return flows


class _Loading(torch.autograd.Function):
    """Loads trips on stored routes. That is linear, and its adjoint sums values along them."""

    @staticmethod
    def forward(ctx: Any, trips: Tensor, routes: RouteStore) -> Tensor:
        ctx.routes = routes
        return routes.load(trips.detach())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return ctx.routes.along(weights[0].contiguous()), None


def _at_sites(sites: Counts, flows: Equilibrium | ByClass) -> Tensor:
    """What is to be set against each count."""
    if isinstance(flows, Equilibrium):
        flows = {name: vehicles_of(flows, name) for name in sites}
    return torch.cat([counted.modelled(flows[name]) for name, counted in sites.items()])


def _squared_geh(flows: Tensor, counts: Tensor) -> Tensor:
    """2 (flow − count)² / (flow + count), in a form whose derivative is right where both are 0."""
    counted = counts > 0
    ratio = (flows - counts).square() / (flows + counts).where(counted, 1.0)
    return 2 * torch.where(counted, ratio, flows)


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


# The arguments.


def _checked_counts(network: Network, counts: Tensor | Sites) -> Sites:
    if isinstance(counts, Sites):
        return counts
    counts = shaped_like("counts", counts, network.tail, network.link_ids)
    invalid = (counts < 0) | counts.isinf()
    if invalid.any():
        link = int(invalid.nonzero()[0])
        raise InputError(
            f"{name_link(network, link)} has the count {counts[link].item():g}. A count must be "
            "a finite number, 0 or more, or NaN where there is none."
        )
    return Sites.of(counts)


def _require_matrices(prior: object, fixed: Collection[str]) -> None:
    adjusted = [user.demand for user in named_classes(prior) or () if user.name not in fixed]
    if any(isinstance(trips, MODELS) for trips in (prior, *adjusted)):
        raise InputError("estimate adjusts matrices, not demand models. Pass a result's demand.")


# The tables of an `Estimate`. Its stages are the equilibria "before" and "after".


def _fit_tables(sites: Counts, stages: dict[str, Equilibrium]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Estimate.links`` and ``Estimate.statistics``."""
    labels = label_links(stages["before"].network)
    tables = []
    for name, counted in sites.items():
        columns = {"two_way": counted.two_way, "class": name or "", "count": counted.counts}
        tables.append(labels.iloc[counted.links[:, 0]].assign(**columns))
    links = pd.concat(tables)
    links = links.drop(columns=[name for name in ("two_way", "class") if not links[name].any()])

    counts = links["count"].to_numpy()
    daily = any(counted.daily for counted in sites.values())
    statistics = {}
    for stage, result in stages.items():
        flows = array(_at_sites(sites, result))
        errors = geh(flows, counts, daily)
        links[f"flow_{stage}"] = flows
        links[f"geh_{stage}"] = errors
        statistics[stage] = {
            "rmse": _rmse(flows - counts),
            "mean_geh": errors.mean(),
            "max_geh": errors.max(),
            "geh_below_5": np.nan if daily else np.mean(errors < 5),
            "trips": float(result.demand.sum()),
        }
    return links, pd.DataFrame(statistics).T


def _totals(stages: dict[str, Equilibrium], distances: Tensor) -> pd.DataFrame:
    """``Estimate.totals``."""
    classes = stages["before"].classes
    rows = []
    for name in (*classes, None):
        trips = {stage: part_of(result, name).demand for stage, result in stages.items()}
        row: dict[str, object] = {"class": name or ""} if classes else {}
        for stage in stages:
            row[f"trips_{stage}"] = float(trips[stage].sum())
        for stage, result in stages.items():
            row[f"share_{stage}"] = float(trips[stage].sum() / result.demand.sum())
        for stage in stages:
            row[f"mean_length_{stage}"] = mean_of(distances, trips[stage])
        rows.append(row)
    return pd.DataFrame(rows)


def _trip_ends(stages: dict[str, Equilibrium]) -> pd.DataFrame:
    """``Estimate.trip_ends``."""
    before = stages["before"]
    tables = []
    for name in (*before.classes, None):
        table = pd.DataFrame({"zone": list(before.network.zone_ids)})
        if before.classes:
            table["class"] = name or ""
        for end, dim in ("departures", 1), ("arrivals", 0):
            for stage, result in stages.items():
                table[f"{end}_{stage}"] = array(part_of(result, name).demand.sum(dim))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)

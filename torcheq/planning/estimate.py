"""A trip matrix adjusted to traffic counts."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from ..analysis.measures import array, geh, label_links, part_of, shaped_like
from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..inputs import as_floats, by_label
from ..models.assign import assign
from ..models.checks.arguments import named_classes
from ..network import Network, name_link, require_network
from ..user_class import UserClass
from .accuracy import require_derivatives
from .trials import Fit, StoppedShort, Trials, positive

PATIENCE = 10  # steps over which the objective must have settled
NEGLIGIBLE = 1e-10  # a misfit, over the sum of the counts: flows within about 1e-5 of them
NO_LIMITS = {"ftol": 0, "gtol": 0, "maxiter": np.inf, "maxfun": np.inf}  # we stop L-BFGS

_Counts = dict[str | None, Tensor]  # by class, and under None those of all traffic


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Fit):
    """Trips adjusted to counts.

    Attributes:
        demand: the adjusted trips, as the prior was given: a matrix, or a list of user classes.
        result, prior: the equilibria of the adjusted trips, and of the prior.
        links: each ``count``, with its link, any ``class``, and the flow and GEH before and after.
        statistics: the rows ``before`` and ``after``, and the columns ``rmse``, ``mean_geh``,
            ``max_geh``, ``geh_below_5`` (a share of the counts) and ``trips``.
        history: ``objective`` and ``rmse`` at each solve.
        converged, failure: whether the objective settled, and if not, why not.
    """

    demand: Tensor | list[UserClass]
    prior: Equilibrium
    links: pd.DataFrame
    statistics: pd.DataFrame

    def __repr__(self) -> str:
        before, after = self.statistics["rmse"]
        return f"Estimate(RMSE from {before:.4g} to {after:.4g}, converged={self.converged})"


@torch.inference_mode(False)
def estimate(
    network: Network,
    prior: Tensor | Sequence[UserClass],
    counts: Tensor | Mapping[str | None, Tensor],
    *,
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
        prior: trips ``[zones, zones]``, or a list of :class:`UserClass`, which are all adjusted.
        counts: ``[links]``, NaN where there is none, as from :func:`read_counts`. They are
            compared with ``flows``: passenger cars, without the background. Or a dict of them by
            class, in its vehicles, with any counts of all traffic under None.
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
    checked = {name: _checked_counts(network, x) for name, x in given.items()}
    if all(x.isnan().all() for x in checked.values()):
        raise InputError("No link has a count, so there is nothing to fit.")
    weight, tolerance = positive("prior_weight", prior_weight), positive("tolerance", tolerance)
    with Trials("estimation", assign, network, max_solves, options) as trials:
        search = _Search(trials, prior, checked, weight)
        search.descend(tolerance)
        if any(checked):
            search.check_split()
    links, statistics = _comparison(checked, before=search.before, after=search.best.result)
    return Estimate(
        demand=search.demand(search.best.moves),
        result=search.best.result,
        prior=search.before,
        links=links,
        statistics=statistics,
        history=trials.history,
        failure=trials.failure,
    )._checked(strict)


class _Trial(NamedTuple):
    objective: float
    room: float  # how much lower the objective could be, were it convex
    moves: Tensor
    result: Equilibrium


class _Search:
    """The unknowns are the *moves* 2 (√trips − √prior) of the pairs that have trips.

    They need no bounds, and the prior's term is their squared length, which suits L-BFGS.
    """

    def __init__(self, trials: Trials, prior: Any, counts: _Counts, weight: float) -> None:
        self.trials, self.classes, self.weight = trials, named_classes(prior), weight
        self.names, stacked = [*counts], torch.cat([*counts.values()])
        self.counted = stacked.isfinite()
        self.counts = stacked[self.counted]
        with torch.no_grad():
            self.before = trials.solve(prior)  # which also checks it
        given = [user.demand for user in self.classes] if self.classes else [prior]
        given = [by_label(x, trials.network.zone_ids) for x in given]
        self.prior = torch.stack([as_floats("prior", x).detach().to(stacked) for x in given])
        self.free = self.prior > 0
        if not self.before.flows.any():
            raise InputError("The prior has no trips between zones, so there are none to adjust.")
        self.best = _Trial(
            torch.inf, torch.inf, torch.zeros_like(self.prior[self.free]), self.before
        )

    def demand(self, moves: Tensor) -> Tensor | list[UserClass]:
        prior = self.prior[self.free]
        trips = self.prior.masked_scatter(self.free, prior * (1 + moves / prior.sqrt() / 2) ** 2)
        if self.classes is None:
            return trips[0]
        return [dataclasses.replace(c, demand=x) for c, x in zip(self.classes, trips, strict=True)]

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""
        self.trials.require_another()
        with torch.enable_grad():
            moves = self.counts.new_tensor(point).requires_grad_()
            result = self.trials.solve(self.demand(moves))
            flows = _flows(result, self.names)[self.counted]
            objective = _squared_geh(flows, self.counts).sum() + self.weight * moves.square().sum()
        self.trials.note(objective=objective.item(), rmse=_rmse(array(flows - self.counts)))
        gradient = array(torch.autograd.grad(objective, moves)[0])
        if objective < self.best.objective:
            room = gradient @ gradient / (4 * self.weight)
            plain = result._mapped(lambda x, _: x.detach())
            self.best = _Trial(objective.item(), room, moves.detach(), plain)
        return objective.item(), gradient

    def descend(self, tolerance: float) -> None:
        """Go on while there is room. At a kink the gradient does not vanish, but progress does."""
        values = [self.objective(array(self.best.moves))[0]]
        self.before, floor = self.best.result, NEGLIGIBLE * float(self.counts.sum())

        def settled() -> bool:
            gained = values[-1 - PATIENCE] - values[-1] if len(values) > PATIENCE else torch.inf
            return min(self.best.room, gained) <= tolerance * values[-1] + floor

        def watch(intermediate_result: OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            if settled():
                raise StopIteration

        if settled():
            return
        start = array(self.best.moves)
        minimize(
            self.objective, start, method="L-BFGS-B", jac=True, callback=watch, options=NO_LIMITS
        )
        if not (settled() or self.best.objective < (1 - tolerance) * values[0]):
            raise StoppedShort(
                "no step improves on the prior. Check that the counted links' flows are unique: "
                "their times must grow with flow."
            )

    def check_split(self) -> None:
        """Classes can swap routes that tie, so a fit by class may rest on the solver's start."""
        again = assign(self.trials.network, self.demand(self.best.moves), **self.trials.options)
        flows = [array(_flows(x, self.names)[self.counted]) for x in (self.best.result, again)]
        if again.converged and (worst := geh(*flows).max()) > 1:
            message = (
                "The classes' flows on the counted links are not unique: assigned afresh, the "
                f"fitted trips move one by GEH {worst:.1f}. A small route_gamma= makes them unique."
            )
            warnings.warn(message, InputWarning, stacklevel=4)


def _flows(result: Equilibrium, names: Sequence[str | None]) -> Tensor:
    return torch.cat([part_of(result, name).flows for name in names])


def _squared_geh(flows: Tensor, counts: Tensor) -> Tensor:
    """In a form whose derivative is right where both are 0."""
    both = flows + counts
    return 2 * torch.where(
        counts > 0, (flows - counts).square() / both.where(counts > 0, 1.0), flows
    )


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _checked_counts(network: Network, counts: Tensor) -> Tensor:
    counts = shaped_like("counts", counts, network.tail, network.link_ids)
    counts = counts.detach().to(network.device, torch.float64)
    for link in ((counts < 0) | counts.isinf()).nonzero()[:1].flatten().tolist():
        raise InputError(
            f"{name_link(network, link)} has the count {counts[link].item():g}. A count must be "
            "a finite number, 0 or more, or NaN where there is none."
        )
    return counts


def _comparison(counts: _Counts, **results: Equilibrium) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Estimate.links`` and ``Estimate.statistics``."""
    labels = label_links(results["before"].network)
    links = pd.concat(
        labels.assign(**{"class": name or ""} if any(counts) else {}, count=array(x))
        for name, x in counts.items()
    )
    links = links[known := links["count"].notna().to_numpy()].copy()
    statistics = {}
    for stage, result in results.items():
        flows, counted = array(_flows(result, [*counts]))[known], links["count"].to_numpy()
        links[f"flow_{stage}"] = flows
        links[f"geh_{stage}"] = errors = geh(flows, counted)
        statistics[stage] = {
            "rmse": _rmse(flows - counted),
            "mean_geh": errors.mean(),
            "max_geh": errors.max(),
            "geh_below_5": np.mean(errors < 5),
            "trips": float(result.demand.sum()),
        }
    return links, pd.DataFrame(statistics).T

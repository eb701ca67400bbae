"""A trip matrix adjusted to traffic counts."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..analysis.measures import array, geh, label_links, shaped_like
from ..analysis.sites import Sites
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..models.assign import assign
from ..models.checks.arguments import named_classes
from ..models.checks.demand import MODELS
from ..network import Network, name_link, require_network
from ..user_class import UserClass
from .accuracy import require_derivatives
from .adjustment import Adjustment, at_sites, rmse
from .changes import changes
from .trials import Fit, Trials, fixed_classes, positive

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

"""A gravity model fitted to observed trips: its dispersion, and factors by band of distance."""

import math
import numbers
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..analysis.measures import array, shaped_like
from ..demand import Gravity
from ..demand.base import require_amounts
from ..errors import InputError, InputWarning
from ..models.any_demand import solve
from ..network import Network, require_network
from ..user_class import UserClass
from .band_factors import BandFactors
from .dispersion import fit_gamma
from .gravities import OPTIONS, Gravities, zones_of
from .lengths import Bands, free_flow_costs, mean_of, shortest_distances
from .trials import Fit, Trials, fixed_classes, positive


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Fit):
    """A fitted gravity model.

    Attributes:
        gamma: the dispersion, in units of cost.
        mean_cost, target: the mean cost of a modelled trip, and of an observed one.
        factors: with ``bands``, each pair's factor, by which the prior was multiplied.
        distribution: for each band of distance, ``from`` and ``to``, the trips ``observed`` and
            ``modelled``, each one's share of its sum, and any ``factor``.
        result: the equilibrium of the fitted model.
        history: ``gamma``, ``mean_cost`` and ``target`` at each solve. With ``bands``, also
            ``misfit``, the share of the trips that are in the wrong band.
        converged, failure: whether the means agree, or the bands, and if not, why not.
    """

    gamma: float
    mean_cost: float
    target: float
    factors: Tensor | None = None
    distribution: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        means = f"mean_cost={self.mean_cost:.6g}, target={self.target:.6g}"
        return f"Calibration(gamma={self.gamma:.6g}, {means}, converged={self.converged})"


@torch.no_grad()
def calibrate(
    network: Network,
    departures: Tensor | Gravity | Sequence[UserClass] | None = None,
    arrivals: Tensor | None = None,
    *,
    mean_cost: float | None = None,
    observed: Tensor | None = None,
    bands: int | Sequence[float] | None = None,
    distances: Tensor | None = None,
    gamma: float | None = None,
    fixed: Collection[str] = (),
    tolerance: float = 1e-6,
    max_solves: int = 50,
    strict: bool = True,
    **options: Any,
) -> Calibration:
    """Find the ``gamma`` at which the two-stage model's mean trip cost is the observed one.

    With ``bands``, go on at that gamma to find one factor for each band of distance, at which each
    has its observed share of the trips. Each trial is a whole equilibrium, so the costs are those
    that the fitted trips cause. A mean that no gamma meets raises :class:`InputError`.

    Args:
        departures, arrivals: as for :func:`two_stage`; by default, the sums of ``observed``. A
            :class:`torcheq.demand.Gravity` whose gamma is None may take their place, also in a
            user class. The classes without a gamma of their own are fitted, all alike.
        mean_cost: the observed mean cost of a trip, with any ``pair_costs``.
        observed: in its place, observed trips ``[zones, zones]``, or a sample of them. They are
            priced at each trial's costs.
        bands: the distances at which the bands meet, or a number of bands that hold about as many
            observed trips each. A distance at an edge is in the band above.
        distances: the bands' measure, ``[zones, zones]``. By default it is the shortest length, or
            the free-flow cost if the links have no lengths.
        gamma: with ``bands``, a dispersion to keep, so that only the factors are fitted.
        fixed: the names of the classes whose matrices are to stay as they are.
        tolerance: the relative difference to accept between the two means, and the share of the
            trips that may be in the wrong band.
        max_solves: stop short after so many trials.
        strict: whether stopping short raises :class:`ConvergenceError`, or returns the last trial
            with ``converged`` false.
        options: those of :func:`two_stage`, such as ``prior`` and ``pair_costs``, for each trial.
    """
    require_network(network)
    tolerance = positive("tolerance", tolerance)
    _require_targets(mean_cost, observed, bands, gamma)
    own = {name: options.pop(name) for name in OPTIONS if name in options}
    fixed = fixed_classes(departures, fixed)
    drop = options.get("unreachable") == "drop"
    if observed is not None and departures is None and arrivals is None:
        unit = torch.ones(network.num_zones, device=network.device)
        observed = _allowed_trips(
            network, observed, Gravities.of(network, unit, unit, (), **own), drop
        )
        models = Gravities.of(network, observed.sum(1), observed.sum(0), (), **own)
    else:
        models = Gravities.of(network, departures, arrivals, fixed, **own)
        observed = None if observed is None else _allowed_trips(network, observed, models, drop)
    options["residual"] = options.get("residual") or tolerance / 10
    trials = Trials("calibration", solve, network, max_solves, options)
    distances = _distances(trials.network, distances)
    banded = None
    if bands is not None and observed is not None:
        banded = BandFactors(models, _bands(bands, distances, observed), observed, trials)

    def trial(gamma: float) -> None:
        trials.require_another()
        result = trials.solve(models.at(gamma, banded.by_pair if banded else None))
        trips, costs = models.trips_and_costs(result)
        target = mean_cost if observed is None else _observed_mean(network, observed, costs)
        row = {"gamma": gamma, "mean_cost": mean_of(costs, trips), "target": float(target or 0)}
        trials.note(**row | ({"misfit": banded.misfit(trips)} if banded else {}))

    def excess(log_gamma: float) -> float:
        """How much dearer modelled trips are than observed ones: a share, or 0 if tolerable."""
        trial(math.exp(log_gamma))
        modelled, target = (trials.rows[-1][name] for name in ("mean_cost", "target"))
        share = (modelled - target) / (max(abs(modelled), abs(target)) or 1.0)
        return share if abs(share) > tolerance else 0.0

    with trials:
        if gamma is None:
            fit_gamma(excess, trials)
        else:
            trial(positive("gamma", gamma))
        if banded:
            banded.fit(lambda: trial(trials.rows[-1]["gamma"]), tolerance)
    last, modelled = trials.rows[-1], models.trips_and_costs(trials.last)[0]
    return Calibration(
        gamma=last["gamma"],
        mean_cost=last["mean_cost"],
        target=last["target"],
        factors=banded.by_pair if banded else None,
        distribution=_distribution(distances, observed, modelled, banded),
        result=trials.last,
        history=trials.history,
        failure=trials.failure,
    )._checked(strict)


def _require_targets(mean_cost: Any, observed: Any, bands: Any, gamma: Any) -> None:
    if (mean_cost is None) == (observed is None):
        raise InputError("Give one thing to fit: either mean_cost= or observed=.")
    if gamma is not None and bands is None:
        raise InputError("gamma is what calibrate finds. Leave it out, or fit only bands= at it.")
    if observed is None:
        positive("mean_cost", mean_cost)
        if bands is not None:
            raise InputError("Bands are fitted to trips, not to a mean. Give those as observed=.")


def _distances(network: Network, given: Tensor | None) -> Tensor:
    if given is None:
        return shortest_distances(network)
    like = network.capacity.new_empty(network.num_zones, network.num_zones)
    distances = shaped_like("distances", given, like, network.zone_ids).to(like)
    require_amounts("distances", distances.masked_fill(distances == torch.inf, 0), network.zone_ids)
    return distances


def _bands(bands: Any, distances: Tensor, observed: Tensor) -> Bands:
    if not isinstance(bands, numbers.Integral):
        return Bands.cut(distances, bands)
    if not 1 < int(bands) <= 1000:
        raise InputError(f"A number of bands must be from 2 to 1,000, not {bands}.")
    return Bands.quantiles(distances, observed, int(bands))


def _distribution(
    distances: Tensor, observed: Tensor | None, modelled: Tensor, banded: BandFactors | None
) -> pd.DataFrame:
    trips = ({} if observed is None else {"observed": observed}) | {"modelled": modelled}
    if banded:
        return banded.bands.table(**trips).assign(factor=array(banded.factors))
    return Bands.quantiles(distances, trips.get("observed", modelled)).table(**trips)


def _allowed_trips(network: Network, observed: Tensor, models: Gravities, drop: bool) -> Tensor:
    """Observed trips, without those that no fitted model allows."""
    everywhere = zones_of(network).allowed(None, intrazonal=True)
    observed = shaped_like("observed", observed, everywhere, network.zone_ids)
    observed = observed.to(network.device, torch.float64)
    require_amounts("observed", observed, network.zone_ids)
    masks = (model.pairs.reshape(-1, *observed.shape) for model in models.checked.values())
    allowed = torch.cat([*masks]).any(0)
    if drop and (lost := float(observed[unrouted := free_flow_costs(network).isinf()].sum())):
        _warn(f"{lost:,.6g} observed trips have no route. They were left out.")
        observed = observed.masked_fill(unrouted, 0.0)
    if lost := float(observed.masked_fill(allowed, 0.0).fill_diagonal_(0.0).sum()):
        _warn(f"{lost:,.6g} observed trips are outside the allowed pairs. They were left out.")
    if not (observed := observed * allowed).any():
        raise InputError("observed has no trips between the allowed pairs of zones.")
    if allowed.diagonal().any() and not observed.diagonal().any():
        _warn(
            "No observed trip stays in its zone, but modelled ones may. That raises the fitted "
            "gamma. To rule them out, pass intrazonal=False."
        )
    return observed


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)


def _observed_mean(network: Network, observed: Tensor, costs: Tensor) -> float:
    for pair in ((observed > 0) & costs.isinf()).nonzero()[:1].tolist():
        origin, destination = (network.zone_ids[zone] for zone in pair)
        raise InputError(
            f"There are observed trips from zone {origin} to zone {destination}, but no route."
        )
    return mean_of(costs, observed)

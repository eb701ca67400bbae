"""A gravity model fitted to observed trips: its dispersion, and factors by band of distance."""

import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..analysis.class_routes import ClassRoutes
from ..analysis.measures import array, part_of, shaped_like
from ..demand import Elastic, Gravity, Modes
from ..demand.entropy import EntropyModel
from ..demand.model import require_amounts
from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..network import Network, require_network
from ..numerics.linalg import spent
from ..numerics.origins import Origins
from ..solving.arguments import MODELS, Zones, named_classes
from ..solving.calls import solve
from ..solving.turns import expanded
from ..user_class import UserClass
from .trials import Fit, StoppedShort, Trials, fixed_classes, positive
from .trip_lengths import Bands, free_flow_costs, mean_of, shortest_distances

# The search for the gamma at which modelled trips cost what observed trips do.

# The search for a bracket multiplies its first guess by each of these, or divides it.
UPWARDS, DOWNWARDS = (3, 30, 1e3, 1e6), (3, 10, 30, 100, 300)
HALVINGS = 5  # of the space between two of those, where the mean cost turns

Excess = Callable[[float], float]  # of the logarithm of gamma


def fit_gamma(excess: Excess, trials: Trials) -> None:
    """Try values until the last has no excess. The first is the mean cost at free flow."""
    costs = free_flow_costs(trials.network)
    typical = float(costs[costs.isfinite() & (costs > 0)].mean().nan_to_num(1.0))
    _close_in(excess, _bracket(excess, math.log(typical), trials))


def _bracket(excess: Excess, guess: float, trials: Trials) -> dict[float, float]:
    """Two places, at which trips are clearly too cheap and clearly too dear, with their excess."""
    tried = {guess: excess(guess)}
    for sign, factors in (1, UPWARDS), (-1, DOWNWARDS):
        ladder = (guess + sign * math.log(factor) for factor in factors)
        places = chain(ladder, _around_the_turn(tried))
        while not any(sign * value > 0 for value in tried.values()):
            if (place := next(places, None)) is None:
                raise InputError(_out_of_reach(sign, 0 in tried.values(), trials.history))
            tried[place] = excess(place)
    clear = sorted(place for place in tried if tried[place])
    low, high = max(pair for pair in pairwise(clear) if tried[pair[0]] < 0 < tried[pair[1]])
    return {low: tried[low], high: tried[high]}


def _around_the_turn(tried: dict[float, float]) -> Iterator[float]:
    """Places beside the nearest miss, while a dip there could reach the target.

    The mean cost need not grow with gamma: the shortest trips can crowd the same roads.
    """
    for _ in range(HALVINGS):
        places = sorted(tried)
        misses = [abs(tried[place]) for place in places]
        at = misses.index(least := min(misses))
        if not 0 < at < len(places) - 1 or 2 * least > max(misses[at - 1], misses[at + 1]):
            return
        yield from ((places[at] + places[beside]) / 2 for beside in (at + 1, at - 1))


def _close_in(excess: Excess, ends: dict[float, float]) -> None:
    """Try places between the ends, of which the last has no excess."""
    last = 1.0

    def at(place: float) -> float:
        nonlocal last
        return (last := ends.get(place) or excess(place))

    brentq(at, *ends, disp=False)
    if last:
        raise StoppedShort(
            "the mean cost jumps across its target. Ask for a smaller gap, or a larger tolerance."
        )


def _out_of_reach(sign: int, met: bool, trials: pd.DataFrame) -> str:
    nearest = trials.loc[(trials["mean_cost"] - trials["target"]).abs().idxmin()]
    way = (
        f"up to {trials['gamma'].max():.3g}" if sign > 0 else f"down to {trials['gamma'].min():.3g}"
    )
    if met:
        return (
            f"The observed mean cost of {nearest['target']:.6g} does not determine gamma: the "
            f"model's just reaches it, and does not pass it at any gamma {way}. Check that the "
            "totals leave travellers a choice of destinations."
        )
    return (
        f"No gamma {way} meets the observed mean cost of {nearest['target']:.6g}. The model's "
        f"{'highest' if sign > 0 else 'lowest'} was {nearest['mean_cost']:.6g}, at gamma "
        f"{nearest['gamma']:.3g}. Check the units of cost, and whether trips may stay in "
        "their zone."
    )


# The gravity models that a calibration fits, among any others that share the roads.

OPTIONS = ("prior", "pair_costs", "intrazonal", "pairs", "balance")  # of a gravity model
_UNSET: Any = None  # in place of the gamma that is to be fitted


@dataclass(frozen=True, eq=False)
class Gravities:
    """A demand in which some gravity models have no gamma yet.

    Attributes:
        classes: the user classes, each with its model or fixed matrix, if there are any.
        fitted: those models by class, or the only one under None.
        checked: the same, with their arguments as tensors.
    """

    classes: list[UserClass]
    fitted: dict[str | None, Gravity]
    checked: dict[str | None, EntropyModel]

    @classmethod
    def of(
        cls, network: Network, given: Any, arrivals: Any, fixed: Collection[str], **options: Any
    ) -> Self:
        """From the arguments of ``calibrate``."""
        zones = zones_of(network)
        if (users := named_classes(given)) is None:
            alone = UserClass("", departures=given, arrivals=arrivals)
            users = [
                UserClass("", given) if isinstance(given, Gravity | Elastic | Modes) else alone
            ]
        if arrivals is not None and users[0].arrivals is not arrivals:
            raise InputError("User classes and models carry their own arrivals.")
        if options and all(isinstance(user.demand, MODELS) for user in users):
            raise InputError(f"A model carries its own {', '.join(options)}. Set that in it.")
        users = [_with_model(zones, user, user.name in fixed, options) for user in users]
        fitted: dict[str | None, Any] = {
            user.name or None: user.demand
            for user in users
            if isinstance(user.demand, Gravity) and user.demand.gamma is None
        }
        if not fitted:
            raise InputError(
                "There is no gamma to fit. Every class has its own gamma, is fixed, or has Elastic "
                "or Modes. Leave gamma out of a class, or give a Gravity whose gamma is None."
            )
        checked: Any = {k: zones.demand(replace(x, gamma=1.0)).model for k, x in fitted.items()}
        return cls([user for user in users if user.name], fitted, checked)

    def at(self, gamma: float, factors: Tensor | None = None) -> Any:
        """What to solve for. ``factors`` multiply the fitted models' priors."""
        models = {name: replace(model, gamma=gamma) for name, model in self.fitted.items()}
        if factors is not None:
            priors = {k: 1.0 if x.prior is None else x.prior for k, x in self.checked.items()}
            models = {k: replace(model, prior=factors * priors[k]) for k, model in models.items()}
        users = [replace(c, demand=models.get(c.name, c.demand)) for c in self.classes]
        return users or models[None]

    def trips_and_costs(self, result: Equilibrium) -> tuple[Tensor, Tensor]:
        """The fitted classes' trips between each pair of zones, and what one pays on average."""
        each = torch.stack([part_of(result, name).demand for name in self.fitted], -1)
        paid = [
            route_costs(result, name) + (0 if model.pair_costs is None else model.pair_costs)
            for name, model in self.checked.items()
        ]
        total, costs = each.sum(-1), torch.stack(paid, -1)
        if not total.any():
            raise InputError("The totals hold no trips, so there is nothing to fit.")
        return total, torch.where(total > 0, spent(each, costs) / total, costs.amin(-1))


def zones_of(network: Network) -> Zones:
    ids = network.zone_ids
    return Zones(Origins(len(ids)), ids, ids, network.free_flow_time.double())


def route_costs(result: Equilibrium, user_class: str | None) -> Tensor:
    """What a trip between each pair of zones pays on the road, on average.

    The skims are not always that: they are soft minima under logit routes, and marginal at an
    optimum.
    """
    skims = part_of(result, user_class).skims
    if not (result.settings["route_gamma"] or result.settings["system_optimum"]):
        return skims
    costs = part_of(whole := expanded(result), user_class).costs.nan_to_num(posinf=0.0)
    paid = ClassRoutes(whole, user_class).along(costs).to(skims)
    return paid.masked_fill(skims.isinf(), torch.inf)


def _with_model(zones: Zones, user: UserClass, fixed: bool, options: dict[str, Any]) -> UserClass:
    """A class as ``two_stage`` takes it, as ``solve`` does."""
    if fixed or isinstance(user.demand, MODELS):
        return user
    owner, ends = f" of class {user.name!r}" * bool(user.name), [user.departures, user.arrivals]
    if user.demand is not None:
        if any(end is not None for end in ends):
            raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")
        trips = zones.matrix(f"demand{owner}", user.demand).double()
        trips = trips * zones.allowed(None, options.get("intrazonal", True))
        ends = [trips.sum(-1), trips.sum(-2)]
    for name, end in zip(("departures", "arrivals"), ends, strict=True):
        if end is None:
            raise InputError(f"{name}{owner} is missing.")
    model = Gravity(ends[0], ends[1], _UNSET if user.gamma is None else user.gamma, **options)
    return replace(user, demand=model, departures=None, arrivals=None, gamma=None)


# One factor for each band of distance, at which the modelled trips have the observed lengths.

SWEEPS = 300  # of proportional fitting, between two equilibria
MEMORY = 5  # earlier corrections that the next is mixed with
WIDEST = 50.0  # a spread of the factors' logarithms that only bands out of reach call for


class BandFactors:
    """Each correction makes the bands match at unchanged costs. The next equilibrium undoes a part
    of it, which Anderson's mixing foresees.

    Attributes:
        factors: those last tried, ``[bands]``. A band without observed trips has 0.
    """

    def __init__(self, models: Gravities, bands: Bands, observed: Tensor, trials: Trials) -> None:
        self.models, self.bands, self.trials = models, bands, trials
        self.shares = bands.sums(observed) / observed.sum()
        self.factors = torch.ones_like(self.shares)

    @property
    def by_pair(self) -> Tensor:
        return self.factors[self.bands.of_pairs]

    def misfit(self, trips: Tensor) -> float:
        """The share of the trips that are in the wrong band."""
        return float((self.bands.sums(trips) / trips.sum() - self.shares).abs().sum() / 2)

    def fit(self, solve: Callable[[], None], tolerance: float) -> None:
        """Go on from a trial without factors. ``solve`` makes one with the present factors."""
        seen, tried, corrections = self.shares > 0, [], []
        while self.misfit((each := self._trips(self.trials.last)).sum(0)) > tolerance:
            if (seen & (self.bands.sums(each.sum(0)) == 0)).any():
                raise StoppedShort("a band has observed trips, but the model can put none in it.")
            tried.append(array(self.factors[seen].log()))
            corrections.append(array(self._correction(each, tolerance / 10)[seen].log()))
            logs = self.shares.new_tensor(_mixed(tried[-MEMORY:], corrections[-MEMORY:]))
            if not logs.max() - logs.min() < WIDEST:
                raise StoppedShort(
                    "no factors give the observed shares of the bands within the zones' totals. "
                    "Use fewer bands, or totals that agree with the observed trips."
                )
            self.trials.require_another()
            logs = logs - logs @ self.shares[seen]
            self.factors = torch.zeros_like(self.shares).masked_scatter(seen, logs.exp())
            solve()

    def _trips(self, result: Equilibrium) -> Tensor:
        return torch.stack([part_of(result, name).demand for name in self.models.fitted])

    def _correction(self, each: Tensor, tolerance: float) -> Tensor:
        """Scale to the bands, then back to the margins that each model meets, and repeat."""
        margins = [
            {dim: x.sum(dim, keepdim=True) for dim, end in ends.items() if end is not None}
            for x, model in zip(each, self.models.fitted.values(), strict=True)
            if (ends := {1: model.departures, 0: model.arrivals})
        ]
        correction, total = torch.ones_like(self.shares), each.sum(0)
        for _ in range(SWEEPS):
            ratios = _ratio(self.shares * total.sum(), self.bands.sums(total))
            correction, each = correction * ratios, each * ratios[self.bands.of_pairs]
            for trips, sums in zip(each, margins, strict=True):
                for dim, wanted in sums.items():
                    trips *= _ratio(wanted, trips.sum(dim, keepdim=True))
            if self.misfit(total := each.sum(0)) <= tolerance:
                break
        return correction


def _ratio(wanted: Tensor, present: Tensor) -> Tensor:
    return torch.where(present > 0, wanted / present, 0.0)


def _mixed(tried: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
    """The corrected mixture of the tried points whose mixed correction is the least."""
    points, steps = np.array(tried), np.array(corrections)
    steps -= steps.mean(1, keepdims=True)  # a common factor changes nothing
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)[0]
    return points[-1] + steps[-1] - weights @ np.diff(points + steps, axis=0)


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

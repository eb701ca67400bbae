"""Fitting a gravity model to observed trips: its dispersion γ, and a factor for each distance band.

γ is the root of

    modelled mean cost(γ) − observed mean cost,

where each value takes a whole equilibrium. At given costs, that root is the model's
maximum-likelihood estimate. A search in ln γ brackets it, and Brent's method closes in.

One γ matches a mean, but seldom the long trips. So the prior may then be multiplied by a factor for
each band of distance, until every band has its observed share of the trips. Proportional fitting
corrects the factors at unchanged costs. The next equilibrium undoes a part of each correction,
which Anderson's mixing foresees.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..analysis.measures import array, part_of, shaped_like
from ..analysis.route_skims import route_costs
from ..demand import Elastic, Gravity, Modes
from ..demand.entropy import EntropyModel
from ..demand.model import name_pairs, require_amounts
from ..equilibrium import Equilibrium
from ..errors import InputError, Option, warn
from ..migration import pickled_as
from ..network import Network, require_network
from ..numerics.linalg import spent
from ..numerics.origins import Origins
from ..solving.arguments import named_classes
from ..solving.calls import solve
from ..solving.demand_arguments import MODELS, Zones
from ..user_class import UserClass
from .trials import (
    Bands,
    Fit,
    StoppedShort,
    Trials,
    fixed_classes,
    free_flow_costs,
    mean_of,
    positive,
    shortest_distances,
)

# The options of `calibrate` that belong to the gravity model, and not to the solver.
MODEL_OPTIONS = ("prior", "pair_costs", "intrazonal", "pairs", "balance")
# The search for a bracket multiplies its first guess of gamma by each of these in turn.
RISING_FACTORS = (3, 30, 1e3, 1e6)
# Then it divides the guess by each of these.
FALLING_FACTORS = (3, 10, 30, 100, 300)
# How often it halves the space between two of those, where the mean cost turns.
MAX_HALVINGS = 5
# The most sweeps of proportional fitting between two equilibria.
MAX_SWEEPS = 300
# How many corrections of the bands' factors Anderson's mixing remembers.
MIXING_MEMORY = 5
# A spread of the factors' logarithms that only bands out of reach call for.
MAX_LOG_SPREAD = 50.0

# From ln γ to how much dearer modelled trips are than observed ones: a share, or 0 if tolerable.
Excess = Callable[[float], float]


@pickled_as("torcheq")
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
    model_options = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    fixed = fixed_classes(departures, fixed)
    drop = options.get("unreachable") == "drop"
    if observed is not None and departures is None and arrivals is None:
        # The totals are those of the observed trips on the allowed pairs, which any totals reveal.
        ones = torch.ones(network.num_zones, device=network.device)
        models = FittedModels.of(network, ones, ones, (), model_options)
        observed = _allowed_trips(network, observed, models, drop)
        models = FittedModels.of(network, observed.sum(1), observed.sum(0), (), model_options)
    else:
        models = FittedModels.of(network, departures, arrivals, fixed, model_options)
        if observed is not None:
            observed = _allowed_trips(network, observed, models, drop)

    options["residual"] = options.get("residual") or tolerance / 10
    trials = Trials("calibration", solve, network, max_solves, options)
    distances = _distances(trials.network, distances)
    banded = None
    if bands is not None and observed is not None:
        banded = BandFactors(models, _bands(bands, distances, observed), observed, trials)

    def try_gamma(gamma: float) -> None:
        trials.require_another()
        result = trials.solve(models.demand(gamma, banded.by_pair if banded else None))
        trips, costs = models.trips_and_costs(result)
        target = mean_cost if observed is None else _observed_mean(network, observed, costs)
        row = {"gamma": gamma, "mean_cost": mean_of(costs, trips), "target": float(target or 0)}
        if banded:
            row["misfit"] = banded.misfit(trips)
        trials.note(**row)

    def excess(log_gamma: float) -> float:
        try_gamma(math.exp(log_gamma))
        modelled = trials.rows[-1]["mean_cost"]
        target = trials.rows[-1]["target"]
        share = (modelled - target) / (max(abs(modelled), abs(target)) or 1.0)
        return share if abs(share) > tolerance else 0.0

    with trials:
        if gamma is None:
            fit_gamma(excess, trials)
        else:
            try_gamma(positive("gamma", gamma))
        if banded:
            banded.fit(lambda: try_gamma(trials.rows[-1]["gamma"]), tolerance)

    last = trials.rows[-1]
    modelled, _ = models.trips_and_costs(trials.last)
    return trials.outcome(
        Calibration,
        strict,
        gamma=last["gamma"],
        mean_cost=last["mean_cost"],
        target=last["target"],
        factors=banded.by_pair if banded else None,
        distribution=_distribution(distances, observed, modelled, banded),
        result=trials.last,
    )


# The models that are fitted.


@dataclass(frozen=True, eq=False)
class FittedModels:
    """A demand in which some gravity models have no gamma yet.

    Attributes:
        classes: the user classes, each with its model or fixed matrix, if there are any.
        fitted: the models without a gamma, by class, or the only one under None.
        checked: the same, with their arguments as tensors.
    """

    classes: list[UserClass]
    fitted: dict[str | None, Gravity]
    checked: dict[str | None, EntropyModel]

    @classmethod
    def of(
        cls,
        network: Network,
        given: Tensor | Gravity | Sequence[UserClass] | None,
        arrivals: Tensor | None,
        fixed: Collection[str],
        options: dict[str, Any],
    ) -> Self:
        """From the arguments of ``calibrate``. ``given`` is its ``departures``."""
        users = named_classes(given)
        if users is None and isinstance(given, Gravity | Elastic | Modes):
            users = [UserClass("", given)]
        elif users is None:
            users = [UserClass("", departures=cast(Tensor, given), arrivals=arrivals)]
        if arrivals is not None and users[0].arrivals is not arrivals:
            raise InputError("User classes and models carry their own arrivals.")
        if options and all(isinstance(user.demand, MODELS) for user in users):
            raise InputError(f"A model carries its own {', '.join(options)}. Set that in it.")

        zones = _zones_of(network)
        users = [
            user if user.name in fixed else _with_model(zones, user, options) for user in users
        ]
        fitted: dict[str | None, Gravity] = {
            user.name or None: cast(Gravity, user.demand)
            for user in users
            if isinstance(user.demand, Gravity) and user.demand.gamma is None
        }
        if not fitted:
            raise InputError(
                "There is no gamma to fit. Every class has its own gamma, is fixed, or has Elastic "
                "or Modes. Leave gamma out of a class, or give a Gravity whose gamma is None."
            )
        checked = {
            name: cast(EntropyModel, zones.demand(replace(model, gamma=1.0)).model)
            for name, model in fitted.items()
        }
        return cls([user for user in users if user.name], fitted, checked)

    def demand(self, gamma: float, factors: Tensor | None = None) -> Gravity | list[UserClass]:
        """What to solve for. ``factors`` multiply the fitted models' priors."""
        models = {}
        for name, model in self.fitted.items():
            models[name] = replace(model, gamma=gamma)
            if factors is not None:
                prior = self.checked[name].prior
                scaled = factors if prior is None else factors * prior
                models[name] = replace(models[name], prior=scaled)
        if not self.classes:
            return models[None]
        return [replace(user, demand=models.get(user.name, user.demand)) for user in self.classes]

    def trips(self, result: Equilibrium) -> Tensor:
        """The fitted classes' trips, ``[classes, zones, zones]``."""
        return torch.stack([part_of(result, name).demand for name in self.fitted])

    def trips_and_costs(self, result: Equilibrium) -> tuple[Tensor, Tensor]:
        """The fitted classes' trips between each pair of zones, and what one pays on average."""
        trips = self.trips(result).movedim(0, -1)
        total = trips.sum(-1)
        if not total.any():
            raise InputError("The totals hold no trips, so there is nothing to fit.")
        by_class = [
            route_costs(result, name) + (0 if model.pair_costs is None else model.pair_costs)
            for name, model in self.checked.items()
        ]
        costs = torch.stack(by_class, -1)
        return total, torch.where(total > 0, spent(trips, costs) / total, costs.amin(-1))


def _with_model(zones: Zones, user: UserClass, options: dict[str, Any]) -> UserClass:
    """A class as ``two_stage`` takes it, with a gravity model in place of its trips or totals."""
    if isinstance(user.demand, MODELS):
        return user
    owner = f" of class {user.name!r}" if user.name else ""
    departures = user.departures
    arrivals = user.arrivals
    if user.demand is not None:
        if departures is not None or arrivals is not None:
            raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")
        trips = zones.matrix(f"demand{owner}", user.demand).double()
        trips = trips * zones.allowed(None, options.get("intrazonal", True))
        departures = trips.sum(-1)
        arrivals = trips.sum(-2)
    if departures is None or arrivals is None:
        raise InputError(f"{'departures' if departures is None else 'arrivals'}{owner} is missing.")
    # A gamma of None marks the model as one to be fitted.
    model = Gravity(departures, arrivals, cast(float, user.gamma), **options)
    return replace(user, demand=model, departures=None, arrivals=None, gamma=None)


def _zones_of(network: Network) -> Zones:
    ids = network.zone_ids
    return Zones(Origins(len(ids)), ids, ids, network.free_flow_time.double())


# The search for gamma. Its points are values of ln γ.


def fit_gamma(excess: Excess, trials: Trials) -> None:
    """Try values until the last has no excess. The first is the mean cost at free flow."""
    costs = free_flow_costs(trials.network)
    typical = float(costs[costs.isfinite() & (costs > 0)].mean().nan_to_num(1.0))
    ends = _bracket(excess, math.log(typical), trials)
    latest = 1.0

    def remembered(point: float) -> float:
        nonlocal latest
        latest = ends[point] if point in ends else excess(point)
        return latest

    brentq(remembered, *ends, disp=False)
    if latest:
        raise StoppedShort(
            "the mean cost jumps across its target. Ask for a smaller gap, or a larger tolerance."
        )


def _bracket(excess: Excess, guess: float, trials: Trials) -> dict[float, float]:
    """Two points, at which trips are clearly too cheap and clearly too dear, with their excess."""
    tried = {guess: excess(guess)}
    for sign, factors in (1, RISING_FACTORS), (-1, FALLING_FACTORS):
        ladder = (guess + sign * math.log(factor) for factor in factors)
        points = chain(ladder, _around_the_turn(tried))
        while not any(sign * value > 0 for value in tried.values()):
            point = next(points, None)
            if point is None:
                raise InputError(_out_of_reach(sign, 0 in tried.values(), trials.history))
            tried[point] = excess(point)
    # Of several roots, take the highest at which the mean cost grows with gamma.
    clear = sorted(point for point in tried if tried[point])
    low, high = max((low, high) for low, high in pairwise(clear) if tried[low] < 0 < tried[high])
    return {low: tried[low], high: tried[high]}


def _around_the_turn(tried: dict[float, float]) -> Iterator[float]:
    """Points beside the nearest miss, while a dip there could reach the target.

    The mean cost need not grow with gamma: the shortest trips can crowd the same roads. The caller
    adds each point to ``tried`` before it asks for the next.
    """
    for _ in range(MAX_HALVINGS):
        points = sorted(tried)
        misses = [abs(tried[point]) for point in points]
        nearest = misses.index(min(misses))
        if not 0 < nearest < len(points) - 1:
            return
        if 2 * misses[nearest] > max(misses[nearest - 1], misses[nearest + 1]):
            return
        yield (points[nearest] + points[nearest + 1]) / 2
        yield (points[nearest] + points[nearest - 1]) / 2


def _out_of_reach(sign: int, touched: bool, history: pd.DataFrame) -> str:
    """Why no bracket was found upwards or downwards. The target may have been ``touched``."""
    nearest = history.loc[(history["mean_cost"] - history["target"]).abs().idxmin()]
    gammas = history["gamma"]
    searched = f"up to {gammas.max():.3g}" if sign > 0 else f"down to {gammas.min():.3g}"
    if touched:
        return (
            f"The observed mean cost of {nearest['target']:.6g} does not determine gamma: the "
            f"model's just reaches it, and does not pass it at any gamma {searched}. Check that "
            "the totals leave travellers a choice of destinations."
        )
    return (
        f"No gamma {searched} meets the observed mean cost of {nearest['target']:.6g}. The model's "
        f"{'highest' if sign > 0 else 'lowest'} was {nearest['mean_cost']:.6g}, at gamma "
        f"{nearest['gamma']:.3g}. Check the units of cost, and whether trips may stay in "
        "their zone."
    )


# The factors of the bands.


class BandFactors:
    """The search for one factor for each band, at which the bands have their observed shares.

    Attributes:
        shares: each band's share of the observed trips, ``[bands]``.
        factors: those last tried, ``[bands]``. A band without observed trips has 0.
    """

    def __init__(
        self, models: FittedModels, bands: Bands, observed: Tensor, trials: Trials
    ) -> None:
        self.models = models
        self.bands = bands
        self.trials = trials
        self.shares = bands.sums(observed) / observed.sum()
        self.factors = torch.ones_like(self.shares)

    @property
    def by_pair(self) -> Tensor:
        return self.factors[self.bands.of_pairs]

    def misfit(self, trips: Tensor) -> float:
        """The share of the trips that are in the wrong band."""
        return float((self.bands.sums(trips) / trips.sum() - self.shares).abs().sum() / 2)

    def fit(self, try_factors: Callable[[], None], tolerance: float) -> None:
        """Go on from a trial without factors. ``try_factors`` makes one with the present ones."""
        observed = self.shares > 0
        tried: list[np.ndarray] = []
        corrections: list[np.ndarray] = []
        while True:
            trips = self.models.trips(self.trials.last)
            if not self.misfit(trips.sum(0)) > tolerance:
                return
            if (observed & (self.bands.sums(trips.sum(0)) == 0)).any():
                raise StoppedShort("a band has observed trips, but the model can put none in it.")
            tried.append(array(self.factors[observed].log()))
            corrections.append(array(self._correction(trips, tolerance / 10)[observed].log()))
            mixed = _anderson_mixing(tried[-MIXING_MEMORY:], corrections[-MIXING_MEMORY:])
            logs = self.shares.new_tensor(mixed)
            if not logs.max() - logs.min() < MAX_LOG_SPREAD:
                raise StoppedShort(
                    "no factors give the observed shares of the bands within the zones' totals. "
                    "Use fewer bands, or totals that agree with the observed trips."
                )
            self.trials.require_another()
            logs = logs - logs @ self.shares[observed]  # their geometric mean over the trips is 1
            self.factors = torch.zeros_like(self.shares).masked_scatter(observed, logs.exp())
            try_factors()

    def _correction(self, trips: Tensor, tolerance: float) -> Tensor:
        """Scale each class's trips to the bands, then back to the totals that it meets, and repeat.

        The product of the bands' scalings is the correction.
        """
        margins: list[tuple[int, int, Tensor]] = []  # a class, a dimension and the sums over it
        for number, model in enumerate(self.models.fitted.values()):
            for dim, totals in (1, model.departures), (0, model.arrivals):
                if totals is not None:
                    margins.append((number, dim, trips[number].sum(dim, keepdim=True)))
        correction = torch.ones_like(self.shares)
        total = trips.sum(0)
        for _ in range(MAX_SWEEPS):
            ratios = _ratio(self.shares * total.sum(), self.bands.sums(total))
            correction = correction * ratios
            trips = trips * ratios[self.bands.of_pairs]
            for number, dim, wanted in margins:
                trips[number].mul_(_ratio(wanted, trips[number].sum(dim, keepdim=True)))
            total = trips.sum(0)
            if self.misfit(total) <= tolerance:
                break
        return correction


def _ratio(wanted: Tensor, present: Tensor) -> Tensor:
    return torch.where(present > 0, wanted / present, 0.0)


def _anderson_mixing(tried: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
    """The corrected mixture of the tried points whose mixed correction is the least.

    It is only a proposal: the next trial tells how good it is.
    """
    points = np.array(tried)
    steps = np.array(corrections)
    steps -= steps.mean(1, keepdims=True)  # a common factor changes nothing
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)[0]
    return points[-1] + steps[-1] - weights @ np.diff(points + steps, axis=0)


# The observations.


def _require_targets(mean_cost: object, observed: object, bands: object, gamma: object) -> None:
    if (mean_cost is None) == (observed is None):
        raise InputError(
            "Give one thing to fit: either ", Option("mean_cost"), " or ", Option("observed"), "."
        )
    if gamma is not None and bands is None:
        raise InputError(
            "gamma is what calibrate finds. Leave it out, or fit only ", Option("bands"), " at it."
        )
    if observed is None:
        positive("mean_cost", mean_cost)
        if bands is not None:
            raise InputError(
                "Bands are fitted to trips, not to a mean. Give those as ", Option("observed"), "."
            )


def _allowed_trips(network: Network, observed: Tensor, models: FittedModels, drop: bool) -> Tensor:
    """Observed trips, without those that no fitted model allows."""
    tell = partial(warn, stacklevel=4)  # at the line that called `calibrate`
    every_pair = _zones_of(network).allowed(None, intrazonal=True)
    observed = shaped_like("observed", observed, every_pair, network.zone_ids)
    observed = observed.to(network.device, torch.float64)
    require_amounts("observed", observed, network.zone_ids)
    if drop:
        unrouted = free_flow_costs(network).isinf()
        if lost := float(observed[unrouted].sum()):
            tell(f"{lost:,.6g} observed trips have no route. They were left out.")
            observed = observed.masked_fill(unrouted, 0.0)

    masks = [model.pairs.reshape(-1, *observed.shape) for model in models.checked.values()]
    allowed = torch.cat(masks).any(0)
    if lost := float(observed.masked_fill(allowed, 0.0).fill_diagonal_(0.0).sum()):
        tell(f"{lost:,.6g} observed trips are outside the allowed pairs. They were left out.")
    observed = observed * allowed
    if not observed.any():
        raise InputError("observed has no trips between the allowed pairs of zones.")
    if allowed.diagonal().any() and not observed.diagonal().any():
        tell(
            "No observed trip stays in its zone, but modelled ones may. That raises the fitted "
            "gamma. To rule them out, pass ",
            Option("intrazonal", False),
            ".",
        )
    return observed


def _observed_mean(network: Network, observed: Tensor, costs: Tensor) -> float:
    if (unrouted := (observed > 0) & costs.isinf()).any():
        pairs = name_pairs(unrouted, network.zone_ids)
        raise InputError(f"There are observed trips from {pairs}, but no route.")
    return mean_of(costs, observed)


def _distances(network: Network, given: Tensor | None) -> Tensor:
    if given is None:
        return shortest_distances(network)
    like = network.capacity.new_empty(network.num_zones, network.num_zones)
    distances = shaped_like("distances", given, like, network.zone_ids).to(like)
    require_amounts("distances", distances.masked_fill(distances == torch.inf, 0), network.zone_ids)
    return distances


def _bands(bands: int | Sequence[float], distances: Tensor, observed: Tensor) -> Bands:
    if not isinstance(bands, int | numbers.Integral):
        return Bands.cut(distances, bands)
    if not 1 < int(bands) <= 1000:
        raise InputError(f"A number of bands must be from 2 to 1,000, not {bands}.")
    return Bands.quantiles(distances, observed, int(bands))


def _distribution(
    distances: Tensor, observed: Tensor | None, modelled: Tensor, banded: BandFactors | None
) -> pd.DataFrame:
    """``Calibration.distribution``."""
    if observed is None:
        return Bands.quantiles(distances, modelled).table(modelled=modelled)
    if banded is None:
        return Bands.quantiles(distances, observed).table(observed=observed, modelled=modelled)
    table = banded.bands.table(observed=observed, modelled=modelled)
    return table.assign(factor=array(banded.factors))

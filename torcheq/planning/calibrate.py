"""The dispersion at which the two-stage model's trips cost what observed trips do."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import pandas as pd
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..analysis.class_routes import ClassRoutes
from ..analysis.measures import shaped_like
from ..demand.base import require_amounts
from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..inputs import by_label
from ..linalg import spent
from ..models.checks.arguments import allowed_pairs, named_classes
from ..models.two_stage import two_stage
from ..network import Network, require_network
from ..origins import Origins
from ..routing.skim import skim
from ..user_class import UserClass
from .trials import Fit, StoppedShort, Trials, positive

# The search for a bracket multiplies its first guess by each of these, or divides it.
UPWARDS, DOWNWARDS = (3, 30, 1e3, 1e6), (3, 10, 30, 100, 300)
HALVINGS = 5  # of the space between two of those, where the mean cost turns

Excess = Callable[[float], float]  # of the logarithm of gamma


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Fit):
    """A fitted dispersion.

    Attributes:
        gamma: the dispersion, in units of cost.
        mean_cost, target: the mean cost of a modelled trip, and of an observed one.
        result: the two-stage equilibrium at ``gamma``.
        history: ``gamma``, ``mean_cost`` and ``target`` at each solve.
        converged, failure: whether the two means agree, and if not, why not.
    """

    gamma: float
    mean_cost: float
    target: float

    def __repr__(self) -> str:
        means = f"mean_cost={self.mean_cost:.6g}, target={self.target:.6g}"
        return f"Calibration(gamma={self.gamma:.6g}, {means}, converged={self.converged})"


@torch.no_grad()
def calibrate(
    network: Network,
    departures: Tensor | Sequence[UserClass] | None = None,
    arrivals: Tensor | None = None,
    *,
    mean_cost: float | None = None,
    observed: Tensor | None = None,
    tolerance: float = 1e-6,
    max_solves: int = 50,
    strict: bool = True,
    **options: Any,
) -> Calibration:
    """Find the ``gamma`` at which the two-stage model's mean trip cost is the observed one.

    Each trial is a whole equilibrium, so the costs are those that the fitted trips cause. A target
    that no gamma meets raises :class:`InputError`.

    Args:
        departures, arrivals: as for :func:`two_stage`; by default, the sums of ``observed``.
            Among user classes, those without a gamma of their own are fitted, with one gamma.
        mean_cost: the observed mean cost of a trip.
        observed: in its place, observed trips ``[zones, zones]``, or a sample of them. They are
            priced at each trial's costs.
        tolerance: the relative difference to accept between the two means.
        max_solves: stop short after so many trials.
        strict: whether stopping short raises :class:`ConvergenceError`, or returns the last trial
            with ``converged`` false.
        options: those of :func:`two_stage`, for each trial.
    """
    require_network(network)
    tolerance = positive("tolerance", tolerance)
    if (mean_cost is None) == (observed is None):
        raise InputError("Give one thing to fit: either mean_cost= or observed=.")
    if "gamma" in options:
        raise InputError("gamma is what calibrate finds. Leave it out.")
    given = positive("mean_cost", mean_cost) if observed is None else math.nan
    if observed is not None:
        observed = _allowed_trips(network, observed, options)
        if departures is None and arrivals is None:
            departures, arrivals = observed.sum(1), observed.sum(0)
    classes = _fitted_classes(departures)
    options["residual"] = options.get("residual") or tolerance / 10
    trials = Trials("calibration", two_stage, network, max_solves, options)

    def excess(log_gamma: float) -> float:
        """How much dearer modelled trips are than observed ones: a share, or 0 if tolerable."""
        trials.require_another()
        result = trials.solve(departures, arrivals, gamma=math.exp(log_gamma))
        trips, costs = _trips_and_costs(result, classes)
        modelled = _mean(trips, costs)
        target = given if observed is None else _observed_mean(network, observed, costs)
        trials.note(gamma=math.exp(log_gamma), mean_cost=modelled, target=target)
        share = (modelled - target) / (max(modelled, target) or 1.0)
        return share if abs(share) > tolerance else 0.0

    with trials:
        ends = _bracket(excess, math.log(_typical_cost(trials.network)), trials)
        _close_in(excess, ends)
    last = trials.rows[-1]
    return Calibration(
        gamma=last["gamma"],
        mean_cost=last["mean_cost"],
        target=last["target"],
        result=trials.last,
        history=trials.history,
        failure=trials.failure,
    )._checked(strict)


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


def _typical_cost(network: Network) -> float:
    """The mean cost between zones at free flow, which is the scale of gamma."""
    costs = skim(network, (network.free_flow_time + network.fixed_cost).nan_to_num().clamp(min=0))
    return float(costs[costs.isfinite() & (costs > 0)].mean().nan_to_num(1.0))


def _fitted_classes(departures: Any) -> Sequence[str | None]:
    if (classes := named_classes(departures)) is None:
        return [None]
    if names := [user.name for user in classes if user.gamma is None]:
        return names
    raise InputError("Every class has its own gamma. Leave it out of those that are to be fitted.")


def _allowed_trips(network: Network, observed: Tensor, options: dict[str, Any]) -> Tensor:
    """Observed trips, without those that the model does not allow."""
    zones, intrazonal = network.num_zones, options.get("intrazonal", True)
    pairs = by_label(options.get("pairs"), network.zone_ids)
    allowed = allowed_pairs(pairs, intrazonal, Origins(zones), network.device)
    observed = shaped_like("observed", observed, allowed, network.zone_ids)
    observed = observed.to(network.device, torch.float64)
    require_amounts("observed", observed, network.zone_ids)
    if lost := float(observed.masked_fill(allowed, 0.0).fill_diagonal_(0.0).sum()):
        _warn(f"{lost:,.6g} observed trips are outside the allowed pairs. They were left out.")
    if not (observed := observed * allowed).any():
        raise InputError("observed has no trips between the allowed pairs of zones.")
    if allowed.diagonal().any() and not observed.diagonal().any():
        _warn(
            "No observed trip stays in its zone, but modelled ones may, at no cost. That raises "
            "the fitted gamma. To rule them out, pass intrazonal=False."
        )
    return observed


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)


def _trips_and_costs(result: Equilibrium, classes: Sequence[str | None]) -> tuple[Tensor, Tensor]:
    """These classes' trips between each pair of zones, and what one of them pays on average.

    The skims will not do: they are soft minima under logit routes, and marginal at an optimum.
    """
    trips, paid = [], []
    for name in classes:
        chosen, part = ClassRoutes(result, name), result if name is None else result.classes[name]
        trips.append(chosen.demand)
        paid.append(chosen.along(part.costs.nan_to_num(posinf=0.0)))
        paid[-1].masked_fill_(chosen.routes.skims.isinf(), torch.inf)
    each, costs = torch.stack(trips, -1), torch.stack(paid, -1)
    total = each.sum(-1)
    if not total.any():
        raise InputError("The totals hold no trips, so there is nothing to fit.")
    return total, torch.where(total > 0, spent(each, costs) / total, costs.amin(-1))


def _observed_mean(network: Network, observed: Tensor, costs: Tensor) -> float:
    observed = observed.cpu()
    for pair in ((observed > 0) & costs.isinf()).nonzero()[:1].tolist():
        origin, destination = (network.zone_ids[zone] for zone in pair)
        raise InputError(
            f"There are observed trips from zone {origin} to zone {destination}, but no route."
        )
    return _mean(observed, costs)


def _mean(trips: Tensor, costs: Tensor) -> float:
    return float(spent(trips, costs).sum() / trips.sum())

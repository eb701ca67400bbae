"""The search for the gamma at which modelled trips cost what observed trips do."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, pairwise

import pandas as pd
from scipy.optimize import brentq

from ..errors import InputError
from .lengths import free_flow_costs
from .trials import StoppedShort, Trials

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

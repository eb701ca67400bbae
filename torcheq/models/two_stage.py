"""The two-stage model: where people travel and by which routes, at once."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..autodiff import uncompiled
from ..equilibrium import Equilibrium
from ..network import Network
from ..user_class import UserClass
from .checks import arguments
from .precision import hosted
from .solve import solve


@uncompiled
@hosted
def two_stage(
    network: Network,
    departures: Tensor | Sequence[UserClass],
    arrivals: Tensor | None = None,
    gamma: float | Tensor | None = None,
    *,
    prior: Tensor | None = None,
    pair_costs: Tensor | None = None,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    route_gamma: float | Tensor = 0.0,
    route_set: str = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    shard: bool = False,
    **settings: Any,
) -> Equilibrium:
    """Find trips that follow the gravity model at the costs that their own assignment causes.

    It is :func:`solve` with a :class:`torcheq.demand.Gravity` model.

    Args:
        departures, arrivals: the trips from and to each zone, ``[..., zones]``. A list of
            :class:`UserClass` takes the place of both.
        gamma: the dispersion, in units of cost. The gravity model's deterrence is 1 / gamma.
        prior, pair_costs, intrazonal, pairs, balance: as for :func:`distribute`.
        route_gamma, route_set, max_links, system_optimum, shard: as for :func:`assign`.
        settings: the other options of :func:`assign`, such as ``gap``, ``method`` and ``start``.
            The gap is quadratic in the demand's error, so ask for a ``residual`` as well when
            the demand itself must be exact.
    """
    totals = arguments.given_totals(arrivals, gamma, intrazonal, pairs, balance, prior, pair_costs)
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    return solve(arguments.problem(network, departures, totals, *options), **settings)

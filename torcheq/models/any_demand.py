"""The equilibrium of routes and any demand model."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..demand import Elastic, Gravity, Modes
from ..equilibrium import Equilibrium
from ..implicit.functions import uncompiled
from ..network import Network
from ..user_class import UserClass
from .checks import arguments
from .precision import hosted
from .solve import solve as solve_problem


@uncompiled
@hosted
def solve(
    network: Network,
    model: Tensor | Gravity | Elastic | Modes | Sequence[UserClass],
    *,
    route_gamma: float | Tensor = 0.0,
    route_set: str = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    shard: bool = False,
    **settings: Any,
) -> Equilibrium:
    """Find trips that follow a demand model at the costs that their own assignment causes.

    Any tensor may have leading batch dimensions, and the result is differentiable in all.

    Args:
        model: one from :mod:`torcheq.demand`, or an OD matrix, which stays fixed. In a list of
            :class:`UserClass`, each has its own.
        route_gamma, route_set, max_links, system_optimum, shard: as for :func:`assign`.
        settings: the other options of :func:`assign`, such as ``gap``, ``method`` and ``start``.
            The gap is quadratic in the demand's error, so ask for a ``residual`` as well when
            the demand itself must be exact.
    """
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    problem = arguments.problem(network, model, arguments.given_model, *options)
    return solve_problem(problem, **settings)

"""The equilibrium of routes and any demand model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..autodiff import uncompiled
from ..demand import Elastic, Gravity, Modes
from ..equilibrium import Equilibrium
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
    if settings.get("start") is None:
        settings["start"] = _base_of(model, network)
    return solve_problem(problem, **settings)


def _base_of(model: Any, network: Network) -> Equilibrium | None:
    """The result that a lone pivot rests on, if it is on these links.

    From there, a network that has not changed gives the base's trips to the last digit.
    """
    first, *others = [user.demand for user in arguments.named_classes(model) or ()] or [model]
    base = first._base if isinstance(first, Gravity) and not others else None
    # Within a transform of `torch.func`, the base's values may not be readable.
    if not isinstance(base, Equilibrium) or torch._C._are_functorch_transforms_active():
        return None
    own = base.network
    return base if own.device == network.device and own._graph.matches(network._graph) else None

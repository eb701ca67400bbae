"""What a little more capacity or toll on each link would do."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from ..analysis.measures import array, label_links, require_single
from ..compat.problems import problem_of
from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..linalg import tangent
from ..models.solve import solve
from .accuracy import GAP, RESIDUAL, require_derivatives


def sensitivity(result: Equilibrium) -> pd.DataFrame:
    """The change in ``total_time`` per unit of each link's capacity, and of its toll.

    Travellers respond as the result's model lets them: by route, and in the two-stage model by
    destination too. A loose result is first solved further, from where it stopped.

    Returns:
        One row for each link: ``link_id``, ``from_node``, ``to_node``,
        ``total_time_per_capacity`` and ``total_time_per_toll``. Below 0 is a saving.
    """
    require_single(result)
    require_derivatives(result.network)
    with torch.inference_mode(False), torch.enable_grad():
        problem = problem_of(result)
        problem = problem.with_inputs(x.tensor.clone() for x in problem.inputs())
        network = problem.network
        factors: list[Any] = [
            c.toll_factor if c.name else network.toll_factor for c in problem.classes
        ]
        if any(factor is None for factor in factors):
            raise InputError(
                "This result does not record its classes' toll factors. Solve it again."
            )
        if not any(factors):
            warnings.warn(
                "Tolls count for nothing here, so total_time_per_toll is 0 on every link. "
                "Say what time a unit of toll is worth, as in toll_factor=1.",
                InputWarning,
                stacklevel=2,
            )
        fields = {name: getattr(network, name).requires_grad_() for name in ("capacity", "toll")}
        tolled = zip(problem.classes, factors, strict=True)
        classes = [
            replace(c, fixed_cost=c.fixed_cost + x * tangent(network.toll)) for c, x in tolled
        ]
        options = {"gap": GAP, "residual": RESIDUAL, "engine": result.settings["engine"]}
        again = solve(replace(problem, classes=tuple(classes)), result, **options)
        slopes = torch.autograd.grad(again.total_time, [*fields.values()])
    columns = {f"total_time_per_{name}": array(x) for name, x in zip(fields, slopes, strict=True)}
    return label_links(result.network).assign(**columns)

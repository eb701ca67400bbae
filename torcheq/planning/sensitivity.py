"""What a little more capacity or toll on each link would do."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from ..analysis.measures import array, label_links, require_single
from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..network import Network
from ..numerics.linalg import tangent
from ..problem import Problem
from ..solving.pipeline import solve_problem
from ..solving.turns import problem_of
from .trials import TRIAL_GAP, TRIAL_RESIDUAL, require_derivatives


def sensitivity(result: Equilibrium, *, turns: bool = False) -> pd.DataFrame:
    """The change in ``total_time`` per unit of each link's capacity, and of its toll.

    Travellers respond as the result's model lets them: by route, and by destination, mode or
    number of trips. A loose result is first solved further, from where it stopped.

    Args:
        turns: give the change per unit of each listed turn's penalty instead.

    Returns:
        One row for each link: ``link_id``, ``from_node``, ``to_node``,
        ``total_time_per_capacity`` and ``total_time_per_toll``. Below 0 is a saving. Or one for
        each turn: ``from_link``, ``to_link``, ``via_node``, ``penalty`` and
        ``total_time_per_penalty``, which is 0 for a ban.
    """
    require_single(result)
    require_derivatives(result.network)
    if turns and result.network.turn_links is None:
        raise InputError("The network lists no turns. Read them with turns=.")
    with torch.inference_mode(False), torch.enable_grad():
        problem = problem_of(result)
        problem = problem.with_inputs(x.tensor.clone() for x in problem.inputs())
        names = ("turn_penalty",) if turns else ("capacity", "toll")
        fields = [getattr(problem.network, name).requires_grad_() for name in names]
        options = {
            "gap": TRIAL_GAP,
            "residual": TRIAL_RESIDUAL,
            "engine": result.settings["engine"],
        }
        again = solve_problem(problem if turns else _feeling_tolls(problem), result, **options)
        slopes = [array(x) for x in torch.autograd.grad(again.total_time, fields)]
    if turns:
        return _label_turns(result.network).assign(total_time_per_penalty=slopes[0])
    columns = {f"total_time_per_{name}": x for name, x in zip(names, slopes, strict=True)}
    return label_links(result.network).assign(**columns)


def _feeling_tolls(problem: Problem) -> Problem:
    """The problem, in which each class's fixed costs move with the network's tolls."""
    network = problem.network
    factors: list[Any] = [c.toll_factor if c.name else network.toll_factor for c in problem.classes]
    if any(factor is None for factor in factors):
        raise InputError("This result does not record its classes' toll factors. Solve it again.")
    if not any(factors):
        warnings.warn(
            "Tolls count for nothing here, so total_time_per_toll is 0 on every link. "
            "Say what time a unit of toll is worth, as in toll_factor=1.",
            InputWarning,
            stacklevel=3,
        )
    tolled = zip(problem.classes, factors, strict=True)
    classes = [replace(c, fixed_cost=c.fixed_cost + x * tangent(network.toll)) for c, x in tolled]
    return replace(problem, classes=tuple(classes))


def _label_turns(network: Network) -> pd.DataFrame:
    assert network.turn_links is not None
    links = label_links(network)
    before, after = (links.iloc[x].reset_index() for x in network.turn_links.T.tolist())
    ends = {"from_link": before["link_id"], "to_link": after["link_id"]}
    return pd.DataFrame(
        ends | {"via_node": before["to_node"], "penalty": array(network.turn_penalty)}
    )

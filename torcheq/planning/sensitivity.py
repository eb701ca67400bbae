"""What a little more capacity, toll or turn penalty would do to the total time.

A result keeps its problem, so that is solved again with gradients, starting from the result. One
backward pass then gives the slope for every link or turn.
"""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from ..analysis.measures import array, label_links, require_single
from ..equilibrium import Equilibrium, solved_of
from ..errors import InputError, Option, warn
from ..network import Network
from ..numerics.linalg import tangent
from ..problem import Problem
from ..solving.pipeline import Job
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
        raise InputError("The network lists no turns. Read them with ", Option("turns"), ".")

    with torch.inference_mode(False), torch.enable_grad():
        problem = _on_roads(result)
        network = problem.network
        if turns:
            table = _label_turns(result.network)
            fields = {"penalty": network.turn_penalty.requires_grad_()}
        else:
            table = label_links(result.network)
            fields = {
                "capacity": network.capacity.requires_grad_(),
                "toll": network.toll.requires_grad_(),
            }
            problem = _feeling_tolls(problem)
        engine = result.settings["engine"]
        again = Job(problem, result, gap=TRIAL_GAP, residual=TRIAL_RESIDUAL, engine=engine).run()
        slopes = torch.autograd.grad(again.total_time, [*fields.values()])
    for name, slope in zip(fields, slopes, strict=True):
        table[f"total_time_per_{name}"] = array(slope)
    return table


def _on_roads(result: Equilibrium) -> Problem:
    """A copy of the result's problem on the host, with turns that are not yet links.

    As it was solved, a turn without a penalty may have no link to carry a gradient.
    """
    solved = solved_of(result)
    problem = solved.problem[0]
    classes = tuple(
        replace(user, fixed_cost=user.fixed_cost[: solved.num_roads], stranded=None)
        for user in problem.classes
    )
    problem = replace(problem, network=result.network, classes=classes).on_host().to("cpu")
    return problem.with_inputs(found.tensor.detach().clone() for found in problem.inputs())


def _feeling_tolls(problem: Problem) -> Problem:
    """The problem, in which each class's fixed costs move with the network's tolls."""
    network = problem.network
    factors: list[Tensor | float] = []
    for user in problem.classes:
        factor = user.toll_factor if user.name else network.toll_factor
        if factor is None:
            raise InputError(
                "This result does not record its classes' toll factors. Solve it again."
            )
        factors.append(factor if user.toll is None else 0.0)  # with its own tolls, it feels none
    if not any(factors):
        warn(
            "Tolls count for nothing here, so total_time_per_toll is 0 on every link. "
            "Say what time a unit of toll is worth, as in ",
            Option("toll_factor", 1),
            ".",
            stacklevel=3,
        )
    classes = tuple(
        replace(user, fixed_cost=user.fixed_cost + factor * tangent(network.toll))
        for user, factor in zip(problem.classes, factors, strict=True)
    )
    return replace(problem, classes=classes)


def _label_turns(network: Network) -> pd.DataFrame:
    assert network.turn_links is not None
    links = label_links(network)
    before, after = (links.iloc[places].reset_index() for places in network.turn_links.T.tolist())
    return pd.DataFrame(
        {
            "from_link": before["link_id"],
            "to_link": after["link_id"],
            "via_node": before["to_node"],
            "penalty": array(network.turn_penalty),
        }
    )

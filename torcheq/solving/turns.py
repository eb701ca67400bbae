"""A network with turns is solved as a plain one, on which the turns are links."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import ConvergenceError
from ..network import Network
from ..network.expanded import expanded_network, fitted, joined, turn_costs, with_bans
from ..numerics.inputs import shape_of
from ..problem import Problem


def solved_with_turns(
    solve: Callable[..., Equilibrium], problem: Problem, *args: Any, **options: Any
) -> Equilibrium:
    """``solve`` on the problem's expansion, with the result given on the network's own links."""
    network = fitted(problem.network, problem.routes.counts_links)
    try:
        result = solve(expanded_problem(problem), *args, **options)
    except ConvergenceError as error:
        error.result = error.result and _contracted(error.result, network)
        raise
    return _contracted(result, network)


def expanded_problem(problem: Problem) -> Problem:
    """The same problem on a network without turns. The network's own links come first."""
    if problem.network.turn_links is None:
        return problem
    shape_of(problem.inputs())
    network = fitted(problem.network, problem.routes.counts_links)
    classes = tuple(
        dataclasses.replace(c, fixed_cost=with_bans(network, c.fixed_cost)) for c in problem.classes
    )
    return dataclasses.replace(problem, network=expanded_network(network), classes=classes)


def expanded(result: Equilibrium) -> Equilibrium:
    """The result as it was solved: on the network's links, and then on its turn links."""
    if (flows := result._turn_flows) is None:
        return result
    penalties = turn_costs(result.network).to(result.flows)

    def widened(part: Any, row: int, **more: Any) -> Any:
        wide = joined(part.flows, flows[..., row, :]), joined(part.costs, penalties)
        return dataclasses.replace(part, flows=wide[0], costs=wide[1], **more)

    problem = result._problem
    if isinstance(problem, Problem):  # that of a result from a file is not yet expanded
        problem = expanded_problem(problem)
    return widened(
        result,
        0,
        _problem=problem,
        network=expanded_network(result.network),
        times=joined(result.times, penalties.masked_fill(penalties == torch.inf, 0.0)),
        classes={name: widened(x, k) for k, (name, x) in enumerate(result.classes.items(), 1)},
        _turn_flows=None,
    )


def _contracted(result: Equilibrium, network: Network) -> Equilibrium:
    """The inverse of :func:`expanded`."""
    links, flows = network.num_links, [result.flows, *(x.flows for x in result.classes.values())]

    def cut(values: Tensor) -> Tensor:
        return values[..., :links].clone(memory_format=torch.contiguous_format)

    def narrowed(part: Any, **more: Any) -> Any:
        return dataclasses.replace(part, flows=cut(part.flows), costs=cut(part.costs), **more)

    return narrowed(
        result,
        network=network._snapshot(),
        times=cut(result.times),
        classes={name: narrowed(part) for name, part in result.classes.items()},
        _turn_flows=torch.stack([x[..., links:] for x in flows], -2),
    )

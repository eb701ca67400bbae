"""The analyses' ways back from a result, until they read its ``Solved``."""

from dataclasses import replace

from ..equilibrium import Equilibrium, solved_of
from ..numerics.inputs import mapped, with_fields
from ..problem import Problem

expanded_problem = Problem.expanded


def expanded(result: Equilibrium) -> Equilibrium:
    if result.network.turn_links is None:
        return result
    solved = solved_of(result)
    problem, flows, costs = solved.problem[0], solved.point.flows[0], solved.costs[0]
    classes = {
        name: with_fields(part, flows=flows[k] / problem.classes[k].pce, costs=costs[k])
        for k, (name, part) in enumerate(result._parts.items())
    }
    return with_fields(
        result,
        network=problem.network,
        flows=flows.sum(0),
        times=solved.times[0],
        costs=(costs[0] if not classes else solved.times[0] + problem.network.fixed_cost),
        classes=classes,
        _solver_flows=None,
    )


def problem_of(result: Equilibrium) -> Problem:
    kept, links = solved_of(result).problem[0], result.network.num_links
    network = mapped(result.network, lambda x: x.tensor.detach())
    cut = tuple(
        replace(c, fixed_cost=c.fixed_cost[..., :links], stranded=None) for c in kept.classes
    )
    return replace(kept, network=network, classes=cut).on_host().to("cpu")

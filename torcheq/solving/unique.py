"""The analyses' ways to a result's unique routes, until they read its ``Solved``."""


from ..equilibrium import Equilibrium, solved_of
from ..numerics.inputs import with_fields
from ..proportional import unique


def is_too_rough(result: Equilibrium) -> bool:
    return unique.route_flows_of(solved_of(result)).too_rough


def warn_of_own_split(result: Equilibrium, what: str) -> None:
    unique.route_flows_of(solved_of(result)).warn_if_rough(what, 4)


def as_solved(result: Equilibrium) -> Equilibrium:
    return with_fields(result, _solver_flows=None)

"""The analyses' ways to a result's unique routes, until they read its ``Solved``."""

from typing import Any

from ..equilibrium import Equilibrium, solved_of
from ..numerics.inputs import with_fields
from ..proportional import unique


def routers_of(result: Equilibrium) -> Any:
    return unique.routers_of(solved_of(result))


def is_too_rough(result: Equilibrium) -> bool:
    return unique.is_too_rough(solved_of(result))


def warn_of_own_split(result: Equilibrium, what: str) -> None:
    unique.warn_of_own_split(solved_of(result), what)


def entropy_routes(result: Equilibrium) -> Any:
    return unique.entropy_routes(solved_of(result))


def as_solved(result: Equilibrium) -> Equilibrium:
    return with_fields(result, _solver_flows=None)

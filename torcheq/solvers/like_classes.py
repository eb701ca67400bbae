"""User classes that pay the same on every link, solved as one.

Such *like* classes have the same best routes and the same skims, whatever their trips and their
passenger cars per vehicle. So each group of them needs one search and one set of routes:

    trips of a group = Σ its classes' trips,        skims of a class = its group's skims.

Those are the two maps of a day (``periods.py``), so trips that respond keep their own models. Once
it is solved, each class's trips are loaded on its group's routes, which all of them go on holding.
That is an equilibrium of the stated problem, with the same gap.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..demand.model import DemandModel
from ..numerics.linalg import stacked
from ..periods import NO_TRIPS, DayProblem
from ..problem import Problem, Segment
from ..routing.host_store import HostRoutes, numbered
from ..routing.store import RouteStore
from ..solved import Point
from .loop import Run, Settings, Starts
from .swamping import Solve


def solved_as_one(solve: Solve, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
    """What ``solve`` gives, with each sample's like classes merged as if it were alone."""
    if len(problem.classes) == 1:
        return solve(problem, settings, starts)
    samples_by_groups = defaultdict(list)
    for sample, groups in enumerate(_groups(problem, starts)):
        samples_by_groups[groups].append(sample)

    runs = []
    for groups, samples in samples_by_groups.items():
        merger = Merger(problem[samples], groups)
        merged_starts = [start and merger.merged(start) for start in (starts[k] for k in samples)]
        run = solve(merger.problem, settings, merged_starts)
        runs.append((samples, run._replace(point=merger.split(run.point))))
    return Run.merged(runs)


class Merger:
    """The way from a checked problem to that of its groups of classes, and back.

    Args:
        groups: each class's, numbered in the order in which they first come.

    Attributes:
        problem: that of the groups. It is the ``stated`` one if every class is alone.
        leaders: the first class of each group.
    """

    def __init__(self, stated: Problem, groups: Sequence[int]) -> None:
        self.stated, self.groups = stated, list(groups)
        self.leaders = [self.groups.index(group) for group in range(max(groups) + 1)]
        self.problem = stated if len(self.leaders) == len(groups) else self._merged_problem()

    @classmethod
    def at(cls, problem: Problem, point: Point, nudge: Tensor | None) -> Self:
        """Of the classes that share a point's routes, and would still be alike after a nudge."""
        if len(problem.classes) == 1 or not isinstance(point.routes, HostRoutes):
            return cls(problem, range(len(problem.classes)))
        costs = problem.fixed_costs if nudge is None else torch.cat([problem.fixed_costs, nudge])
        traits = zip(map(_key, costs.unbind(1)), point.routes.groups, strict=True)
        return cls(problem, _numbered_by_period(problem, list(traits)))

    def merged(self, point: Point) -> Point:
        """A point of the stated problem, or a start with other classes, as one of the groups."""
        if self.problem is self.stated:
            return point
        if point.flows.shape[1] != len(self.groups):
            return replace(point, routes=None)
        return replace(
            point,
            flows=_by_group(torch.add, point.flows, self.groups, 1),
            skims=point.skims[:, self.leaders],
            routes=None if point.routes is None else point.routes.on_host().of(self.leaders),
        )

    def split(self, point: Point) -> Point:
        """A point of the groups, as one of the stated problem."""
        if self.problem is self.stated:
            return point
        assert point.routes is not None
        routes = self.shared(point.routes)
        flows = self.stated.origins.sum(routes.load(self.stated.on_road(point.demand)))
        return replace(point, flows=flows, skims=_by_class(point.skims, self.groups), routes=routes)

    def shared(self, routes: RouteStore) -> RouteStore:
        """The routes of the groups, as those of their classes."""
        return routes if self.problem is self.stated else routes.on_host().of(self.groups)

    def _merged_problem(self) -> Problem:
        stated = self.stated
        classes = tuple(replace(stated.classes[k], model=NO_TRIPS) for k in self.leaders)
        if not isinstance(stated, DayProblem):
            fields: dict[str, Any] = vars(stated) | {"classes": classes}
            return MergedProblem(**fields, members=stated.classes, groups=tuple(self.groups))
        # In a day, the purposes of like classes go to one of them.
        leaders = self.leaders[: len(classes) // len(stated.periods)]
        periods = [replace(x, classes=tuple(x.classes[k] for k in leaders)) for x in stated.periods]
        purposes = [replace(x, user_class=self.groups[x.user_class]) for x in stated.purposes]
        return replace(stated, classes=classes, periods=tuple(periods), purposes=tuple(purposes))


@dataclass(frozen=True, eq=False)
class MergedProblem(Problem):
    """Its ``classes`` are groups. Its trips have a matrix for each of their ``members``."""

    members: tuple[Segment, ...] = ()
    groups: tuple[int, ...] = ()

    _dims: ClassVar = Problem._dims | {"members": 0}

    @property
    def models(self) -> list[DemandModel]:
        return [member.model for member in self.members]

    def with_models(self, models: Iterable[DemandModel]) -> Self:
        pairs = zip(self.members, models, strict=True)
        return replace(self, members=tuple(replace(x, model=model) for x, model in pairs))

    def unmerged(self) -> Problem:
        """The problem of the members, for a method that knows no groups."""
        options = self.routes, self.system_optimum, self.shard
        return Problem(self.network, self.members, *options, pairs=self.pairs)

    @property
    def support(self) -> Tensor:
        return _by_group(torch.logical_or, super().support, self.groups, -3)

    def to_classes(self, trips: Tensor) -> Tensor:
        return _by_group(torch.add, trips, self.groups, -3)

    def to_models(self, costs: Tensor) -> Tensor:
        return _by_class(costs, self.groups)

    def felt(self, skims: Tensor) -> Tensor:
        return self.to_models(skims)


def _groups(problem: Problem, starts: Starts) -> list[tuple[int, ...]]:
    """Each sample's groups. Classes that start on routes of their own stay apart, to keep those."""
    count = len(problem.classes)
    found = []
    for costs, start in zip(problem.fixed_costs, starts, strict=True):
        held: Sequence[int] = [0] * count
        if start is not None and start.routes is not None and start.routes.classes == count:
            held = start.routes.groups
        found.append(_numbered_by_period(problem, list(zip(map(_key, costs), held, strict=True))))
    return found


def _numbered_by_period(problem: Problem, traits: Sequence[Hashable]) -> tuple[int, ...]:
    """A number for each distinct trait. In a day, classes are alike only if they always are."""
    count = len(traits) // max(len(problem.periods), 1)
    all_day = [tuple(traits[k::count]) for k in range(count)]
    return numbered([(k // count, all_day[k % count]) for k in range(len(traits))])


def _key(costs: Tensor) -> bytes:
    return (costs.numpy() + 0.0).tobytes()  # adding 0 makes 0 of −0


def _by_group(
    combine: Callable[[Tensor, Tensor], Tensor], values: Tensor, groups: Sequence[int], dim: int
) -> Tensor:
    """Each group's values, from its classes' along a dimension."""
    members = defaultdict(list)
    for group, of_class in zip(groups, values.unbind(dim), strict=True):
        members[group].append(of_class)
    return stacked([functools.reduce(combine, each) for each in members.values()], dim)


def _by_class(matrices: Tensor, groups: Sequence[int]) -> Tensor:
    """Each class's matrix, from its group's."""
    return matrices[..., list(groups), :, :]

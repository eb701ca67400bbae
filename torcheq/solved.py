"""A solution in the solvers' own terms.

Everything here is in float64 and in passenger cars, lies on the graph in which turns are links,
and has one leading axis for the samples, even where the user gave no batch.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .problem import Problem
from .routing.store import RouteStore


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """What the solvers' loop needs to know of an iterate. Arrays are ``[samples]``.

    Attributes:
        gap, residual: how far each sample is from equilibrium, as ``Equilibrium`` defines them.
        feasible: False while a sample misses the totals or a hard capacity, whatever its gap.
        passes: the shortest-path passes made so far.
        counts: more columns for the history.
        estimated: True if the gap is only an estimate. If this iterate is to be the last, the loop
            sends its method None, and the method gives it again with the gap measured.
    """

    gap: NDArray[np.float64]
    residual: NDArray[np.float64]
    feasible: NDArray[np.bool_] | bool = True
    passes: NDArray[np.int64] | int = 0
    counts: Mapping[str, float] = field(default_factory=dict)
    estimated: bool = False

    def __len__(self) -> int:
        return len(self.gap)

    def __getitem__(self, samples: Sequence[int]) -> Self:
        """Some samples, in the order given."""
        if list(samples) == list(range(len(self))):
            return self
        fields = {
            name: value[list(samples)]
            for name, value in vars(self).items()
            if isinstance(value, Tensor | np.ndarray | RouteStore)
        }
        return replace(self, **fields)  # type: ignore[arg-type]

    @classmethod
    def concatenate(cls, iterates: Sequence[Self]) -> Self:
        """The samples of several iterates, as one."""
        if len(iterates) == 1:
            return iterates[0]
        fields: dict[str, object] = {}
        for name, first in vars(iterates[0]).items():
            column = [getattr(iterate, name) for iterate in iterates]
            if isinstance(first, Tensor):
                fields[name] = torch.cat(column)
            elif isinstance(first, np.ndarray):
                fields[name] = np.concatenate(column)
            elif isinstance(first, RouteStore):
                fields[name] = first.concatenate(column)
        return replace(iterates[-1], **fields)  # type: ignore[arg-type]

    def with_samples(self, samples: Sequence[int], part: Self) -> Self:
        """This iterate, except that some ``samples`` have moved on to ``part``."""
        order = np.arange(len(self))
        order[list(samples)] = len(self) + np.arange(len(part))
        return self.concatenate([self, part])[order.tolist()]


@dataclass(frozen=True, eq=False, kw_only=True)
class Point(Progress):
    """One iterate of an equilibrium. Its gap and residual are true of its own numbers.

    Attributes:
        flows: ``[samples, classes, links]``.
        demand, skims: as a ``Problem`` lays them out. The skims are those at this point's costs.
        route_entropy: what logit routes add to ``Problem.objective``, ``[samples]``.
        times: ``[samples, links]``. A method gives them only where they are no function of the
            flows, as with queues.
        routes: the best routes in use, if the method keeps them.
        tied: whether those are known to tie to rounding error, in every sample.
    """

    flows: Tensor
    demand: Tensor
    skims: Tensor
    route_entropy: Tensor
    times: Tensor | None = None
    routes: RouteStore | None = None
    tied: bool = False

    @classmethod
    def concatenate(cls, iterates: Sequence[Self]) -> Self:
        whole = super().concatenate(iterates)
        return replace(whole, tied=False) if any(x.tied != whole.tied for x in iterates) else whole

    def release_routes(self) -> None:
        """Give up the routes of a point that is not the last, so that two sets are never held."""
        object.__setattr__(self, "routes", None)


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem and its solution. Starts, analyses and saving all read this.

    An ``Equilibrium`` is the user's view of it: in vehicles, on the network's own links, in the
    user's dtype and batch shape, and with gradients. Nothing here has any.

    Attributes:
        problem: as it was checked and solved.
        point: the solution. It always has its ``times``.
        method: the name of the method that found it.
        rounding: the relative precision of its numbers. One that was loaded from a result in
            float32 has no more than that.
    """

    problem: Problem
    point: Point
    method: str
    rounding: float = float(np.finfo(np.float64).eps)

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, samples: list[int]) -> Solved:
        return replace(self, problem=self.problem[samples], point=self.point[samples])

    @property
    def num_roads(self) -> int:
        """How many of the links are the network's own. The turn links come after them."""
        network = self.problem.network
        return network.num_links if network._expanded is None else network._expanded[1].num_links

    @property
    def times(self) -> Tensor:
        """The time on each link, ``[samples, links]``."""
        assert self.point.times is not None
        return self.point.times

    @property
    def costs(self) -> Tensor:
        """What each class pays on each link, ``[samples, classes, links]``: ∞ if it is closed."""
        return self.times[:, None] + self.problem.fixed_costs

    def on_host(self) -> Solved:
        if self.problem.network.device.type == "cpu":
            return self
        tensors = {name: x.cpu() for name, x in vars(self.point).items() if isinstance(x, Tensor)}
        point = replace(self.point, **tensors)  # type: ignore[arg-type]
        return replace(self, problem=self.problem.on_host(), point=point)


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample among those that were solved together. It is cut out only if it is asked for."""

    together: Solved
    place: int

    @functools.cached_property
    def solved(self) -> Solved:
        """This sample alone, on the host."""
        return self.together[[self.place]].on_host()

    def __deepcopy__(self, memo: object) -> Sample:
        return self  # nothing in it ever changes

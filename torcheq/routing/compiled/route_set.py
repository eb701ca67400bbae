"""The routes of every class and pair, and the share of the pair's trips on each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ...deferred import sparse
from ...errors import InputError
from ...kernels.jit import Flags, Floats
from ...kernels.routes.forest import Forest, empty_forests
from ...network.graph import Graph
from ..routes import RouteShares
from . import route_arrays
from .hierarchy import blocks
from .route_search import Search, search
from .route_stack import Part, RouteStack, link_salts


@dataclass(frozen=True, eq=False)
class RouteSet(RouteShares):
    """Routes with shares rather than flows, so that they serve any demand. It is immutable."""

    graph: Graph
    classes: int
    parts: tuple[Part, ...]

    @classmethod
    def empty(cls, graph: Graph, classes: int) -> RouteSet:
        cut = [(user, block) for user in range(classes) for block in blocks(graph)]
        parts = (Part(*at, _sample(empty_forests(1, len(at[1])), 0)) for at in cut)
        return cls(graph, classes, tuple(parts))

    @classmethod
    def stack(cls, states: Sequence[Any]) -> RouteStack:
        """The routes of a batch, from those of its samples."""
        columns = zip(*(state.parts for state in states), strict=True)
        parts = (own[0]._replace(forest=_stacked([x.forest for x in own])) for own in columns)
        return RouteStack(states[0].graph, states[0].classes, tuple(parts))

    @classmethod
    def of(cls, stack: RouteStack, sample: int, lasting: bool = False) -> RouteSet:
        """One sample of a batch: a view of it, or a copy if it is ``lasting``."""
        parts = [Part(user, rows, _sample(own, sample, lasting)) for user, rows, own in stack.parts]
        return cls(stack.graph, stack.classes, tuple(parts))

    @classmethod
    def from_arrays(cls, arrays: route_arrays.Arrays, graph: Graph) -> RouteSet:
        """The inverse of :meth:`to_arrays`. Damage is an ``InputError``."""
        classes = np.asarray(arrays.get("classes", 0))
        if classes.shape or classes.dtype.kind not in "iu" or not 0 < classes < 10_000:
            raise InputError("The stored routes are damaged: the number of classes is wrong.")
        return route_arrays.from_arrays(arrays, cls.empty(graph, int(classes)), link_salts(graph))

    def to_arrays(self) -> route_arrays.Arrays:
        """The routes in the layout that ``route_arrays`` describes."""
        return route_arrays.to_arrays(self)

    def __reduce__(self) -> tuple[object, ...]:
        # A pickle holds the stable layout, so that it outlives any change to the kernels.
        return RouteSet.from_arrays, (self.to_arrays(), self.graph)

    def __deepcopy__(self, memo: object) -> RouteSet:
        return self

    @cached_property
    def _alone(self) -> RouteStack:
        return self.stack([self])

    def load(self, demand: Tensor) -> Tensor:
        return self._alone.load(demand)

    def along(self, values: Tensor) -> Tensor:
        return self._alone.along(values)

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        return self._alone.cycles(demand)

    def extended(self, costs: Floats, wanted: Flags, engine: str) -> RouteSet:
        """With a best route at these costs for each ``wanted`` pair of distinct zones."""
        only, nobody = np.zeros(1, np.int64), np.zeros((1, *wanted.shape))
        asked = Search(costs[None], wanted[None], nobody, engine, np.zeros((1, 3)))
        return self.of(search(self._alone, asked, only).routes, 0)

    def with_shares(self, shares: list[Floats]) -> RouteSet:
        """The same routes, with new shares for each part."""
        parts = zip(self.parts, shares, strict=True)
        return replace(
            self, parts=tuple(p._replace(forest=p.forest._replace(share=s)) for p, s in parts)
        )


def _stacked(forests: list[Forest]) -> Forest:
    if len(forests) == 1:
        return Forest._make([column[None] for column in forests[0]])
    steps, routes = max(len(x.link) for x in forests), max(len(x.end) for x in forests)
    stack = empty_forests(len(forests), len(forests[0].first_step) - 1, steps, routes)
    for room, *columns in zip(stack[:], *forests, strict=True):
        for sample, column in enumerate(columns):
            room[sample, : len(column)] = column
    return stack


def _sample(stack: Forest, k: int, copy: bool = False) -> Forest:
    steps, routes = stack.first_step.item(k, -1), stack.first_route.item(k, -1)
    columns: list[Any] = [stack.first_step[k], stack.first_route[k], stack.parent[k, :steps]]
    columns += [stack.link[k, :steps], *(column[k, :routes] for column in stack[4:])]
    return Forest._make([x.copy() for x in columns] if copy else columns)

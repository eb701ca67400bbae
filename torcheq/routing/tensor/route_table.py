"""The routes of a whole batch in tensors, and the share of its pair's trips on each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network.graph import Graph
from ..compiled.route_set import RouteSet
from ..routes import RouteShares
from .steps import Steps, added, padded, take, where


class Layout(NamedTuple):
    """What the routes of a sample run on. It has a *row* for each class and origin."""

    graph: Graph
    classes: int
    origins: range

    @property
    def places(self) -> int:
        return self.classes * len(self.origins) * self.graph.num_nodes

    @property
    def pairs(self) -> int:
        return self.classes * len(self.origins) * self.graph.num_zones


class Columns(NamedTuple):
    """The tensors of a table: four over its steps, and three over its routes.

    Attributes:
        parent, link: as ``Steps`` has them. Each row that has routes has one root.
        place: the node that a step reaches, in a flattened ``[samples, classes, origins, nodes]``.
        key: the sum of the salts of the links on the way there.
        pair: a route's place in a flattened ``[samples, classes, origins, zones]``.
        end, share: its last step, and the part of its pair's trips that it carries.
    """

    parent: Tensor
    link: Tensor
    place: Tensor
    key: Tensor
    pair: Tensor
    end: Tensor
    share: Tensor


@dataclass(frozen=True, eq=False)
class RouteTable(RouteShares):
    """Routes with shares rather than flows, for one rank's origins. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are ``[samples, classes, origins, zones]``.
    With one sample, that dimension may be left out.
    """

    layout: Layout
    samples: int
    columns: Columns
    steps: Steps

    @classmethod
    def of(cls, layout: Layout, samples: int, columns: Columns, rounds: int = 1) -> RouteTable:
        return cls(layout, samples, columns, Steps(columns.parent, columns.link, rounds))

    @classmethod
    def stack(cls, states: Sequence[RouteTable]) -> RouteTable:
        """Tables of one sample each, as one."""
        layout, parts = states[0].layout, [state.columns for state in states]
        whole = Columns(*map(torch.cat, zip(*parts, strict=True)))
        steps, routes = whole.link.new_tensor([(len(x.link), len(x.end)) for x in parts]).T
        of_step = torch.repeat_interleave(steps, output_size=len(whole.link))
        of_route = torch.repeat_interleave(routes, output_size=len(whole.end))
        first = steps.cumsum(0) - steps
        whole = whole._replace(
            parent=whole.parent + take(first, of_step),
            place=whole.place + of_step * layout.places,
            pair=whole.pair + of_route * layout.pairs,
            end=whole.end + take(first, of_route),
        )
        return cls.of(layout, len(states), whole, max(state.steps.rounds for state in states))

    @classmethod
    def empty(cls, layout: Layout, device: torch.device) -> RouteTable:
        """One sample without routes."""
        none = torch.zeros(0, dtype=torch.int64, device=device)
        return cls.of(layout, 1, Columns._make([none] * 6 + [none.double()]))

    def to(self, device: torch.device) -> RouteTable:
        columns = Columns(*(x.to(device) for x in self.columns))
        return self.of(self.layout, self.samples, columns, self.steps.rounds)

    def with_shares(self, share: Tensor) -> RouteTable:
        return replace(self, columns=self.columns._replace(share=share))

    def load(self, demand: Tensor) -> Tensor:
        own, width = self.columns, self.layout.graph.num_links + 1
        through = self.steps.passing(own.end, take(demand.flatten(), own.pair) * own.share)
        flows = added(through, self._slots, self.samples * self.layout.classes * width)
        return flows.view(*demand.shape[:-2], width)[..., :-1]

    def along(self, values: Tensor) -> Tensor:
        shared = self.costs(values) * self.columns.share
        shared.masked_fill_(self.columns.share == 0, 0.0)
        means = added(shared, self.columns.pair, self.samples * self.layout.pairs)
        return means.view(*values.shape[:-1], -1, self.layout.graph.num_zones)

    def costs(self, values: Tensor) -> Tensor:
        """The sum of the links' values along each route."""
        return take(self.steps.sums(take(padded(values).flatten(), self._slots)), self.columns.end)

    def states(self) -> list[SampleRoutes]:
        """Each sample's routes, at no cost until they are used."""
        bare = self.of(self.layout, self.samples, self.columns, self.steps.rounds)
        return [SampleRoutes(bare, number) for number in range(self.samples)]

    @cached_property
    def each(self) -> list[RouteTable]:
        """A table for each sample."""
        own, layout = self.columns, self.layout
        if self.samples == 1:
            return [self]
        of_step, steps = (own.place // layout.places).sort(stable=True)
        of_route, routes = (own.pair // layout.pairs).sort(stable=True)
        counts = [added(torch.ones_like(x), x, self.samples) for x in (of_step, of_route)]
        local = torch.arange(len(steps), device=steps.device)
        local = local.scatter(0, steps, local - take(counts[0].cumsum(0) - counts[0], of_step))
        of_steps = take(local, own.parent), own.link, own.place % layout.places, own.key
        of_routes = own.pair % layout.pairs, take(local, own.end), own.share
        sizes = torch.stack(counts).tolist()
        parts = [take(x, steps).split(sizes[0]) for x in of_steps]
        parts += [take(x, routes).split(sizes[1]) for x in of_routes]
        return [
            self.of(layout, 1, Columns(*x), self.steps.rounds) for x in zip(*parts, strict=True)
        ]

    @cached_property
    def _slots(self) -> Tensor:
        """Each step's place in a flattened ``[samples, classes, links + 1]``."""
        graph, own = self.layout.graph, self.columns
        if self.samples * self.layout.classes == 1:
            return own.link
        users = own.place // (len(self.layout.origins) * graph.num_nodes)
        return own.link.add(users, alpha=graph.num_links + 1)


class SampleRoutes(RouteShares):
    """One sample of a table, which is the state of the proximal method."""

    def __init__(self, whole: RouteTable, number: int) -> None:
        self._whole, self._number, self.layout = whole, number, whole.layout

    @classmethod
    def stack(cls, states: Sequence[SampleRoutes]) -> RouteTable:
        return RouteTable.stack([state.table for state in states])

    @property
    def table(self) -> RouteTable:
        return self._whole.each[self._number]

    def load(self, demand: Tensor) -> Tensor:
        return self.table.load(demand)

    def along(self, values: Tensor) -> Tensor:
        return self.table.along(values)

    def on_host_set(self, graph: Graph) -> RouteSet:
        """The same routes, as the kernels hold them."""
        own, origins = self.table.to(torch.device("cpu")).columns, self.layout.origins
        real = own.link < graph.num_links
        number, steps = (real.cumsum(0) - 1).where(real, -1), where(real)
        # The stored layout has each step after its parent.
        depth = Steps(own.parent, own.link).sums(real.long())
        steps = steps[depth[steps].argsort(stable=True)]
        number[steps] = torch.arange(len(steps), device="cpu")
        row = own.pair // graph.num_zones
        tensors = {
            "step_parent": number[own.parent[steps]],
            "step_link": own.link[steps],
            "route_class": row // len(origins),
            "route_origin": row % len(origins) + origins.start,
            "route_destination": own.pair % graph.num_zones,
            "route_end": number[own.end],
            "route_share": own.share,
        }
        arrays = {name: x.numpy() for name, x in tensors.items()}
        return RouteSet.from_arrays(arrays | {"classes": np.array(self.layout.classes)}, graph)

    def __reduce__(self) -> tuple[object, ...]:
        # A view would take the whole batch's storage with it.
        columns = Columns(*(x.to("cpu", copy=True) for x in self.table.columns))
        return SampleRoutes, (RouteTable.of(self.layout, 1, columns), 0)

    def __deepcopy__(self, memo: object) -> SampleRoutes:
        return self


def host_routes(state: Any) -> RouteSet | None:
    """The routes in any method's state, as the kernels hold them, if it has some."""
    if isinstance(state, SampleRoutes):
        return state.on_host_set(state.layout.graph)
    return state if isinstance(state, RouteSet) else None

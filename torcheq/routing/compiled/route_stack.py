"""The routes of a batch, laid out so that one call of a kernel serves many samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ... import threads
from ...deferred import sparse
from ...kernels.jit import Floats, Ints
from ...kernels.routes import cycles
from ...kernels.routes import forest as forests
from ...kernels.routes.forest import Forest, Task
from ...network.graph import Graph
from ..routes import RouteShares
from .best import as_array

R = TypeVar("R")

LEAST_RUN = 15_000  # the samples × origins × links that are worth handing to a thread


class Part(NamedTuple):
    """The routes of one class from a run of origins."""

    user: int
    origins: range
    forest: Forest


@dataclass(frozen=True, eq=False)
class RouteStack(RouteShares):
    """Each sample's ``RouteSet``, with each part's forests in a stack. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are ``[samples, classes, zones, zones]``. A
    tensor for a stack of one may do without the first dimension.
    """

    graph: Graph
    classes: int
    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return len(self.parts[0].forest.first_step)

    @property
    def steps(self) -> Ints:
        """The size of each sample's trees."""
        return np.add.reduce([part.forest.first_step[:, -1] for part in self.parts])

    def load(self, demand: Tensor) -> Tensor:
        flows = self.flows(self._pairs(demand), np.arange(self.size))
        return torch.from_numpy(flows.reshape(*demand.shape[:-2], self.graph.num_links))

    def flows(self, demand: Floats, samples: Ints) -> Floats:
        """:meth:`load` for some samples. The others get 0."""

        def task(part: Part) -> Floats:
            flows = np.zeros((self.size, self.graph.num_links))
            self.run(forests.load, part, samples, demand, flows)
            return flows

        total = np.zeros((self.size, self.classes, self.graph.num_links))
        for part, flows in zip(self.parts, self.each(task, samples), strict=True):
            total[:, part.user] += flows
        return total

    def along(self, values: Tensor) -> Tensor:
        zones, samples = self.graph.num_zones, np.arange(self.size)
        links = as_array(values).reshape(self.size, self.classes, self.graph.num_links)
        means = np.zeros((self.size, self.classes, zones, zones))
        self.each(lambda part: self.run(forests.average, part, samples, links, means), samples)
        return torch.from_numpy(means.reshape(*values.shape[:-1], zones, zones))

    def cycles(self, demand: Tensor) -> sparse.csr_array:
        """The samples' cycles in turn, as rows of ±1, ``[cycles, samples × classes × links]``."""
        graph, trips, samples = self.graph, self._pairs(demand), np.arange(self.size)
        ends = graph.tail.numpy(), graph.head.numpy()
        links = cycles.SaltedLinks(*ends, link_salts(graph), graph.num_nodes)

        def task(part: Part) -> tuple[Ints, ...]:
            found = self.run(cycles.find, part, samples, trips, links)
            sample, keys, lengths, members = map(np.concatenate, zip(*found, strict=True))
            block = sample * self.classes + part.user
            columns = np.maximum(members, ~members) + np.repeat(block * graph.num_links, lengths)
            return sample, keys + block, lengths, columns, np.where(members < 0, -1.0, 1.0)

        parts = zip(*self.each(task, samples), strict=True)
        sample, keys, lengths, columns, signs = map(np.concatenate, parts)
        shape = (len(lengths), self.size * self.classes * graph.num_links)
        found = sparse.csr_array((signs, columns, np.append(0, lengths.cumsum())), shape)
        if len(self.parts) == 1:
            return found
        distinct = np.sort(np.unique(keys, return_index=True)[1])
        return found[distinct[np.argsort(sample[distinct], kind="stable")]]

    def with_shares(self, shares: Sequence[Floats]) -> RouteStack:
        """The same routes, with new shares for each part."""
        parts = zip(self.parts, shares, strict=True)
        return self.with_forests([part.forest._replace(share=own) for part, own in parts])

    def repeated(self, size: int) -> RouteStack:
        """A stack of one, so many times."""
        stacks = ([column.repeat(size, 0) for column in part.forest[:]] for part in self.parts)
        return self.with_forests([*map(Forest._make, stacks)])

    def with_forests(self, stacks: Sequence[Forest]) -> RouteStack:
        parts = (Part(p.user, p.origins, own) for p, own in zip(self.parts, stacks, strict=True))
        return RouteStack(self.graph, self.classes, tuple(parts))

    def each(self, task: Callable[..., R], samples: Ints, *more: Sequence[Any]) -> list[R]:
        """A task for each part, which is also given its entry of each of ``more``.

        The parts run on threads, unless those are better spent on the ``samples`` of each.
        """
        items = [*zip(self.parts, *more, strict=True)]
        if len(items) == 1 or len(items) < min(len(samples), threads.available()):
            return [task(*item) for item in items]
        return threads.each(lambda item: task(*item), items)

    def run(self, kernel: Callable[..., R], part: Part, samples: Ints, *arguments: Any) -> list[R]:
        """Call a kernel of a stack and a ``Task``, for each of the :meth:`runs` of some samples."""
        if len(samples) == 1:
            return [kernel(part.forest, Task(samples, part.user, part.origins.start), *arguments)]

        def call(run: Ints) -> R:
            return kernel(part.forest, Task(run, part.user, part.origins.start), *arguments)

        return threads.each(call, self.runs(samples, len(part.origins)))

    def runs(self, samples: Ints, origins: int) -> list[Ints]:
        """The samples, cut up for the threads. No sample's result depends on the cut."""
        if len(samples) <= 1:
            return [samples]
        work = len(samples) * origins * self.graph.num_links
        count = max(min(work // LEAST_RUN, threads.available()), 1)
        width = -(-len(samples) // count)
        return [samples[first : first + width] for first in range(0, len(samples), width)]

    def _pairs(self, matrices: Tensor) -> Floats:
        return as_array(matrices).reshape(self.size, self.classes, *[self.graph.num_zones] * 2)


def link_salts(graph: Graph) -> Ints:
    """A random number for each link, small enough that a route's sum keeps its order."""

    def draw(graph: Graph) -> Ints:
        return np.random.default_rng(0).integers(-(2**56), 2**56, graph.num_links)

    return graph.derived("salts", draw)

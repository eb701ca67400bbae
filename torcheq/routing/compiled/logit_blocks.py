"""Blocks of logit routes. Each question is one call of a kernel, for all of a block's samples."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Floats, Ints
from ...kernels.paths import dial, logit, rough
from ...kernels.paths.logit import Sums, Weights
from ...kernels.paths.rough import GROUP, Singles
from ...kernels.paths.rows import WIDTH
from ...kernels.paths.walks import Arcs, Wide
from ..blocks import Block
from .best import as_array

LINE = 64  # bytes in a cache line


class Layout(NamedTuple):
    """A route set, on nodes of its own.

    Attributes:
        links: the arcs that stand for links.
        sweep: the arcs that sum the routes.
        starts: where each origin's routes may start, ``[origins, ...]``.
        ends: the destinations: ``[zones]`` if each origin has a lane, or ``[origins, zones]`` if
            each has its own nodes.
    """

    num_nodes: int
    links: Arcs
    sweep: Arcs
    starts: Ints
    ends: Ints


class KernelBlock(Block):
    """Trips that use no link are ignored."""

    def __init__(self, skims: Floats, num_links: int) -> None:
        self.skims, self.pairs = torch.from_numpy(skims), skims.shape
        self.links, self.no_pairs = (len(skims), num_links), np.empty((len(skims), 0, 0))

    def jvp(self, values: Tensor) -> tuple[Floats, Floats]:
        return self._jvp(as_array(values), means := np.empty(self.pairs)), means

    def at_zones(self, sums: tuple[Floats, Floats]) -> Tensor:
        return torch.from_numpy(sums[1])

    def flows(self, through: tuple[Floats, ...]) -> Tensor:
        return torch.from_numpy(through[-1])

    def hvp(
        self, through: Any, d_costs: Tensor, sums: tuple[Floats, Floats], d_demand: Tensor
    ) -> Tensor:
        d_flows = np.zeros(self.links)
        self._hvp(through, sums[0], as_array(d_costs), as_array(d_demand), d_flows)
        return torch.from_numpy(d_flows)

    def rerouted(self, through: Any, d_costs: Tensor) -> Tensor:
        changes, d_flows = (as_array(d_costs), self.no_pairs), np.zeros(self.links)
        self._hvp(through, self._jvp(*changes), *changes, d_flows)
        return torch.from_numpy(d_flows)

    @abstractmethod
    def _jvp(self, values: Floats, means: Floats) -> Any:
        """Fill in the pairs' means, and return the nodes' table."""

    @abstractmethod
    def _hvp(
        self, through: Any, table: Any, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None: ...


class WalksBlock(KernelBlock):
    """The origins, from zone ``first`` on, share their nodes and arcs, and go side by side."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        samples, origins, zones = pairs = len(gamma), len(layout.starts), len(layout.ends)
        super().__init__(skims := np.empty(pairs), num_links)
        self.tables = tables = (samples, layout.num_nodes, lanes := padded(origins, WIDTH))
        starts = (layout.starts * lanes + np.arange(origins)[:, None]).astype(np.uint32).ravel()
        given = layout.links, layout.sweep, layout.ends.astype(np.uint32), weights, gamma
        found = aligned(tables), aligned(tables, np.int64), np.empty(samples, bool)
        self.sums = Sums(*given, *found, aligned((samples, zones, lanes)))
        logit.skim(self.sums, starts, first, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats, Floats]:
        loaded = aligned(self.sums.per_weight.shape), aligned(self.tables), np.zeros(self.links)
        logit.vjp(self.sums, as_array(demand), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        logit.jvp(self.sums, values, totals := aligned(self.tables), means)
        return totals

    def _hvp(
        self, through: Any, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        logit.hvp(self.sums, through, table, d_costs, d_trips, aligned(self.tables[1:]), d_flows)


class RoughBlock(KernelBlock):
    """The same walks in single precision.

    Args:
        room: for the shares, with a row for each link and each arc of the sweep, in every group.
    """

    def __init__(self, exact: WalksBlock, room: Singles) -> None:
        super().__init__(exact.skims.numpy(), exact.links[1])
        sums, (samples, nodes, lanes) = exact.sums, exact.tables
        groups = samples * padded(lanes, GROUP) // GROUP
        self.tables = (groups, nodes, GROUP)
        links = _divided(sums, sums.links, groups, room)
        sweep = _divided(sums, sums.sweep, groups, room[links.first[-1] :])
        self.walks = rough.Walks(links, sweep, sums.ends, sums.gamma, sums.per_weight)

    def vjp(self, demand: Tensor) -> tuple[Singles, Floats, Floats]:
        loaded = aligned(self.tables, np.float32), np.empty(self.links[0]), np.empty(self.links)
        rough.vjp(self.walks, as_array(demand), self._room(), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> None:
        if means.size:
            rough.jvp(self.walks, values, self._room(), means)

    def _hvp(
        self, through: Any, table: None, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        rough.hvp(self.walks, through, d_costs, d_trips, self._room(), d_flows)

    def _room(self) -> rough.Room:
        nodes, links = self.tables[1], self.links[1]
        rows = aligned((2 * nodes + links, GROUP), np.float32)
        tables = rows[:nodes], rows[nodes : 2 * nodes], rows[2 * nodes :]
        return rough.Room(np.empty(links, np.float32), *tables)


class EfficientBlock(KernelBlock):
    """Each origin, from zone ``first`` on, has its own nodes and arcs."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        self.tables = samples, nodes = len(gamma), layout.num_nodes
        super().__init__(skims := np.empty((samples, *layout.ends.shape)), num_links)
        starts, ends = layout.starts.astype(np.uint32).ravel(), layout.ends.astype(np.uint32)
        found = np.empty((samples, len(layout.links.tail))), np.empty(self.pairs, bool)
        self.shares = dial.Shares(layout.links, ends, gamma, *found)
        room = Wide(np.empty(nodes), np.empty(nodes, np.int64))
        dial.skim(self.shares, weights, starts, first, room, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats]:
        loaded = np.zeros(self.tables), np.zeros(self.links)
        dial.vjp(self.shares, as_array(demand), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        dial.jvp(self.shares, values, at_nodes := np.zeros(self.tables), means)
        return at_nodes

    def _hvp(
        self, through: Any, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        dial.hvp(self.shares, through[0], table, d_costs, d_trips, d_flows)


def _divided(sums: Sums, arcs: Arcs, groups: int, room: Singles) -> rough.Shares:
    kept = Arcs(*np.empty((3, groups * len(arcs.tail)), np.uint32))
    rough.divide(sums, arcs, shares := rough.Shares(np.empty(groups + 1, np.int64), kept, room))
    return shares


def padded(lanes: int, width: int) -> int:
    return lanes + -lanes % width


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """An empty table in which no vector straddles a cache line."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.__array_interface__["data"][0] % LINE)

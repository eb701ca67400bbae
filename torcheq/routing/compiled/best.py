"""Best routes on the CPU, by compiled kernels on threads."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ... import threads
from ...kernels.jit import Floats
from ...kernels.paths import loading
from ...kernels.paths.distances import Metric, Roads
from ...network.graph import Graph
from ..routes import Routes
from .hierarchy import Engine, blocks

R = TypeVar("R")


class CompiledBest(Routes):
    """The kernels keep no trees, and block the origins themselves: each question is one call."""

    def __init__(self, graph: Graph, costs: Tensor, origins: range) -> None:
        self.graph, self.costs, self.origins = graph, costs, origins
        self.shape = (len(origins), graph.num_zones)

    def load(self, demand: Tensor) -> Tensor:
        trips, skims = as_array(demand).reshape(self.shape), np.empty(self.shape)

        def task(roads: Roads, metric: Metric, first: int, rows: slice) -> Floats:
            flows = np.zeros(self.graph.num_links)
            loading.load(roads, metric, first, trips[rows], skims[rows], flows)
            return flows

        flows = sum(self._each(task), np.zeros(self.graph.num_links))
        self._skims = torch.from_numpy(skims).to(self.costs.dtype)
        return torch.from_numpy(flows).to(self.costs.dtype)

    def along(self, values: Tensor) -> Tensor:
        summands, sums = as_array(values).reshape(self.graph.num_links), np.zeros(self.shape)

        def task(roads: Roads, metric: Metric, first: int, rows: slice) -> None:
            loading.along(roads, metric, first, summands, sums[rows])

        self._each(task)
        return torch.from_numpy(sums).to(self.costs.dtype)

    def _skim(self) -> Tensor:
        skims = np.empty(self.shape)
        self._each(
            lambda roads, metric, first, rows: loading.skim(roads, metric, first, skims[rows])
        )
        return torch.from_numpy(skims).to(self.costs.dtype)

    def _each(self, task: Callable[[Roads, Metric, int, slice], R]) -> list[R]:
        engine, offset = Engine.of(self.graph), self.origins.start
        metric = engine.metric(as_array(self.costs).reshape(self.graph.num_links))

        def run(block: range) -> R:
            rows = slice(block.start - offset, block.stop - offset)
            return task(engine.roads, metric, block.start, rows)

        return threads.each(run, blocks(self.graph, self.origins))


def as_array(tensor: Tensor) -> Floats:
    """A tensor as the kernels take it. It shares memory where it can."""
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)

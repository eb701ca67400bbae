"""Best routes on the CPU, by compiled kernels on threads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ... import threads
from ...kernels.jit import Floats
from ...kernels.paths import loading
from ...kernels.paths.distances import Metric, Roads
from ...network.graph import Graph
from ..blocks import cut
from ..routes import Routes
from .hierarchy import TASK_SIZE, Engine, blocks

Task = Callable[[Roads, Metric, int, slice, slice], None]


class CompiledBest(Routes):
    """The kernels keep no trees: each question is one call for a block of samples and origins.

    A block has all origins or one sample, so its part of a matrix is contiguous.
    """

    def __init__(self, graph: Graph, costs: Tensor, origins: range) -> None:
        self.graph, self.costs, self.origins = graph, costs, origins
        self.shape = (costs.shape[:-1].numel(), len(origins), graph.num_zones)

    def load(self, demand: Tensor) -> Tensor:
        trips, skims = as_array(self.flat(demand, 2)), np.empty(self.shape)
        parts: dict[tuple[int, int], Floats] = {}

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            own = parts[samples.start, first] = np.zeros(metrics.links.shape)
            loading.load(roads, metrics, first, trips[samples, rows], skims[samples, rows], own)

        self._each(task)
        flows = np.zeros((self.shape[0], self.graph.num_links))
        for (sample, _), part in sorted(parts.items()):
            flows[sample : sample + len(part)] += part
        self._skims = self._tensor(skims)
        return self._tensor(flows)

    def along(self, values: Tensor) -> Tensor:
        summands, sums = as_array(self.flat(values, 1)), np.zeros(self.shape)

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            loading.along(roads, metrics, first, summands[samples], sums[samples, rows])

        self._each(task)
        return self._tensor(sums)

    def _skim(self) -> Tensor:
        skims = np.empty(self.shape)

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            loading.skim(roads, metrics, first, skims[samples, rows])

        self._each(task)
        return self._tensor(skims)

    def _each(self, task: Task) -> None:
        """Run a task on threads: by blocks of samples or of origins, whichever are more."""
        engine, offset = Engine.of(self.graph), self.origins.start
        costs = as_array(self.costs).reshape(self.shape[0], self.graph.num_links)
        origins = blocks(self.graph, self.origins)
        width = TASK_SIZE // max(self.shape[1] * self.graph.num_links, 1)

        def run(samples: slice) -> None:
            metrics = engine.metrics(costs[samples])

            def part(block: range) -> None:
                rows = slice(block.start - offset, block.stop - offset)
                task(engine.roads, metrics, block.start, samples, rows)

            threads.each(part, origins)

        runs = cut(len(costs), width if len(origins) == 1 else 1)
        if len(runs) >= len(origins):
            threads.each(run, runs)
        else:
            for samples in runs:
                run(samples)

    def _tensor(self, values: Floats) -> Tensor:
        shape = self.costs.shape[:-1] + values.shape[1:]
        return torch.from_numpy(values.reshape(shape)).to(self.costs.dtype)


def as_array(tensor: Tensor) -> Floats:
    """A tensor as the kernels take it. It shares memory where it can."""
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)

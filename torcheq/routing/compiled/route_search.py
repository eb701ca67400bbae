"""Skimming the samples of a batch, and giving each pair a best route."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import threads
from ...kernels.jit import Flags, Floats, Ints
from ...kernels.paths.distances import Metric, Roads
from ...kernels.routes.forest import Forest, Task, empty_forests, trimmed
from ...kernels.routes.revision import Request, revise
from ...network.graph import Graph
from ..tensor.sweeps import Links, best_potentials
from .best import as_array
from .hierarchy import Engine, dijkstra
from .route_stack import Part, RouteStack, link_salts


class Search(NamedTuple):
    """The link costs to search at, and the ``wanted`` pairs of distinct zones with their trips.

    Attributes:
        margins: which routes each sample keeps and adds, as for a ``Request``.
        skim_only: whether to leave the routes as they are.
    """

    costs: Floats
    wanted: Flags
    demand: Floats
    engine: str
    margins: Floats
    skim_only: bool = False


class Found(NamedTuple):
    """A sample that was not searched keeps its routes, and has anything for its skims.

    Attributes:
        least_cost: Σ trips × skim. It is NaN where no best route could be traced.
        rerouted: the number of pairs whose trips had to move, as they had no open route.
    """

    routes: RouteStack
    skims: Floats
    least_cost: Floats
    rerouted: Ints


def search(routes: RouteStack, asked: Search, samples: Ints) -> Found:
    """Skim some samples, drop their routes that carry nothing, and add the best ones.

    If nothing else holds the old ``routes``, each part is freed as soon as it has been revised.
    """
    graph, size, skims = routes.graph, routes.size, np.empty(asked.demand.shape)
    # Without a hierarchy the nodes keep their numbers, as the scatter engine has them.
    engine = Engine.of(graph) if asked.engine == "auto" else graph.derived("dijkstra", dijkstra)
    metrics = threads.each(
        lambda costs: _metrics(routes, engine, costs, samples), [*asked.costs.swapaxes(0, 1)]
    )
    shared = asked.wanted, asked.demand, skims, link_salts(graph), asked.margins, asked.skim_only

    waiting = dict(enumerate(routes.parts))
    if len(waiting) > 1:
        routes = routes.with_forests([empty_forests(size, 0)] * len(waiting))

    def task(_: Part, place: int) -> tuple[Forest, Floats, Ints]:
        part = waiting.pop(place)
        old, rows, metric = part.forest, len(part.origins), metrics[part.user]
        distances = np.empty((0, 0, 0))
        if asked.engine == "scatter":
            distances = _by_scatter(graph, part.origins, metric.links, samples)
        request = Request(*shared, distances, np.zeros(size), np.zeros(size, np.int64))
        if asked.skim_only:
            routes.run(revise, part, samples, engine.roads, metric, request, old)
            return old, request.least_cost, request.rerouted
        steps = old.link.shape[1] + rows * graph.num_nodes
        new = empty_forests(size, rows, steps, old.end.shape[1] + rows * graph.num_zones)
        routes.run(_revise, part, samples, engine.roads, metric, request, new)
        if len(samples) < size:
            _copy(old, new, np.delete(np.arange(size), samples))
        return trimmed(new), request.least_cost, request.rerouted

    stacks, least_costs, rerouted = zip(
        *routes.each(task, samples, range(len(waiting))), strict=True
    )
    sums = (sum(x[1:], x[0]) for x in (least_costs, rerouted))
    return Found(routes.with_forests(stacks), skims, *sums)


def _metrics(routes: RouteStack, engine: Engine, costs: Floats, samples: Ints) -> Metric:
    """``Engine.metrics``, filled in for some samples."""
    runs = routes.runs(samples, len(routes.parts[0].origins))
    if len(runs[0]) == len(costs):
        return engine.metrics(costs)
    found = threads.each(lambda run: engine.metrics(costs[run]), runs)
    stack = Metric._make([np.empty((len(costs), column.shape[1])) for column in found[0]])
    for run, own in zip(runs, found, strict=True):
        stack.links[run], stack.up[run], stack.down[run] = own
    return stack


def _by_scatter(graph: Graph, origins: range, costs: Floats, samples: Ints) -> Floats:
    """The distances ``[samples, origins, nodes]``, filled in for some samples."""
    distances = np.empty((len(costs), len(origins), graph.num_nodes))
    links = Links.on(graph, torch.device("cpu"), origins)
    for k in samples:
        distances[k] = as_array(best_potentials(links, torch.from_numpy(costs[k])[:, None])[0].T)
    return distances


def _revise(
    old: Forest, task: Task, roads: Roads, metric: Metric, request: Request, new: Forest
) -> None:
    """``revise``, in which a sample whose routes cannot be traced harms no other."""
    try:
        revise(old, task, roads, metric, request, new)
    except ArithmeticError:
        if len(request.margins) == 1:
            raise
        request.least_cost[task.samples] = request.rerouted[task.samples] = 0
        if len(task.samples) > 1:
            for alone in task.samples[:, None]:
                _revise(old, task._replace(samples=alone), roads, metric, request, new)
            return
        request.least_cost[task.samples] = request.skims[task.samples] = np.nan
        _copy(old, new, task.samples)


def _copy(old: Forest, new: Forest, samples: Ints) -> None:
    columns: Iterable[Any] = zip(old, new, strict=True)
    for source, room in columns:
        room[samples, : source.shape[1]] = source[samples]

"""Route generation without Python between its steps, for fixed trips on a small network.

``kernels/generation.py`` takes each sample from its start to its last point. This module gives it
the problem's arrays and room to work in, and makes a ``Run`` of what it leaves. Threads take a few
samples at a time, and no sample's result depends on the others.
"""

from __future__ import annotations

import contextlib
import time

import numpy as np
import torch

from ..demand.fixed import Fixed
from ..kernels.forest import Forest, empty_stack, used_widths
from ..kernels.generation import Aims, Results, Room, Samples, Trend, generate, unpack
from ..kernels.gradient_projection import new_workspace
from ..kernels.hierarchy import Hierarchy, Metric
from ..kernels.jit import Ints
from ..kernels.segments import Grouping, empty_segments
from ..network.graph import Graph
from ..numerics import threads
from ..numerics.linalg import stacked
from ..problem import Problem
from ..routing.compiled import best
from ..routing.host_store import HostRoutes
from ..routing.store import NEARLY_BEST
from ..solved import Point
from .assignment import enough_on_host, host_routes
from .gradient_projection import ITERATION_OVERHEAD, GradientProjection
from .loop import Rows, Run, Settings, Starts

MAX_ITERATIONS = 60
AMPLE_SECONDS = 10.0  # a limit on a sample's time that the compiled loop stays well within
ROOM = 12  # for routes, in trees for each origin and routes for each pair
LINKS_PER_NODE = 4  # the room for the segments' links
ENTRIES_PER_CALL = 2**19  # samples × origins × links, between two chances to notice Ctrl-C
CALLS_PER_THREAD = 4  # since samples take unequal times


def solve(
    problem: Problem, settings: Settings, starts: Starts, settles: bool
) -> tuple[list[int], Run[Point]] | None:
    """The samples that the compiled loop finished and their run, or None if there are none.

    Args:
        settles: whether to go on until the routes tie, as a derivative needs.
    """
    began = time.perf_counter()
    graph = problem.network._graph
    if not _applies(problem, settings, starts):
        return None
    projection = GradientProjection(problem)
    if projection.traffic is None:
        return None

    size = len(starts)
    empty = HostRoutes.empty(graph, 1)
    known = empty_stack(size, graph.num_zones)
    if any(starts):
        known = HostRoutes.concatenate([host_routes(x, empty) for x in starts]).parts[0].forest
    trips = stacked([x.demand for x in problem.models if isinstance(x, Fixed)], 1)
    wanted = np.ascontiguousarray(problem.needs_route)
    demand = best.as_array(problem.on_road(trips))
    samples = Samples(projection.traffic, projection.constants, wanted, demand, known)
    results = _new_results(graph, size, settings.max_iterations)
    gap = float(settings.gap)
    aims = Aims(gap, enough_on_host(problem, gap), ITERATION_OVERHEAD, settles)
    hierarchy = best.hierarchy_of(graph)

    def solve_some(numbers: Ints) -> Forest:
        room = _new_room(graph, hierarchy, known)
        nodes, routes = room.routes.link.size, room.routes.end.size
        packed = empty_stack(1, 0, len(numbers) * nodes, len(numbers) * routes)
        own = samples._replace(curves=samples.curves._replace(state=np.empty((graph.num_links, 5))))
        with contextlib.suppress(ArithmeticError):  # which leaves the rest unfinished
            generate(own, numbers, hierarchy, aims, room, results, packed)
        return packed

    chunks = _chunks(graph, size)
    packs = threads.each(solve_some, chunks)
    finished = np.flatnonzero(results.iterations >= 0).tolist()
    if not finished:
        return None

    routes = empty.with_forests([_unpacked(results, packs, chunks)])
    last = np.arange(size), results.iterations
    point = Point(
        gap=results.gaps[last],
        residual=np.zeros(size),
        passes=results.passes[last],
        flows=torch.from_numpy(results.flows),
        demand=trips,
        skims=torch.from_numpy(results.skims),
        route_entropy=trips.new_zeros(size),
        routes=routes,
        tied=bool(results.tied[finished].all()),
    )
    histories = _histories(results, finished, time.perf_counter() - began)
    return finished, Run(point[finished], histories, [None] * len(finished))


def _applies(problem: Problem, settings: Settings, starts: Starts) -> bool:
    """Whether the routes are one part, and nobody needs to watch the iterations."""
    graph = problem.network._graph
    return (
        len(problem.classes) == 1
        and not (problem.elastic or problem.periods or problem.pairs.listed or problem.shard)
        and graph.num_zones * graph.num_links <= best.TASK_SIZE
        and len(best.blocks(graph)) == 1
        and settings.engine == "auto"
        and (settings.max_seconds is None or settings.max_seconds >= AMPLE_SECONDS)
        and not settings.progress
        and all(x is None or (x.routes is not None and x.routes.classes == 1) for x in starts)
    )


def _chunks(graph: Graph, size: int) -> list[Ints]:
    """The samples of each call."""
    calls = 1 if threads.available() == 1 else CALLS_PER_THREAD * threads.available()
    most = ENTRIES_PER_CALL // max(graph.num_zones * graph.num_links, 1)
    width = max(min(-(-size // calls), most), 1)
    return [np.arange(first, min(first + width, size)) for first in range(0, size, width)]


def _new_results(graph: Graph, size: int, max_iterations: int | None) -> Results:
    zones = graph.num_zones
    most = MAX_ITERATIONS if max_iterations is None else min(max_iterations, MAX_ITERATIONS)
    return Results(
        flows=np.empty((size, 1, graph.num_links)),
        skims=np.empty((size, 1, zones, zones)),
        iterations=np.full(size, -1),
        tied=np.zeros(size, bool),
        gaps=np.empty((size, int(most) + 1)),
        passes=np.empty((size, int(most) + 1), np.int64),
        first_node=np.zeros((size, zones + 1), np.int64),
        first_route=np.zeros((size, zones + 1), np.int64),
    )


def _new_room(graph: Graph, hierarchy: Hierarchy, starts: Forest) -> Room:
    """Room that is never written to costs no memory."""
    zones, links = graph.num_zones, graph.num_links
    nodes = ROOM * zones * graph.num_nodes + starts.link.shape[1]
    routes = ROOM * zones * zones + starts.end.shape[1]
    sets = zones * zones
    segment_links = np.empty((1, LINKS_PER_NODE * nodes), np.uint32)
    arcs = len(hierarchy.up.arc), len(hierarchy.down.arc)
    return Room(
        routes=empty_stack(1, zones, nodes, routes),
        revised=empty_stack(1, zones, nodes, routes),
        first=empty_stack(1, zones, zones * graph.num_nodes, sets),
        first_costs=np.empty(links),
        metric=Metric._make([np.empty((1, width)) for width in (links, *arcs)]),
        trend=Trend(np.empty(1), np.empty(1), NEARLY_BEST),
        grouping=Grouping(
            np.empty((1, routes), np.int32),
            np.empty((1, sets, 2), np.uint32),
            np.empty(1, np.int64),
        ),
        segments=empty_segments(1, sets, routes)._replace(links=segment_links),
        workspace=new_workspace(sets, routes, links),
    )


def _unpacked(results: Results, packs: list[Forest], chunks: list[Ints]) -> Forest:
    """One stack of all samples' routes. An unfinished sample has none."""
    nodes, routes = results.first_node, results.first_route
    widths = used_widths(packs[0]._replace(first_node=nodes, first_route=routes))
    stack = empty_stack(len(results.gaps), 0, widths["link"], widths["end"])
    stack = stack._replace(first_node=nodes, first_route=routes)
    threads.each(lambda pair: unpack(*pair, stack), list(zip(packs, chunks, strict=True)))
    return stack


def _histories(results: Results, finished: list[int], seconds: float) -> list[Rows]:
    """A kernel reads no clock, so the ``seconds`` are shared out evenly among the iterations."""
    rows = results.iterations.max() + 1
    gaps, passes = results.gaps[:, :rows].tolist(), results.passes[:, :rows].tolist()
    each = seconds / int(rows)
    return [
        [
            {
                "iteration": number,
                "seconds": (number + 1) * each,
                "gap": gaps[k][number],
                "residual": 0.0,
                "passes": passes[k][number],
            }
            for number in range(results.iterations[k] + 1)
        ]
        for k in finished
    ]

"""Equilibrium among the known routes, on the host.

With the routes fixed, what is left is to minimise Beckmann's objective over their shares:

    min Σ σ(f)   with   f = A(shares) trips.

The pairs of zones are first merged into their few distinct pairs of alternative segments, or PASs
(``kernels/segments.py``). Gradient projection then equilibrates those
(``kernels/gradient_projection.py``), and every route takes the share of its segment.

Where ranks share the origins, they pool their PASs. Each then equilibrates them all, which is a
small part of an iteration, and gives its own routes their shares.

The kernels know the built-in delay functions. For any other, see ``fitted_curves.py``.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..delays.delay import Curves
from ..kernels import segments as kernels
from ..kernels.gradient_projection import Targets, Workspace, equilibrate, new_workspace, survey
from ..kernels.jit import Flags, Floats, Indices, Ints
from ..kernels.link_times import Traffic, exact_times
from ..kernels.segments import (
    ConstantCosts,
    Grouping,
    Segments,
    Tracing,
    empty_segments,
    new_hash_tables,
)
from ..numerics import threads
from ..numerics.origins import Origins
from ..problem import Problem
from ..routing.compiled.best import as_array
from ..routing.host_store import HostRoutes, Part
from .fitted_curves import FittedCurves

WORK_BETWEEN_PAUSES = 5_000_000  # rounds × links between two chances to notice Ctrl-C
ITERATION_OVERHEAD = 300_000  # what an iteration costs on the smallest network, in tree nodes
LINKS_PER_SURVEY = 300_000  # the segments' links that are worth handing to a thread
LIKELY_LINKS = 96  # the room first tried for each segment's links
PARTS_PER_WAVE = 8  # the parts for each thread whose links are held apart at once


class GradientProjection:
    """Shifts trips among each pair's routes until those in use cost the same.

    Flows and costs are arrays ``[samples, classes, links]``.

    Attributes:
        segment_links: how many links each sample's segments last had.
        traffic, constants: a built-in delay function, as the kernels take it. For any other, the
            first is None.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        network = problem.network
        self.segment_links = np.zeros(len(network.capacity), np.int64)
        self._room: Indices | None = None
        self.traffic: Traffic | None = None
        curves = network.delay._curves(network)
        if curves is None:
            self._fitted = FittedCurves(problem)
        else:
            self.traffic = _as_traffic(curves, network.background, problem.system_optimum)
            varies = network.delay._varies(network) & (network.capacity < torch.inf)
            constant = ~varies.contiguous().numpy()
            times = np.empty(constant.shape)
            exact_times(self.traffic, constant, np.zeros(constant.shape), times)
            self.constants = self._constant_costs(~constant, times)

    @np.errstate(all="ignore")
    def costs(self, flows: Floats) -> Floats:
        """``Problem.costs``, by a kernel where there is one: threads queue for each torch call."""
        if self.traffic is None:
            return as_array(self.problem.costs(torch.from_numpy(flows)))
        times = np.empty(self.constants.varies.shape)
        exact_times(self.traffic, self.constants.varies, flows.sum(1), times)
        return times[:, None] + self.constants.fixed

    def __call__(
        self,
        routes: HostRoutes,
        samples: Ints,
        demand: Floats,
        flows: Floats,
        total_cost: Floats,
        enough: float,
    ) -> HostRoutes:
        """Better shares for some samples of ``routes``, which load ``demand`` as ``flows``.

        An excess cost below the share ``enough`` of a sample's ``total_cost`` may be left.
        """
        cars = flows.sum(1)
        segments, traffic = self.segments(routes, samples, demand, cars)
        proposed = _equilibrated(segments, traffic, cars, total_cost, enough)
        if self.traffic is not None:
            return proposed
        return self._fitted.towards(routes, proposed, *map(torch.from_numpy, (demand, flows)))

    def segments(
        self,
        routes: HostRoutes,
        samples: Ints,
        demand: Floats,
        cars: Floats,
        nudge: Floats | None = None,
    ) -> tuple["HostSegments", Traffic]:
        """The routes' segments, and curves that are true at the links' flows of ``cars``.

        A ``nudge`` is added to the fixed costs. The links of earlier segments are overwritten.
        """
        if self.traffic is not None:
            traffic, constants = self.traffic, self.constants
        else:
            curves, offset = self._fitted.at(torch.from_numpy(cars))
            constants = self._constant_costs(np.ones(cars.shape, bool), as_array(offset))
            traffic = _as_traffic(curves, torch.zeros_like(offset), marginal=False)
        if nudge is not None:
            constants = constants._replace(fixed=constants.fixed + nudge)
        found = HostSegments(routes, samples, demand, constants, self._room)
        self._room = found.segments.links
        if routes.shard is not None:
            found.pool(routes.shard)
        self.segment_links[samples] = found.num_links[samples]
        return found, traffic

    @np.errstate(all="ignore")
    def _constant_costs(self, varies: Flags, times: Floats) -> ConstantCosts:
        return ConstantCosts(varies, as_array(self.problem.fixed_costs) + times[:, None])


class HostSegments:
    """The distinct PASs among the routes of all classes and origins, in some samples.

    Each part groups its routes, the parts' equal PASs become one, and only then are the links of
    each traced, by the first part that has it.

    Args:
        room: for the links, if it is enough. Fresh memory takes longer to get than to fill.

    Attributes:
        segments: a stack, in which the other samples have none.
        num_sets, num_segments, num_links: how many of each every sample has.
    """

    segments: Segments
    _merged: list[Indices]

    def __init__(
        self,
        routes: HostRoutes,
        samples: Ints,
        demand: Floats,
        constants: ConstantCosts,
        room: Indices | None = None,
    ) -> None:
        self.routes = routes
        self.samples = samples
        self._all = np.arange(len(routes))
        # The PASs that part p was the first to have are those from bounds[p] to bounds[p + 1].
        self._bounds = self._merge(self._group(demand))
        self.num_sets = self._bounds[-1]
        self.num_segments = self._segments_before(self.segments, self.num_sets)

        if len(routes.parts) == 1:
            tracing = self._trace(0, constants)
            self.segments = self.segments._replace(links=tracing.links)
            self.num_links = tracing.sizes
            return
        if room is not None:
            self.segments = self.segments._replace(links=room)
        self.num_links = np.zeros(len(routes), np.int64)
        # Tracing in waves bounds the memory for the links that have yet to be gathered.
        numbers = range(len(routes.parts))
        wave = PARTS_PER_WAVE * threads.available()
        for first in numbers[::wave]:
            in_wave = numbers[first : first + wave]
            self._gather(threads.each(lambda number: self._trace(number, constants), in_wave))

    def pool(self, shard: Origins) -> None:
        """Merge the PASs of every rank's one sample, so that all ranks have the same segments."""
        own = self.segments
        sizes = shard.collect(
            (self.num_sets.item(), self.num_segments.item(), self.num_links.item())
        )
        most_sets, most_segments, most_links = map(sum, zip(*sizes, strict=True))
        links = np.empty((1, most_links), np.uint32)
        self.segments = whole = empty_segments(1, most_sets, most_segments)._replace(links=links)
        self.num_sets = np.zeros(1, np.int64)
        tables = new_hash_tables(1, most_sets)
        for rank, (sets, segments, _) in enumerate(sizes):
            stack = empty_segments(1, sets, segments)
            for room, values in zip(stack[:-1], own[:-1], strict=True):  # all but the links
                if rank == shard.rank:
                    room[:] = values[:, : room.shape[1]]
                shard.broadcast(room, rank)
            no_examples = np.zeros((1, sets, 2), np.uint32)
            grouping = Grouping(np.empty((1, 0), np.int32), no_examples, np.array([sets]))
            places = np.empty((1, segments), np.uint32)
            known = self._segments_before(whole, self.num_sets).item()
            kernels.merge(whole, self.num_sets, tables, stack, grouping, places)
            if rank == shard.rank:
                stack = stack._replace(links=own.links)
                self._merged = [places[0][merged] for merged in self._merged]
            kernels.adopt(whole, stack, places, known)
            # Only the links of the PASs that this rank was the first to have need be sent.
            end = self._segments_before(whole, self.num_sets).item()
            shard.broadcast(links[0, whole.first_link[0, known] : whole.first_link[0, end]], rank)
        self.num_segments = self._segments_before(whole, self.num_sets)
        self.num_links = whole.first_link[0, self.num_segments]

    def updated_routes(self) -> HostRoutes:
        """The routes, with the shares that the segments now hold in place of their flows."""
        routes, samples = self.routes, self.samples

        def spread(number: int, part: Part) -> Floats:
            old = part.forest.share
            shares = np.empty(old.shape) if len(samples) == len(routes) else old.copy()
            grouping, merged = self._groupings[number], self._merged[number]
            routes.run_kernel(
                kernels.spread, part, samples, grouping, merged, self.segments.flow, shares
            )
            return shares

        return routes.with_shares(routes.map_parts(spread, samples))

    def _group(self, demand: Floats) -> Sequence[Segments]:
        """The PASs of each part."""
        routes, samples = self.routes, self.samples
        size = len(routes)

        def group(_: int, part: Part) -> tuple[Segments, Grouping]:
            most_segments = part.forest.end.shape[1]
            most_sets = most_segments // 2
            grouping = Grouping(
                segment=np.empty((size, most_segments), np.int32),
                examples=np.empty((size, most_sets, 2), np.uint32),
                counts=np.zeros(size, np.int64),
            )
            stack = empty_segments(size, most_sets, most_segments)
            tables = new_hash_tables(size, most_sets)
            routes.run_kernel(kernels.group, part, samples, demand, grouping, stack, tables)
            return stack, grouping

        stacks, self._groupings = zip(*routes.map_parts(group, samples), strict=True)
        return stacks

    def _merge(self, stacks: Sequence[Segments]) -> list[Ints]:
        """Make one of the parts' equal PASs. Returns 0, and how many there are after each part."""
        size = len(self.routes)
        parts = list(zip(stacks, self._groupings, strict=True))
        widths = [
            max(self._segments_before(stack, grouping.counts).tolist()) for stack, grouping in parts
        ]
        bounds = [np.zeros(size, np.int64)]
        if len(parts) == 1:
            self.segments = stacks[0]
            self._merged = [np.arange(widths[0], dtype=np.uint32)[None].repeat(size, 0)]
            return [*bounds, self._groupings[0].counts]
        most_sets = sum(max(grouping.counts.tolist()) for grouping in self._groupings)
        self.segments = empty_segments(size, most_sets, sum(widths))
        self._merged = [np.empty((size, width), np.uint32) for width in widths]
        tables = new_hash_tables(size, most_sets)
        for (stack, grouping), merged in zip(parts, self._merged, strict=True):
            bounds.append(bounds[-1].copy())
            kernels.merge(self.segments, bounds[-1], tables, stack, grouping, merged)
        return bounds

    def _trace(self, number: int, constants: ConstantCosts) -> Tracing:
        """The links of the PASs that a part was the first to have."""
        routes, stack = self.routes, self.segments
        low, high = self._bounds[number], self._bounds[number + 1]
        examples = self._groupings[number].examples
        segments = self._segments_before(stack, high) - self._segments_before(stack, low)
        width = LIKELY_LINKS * max(segments.tolist())
        sizes = np.zeros(len(routes), np.int64)
        part = routes.parts[number]
        while True:
            tracing = Tracing(low, high, examples, np.empty((len(routes), width), np.uint32), sizes)
            routes.run_kernel(kernels.trace, part, self.samples, constants, tracing, stack)
            if min(sizes.tolist()) >= 0:
                return tracing
            width *= 4

    def _gather(self, tracings: list[Tracing]) -> None:
        """Put some parts' links after those that the segments have."""
        ends = self.num_links + np.cumsum([tracing.sizes for tracing in tracings], 0)
        needed = max(ends[-1].tolist())
        room = self.segments.links
        if needed > room.shape[1]:
            # Room that is never written to costs no memory.
            width = max(2 * needed, LIKELY_LINKS * self.num_segments.max())
            used = self.num_links.max()
            self.segments = self.segments._replace(links=np.empty((len(room), width), np.uint32))
            self.segments.links[:, :used] = room[:, :used]

        def gather(number: int) -> None:
            tracing = tracings[number]
            kernels.gather(tracing, ends[number] - tracing.sizes, self.segments)

        threads.each(gather, range(len(tracings)))
        self.num_links = ends[-1]

    def _segments_before(self, stack: Segments, sets: Ints) -> Ints:
        """The number of segments in each sample's first so many PASs."""
        return stack.first_segment[self._all, sets]


def _equilibrated(
    found: HostSegments, curves: Traffic, cars: Floats, total_cost: Floats, enough: float
) -> HostRoutes:
    """The routes after gradient projection, which starts from the links' flows of ``cars``."""
    routes = found.routes
    size, links = cars.shape
    choosing = found.num_sets.nonzero()[0]
    if not len(choosing):
        return routes
    # Past what it needs, a call may take about as long as the rest of an iteration.
    tree_sizes = routes.origins.total(routes.tree_sizes)
    spare_rounds = (tree_sizes + ITERATION_OVERHEAD) // (found.num_links + links)
    targets = Targets(total_cost, float(enough), spare_rounds, np.empty(size), np.empty(size))
    most_sets = max(found.num_sets.tolist())
    most_segments = max(found.num_segments.tolist())

    def equilibrate_chunk(samples: Ints) -> None:
        traffic = curves._replace(state=np.empty((links, 5)))
        workspace = new_workspace(most_sets, most_segments, links)
        tasks = min(int(found.num_links.max()) // LINKS_PER_SURVEY, threads.available())
        rounds = 0
        while len(samples):
            threads.check_interrupt()
            done, rounds = equilibrate(
                found.segments,
                found.num_sets,
                traffic,
                cars,
                targets,
                workspace,
                samples,
                rounds,
                WORK_BETWEEN_PAUSES,
                tasks <= 1,
            )
            samples = samples[done:]
            if tasks > 1 and len(samples):
                _survey(found, samples[0], workspace, tasks)

    threads.each(equilibrate_chunk, routes.chunks(choosing, routes.graph.num_zones))
    return found.updated_routes()


def _survey(found: HostSegments, k: int, workspace: Workspace, tasks: int) -> None:
    """Survey a sample's PASs on threads. Each one's excess is the same however they are cut."""
    cuts = np.linspace(0, found.num_sets[k], 2 * tasks + 1, dtype=np.int64)
    threads.each(lambda ends: survey(found.segments, k, workspace, *ends), list(pairwise(cuts)))


def _as_traffic(curves: Curves, background: Tensor, marginal: bool) -> Traffic:
    """The curves as the kernels take them, with no state yet."""
    formula = curves.formula.expand_as(background).contiguous().numpy()
    numbers = [as_array(column) for column in (*curves[1:], background)]
    return Traffic._make([formula, *numbers, bool(marginal), np.empty((0, 5))])

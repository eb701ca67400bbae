"""Equilibrium among the routes that are known.

Arrays have a row for each sample, even where the problem is no batch.
"""

import numpy as np
import torch
from torch import Tensor

from ..delays import formulas
from ..delays.delay import Curves
from ..errors import InputError
from ..kernels import segments as kernels
from ..kernels import segments as spelling
from ..kernels.gradient_projection import Aims, new_workspace, settle
from ..kernels.jit import Flags, Floats, Indices, Ints
from ..kernels.link_times import Traffic, exact_times
from ..kernels.segments import Choices, Grouping, Pricing, Spelling, empty_choices, new_tables
from ..network import name_link
from ..network.congestion import Congestion
from ..numerics import threads
from ..numerics.linalg import spent
from ..problem import Problem
from ..routing.compiled.best import as_array
from ..routing.host_store import HostRoutes, Part
from .line_search import step_lengths

# From the routes of a batch to its distinct choices, and back.

LIKELY_LINKS = 96  # the room first tried for each option's links
WAVE = 8  # the parts for each thread whose links are held apart at once


class Gathered:
    """The choices that all classes and origins of some samples face.

    Each part groups its routes, the parts' equal choices become one, and only then are the links
    of each listed, by the first part that has it.

    Args:
        room: for the links, if it is enough. Fresh memory takes longer to get than to fill.

    Attributes:
        choices: a stack, in which the other samples have none.
        counts, options, links: how many of each every sample has.
    """

    choices: Choices
    links: Ints

    def __init__(
        self, routes: HostRoutes, samples: Ints, demand: Floats, pricing: Pricing, room: Indices
    ) -> None:
        self.routes, self.samples, size = routes, samples, routes.size
        self._every = np.arange(size)

        def group(part: Part) -> tuple[Choices, Grouping]:
            width = part.forest.end.shape[1]
            option, most = np.empty((size, width), np.int32), width // 2
            found = Grouping(option, np.empty((size, most, 2), np.uint32), np.zeros(size, np.int64))
            room = empty_choices(size, most, width, 0)
            routes.run(kernels.group, part, samples, demand, found, room, new_tables(size, most))
            return room, found

        stacks, self._groupings = zip(*routes.each(group, samples), strict=True)
        counts = self._merge(stacks)
        del stacks
        self.counts, self.options = counts[-1], self._options(self.choices, counts[-1])

        def spell(place: int) -> Spelling:
            low, high, examples = counts[place], counts[place + 1], self._groupings[place].examples
            options = self._options(self.choices, high) - self._options(self.choices, low)
            width, sizes = LIKELY_LINKS * max(options.tolist()), np.zeros(size, np.int64)
            while True:
                own = Spelling(low, high, examples, np.empty((size, width), np.uint32), sizes)
                routes.run(spelling.spell, routes.parts[place], samples, pricing, own, self.choices)
                if min(sizes.tolist()) >= 0:
                    return own
                width *= 4

        if len(places := range(len(routes.parts))) == 1:
            own = spell(0)
            self.choices, self.links = self.choices._replace(links=own.links), own.sizes
            return
        self.choices, self.links = self.choices._replace(links=room), np.zeros(size, np.int64)
        wave = WAVE * threads.available()
        for first in places[::wave]:
            self._append(threads.each(spell, places[first : first + wave]))

    def adopted(self) -> HostRoutes:
        """The routes, with the shares that the options now have in place of flows."""
        routes, samples, wanted = self.routes, self.samples, self.choices.flow

        def adopt(part: Part, found: Grouping, merged: Indices) -> Floats:
            old = part.forest.share
            shares = np.empty(old.shape) if len(samples) == routes.size else old.copy()
            routes.run(kernels.adopt, part, samples, found, merged, wanted, shares)
            return shares

        return routes.with_shares(routes.each(adopt, samples, self._groupings, self._merged))

    def _merge(self, stacks: tuple[Choices, ...]) -> list[Ints]:
        """Make one of the parts' equal choices. Returns how many there are after each part."""
        size, parts = self.routes.size, [*zip(stacks, self._groupings, strict=True)]
        widths = [max(self._options(own, found.counts).tolist()) for own, found in parts]
        counts = [np.zeros(size, np.int64)]
        if len(parts) == 1:
            self.choices = stacks[0]
            self._merged = [np.arange(widths[0], dtype=np.uint32)[None].repeat(size, 0)]
            return [*counts, self._groupings[0].counts]
        most = sum(max(found.counts.tolist()) for found in self._groupings)
        self.choices, tables = empty_choices(size, most, sum(widths), 0), new_tables(size, most)
        self._merged = [np.empty((size, width), np.uint32) for width in widths]
        for part, merged in zip(parts, self._merged, strict=True):
            counts.append(counts[-1].copy())
            kernels.absorb(self.choices, counts[-1], tables, *part, merged)
        return counts

    def _append(self, spellings: list[Spelling]) -> None:
        """Put some parts' links after those that the choices have."""
        ends, room = self.links + np.cumsum([own.sizes for own in spellings], 0), self.choices.links
        if (needed := max(ends[-1].tolist())) > room.shape[1]:
            # Room that is never written to costs no memory.
            width, used = max(2 * needed, LIKELY_LINKS * self.options.max()), self.links.max()
            self.choices = self.choices._replace(links=np.empty((len(room), width), np.uint32))
            self.choices.links[:, :used] = room[:, :used]
        places = [(own, end - own.sizes) for own, end in zip(spellings, ends, strict=True)]
        threads.each(lambda place: spelling.gather(*place, self.choices), places)
        self.links = ends[-1]

    def _options(self, stack: Choices, counts: Ints) -> Ints:
        """The options of each sample's first so many choices."""
        return stack.first_option[self._every, counts]


# Power curves as surrogates of a delay function that the kernels do not know.


def fit(congestion: Congestion, flows: Tensor) -> tuple[Curves, Tensor]:
    """BPR curves, and the time to add to each, that agree with the perceived time at ``flows``.

    They share its value and slope there, so both have the same equilibrium conditions, and where
    they can they also pass through its value on the empty link.
    """
    capacity, used = congestion.network.capacity, flows > 0
    usable = (capacity > 0) & capacity.isfinite()
    at = torch.where(used, flows, torch.where(usable, capacity / 2, 1.0))
    empty, time = congestion.perceived(torch.zeros_like(at)), congestion.perceived(at)
    # A delay that couples links may have a negative slope here, though each rises with its flow.
    slope = congestion.slope(at) if congestion.system_optimum else congestion.slope(at).abs()
    for link in (used & ~(slope >= 0)).nonzero()[:1, -1].tolist():
        raise InputError(
            f"The time on {name_link(congestion.network, link)} does not increase up to a flow "
            f"of {at[0, link]:g}. A delay function must increase with flow."
        )
    power = (slope * at / (time - empty)).nan_to_num(1.0).clamp(0.1, 20.0)
    rise = torch.where(used, slope * at / power, time - empty).clamp(min=0.0)
    formula = torch.full_like(congestion.network.tail, formulas.BPR)
    offset = congestion.perceived(flows) - torch.where(used, 2 * rise, rise)
    return Curves(formula, rise, at, torch.ones_like(at), power), offset


ATTENTION = 5_000_000  # rounds × links between two chances to notice Ctrl-C
OVERHEAD = 300_000  # what an iteration costs on the smallest network, in steps of a route tree


class Balancing:
    """Shifts trips among each pair's routes until those in use cost the same.

    A delay function that the kernels do not know is never batched.

    Attributes:
        links: how many each sample's choices last had.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, network = problem, problem.network
        self.traffic: Traffic | None = None
        self.links = np.zeros(problem.batch.numel(), np.int64)
        self._room = np.empty((len(self.links), 0), np.uint32)
        if (curves := network.delay._curves(network)) is not None:
            self.traffic = _traffic(curves, network.background, problem.system_optimum)
            curved = network.delay._varies(network) & network.capacity.isfinite()
            varies = np.atleast_2d(curved.contiguous().numpy())
            constant = np.empty(varies.shape)
            exact_times(self.traffic, ~varies, np.zeros(varies.shape), constant)
            self.pricing = self._pricing(varies, constant)

    @np.errstate(all="ignore")
    def costs(self, flows: Floats) -> Floats:
        """``Problem.costs``, by a kernel where there is one: threads queue for each torch call."""
        if self.traffic is None:
            return as_array(self.problem.costs(torch.from_numpy(flows)))
        times = np.empty(self.pricing.varies.shape)
        exact_times(self.traffic, self.pricing.varies, flows.sum(1), times)
        return times[:, None] + self.pricing.fixed

    def __call__(
        self,
        routes: HostRoutes,
        samples: Ints,
        demand: Floats,
        flows: Floats,
        aim: tuple[Floats, float],
    ) -> HostRoutes:
        """Better shares for some samples of ``routes``, which load ``demand`` as ``flows``.

        ``aim`` is each sample's total cost, and the share of it that is a small enough excess.
        """
        cars = flows.sum(1)
        if self.traffic is not None:
            gathered = self._gathered(routes, samples, demand, self.pricing)
            return _balance(gathered, self.traffic, cars, aim)
        curves, offset = fit(self.problem.congestion, torch.from_numpy(cars))
        pricing = self._pricing(np.ones(cars.shape, bool), as_array(offset))
        traffic = _traffic(curves, torch.zeros_like(offset), False)
        proposed = _balance(self._gathered(routes, samples, demand, pricing), traffic, cars, aim)
        return self._towards(routes, proposed, *map(torch.from_numpy, (demand, flows)))

    def _gathered(
        self, routes: HostRoutes, samples: Ints, demand: Floats, pricing: Pricing
    ) -> Gathered:
        gathered = Gathered(routes, samples, demand, pricing, self._room)
        self._room = gathered.choices.links
        self.links[samples] = gathered.links[samples]
        return gathered

    @np.errstate(all="ignore")
    def _pricing(self, varies: Flags, times: Floats) -> Pricing:
        return Pricing(varies, as_array(self.problem.fixed_costs) + times[:, None])

    def _towards(
        self, old: HostRoutes, new: HostRoutes, demand: Tensor, flows: Tensor
    ) -> HostRoutes:
        """Go only as far towards what the surrogate curves propose as the true ones bear out."""
        pairs = [
            (a.forest.share, b.forest.share) for a, b in zip(old.parts, new.parts, strict=True)
        ]
        change = old.with_shares([b - a for a, b in pairs]).load(demand)

        def slope(length: Floats) -> Floats:
            costs = self.problem.costs((flows + length[0] * change).clamp(min=0))
            return as_array(spent(change, costs).sum()).reshape(1)

        first = slope(np.zeros(1))
        if first >= 0 or slope(np.ones(1)) <= abs(first) / 2:
            return new
        length = step_lengths(slope, first)
        return old.with_shares([a + length * (b - a) for a, b in pairs])


def _traffic(curves: Curves, background: Tensor, marginal: bool) -> Traffic:
    """The stack of the curves, with no state yet."""
    formula = curves.formula.expand_as(background).contiguous().numpy()
    table = [np.atleast_2d(x) for x in (formula, *map(as_array, (*curves[1:], background)))]
    return Traffic._make([*table, bool(marginal), np.empty((0, 5))])


def _balance(
    gathered: Gathered, curves: Traffic, cars: Floats, aim: tuple[Floats, float]
) -> HostRoutes:
    routes, counts, links = gathered.routes, gathered.counts, cars.shape[1]
    if not len(facing := counts.nonzero()[0]):
        return routes
    # Past what it needs, a balancing may take about as long as the rest of an iteration.
    aims = Aims(
        aim[0],
        float(aim[1]),
        (routes.steps + OVERHEAD) // (gathered.links + links),
        np.empty(len(cars)),
        np.empty(len(cars)),
    )
    room = max(counts.tolist()), max(gathered.options.tolist()), links

    def task(samples: Ints) -> None:
        traffic, rounds = curves._replace(state=np.empty((links, 5))), 0
        shared = gathered.choices, counts, traffic, cars, aims, new_workspace(*room)
        while len(samples):
            threads.check_interrupt()
            done, rounds = settle(*shared, samples, rounds, ATTENTION)
            samples = samples[done:]

    threads.each(task, routes.runs(facing, routes.graph.num_zones))
    return gathered.adopted()

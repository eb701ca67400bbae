"""From the routes of a batch to its distinct choices, and back."""

import numpy as np

from ... import threads
from ...kernels.jit import Floats, Indices, Ints
from ...kernels.routes import choices as kernels
from ...kernels.routes import spelling
from ...kernels.routes.choices import Choices, Grouping, empty_choices
from ...kernels.routes.hashing import new_tables
from ...kernels.routes.spelling import Pricing, Spelling
from ...routing.compiled.route_stack import Part, RouteStack

LIKELY_LINKS = 96  # the room first tried for each option's links


class Gathered:
    """The choices that all classes and origins of some samples face.

    Each part groups its routes, the parts' equal choices become one, and only then are the links
    of each listed, by the first part that has it.

    Attributes:
        choices: a stack, in which the other samples have none.
        counts, options, links: how many of each every sample has.
    """

    def __init__(self, routes: RouteStack, samples: Ints, demand: Floats, pricing: Pricing) -> None:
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

        def spell(part: Part, found: Grouping, low: Ints, high: Ints) -> Spelling:
            options = self._options(self.choices, high) - self._options(self.choices, low)
            room, sizes = LIKELY_LINKS * max(options.tolist()), np.zeros(size, np.int64)
            while True:
                own = Spelling(low, high, found.examples, np.empty((size, room), np.uint32), sizes)
                routes.run(spelling.spell, part, samples, pricing, own, self.choices)
                if min(sizes.tolist()) >= 0:
                    return own
                room *= 4

        self._join(routes.each(spell, samples, self._groupings, counts[:-1], counts[1:]))

    def adopted(self) -> RouteStack:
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

    def _join(self, spellings: list[Spelling]) -> None:
        if len(spellings) == 1:
            self.choices = self.choices._replace(links=spellings[0].links)
            self.links = spellings[0].sizes
            return
        ends = np.cumsum([own.sizes for own in spellings], 0)
        self.links = ends[-1]
        room = np.empty((len(self.links), max(self.links.tolist())), np.uint32)
        self.choices = self.choices._replace(links=room)
        places = [(own, end - own.sizes) for own, end in zip(spellings, ends, strict=True)]
        threads.each(lambda place: spelling.gather(*place, self.choices), places)

    def _options(self, stack: Choices, counts: Ints) -> Ints:
        """The options of each sample's first so many choices."""
        return stack.first_option[self._every, counts]

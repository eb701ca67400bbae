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
        self, routes: RouteStack, samples: Ints, demand: Floats, pricing: Pricing, room: Indices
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

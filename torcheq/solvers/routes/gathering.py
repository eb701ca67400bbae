"""From the routes of a batch to its distinct choices, and back."""

import numpy as np

from ...kernels.jit import Floats, Ints
from ...kernels.routes import choices as kernels
from ...kernels.routes.choices import Choices, Grouping, Pricing, empty_choices
from ...kernels.routes.hashing import new_tables
from ...routing.compiled.route_stack import Part, RouteStack


class Gathered:
    """The choices that all classes and origins of some samples face.

    Attributes:
        choices: a stack, in which the other samples have none.
        counts, options, links: how many of each every sample has.
    """

    def __init__(self, routes: RouteStack, samples: Ints, demand: Floats, pricing: Pricing) -> None:
        self.routes, self.samples, size = routes, samples, routes.size

        def gather(part: Part) -> tuple[Choices, Ints, Ints]:
            width = part.forest.end.shape[1]
            option, most = np.empty((size, width), np.int64), width // 2
            examples = np.empty((size, most, 2), np.int64)
            found = Grouping(option, examples, np.zeros(size, np.int64), np.zeros(size, np.int64))
            room = empty_choices(size, most, width, 0)
            routes.run(kernels.group, part, samples, demand, found, room, new_tables(size, most))
            room = Choices(*room[:5], np.empty((size, max(found.bounds.tolist())), np.uint32))
            routes.run(kernels.spell, part, samples, pricing, found, room)
            return room, found.counts, option

        stacks, counts, self._options = zip(*routes.each(gather, samples), strict=True)
        if len(stacks) > 1:
            self._merge(stacks, counts)
        else:
            self.choices, self.counts = stacks[0], counts[0]
        self.options, self.links = _sizes(self.choices, self.counts)[1:]
        if len(stacks) == 1:
            self._merged = [np.arange(self.options.max())[None].repeat(size, 0)]

    def adopted(self) -> RouteStack:
        """The routes, with the shares that the options now have in place of flows."""
        shares, wanted = [part.forest.share.copy() for part in self.routes.parts], self.choices.flow
        parts = zip(self.routes.parts, self._options, self._merged, shares, strict=True)
        for part, option, merged, share in parts:
            routes = part.forest.first_route[:, -1].copy()
            kernels.adopt(self.samples, routes, option, merged, wanted, share)
        return self.routes.with_shares(shares)

    def _merge(self, stacks: tuple[Choices, ...], counts: tuple[Ints, ...]) -> None:
        """Make one of the parts' equal choices, noting where each part's options went."""
        size, sizes = self.routes.size, np.array([*map(_sizes, stacks, counts)])
        choices, options, links = sizes.sum(0).max(1).tolist()
        self.choices = empty_choices(size, choices, options, links)
        self.counts, tables = np.zeros(size, np.int64), new_tables(size, choices)
        self._merged = [np.empty((size, width), np.int64) for width in sizes[:, 1].max(1)]
        for part in zip(stacks, counts, self._merged, strict=True):
            kernels.absorb(self.choices, self.counts, tables, *part)


def _sizes(stack: Choices, counts: Ints) -> tuple[Ints, Ints, Ints]:
    """Each sample's number of choices, of options and of links."""
    samples = np.arange(len(counts))
    options = stack.first_option[samples, counts]
    return counts, options, stack.first_link[samples, options]

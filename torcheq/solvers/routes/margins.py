"""Which routes a search keeps and adds, from each sample's gap.

Few pairs carry most of the gap, and once they have moved, the costs at which the others chose are
gone. So a new route that saves little can wait. An empty route that is nearly the best is kept, as
costs swing from one iteration to the next and finding it again would take one more.
"""

import numpy as np

from ...kernels.jit import Flags, Floats, Ints
from ...kernels.routes.revision import LITTLE, SPARE
from ...network.graph import Graph

# In gaps: how near the skim an empty route stays; and how little a new one may save and yet wait,
# as a share of the skim, and against the mean pair's excess. Where the gap is not worth measuring
# first, choices cost little, so more routes are had.
MEASURED, GUESSED = np.array([4.0, 20.0, 1.5]), np.array([20.0, 0.5, 0.02])
LEAST_SPARE, MOST_MEASURED, MOST_GUESSED = 1e-3, 0.02, 0.1  # for the first, as shares of the skim
EVERY = np.array([LEAST_SPARE, 0.0, 0.0])  # the margins at which no route waits
# A skim costs as much as a choice's link for every so many origins × links, and so many more links.
SWEPT, CALLED = 30, 100_000


class Margins:
    """Each sample's progress, and the ``margins`` of a ``Request`` that follow from it.

    Attributes:
        gap, ratio: the latest gap among routes, and that over the one before.
    """

    def __init__(self, graph: Graph, wanted: Flags) -> None:
        self.pairs = np.maximum(wanted.sum((1, 2, 3)), 1)
        self.skim = wanted.shape[1] * graph.num_zones * graph.num_links // SWEPT + CALLED
        self.gap, self.ratio = np.zeros((2, len(wanted)))

    def note(self, gap: Floats, samples: Ints) -> None:
        self.ratio[samples] = np.fmin(gap / self.gap, 1.0)[samples]
        self.gap[samples] = gap[samples]

    def worth_a_skim(self, links: Ints, wanted: float, warm: Flags) -> Flags:
        """Whether to measure the gap before the search: to choose among many, or to stop there.

        ``links`` are those that the choices last had. From a ``warm`` start, an iteration can
        square the gap, and the last search would be much of the solve.
        """
        hope = self.gap * np.where(warm, self.gap, self.ratio**2)
        return (links > self.skim) | (hope < wanted)

    def at(self, measured: Flags, total_cost: Floats) -> Floats:
        """The margins at the latest gap where it was just ``measured``, and else at a guess."""
        gap = np.fmax(np.where(measured, self.gap, self.gap * self.ratio**2), 0.0)
        margins = gap[:, None] * np.where(measured[:, None], MEASURED, GUESSED)
        most = np.where(measured, MOST_MEASURED, MOST_GUESSED)
        margins[:, SPARE] = np.minimum(np.maximum(margins[:, SPARE], LEAST_SPARE), most)
        margins[:, LITTLE] *= total_cost / self.pairs
        return margins

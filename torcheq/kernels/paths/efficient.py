"""What fixes Dial's efficient routes. ``leaving`` holds the links out of each node."""

import numpy as np

from ..jit import Flags, Floats, Ints, kernel
from .stars import Star


@kernel
def potentials(leaving: Star, costs: Floats, origins: Ints, best: Floats, found: Ints) -> None:
    """The least cost to each node and the sweep that found it, both ``[origins, nodes]``.

    These are the scatter engine's sweeps, so that both engines break ties alike. Each visits only
    the nodes that the one before improved.
    """
    front, ahead = np.empty(best.shape[1], np.int64), np.empty(best.shape[1], np.int64)
    for row in range(len(origins)):
        least, when = best[row], found[row]
        least[:], when[:] = np.inf, 0
        least[origins[row]], front[0], size, sweep = 0.0, origins[row], 1, 0
        while size > 0:
            before, count, sweep = least[front[:size]], 0, sweep + 1
            for k in range(size):
                for place in range(leaving.first[front[k]], leaving.first[front[k] + 1]):
                    head, offer = leaving.node[place], before[k] + costs[leaving.arc[place]]
                    if offer < least[head]:
                        if when[head] != sweep:
                            ahead[count], count = head, count + 1
                        least[head], when[head] = offer, sweep
            front, ahead, size = ahead, front, count


@kernel
def in_order(leaving: Star, origins: Ints, allowed: Flags, rows: Ints, links: Ints) -> None:
    """List each origin's ``allowed`` links, so that those into a node come before those out."""
    nodes, count = len(leaving.first) - 1, 0
    waiting, ready = np.zeros(nodes, np.int64), np.empty(nodes, np.int64)
    for row in range(len(origins)):
        for place in range(len(leaving.arc)):
            waiting[leaving.node[place]] += allowed[row, leaving.arc[place]]
        ready[0], size, done = origins[row], 1, 0
        while done < size:  # breadth first, so that a link seldom waits for the one listed before
            node, done = ready[done], done + 1
            for place in range(leaving.first[node], leaving.first[node + 1]):
                link, head = leaving.arc[place], leaving.node[place]
                if allowed[row, link]:
                    rows[count], links[count], count = row, link, count + 1
                    waiting[head] -= 1
                    if waiting[head] == 0:
                        ready[size], size = head, size + 1

"""Whether the sum over all walks converges.

It does if the matrix W of link weights exp(−cost / γ̃) has spectral radius below 1. For any y > 0
the radius is at most max Wy / y, and for any y ≥ 0 at least min Wy / y where y > 0 (Collatz and
Wielandt). Power iteration closes these bounds until one of them decides.
"""

import math

import torch
from torch import Tensor

from ...network.graph import Graph
from . import scatter
from .sweeps import Links, best_potentials, counted

# A radius this close to 1 counts as 1. Sweeps would take hours, over walks of 10,000 links.
MARGIN = 1e-4


def useless_links(graph: Graph, device: torch.device) -> Tensor:
    """The links on no walk between zones. Cycles among them do not matter."""

    def reached(tail: Tensor, head: Tensor, ends: Tensor) -> Tensor:
        # One more node leads to all the ends, so that one search starts from them all.
        root = ends.new_full((1,), graph.num_nodes)
        tail, head = torch.cat([tail, root.expand(len(ends))]), torch.cat([head, ends])
        links = Links(tail, head, root, ends, graph.num_nodes + 1)
        return best_potentials(links, tail.new_zeros(len(tail), 1).float())[0][:, 0].isfinite()

    def find(graph: Graph) -> Tensor:
        entered = reached(graph.tail, graph.head, graph.origins)
        left = reached(graph.head, graph.tail, graph.destinations)
        return ~(entered[graph.tail] & left[graph.head]).to(device)

    return graph.derived(("useless links", device), find)


def divergent_link(links: Links, weights: Tensor) -> tuple[int, int] | None:
    """A sample whose walks diverge and a link on the cycles to blame, or None if all converge.

    ``weights`` holds the logarithm of each link's weight, ``[links, samples]``.
    """
    vector = weights.new_zeros(links.num_nodes, weights.shape[1])
    for _, due in counted():
        image = _times(links, weights, vector)
        if due:
            if not (image - vector > math.log(1 - MARGIN / 2)).any():
                break
            core = _unshrinking(links, weights, vector)
            if core.isfinite().any():
                sample = int(core.isfinite().any(0).nonzero()[0])
                core, own = core[:, sample, None], weights[:, sample, None]
                return sample, _on_cycle(links, links.at_tails(core) + own, core)
        # Iterating with I + W keeps y positive, and keeps it from circling round a cycle.
        vector = torch.logaddexp(vector, image)
        vector -= vector.amax(0)
    return None


def _unshrinking(links: Links, weights: Tensor, vector: Tensor) -> Tensor:
    """Drop the nodes at which W shrinks the vector. Any that outlast this prove divergence."""
    for _, due in counted():
        growing = _times(links, weights, vector) - vector >= math.log(1 - MARGIN)
        before, vector = vector, vector.where(growing, -torch.inf)
        if due and torch.equal(before, vector):
            break
    return vector


def _times(links: Links, weights: Tensor, vector: Tensor) -> Tensor:
    return scatter.logsumexp(links.at_tails(vector).add_(weights), links.head, links.num_nodes)


def _on_cycle(links: Links, offers: Tensor, vector: Tensor) -> int:
    """Go back from the heaviest node by the heaviest links, far enough to be going round."""
    heaviest = -scatter.amin(-offers, links.head, links.num_nodes)
    entries = links.first(offers == links.at_heads(heaviest))[:, 0].clamp(max=len(offers) - 1)
    earlier = links.tail[entries]
    for _ in range(links.num_nodes.bit_length()):
        earlier = earlier[earlier]
    return int(entries[earlier[vector.argmax()]])

"""Logit routes by sweeps of the whole graph, and their higher derivatives.

A walk's weight is exp(−cost / γ̃), and a node's potential is the logarithm of the weight of all
walks to it. Seen from their ends, the walks are then a Markov chain: a share of those that reach a
node came by each of its links. Loading and its derivatives need only these shares.

The higher derivatives are cumulants of sums along a pair's routes. If the links' costs change by u
and by v,

    T″[u, v] = −cov(u, v) / γ̃,        flow″[u, v] = Σ trips × cumulant(u, v, uses of the link) /
    γ̃².

The end of the file tests whether the sum over all walks converges at all.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ...network.graph import Graph
from ..blocks import Block
from . import scatter
from .sweeps import Links, best_potentials, counted

BLUR = 0.01  # a potential whose rounding error is this large may never settle
EXTRA_SWEEPS = 1_000  # it is given up after so many more sweeps than there are nodes
# A spectral radius this close to 1 counts as 1. Sweeps would take hours, over walks of 10,000
# links.
RADIUS_MARGIN = 1e-4


class LogitBlock(Block):
    """Logit routes as tables over the nodes: of sums along the walks to them, and of trips onward.

    Where ``sums`` is None, each walk counts once.
    """

    @property
    @abstractmethod
    def dispersion(self) -> Tensor:
        """γ̃, ``[samples, 1]``."""

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        mean_u, mean_v, mean_uv = map(self.at_zones, self._moments(u, v))
        return (mean_u * mean_v - mean_uv) / self.dispersion[..., None]

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        sums_u, sums_v, sums_uv = self._moments(u, v)
        mean_u, mean_v, mean_uv = map(self.at_zones, (sums_u, sums_v, sums_uv))

        def onward(trips: Tensor, *earlier: tuple[Tensor, Tensor]) -> Tensor:
            """The table of some trips, and of earlier tables that collect a value on a link."""
            ending = self._ending(trips)
            for table, values in earlier:
                ending = ending + self._preceded(table, values)
            return self._backward(ending)

        plain = onward(demand)
        by_u = onward(-demand * mean_u, (plain, u))
        by_v = onward(-demand * mean_v, (plain, v))
        ending = demand * (2 * mean_u * mean_v - mean_uv)
        by_both = onward(ending, (by_u, v), (by_v, u), (plain, u * v))
        # Each of u and v is collected before the link, on it, or after it.
        off_link = (sums_uv, plain), (sums_u, by_v), (sums_v, by_u), (None, by_both)
        flows = u * v * self._carry(None, plain)
        for before, after in off_link:
            flows = flows + self._carry(before, after)
        flows += u * (self._carry(sums_v, plain) + self._carry(None, by_v))
        flows += v * (self._carry(sums_u, plain) + self._carry(None, by_u))
        return flows / self.dispersion.square()

    def jvp(self, values: Tensor) -> Tensor:
        return self._onward(self._extended(None, values))

    def _moments(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sums of u and of v along the walks to each node, and their product."""
        sums_u = self.jvp(u)
        sums_v = self.jvp(v)
        added = self._extended(sums_u, v) + self._extended(sums_v, u) + self._extended(None, u * v)
        return sums_u, sums_v, self._onward(added)

    @abstractmethod
    def _extended(self, sums: Tensor | None, values: Tensor) -> Tensor:
        """The sums carried one link further, and multiplied by its value."""

    @abstractmethod
    def _preceded(self, onward: Tensor, values: Tensor) -> Tensor:
        """The transpose of :meth:`_extended`."""

    @abstractmethod
    def _onward(self, added: Tensor) -> Tensor:
        """The sums, over the walks to each node, of what is ``added`` at the nodes on the way."""

    @abstractmethod
    def _backward(self, ending: Tensor) -> Tensor:
        """The transpose of :meth:`_onward`."""

    @abstractmethod
    def _ending(self, demand: Tensor) -> Tensor:
        """The transpose of :meth:`at_zones`."""

    @abstractmethod
    def _carry(self, sums: Tensor | None, onward: Tensor) -> Tensor:
        """For each link, the sums at its tail times its weight times the trips from its head."""


class Walks(LogitBlock):
    """All walks, by sweeps. Their sum must be known to converge.

    ``costs`` is ``[links, columns]`` and ``gamma`` is ``[1, columns]``, or either has one column.
    Given a number of ``sweeps``, it reads nothing, and an origin whose walks outlast them gets NaN.
    """

    def __init__(self, links: Links, costs: Tensor, gamma: Tensor, sweeps: int = 0) -> None:
        self.links = links
        self.gamma = gamma
        weights = -costs / gamma
        # Only the last potentials are kept. Every later sum takes as many sweeps as they did.
        every_sweep = enumerate(_potentials(links, weights, fixed=sweeps))
        self.sweeps, (potentials, longest) = deque(every_sweep, maxlen=1).pop()
        if sweeps:
            potentials = potentials.masked_fill(_alive(potentials, longest).any(0), math.nan)
        self.skims = links.at_zones(-gamma * potentials)
        self.shares = _soft_shares(links, weights, potentials)

    @property
    def dispersion(self) -> Tensor:
        return self.gamma.reshape(self.links.samples, -1)[:, :1]

    def at_zones(self, sums: Tensor) -> Tensor:
        return self.links.at_zones(sums)

    def vjp(self, demand: Tensor) -> Tensor:
        return self._backward(self._ending(demand))

    def flows(self, through: Tensor) -> Tensor:
        return self._carry(None, through)

    def hvp(self, through: Tensor, d_costs: Tensor, sums: Tensor, d_demand: Tensor) -> Tensor:
        # A link gains share by as much as the way through it gets cheaper than the mean to its
        # head.
        saving = self.links.at_heads(sums) - self._at_tails(sums) - self.links.columns(d_costs)
        diverted = self.shares * self.links.at_heads(through) * saving / self.gamma
        d_through = self._backward(self._ending(d_demand) + self._to_tails(diverted))
        return self._by_link(diverted) + self.flows(d_through)

    def _extended(self, sums: Tensor | None, values: Tensor) -> Tensor:
        return self._to_heads(self._arriving(sums) * self.links.columns(values))

    def _preceded(self, onward: Tensor, values: Tensor) -> Tensor:
        passing = self.shares * self.links.at_heads(onward)
        return self._to_tails(passing * self.links.columns(values))

    def _carry(self, sums: Tensor | None, onward: Tensor) -> Tensor:
        return self._by_link(self._arriving(sums) * self.links.at_heads(onward))

    def _arriving(self, sums: Tensor | None) -> Tensor:
        """Each link's share, times the sums at its tail."""
        return self.shares if sums is None else self.shares * self._at_tails(sums)

    def _onward(self, added: Tensor) -> Tensor:
        sums = added
        for _ in range(self.sweeps):
            sums = self._to_heads(self._at_tails(sums).mul_(self.shares)).add_(added)
        return sums

    def _backward(self, ending: Tensor) -> Tensor:
        through = ending
        for _ in range(self.sweeps):
            through = self._to_tails(self.links.at_heads(through).mul_(self.shares)).add_(ending)
        return through

    def _ending(self, demand: Tensor) -> Tensor:
        return self.links.ending(demand)

    def _by_link(self, values: Tensor) -> Tensor:
        return self.links.summed(values)

    def _at_tails(self, values: Tensor) -> Tensor:
        return self.links.at_tails(values)

    def _to_tails(self, values: Tensor) -> Tensor:
        return scatter.add(values, self.links.tail, self.links.num_nodes)

    def _to_heads(self, values: Tensor) -> Tensor:
        return scatter.add(values, self.links.head, self.links.num_nodes)


class ShortWalks(Walks):
    """Walks of at most ``max_links`` links, or with ``gamma`` None the best of them.

    The shares depend on how many links are left, so tensors have a layer for each number, and a
    link leads from one layer to the next. Unless their number is ``fixed``, the layers end where
    longer walks add nothing.
    """

    def __init__(
        self, links: Links, costs: Tensor, gamma: Tensor | None, max_links: int, fixed: bool = False
    ) -> None:
        self.links = links
        self.smooth = gamma is not None
        if gamma is None:
            best, self.shares = _best_layers(links, costs, min(max_links, links.num_nodes))
            self.skims = links.at_zones(best)
            return
        self.gamma = gamma
        weights = -costs / gamma
        layers = _potentials(links, weights, max_links, max_links if fixed else 0)
        potentials = torch.stack([layer for layer, _ in layers])
        self.skims = links.at_zones(-gamma * potentials[-1])
        self.shares = _soft_shares(links, weights, potentials[:-1])

    def at_zones(self, sums: Tensor) -> Tensor:
        return super().at_zones(sums[-1])

    def hvp(self, through: Tensor, d_costs: Tensor, sums: Tensor, d_demand: Tensor) -> Tensor:
        return (Walks if self.smooth else Block).hvp(self, through, d_costs, sums, d_demand)

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return (Walks if self.smooth else Block).second_skims(self, u, v)

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return (Walks if self.smooth else Block).second_flows(self, demand, u, v)

    def _onward(self, added: Tensor) -> Tensor:
        for k in range(1, len(added)):
            added[k] += self._to_heads(self.links.at_tails(added[k - 1]).mul_(self.shares[k]))
        return added

    def _backward(self, ending: Tensor) -> Tensor:
        for k in range(len(ending) - 1, 0, -1):
            ending[k - 1] += super()._to_tails(self.links.at_heads(ending[k]).mul_(self.shares[k]))
        return ending

    def _ending(self, demand: Tensor) -> Tensor:
        return _shifted(super()._ending(demand)[None], len(self.shares) - 1, 0)

    def _by_link(self, values: Tensor) -> Tensor:
        return super()._by_link(values.sum(0))

    def _at_tails(self, values: Tensor) -> Tensor:
        return super()._at_tails(_shifted(values[:-1], 1, 0))

    def _to_tails(self, values: Tensor) -> Tensor:
        return _shifted(super()._to_tails(values[1:]), 0, 1)


def _potentials(
    links: Links, weights: Tensor, max_links: int | None = None, fixed: int = 0
) -> Iterator[tuple[Tensor, Tensor]]:
    """The potentials of walks of at most 0, 1, 2, … links, and of those with just so many.

    They end after a ``fixed`` number of sweeps, or else when longer walks add nothing.

    Beyond a vast cost, rounding swallows the cost of a cycle and its walks never die out. Such an
    origin's potentials end as NaN.
    """
    longest = potentials = -links.start(weights)
    eps = torch.finfo(weights.dtype).eps
    yield potentials, longest
    for sweep, due in counted(fixed):
        offers = links.at_tails(longest).add_(weights)
        longest = scatter.logsumexp(offers, links.head, links.num_nodes)
        potentials = torch.logaddexp(potentials, longest)
        yield potentials, longest
        if sweep == max_links:
            return
        if due:
            alive = _alive(potentials, longest)
            if not alive.any():
                return
            if sweep > links.num_nodes + EXTRA_SWEEPS and max_links is None:
                stuck = (alive & (potentials < -BLUR / eps)).any(0)
                potentials = potentials.masked_fill(stuck, math.nan)


def _alive(potentials: Tensor, longest: Tensor) -> Tensor:
    """Where the longest walks so far still add to the sum."""
    return longest - potentials > math.log(torch.finfo(potentials.dtype).eps / 8)


def _soft_shares(links: Links, weights: Tensor, potentials: Tensor) -> Tensor:
    """Each link's share of the walks to its head. At the origin the empty walk has the rest."""
    start = -links.start(weights)
    offers = links.at_tails(potentials).add_(weights)
    shift = scatter.amin(-offers, links.head, links.num_nodes, torch.finfo(weights.dtype).max)
    shift = shift.minimum(-start)
    shares = offers.add_(links.at_heads(shift)).exp_()
    total = scatter.add(shares, links.head, links.num_nodes) + (start + shift).exp()
    return shares.div_(links.at_heads(total.clamp(min=1)))


def _best_layers(links: Links, costs: Tensor, layers: int) -> tuple[Tensor, Tensor]:
    """The least cost to each node, and in each layer a share of 1 for the link that gives it."""
    best = links.start(costs)
    shares = []
    entries = torch.full_like(best, len(links.tail), dtype=torch.int64)
    numbers = torch.arange(len(links.tail), device=costs.device)[:, None]
    for _ in range(layers):
        offers = links.at_tails(best).add_(costs)
        offered = scatter.amin(offers, links.head, links.num_nodes)
        entries = links.first(offers == links.at_heads(offered)).where(offered < best, entries)
        best = torch.minimum(best, offered)
        shares.append(links.at_heads(entries) == numbers)
    return best, torch.stack(shares).to(costs.dtype)


def _shifted(layers: Tensor, before: int, after: int) -> Tensor:
    """The layers, with so many of zeros before and after them."""
    return torch.nn.functional.pad(layers, (0, 0, 0, 0, before, after))


# Whether the sum over all walks converges.
#
# It does if the matrix W of link weights exp(−cost / γ̃) has spectral radius below 1. For any y > 0
# the radius is at most max Wy / y, and for any y ≥ 0 at least min Wy / y where y > 0 (Collatz and
# Wielandt). Power iteration closes these bounds until one of them decides.


def useless_links(graph: Graph, device: torch.device) -> Tensor:
    """The links on no walk between zones. Cycles among them do not matter."""

    def reached(tail: Tensor, head: Tensor, ends: Tensor) -> Tensor:
        # One more node leads to all the ends, so that one search starts from them all.
        root = ends.new_full((1,), graph.num_nodes)
        tail = torch.cat([tail, root.expand(len(ends))])
        head = torch.cat([head, ends])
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
            if not (image - vector > math.log(1 - RADIUS_MARGIN / 2)).any():
                break
            core = _unshrinking(links, weights, vector)
            if core.isfinite().any():
                sample = int(core.isfinite().any(0).nonzero()[0])
                core, sample_weights = core[:, sample, None], weights[:, sample, None]
                return sample, _on_cycle(links, links.at_tails(core) + sample_weights, core)
        # Iterating with I + W keeps y positive, and keeps it from circling round a cycle.
        vector = torch.logaddexp(vector, image)
        vector -= vector.amax(0)
    return None


def _unshrinking(links: Links, weights: Tensor, vector: Tensor) -> Tensor:
    """Drop the nodes at which W shrinks the vector. Any that outlast this prove divergence."""
    for _, due in counted():
        growing = _times(links, weights, vector) - vector >= math.log(1 - RADIUS_MARGIN)
        before = vector
        vector = vector.where(growing, -torch.inf)
        if due and torch.equal(before, vector):
            break
    return vector


def _times(links: Links, weights: Tensor, vector: Tensor) -> Tensor:
    """W times a vector, all as logarithms."""
    return scatter.logsumexp(links.at_tails(vector).add_(weights), links.head, links.num_nodes)


def _on_cycle(links: Links, offers: Tensor, vector: Tensor) -> int:
    """Go back from the heaviest node by the heaviest links, far enough to be going round."""
    heaviest = -scatter.amin(-offers, links.head, links.num_nodes)
    entries = links.first(offers == links.at_heads(heaviest))[:, 0].clamp(max=len(offers) - 1)
    earlier = links.tail[entries]
    for _ in range(links.num_nodes.bit_length()):
        earlier = earlier[earlier]
    return int(entries[earlier[vector.argmax()]])

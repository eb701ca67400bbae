"""Logit routes by sweeps of the whole graph.

A walk's weight is exp(−cost / γ̃), and a node's potential is the logarithm of the weight of all
walks to it. Seen from their ends, the walks are then a Markov chain: a share of those that reach a
node came by each of its links. Loading and its derivatives need only these shares.
"""

import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ..blocks import Block
from . import scatter
from .cumulants import LogitBlock
from .sweeps import Links, counted

BLUR = 0.01  # a potential whose rounding error is this large may never settle,
PATIENCE = 1_000  # and is given up after so many more sweeps than there are nodes


class Walks(LogitBlock):
    """All walks, by sweeps. Their sum must be known to converge.

    ``costs`` is ``[links, columns]`` and ``gamma`` is ``[1, columns]``, or either has one column.
    """

    def __init__(self, links: Links, costs: Tensor, gamma: Tensor) -> None:
        self.links, self.gamma, weights = links, gamma, -costs / gamma
        self.sweeps, potentials = deque(enumerate(_potentials(links, weights)), maxlen=1)[0]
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
    link leads from one layer to the next.
    """

    def __init__(self, links: Links, costs: Tensor, gamma: Tensor | None, max_links: int) -> None:
        self.links, self.smooth = links, gamma is not None
        if gamma is None:
            best, self.shares = _best_layers(links, costs, min(max_links, links.num_nodes))
            self.skims = links.at_zones(best)
            return
        self.gamma, weights = gamma, -costs / gamma
        potentials = torch.stack(list(_potentials(links, weights, max_links)))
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


def _potentials(links: Links, weights: Tensor, max_links: int | None = None) -> Iterator[Tensor]:
    """The potentials of walks of at most 0, 1, 2, … links, until longer ones add nothing.

    Beyond a vast cost, rounding swallows the cost of a cycle and its walks never die out. Such an
    origin's potentials end as NaN.
    """
    longest = potentials = -links.start(weights)
    eps = torch.finfo(weights.dtype).eps
    yield potentials
    for sweep, due in counted():
        offers = links.at_tails(longest).add_(weights)
        longest = scatter.logsumexp(offers, links.head, links.num_nodes)
        potentials = torch.logaddexp(potentials, longest)
        yield potentials
        if sweep == max_links:
            return
        if due:
            alive = longest - potentials > math.log(eps / 8)
            if not alive.any():
                return
            if sweep > links.num_nodes + PATIENCE and max_links is None:
                stuck = (alive & (potentials < -BLUR / eps)).any(0)
                potentials = potentials.masked_fill(stuck, math.nan)


def _soft_shares(links: Links, weights: Tensor, potentials: Tensor) -> Tensor:
    """Each link's share of the walks to its head. At the origin the empty walk has the rest."""
    start, offers = -links.start(weights), links.at_tails(potentials).add_(weights)
    shift = scatter.amin(-offers, links.head, links.num_nodes, torch.finfo(weights.dtype).max)
    shift = shift.minimum(-start)
    shares = offers.add_(links.at_heads(shift)).exp_()
    total = scatter.add(shares, links.head, links.num_nodes) + (start + shift).exp()
    return shares.div_(links.at_heads(total.clamp(min=1)))


def _best_layers(links: Links, costs: Tensor, layers: int) -> tuple[Tensor, Tensor]:
    """The least cost to each node, and in each layer a share of 1 for the link that gives it."""
    best, shares = links.start(costs), []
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
    return torch.nn.functional.pad(layers, (0, 0, 0, 0, before, after))

"""Logit routes over all walks, a level of the hierarchy at a time.

Gaussian elimination factors I − W, where W holds the links' weights exp(−cost / γ̃), and one sweep
of the factors then sums the walks exactly. Weights underflow on real networks, so each number has a
power of two of its own as its unit. A pass for best routes finds the units beforehand.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.walks import SMALLEST_PIVOT, STEEPEST
from . import scatter
from .levels import Levels, Step
from .sweeps import Links
from .walks import LogitBlock

NEGLIGIBLE = -200  # a lower power of two counts as 0, since subnormal numbers are slow


class Weights(NamedTuple):
    """The numbers ``mantissa / 2 ** halvings``, with a column for each sample."""

    mantissa: Tensor
    halvings: Tensor


class Factors(NamedTuple):
    """``loops`` is the weight of the walks from each node back to it, the empty one included."""

    links: Weights
    arcs: Weights
    loops: Tensor


class Loaded(NamedTuple):
    trips: Tensor
    onward: Tensor
    flows: Tensor


def eliminate(levels: Levels, costs: Tensor, gamma: Tensor) -> tuple[Factors, Tensor]:
    """The factors for ``costs`` ``[links, samples]``, and whether any sample's are of no use.

    That is so if its walks diverge, or if floats cannot hold their weights. A sample with a cost of
    NaN does not count: it gives NaN.
    """
    exact, count = costs / (gamma * math.log(2)), len(levels.tail)
    units = levels.customized(exact).round_()
    units[count:].zero_()
    down, up, across = levels.triangles
    scales = scatter.gather(units, across).sub_(scatter.gather(units, down))
    scales = _power(scales.sub_(scatter.gather(units, up)))
    own = _power(scatter.gather(units, levels.of_links).sub_(exact))
    sums = scatter.add(own, levels.of_links, len(units))
    for step, span in zip(levels.rising, levels.spans, strict=True):
        sums[step.arcs].div_(1 - scatter.gather(sums[count:], step.tail))
        through = scatter.gather(sums, down[span]).mul_(scatter.gather(sums, up[span]))
        scatter.add_into(sums, through.mul_(scales[span]), across[span])
    pivots, falling = 1 - sums[count:], levels.falling[0].arcs.start if levels.falling else count
    sums[falling:count].div_(scatter.gather(pivots, levels.head[falling:]))

    steep = (exact.abs() > STEEPEST) & (exact != torch.inf)
    failed = steep.any(0) | (pivots <= SMALLEST_PIVOT).any(0) | ~sums.isfinite().all(0)
    mantissa, doublings = sums[:count].frexp()
    whole = exact.round()
    links = Weights((whole - exact).masked_fill_(exact == torch.inf, 0.0).exp2_(), whole)
    factors = Factors(links, Weights(mantissa, units[:count] - doublings), pivots.reciprocal())
    return factors, (failed & ~exact.isnan().any(0)).any()


class LevelWalks(LogitBlock):
    """A link's flow is the weight of the walks to it, times its own, times the trips ``onward``."""

    def __init__(self, levels: Levels, links: Links, factors: Factors, gamma: Tensor) -> None:
        self.levels, self.links, self.gamma = levels, links, gamma[:, None]
        self.loops, arcs = factors.loops[..., None], factors.arcs
        units = levels.distances(links, arcs.halvings - arcs.mantissa.log2()).round_()
        self.arc_weights = self._in_units(arcs, units, levels.tail, levels.head)
        self.link_weights = self._in_units(factors.links, units, links.tail, links.head)
        self.weight = self._onward(_power(units - links.start(units)))
        arriving, halvings = links.at_zones(self.weight), links.at_zones(units)
        self.skims = self.gamma[..., None] * (halvings * math.log(2) - arriving.log())
        self.per_weight = arriving.reciprocal().nan_to_num_(torch.nan, posinf=0.0)

    @property
    def dispersion(self) -> Tensor:
        return self.gamma

    def at_zones(self, sums: Tensor) -> Tensor:
        return self.links.at_zones(sums) * self.per_weight

    def vjp(self, demand: Tensor) -> Loaded:
        onward = self._backward(self._ending(demand))
        return Loaded(demand, onward, self._carry(None, onward))

    def flows(self, through: Loaded) -> Tensor:
        return through.flows

    def hvp(self, through: Loaded, d_costs: Tensor, sums: Tensor, d_demand: Tensor) -> Tensor:
        d_logs = d_costs / -self.gamma
        d_trips = d_demand + through.trips * self.at_zones(sums) / self.gamma[..., None]
        diverted = self._preceded(through.onward, d_logs)
        d_onward = self._backward(diverted.add_(self._ending(d_trips)))
        before = self._carry(sums, through.onward) / -self.gamma
        return before + d_logs * through.flows + self._carry(None, d_onward)

    def _in_units(self, weights: Weights, units: Tensor, tail: Tensor, head: Tensor) -> Tensor:
        """The weights as factors from the tail's unit to the head's, for each origin."""
        factors = scatter.gather(units, head).sub_(scatter.gather(units, tail))
        by_sample = self.links.by_sample(factors)
        _power(by_sample.sub_(weights.halvings[..., None])).mul_(weights.mantissa[..., None])
        return factors

    def _extended(self, sums: Tensor | None, values: Tensor) -> Tensor:
        added = self._across(self._at_tails(sums), values)
        return scatter.add(added, self.links.head, self.links.num_nodes)

    def _preceded(self, onward: Tensor, values: Tensor) -> Tensor:
        diverted = self._across(self.links.at_heads(onward), values)
        return scatter.add(diverted, self.links.tail, self.links.num_nodes)

    def _ending(self, demand: Tensor) -> Tensor:
        return self.links.ending(demand * self.per_weight)

    def _onward(self, table: Tensor) -> Tensor:
        self._sweep(table, self.levels.rising)
        self.links.by_sample(table).mul_(self.loops)
        return self._sweep(table, self.levels.falling)

    def _backward(self, table: Tensor) -> Tensor:
        self._sweep(table, _reversed(self.levels.falling))
        self.links.by_sample(table).mul_(self.loops)
        return self._sweep(table, _reversed(self.levels.rising))

    def _sweep(self, table: Tensor, steps: list[Step]) -> Tensor:
        for arcs, tail, head in steps:
            scatter.add_into(table, scatter.gather(table, tail).mul_(self.arc_weights[arcs]), head)
        return table

    def _across(self, at_links: Tensor, factors: Tensor) -> Tensor:
        self.links.by_sample(at_links.mul_(self.link_weights)).mul_(factors.T[..., None])
        return at_links

    def _carry(self, sums: Tensor | None, onward: Tensor) -> Tensor:
        carried = self._at_tails(sums).mul_(self.link_weights)
        return self.links.summed(carried.mul_(self.links.at_heads(onward)))

    def _at_tails(self, sums: Tensor | None) -> Tensor:
        return self.links.at_tails(self.weight if sums is None else sums)


def _reversed(steps: list[Step]) -> list[Step]:
    return [Step(arcs, head, tail) for arcs, tail, head in reversed(steps)]


def _power(exponents: Tensor) -> Tensor:
    """2 ** exponents, in place. NaN, which is ∞ − ∞ where there is no route, gives 0."""
    exponents.nan_to_num_(nan=-torch.inf)
    return torch.threshold_(exponents, NEGLIGIBLE, -torch.inf).exp2_()

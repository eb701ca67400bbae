"""Logit routes over all walks, a level of the hierarchy at a time.

This is the method of ``kernels/walks.py`` in torch operations. With W the matrix of the links'
weights exp(−cost / γ̃), the walks from an origin weigh z = e (I − W)⁻¹. Gaussian elimination
factors I − W, and one sweep of the factors then sums the walks exactly.

Weights underflow on real networks, so each number has a power of two of its own as its unit. The
best route's weight is close to the sum's, so a pass for best routes finds the units beforehand.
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

LEAST_POWER = -200  # a lower power of two counts as 0, since subnormal numbers are slow


class Weights(NamedTuple):
    """The numbers ``mantissa / 2 ** halvings``, with a column for each sample."""

    mantissa: Tensor
    halvings: Tensor


class Factors(NamedTuple):
    """The factors of I − W.

    Attributes:
        loops: the weight of the walks from each node back to it, the empty one included.
        has_vast: a mask of the samples in which some link is too dear to weigh, and is left out.
    """

    links: Weights
    arcs: Weights
    loops: Tensor
    has_vast: Tensor


class Loaded(NamedTuple):
    """Some trips, their table of trips ``onward`` from each node, and their link flows."""

    trips: Tensor
    onward: Tensor
    flows: Tensor


def eliminate(levels: Levels, costs: Tensor, gamma: Tensor) -> tuple[Factors, Tensor]:
    """The factors for ``costs`` ``[links, samples]``, and whether any sample's may give NaN.

    All of a sample's skims are NaN if its walks diverge. If it has a vast cost, those are that may
    depend on it. A sample with a cost or a γ̃ of NaN gives NaN too, but does not count.
    """
    halvings = costs / (gamma * math.log(2))
    vast = (halvings > STEEPEST) & (halvings != torch.inf)
    halvings = halvings.masked_fill(vast, torch.inf)
    num_arcs = len(levels.tail)
    # The unit of an arc is the weight of its best way, and that of a loop is 1.
    units = levels.customized(halvings).round_()
    units[num_arcs:].zero_()
    down, up, across = levels.triangles
    # The factor that takes the way through a triangle to the unit of the arc across it.
    scales = scatter.gather(units, across).sub_(scatter.gather(units, down))
    scales = _power(scales.sub_(scatter.gather(units, up)))
    link_weights = _power(scatter.gather(units, levels.of_links).sub_(halvings))
    sums = scatter.add(link_weights, levels.of_links, len(units))
    for step, span in zip(levels.rising, levels.spans, strict=True):
        # A level's arcs up are final once they are divided by their tails' pivots.
        sums[step.arcs].div_(1 - scatter.gather(sums[num_arcs:], step.tail))
        through = scatter.gather(sums, down[span]).mul_(scatter.gather(sums, up[span]))
        scatter.add_into(sums, through.mul_(scales[span]), across[span])
    pivots = 1 - sums[num_arcs:]
    falling = levels.falling[0].arcs.start if levels.falling else num_arcs
    sums[falling:num_arcs].div_(scatter.gather(pivots, levels.head[falling:]))

    diverges = (halvings < -STEEPEST).any(0) | (pivots <= SMALLEST_PIVOT).any(0)
    failed = diverges | ~sums.isfinite().all(0)
    mantissa, doublings = sums[:num_arcs].frexp()
    whole = halvings.round()
    links = Weights((whole - halvings).masked_fill_(halvings == torch.inf, 0.0).exp2_(), whole)
    loops = pivots.reciprocal().masked_fill_(failed | gamma.isnan(), math.nan)
    factors = Factors(links, Weights(mantissa, units[:num_arcs] - doublings), loops, vast.any(0))
    return factors, ((failed | factors.has_vast) & ~halvings.isnan().any(0)).any()


class LevelWalks(LogitBlock):
    """A link's flow is the weight of the walks to it, times its own, times the trips ``onward``."""

    def __init__(self, levels: Levels, links: Links, factors: Factors, gamma: Tensor) -> None:
        self.levels = levels
        self.links = links
        self.gamma = gamma[:, None]
        self.loops = factors.loops[..., None]
        arcs = factors.arcs
        units = levels.distances(links, arcs.halvings - arcs.mantissa.log2()).round_()
        self.arc_weights = self._in_units(arcs, units, levels.tail, levels.head)
        self.link_weights = self._in_units(factors.links, units, links.tail, links.head)
        self.weight = self._onward(_power(units - links.start(units)))
        halvings = links.at_zones(units)
        # The walks over a vast link weigh nothing, unless the others are nearly as dear.
        in_doubt = factors.has_vast[:, None, None] & (halvings > STEEPEST / 2)
        arriving = links.at_zones(self.weight).masked_fill(in_doubt, math.nan)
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
        # The product rule on flow = weight before × the link's weight × trips onward.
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
        """Carry a table along the arcs of some steps, in place."""
        for arcs, tail, head in steps:
            scatter.add_into(table, scatter.gather(table, tail).mul_(self.arc_weights[arcs]), head)
        return table

    def _across(self, at_links: Tensor, factors: Tensor) -> Tensor:
        """Multiply by the links' weights and by ``factors``, ``[samples, links]``, in place."""
        self.links.by_sample(at_links.mul_(self.link_weights)).mul_(factors.T[..., None])
        return at_links

    def _carry(self, sums: Tensor | None, onward: Tensor) -> Tensor:
        carried = self._at_tails(sums).mul_(self.link_weights)
        return self.links.summed(carried.mul_(self.links.at_heads(onward)))

    def _at_tails(self, sums: Tensor | None) -> Tensor:
        return self.links.at_tails(self.weight if sums is None else sums)


def _reversed(steps: list[Step]) -> list[Step]:
    """The transpose of a sweep."""
    return [Step(arcs, head, tail) for arcs, tail, head in reversed(steps)]


def _power(exponents: Tensor) -> Tensor:
    """2 ** exponents, in place. NaN, which is ∞ − ∞ where there is no route, gives 0."""
    exponents.nan_to_num_(nan=-torch.inf)
    return torch.threshold_(exponents, LEAST_POWER, -torch.inf).exp2_()

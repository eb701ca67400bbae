"""How the mean sum of some link values along each pair's best routes follows the equilibrium.

With p an arc's share of the trips that reach its head, the mean sum of the values v to a node is

    m(head) = Σ p (m(tail) + v).

An arc's *deviation* is m(tail) + v − m(head). If the shares become p (1 + ρ), the means are those
at the old shares, with ρ × deviation added to each arc's value. Two rounds of that are right to the
second order. The shares change only where routes meet, and in one of two ways:

* Where trips go, they are a logit in the multipliers. A change u in those changes a log-share by
  the arc's deviation in u, once half the square of that deviation is added to each arc's u.
* Where none go, they are in proportion to the links' flows.

So it takes only products and one sweep, which is linear. Autograd does the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Floats
from ..network.expanded import joined as side_by_side
from ..numerics.linalg import tangent
from .bushes import joined
from .class_derivative import LinearMap, PerSample, linear_map, multiplier_change
from .multipliers import SMALLEST_SIZE
from .route_flows import EntropyRoutes, SolverRoutes


def best_route_sums(
    samples: Sequence[EntropyRoutes | SolverRoutes | None],
    numbers: Tensor,
    user_class: int,
    values: Tensor,
    solution: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """One class's mean sums, ``[..., zones × zones]``, twice differentiable in all the tensors.

    Args:
        samples: the route flows that the class is in, or None for a sample that is to get 0.
        numbers: which sample each is, ``[...]``.
        values: ``[..., links]``. Its batch may be larger than that of the samples.
        solution: the solver's flows by class and the trips, as ``class_flows`` takes them. Without
            them the shares are constants, as those of the solver's own routes always are.
    """
    sums = values.new_zeros(())
    groups = [routes.classes if isinstance(routes, EntropyRoutes) else () for routes in samples]
    for classes in sorted({x for x, routes in zip(groups, samples, strict=True) if routes}):
        members = [x if k == classes else None for x, k in zip(samples, groups, strict=True)]
        sweeps = _Sweeps([_Choices(x, user_class) if x else None for x in members], numbers)
        added = values.new_zeros(sweeps.most_choices)
        if solution is not None and classes and sweeps.most_choices:
            flows, demand = solution
            rows = torch.tensor(classes, device=flows.device)
            flows, demand = flows.index_select(-2, rows), demand.index_select(-3, rows)
            unique = [x if isinstance(x, EntropyRoutes) else None for x in members]
            d_multipliers = multiplier_change(unique, numbers, tangent(flows), tangent(demand))
            roads = next(filter(None, members)).target.roads
            growth = sweeps.share_growth(d_multipliers, flows.sum(-2)[..., :roads])
            for _ in range(2):
                added = growth * sweeps.deviations(values, added)
        sums = sums + sweeps.apply(_Choices.sums, side_by_side(values, added))
    return sums


class _Sweeps:
    """The maps of all samples' ``_Choices``, on tensors whose arcs are padded to the most."""

    def __init__(self, samples: list[_Choices | None], numbers: Tensor) -> None:
        self.apply = PerSample(samples, numbers)
        self.most_choices = max(len(sample.arcs) for sample in samples if sample)

    def deviations(self, values: Tensor, added: Tensor) -> Tensor:
        return self.apply(_Choices.deviations, side_by_side(values, added))

    def share_growth(self, d_multipliers: Tensor, flows: Tensor) -> Tensor:
        """ρ, whose value is 0. The ``flows`` are the roads' alone."""
        first_order = self.deviations(d_multipliers, flows.new_zeros(self.most_choices))
        by_logit = self.deviations(d_multipliers, first_order.square() / 2)
        greatest = flows.amax(-1, keepdim=True)
        busy = flows / greatest.where(greatest > 0, 1.0) + SMALLEST_SIZE  # as in `blocks`
        others = d_multipliers.shape[-1] + 1 - flows.shape[-1]
        by_flows = torch.nn.functional.pad(tangent(busy.log()), (0, others))
        growth = self.apply(_Choices.either, side_by_side(by_flows, by_logit)).expm1()
        mean = self.apply(_Choices.mean_at_head, growth)
        return (growth - mean) / (1 + mean)


class _Choices:
    """One class's routes in one sample, and the ``arcs`` that enter a node where routes meet.

    Its linear maps take a value for each link, and then one for each of those arcs.
    """

    def __init__(self, routes: EntropyRoutes | SolverRoutes, user_class: int) -> None:
        if isinstance(routes, EntropyRoutes):
            blocks, idle = zip(*routes.blocks_and_idle_arcs(user_class), strict=True)
        else:
            blocks = tuple(routes.blocks(user_class))
            idle = tuple(np.zeros(len(block.shares), bool) for block in blocks)
        self.bushes = bushes = joined([block.bushes for block in blocks])
        self.shares = np.concatenate([block.shares for block in blocks])
        self.arcs = np.flatnonzero(np.bincount(bushes.head)[bushes.head] > 1)
        self.meeting = bushes.only(self.arcs)
        self.idle = np.concatenate(idle)[self.arcs]

    def sums(self) -> LinearMap:
        """To each pair's mean sum."""
        return self._means_at(self.bushes.ends)

    def deviations(self) -> LinearMap:
        """To each of those arcs' deviation, which leaves out its own added value."""
        meeting, links = self.meeting, self.bushes.num_links
        at_ends = self._means_at(np.concatenate([meeting.tail, meeting.head]))

        def deviations(values: Floats) -> Floats:
            at_tails, at_heads = at_ends.matvec(values).reshape(2, -1)
            return at_tails + meeting.on_arcs(values[:links]) - at_heads

        def transposed(weights: Floats) -> Floats:
            image = at_ends.rmatvec(np.concatenate([weights, -weights]))
            image[:links] += meeting.on_links(weights)
            return image

        return linear_map(len(self.arcs), at_ends.shape[1], deviations, transposed)

    def either(self) -> LinearMap:
        """To its link's value for an idle arc, and its own for any other. "No link" has one too."""
        links = self.bushes.num_links + 1
        columns = links + len(self.arcs)
        places = np.where(self.idle, self.meeting.link, np.arange(links, columns))

        def transposed(weights: Floats) -> Floats:
            return np.bincount(places, weights, columns).astype(float)

        return linear_map(len(places), columns, lambda values: values[places], transposed)

    def mean_at_head(self) -> LinearMap:
        """From those arcs' values alone, to the mean among the arcs into the same node."""
        meeting, shares = self.meeting, self.shares[self.arcs]
        return linear_map(
            len(shares),
            len(shares),
            lambda values: meeting.arriving(shares * values)[meeting.head],
            lambda weights: shares * meeting.arriving(weights)[meeting.head],
        )

    def _means_at(self, nodes: np.ndarray) -> LinearMap:
        bushes, links = replace(self.bushes, ends=nodes), self.bushes.num_links

        def means(values: Floats) -> Floats:
            summands = bushes.on_arcs(values[:links])
            summands[self.arcs] += values[links:]
            return bushes.along(self.shares, summands)[nodes]

        def load(trips: Floats) -> Floats:
            flows = bushes.load(self.shares, trips)
            return np.concatenate([bushes.on_links(flows), flows[self.arcs]])

        return linear_map(len(nodes), links + len(self.arcs), means, load)

"""Gradient projection for a delay function that the kernels do not know.

The kernels work instead on power curves, offset + rise × (1 + (f / f₀) ^ power). These have the
value and the slope of the true curves at the present flows f₀, so both have the same equilibrium
conditions. Where they can, they also pass through the time on the empty link. A line search on the
true objective then checks the move that the kernels propose.
"""

import numpy as np
import torch
from torch import Tensor

from ..delays import formulas
from ..delays.delay import Curves
from ..errors import InputError
from ..kernels.jit import Floats
from ..network import name_link
from ..numerics.linalg import spent
from ..problem import Problem
from ..routing.compiled.best import as_array
from ..routing.host_store import HostRoutes
from .line_search import step_lengths

LEAST_POWER = 0.1
GREATEST_POWER = 20.0


class FittedCurves:
    """The curves of a batch. Each evaluation of the true ones may run a neural network."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        capacity = problem.network.capacity
        self._empty_times = problem.congestion.perceived(torch.zeros_like(capacity))
        self._times = self._empty_times
        # An empty link says nothing of its curve, which is then fitted at a plausible flow.
        self._plausible = torch.where((capacity > 0) & capacity.isfinite(), capacity / 2, 1.0)

    def at(self, flows: Tensor) -> tuple[Curves, Tensor]:
        """BPR curves, and the offset of each, that agree with the perceived time at ``flows``."""
        congestion, network = self.problem.congestion, self.problem.network
        used = flows > 0
        at = flows.where(used, self._plausible)
        times = congestion.perceived(at)
        slope = congestion.slope(at)
        if not congestion.system_optimum:
            # A delay that couples links may have a negative slope, though each rises with flow.
            slope = slope.abs()
        falling = (used & ~(slope >= 0)).nonzero().tolist()
        if falling:
            sample, link = falling[0]
            raise InputError(
                f"The time on {name_link(network, link)} does not increase up to a flow "
                f"of {at[sample, link]:g}. A delay function must increase with flow."
            )
        congestion_time = times - self._empty_times
        power = (slope * at / congestion_time).nan_to_num(1.0).clamp(LEAST_POWER, GREATEST_POWER)
        rise = torch.where(used, slope * at / power, congestion_time).clamp(min=0.0)
        formula = torch.full_like(network.tail, formulas.BPR)
        self._times = times if used.all() else congestion.perceived(flows)
        offset = self._times - torch.where(used, 2 * rise, rise)
        return Curves(formula, rise, at, torch.ones_like(at), power), offset

    @np.errstate(all="ignore")  # a sample with few routes leaves part of its row of shares unset
    def towards(
        self, old: HostRoutes, new: HostRoutes, demand: Tensor, flows: Tensor
    ) -> HostRoutes:
        """Go only as far from the ``flows`` of the last fit as the true curves bear out."""
        shares = [part.forest.share for part in old.parts]
        moves = [part.forest.share - share for part, share in zip(new.parts, shares, strict=True)]
        d_flows = self.problem.origins.sum(old.with_shares(moves).load(demand))

        def slope_at(costs: Tensor) -> Floats:
            return as_array(spent(d_flows, costs).sum(1))

        def slope(lengths: Floats) -> Floats:
            there = flows + torch.from_numpy(lengths)[:, None, None] * d_flows
            return slope_at(self.problem.costs(there.clamp(min=0)))

        first = slope_at(self._times[:, None] + self.problem.fixed_costs)
        whole_way = (first >= 0) | (slope(np.ones(len(old))) <= abs(first) / 2)
        if whole_way.all():
            return new
        searched = step_lengths(slope, np.where(whole_way, 0.0, first))
        lengths = np.where(whole_way, 1.0, searched)[:, None]
        pairs = zip(shares, moves, strict=True)
        return old.with_shares([share + lengths * move for share, move in pairs])

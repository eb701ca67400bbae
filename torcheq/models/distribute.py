"""Trip distribution: where people travel, at given costs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceError, InputError, InputWarning
from ..implicit import attach
from ..implicit.functions import is_tracked, uncompiled
from ..implicit.gravity import Destinations
from ..network import as_floats, by_label
from ..origins import Origins
from ..problem import Totals
from ..solvers import loop
from ..solvers.gravity import Gravity
from . import arguments
from .batches import Batch, Policy, about
from .checks import check_totals
from .inputs import Input, inputs_of_totals
from .precision import hosted, rounded


@uncompiled
@hosted
def distribute(
    costs: Tensor,
    departures: Tensor,
    arrivals: Tensor,
    gamma: float | Tensor,
    *,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    gap: float = 1e-8,
    residual: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    strict: bool = True,
    progress: bool = False,
) -> Tensor:
    """The gravity model: trips ∝ exp(−cost / gamma), scaled to meet each zone's totals.

    Args:
        costs: ``[..., zones, zones]``, ∞ where there is no route. Errors count zones from 0.
        departures, arrivals: the trips from and to each zone, ``[..., zones]``.
        gamma: the dispersion, in units of cost.
        intrazonal: whether trips may stay in their zone.
        pairs: a mask ``[zones, zones]`` of where trips may go.
        balance: ``"departures"`` or ``"arrivals"``: the totals whose sum the others are scaled
            to. Without it, the sums must agree to one part in 100,000.
        gap, residual: the largest relative error to accept in any zone's arrivals. The solve
            goes on to rounding error unless a limit stops it.
        max_iterations, max_seconds, progress: as for :func:`assign`.
        strict: whether stopping short raises :class:`ConvergenceError` or only warns.
    """
    options: dict[str, Any] = {
        "intrazonal": intrazonal,
        "pairs": pairs,
        "balance": balance,
        "gap": gap,
        "residual": residual,
        "max_iterations": max_iterations,
        "max_seconds": max_seconds,
        "strict": strict,
        "progress": progress,
    }
    return distribute_from(None, None, costs, departures, arrivals, gamma, **options)[0]


def distribute_from(
    starts: Sequence[Gravity] | None,
    zone_ids: Sequence[Hashable] | None,
    costs: Tensor,
    departures: Tensor,
    arrivals: Tensor,
    gamma: float | Tensor | None = None,
    *,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    **options: Any,
) -> tuple[Tensor, list[Gravity]]:
    """:func:`distribute`, from the ``starts`` that an earlier call returned beside its trips."""
    if ids := zone_ids or (list(costs.axes[0]) if hasattr(costs, "axes") else None):
        costs, departures, arrivals, pairs = (
            by_label(x, ids) for x in (costs, departures, arrivals, pairs)
        )
    costs, settings = as_floats("costs", costs), loop.Settings(**options)
    zone_ids = zone_ids or range(costs.shape[-1] if costs.dim() else 0)
    if costs.shape[-2:] != (len(zone_ids),) * 2 or not zone_ids:
        raise InputError(
            f"costs has shape {list(costs.shape)}, but must end in [zones, zones]. "
            "Check the order of the arguments."
        )
    allowed = arguments.allowed_pairs(pairs, intrazonal, Origins(len(zone_ids)), costs.device)
    totals = arguments.totals(departures, arrivals, gamma, allowed, balance, costs)
    inputs = [Input("costs", costs, 2), *inputs_of_totals(totals)]
    tracked = is_tracked(x.tensor for x in inputs)

    def solve(number: int, own: loop.Settings, tensors: Sequence[Tensor]) -> _Distribution:
        start = starts[number % len(starts)] if starts else None
        return _Distribution(tensors[0], Totals(*tensors[1:]), zone_ids, own, start)

    batch = Batch(inputs, solve, settings, Policy(tracked, costs.is_cpu, costs.is_cpu))
    (trips,), (wide, *of_totals) = batch.outputs, batch.inputs
    if tracked:
        trips = attach.distribution(wide, Totals(*of_totals), trips, batch.responses, batch.numbers)
    dtype = torch.promote_types(costs.dtype, totals.departures.dtype)
    trips = rounded(batch.where_valid(trips), dtype)
    for index, failure in batch.failures.items():
        if settings.strict:
            raise ConvergenceError(about(index, failure), trips)
        warnings.warn(about(index, failure), InputWarning, stacklevel=5)
    return trips, [sample.gravity for sample in batch.samples if sample]


class _Distribution:
    """One sample, solved."""

    def __init__(
        self,
        costs: Tensor,
        totals: Totals,
        zone_ids: Sequence[Hashable],
        settings: loop.Settings,
        start: Gravity | None,
    ) -> None:
        for origin, zone in (totals.pairs & ~(costs > -torch.inf)).nonzero()[:1].tolist():
            raise InputError(
                f"The cost from zone {zone_ids[origin]} to zone {zone_ids[zone]} is "
                f"{costs[origin, zone]:g}. It must be a number, or ∞ where there is no route."
            )
        totals = totals._replace(pairs=totals.pairs & (costs < torch.inf))
        self.costs, self.gravity = costs, Gravity(check_totals(totals, zone_ids))
        if start is not None and start.rows.device == costs.device:
            self.gravity.resume(start)
        steps = (loop.Progress(gap=error, residual=error) for error in self.gravity.iterate(costs))
        last, _, shortfall = loop.run(steps, settings, 100_000, exhaust=True)
        self.finite = not math.isnan(last.gap)
        self.shortfall = shortfall and f"The distribution {shortfall}."
        self._response: Destinations | None = None

    def tensors(self) -> tuple[Tensor]:
        return (self.gravity.trips(),)

    def respond(self, changes: Sequence[Tensor], wanted: Sequence[bool]) -> Sequence[Tensor]:
        if self._response is None:
            self._response = Destinations(self.gravity.totals, self.costs, self.gravity.trips())
        return self._response(*changes)

"""Trip distribution: where people travel, at given costs."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..demand.base import Jacobian
from ..demand.gravity import Gravity
from ..demand.gravity.furness import Furness
from ..errors import ConvergenceError, InputError, InputWarning
from ..implicit.functions import Tensors, is_tracked, uncompiled
from ..inputs import Input, as_floats, by_label, inputs_of
from ..linalg import finite
from ..origins import Origins
from ..solvers import loop
from .batches import Batch, Policy, about
from .checks import arguments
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
    limits = {"max_iterations": max_iterations, "max_seconds": max_seconds, "strict": strict}
    options: dict[str, Any] = {"gap": gap, "residual": residual, "progress": progress, **limits}
    totals = (departures, arrivals, gamma, intrazonal, pairs, balance)
    return distribute_from(None, None, costs, *totals, **options)[0]


def distribute_from(
    starts: Sequence[Furness] | None,
    zone_ids: Sequence[Hashable] | None,
    costs: Tensor,
    departures: Tensor,
    arrivals: Tensor,
    gamma: float | Tensor | None = None,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    **options: Any,
) -> tuple[Tensor, list[Furness]]:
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
    origins = Origins(len(zone_ids))
    allowed = arguments.allowed_pairs(pairs, intrazonal, origins, costs.device)
    model, dtype = arguments.gravity(departures, arrivals, gamma, allowed, balance, origins, costs)
    inputs = [Input("costs", costs, 2), *inputs_of(model)]
    tracked = is_tracked(x.tensor for x in inputs)

    def solve(numbers: list[int], own: loop.Settings, tensors: list[Tensor]) -> list[_Distribution]:
        costs, *totals = map(torch.clone, tensors)
        start = starts[numbers[0] % len(starts)] if starts else None
        return [
            _Distribution(numbers, costs, Gravity(*totals, origins=origins), zone_ids, own, start)
        ]

    batch = Batch(inputs, solve, settings, Policy(tracked, costs.is_cpu, costs.is_cpu))
    (trips,), (wide, *totals) = batch.outputs, batch.inputs
    if tracked:
        respond = functools.partial(batch.respond, None)
        trips = trips + Gravity(*totals, origins=origins).tangent(finite(wide), respond)
    dtype = torch.promote_types(costs.dtype, dtype)
    trips = rounded(batch.where_valid(trips), dtype)
    for index, failure in batch.failures.items():
        if settings.strict:
            raise ConvergenceError(about(index, failure), trips)
        warnings.warn(about(index, failure), InputWarning, stacklevel=5)
    return trips, [piece.furness for piece in batch.pieces]


class _Distribution:
    """One sample, solved."""

    def __init__(
        self,
        numbers: list[int],
        costs: Tensor,
        model: Gravity,
        zone_ids: Sequence[Hashable],
        settings: loop.Settings,
        start: Furness | None,
    ) -> None:
        for origin, zone in (model.pairs & ~(costs > -torch.inf)).nonzero()[:1].tolist():
            raise InputError(
                f"The cost from zone {zone_ids[origin]} to zone {zone_ids[zone]} is "
                f"{costs[origin, zone]:g}. It must be a number, or ∞ where there is no route."
            )
        self.costs, self.furness = costs, model.checked(costs < torch.inf, zone_ids).function()
        if start is not None and start.rows.device == costs.device:
            self.furness.resume(start)
        steps = (loop.Progress(gap=x, residual=x) for (x,) in self.furness.iterate(costs))
        ((last, _, shortfall),) = loop.run(steps, settings, 100_000, exhaust=True)
        self.numbers, self.finite = numbers, not math.isnan(last.gap)
        self.shortfall = shortfall and f"The distribution {shortfall}."
        self._jacobian: Jacobian | None = None

    def tensors(self) -> tuple[Tensor]:
        return (self.furness.trips(),)

    def respond(self, part: None, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        if self._jacobian is None:
            self._jacobian = self.furness.model.linearise(self.costs, self.furness.trips())
        return self._jacobian(*tangents)

"""Trip distribution: where people travel, at given costs."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..demand.base import Jacobian
from ..demand.gravity import Gravity
from ..demand.gravity.furness import Furness
from ..errors import ConvergenceError, InputError, InputWarning
from ..implicit.functions import Tensors, is_tracked, uncompiled
from ..inputs import Input, as_floats, by_label, inputs_of, mapped
from ..linalg import finite
from ..origins import Origins
from ..solvers import loop
from ..solvers.solver import DEVICE_ENTRIES, HOST_ENTRIES
from .batches import Batch, Policy, about
from .checks import arguments
from .precision import hosted, rounded

Start = tuple[Furness, int]  # an earlier solve, and a sample's place in it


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
    starts: Sequence[Start] | None,
    zone_ids: Sequence[Hashable] | None,
    costs: Tensor,
    departures: Tensor,
    arrivals: Tensor,
    gamma: float | Tensor | None = None,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    **options: Any,
) -> tuple[Tensor, list[Start]]:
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
        model = _checked(costs, Gravity(*totals, origins=origins), zone_ids)
        earlier = [starts[number % len(starts)] for number in numbers] if starts else []
        return _solved(numbers, costs, model, own, earlier)

    capacity = max((HOST_ENTRIES if costs.is_cpu else DEVICE_ENTRIES) // (8 * origins.zones**2), 1)
    batch = Batch(inputs, solve, settings, Policy(tracked, costs.is_cpu, costs.is_cpu, capacity))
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
    ends = {k: x for piece in batch.pieces for k, x in zip(piece.numbers, piece.ends, strict=True)}
    return trips, [ends[number] for number in sorted(ends)]


@dataclasses.dataclass(eq=False)
class _Distribution:
    """Some samples, solved. ``ends`` are where a later call may start from."""

    numbers: list[int]
    costs: Tensor
    model: Gravity
    trips: Tensor
    ends: list[Start]
    shortfall: str | None = None
    finite: bool = True

    def part(self, places: list[int]) -> _Distribution:
        index: Any = torch.tensor(places, device=self.costs.device) if places[1:] else places[0]
        numbers, ends = [self.numbers[k] for k in places], [self.ends[k] for k in places]
        model = mapped(self.model, lambda x: x.tensor[index])
        return _Distribution(numbers, self.costs[index], model, self.trips[index], ends)

    def tensors(self) -> tuple[Tensor]:
        return (self.trips.clone(),)  # the caller may change the result in place

    def respond(self, part: None, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        return self._jacobian(*tangents)

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return self.model.linearise(self.costs, self.trips)


def _checked(costs: Tensor, model: Gravity, zone_ids: Sequence[Hashable]) -> Gravity:
    for *sample, origin, zone in (model.pairs & ~(costs > -torch.inf)).nonzero()[:1].tolist():
        raise InputError(
            f"The cost from zone {zone_ids[origin]} to zone {zone_ids[zone]} is "
            f"{costs[*sample, origin, zone]:g}. It must be a number, or ∞ where there is no route."
        )
    return model.checked(costs < torch.inf, zone_ids)


def _solved(
    numbers: list[int], costs: Tensor, model: Gravity, settings: loop.Settings, starts: list[Start]
) -> list[_Distribution]:
    """The samples that converge as one piece, and each of the others alone."""
    furness, batched = model.function(), len(numbers) > 1
    if starts and (earlier := starts[0][0]).rows.device == costs.device:
        places = [place if source is earlier else starts[0][1] for source, place in starts]
        furness.resume(earlier, torch.tensor(places if batched else places[0], device=costs.device))
    if settings.max_seconds is not None:  # each sample brings its own time
        settings = dataclasses.replace(settings, max_seconds=settings.max_seconds * len(numbers))
    errors = (np.array(x) if batched else x[0] for x in furness.iterate(costs))
    steps = (loop.Progress(gap=x, residual=x) for x in errors)
    runs = loop.run(steps, settings, 100_000, exhaust=True)
    ends = [(furness, place) for place in range(len(numbers))]
    whole, pieces = _Distribution(numbers, costs, model, furness.trips(), ends), []
    for place, run in enumerate(runs):
        if run.shortfall:
            pieces.append(alone := whole.part([place]) if batched else whole)
            alone.shortfall = f"The distribution {run.shortfall}."
            alone.finite = not math.isnan(run.point.gap)
    if good := [place for place, run in enumerate(runs) if not run.shortfall]:
        pieces.append(whole.part(good) if pieces else whole)
    return pieces

"""Trip distribution: where people travel, at given costs.

This is the gravity model alone, d = a_i b_j K exp(−(T + U) / γ), with no network. It goes through
the same batches and the same loop as an equilibrium, with Furness's balancing as its method and the
error in the totals as its gap.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..demand import Gravity
from ..demand.furness import Furness
from ..demand.gravity import DoublyConstrained
from ..demand.model import DemandModel, Jacobian
from ..errors import ConvergenceError, InputError, Message, warn
from ..numerics.autodiff import Tensors, is_tracked, uncompiled
from ..numerics.inputs import Input, as_floats, as_text, by_label, inputs_of, mapped
from ..numerics.origins import Origins
from ..solved import Progress
from ..solvers import loop
from ..solvers.methods import samples_that_fit
from .batches import Batch, PieceSolver, Policy, about
from .demand_arguments import Zones
from .view import hosted, rounded

Start = tuple[Furness, int]  # an earlier solve, and a sample's place in it
MAX_ITERATIONS = 100_000
MATRICES = 8  # about how many a sample holds while it is balanced


@uncompiled
@hosted
def distribute(
    costs: Tensor,
    departures: Tensor | None,
    arrivals: Tensor | None,
    gamma: float | Tensor,
    *,
    prior: Tensor | None = None,
    pair_costs: Tensor | None = None,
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
    """The gravity model: trips ∝ prior × exp(−cost / gamma), scaled to meet each zone's totals.

    Args:
        costs: ``[..., origins, destinations]``, ∞ where there is no route. The origins may be
            other zones than the destinations. Errors count them from 0.
        departures, arrivals: the trips from each origin and to each destination. If one is None,
            only the other is met.
        gamma: the dispersion, in units of cost.
        prior, pair_costs: as for :class:`torcheq.demand.Gravity`.
        intrazonal: whether trips may stay in their zone.
        pairs: a mask ``[origins, destinations]`` of where trips may go.
        balance: ``"departures"`` or ``"arrivals"``: the totals whose sum the others are scaled
            to. Without it, the sums must agree to one part in 100,000.
        gap, residual: the largest relative error to accept in any zone's arrivals. The solve
            goes on to rounding error unless a limit stops it.
        max_iterations, max_seconds, progress: as for :func:`assign`.
        strict: whether stopping short raises :class:`ConvergenceError` or only warns.
    """
    trips, _ = distribute_from(
        None,
        None,
        costs,
        departures,
        arrivals,
        gamma,
        prior=prior,
        pair_costs=pair_costs,
        intrazonal=intrazonal,
        pairs=pairs,
        balance=balance,
        gap=gap,
        residual=residual,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
        strict=strict,
        progress=progress,
    )
    return trips


def distribute_from(
    starts: Sequence[Start] | None,
    zone_ids: Sequence[Hashable] | None,
    costs: Tensor,
    departures: Tensor | None,
    arrivals: Tensor | None,
    gamma: float | Tensor | None = None,
    intrazonal: bool = True,
    pairs: Tensor | None = None,
    balance: str | None = None,
    prior: Tensor | None = None,
    pair_costs: Tensor | None = None,
    **options: Any,
) -> tuple[Tensor, list[Start]]:
    """:func:`distribute`, from the ``starts`` that an earlier call returned beside its trips."""
    costs, zones = _labelled(costs, zone_ids)
    settings = loop.Settings(**options)
    gravity = Gravity(
        departures,
        arrivals,
        gamma,  # type: ignore[arg-type]
        prior,
        pair_costs,
        intrazonal=intrazonal,
        pairs=pairs,
        balance=balance,
    )
    model, dtype = zones.demand(gravity)
    names = zone_ids or range(max(costs.shape[-2:]))
    inputs = [Input("costs", costs, 2), *inputs_of(model)]
    tracked = is_tracked(found.tensor for found in inputs)

    def with_inputs(tensors: Iterable[Tensor]) -> DemandModel:
        supply = iter(tensors)
        return mapped(model, lambda _: next(supply))

    def prepare(tensors: list[Tensor]) -> PieceSolver[_Distribution]:
        def solve(numbers: range, progress: bool) -> list[_Distribution]:
            costs, *totals = (tensor[numbers.start : numbers.stop] for tensor in tensors)
            model = _checked(costs, with_inputs(totals), names)
            if not isinstance(model, DoublyConstrained):  # one end's totals take no iterations
                return [_Distribution(list(numbers), costs, model, model.trips(costs), [])]
            earlier = [starts[number % len(starts)] for number in numbers] if starts else []
            chosen = settings if progress else dataclasses.replace(settings, progress=False)
            return _solved(list(numbers), costs, model, chosen, earlier)

        return solve

    capacity = samples_that_fit(MATRICES * costs.shape[-2:].numel(), costs.device)
    policy = Policy(tracked, claim=costs.is_cpu, parallel=costs.is_cpu, capacity=capacity)
    batch = Batch(inputs, prepare, settings, policy)
    batch.solve()
    (trips,) = batch.outputs
    if tracked:
        wide_costs, *totals = batch.inputs
        jacobian = functools.partial(batch.derivatives.differential, _Distribution.derivative)
        wide_costs = wide_costs.nan_to_num(0.0, math.inf, 0.0)  # a shut pair's may be anything
        trips = trips + with_inputs(totals).tangent(wide_costs, jacobian, trips)
    dtype = torch.promote_types(costs.dtype, dtype)
    trips = rounded(batch.where_valid(trips), dtype)
    for index, failure in batch.failures.items():
        if settings.strict:
            raise ConvergenceError(about(index, failure), trips)
        warn(about(index, failure), stacklevel=5)
    ends = {k: x for piece in batch.pieces for k, x in zip(piece.numbers, piece.ends, strict=False)}
    return trips, [ends[number] for number in sorted(ends)]


@dataclasses.dataclass(eq=False)
class _Distribution:
    """Some samples, solved. ``ends`` are where a later call may start from."""

    numbers: list[int]
    costs: Tensor
    model: DemandModel
    trips: Tensor
    ends: list[Start]
    shortfall: Message | None = None
    finite: bool = True
    refusal: str | None = None

    def part(self, places: list[int]) -> _Distribution:
        """Some of the samples."""
        index = torch.tensor(places, device=self.costs.device)
        return _Distribution(
            numbers=[self.numbers[place] for place in places],
            costs=self.costs[index],
            model=mapped(self.model, lambda found: found.tensor[index]),
            trips=self.trips[index],
            ends=[self.ends[place] for place in places],
        )

    def tensors(self) -> tuple[Tensor]:
        return (self.trips.clone(),)  # the caller may change the result in place

    @property
    def device(self) -> torch.device:
        return self.costs.device

    def derivative(self, changes: Sequence[Tensors], wanted: Sequence[bool]) -> Tensors:
        return self._jacobian(*itertools.chain(*changes))

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return self.model.linearise(self.costs, self.trips)


def _labelled(costs: Any, zone_ids: Sequence[Hashable] | None) -> tuple[Tensor, Zones]:
    """The costs as a tensor, and the origins and destinations, by their labels if they have any."""
    rows = columns = zone_ids
    if not zone_ids and getattr(costs, "ndim", 0) == 2 and hasattr(costs, "axes"):
        rows, columns = map(list, costs.axes)
        # Columns that name the same zones as the rows, or name none, go in the rows' order.
        same = {*map(as_text, rows)} == {*map(as_text, columns)}
        unnamed = columns == [*range(len(rows))] or rows == [*range(len(columns))]
        columns = rows if same or unnamed else columns
    costs = as_floats("costs", by_label(costs, rows, columns or ()) if rows else costs)
    shape = costs.shape[-2:]
    if len(shape) < 2 or 0 in shape or (zone_ids and shape != (len(zone_ids),) * 2):
        raise InputError(
            f"costs has shape {list(costs.shape)}, but must end in [zones, zones]. "
            "Check the order of the arguments."
        )
    return costs, Zones(
        Origins(shape[0]), rows or range(shape[0]), columns or range(shape[1]), costs
    )


def _checked(costs: Tensor, model: Any, zone_ids: Sequence[Hashable]) -> DemandModel:
    unusable = (model.pairs & ~(costs > -torch.inf)).nonzero()
    if len(unusable):
        sample, origin, zone = unusable[0].tolist()
        raise InputError(
            f"The cost from zone {zone_ids[origin]} to zone {zone_ids[zone]} is "
            f"{costs[sample, origin, zone]:g}. It must be a number, or ∞ where there is no route."
        )
    return model.checked(costs < torch.inf, zone_ids)


def _solved(
    numbers: list[int],
    costs: Tensor,
    model: DoublyConstrained,
    settings: loop.Settings,
    starts: list[Start],
) -> list[_Distribution]:
    """The samples that converge as one piece, and each of the others alone."""
    furness = model.function()
    if starts and (earlier := starts[0][0]).rows.device == costs.device:
        places = [place if source is earlier else starts[0][1] for source, place in starts]
        furness.resume(earlier, torch.tensor(places, device=costs.device))
    errors = map(np.array, furness.iterate(costs))
    iterates = (Progress(gap=error, residual=error) for error in errors)
    run = loop.run(iterates, settings, MAX_ITERATIONS, exhaust=True)  # type: ignore[arg-type]
    ends = [(furness, place) for place in range(len(numbers))]
    whole = _Distribution(numbers, costs, model, furness.trips(), ends)

    pieces, converged = [], []
    for place, shortfall in enumerate(run.shortfalls):
        if shortfall is None:
            converged.append(place)
            continue
        alone = whole.part([place])
        alone.shortfall = Message("The distribution ", shortfall, ".")
        alone.finite = not math.isnan(run.point.gap[place])
        pieces.append(alone)
    if converged:
        pieces.append(whole.part(converged) if pieces else whole)
    return pieces

"""Sums of link values between zones, along the routes that a result's trips take.

A pair's skim of the values v is the mean over its trips of Σ v along the route. It changes with v,
and with the routes' shares, which follow the equilibrium:

* With logit routes it is T′(c) v, where T is the skim of the costs c. So its derivatives are T's.
* With best routes the shares are those of greatest entropy, which follow the flows and the trips.
  ``proportional.skim_derivative`` has their derivatives.

Each sample's sums are found as constants, and a term that is 0 then gives them their derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import permutations, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium, toll_of, trips_in_cars
from ..errors import InputError
from ..implicit.functions import BatchDerivatives
from ..migration import pickled_as
from ..network.expanded import joined, turn_costs
from ..numerics.autodiff import Tensors, is_tracked, plainly, uncompiled, without_autocast
from ..numerics.inputs import Input, as_floats, by_label, held_by, shape_of, with_fields
from ..numerics.linalg import finite, tangent
from ..proportional.skim_derivative import best_route_sums
from ..proportional.unique import route_flows_of
from .class_routes import ClassRoutes
from .measures import is_sharded, part_of, require_single

DIFFERENCE_STEP = 1e-2  # the greatest change in a pair's cost, over γ̃


@pickled_as("torcheq")
class RouteSkims(NamedTuple):
    """Each is ``[..., zones, zones]``, with 0 on the diagonal and ∞ where there is no route."""

    time: Tensor
    distance: Tensor
    toll: Tensor


@uncompiled
def attribute_skim(result: Equilibrium, values: Tensor, user_class: str | None = None) -> Tensor:
    """The sum of any link values along the chosen routes, ``[..., zones, zones]``.

    A pair's sum is the mean over its trips, or over its first trips if it has none. Best routes
    that tie share those so as to have the greatest entropy, whichever method or start found the
    result. It is 0 within a zone, ∞ where there is no route, and NaN for an invalid sample.

    It is twice differentiable in ``values`` and in all that the result is, and that includes the
    change in the routes' shares.

    Args:
        values: ``[..., links]``, whose batch broadcasts with the result's.
        user_class: whose routes. By default the first class's, as in ``result.skims``.
    """
    _require_whole(result)
    network = result.network
    values = as_floats("values", by_label(values, network.link_ids))
    if values.shape[-1:] != (network.num_links,):
        raise InputError(
            f"values has shape {list(values.shape)}, but the network has {network.num_links} "
            "links. Its last dimension must run over the links."
        )
    skims, samples = _skims(result, values, user_class)
    for chosen in samples:
        chosen.warn_if_rough("skims")
    return skims


@uncompiled
def route_skims(result: Equilibrium, user_class: str | None = None) -> RouteSkims:
    """The :func:`attribute_skim` of time, of distance and of the toll that the class pays.

    Time includes the penalties of turns.
    """
    _require_whole(result)
    network = result.network
    part_of(result, user_class)  # which refuses an unknown name
    name = next(iter(result._parts), None) if user_class is None else user_class
    rows = [result.times, network.length, toll_of(result, name)]
    if network.turn_links is not None:
        penalties = finite(turn_costs(network))
        of_turns = [penalties, torch.zeros_like(penalties), torch.zeros_like(penalties)]
        rows = list(map(joined, rows, of_turns))
    skims, samples = _skims(result, torch.stack(torch.broadcast_tensors(*rows)), user_class)
    for chosen in samples:
        chosen.warn_if_rough("route skims")
    return RouteSkims(*skims)


def route_costs(result: Equilibrium, user_class: str | None) -> Tensor:
    """What a trip between each pair of zones pays on the road, on average.

    The skims are not always that. They are soft minima under logit routes, and marginal costs at a
    system optimum.
    """
    skims = part_of(result, user_class).skims
    if not (result.settings["route_gamma"] or result.settings["system_optimum"]):
        return skims
    chosen = ClassRoutes(result, user_class)
    costs = chosen.solved.costs[0, chosen.number]
    paid = chosen.along(costs.nan_to_num(posinf=0.0)).to(skims)
    return paid.masked_fill(skims.isinf(), torch.inf)


def _require_whole(result: Equilibrium) -> None:
    """Refuse what ``require_single`` does, but for a batch."""
    if not isinstance(result, Equilibrium):
        require_single(result)
    if is_sharded(result):
        require_single(result[(0,) * (result.flows.dim() - 1)])


@without_autocast()
def _skims(
    result: Equilibrium, values: Tensor, user_class: str | None
) -> tuple[Tensor, list[ClassRoutes]]:
    """The skims of values that may go on over the turn links, and the valid samples' routes."""
    part_of(result, user_class)  # which refuses an unknown name
    batch = shape_of([Input("values", values, 1), Input("result", result.flows, 1)], empty=True)
    links, zones = result.network._routing_graph.num_links, result.network.num_zones
    values = torch.nn.functional.pad(values.cpu().double(), (0, links - values.shape[-1]))
    values = values.expand(*batch, links)
    samples, numbers = _routes_of(result, user_class)
    logit: list[_LogitSkim] = []

    def find(numbers: Tensor, values: Tensor) -> Tensors:
        """The skims, and a number for each."""
        skims = values.new_full((*numbers.shape, zones, zones), torch.nan)
        places = torch.arange(numbers.numel(), device="cpu").reshape(numbers.shape)
        for number, chosen in enumerate(samples):
            if chosen is None:
                continue
            here = numbers == number
            rows = values[here].masked_fill(chosen.costs.isinf(), 0.0)  # which may be ∞ too
            skims[here] = chosen.along(rows).masked_fill(chosen.no_route, torch.inf)
            if chosen.sums_by_costs:
                logit.extend(map(_LogitSkim, repeat(chosen), rows, places[here].tolist()))
        return skims, places

    skims, places = plainly(find, numbers.expand(batch), values.detach())
    if is_tracked([x for x in (values, result._share_inputs) if x is not None]):
        values = values.nan_to_num(0.0, 0.0, 0.0)
        change = _logit_change(result, logit, places, values)
        change = change + _best_change(result, samples, numbers, values)
        skims = skims + torch.where(skims.isfinite(), change, 0.0)
    skims = held_by(result.flows.device, skims).to(result.flows.dtype)
    return skims, list(filter(None, samples))


def _routes_of(
    result: Equilibrium, user_class: str | None
) -> tuple[list[ClassRoutes | None], Tensor]:
    """The routes of each sample, or None for an invalid one, and their numbers in the batch."""
    samples: list[ClassRoutes | None] = []

    def find(flows: Tensor) -> Tensors:
        """This sees the whole batch, with the dimensions that ``vmap`` hides."""
        rows, known = flows.reshape(-1, flows.shape[-1]), result._samples
        for number, row in enumerate(rows):
            # Of a batch that `tree_map` has cut, any sample may be the one with these flows.
            candidates = (known[number],) if len(known) == len(rows) else known
            view = with_fields(result, flows=row, _samples=candidates)
            is_valid = flows.dim() == 1 or bool(row.isfinite().all())
            samples.append(ClassRoutes(view, user_class) if is_valid else None)
        return (torch.arange(len(rows), device="cpu").reshape(flows.shape[:-1]),)

    (numbers,) = plainly(find, result.flows.detach())
    return samples, numbers


# Zeros that have the skims' first and second derivatives.


def _best_change(
    result: Equilibrium, samples: list[ClassRoutes | None], numbers: Tensor, values: Tensor
) -> Tensor:
    route_flows = [
        route_flows_of(x.solved).routes(x.number) if x and not x.sums_by_costs else None
        for x in samples
    ]
    if not any(route_flows):
        return values.new_zeros(())
    user_class = next(filter(None, samples)).number
    flows = result._share_inputs
    solution = None if flows is None else (flows.cpu().double(), trips_in_cars(result))
    sums = best_route_sums(route_flows, numbers, user_class, values, solution)
    return tangent(sums).unflatten(-1, (result.network.num_zones,) * 2)


def _logit_change(
    result: Equilibrium, skims: list[_LogitSkim], places: Tensor, values: Tensor
) -> Tensor:
    if not skims:
        return values.new_zeros(())
    chosen = skims[0].chosen
    costs = torch.zeros_like(values)
    if chosen.gamma and result._share_inputs is not None:
        costs = result._share_inputs[..., chosen.number, :].cpu().double().expand_as(values)
    weights = values.new_zeros(values.shape[:-1] + (result.network.num_zones,) * 2)
    derivatives = BatchDerivatives(skims, _in_turn, places)
    _, _, change = derivatives.differential(_LogitSkim.derivative, costs, values, weights)
    return change


def _in_turn(task: Callable[[_LogitSkim], None], skims: Sequence[_LogitSkim]) -> None:
    for skim in skims:  # not on threads, since those of one sample share its routes
        task(skim)


class _LogitSkim:
    """One skim T′(c) v, as the gradient in some weights w of Σ w T′(c) v, at w = 0.

    That function's Hessian in (c, v, w) serves both modes of differentiation. The one best route
    that a rough result falls back on is such a skim too, whose shares do not change.
    """

    device = torch.device("cpu")
    refusal = None

    def __init__(self, chosen: ClassRoutes, values: Tensor, place: int) -> None:
        self.chosen = chosen
        self.values = values.nan_to_num(0.0, 0.0, 0.0)
        self.numbers = [place]

    def derivative(self, changes: Sequence[Tensors], wanted: Sequence[bool]) -> Tensors:
        """The answers in c, v and w to one change in those three, or to two."""
        routes = self.chosen.routes
        closed = routes.costs.isinf()
        values = self.values.masked_fill(closed, 0.0)
        given = [
            (d_costs[0].masked_fill(closed, 0.0), d_values[0].masked_fill(closed, 0.0), weights[0])
            for d_costs, d_values, weights in changes
        ]
        answers = self._second(values, *given) if given[1:] else self._first(values, *given[0])
        return tuple(answer[None] for answer in answers)

    def _first(self, values: Tensor, d_costs: Tensor, d_values: Tensor, weights: Tensor) -> Tensors:
        routes = self.chosen.routes
        d_skim = torch.zeros_like(weights)
        if d_costs.any() or d_values.any():
            d_skim = routes.along(d_values) + routes.second_skims(values, d_costs)
        return routes.linearise(weights)(values, None), routes.load(weights), d_skim

    def _second(self, values: Tensor, first: Tensors, second: Tensors) -> Tensors:
        routes = self.chosen.routes
        in_costs, in_values, d_skim = map(torch.zeros_like, first)
        for (_, other_values, weights), (d_costs, d_values, _) in permutations([first, second]):
            if weights.any():
                rerouted = routes.linearise(weights)
                in_costs += routes.second_flows(weights, values, d_costs) + rerouted(d_values, None)
                in_values += rerouted(d_costs, None)
            if other_values.any():
                d_skim += routes.second_skims(other_values, d_costs)
        if first[0].any() and second[0].any() and values.any():
            d_skim += self._third_skims(values, first[0], second[0])
        return in_costs, in_values, d_skim

    def _third_skims(self, values: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """T‴ for every pair, which only forward mode within forward mode asks for.

        Routes have it only summed over the pairs, so this is a difference of the exact T″. It is of
        the fourth order, which allows a step so long that rounding does not show, even in a jam.
        """
        chosen = self.chosen
        longest = torch.maximum(chosen.routes.along(values.abs()).max(), values.abs().max())
        step = DIFFERENCE_STEP * chosen.gamma / longest
        seconds = (
            weight * chosen.router.at(chosen.costs + x * step * values).second_skims(first, second)
            for x, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1))
        )
        return sum(seconds) / (12 * step)

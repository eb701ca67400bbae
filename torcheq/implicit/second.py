"""The second derivative of an equilibrium, with the routes in use held fixed.

Along two first-order changes, the delays, the logit shares and the demand each depart from their
tangents. The response to those departures is the second derivative.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .functions import Tensors, respond
from .trips import parameters, trips_tangent, with_parameters

if TYPE_CHECKING:
    from .response import Response


class _Change(NamedTuple):
    """A first-order change of the whole solution, and of the slopes and parameters behind it."""

    cars: Tensor
    costs: Tensor
    skims: Tensor
    trips: Tensor
    slope: Tensor
    parameters: Tensors

    @classmethod
    def of(cls, response: Response, d_costs: Tensor, d_trips: Tensor, *later: Tensor) -> _Change:
        flows, skims = response(d_costs, d_trips, response.elastic)
        costs, trips = d_costs + response.delays(flows), d_trips + response.trips(skims)
        return cls(flows.sum(-2), costs, skims, trips, later[0], later[1:])


def second_derivative(response: Response, first: Tensors, second: Tensors, skims: bool) -> Tensors:
    """The response's own derivative, for changes in the costs, trips, slopes and parameters.

    It is symmetric in the two changes and in what multiplies its result, so that has as many parts.
    """
    a, b = _Change.of(response, *first), _Change.of(response, *second)
    times = response.curvature * a.cars * b.cars + a.slope * b.cars + b.slope * a.cars
    flows, d_skims = response.routes.second(a.costs, a.trips, b.costs, b.trips)
    trips, *rest = _of_demand(response, a, b) if response.elastic else [torch.zeros_like(a.trips)]
    costs, trips = times[..., None, :] + response.delays(flows), trips + response.trips(d_skims)
    more_flows, more_skims = response(costs, trips, skims)
    return flows + more_flows, d_skims + more_skims, a.cars * b.cars, *rest


@torch.enable_grad()
def _of_demand(response: Response, a: _Change, b: _Change) -> Tensors:
    """The trips' second derivative, and the gradient in the parameters of ⟨a, Jacobian × b⟩.

    Its terms in the parameters alone are left out, since autograd has those.
    """
    point, given = response.point, parameters(response.problem)
    d_skims, *own = (x.detach().requires_grad_() for x in (torch.zeros_like(a.skims), *given))
    problem, number = with_parameters(response.problem, own), d_skims.new_zeros(())

    def jacobian(k: int, *tensors: Tensor) -> Tensors:
        return respond(lambda _, changes, __: response.jacobians[k](*changes), number, *tensors)

    def gradient(outputs: Tensors, weights: Tensors, *inputs: Tensor, onward: bool) -> Tensors:
        pairs = zip(outputs, weights, strict=True)
        value = sum(((x * weight).sum() for x, weight in pairs), 0 * d_skims.sum())
        return torch.autograd.grad(value, inputs, None, True, onward, materialize_grads=True)

    trips = problem.on_road(trips_tangent(problem, point.skims, point.demand, d_skims, jacobian))
    slopes = gradient((trips,), (a.skims,), d_skims, *own, onward=True)
    curved, *rest = gradient(slopes[:1], (b.skims,), d_skims, *own, onward=False)
    for x, y in ((a, b), (b, a)):
        if any(change.any() for change in y.parameters):
            mixed = slopes[1:] if x is a else gradient((trips,), (x.skims,), *own, onward=True)
            curved = curved + gradient(mixed, y.parameters, d_skims, onward=False)[0]
    return curved, *rest

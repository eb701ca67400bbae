"""Giving a constant solution its derivatives in the inputs. Every tensor has the batch's shape."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..delays.custom import user_code
from ..delays.delay import NEARLY_EMPTY
from ..network.congestion import Congestion
from ..numerics.autodiff import Batched, in_transform
from ..numerics.inputs import inputs_of, mapped
from ..numerics.linalg import finite, tangent
from ..problem import Problem
from .functions import Responses, Tensors, plainly, respond
from .response import SETTLED_FLOWS, parameters, scaled, trips_tangent

# The links' delays, differentiated at the flows where the derivative is taken.
#
# Those flows are found only once they are needed, which in reverse mode is in the backward pass.

Curve = Callable[[Congestion, Tensor], Tensor]


def curve_tangent(
    curve: Curve, congestion: Congestion, settled: Responses, numbers: Tensor, flows: Tensor
) -> Tensor:
    """Zeros that change as a curve does, with the network and with the total ``flows``.

    ``settled`` gives the flows to take it at, and ones, for each sample that is asked about.
    """

    def fetch(numbers: Tensor, asked: Tensor) -> Tensors:
        with contextlib.suppress(NotImplementedError):  # the derivative itself will refuse
            return settled(numbers, (asked, asked), (True, True))
        return torch.zeros_like(asked), torch.zeros_like(asked)

    def evaluate(asked: Tensor, numbers: Tensor, flows: Tensor, *fields: Tensor) -> Tensor:
        supply, (closer, known) = iter(fields), plainly(fetch, numbers, asked)
        network = mapped(congestion.network, lambda _: next(supply))
        flows = (closer + tangent(flows)).where(known > 0, flows)
        return curve(Congestion(network, congestion.system_optimum), flows)

    fields = [x.tensor for x in inputs_of(congestion.network)]
    if in_transform() or user_code(congestion.network.delay):  # whose tensors cannot be listed
        return tangent(evaluate(torch.ones_like(flows.detach()), numbers, flows, *fields))
    return _Deferred.apply(evaluate, numbers, flows, *map(torch.clone, fields))


class _Deferred(Batched):
    """Zeros whose gradient is that of a function, which is not evaluated until then."""

    @staticmethod
    def forward(evaluate: Callable[..., Tensor], numbers: Tensor, flows: Tensor, *_: Any) -> Tensor:
        return flows.new_zeros(flows.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.evaluate, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad
        onward, mapped_over = torch.is_grad_enabled(), torch._C._are_functorch_transforms_active()
        if gradient is None or not (onward or mapped_over or gradient.any()):
            return (None,) * len(wanted)
        # A loss may leave out samples that stopped short, and they must not be solved further.
        asked = torch.ones_like(saved[1]) if onward or mapped_over else gradient
        with torch.enable_grad():
            tensors = [x.view_as(x) for x in saved]  # so that each gets its own partial derivative
            value = ctx.evaluate(asked.detach(), *tensors)
        if not value.requires_grad:
            return (None,) * len(wanted)
        inputs = [x for x, own in zip(tensors, wanted[1:], strict=True) if own]
        grad = functools.partial(torch.autograd.grad, create_graph=onward, allow_unused=True)
        found = iter(grad(value, inputs, gradient))
        return tuple(next(found) if own else None for own in wanted)


class Solution(NamedTuple):
    """The tensors of a ``Point``, which describes them."""

    flows: Tensor
    demand: Tensor
    skims: Tensor
    times: Tensor
    route_entropy: Tensor

    def objective(self, problem: Problem) -> Tensor:
        """The least objective."""
        return problem.objective(self.flows, self.demand) + self.route_entropy

    def total_time(self) -> Tensor:
        return (self.flows.sum(-2) * self.times).sum(-1)


@dataclass(frozen=True)
class Responder:
    """The way from a batch to its samples' responses.

    Attributes:
        responses: those of a part, as ``Response.respond`` names them.
        numbers: each sample's number.
        drops: whether trips without a route were dropped.
    """

    responses: Callable[[Any], Responses]
    numbers: Tensor
    drops: bool

    def __call__(self, part: Any, *tensors: Tensor, later: int = 0) -> Tensors:
        """Zeros that change as a part answers the tensors' tangents."""
        return respond(self.responses(part), self.numbers, *tensors, later=later)


class _Attached(Solution):
    """Its totals have derivatives of their own, which the solve's error does not spoil."""

    least: Tensor
    time: Tensor

    def objective(self, problem: Problem) -> Tensor:
        return self.least

    def total_time(self) -> Tensor:
        return self.time


def attached(problem: Problem, found: Solution, respond: Responder) -> Solution:
    """``found``, as a function of the problem that is right to the second order."""
    if respond.drops:
        routed = zip(problem.models, found.skims.isfinite().unbind(-3), strict=True)
        problem = problem.with_models(x if x.optional else x.reachable(own) for x, own in routed)

    def of_links(curve: Curve, flows: Tensor) -> Tensor:
        at = respond.responses(SETTLED_FLOWS), respond.numbers, flows.sum(-2)
        return curve_tangent(curve, problem.congestion, *at)

    def felt(costs: Tensor) -> Tensor:
        return problem.routes.tangents(costs, costs.new_ones(()))[0]

    times, slopes = _values(problem, found.flows)
    times = times + of_links(Congestion.perceived, found.flows)
    costs = finite(times[..., None, :] + problem.fixed_costs)
    slopes = felt((slopes + of_links(_finite_slope, found.flows))[..., None, :])[..., 0, :]
    trips_at = functools.partial(trips_tangent, problem, found.skims, found.demand)
    d_costs, d_trips, later = tangent(felt(costs)), trips_at(0.0, respond), parameters(problem)
    on_road = problem.on_road(d_trips)
    d_flows, d_skims, *_ = respond(None, d_costs, on_road, slopes, *later, later=1 + len(later))

    flows, skims = found.flows + d_flows, finite(found.skims)
    solution = _Attached(
        flows,
        found.demand + (trips_at(d_skims, respond) if problem.elastic else d_trips),
        found.skims + tangent(scaled(problem, skims + d_skims)),
        found.times + of_links(Congestion.time, flows),
        found.route_entropy,
    )
    solution.time = found.total_time() + of_links(_total_time, flows).sum(-1)
    # By the envelope theorem, the solution's own change adds only to the objective's second
    # derivative. Going through it would multiply the solve's error by the largest derivatives.
    curvature = (d_costs * d_flows).sum((-2, -1)) + (on_road * d_skims).sum((-3, -2, -1))
    solution.least = _lagrangian(problem, found, costs.detach(), d_trips) + curvature / 2
    return solution


def _lagrangian(problem: Problem, found: Solution, costs: Tensor, d_trips: Tensor) -> Tensor:
    """The objective, as it changes while the flows and the costs that travellers feel do not."""
    demand, spent = found.demand + d_trips, (found.flows * costs).sum(-1)[..., None, None]
    saved = problem.paid(demand, scaled(problem, finite(found.skims)))
    saved = saved - scaled(problem, spent).sum((-3, -2, -1))
    flows = found.flows + NEARLY_EMPTY if problem.system_optimum else found.flows
    return problem.objective(flows, demand) + found.route_entropy + tangent(saved)


def _values(problem: Problem, flows: Tensor) -> Tensors:
    """The perceived times and their slopes, as constants. Only γ̃ multiplies the slopes."""
    with torch.no_grad():
        flows, congestion = flows.sum(-2), problem.congestion
        slopes = _finite_slope(congestion, flows) if problem.routes.smooth else 0 * flows
        return congestion.perceived(flows).detach(), slopes.detach()


def _total_time(congestion: Congestion, flows: Tensor) -> Tensor:
    return flows * congestion.time(flows)


def _finite_slope(congestion: Congestion, flows: Tensor) -> Tensor:
    return finite(congestion.slope(flows))

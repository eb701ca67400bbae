"""Moving each sample's demand towards what its skims call for, on the host."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Floats, Ints
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from ..demand_directions import DemandDirections
from ..loop import Point
from .step_lengths import step_lengths


@np.errstate(all="ignore")
def demand_step(
    directions: DemandDirections,
    price: Callable[[Floats], Floats],
    routes: RouteStack,
    samples: Ints,
    flows: Floats,
    point: Point,
) -> Tensor:
    """The next demand of the ``samples``, after a point with these flows.

    ``price`` gives the links' costs at some flows, both ``[samples, classes, links]``.
    """
    demand, costs = point.demand, price(flows)
    at = torch.from_numpy(costs).view_as(point.flows), demand, point.skims
    direction, at_zero, in_trips = directions.towards(routes, *at)
    on_road = as_array(directions.problem.on_road(direction))
    shift = routes.flows(on_road.reshape(-1, *on_road.shape[-3:]), samples)
    moving = (shift != 0) & (costs < np.inf)

    def each(numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers.reshape(at_zero.shape))

    def slope(lengths: Floats) -> Floats:
        rise = price(np.maximum(flows + lengths[:, None, None] * shift, 0.0)) - costs
        on_links = np.where(moving, shift * rise, 0.0).sum((1, 2))
        return in_trips(each(lengths)).numpy().ravel() + on_links

    first = np.zeros(len(flows))
    first[samples] = at_zero.numpy().ravel()[samples]
    return demand.addcmul(direction, each(step_lengths(slope, first))).clamp_(min=0)

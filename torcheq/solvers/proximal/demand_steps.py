"""Moving each sample's demand towards what its skims call for, in tensor operations."""

from torch import Tensor

from ...linalg import spent
from ...routing.tensor.route_table import RouteTable
from ..demand_directions import DemandDirections
from .lengths import step_lengths


def demand_step(
    directions: DemandDirections,
    table: RouteTable,
    flows: Tensor,
    demand: Tensor,
    skims: Tensor,
    going: Tensor,
) -> Tensor:
    """The next demand of the ``going`` samples. A line search makes the step a descent."""
    problem = directions.problem
    direction, first, in_trips = directions.towards(
        table, costs := problem.costs(flows), demand, skims
    )
    shift = problem.origins.sum(table.load(problem.on_road(direction)))

    def slope(length: Tensor) -> Tensor:
        there = flows.addcmul(length[..., 0], shift).clamp_(min=0)
        rise = spent(shift, (problem.costs(there) - costs).nan_to_num_(0)).sum(-1)
        return in_trips(length) + rise.view(first.shape)

    length = step_lengths(slope, first.where(going.view(first.shape), 0.0), 0.02)
    return demand.addcmul(length, direction).clamp_(min=0)

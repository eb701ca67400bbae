"""``torcheq.skim``: the cost of travel between zones, at link costs that the user gives.

It checks its arguments and hands them to a ``Router``. Unlike a solve, it takes a batch in which
some samples have best routes and others logit routes.

With ``engine="scatter"``, logit skims follow a schedule that is kept with the graph, and the
compiler is given them as one of the ``operators``.

A result of sparse trips finds its other pairs' skims here, when they are read.
"""

import math
import weakref
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network, require_network
from ..network.graph import Graph
from ..numerics.autodiff import can_compile, is_tracked, uncompiled, without_autocast
from ..numerics.inputs import Input, as_floats, by_label, held_by, pytree, shape_of
from ..numerics.pairs import EVERY_PAIR, Listed
from .compiled.best import CompiledBest
from .derivatives import differentiable_skims
from .operators import network_skims
from .route_models import EitherModel
from .route_sets import EfficientSet, efficient_set, is_constant, route_set_name, with_held_turns
from .router import Router, schedule_for


def skim(
    network: Network,
    costs: Tensor,
    route_gamma: float | Tensor = 0.0,
    *,
    route_set: str | Network = "walks",
    max_links: int | None = None,
    engine: str = "auto",
) -> Tensor:
    """The cost of travel between zones, ``[..., zones, zones]``: T in the paper.

    It is 0 within a zone and ∞ where there is no route. It is twice differentiable in ``costs``
    and ``route_gamma``, and the gradient of Σ demand × skim in the costs is the link flows.

    Args:
        costs: each link's cost, ``[..., links]``. A cost of ∞ closes the link.
        route_gamma: 0 gives the cost of the best route. Above 0 it gives the soft minimum
            −γ̃ ln Σ exp(−cost / γ̃) over the routes. It may be a batch, ``[...]``.
        route_set: all ``"walks"``, or Dial's ``"efficient"`` routes, whose every link leads away
            from the origin at the network's free-flow costs. There is no derivative in those costs
            unless the set is held: pass a network here for the efficient routes of that one.
        max_links: count only routes of at most so many links.
        engine: ``"scatter"`` uses torch operations alone, even on the CPU. Logit skims then
            suit CUDA graphs and ``torch.compile``: only a first call checks values, and later ones
            give NaN where it would raise an error.
    """
    require_network(network)
    is_logit = isinstance(route_gamma, (int, float)) and 0 < route_gamma < math.inf
    scheduled = engine == "scatter" and (is_logit or isinstance(route_gamma, Tensor))
    if scheduled and can_compile() and is_constant(route_set, network):
        costs, model = _checked(network, costs, route_gamma, route_set, max_links)
        held = route_set if isinstance(route_set, Network) else network
        return network_skims(network, costs, model, held)
    return _skim(network, costs, route_gamma, route_set, max_links, engine, scheduled)


def _checked(
    network: Network,
    costs: Tensor,
    route_gamma: float | Tensor,
    route_set: str | Network,
    max_links: int | None,
) -> tuple[Tensor, EitherModel]:
    """The costs, with ∞ on closed links, and the route model. No value is read."""
    costs = as_floats("costs", by_label(costs, network.link_ids), network.free_flow_time)
    if costs.shape[-1:] != (network.num_links,):
        raise InputError(
            f"costs has shape {list(costs.shape)}, but the network has {network.num_links} links. "
            "Its last dimension must run over the links."
        )
    if costs.dtype not in (torch.float32, torch.float64):
        raise InputError(f"costs must be float32 or float64, not {costs.dtype}.")
    if isinstance(route_gamma, (int, float)):  # which need not be copied from the host
        gamma = costs.new_ones(()) * route_gamma
    else:
        gamma = as_floats("route_gamma", route_gamma, costs)
    if network.open_links is not None:
        if not torch.compiler.is_compiling():  # which names shapes that do not fit by itself
            shape_of([Input("costs", costs, 1), Input("open_links", network.open_links, 1)], True)
        costs = costs.where(network.open_links.to(costs.device), torch.inf)
    return costs, EitherModel(gamma, route_set_name(route_set), max_links)


@uncompiled
@without_autocast()
def _skim(
    network: Network,
    costs: Tensor,
    route_gamma: float | Tensor,
    route_set: str | Network,
    max_links: int | None,
    engine: str,
    scheduled: bool,
) -> Tensor:
    costs, model = _checked(network, costs, route_gamma, route_set, max_links)
    gamma = model.route_gamma
    assert isinstance(gamma, Tensor)
    schedule = schedule_for(network._graph, model, route_gamma, costs.device) if scheduled else None
    if schedule and isinstance(route_gamma, int | float) and route_gamma > schedule.most_gamma:
        schedule.most_gamma, schedule.is_set = route_gamma, False  # walks may diverge from here on
    efficient, fixed_cost = EfficientSet(None, 0.0), None
    if model.route_set == "efficient":
        if schedule is None:
            network = with_held_turns(network, route_set)
        elif _any_is_new(network, route_set):  # its routes may be longer than any so far
            schedule.is_set = False
        efficient = efficient_set(route_set, network)
        if network.open_links is not None:  # a closed link is in no set, not even a held one
            fixed_cost = network.fixed_cost
    router = Router(network, model, engine, None, fixed_cost, efficient.held_costs, schedule)

    inputs = [Input("costs", costs, 1), Input("route_gamma", gamma, 0)]
    if router.free_flow is not None:  # only then does the network's batch matter
        inputs.append(Input("network", router.free_flow, 1))
    batch = shape_of(inputs, empty=True)
    if 0 in batch:  # no samples, but still a function of the costs
        zones = network.num_zones
        return costs.sum(-1).expand(batch)[..., None, None].expand(*batch, zones, zones)
    if isinstance(efficient.guard, Tensor):
        costs = costs + efficient.guard.to(costs)
    return router.skim(costs)


def _any_is_new(network: Network, route_set: str | Network) -> bool:
    """Whether this is the first call for the efficient routes of these networks."""
    seen: weakref.WeakSet[Network] = network._graph.derived("skimmed", lambda _: weakref.WeakSet())
    new = [each for each in (network, route_set) if isinstance(each, Network) and each not in seen]
    seen.update(new)
    return bool(new)


@pytree
@dataclass(frozen=True, eq=False)
class ListedSkims(Listed):
    """A result's skims on best routes. Those of the pairs that are not listed follow from the rest.

    Attributes:
        costs: what the routes were chosen by, on the links of the ``graph``, ``[..., links]``.
    """

    costs: Tensor
    graph: Graph

    _dims: ClassVar = {"values": 2, "costs": 1}

    @without_autocast()
    def _filled(self) -> Tensor:
        def find(costs: Tensor, _: Tensor | None = None) -> CompiledBest:
            return CompiledBest(self.graph, costs, range(self.pairs.zones))

        values, costs = self.values, self.costs.cpu().double()
        unknown = self.costs.isnan().any(-1)[..., None, None]  # in a sample that was not solved
        costs = costs.where(costs >= 0, 0.0)
        if is_tracked([values, costs]):
            skims = differentiable_skims(find, costs, costs.new_zeros(costs.shape[:-1]))
            rest = held_by(values.device, skims).to(values.dtype)
            return self.pairs.put(values, rest.masked_fill(unknown, torch.nan))

        skims = held_by(values.device, find(costs).skims).to(values.dtype)
        precision = 8 * max(torch.finfo(values.dtype).eps, torch.finfo(torch.float32).eps)
        agree = self.pairs.of(skims, EVERY_PAIR).isclose(values, precision)
        if not (agree | unknown).all():
            raise InputError(
                "This result's skims are not those that were solved for, so the rest of them "
                "cannot be found. Read result.skims first, and change a copy of that."
            )
        skims.masked_fill_(unknown, torch.nan)
        keys = torch.from_numpy(self.pairs.keys).to(values.device)
        return skims.flatten(-2).index_copy_(-1, keys, values[..., 0, :]).view_as(skims)

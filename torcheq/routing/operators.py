"""Logit skims as operators that ``torch.compile`` can hold in one graph.

The compiler cannot follow the Python that builds a hierarchy or makes a first call's checks, and
would take minutes over the thousands of small steps of a sweep. So it sees just two operators:

    torcheq::skims(costs)           T(c)
    torcheq::load(costs, demand)    T′(c)ᵀ d, which is the backward pass of the first

They take only tensors and numbers, so a graph, its turns or a router is passed by its number. They
keep nothing between them, and ``load`` finds the routes again.

Such operators have no forward mode, and do not suit ``torch.func``. Outside the compiler, and under
those, the functions of ``derivatives`` serve instead.
"""

from typing import Any

import torch
from torch import Tensor

from ..network import Network
from ..network.expanded import (
    expanded_network,
    from_turn_links,
    joined,
    on_turn_links,
)
from ..network.graph import Graph
from ..network.network import LINK_FIELDS
from ..network.turns import Topology, Turns
from ..numerics.autodiff import Numbered, is_tracked, without_autocast
from ..numerics.inputs import broadcast
from .derivatives import following_gamma
from .route_models import EitherModel, RouteModel
from .route_sets import free_flow_costs, held_penalties
from .router import Router, schedule_for
from .routes import Routes


def router_skims(router: Router, costs: Tensor) -> Tensor:
    """``router.skim(costs)``, on a network whose turns are expanded."""
    gamma = router.model.route_gamma
    gamma = gamma.to(costs) if isinstance(gamma, Tensor) else costs.new_ones(()) * gamma
    return _attached(router._number, router.origins.zones, costs, gamma, None, None)


def network_skims(network: Network, costs: Tensor, model: RouteModel, held: Network) -> Tensor:
    """The skims of a user's network, with the efficient routes of ``held`` if the model has any."""
    assert isinstance(model.route_gamma, Tensor)
    if network._turns is not None:
        costs = joined(costs, network.turn_penalty.to(costs))
    fixing = None
    if model.route_set == "efficient":
        fixing = joined(free_flow_costs(held), held_penalties(held, network)).to(network.device)
        if network.open_links is not None or network._turns is not None:
            closed = joined(network.fixed_cost, network.turn_penalty) == torch.inf
            fixing = torch.where(closed, torch.inf, fixing)
    number = network._graph._number if network._turns is None else network._turns._number
    max_links = None if model.max_links is None else int(model.max_links)
    gamma = model.route_gamma.to(costs)
    return _attached(number, network.num_zones, costs, gamma, fixing, max_links)


def _attached(
    number: int,
    zones: int,
    costs: Tensor,
    gamma: Tensor,
    fixing: Tensor | None,
    max_links: int | None,
) -> Tensor:
    """The operator on one whole batch, with the derivative in γ̃."""
    batch = broadcast(costs.shape[:-1], gamma.shape, () if fixing is None else fixing.shape[:-1])
    moves = is_tracked([gamma])

    def skim(costs: Tensor, gamma: Tensor) -> Tensor:
        return _skims(costs.expand(*batch, -1), gamma, fixing, number, max_links, moves, zones)

    return following_gamma(skim, costs, gamma)


@torch.library.custom_op("torcheq::skims", mutates_args=())
def _skims(
    costs: Tensor,
    gamma: Tensor,
    fixing: Tensor | None,
    number: int,
    max_links: int | None,
    gamma_moves: bool,
    zones: int,
) -> Tensor:
    """``costs`` and ``fixing``, which gives the efficient routes, include any listed turns."""
    if not costs.shape[:-1].numel():
        return _empty_skims(costs, zones)
    with without_autocast():
        routes, _ = _routes(costs, gamma, fixing, number, max_links, gamma_moves)
        return routes.skims.clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("torcheq::load", mutates_args=())
def _load(
    demand: Tensor,
    costs: Tensor,
    gamma: Tensor,
    fixing: Tensor | None,
    number: int,
    max_links: int | None,
) -> Tensor:
    if not costs.shape[:-1].numel():
        return costs.new_empty(costs.shape)
    with without_autocast():
        routes, turns = _routes(costs, gamma, fixing, number, max_links, False)
        flows = routes.load(demand)
        if turns is not None:
            links = len(turns.roads.tail)
            flows = joined(flows[..., :links], from_turn_links(turns, flows[..., links:]))
        return flows.clone(memory_format=torch.contiguous_format)


def _empty_skims(costs: Tensor, zones: int) -> Tensor:
    return costs.new_empty(*costs.shape[:-1], zones, zones)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.options = inputs[3:5]


def _backward(ctx: Any, demand: Tensor) -> tuple[Tensor | None, ...]:
    return _load(demand, *ctx.saved_tensors, *ctx.options), *[None] * 6


_skims.register_fake(lambda costs, *rest: _empty_skims(costs, rest[-1]))
_skims.register_autograd(_backward, setup_context=_keep)
_load.register_fake(lambda demand, costs, *rest: costs.new_empty(costs.shape))


def _routes(
    costs: Tensor,
    gamma: Tensor,
    fixing: Tensor | None,
    number: int,
    max_links: int | None,
    gamma_moves: bool,
) -> tuple[Routes, Turns | None]:
    """The routes, and the turns by which their links differ from those of ``costs``."""
    owner = Numbered.by_number(number)
    if isinstance(owner, Router):
        return owner.as_scheduled(costs, gamma), None
    stated = gamma.detach().requires_grad_(gamma_moves)  # so that the model refuses a 0
    model = EitherModel(stated, "walks" if fixing is None else "efficient", max_links)
    turns = owner.for_any_penalties(model.counts_links) if isinstance(owner, Turns) else None
    graph = turns.graph if turns else owner
    assert isinstance(graph, Graph)
    network = graph.derived("unnamed", lambda _: _unnamed(graph, turns))
    if turns is not None:
        links = len(turns.roads.tail)
        costs = joined(costs[..., :links], on_turn_links(turns, costs[..., links:]))
    schedule = schedule_for(graph, model, gamma, costs.device)
    router = Router(network, model, "scatter", held_costs=fixing, schedule=schedule)
    return router.as_scheduled(costs, gamma), turns


def _unnamed(graph: Graph, turns: Turns | None) -> Network:
    """A network with this graph, in which a message names links and nodes by their indices."""
    fields: dict[str, Any]
    if turns is None:
        unclosed = torch.zeros(graph.num_nodes, dtype=torch.bool, device="cpu")
        topology = [graph.tail, graph.head, graph.destinations, unclosed]
        fields = {"_graph": graph}
    else:
        topology = [torch.from_numpy(array) for array in turns.roads]
        penalty = torch.zeros(len(turns.links), device="cpu")
        fields = {"turn_links": torch.from_numpy(turns.links), "turn_penalty": penalty}
        fields["_turns"] = turns
    links, _, zones, nodes = map(len, topology)
    fields.update(zip(Topology._fields, topology, strict=True))
    fields.update(dict.fromkeys(LINK_FIELDS, torch.zeros(links, device="cpu")))
    network = Network(
        node_ids=tuple(range(nodes)),
        zone_ids=tuple(range(zones)),
        link_ids=tuple(f"at index {link}" for link in range(links)),
        **fields,
    )
    return network if turns is None else expanded_network(network)

"""Best and logit routes by the scatter engine."""

import torch
from torch import Tensor

from ..routes import AllowedRoutes, Block, BlockRoutes, Routes, cut
from .sweeps import Links, best_potentials, efficient
from .tree import Trees
from .walks import ShortWalks, Walks

CPU_BLOCK, DEVICE_BLOCK = 2**19, 2**24  # entries (links × origins × layers) in one block


def by_scatter(routes: AllowedRoutes, costs: Tensor, gamma: Tensor | None) -> Routes:
    links = Links.on(routes.network._graph, costs.device, routes.origins.rows)
    entries = max(len(costs), links.num_nodes) * (routes.max_links or 1)
    rows = cut(len(links.origins), (CPU_BLOCK if costs.is_cpu else DEVICE_BLOCK) // entries)

    def build(k: int) -> Block:
        some, offered = links.starting(rows[k]), costs[:, None]
        if routes.free_flow is not None:
            key = (k, costs.device)
            if key not in routes.known:
                free_flow = routes.free_flow.to(costs.device, torch.float64)[:, None]
                routes.known[key] = efficient(some, free_flow, *best_potentials(some, free_flow))
            offered = offered.where(routes.known[key], torch.inf)
        if routes.max_links is not None:
            return ShortWalks(some, offered, gamma, routes.max_links)
        return Trees(some, offered) if gamma is None else Walks(some, offered, gamma)

    return BlockRoutes(costs, routes.origins, build, rows, entries)

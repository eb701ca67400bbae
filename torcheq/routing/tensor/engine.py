"""Best and logit routes by the scatter engine, cut into blocks that fit its memory."""

import functools

import torch
from torch import Tensor

from ..blocks import Block, BlockRoutes, cut, evenly
from ..routes import AllowedRoutes, Routes
from .elimination import LevelWalks, eliminate
from .levels import Levels
from .sweeps import Links, best_potentials, efficient
from .tree import LevelTrees, SweptTrees
from .walks import ShortWalks, Walks

# The most entries in a table of one block, unless one origin of one sample needs more.
BLOCK = 2**24
CPU_LEVELS, CPU_SWEEPS = 2**23, 2**19  # sweeps go over a table many times, so it should stay cached


def by_levels(routes: AllowedRoutes, costs: Tensor, gamma: Tensor | None) -> Routes | None:
    """Best routes if ``gamma`` is None.

    None where a hierarchy has no answer, which includes walks that diverge.
    """
    graph = routes.network._graph
    if not routes.unlimited or costs.device.type == "mps":  # which has no float64
        return None
    if (levels := Levels.on(graph, costs.device)) is None:
        return None
    links = Links.on(graph, costs.device, routes.origins.rows)
    flat = costs[None].flatten(0, -2).double()
    entries = max(graph.num_links, graph.num_nodes)
    if gamma is None:
        widest = max((len(step.tail) for step in levels.rising + levels.falling), default=0)
        triangles = max((span.stop - span.start for span in levels.spans), default=0)
        entries, kept = max(entries, widest), graph.num_nodes
    else:
        entries = kept = entries + len(levels.tail)
        triangles = len(levels.triangles.across)
    budget = CPU_LEVELS if costs.is_cpu else BLOCK
    most = min(len(flat), budget // max(triangles, len(levels.tail) + graph.num_nodes))
    shape = _shape(len(flat), len(links.origins), budget // entries, most)

    if gamma is None:

        @functools.lru_cache(maxsize=1)
        def metric(first: int) -> tuple[Tensor, Tensor]:
            own = flat[first : first + shape[0]].T.clone(memory_format=torch.contiguous_format)
            return own, levels.customized(own)

        def trees(samples: slice, rows: slice) -> Block:
            return LevelTrees(levels, _some(links, samples, rows), *metric(samples.start))

        return BlockRoutes(costs, routes.origins, trees, shape, kept)

    gammas = gamma.reshape(-1).double()
    found = [eliminate(levels, flat[k].T.contiguous(), gammas[k]) for k in cut(len(flat), shape[0])]
    if torch.stack([failed for _, failed in found]).any():
        return None

    def walks(samples: slice, rows: slice) -> Block:
        factors = found[samples.start // shape[0]][0]
        return LevelWalks(levels, _some(links, samples, rows), factors, gammas[samples])

    return BlockRoutes(costs, routes.origins, walks, shape, kept)


def by_sweeps(routes: AllowedRoutes, costs: Tensor, gamma: Tensor | None) -> Routes:
    """Any route set on any graph, in as many sweeps as its routes have links."""
    links = Links.on(routes.network._graph, costs.device, routes.origins.rows)
    flat = costs[None].flatten(0, -2)
    entries = max(len(links.tail), links.num_nodes) * (routes.max_links or 1)
    columns = (CPU_SWEEPS if costs.is_cpu else BLOCK) // entries
    shape = _shape(len(flat), len(links.origins), columns, len(flat))

    def build(samples: slice, rows: slice) -> Block:
        some = _some(links, samples, rows)
        offered = some.columns(flat[samples])
        if routes.free_flow is not None:
            offered = offered.where(_efficient(routes, links, samples, rows), torch.inf)
        own = None if gamma is None else some.columns(gamma.reshape(-1, 1)[samples])
        if routes.max_links is not None:
            return ShortWalks(some, offered, own, routes.max_links)
        return SweptTrees(some, offered) if own is None else Walks(some, offered, own)

    return BlockRoutes(costs, routes.origins, build, shape, entries)


def _efficient(routes: AllowedRoutes, links: Links, samples: slice, rows: slice) -> Tensor:
    """The links that a block may use, ``[links, columns]``."""
    fixing, device = routes.fixing_costs(), links.tail.device
    own = slice(0, 1) if len(fixing) == 1 else samples
    if (key := (device, own.start, own.stop, rows.start, rows.stop)) not in routes.known:
        some = _some(links, own, rows)
        turns = torch.arange(own.start, own.stop, device=device) % len(fixing)
        free_flow = some.columns(fixing.to(device, torch.float64)[turns])
        routes.known[key] = efficient(some, free_flow, *best_potentials(some, free_flow))
    return routes.known[key].repeat(1, (samples.stop - samples.start) // (own.stop - own.start))


def _shape(samples: int, origins: int, columns: int, most: int) -> tuple[int, int]:
    """The samples and origins of a block with up to so many columns, and up to ``most`` samples."""
    return evenly(samples, min(columns // origins, most)), evenly(origins, columns)


def _some(links: Links, samples: slice, rows: slice) -> Links:
    return links.starting(rows, samples.stop - samples.start)

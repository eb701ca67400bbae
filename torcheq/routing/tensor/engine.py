"""Best and logit routes by the scatter engine, cut into blocks that fit its memory.

A block's tables have a row for each node, link or arc, and a column for each of its origins in each
of its samples. The functions here work out how many columns fit, and build the blocks.
"""

import functools

import torch
from torch import Tensor

from ...numerics.origins import Origins
from ..blocks import Block, BlockRoutes, cut, evenly
from ..routes import AllowedRoutes, Routes
from .elimination import LevelWalks, eliminate
from .levels import Levels
from .sweeps import Links, best_potentials, efficient
from .tree import LevelTrees, SweptTrees
from .walks import ShortWalks, Walks

# The most entries in a table of one block, unless one origin of one sample needs more.
DEVICE_ENTRIES = 2**24
CPU_LEVEL_ENTRIES = 2**23
CPU_SWEEP_ENTRIES = 2**19  # sweeps go over a table many times, so it should stay in the cache


def by_levels(allowed: AllowedRoutes, costs: Tensor, gamma: Tensor | None) -> Routes | None:
    """All walks by the levels of a hierarchy, or the best of them if ``gamma`` is None.

    It is None where a hierarchy has no answer, which includes walks that diverge.
    """
    if not allowed.unlimited or costs.device.type == "mps":  # which has no float64
        return None
    levels = Levels.on(allowed.network._graph, costs.device)
    if levels is None:
        return None
    links = Links.on(allowed.network._graph, costs.device, allowed.origins.rows)
    if gamma is None:
        return _best_by_levels(levels, links, allowed.origins, costs)
    return _logit_by_levels(levels, links, allowed.origins, costs, gamma)


def by_sweeps(allowed: AllowedRoutes, costs: Tensor, gamma: Tensor | None) -> Routes:
    """Any route set on any graph, in as many sweeps as its routes have links."""
    links = Links.on(allowed.network._graph, costs.device, allowed.origins.rows)
    flat = costs[None].flatten(0, -2)
    entries = max(len(links.tail), links.num_nodes) * (allowed.max_links or 1)
    columns = (CPU_SWEEP_ENTRIES if costs.is_cpu else DEVICE_ENTRIES) // entries
    shape = _shape(len(flat), len(links.origins), columns, len(flat))

    def build(samples: slice, rows: slice) -> Block:
        block = _block_links(links, samples, rows)
        offered = block.columns(flat[samples])
        if allowed.free_flow is not None:
            offered = offered.where(_efficient(allowed, links, samples, rows), torch.inf)
        gammas = None if gamma is None else block.columns(gamma.reshape(-1, 1)[samples])
        if allowed.max_links is not None:
            return ShortWalks(block, offered, gammas, allowed.max_links)
        return SweptTrees(block, offered) if gammas is None else Walks(block, offered, gammas)

    return BlockRoutes(costs, allowed.origins, build, shape, entries)


def _best_by_levels(levels: Levels, links: Links, origins: Origins, costs: Tensor) -> Routes:
    flat = costs[None].flatten(0, -2).double()
    widest = max((len(step.tail) for step in levels.rising + levels.falling), default=0)
    triangles = max((span.stop - span.start for span in levels.spans), default=0)
    entries = max(len(links.tail), links.num_nodes, widest)
    shape = _level_shape(levels, links, flat, entries, triangles)

    @functools.lru_cache(maxsize=1)  # the blocks of the same samples come in a row
    def metric(first: int) -> tuple[Tensor, Tensor]:
        link_costs = flat[first : first + shape[0]].T.clone(memory_format=torch.contiguous_format)
        return link_costs, levels.customized(link_costs)

    def build(samples: slice, rows: slice) -> Block:
        link_costs, arc_costs = metric(samples.start)
        return LevelTrees(levels, _block_links(links, samples, rows), link_costs, arc_costs)

    return BlockRoutes(costs, origins, build, shape, links.num_nodes)


def _logit_by_levels(
    levels: Levels, links: Links, origins: Origins, costs: Tensor, gamma: Tensor
) -> Routes | None:
    flat = costs[None].flatten(0, -2).double()
    gammas = gamma.reshape(-1).double()
    entries = max(len(links.tail), links.num_nodes) + len(levels.tail)
    shape = _level_shape(levels, links, flat, entries, len(levels.triangles.across))
    found = [eliminate(levels, flat[k].T.contiguous(), gammas[k]) for k in cut(len(flat), shape[0])]
    if torch.stack([failed for _, failed in found]).any():  # the only wait for the device
        return None

    def build(samples: slice, rows: slice) -> Block:
        factors, _ = found[samples.start // shape[0]]
        return LevelWalks(levels, _block_links(links, samples, rows), factors, gammas[samples])

    return BlockRoutes(costs, origins, build, shape, entries)


def _level_shape(
    levels: Levels, links: Links, costs: Tensor, entries: int, triangles: int
) -> tuple[int, int]:
    """A block's shape, if an origin takes so many entries and a sample so many triangles."""
    budget = CPU_LEVEL_ENTRIES if costs.is_cpu else DEVICE_ENTRIES
    most_samples = min(len(costs), budget // max(triangles, len(levels.tail) + links.num_nodes))
    return _shape(len(costs), len(links.origins), budget // entries, most_samples)


def _efficient(allowed: AllowedRoutes, links: Links, samples: slice, rows: slice) -> Tensor:
    """The links that a block may use, ``[links, columns]``."""
    fixing = allowed.fixing_costs()
    device = links.tail.device
    distinct = slice(0, 1) if len(fixing) == 1 else samples  # one set may serve all samples
    key = (device, distinct.start, distinct.stop, rows.start, rows.stop)
    if key not in allowed.cache:
        block = _block_links(links, distinct, rows)
        sets = torch.arange(distinct.start, distinct.stop, device=device) % len(fixing)
        free_flow = block.columns(fixing.to(device, torch.float64)[sets])
        allowed.cache[key] = efficient(block, free_flow, *best_potentials(block, free_flow))
    repeats = (samples.stop - samples.start) // (distinct.stop - distinct.start)
    return allowed.cache[key].repeat(1, repeats)


def _shape(samples: int, origins: int, columns: int, most: int) -> tuple[int, int]:
    """The samples and origins of a block with up to so many columns, and up to ``most`` samples."""
    return evenly(samples, min(columns // origins, most)), evenly(origins, columns)


def _block_links(links: Links, samples: slice, rows: slice) -> Links:
    return links.starting(rows, samples.stop - samples.start)

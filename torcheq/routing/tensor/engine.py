"""Best and logit routes by the scatter engine, cut into blocks that fit its memory.

A block's tables have a row for each node, link or arc, and a column for each of its origins in each
of its samples. The functions here work out how many columns fit, and build the blocks.

The host *reads* a tensor to decide when sweeps may end, and whether walks diverge. Each read waits
for the device, and a CUDA graph can hold none. :func:`without_reads` does without them.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics.origins import Origins
from ..blocks import Block, BlockRoutes, cut, evenly
from ..routes import AllowedRoutes, Routes
from .elimination import LevelWalks, eliminate
from .levels import Levels
from .sweeps import Links, best_potentials, efficient, most_links
from .tree import LevelTrees, SweptTrees
from .walks import ShortWalks, Walks, useless_links

# The most entries in a table of one block, unless one origin of one sample needs more.
DEVICE_ENTRIES = 2**24
CPU_LEVEL_ENTRIES = 2**23
CPU_SWEEP_ENTRIES = 2**19  # sweeps go over a table many times, so it should stay in the cache
MOST_FIXED_LINKS = 2_001  # with a higher ``max_links``, it pays to test whether the sweeps may end


@dataclass
class Schedule:
    """What a first call has learnt by reading, so that later ones need not.

    Attributes:
        spare: how many times as long as at first efficient routes may become, if their set changes.
        sweeps: enough for the efficient routes, and one more to show that.
        most_gamma: the greatest γ̃ so far that was given as a number.
        is_set: whether a first call has gone well.
    """

    spare: int = 1
    sweeps: int = 0
    most_gamma: float = 0.0
    is_set: bool = False


def without_reads(
    allowed: AllowedRoutes, costs: Tensor, gamma: Tensor, schedule: Schedule
) -> Routes | None:
    """Logit routes by a fixed list of operations. A sample that they cannot serve gets NaN.

    That is one with a negative cost, a γ̃ that is not above 0, or walks that diverge. On a first
    call it gives None instead, so that the usual way can name the fault or find an answer. It is
    also None where no list is fixed: for all walks on a graph without a hierarchy, for example.
    """
    is_valid = (costs >= 0).all(-1) & (gamma > 0) & (gamma < torch.inf)
    gamma = gamma.where(is_valid, torch.nan)
    routes = None
    if allowed.unlimited:
        useless = useless_links(allowed.network._graph, costs.device)
        routes = by_levels(allowed, costs.masked_fill(useless, torch.inf), gamma, reads=False)
    elif (allowed.max_links or 0) <= MOST_FIXED_LINKS:
        routes = by_sweeps(allowed, costs, gamma, schedule)
    if routes is None:
        return None
    if not schedule.is_set and (routes.skims.isnan().any() or not is_valid.all()):
        return None
    schedule.is_set = True
    routes.may_read = False
    return routes


def by_levels(
    allowed: AllowedRoutes, costs: Tensor, gamma: Tensor | None, reads: bool = True
) -> Routes | None:
    """All walks by the levels of a hierarchy, or the best of them if ``gamma`` is None.

    It is None where a hierarchy has no answer, which includes walks that diverge. Without ``reads``
    those give NaN.
    """
    if not allowed.unlimited or costs.device.type == "mps":  # which has no float64
        return None
    levels = Levels.on(allowed.network._graph, costs.device)
    if levels is None:
        return None
    links = Links.on(allowed.network._graph, costs.device, allowed.origins.rows)
    if gamma is None:
        return _best_by_levels(levels, links, allowed.origins, costs)
    return _logit_by_levels(levels, links, allowed.origins, costs, gamma, reads)


def by_sweeps(
    allowed: AllowedRoutes, costs: Tensor, gamma: Tensor | None, schedule: Schedule | None = None
) -> Routes:
    """Any route set on any graph, in as many sweeps as its routes have links, or as scheduled."""
    links = Links.on(allowed.network._graph, costs.device, allowed.origins.rows)
    flat = costs[None].flatten(0, -2)
    entries = max(len(links.tail), links.num_nodes) * (allowed.max_links or 1)
    columns = (CPU_SWEEP_ENTRIES if costs.is_cpu else DEVICE_ENTRIES) // entries
    shape = _shape(len(flat), len(links.origins), columns, len(flat))

    def build(samples: slice, rows: slice) -> Block:
        block = _block_links(links, samples, rows)
        offered = block.columns(flat[samples])
        gammas = None if gamma is None else block.columns(gamma.reshape(-1, 1)[samples])
        if allowed.free_flow is not None:
            sweeps = schedule.sweeps if schedule and schedule.is_set else 0
            usable, settled = _efficient(allowed, links, samples, rows, sweeps)
            offered = offered.where(usable, torch.inf)
            if sweeps:
                offered = offered.where(settled, torch.nan)
            elif schedule:
                needed = min(schedule.spare * most_links(block, usable), links.num_nodes) + 1
                schedule.sweeps = max(schedule.sweeps, needed)
        if allowed.max_links is not None:
            return ShortWalks(block, offered, gammas, allowed.max_links, fixed=bool(schedule))
        if gammas is None:
            return SweptTrees(block, offered)
        return Walks(block, offered, gammas, schedule.sweeps if schedule else 0)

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
    levels: Levels, links: Links, origins: Origins, costs: Tensor, gamma: Tensor, reads: bool
) -> Routes | None:
    flat = costs[None].flatten(0, -2).double()
    gammas = gamma.reshape(-1).double()
    entries = max(len(links.tail), links.num_nodes) + len(levels.tail)
    shape = _level_shape(levels, links, flat, entries, len(levels.triangles.across))
    found = [eliminate(levels, flat[k].T.contiguous(), gammas[k]) for k in cut(len(flat), shape[0])]
    if reads and torch.stack([failed for _, failed in found]).any():  # the only wait for the device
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


def _efficient(
    allowed: AllowedRoutes, links: Links, samples: slice, rows: slice, sweeps: int
) -> tuple[Tensor, Tensor]:
    """The links that a block may use, ``[links, columns]``, and the columns that are sure of them.

    All are, unless a fixed number of ``sweeps`` was too few to find the best routes at free flow.
    """
    fixing = allowed.fixing_costs(reads=not sweeps)
    device = links.tail.device
    distinct = slice(0, 1) if len(fixing) == 1 else samples  # one set may serve all samples
    key = (device, distinct.start, distinct.stop, rows.start, rows.stop)
    if key not in allowed.cache:
        block = _block_links(links, distinct, rows)
        sets = torch.arange(distinct.start, distinct.stop, device=device) % len(fixing)
        free_flow = block.columns(fixing.to(device, torch.float64)[sets])
        best, found = best_potentials(block, free_flow, sweeps)
        settled = (found != (sweeps or -1)).all(0, keepdim=True)
        allowed.cache[key] = efficient(block, free_flow, best, found), settled
    repeats = (samples.stop - samples.start) // (distinct.stop - distinct.start)
    usable, settled = allowed.cache[key]
    return usable.repeat(1, repeats), settled.repeat(1, repeats)


def _shape(samples: int, origins: int, columns: int, most: int) -> tuple[int, int]:
    """The samples and origins of a block with up to so many columns, and up to ``most`` samples."""
    return evenly(samples, min(columns // origins, most)), evenly(origins, columns)


def _block_links(links: Links, samples: slice, rows: slice) -> Links:
    return links.starting(rows, samples.stop - samples.start)

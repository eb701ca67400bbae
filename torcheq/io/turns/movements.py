"""The movements of a GMNS network, which list the turns that can be made, lane group by group."""

import numpy as np

from ...errors import some
from ...network import Network, name_link
from ...network.turns import meetings, places
from ...network.uses import bars_cars
from ..source import Source
from ..tables.columns import bare
from ..tables.table import Table
from .rows import Listed, Named, distinct, uses_of, warn_of_uses


def of_movements(table: Table, network: Network, named: Named, times: np.ndarray) -> Listed:
    """Each movement once, with the least penalty of its lane groups, and then the bans."""
    uses = uses_of(table)
    foreign = np.array([bars_cars(own) for own in uses])
    if (shut := foreign & np.isin(np.arange(len(table)), named.rows)).any():
        table.source.warn(
            f"the movements on {table.places(shut)} are not for cars, so no class may use them."
        )
    warn_of_uses(table, np.array([bool(own) for own in uses]) & ~foreign)
    rows, (first, group) = named.rows, distinct(named.links)
    least, most, driven = np.full(len(first), np.nan), np.full(len(first), np.nan), ~foreign[rows]
    np.fmin.at(least, group[driven], times[rows[driven]])
    np.fmax.at(most, group[driven], times[rows[driven]])
    if (differs := (least < most)[group]).any():
        table.source.warn(
            f"the lane groups on {table.places(rows[differs])} differ in penalty, and each "
            "movement got the least of its own."
        )
    least[np.isnan(least)] = 0.0
    least[np.bincount(group[driven], minlength=len(first)) == 0] = np.inf
    banned = _unlisted(network, named.links[first], named.links[driven], table.source)
    return np.vstack([named.links[first], banned]), np.append(least, np.full(len(banned), np.inf))


def _unlisted(
    network: Network, listed: np.ndarray, driven: np.ndarray, source: Source
) -> np.ndarray:
    """The turns that are not ``listed``, at the nodes that have ``driven`` movements."""
    tail, head, closed = network.tail.numpy(), network.head.numpy(), network.closed.numpy()
    ruled = np.isin(np.arange(network.num_nodes), head[driven[:, 0]]) & ~closed
    free = _unlisted_connectors(network, listed, ruled)
    turns = np.stack(meetings(np.where(ruled[head] & ~free, head, -1), np.where(free, -2, tail)), 1)
    banned = turns[places(listed, turns) < 0]
    if not len(banned):
        return banned
    back = (tail[banned[:, 0]] == head[banned[:, 1]]).sum()
    stuck = np.setdiff1d(banned[:, 0], driven[:, 0]).tolist()
    names = some([name_link(network, link) for link in stuck[:5]], len(stuck))
    source.warn(
        f"at a node with movements, a turn that is not listed is banned. That bans {len(banned):,} "
        f"turns, of which {back:,} are U-turns. "
        + (f"No movement leads on from {names}. " if stuck else "")
        + "To allow every turn, give turns=False."
    )
    return banned


def _unlisted_connectors(network: Network, listed: np.ndarray, ruled: np.ndarray) -> np.ndarray:
    """The centroid connectors that were evidently added after the movements were listed."""
    tail, head, closed = network.tail.numpy(), network.head.numpy(), network.closed.numpy()
    unnamed = ~np.isin(np.arange(network.num_links), listed)
    evident = network.free_flow_time.numpy() == 0
    if network.link_type is not None:
        evident |= ["connector" in bare(kind) for kind in network.link_type]
    found = np.zeros_like(unnamed)
    for zone, road in (tail, head), (head, tail):
        served = np.isin(zone, zone[~(unnamed & ruled[road])])  # it has some other way in or out
        found |= closed[zone] & unnamed & (evident | ~served)
    return found

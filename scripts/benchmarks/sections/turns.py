"""What turn penalties and bans add to a solve."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import torcheq as teq

from ..options import Options, load, unseen
from ..report import Row, digits, table
from ..timing import in_turn

GAP = 1e-8
NOTE = (
    "A fifth of the turns have a random penalty of up to twice the median link's time, and half "
    "the U-turns are banned. Each solve starts on a new graph, so expanding it and building the "
    "hierarchy are included. The gap is recomputed by SciPy's Dijkstra on the graph of links."
)


def turns(options: Options) -> None:
    """Assignment with random turn penalties and bans, against the same without."""
    rows = (_measure(options, name) for name in options.names("Winnipeg", "Chicago-Sketch"))
    table("Turn penalties and bans", NOTE, rows)


def _measure(options: Options, name: str) -> Row:
    (plain, demand), rng = load(name), np.random.default_rng(0)
    tail, head = plain.tail.numpy(), plain.head.numpy()
    links = np.argwhere(head[:, None] == tail)
    penalty = rng.uniform(0, 2 * float(plain.free_flow_time.median()), len(links))
    penalty *= rng.random(len(links)) < 0.2
    penalty[(tail[links[:, 0]] == head[links[:, 1]]) & (rng.random(len(links)) < 0.5)] = np.inf
    network = plain.replace(turn_links=links[penalty > 0], turn_penalty=penalty[penalty > 0])
    options.warm_up("assignment")
    (without, _), (seconds, result) = in_turn(
        lambda: options.solve("assignment", unseen(plain), demand, GAP),
        lambda: options.solve("assignment", unseen(network), demand, GAP),
        tries=1 if options.quick else 7,
    )
    return {
        "network": name,
        "listed turns": len(network.turn_penalty),
        "links, expanded": result.network._routing_graph.num_links,
        "gap": digits(_gap(result, links, penalty)),
        "seconds": seconds,
        "without turns": without,
        "ratio": seconds / without,
    }


def _gap(result: teq.Equilibrium, links: np.ndarray, penalty: np.ndarray) -> float:
    """The links are the nodes of this graph, and the zones come after them."""
    network, costs = result.network, result.costs.numpy()
    tail, head, zones = (x.numpy() for x in (network.tail, network.head, network.zone_nodes))
    allowed = (penalty < np.inf) & ~network.closed.numpy()[head[links[:, 0]]]
    zone, first = np.nonzero(zones[:, None] == tail)
    ends = np.r_[links[allowed, 0], len(tail) + zone], np.r_[links[allowed, 1], first]
    steps, size = np.r_[penalty[allowed], 0 * zone] + costs[ends[1]], len(tail) + len(zones)
    graph = csr_array((steps, tuple(x.astype(np.int32) for x in ends)), shape=(size, size))
    reach = dijkstra(graph, indices=np.arange(len(tail), size))[:, : len(tail)]
    skims = np.stack([reach[:, head == node].min(1, initial=np.inf) for node in zones], 1)
    np.fill_diagonal(skims, 0)
    trips, fixed = result.demand.numpy(), float(result.flows @ network.fixed_cost)
    return float(1 - trips[trips > 0] @ skims[trips > 0] / (result.total_time.item() + fixed))

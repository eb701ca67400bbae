"""Random turns, and judges that work on the graph of links with NumPy and SciPy alone."""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra


def all_turns(network):
    tail, head = network.tail.numpy(), network.head.numpy()
    return np.argwhere(head[:, None] == tail)


def with_random_turns(network, seed=0, slowed=0.2, banned=0.5, most=2.0):
    """Penalties on a share of the turns, and bans on a share of the U-turns."""
    rng, turns = np.random.default_rng(seed), all_turns(network)
    back = network.tail.numpy()[turns[:, 0]] == network.head.numpy()[turns[:, 1]]
    penalty = np.where(rng.random(len(turns)) < slowed, rng.uniform(0, most, len(turns)), 0.0)
    penalty[back & (rng.random(len(turns)) < banned)] = np.inf
    return network.replace(turn_links=turns[penalty > 0], turn_penalty=penalty[penalty > 0])


def turn_matrix(network):
    """The time from each link to each other, ∞ where no route can go on so."""
    turns, times = all_turns(network), np.full((network.num_links,) * 2, np.inf)
    times[*turns.T] = 0.0
    if network.turn_links is not None:
        times[*network.turn_links.numpy().T] = network.turn_penalty.detach().numpy()
    times[network.closed[network.head].numpy()] = np.inf
    return times


def _ends(network):
    zones = network.zone_nodes.numpy()[:, None]
    return zones == network.tail.numpy(), zones == network.head.numpy()


def costs_to_links(network, costs):
    """The least cost from each zone to the end of each link."""
    links, leaving = network.num_links, _ends(network)[0]
    steps = np.vstack([turn_matrix(network), np.where(leaving, 0.0, np.inf)]) + costs
    rows, columns = (x.astype(np.int32) for x in np.nonzero(steps < np.inf))
    graph = csr_array((steps[rows, columns], (rows, columns)), shape=(len(steps),) * 2)
    return dijkstra(graph, indices=np.arange(links, len(steps)))[:, :links]


def best_skims(network, costs):
    reach = costs_to_links(network, np.asarray(costs))
    skims = np.stack([reach[:, own].min(1, initial=np.inf) for own in _ends(network)[1]], 1)
    return torch.tensor(skims).fill_diagonal_(0)


def logit_skims(network, costs, gamma, max_links=None, efficient=False):
    """Soft minima over the routes, as sums of powers of the matrix of turns."""
    (leaving, entering), costs, turns = _ends(network), np.asarray(costs), turn_matrix(network)
    fixing = network.free_flow_time.numpy()
    reach, skims = costs_to_links(network, fixing), []
    for origin, first in enumerate(leaving):
        steps, last = np.exp(-(turns + costs) / gamma), entering.T
        if efficient:
            start = (reach[origin] - fixing)[:, None] + 1e-9
            steps = steps * (start < start.T - 1e-9)
            last = last * (start < np.where(last, reach[origin, :, None], np.inf).min(0))
        walks, total = first * np.exp(-costs / gamma), 0.0
        for _ in range(max_links or 300):
            total, walks = total + walks @ last, walks @ steps
        with np.errstate(divide="ignore"):
            skims.append(-gamma * np.log(total))
    return torch.tensor(np.array(skims)).fill_diagonal_(0)


def turning_time(result):
    return result.total_time - result.flows @ result.times


def relative_gap(result):
    """Of best routes, for one class."""
    spent = result.flows @ result.costs + turning_time(result)
    skims = best_skims(result.network, result.costs).masked_fill(result.demand == 0, 0.0)
    return float(1 - (result.demand * skims).sum() / spent)

"""Optimality conditions in NumPy and SciPy. They read a network's fields and share no code."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra
from scipy.special import xlogy


def skims(network, costs):
    """Best costs between zones, each origin on a graph without the other closed nodes' exits."""
    tail, head, zones = (x.numpy() for x in (network.tail, network.head, network.zone_nodes))
    rows = []
    for origin in zones:
        usable = ~network.closed.numpy()[tail] | (tail == origin)
        dense = np.full((network.num_nodes,) * 2, np.inf)
        np.minimum.at(dense, (tail[usable], head[usable]), np.asarray(costs)[usable])
        rows.append(dijkstra(csgraph_from_dense(dense, null_value=np.inf), indices=origin)[zones])
    return np.array(rows)


def bpr_times(network, flows):
    ratio = (np.asarray(flows) + network.background.numpy()) / network.capacity.numpy()
    return network.free_flow_time.numpy() * (
        1 + network.alpha.numpy() * ratio ** network.beta.numpy()
    )


def excess(network, costs, flows, demand):
    """What trips pay above their best routes, as a share of what they pay."""
    costs, flows, demand = map(np.asarray, (costs, flows, demand))
    paid = flows[flows > 0] @ costs[flows > 0]
    return 1 - demand[demand > 0] @ skims(network, costs)[demand > 0] / paid


def imbalance(network, flows, demand):
    """The largest loss or gain of vehicles at any node, as a share of all trips."""
    flows, demand = np.asarray(flows), np.asarray(demand)
    left = np.zeros(network.num_nodes)
    np.add.at(left, network.head.numpy(), flows)
    np.add.at(left, network.tail.numpy(), -flows)
    np.add.at(left, network.zone_nodes.numpy(), demand.sum(1) - demand.sum(0))
    return max(np.abs(left).max(), -flows.min()) / demand.sum()


def gravity(costs, departures, arrivals, gamma, sweeps=100_000):
    """The gravity model by plain proportional fitting."""
    departures, arrivals = np.asarray(departures), np.asarray(arrivals)
    trips = np.exp(-np.asarray(costs) / gamma)
    for _ in range(sweeps):
        trips *= arrivals / np.maximum(trips.sum(0), 1e-300)
        trips *= (departures / np.maximum(trips.sum(1), 1e-300))[:, None]
        if np.abs(trips.sum(0) - arrivals).max() < 1e-13 * arrivals.sum():
            return trips
    raise AssertionError("proportional fitting did not converge")


def gravity_residual(trips, costs, gamma):
    """How far ln d + T/γ is from a row's term plus a column's, on the pairs that have trips."""
    trips, costs = np.asarray(trips), np.asarray(costs)
    rows, columns = np.nonzero(trips)
    terms = np.hstack([np.eye(len(trips))[rows], np.eye(len(trips))[columns]])
    logs = np.log(trips[rows, columns]) + costs[rows, columns] / gamma
    return np.abs(terms @ np.linalg.lstsq(terms, logs)[0] - logs).max()


def logit(network, costs, demand, gamma):
    """Soft skims over all walks, and the mean and covariance of the flows of `demand` on them."""
    tail, head, zones = (x.numpy() for x in (network.tail, network.head, network.zone_nodes))
    closed, flows, covariance, rows = network.closed.numpy(), 0.0, 0.0, []
    for origin, trips in zip(zones, np.asarray(demand), strict=True):
        usable = (~closed[tail] | (tail == origin)) & (~closed[head] | (head != origin))
        weights, trips = np.exp(-np.asarray(costs) / gamma) * usable, trips * (zones != origin)
        walks, power = np.eye(len(closed)), np.zeros((len(closed),) * 2)
        np.add.at(power, (tail, head), weights)
        for _ in range(10):  # up to 1,023 links; an inverse would lose the tiny entries' digits
            walks, power = walks + walks @ power, power @ power
        reach = np.where(zones == origin, 1.0, walks[origin, zones])
        up_to, onward = walks[origin, tail] * weights, walks[np.ix_(head, zones)] / reach
        uses = up_to[:, None] * onward  # of each link, by one trip to each zone
        one_then_other = up_to[:, None] * walks[np.ix_(head, tail)] * weights * (onward @ trips)
        flows += uses @ trips
        covariance += one_then_other + one_then_other.T - (uses * trips) @ uses.T
        rows.append(-gamma * np.log(reach))
    return np.array(rows), flows, covariance + np.diag(flows)


def route_entropy(network, costs, flows, demand, gamma):
    """The least γ Σ x ln(x/d) over the trips x on walks that add up to these flows.

    By duality it is the most that Σ d T(c) − f · c can be. Damped Newton steps find that from
    `costs`, and can do so only if the flows are feasible.
    """
    used, value, damping, step = flows > 0, -np.inf, flows.mean(), 0.0
    for _ in range(1000):
        with np.errstate(all="ignore"):  # a step may lead to where walks diverge
            soft, loaded, spread = logit(network, costs + step, demand, gamma)
        trial = (demand * soft).sum() - flows[used] @ (costs + step)[used]
        if trial >= value - 1e-13 * abs(trial):
            costs, value, surplus, covariance = costs + step, trial, loaded - flows, spread
            damping /= 4
        else:
            damping *= 8
        if np.abs(surplus).sum() < 1e-11 * flows.sum():
            return value
        step = gamma * np.linalg.solve(covariance + damping * np.eye(len(flows)), surplus)
    raise AssertionError("no split of the trips among walks gives these flows")


class Travellers(NamedTuple):
    """A class in passenger cars. Where `gamma` is given, its trips follow the gravity model."""

    flows: np.ndarray
    demand: np.ndarray
    fixed_cost: np.ndarray
    gamma: float | None = None


class Verdict(NamedTuple):
    """The objective, the duality gap over the total cost, and each class's skims."""

    objective: float
    gap: float
    skims: list[np.ndarray]


def duality(network, classes, route_gamma=0.0, system_optimum=False, queues=None):
    """The primal objective against the dual's, for BPR, or for hard capacities with `queues`."""
    flows = sum(part.flows for part in classes)
    if queues is None:
        times, primal = _bpr_terms(network, flows, system_optimum)
        dual = primal - flows @ times
    else:
        times = network.free_flow_time.numpy() + queues
        primal = flows @ network.free_flow_time.numpy()
        dual = -queues @ (network.capacity - network.background).numpy()
    total, tables = 0.0, []
    for own, demand, fixed_cost, gamma in classes:
        costs, used, wanted = times + fixed_cost, own > 0, demand
        total += own[used] @ costs[used]
        primal += own[used] @ fixed_cost[used]
        if route_gamma:
            tables.append(logit(network, costs, demand, route_gamma)[0])
            primal += route_entropy(network, costs, own, demand, route_gamma)
        else:
            tables.append(skims(network, costs))
        if gamma is not None:
            wanted = gravity(tables[-1], demand.sum(1), demand.sum(0), gamma)
            primal += gamma * xlogy(demand, demand / demand.sum()).sum()
            dual += gamma * xlogy(wanted, wanted / wanted.sum()).sum()
        dual += wanted[wanted > 0] @ tables[-1][wanted > 0]
    return Verdict(primal, (primal - dual) / total, tables)


def _bpr_terms(network, flows, system_optimum):
    """The times that routes are chosen by, and the sum of their integrals from no flow."""
    free, beta, fixed = (
        x.numpy() for x in (network.free_flow_time, network.beta, network.background)
    )
    times, empty = bpr_times(network, flows), bpr_times(network, 0 * flows)
    if system_optimum:
        share = np.divide(flows, flows + fixed, out=0 * flows, where=flows > 0)
        return times + beta * (times - free) * share, flows @ times
    rise = (times - free) * (flows + fixed) - (empty - free) * fixed
    return times, (free * flows + rise / (beta + 1)).sum()

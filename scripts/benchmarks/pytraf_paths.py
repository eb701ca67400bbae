"""pytraf's gradient projection on paths. Nothing here imports torch, so its memory is its own."""

import time

import numpy as np
import pytraf

from .case import Case, Solved

MAX_SWEEPS = 500


def solve(case: Case, gap: float, threads: int) -> Solved:
    """pytraf does not time each sweep, so the trace spaces them evenly."""
    case = case.regular()
    origins, destinations = np.nonzero(case.demand * (1 - np.eye(case.zones)))
    trips = {
        "origin": origins,
        "destination": destinations,
        "flow": case.demand[origins, destinations],
    }
    links = {
        "from_node": case.tail,
        "to_node": case.head,
        "free_flow_time": case.free_flow_time,
        "capacity": case.capacity,
        "b": case.alpha,
        "power": case.beta,
    }
    is_centroid = (np.arange(case.nodes) < case.zones) & case.closed
    began = time.perf_counter()
    network = pytraf.Network.from_tables(links, num_nodes=case.nodes, is_centroid=is_centroid)
    demand = pytraf.Demand.from_table(network, trips)
    cars = pytraf.TrafficClass(demand, extra_link_cost=np.ascontiguousarray(case.fixed_cost))
    result = pytraf.assign(network, cars, gap=gap, max_iter=MAX_SWEEPS, threads=threads)
    seconds = time.perf_counter() - began
    gaps = np.r_[result.diagnostics.sweep_gaps[:-1], result.relative_gap]
    times = np.linspace(0, seconds, len(gaps) + 1)[1:]
    return Solved(np.array(result.links.flow), seconds, np.column_stack([times, gaps]))

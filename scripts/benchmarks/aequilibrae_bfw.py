"""AequilibraE's biconjugate Frank-Wolfe. Nothing here imports torch, so its memory is its own."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr

from .case import Case, Solved

MAX_ITERATIONS = 5_000


def solve(classes: Sequence[tuple[Case, float]], gap: float, threads: int) -> Solved:
    """Assign user classes, each a case and its passenger-car equivalent, to the first's links."""
    case = classes[0][0]
    zones = np.arange(1, case.zones + 1)
    links, users = _links(case.regular()), []
    for number, (own, pce) in enumerate(classes):
        links[f"fixed{number}"] = own.fixed_cost
        demand = AequilibraeMatrix(index=zones)
        demand[f"trips{number}"] = own.demand
        costs = {"cost": "time", "fixed_cost_field": f"fixed{number}", "pce": pce}
        graph = {"block_centroid_flows": case.closed}
        users.append(
            TrafficClass(
                name=f"class{number}", mode="c", demand=demand, graph_options=graph, **costs
            )
        )
    began = time.perf_counter()
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones),
        classes=users,
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "alpha", "beta": "beta"},
        algorithm="bfw",
    )
    results = assignment.execute(max_iterations=MAX_ITERATIONS, rgap=gap, cores=threads)
    seconds = time.perf_counter() - began
    trace = assignment.report()[["time", "rgap"]].to_numpy(float, copy=True)
    trace[:, 0] += seconds - trace[-1, 0]
    flows = results["PCE_tot"].reindex(links["link_id"], fill_value=0.0).to_numpy()
    return Solved(flows, seconds, trace[np.isfinite(trace[:, 1])])


def _links(case: Case) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "link_id": np.arange(1, len(case.tail) + 1),
            "a_node": case.tail + 1,
            "b_node": case.head + 1,
            "direction": 1,
            "modes": "c",
            "time": case.free_flow_time,
            "capacity": case.capacity,
            "alpha": case.alpha,
            "beta": case.beta,
        }
    )

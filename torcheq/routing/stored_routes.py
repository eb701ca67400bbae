"""Any method's routes as a table, for a start on the device."""

from typing import Any

import numpy as np
import torch

from .compiled.route_arrays import sums_and_firsts
from .compiled.route_set import RouteSet
from .tensor.route_table import Columns, Layout, RouteTable, SampleRoutes
from .tensor.steps import GraphTensors, Steps


def table_routes(state: Any, layout: Layout, device: torch.device) -> RouteTable:
    """The routes in any method's state that fit ``layout``, as a table of one sample."""
    if isinstance(state, SampleRoutes) and state.layout[1:] == layout[1:]:
        return state.table.to(device)
    if isinstance(state, RouteSet) and state.classes == layout.classes:
        return _as_table(state, layout).to(device)
    return RouteTable.empty(layout, device)


def _as_table(routes: RouteSet, layout: Layout) -> RouteTable:
    graph, origins, stored = layout.graph, layout.origins, routes.to_arrays()
    parent, link, end = (stored[name] for name in ("step_parent", "step_link", "route_end"))
    origin = stored["route_origin"].astype(np.int64) - origins.start
    own = (origin >= 0) & (origin < len(origins))
    row, end = (stored["route_class"].astype(np.int64) * len(origins) + origin)[own], end[own]
    first = sums_and_firsts(parent, link)[1]
    step_row = np.full(len(parent), -1)
    step_row[first[end]] = row
    step_row = step_row[first]

    # The roots come first, one for each row that has routes.
    rows, steps = np.unique(row), np.flatnonzero(step_row >= 0)
    number = len(rows) - 1 + (step_row >= 0).cumsum()
    parent, link, step_row = parent[steps], link[steps], step_row[steps]
    parent = np.where(parent < 0, np.searchsorted(rows, step_row), number[parent])
    sources = graph.origins.numpy()[rows % max(len(origins), 1) + origins.start]
    nodes = np.append(sources, graph.head.numpy()[link])
    arrays = {
        "parent": np.append(np.arange(len(rows)), parent),
        "link": np.append(np.full(len(rows), graph.num_links), link),
        "place": np.append(rows, step_row) * graph.num_nodes + nodes,
        "pair": row * graph.num_zones + stored["route_destination"][own],
        "end": number[end],
        "share": stored["route_share"][own],
    }
    tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
    tree = Steps(tensors["parent"], tensors["link"])
    key = tree.sums(GraphTensors.on(graph, torch.device("cpu")).salt[tree.link])
    return RouteTable.of(layout, 1, Columns(key=key, **tensors), tree.rounds)

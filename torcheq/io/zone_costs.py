"""Costs by zone: at the two ends of a trip, and of a trip within the zone."""

from __future__ import annotations

import numpy as np

from ..errors import some
from ..network import Network
from .demand.matrices import looks_like_matrix
from .demand.pair_values import pair_values_in
from .labels import Index
from .report import quoted
from .source import Source
from .tables.columns import TOTALS, Layout
from .tables.header import holds, read_table, sheets_of
from .tables.table import Table

_ZONE = {"zone": TOTALS.names["zone"]}
TERMINAL = Layout(
    "terminal costs",
    {
        **_ZONE,
        "origin_cost": "origin origin_time o_cost o_time departure production access",
        "destination_cost": "destination destination_time d_cost d_time arrival attraction egress "
        "parking parking_cost",
        "cost": "terminal_cost terminal_time terminal time",
    },
    keys=("zone",),
    telling=("origin_cost", "destination_cost", "cost"),
)
INTRAZONAL = Layout(
    "intrazonal costs",
    {**_ZONE, "cost": "intrazonal_cost intrazonal_time intrazonal time value"},
    keys=("zone",),
    telling=("cost",),
)


def terminal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """What each pair pays at its two ends, ``[zones, zones]``. ``matrix`` names a sheet.

    The column ``cost`` is paid at either end, on top of that end's own column.
    """
    costs = _by_zone(read_table(source, TERMINAL, matrix), TERMINAL, network)
    leaving, arriving, either = (np.nan_to_num(x, posinf=np.inf) for x in costs)
    return np.add.outer(leaving + either, arriving + either)


def intrazonal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """``[zones]``, from a table of zones or from the diagonal of any matrix."""
    sheets = [] if source.format in ("omx", "tntp") else sheets_of(source)
    if any(holds(s, INTRAZONAL) and not looks_like_matrix(source, s) for s in sheets):
        (costs,) = _by_zone(read_table(source, INTRAZONAL, matrix), INTRAZONAL, network)
    else:
        costs = pair_values_in(source, network, matrix, missing=np.nan).diagonal()
    if absent := [network.zone_ids[zone] for zone in np.flatnonzero(np.isnan(costs))]:
        source.warn(f"has no cost for zone {some(absent)}, so trips within it cost nothing.")
    return np.nan_to_num(costs, posinf=np.inf)


def _by_zone(table: Table, layout: Layout, network: Network) -> np.ndarray:
    """Each of the layout's costs for each zone, NaN where the table has none."""
    if not layout.describes(table.columns):
        table.require(*layout.telling)
    if table.unused:
        table.source.warn(f"the column {some([*map(quoted, table.unused)], most=30)} was not used.")
    zones = table.positions("zone", Index(network.zone_ids), "a zone of the network")
    table.fail_repeats(zones, lambda row: f"zone {network.zone_ids[zones[row]]}")
    costs = np.full((len(layout.telling), network.num_zones), np.nan)
    for own, column in zip(costs, layout.telling, strict=True):
        own[zones[zones >= 0]] = table.numbers(column, needed=False)[zones >= 0]
    return costs

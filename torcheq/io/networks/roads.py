"""Typical figures for each class of road, which stand in for those that a file leaves blank."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from ...errors import some
from ..tables.columns import bare
from ..tables.table import Table


class Road(NamedTuple):
    """A speed in km/h, the vehicles that one lane carries in an hour, and the lanes each way."""

    speed: float
    lane_capacity: float
    lanes: float = 1


_TOLD = {"speed": ("speed", "km/h"), "lane_capacity": ("capacity", "vehicles an hour in a lane")}
MINOR_ROAD = Road(30, 600)
_ROADS = {
    name: road
    for names, road in {
        "motorway freeway interstate": Road(100, 2000),
        "trunk expressway highway": Road(80, 1800),
        "primary arterial principalarterial majorarterial": Road(60, 1200),
        "secondary minorarterial ramp onramp offramp": Road(50, 1000),
        "tertiary collector majorcollector minorcollector": Road(40, 800),
        "residential local unclassified livingstreet service road track busway": MINOR_ROAD,
        "connector centroidconnector": Road(30, inf),
    }.items()
    for name in names.split()
}


def typical_road(kind: object) -> Road | None:
    """The figures for a class of road as OpenStreetMap or planners name it."""
    return _ROADS.get(bare(kind).removesuffix("link"))


def typical(
    table: Table, blank: np.ndarray, figure: str, own: Mapping[str, Road] | None = None
) -> np.ndarray:
    """One ``figure`` for each of the ``blank`` rows whose class of road is known, else NaN.

    ``own`` holds the classes that the network's files describe.
    """
    values, used = np.full(len(table), np.nan), {}
    for column in "facility_type", "link_type":
        if column in table and blank.any():
            codes, kinds = table.coded(column, needed=False)
            for code, kind in enumerate(kinds[:-1]):
                rows = blank & (codes == code) & np.isnan(values)
                if rows.any() and (road := (own or {}).get(str(kind)) or typical_road(kind)):
                    values[rows] = used[kind] = getattr(road, figure)
    if used and figure in _TOLD:
        what, unit = _TOLD[figure]
        figures = some([f"{kind} {value:g}" for kind, value in used.items()], most=20)
        table.source.warn(
            f"{what} is blank for {(~np.isnan(values)).sum():,} of the links, which got a typical "
            f"one for their type of road ({unit}): {figures}. "
            "Give your own for results that count."
        )
    return values

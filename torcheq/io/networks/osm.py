"""OpenStreetMap's tags as OSMnx keeps them, whether in a graph, a frame or a file.

Lengths are in metres and ``travel_time`` is in seconds. ``lanes`` counts both directions of a
two-way street, ``maxspeed`` is text, and an edge that stands for several ways has a list for each
tag that differs along it. These become a plain table of links, with times in minutes.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from ...errors import Option
from ...network.edge_index import DEFAULTS
from ..labels import loosely, spelled
from ..numbers import blank_cells, is_blank
from ..table import Grid
from ..vocabulary import KILOMETRES_PER_HOUR
from .options import NetworkOptions

_AMOUNT = re.compile(r"(\d+(?:\.\d+)?)\s*(mph|km/h)?")
_TWO_WAY = frozenset({"no", "false", 0})


def is_osm(grid: Grid) -> bool:
    names = set(grid.header)
    return names >= {"u", "v"} and not names.isdisjoint({"osmid", "key", "highway"})


def plain_links(grid: Grid, options: NetworkOptions) -> Grid:
    """The edges as a plain table. Their units and conventions go into the ``options``."""
    tags = dict(zip(grid.header, grid.columns, strict=True))

    def convert(tag: str, meaning: Callable[[list[Any]], object]) -> None:
        if tag in tags:
            cells = (meaning(values) if (values := _values(cell)) else None for cell in tags[tag])
            tags[tag] = np.fromiter(cells, object)

    def merge(first: str, second: str) -> None:
        if first in tags and second in tags:
            tags[first] = np.where(blank_cells(tags[first]), tags.pop(second), tags[first])

    options.dialect = "osm"
    options.declared["capacity_per"] = "link"
    if "free_flow_time" not in tags:  # else the edges are not OSMnx's, nor are their units
        options.declared |= {"length_unit": "m", "speed_unit": "km/h"}
    if "travel_time" in tags and options.time_unit is None:
        seconds = grid.table({"time": grid.header.index("travel_time")})
        tags["travel_time"] = seconds.numbers("time", needed=False) / 60
        grid.source.assume("free_flow_time", "in minutes, from travel_time in seconds")
        options.declared["time_unit"] = None if "free_flow_time" in tags else "min"
    convert("maxspeed", _least_amount)
    merge("free_flow_time", "travel_time")
    merge("speed_kph", "maxspeed")
    convert("highway", lambda values: min(map(str, values)))
    convert("name", lambda values: ", ".join(map(str, values)))
    convert("toll", lambda values: 0 if set(map(str, values)) == {"no"} else max(values))
    if any(cell == "yes" for cell in tags.get("toll", ())) and "toll" not in options.columns:
        text = "has tolls without an amount. Fill them in, or leave those roads free with "
        grid.source.fail(text, Option("columns", {"toll": None}))
        del tags["toll"]
    for name in tags.keys() & DEFAULTS.keys() - {"length"}:  # few edges may have such an attribute
        tags[name] = np.where(blank_cells(tags[name]), DEFAULTS[name], tags[name].astype(object))

    convert("lanes", _least_amount)
    if "oneway" in tags:
        convert("oneway", lambda values: any(loosely(str(x)) not in _TWO_WAY for x in values))
        tags["oneway"] = tags["oneway"].astype(bool).astype(object)
        if "lanes" in tags:
            lanes = tags["lanes"].astype(float)
            tags["lanes"] = np.where(tags["oneway"].astype(bool), lanes, np.maximum(lanes / 2, 1))
    if "link_id" not in tags and "key" in tags:
        keys = zip(tags["u"], tags["v"], tags.pop("key"), strict=True)
        tags["link_id"] = np.array(["-".join(str(spelled(x)) for x in key) for key in keys], object)
    if tags.keys() >= {"from", "to"}:  # an undirected graph, which keeps each street's direction so
        del tags["u"], tags["v"]
        if "oneway" in tags:
            options.columns = {"one_way": "oneway", **options.columns}
    return replace(grid, header=list(tags), columns=list(tags.values()))


def _values(cell: Any) -> list[Any]:
    """A tag's values along an edge. A file has a list of them as Python would print it."""
    if isinstance(cell, str) and cell.startswith("["):
        with suppress(ValueError, SyntaxError, RecursionError):
            cell = ast.literal_eval(cell)
    return [value for value in (cell if is_list_like(cell) else [cell]) if not is_blank(value)]


def _least_amount(values: list[Any]) -> float | None:
    """The least amount above 0 in values such as ``30 mph`` or ``2;3``. ``DE:urban`` has none."""
    found = _AMOUNT.findall(";".join(map(str, values)))
    amounts = (float(number) * KILOMETRES_PER_HOUR[unit or "km/h"] for number, unit in found)
    return min(filter(None, amounts), default=None)

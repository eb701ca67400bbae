"""Networks from Python objects: a DataFrame of links, a NetworkX graph, or PyG's tensors.

A frame takes the same steps as a file's table, but its cells are taken as they stand. A graph is
made into a frame. Tensors go straight into the network, so that gradients reach them.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...delays import Delay
from ...errors import InputError, Option, some, warn
from ...network import Network
from ..formats.gis import crs_named
from ..header import frame_grid, named
from ..report import reading
from ..source import PathLike, Source
from ..table import Table
from ..vocabulary import KILOMETRES_PER_HOUR, LINKS, MINOR_ROAD, NODES, Layout, typical_road
from .link_values import DEFAULTS
from .links import node_ids_of, unzoned_network, warn_of_unused_columns
from .options import NetworkOptions
from .shapes import aligned, with_node_table
from .turn_tables import with_turns
from .zones import listed_zones, with_stated_passage, with_zones


def network_from_frame(
    links: pd.DataFrame,
    zones: Sequence[Hashable],
    *,
    through_zones: bool = True,
    nodes: pd.DataFrame | None = None,
    turns: PathLike | pd.DataFrame | None = None,
    toll_factor: float = 1.0,
    distance_factor: float = 0.0,
    delay: Delay | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
) -> Network:
    """The links in a frame, with zones at the nodes ``zones``. ``nodes`` gives coordinates."""
    crs = getattr(links, "crs", None)  # a GeoDataFrame's system, or merely a column of that name
    options = NetworkOptions(
        toll_factor=toll_factor,
        distance_factor=distance_factor,
        delay=delay,
        turns=turns,
        length_unit=length_unit,
        speed_unit=speed_unit,
        crs=None if isinstance(crs, pd.Series) else crs_named(crs),
    )
    with reading() as report:
        source = Source(Path("links"), report)
        table = replace(_frame_table(links, source, LINKS), verbatim=True)
        warn_of_unused_columns(table)
        network, left_out = unzoned_network(table, node_ids_of(table), options)
        if nodes is not None:
            places = _frame_table(nodes, Source(Path("nodes"), report), NODES)
            network = with_node_table(network, places)
        network = with_zones(aligned(network), listed_zones(zones, network, source))
        return with_turns(with_stated_passage(network, through_zones), source, options, left_out)


def _frame_table(frame: pd.DataFrame, source: Source, layout: Layout) -> Table:
    table = named(frame_grid(source, frame), layout)
    if frame.empty:
        raise source.error("is empty.")
    table.require(*layout.keys)
    return table


# A NetworkX graph with OpenStreetMap's attributes, as OSMnx makes them

_OSM_AMOUNT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(mph|km/h)?\s*")


def network_from_networkx(
    graph: Any,
    zones: Sequence[Hashable],
    *,
    speeds: Mapping[str, float] | None = None,
    lane_capacities: Mapping[str, float] | None = None,
    **options: Any,
) -> Network:
    """The graph's edges as links, with times in minutes and lengths in metres.

    ``speeds`` (km/h) and ``lane_capacities`` (vehicles an hour) are by ``highway`` class, for the
    edges that lack their own. The other options are those of ``Network.from_frame``.
    """
    if not hasattr(graph, "is_multigraph"):
        raise InputError(
            f"graph must be a NetworkX graph, not {type(graph).__name__}.", kind="option"
        )
    edges = graph.edges(data=True, keys=True) if graph.is_multigraph() else graph.edges(data=True)
    reader = _EdgeReader(speeds or {}, lane_capacities or {})
    links = pd.DataFrame([reader.link(ends, data) for *ends, data in edges])
    links["directed"] = graph.is_directed()
    points = [(node, data.get("x"), data.get("y")) for node, data in graph.nodes(data=True)]
    options.setdefault("nodes", pd.DataFrame(points, columns=["node", "x", "y"]))
    network = network_from_frame(links, zones, **options)
    features = replace(network._features, crs=crs_named(graph.graph.get("crs")))
    if reader.in_osm_units:
        features = replace(features, length_unit="m", time_unit="min")
    reader.warn_of_assumptions()
    return replace(network, _features=features)


class _EdgeReader:
    """Turns edges into rows of a table of links, and counts what it had to assume."""

    def __init__(self, speeds: Mapping[str, float], lane_capacities: Mapping[str, float]) -> None:
        self.speeds = speeds
        self.lane_capacities = lane_capacities
        self.typical_speeds: Counter[str] = Counter()  # edges, by their class of road
        self.typical_capacities: Counter[str] = Counter()
        self.without_lanes = 0
        self.tolled = 0
        self.in_osm_units = True

    def link(self, ends: list[Hashable], data: Mapping[str, Any]) -> dict[str, Any]:
        name = "-".join(map(str, ends))
        road = data.get("highway")
        if isinstance(road, list):  # the classes along an edge that OSMnx has simplified
            road = min(map(str, road))
        values = {field: data.get(field, default) for field, default in DEFAULTS.items()}
        if isinstance(values["toll"], str | list):  # OpenStreetMap says only yes or no
            self.tolled += "yes" in values["toll"]
            values["toll"] = 0.0
        return {
            "link_id": data.get("link_id", name),
            "from_node": ends[0],
            "to_node": ends[1],
            "free_flow_time": self._time(name, data, road),
            "capacity": data["capacity"] if "capacity" in data else self._capacity(data, road),
            "link_type": data.get("link_type", road),
            "allowed_uses": data.get("allowed_uses"),
            "name": data.get("name"),
            "geometry": data.get("geometry"),
            **values,
        }

    def warn_of_assumptions(self) -> None:
        at_users_call = 4
        for what, option, counts in (
            ("speed", "speeds", self.typical_speeds),
            ("capacity", "lane_capacities", self.typical_capacities),
        ):
            if counts:
                warn(
                    f"{counts.total():,} edges have no {what}, and got a typical one for their "
                    f"highway class ({some(list(counts))}). Give your own with ",
                    Option(option),
                    ".",
                    kind="typical figures",
                    stacklevel=at_users_call,
                )
        if self.without_lanes:
            text = f"{self.without_lanes:,} edges have no capacity or lanes, and got one lane."
            warn(text, kind="guessed lanes", stacklevel=at_users_call)
        if self.tolled:
            text = f"{self.tolled:,} edges have a toll but no amount, and were left free."
            warn(text, kind="unused tolls", stacklevel=at_users_call)

    def _time(self, name: str, data: Mapping[str, Any], road: Any) -> float:
        if "free_flow_time" in data:
            self.in_osm_units = False  # the graph is not OSMnx's, so its units are its owner's
            return data["free_flow_time"]
        try:
            if "travel_time" in data:
                return float(data["travel_time"]) / 60
            speed = data.get("speed_kph", _least_amount(data.get("maxspeed")))
            speed = self._speed_of_class(road) if speed is None else float(speed)
            return 0.06 * float(data["length"]) / speed  # minutes, from metres and km/h
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise InputError(
                f"Edge {name} needs a number for free_flow_time or travel_time, or a length and "
                "a speed above 0.",
                kind="impossible value",
            ) from None

    def _speed_of_class(self, road: Any) -> float:
        if road in self.speeds:
            return self.speeds[road]
        self.typical_speeds[str(road)] += 1
        return (typical_road(road) or MINOR_ROAD).speed

    def _capacity(self, data: Mapping[str, Any], road: Any) -> float:
        lanes = _least_amount(data.get("lanes"))
        if lanes is None:
            self.without_lanes += 1
            lanes = 1
        elif data.get("oneway") in (False, "no", "False"):
            lanes /= 2  # OpenStreetMap counts the lanes of both directions
        if road in self.lane_capacities:
            return max(lanes, 1) * self.lane_capacities[road]
        self.typical_capacities[str(road)] += 1
        return max(lanes, 1) * (typical_road(road) or MINOR_ROAD).lane_capacity


def _least_amount(tag: Any) -> float | None:
    """The least amount above 0 in a tag such as ``"30 mph"``, ``"2;3"`` or a list of those."""
    parts = re.split("[;|]", ";".join(map(str, np.ravel(tag))))
    found = filter(None, map(_OSM_AMOUNT.fullmatch, parts))
    amounts = (float(match[1]) * KILOMETRES_PER_HOUR[match[2] or "km/h"] for match in found)
    return min(filter(None, amounts), default=None)

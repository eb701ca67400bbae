"""A network from a NetworkX graph with OpenStreetMap's attributes, as OSMnx makes them."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, InputWarning, some
from ..network import Network
from .frames import network_from_frame
from .networks.fields import DEFAULTS
from .networks.lengths import crs_named
from .networks.roads import MINOR_ROAD, typical_road
from .networks.units import KILOMETRES_PER_HOUR

_AMOUNT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(mph|km/h)?\s*")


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
        raise InputError(f"graph must be a NetworkX graph, not {type(graph).__name__}.")
    keys = {"keys": True} if graph.is_multigraph() else {}
    reader = _EdgeReader(speeds or {}, lane_capacities or {})
    links = pd.DataFrame(
        [reader.link(ends, data) for *ends, data in graph.edges(data=True, **keys)]
    )
    links["directed"] = graph.is_directed()
    points = [(node, data.get("x"), data.get("y")) for node, data in graph.nodes(data=True)]
    nodes = pd.DataFrame(points, columns=["node", "x", "y"])
    network = network_from_frame(links, zones, **{"nodes": nodes, **options})
    units = {"length_unit": "m", "time_unit": "min"} if reader.in_minutes else {}
    features = replace(network._features, crs=crs_named(graph.graph.get("crs")), **units)  # type: ignore[arg-type]
    for text in reader.assumptions():
        warnings.warn(text, InputWarning, stacklevel=3)
    return replace(network, _features=features)


class _EdgeReader:
    """Turns edges into rows of a table of links, and counts what it had to assume."""

    def __init__(self, speeds: Mapping[str, float], lane_capacities: Mapping[str, float]) -> None:
        self.given = {"speeds": speeds, "lane_capacities": lane_capacities}
        self.assumed: dict[str, Counter[str]] = {name: Counter() for name in self.given}
        self.tolled = self.laneless = 0
        self.in_minutes = True

    def link(self, ends: list[Hashable], data: Mapping[str, Any]) -> dict[str, Any]:
        name = "-".join(map(str, ends))
        kinds = data.get("highway")
        road = min(map(str, kinds)) if isinstance(kinds, list) else kinds
        kept = {field: data.get(field, default) for field, default in DEFAULTS.items()}
        if isinstance(kept["toll"], str | list):  # OpenStreetMap says only yes or no
            self.tolled += "yes" in kept["toll"]
            kept["toll"] = 0.0
        return {
            "link_id": data.get("link_id", name),
            "from_node": ends[0],
            "to_node": ends[1],
            "free_flow_time": self._minutes(name, data, road),
            "capacity": data["capacity"] if "capacity" in data else self._capacity(data, road),
            "link_type": data.get("link_type", road),
            "allowed_uses": data.get("allowed_uses"),
            "name": data.get("name"),
            "geometry": data.get("geometry"),
            **kept,
        }

    def _minutes(self, name: str, data: Mapping[str, Any], road: Any) -> Any:
        if "free_flow_time" in data:
            self.in_minutes = False  # the graph is not OSMnx's, so its units are its owner's
            return data["free_flow_time"]
        try:
            if "travel_time" in data:
                return float(data["travel_time"]) / 60
            speed = data.get("speed_kph", _least(data.get("maxspeed")))
            speed = self._by_class("speeds", road) if speed is None else float(speed)
            return 0.06 * float(data["length"]) / speed
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise InputError(
                f"Edge {name} needs a number for free_flow_time or travel_time, or a length and "
                "a speed above 0."
            ) from None

    def _capacity(self, data: Mapping[str, Any], road: Any) -> float:
        lanes = _least(data.get("lanes"))
        self.laneless += lanes is None
        if lanes is not None and data.get("oneway") in (False, "no", "False"):
            lanes /= 2  # OpenStreetMap counts the lanes of both directions
        return max(lanes or 1, 1) * self._by_class("lane_capacities", road)

    def _by_class(self, option: str, road: Any) -> float:
        if road in self.given[option]:
            return self.given[option][road]
        self.assumed[option][str(road)] += 1
        return (typical_road(road) or MINOR_ROAD)[option != "speeds"]

    def assumptions(self) -> list[str]:
        texts = [
            f"{counts.total():,} edges have no {what}, and got a typical one for their highway "
            f"class ({some(list(counts))}). Give your own with {option}=."
            for what, (option, counts) in zip(
                ("speed", "capacity"), self.assumed.items(), strict=True
            )
            if counts
        ]
        if self.laneless:
            texts.append(f"{self.laneless:,} edges have no capacity or lanes, and got one lane.")
        if self.tolled:
            texts.append(f"{self.tolled:,} edges have a toll but no amount, and were left free.")
        return texts


def _least(tag: Any) -> float | None:
    """The least amount above 0 in a tag such as ``"30 mph"``, ``"2;3"`` or a list of those."""
    parts = re.split("[;|]", ";".join(map(str, np.ravel(tag))))
    found = filter(None, map(_AMOUNT.fullmatch, parts))
    amounts = (float(match[1]) * KILOMETRES_PER_HOUR[match[2] or "km/h"] for match in found)
    return min(filter(None, amounts), default=None)

"""What the other tables of an AequilibraE project say of its links."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from ..source import Source
from ..tables.table import Table
from .layers.layer import Entry
from .options import Options
from .roads import MINOR_ROAD, Road, typical_road
from .units import KILOMETRES_PER_HOUR, Units


def is_project(layers: Mapping[str, Entry]) -> bool:
    return layers.keys() >= {"links", "nodes", "modes"}


def with_project(
    source: Source, layers: Mapping[str, Entry], nodes: Table | None, options: Options
) -> Options:
    """The options, with the project's units, modes, types of road and turns."""
    stated = options.links
    modes = _columns(layers, "modes", "mode_id", "mode_name").dropna().astype(str)
    options = options.with_links(
        units=Units(stated.units.length or "m", stated.units.speed or "km/h"),
        capacity_per=stated.capacity_per or "link",
        modes=dict(modes.to_numpy().tolist()),
        roads=_roads(layers),
    )
    turns = _turns(source, layers)
    if options.turns is None:
        options = replace(options, turns=turns)
    elif turns is not None and options.turns is not False:
        source.warn("its turn_restrictions were not used, since other turns were given.")
    if options.through_zones is None and nodes is not None and all(nodes.flags("is_centroid")):
        nodes.source.warn(
            "every node is a centroid, so routes may pass through them. Choose with "
            "through_zones=False or True."
        )
        return replace(options, through_zones=True)
    return options


def _roads(layers: Mapping[str, Entry]) -> dict[str, Road]:
    """The figures in the table of link types, and typical ones where it is blank."""
    types = _columns(layers, "link_types", "link_type", *Road._fields).set_index("link_type")
    figures = types.apply(pd.to_numeric, errors="coerce").astype(float)
    figures["speed"] *= KILOMETRES_PER_HOUR["m/s"]
    return {
        str(kind): (typical_road(kind) or MINOR_ROAD)._replace(**row[row > 0])
        for kind, row in figures.iterrows()
        if (row > 0).any()
    }


def _turns(source: Source, layers: Mapping[str, Entry]) -> pd.DataFrame | None:
    """The turn restrictions for cars, among which one without a penalty is a ban."""
    nodes = "from_node", "via_node", "to_node"
    turns = _columns(layers, "turn_restrictions", *nodes, "penalty", "modes")
    if turns.empty:
        return None
    modes = turns.pop("modes").fillna("c").astype(str)
    for_cars = modes.str.contains("c")
    if (modes != "c").any():
        source.warn(
            f"the {for_cars.sum():,} turn restrictions for cars hold for every class, and the "
            f"{(~for_cars).sum():,} for other modes alone were not used."
        )
    return turns[for_cars].fillna({"penalty": math.inf})


def _columns(layers: Mapping[str, Entry], table: str, *names: str) -> pd.DataFrame:
    frame = layers[table].read().frame if table in layers else pd.DataFrame()
    return frame.reindex(columns=names)

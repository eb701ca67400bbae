"""What the other tables of an AequilibraE project say of its links.

A project is a SpatiaLite file, which ``formats/gis.py`` reads. Its lengths are in metres, its
capacities are those of whole links, and its tables ``modes``, ``link_types`` and
``turn_restrictions`` become options for reading the links.
"""

from __future__ import annotations

import math
from dataclasses import replace

import pandas as pd

from ...errors import Option
from ..formats.gis import Layers
from ..source import Source
from ..table import Table
from ..vocabulary import KILOMETRES_PER_HOUR, MINOR_ROAD, Road, typical_road
from .options import NetworkOptions


def is_project(layers: Layers) -> bool:
    return layers.keys() >= {"links", "nodes", "modes"}


def with_project(
    source: Source, layers: Layers, nodes: Table | None, options: NetworkOptions
) -> NetworkOptions:
    """The options, with the project's units, modes, types of road and turns."""
    modes = _columns(layers, "modes", "mode_id", "mode_name").dropna().astype(str)
    options = replace(
        options,
        length_unit=options.length_unit or "m",
        speed_unit=options.speed_unit or "km/h",
        capacity_per=options.capacity_per or "link",
        modes=dict(modes.to_numpy().tolist()),
        roads=_roads(layers),
    )
    turns = _turns(source, layers)
    if options.turns is None:
        options = replace(options, turns=turns)
    elif turns is not None and options.turns is not False:
        source.warn(
            "its turn_restrictions were not used, since other turns were given.",
            kind="unused turns",
        )
    if options.through_zones is None and nodes is not None and all(nodes.flags("is_centroid")):
        nodes.source.warn(
            "every node is a centroid, so routes may pass through them. Choose with ",
            Option("through_zones", False),
            Option("through_zones", True),
            kind="guessed centroids",
        )
        options = replace(options, through_zones=True)
    return options


def _roads(layers: Layers) -> dict[str, Road]:
    """The figures in the table of link types, and typical ones where it is blank."""
    types = _columns(layers, "link_types", "link_type", *Road._fields).set_index("link_type")
    figures = types.apply(pd.to_numeric, errors="coerce").astype(float)
    figures["speed"] *= KILOMETRES_PER_HOUR["m/s"]
    return {
        str(link_type): (typical_road(link_type) or MINOR_ROAD)._replace(**row[row > 0])
        for link_type, row in figures.iterrows()
        if (row > 0).any()
    }


def _turns(source: Source, layers: Layers) -> pd.DataFrame | None:
    """The turn restrictions for cars, among which one without a penalty is a ban."""
    names = "from_node", "via_node", "to_node", "penalty", "modes"
    turns = _columns(layers, "turn_restrictions", *names)
    if turns.empty:
        return None
    modes = turns.pop("modes").fillna("c").astype(str)
    for_cars = modes.str.contains("c")
    if (modes != "c").any():
        source.warn(
            f"the {for_cars.sum():,} turn restrictions for cars hold for every class, and the "
            f"{(~for_cars).sum():,} for other modes alone were not used.",
            kind="turns by class",
        )
    return turns[for_cars].fillna({"penalty": math.inf})


def _columns(layers: Layers, table: str, *names: str) -> pd.DataFrame:
    """These columns of a table, blank where the project lacks one."""
    frame = layers[table].read().frame if table in layers else pd.DataFrame()
    return frame.reindex(columns=names)

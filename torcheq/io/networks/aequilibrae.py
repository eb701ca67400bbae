"""What the other tables of an AequilibraE project say of its links.

A project is a SpatiaLite file, which ``formats/gis.py`` reads. Its lengths are in metres, its
capacities are those of whole links, and its tables ``modes``, ``link_types`` and
``turn_restrictions`` become options for reading the links.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from ...network import Network
from ...network.turns import meetings, places
from ...network.uses import ANY_OTHER, is_off_road
from ..formats.gis import Layers
from ..source import Source
from ..table import Table
from ..vocabulary import KILOMETRES_PER_HOUR
from .options import NetworkOptions


def is_project(layers: Layers) -> bool:
    return layers.keys() >= {"links", "nodes", "modes"}


def read_project(
    source: Source, layers: Layers, nodes: Table | None, options: NetworkOptions
) -> None:
    """Put the project's units, modes, types of road and turns into the ``options``."""
    options.dialect = "aequilibrae"
    options.declared |= {"length_unit": "m", "speed_unit": "km/h", "capacity_per": "link"}
    modes = _columns(layers, "modes", "mode_id", "mode_name").dropna().astype(str)
    options.groups = {letter: [name] for letter, name in modes.to_numpy().tolist()}
    options.groups.setdefault("c", []).append(ANY_OTHER)  # it stands for all motor vehicles

    types = _columns(layers, "link_types", "link_type", "speed", "lane_capacity", "lanes")
    figures = types.set_index("link_type").apply(pd.to_numeric, errors="coerce").astype(float)
    figures["speed"] *= KILOMETRES_PER_HOUR["m/s"]
    speeds, capacities, options.lanes = (x[x > 0].to_dict() for _, x in figures.items())
    options.speeds = speeds | dict(options.speeds)
    options.lane_capacities = capacities | dict(options.lane_capacities)

    if options.turns is None:
        options.turns = _turns(source, layers, options)
    if options.through_zones is None and nodes is not None and all(nodes.flags("is_centroid")):
        source.assume("through_zones", "allowed, since every node is a centroid")
        options.through_zones = True


def with_u_turn_rule(network: Network, layers: Layers) -> Network:
    """The network with a ban on each U-turn that has no penalty, unless the project allows them.

    Without other bans or penalties no route gains by one, and the network stays as it is.
    """
    about = dict(_columns(layers, "about", "infoname", "infovalue").to_numpy().tolist())
    if network.turn_links is None or str(about.get("allow_uturns")) == "1":
        return network
    tail, head = network.tail.numpy(), network.head.numpy()
    nodes = network.num_nodes
    u_turns = np.stack(meetings(tail * nodes + head, head * nodes + tail), axis=1)
    is_new = places(network.turn_links.numpy(), u_turns) < 0
    banned = torch.from_numpy(u_turns[is_new & ~network.closed.numpy()[head[u_turns[:, 0]]]])
    bans = network.turn_penalty.new_full((len(banned),), torch.inf)
    links = torch.cat([network.turn_links, banned])
    return network.replace(turn_links=links, turn_penalty=torch.cat([network.turn_penalty, bans]))


def _turns(source: Source, layers: Layers, options: NetworkOptions) -> pd.DataFrame | None:
    """The turn restrictions for cars, among which one without a penalty is a ban."""
    names = "from_node", "via_node", "to_node", "penalty", "modes"
    turns = _columns(layers, "turn_restrictions", *names)
    modes = [set(letters) for letters in turns.pop("modes").fillna("c").astype(str)]
    for_cars = np.array(["c" in letters for letters in modes], dtype=bool)
    # Transit runs on fixed lines, so only the project's other motor vehicles can be classes.
    vehicles = {
        mode for mode, uses in options.groups.items() if not is_off_road(frozenset(uses))
    } - {"t"}
    if any(letters & vehicles not in (set(), vehicles) for letters in modes):
        text = "its turn_restrictions differ by mode. Hold all classes to those of cars"
        source.doubt(text, waiver="turn-modes")
    if not for_cars.all():
        source.note(f"{(~for_cars).sum():,} turn restrictions are not for cars, and were not used.")
    return turns[for_cars].fillna({"penalty": np.inf}) if for_cars.any() else None


def _columns(layers: Layers, table: str, *names: str) -> pd.DataFrame:
    """These columns of a table, blank where the project lacks one."""
    frame = layers[table].read().frame if table in layers else pd.DataFrame()
    return frame.reindex(columns=names)

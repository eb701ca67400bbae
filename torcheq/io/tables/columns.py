"""The columns of each kind of table, and the names that they go by."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

# These columns hold ids or words. The others hold numbers.
TEXT = frozenset(
    {"from_node", "to_node", "link_id", "link_type", "allowed_uses", "directed", "two_way"}
    | {"origin", "destination", "zone", "node", "node_type", "is_centroid", "one_way"}
    | {"long_length", "speed", "use_group", "uses", "class", "direction", "screenline"}
    | {"name", "geometry", "geometry_id", "facility_type", "modes", "crs"}
    | {"nodes", "allowed_uses_ab", "allowed_uses_ba", "link_type_ab", "link_type_ba"}
    | {"via_node", "from_link", "to_link", "banned"}
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_UNIT_SUFFIX = re.compile(
    r"[ _](m|km|ft|mi|miles?|met(?:er|re)s|feet|km[/_]?h|kph|mph|s|sec|min|minutes|h|hours|vph)$"
)


def bare(name: Any) -> str:
    """A name without its letter case, punctuation, or anything in brackets."""
    text = unicodedata.normalize("NFKC", str(name)[:200]).casefold()
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", text))


def unit_in(name: str) -> str | None:
    """The unit in a column's name, as in ``Length (km)`` or ``length_km``."""
    found = _BRACKETS.search(name) or _UNIT_SUFFIX.search(name.strip().casefold())
    return found[1] if found else None


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table.

    Attributes:
        what: what it holds, for messages.
        names: each column's other names, the preferred one first.
        keys: the columns that say what a row is about.
        telling: columns of which any one, beside the keys, shows that a table is of this kind.
        pairs: names that mean two columns only together, and only if nothing else names those.
    """

    what: str
    names: dict[str, str]
    keys: tuple[str, ...]
    telling: tuple[str, ...] = ()
    pairs: tuple[dict[str, str], ...] = ()

    def describes(self, columns: Container[str]) -> bool:
        return all(key in columns for key in self.keys) and any(c in columns for c in self.telling)

    def match(self, header: Sequence[Any]) -> dict[str, list[int]]:
        """Where each column is in a header. If several places fit, the best comes first."""
        stems = [self.stem(name) for name in header]
        found = sorted(
            (*self._ranks[s], place) for place, s in enumerate(stems) if s in self._ranks
        )
        places: dict[str, list[int]] = {}
        for _, column, place in found:
            places.setdefault(column, []).append(place)
        for pair in self.pairs:
            if set(pair) <= set(stems) and not places.keys() >= set(pair.values()):
                for name, column in pair.items():
                    places.setdefault(column, [n for n, stem in enumerate(stems) if stem == name])
                stems = [stem if stem not in pair else "" for stem in stems]
        return places

    def stem(self, name: Any) -> str:
        """The part of a name that counts, which is not its unit."""
        whole = bare(name)
        without_unit = _UNIT_SUFFIX.sub("", str(name)[:200].strip().casefold())
        return whole if whole in self._ranks else bare(without_unit)

    @cached_property
    def _ranks(self) -> dict[str, tuple[int, str]]:
        return {
            bare(name): (rank, column)
            for column, names in self.names.items()
            for rank, name in enumerate([column, *names.split()])
        }


_LINK_KEYS = {
    "from_node": "from_node_id from_node_no init_node tail_node start_node a_node node_a i_node "
    "from_id from tail source u start origin",
    "to_node": "to_node_id to_node_no term_node head_node end_node b_node node_b j_node "
    "to_id to head target v end destination",
    "link_id": "link_no link id edge_id",
}
_CLASS = {
    "class": "user_class class_name class_id vehicle_class veh_class vehicle_type veh_type vehicle "
    "mode mode_type agent_type"
}
_A_TO_B = {"a": "from_node", "b": "to_node"}
LINKS = Layout(
    "links",
    {
        **_LINK_KEYS,
        "free_flow_time": "vdf_fftt1 vdf_fftt fftt fft ftime free_time t0 travel_time time",
        "link_capacity": "vdf_cap1 vdf_cap total_capacity",
        "capacity": "cap",
        "lane_capacity": "capacity_per_lane cap_per_lane",
        "lanes": "num_lanes number_of_lanes no_of_lanes no_lanes n_lanes lane_count",
        "alpha": "vdf_alpha1 vdf_alpha bpr_alpha",
        "beta": "vdf_beta1 vdf_beta bpr_beta power",
        "length": "distance",
        "free_speed": "free_flow_speed ff_speed speed speed_limit",
        "toll": "vdf_toll1 vdf_toll",
        "background": "background_flow preload vdf_preload1 vdf_preload",
        "link_type": "facility_type type",
        "allowed_uses": "vdf_allowed_uses1",
        "directed": "",
        "one_way": "",
        "two_way": "bidirectional",
    },
    keys=("from_node", "to_node"),
    telling=("capacity", "link_capacity", "lane_capacity"),
    pairs=(_A_TO_B, {"b": "alpha", "power": "beta"}),
)
NODES = Layout(
    "nodes",
    {
        "node": "node_id node_no id",
        "x": "x_coord lon lng longitude",
        "y": "y_coord lat latitude",
        "zone": "zone_id",
        "node_type": "",
        "is_centroid": "centroid",
    },
    keys=("node",),
    telling=("x", "zone", "node_type", "is_centroid"),
)
TRIPS = Layout(
    "trips",
    {
        "origin": "o_zone_id orig_taz origin_id origin_zone from_zone o_zone o_taz orig o from",
        "destination": "d_zone_id dest_taz destination_id destination_zone to_zone d_zone d_taz "
        "dest d to",
        "trips": "demand volume flow total value count",
        **_CLASS,
    },
    keys=("origin", "destination"),
    telling=("trips",),
)
# Any number for each pair of zones, such as a cost or a K-factor. It is read as trips are.
PAIRS = replace(
    TRIPS,
    what="pairs of zones",
    names=TRIPS.names | {"trips": "cost costs value k k_factor factor weight time travel_time"},
)
TOTALS = Layout(
    "zone totals",
    {
        "zone": "zone_id zone_no taz taz_id id",
        "departures": "productions production origins",
        "arrivals": "attractions attraction destinations",
        **_CLASS,
    },
    keys=("zone",),
    telling=("departures", "arrivals"),
)
COUNTS = Layout(
    "counts",
    {
        **_LINK_KEYS,
        "count": "counts observed obs_volume traffic_count volume flow",
        "count_ab": "ab_count",
        "count_ba": "ba_count",
        "count_two_way": "two_way_count count_2way 2way_count count_both",
        "two_way": "is_two_way 2way bidirectional both_directions both_ways",
        "direction": "dir",
        "screenline": "screenlines screenline_id screenline_name screenline_no cordon cutline",
        **_CLASS,
    },
    keys=(),
    telling=("count", "count_ab", "count_ba", "count_two_way"),
    pairs=(_A_TO_B,),
)
FLOWS = Layout(
    "flows",
    {**_LINK_KEYS, "flow": "flows volume", **_CLASS},
    keys=(),
    telling=("flow",),
    pairs=(_A_TO_B,),
)

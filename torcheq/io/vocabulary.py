"""The names that columns, units and classes of road go by in users' files.

Each kind of table is a :class:`Layout`, which lists our name for each column and the others that
are in use. Names are compared :func:`bare`, so that ``Free-flow time (min)``, ``FreeFlowTime`` and
``free_flow_time`` are one. To accept another name for a column, add it to its layout here.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_UNIT_SUFFIX = re.compile(
    r"[ _](m|km|ft|mi|miles?|met(?:er|re)s|feet|km[/_]?h|kph|mph|s|sec|min|minutes|h|hours|vph)$"
)
_LONGEST_NAME = 200  # any cell may be tried as a name, and some hold a whole geometry
_WORDS_FOR_TOTAL = frozenset(
    {"total", "totals", "grandtotal", "rowtotal", "columntotal", "sum", "all"}
    | {"summe", "gesamt", "totale", "totaal", "итого", "合計", "合计"}
)


def bare(name: object) -> str:
    """A name without its letter case, its punctuation, or anything in brackets."""
    text = unicodedata.normalize("NFKC", str(name)[:_LONGEST_NAME]).casefold()
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", text))


def words_in(name: str) -> str:
    """The words of a name in lower case, as ``am peak toll`` for ``AM_PeakToll``."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name[:_LONGEST_NAME]).strip().casefold()


def unit_in(name: str) -> str | None:
    """The unit in a column's name, as in ``Length (km)`` or ``length_km``."""
    found = _BRACKETS.search(name) or _UNIT_SUFFIX.search(name.strip().casefold())
    return found[1] if found else None


def is_total(cell: object) -> bool:
    """Whether a cell labels a row or column of totals, or the class of all traffic."""
    if not isinstance(cell, str):
        return False
    return bare(cell) in _WORDS_FOR_TOTAL or cell.strip().casefold().startswith("total ")


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table.

    Attributes:
        what: what it holds, for messages.
        names: for each of our columns its other names, with spaces between and the best first.
        keys: the columns that say what a row is about.
        telling: columns of which any one, beside the keys, shows that a table is of this kind.
        pairs: names that mean columns only together, and only if nothing else names those.
        descriptive: columns for which the first of several that would do is taken without a word.
    """

    what: str
    names: dict[str, str]
    keys: tuple[str, ...] = ()
    telling: tuple[str, ...] = ()
    pairs: tuple[dict[str, str], ...] = ()
    descriptive: tuple[str, ...] = ()

    def describes(self, columns: Container[str]) -> bool:
        """Whether a table with these columns is of this kind."""
        has_keys = all(key in columns for key in self.keys)
        return has_keys and any(column in columns for column in self.telling)

    def match(self, header: Sequence[object]) -> dict[str, list[int]]:
        """Where each column is in a header. If several places fit, the best comes first."""
        # Path4GMNS and others keep working copies, such as _zone_id beside zone_id.
        is_copy = [str(name)[:1] == "_" and str(name).strip("_") in header for name in header]
        stems = ["" if copy else self.stem(x) for x, copy in zip(header, is_copy, strict=True)]
        found = [(*self._ranks[stem], at) for at, stem in enumerate(stems) if stem in self._ranks]
        places: dict[str, list[int]] = {}
        for _, column, place in sorted(found):
            places.setdefault(column, []).append(place)
        for pair in self.pairs:
            if set(pair) <= set(stems) and not places.keys() >= set(pair.values()):
                for name, column in pair.items():
                    places.setdefault(column, [at for at, stem in enumerate(stems) if stem == name])
                # A name such as "b" is in two pairs, and can serve only one.
                stems = ["" if stem in pair else stem for stem in stems]
        return places

    def stem(self, name: object) -> str:
        """The part of a name that counts, which is not its unit."""
        whole = bare(name)
        if whole in self._ranks:
            return whole
        return bare(_UNIT_SUFFIX.sub("", str(name)[:_LONGEST_NAME].strip().casefold()))

    @cached_property
    def _ranks(self) -> dict[str, tuple[int, str]]:
        """For each bare name, its rank among the names of its column, and that column."""
        return {
            bare(name): (rank, column)
            for column, names in self.names.items()
            for rank, name in enumerate([column, *names.split()])
        }


# These columns hold ids or words. The others hold numbers.
TEXT = frozenset(
    {"from_node", "to_node", "link_id", "link_type", "allowed_uses", "directed", "two_way"}
    | {"origin", "destination", "zone", "node", "node_type", "is_centroid", "one_way"}
    | {"long_length", "speed", "use_group", "uses", "class", "direction", "screenline", "station"}
    | {"name", "geometry", "geometry_id", "facility_type", "modes", "crs"}
    | {"nodes", "allowed_uses_ab", "allowed_uses_ba", "link_type_ab", "link_type_ba"}
    | {"via_node", "from_link", "to_link", "banned", "closed", "open", "project", "period"}
)

# Links and nodes

ENDS = ("from_node", "to_node")
CAPACITIES = ("link_capacity", "capacity", "lane_capacity")  # a row's first that is filled counts
WAYS = ("ab", "ba")
# These may come in pairs with one for each way, such as capacity_ab and capacity_ba.
BY_WAY = (
    *CAPACITIES,
    *("free_flow_time", "lanes", "alpha", "beta", "length", "free_speed", "toll", "background"),
    *("link_type", "allowed_uses", "closed"),
)
ROAD_TYPES = ("facility_type", "link_type")
RESERVED = ("bus", "transit", "rail", "walk", "bike", "truck")  # by a flag such as bus_only

_LINK_KEYS = {
    "from_node": "from_node_id from_node_no init_node tail_node start_node a_node node_a i_node "
    "inode from_id from tail source u start origin",
    "to_node": "to_node_id to_node_no term_node head_node end_node b_node node_b j_node "
    "jnode to_id to head target v end destination",
    "link_id": "link_no link id edge_id",
}
_A_TO_B = {"a": "from_node", "b": "to_node"}

# Every column of links, but for the pairs with one for each way.
LINK_NAMES = {
    **_LINK_KEYS,
    "free_flow_time": "vdf_fftt1 vdf_fftt bpr_fftt1 bpr_fftt fftt fft "
    "ftime free_time t0 travel_time time ff_time",
    "link_capacity": "vdf_cap1 vdf_cap bpr_cap1 bpr_cap total_capacity cap_prt",
    "capacity": "cap",
    "lane_capacity": "capacity_per_lane cap_per_lane",
    "lanes": "num_lanes number_of_lanes no_of_lanes no_lanes n_lanes lane_count",
    "alpha": "vdf_alpha1 vdf_alpha bpr_alpha1 bpr_alpha",
    "beta": "vdf_beta1 vdf_beta bpr_beta1 bpr_beta power",
    "length": "distance",
    "free_speed": "free_flow_speed ff_speed v0_prt speed speed_limit max_speed",
    "toll": "vdf_toll1 vdf_toll fixed_cost price",
    "background": "background_flow preload vdf_preload1 vdf_preload",
    "link_type": "type type_no",
    "allowed_uses": "vdf_allowed_uses1 allowed_use",
    "directed": "",
    "one_way": "",
    "two_way": "bidirectional",
    "facility_type": "link_type_name highway road_type road_class fclass",
    "modes": "tsys_set",
    "closed": "is_closed",
    "open": "is_open",
    **{f"{use}_only": "" for use in RESERVED},
    "direction": "dir",
    "vdf_plf": "vdf_plf1 peak_load_factor",
    "name": "link_name road_name street_name street",
    "geometry": "wkt geom the_geom wkt_poly",
    "geometry_id": "",
    "dir_flag": "",
}
# What a TNTP header may name, and what tells a table of links from one of trips.
BASIC_LINKS = Layout(
    "links", LINK_NAMES, ENDS, CAPACITIES, pairs=(_A_TO_B, {"b": "alpha", "power": "beta"})
)
_NAMES_BY_WAY = {
    f"{column}_{way}": " ".join(
        f"{name}_{way} {way}_{name}" for name in (column, *LINK_NAMES[column].split())
    )
    for column in BY_WAY
    for way in WAYS
}
LINKS = replace(
    BASIC_LINKS,
    names=LINK_NAMES | _NAMES_BY_WAY,
    telling=(*CAPACITIES, *(f"{column}_ab" for column in CAPACITIES), "facility_type", "geometry"),
    descriptive=("name", "geometry", "facility_type"),
)
PROJECTS = replace(
    LINKS,
    what="projects",
    names=LINKS.names
    | {"project": "project_id project_name scheme", "cost": "project_cost", "period": ""},
    keys=("project", "cost"),
    telling=("link_id", "from_node"),
)
ROAD_CAPACITIES = Layout(
    "capacities",
    {
        "link_type": f"type facility_type {LINK_NAMES['facility_type']}",
        **{name: LINK_NAMES[name] for name in ("lanes", "link_capacity", "lane_capacity")},
    },
    keys=("link_type",),
    telling=("link_capacity", "lane_capacity"),
)
NODES = Layout(
    "nodes",
    {
        "node": "node_id node_no osmid id n no",
        "x": "x_coord lon lng longitude",
        "y": "y_coord lat latitude",
        "zone": "zone_id",
        "node_type": "",
        "is_centroid": "centroid",
    },
    keys=("node",),
    telling=("x", "zone", "node_type", "is_centroid"),
)
TURNS = Layout(
    "turns",
    {
        "from_link": "ib_link_id from_link_id in_link inbound_link link_from from_edge",
        "to_link": "ob_link_id to_link_id out_link outbound_link link_to to_edge",
        "from_node": "from_node_id from_node_no a_node node_from from",
        "via_node": "via_node_id via_node_no at_node thru_node through_node node_id node via at",
        "to_node": "to_node_id to_node_no c_node node_to to",
        "penalty": "turn_penalty delay time cost",
        "banned": "prohibited ban",
        "allowed_uses": "modes class user_class",
    },
    telling=("via_node", "from_link"),
    pairs=({"a": "from_node", "b": "via_node", "c": "to_node"},),
)

# The files beside link.csv and node.csv in a GMNS folder

GMNS_CONFIG = Layout("units", {"long_length": "", "speed": "", "crs": ""})
GMNS_SHAPES = Layout(
    "shapes", {"geometry_id": "", "geometry": ""}, keys=("geometry_id", "geometry")
)
GMNS_ZONES = Layout(
    "zones",
    {"zone": "zone_id", "nodes": "activity_nodes access_node_vector access_nodes node_ids node_id"},
    keys=("zone",),
)
GMNS_USE_GROUPS = Layout(
    "groups of uses",
    {"use_group": "", "uses": ""},
    keys=("use_group", "uses"),
    pairs=({"mode": "use_group", "description": "uses"},),
)
GMNS_PERIOD = Layout(
    "settings", {"start": "demand_period_starting_hours", "end": "demand_period_ending_hours"}
)

# Trips, and other numbers by zone

_CLASS = {
    "class": "user_class class_name class_id vehicle_class veh_class vehicle_type veh_type vehicle "
    "mode mode_type agent_type"
}
_ZONE = {"zone": "zone_id zone_no taz taz_id id"}

TRIPS = Layout(
    "trips",
    {
        "origin": "o_zone_id orig_taz origin_id origin_zone from_zone o_zone o_taz orig o from "
        "from_zone_no o_zone_no from_taz",
        "destination": "d_zone_id dest_taz destination_id destination_zone to_zone d_zone d_taz "
        "dest d to to_zone_no d_zone_no to_taz",
        "trips": "demand volume flow total value count mat_value",
        **_CLASS,
    },
    keys=("origin", "destination"),
    telling=("trips",),
    pairs=({"i": "origin", "j": "destination"},),
)
# Any number for each pair of zones, such as a cost or a K-factor. It is read as trips are.
PAIRS = replace(
    TRIPS,
    what="pairs of zones",
    names={key: TRIPS.names[key] for key in TRIPS.keys}
    | {"cost": "costs value k k_factor factor weight time travel_time"},
    telling=("cost",),
)
TOTALS = Layout(
    "zone totals",
    {
        **_ZONE,
        "departures": "productions production origins",
        "arrivals": "attractions attraction destinations",
        **_CLASS,
    },
    keys=("zone",),
    telling=("departures", "arrivals"),
)
TERMINAL_COSTS = Layout(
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
INTRAZONAL_COSTS = Layout(
    "intrazonal costs",
    {**_ZONE, "cost": "intrazonal_cost intrazonal_time intrazonal time value"},
    keys=("zone",),
    telling=("cost",),
)

# Numbers by link. A row names its link by its id or by its nodes, so neither is a key.

COUNTS = Layout(
    "counts",
    {
        **_LINK_KEYS,
        "count": "counts observed obs_volume traffic_count aadt aawdt aawt awdt adt dtv "
        "daily_count daily_volume vehicles volume flow",
        "station": "count_id station_id station_no count_station site site_id",
        "count_ab": "ab_count ab_aadt aadt_ab ab_aawdt aawdt_ab",
        "count_ba": "ba_count ba_aadt aadt_ba ba_aawdt aawdt_ba",
        "count_two_way": "two_way_count count_2way 2way_count count_both",
        "two_way": "is_two_way 2way bidirectional both_directions both_ways",
        "direction": "dir",
        "screenline": "screenlines screenline_id screenline_name screenline_no cordon cutline",
        **_CLASS,
    },
    telling=("count", "count_ab", "count_ba", "count_two_way"),
    pairs=(_A_TO_B,),
    descriptive=("station",),
)
FLOWS = Layout(
    "flows", {**_LINK_KEYS, "flow": "flows volume", **_CLASS}, telling=("flow",), pairs=(_A_TO_B,)
)

# Units

KILOMETRES = {"m": 0.001, "km": 1.0, "ft": 0.0003048, "mi": 1.609344}
KILOMETRES_PER_HOUR = {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6}
SECONDS = {"s": 1, "min": 60, "h": 3600}
DAILY = re.compile(r"\b(a?adt|a?awdt|a?awt|dtv)\d*\b|daily|\bday\b|vpd|24 ?h")  # in a name's words
# The options that state a unit, each with its column of links.
UNITS: dict[str, tuple[str, Mapping[str, float]]] = {
    "length_unit": ("length", KILOMETRES),
    "speed_unit": ("free_speed", KILOMETRES_PER_HOUR),
    "time_unit": ("free_flow_time", SECONDS),
}

_UNIT_SPELLINGS = {
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "ft": "foot feet",
    "mi": "mile miles",
    "km/h": "kph kmph kmhr kilometersperhour kilometresperhour",
    "mph": "mih milesperhour",
    "m/s": "mps meterspersecond metrespersecond",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
}
_UNITS = {
    bare(word): unit for unit, words in _UNIT_SPELLINGS.items() for word in (unit, *words.split())
}


def unit_named(spelling: object, among: Container[str]) -> str | None:
    """The unit that is spelled so, if it is one of ``among``, such as ``KILOMETRES``."""
    unit = _UNITS.get(bare(spelling))
    return unit if unit in among else None


# Classes of road

_CONNECTOR = "centroid|(zone|external|taz).*connector|^connector$"
# The first that fits counts: a speed in km/h, and the vehicles that one lane carries in an hour.
_TYPICAL_ROADS = {
    _CONNECTOR: (30, math.inf),
    "ramp|secondary|minorarterial": (50, 1000),
    "motorway|freeway|interstate": (100, 2000),
    "trunk|expressway|highway": (80, 1800),
    "primary|arterial": (60, 1200),
    "tertiary|collector": (40, 800),
    "residential|local|unclassified|livingstreet|service|^road$|track|busway": (30, 600),
}


def is_connector(road_class: object) -> bool:
    return re.search(_CONNECTOR, bare(road_class)) is not None


def typical_road(road_class: object) -> dict[str, float] | None:
    """Round figures for a class of road, as OpenStreetMap or planners name it."""
    for pattern, (speed, lane_capacity) in _TYPICAL_ROADS.items():
        if re.search(pattern, bare(road_class)):
            return {"free_speed": speed, "capacity": lane_capacity}
    return None

"""A number for each link: traffic counts, or flows."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..errors import some
from ..network import Network, name_link
from .labels import Index
from .report import quoted
from .source import Source, file_in
from .tables.classes import class_rows, listing, of_class, spelling_of
from .tables.columns import COUNTS, FLOWS, LINKS, bare
from .tables.header import is_total, read_table
from .tables.table import Table
from .tables.tntp import Tntp

# Columns that only describe a count, by their bare names. Any other may change its meaning.
_DESCRIPTIVE = re.compile(
    r"(link|road|street|site|station|counter|count|sensor|detector)?(name|id|no|number|ref)"
    r"|site|station|road|street|location|description|notes?|comments?|remarks?|label|geometry|wkt"
    r"|[xy](coord)?|lat(itude)?|lon(gitude)?|lng|unnamed\d+"
    r"|length|capacity|toll|free(flow)?(time|speed)|cost|volumecapacity"
)
# A column called "class" may give the class of the road.
_ROAD_CLASS = re.compile(
    r"[abcm]?\d*|(\w+[ _-])?(motorway|freeway|highway|expressway|interstate|trunk|arterial|primary"
    r"|secondary|tertiary|collector|distributor|local|residential|unclassified|ramp|avenue|street"
    r"|road|major|minor|urban|rural)([ _-]\w+)?",
    re.IGNORECASE,
)


def counts_in(
    source: Source, network: Network, sheet: str | None, user_class: str | None = None
) -> np.ndarray:
    """Counts ``[links]``, NaN where there is none: one class's, or those of all traffic."""
    table, column = _counts(source, sheet)
    if user_class is None or is_total(user_class):
        table = _all_traffic(table, network)
    else:
        table = of_class(table, user_class)
    return _by_link(table, column, network, needed=False)


def counts_by_class(
    source: Source, network: Network, classes: Sequence[str], fitted: bool
) -> dict[str | None, np.ndarray]:
    """The counts of those ``classes`` that have any, and under None those of all traffic.

    Rows of another class are an error if the counts are to be ``fitted``, and else are left out.
    """
    table, column = _counts(source, None)
    rows = class_rows(table)
    found = {c: rows[name] for c in classes if (name := spelling_of(c, rows)) is not None}
    claimed = {spelling_of(c, rows) for c in found}
    totals = [name for name in rows if name not in claimed and _is_all(name)]
    others = [name for name in rows if name not in claimed and name not in totals]
    # One class alone may be all the traffic that there is in a run without classes.
    if not found and (_are_roads(others, network) or (not classes and len(rows) == 1)):
        return {None: _by_link(_all_traffic(table, network), column, network, needed=False)}
    if others:
        known = f"The classes are {listing(classes)}" if classes else "There are no user classes"
        message = f"has counts of the class {listing(others)}. {known}"
        if fitted:
            raise source.error(f"{message}. Add a --class of that name, or remove those rows.")
        source.warn(f"{message}, so those rows were left out.")
    masks: dict[str | None, np.ndarray] = {}
    if totals:
        masks[None] = np.any([rows[name] for name in totals], axis=0)
    masks.update(found.items())
    return {c: _by_link(table.take(mask), column, network, False) for c, mask in masks.items()}


def _counts(source: Source, sheet: str | None) -> tuple[Table, str]:
    """The table, and its column of counts."""
    if source.format == "tntp":
        return Tntp(source).flows(), "flow"
    table = read_table(source, COUNTS, sheet)
    unused = [name for name in table.unused if not _DESCRIPTIVE.fullmatch(bare(name))]
    if "volume_capacity" in table.unused:  # our own links.csv, whose time is no time of day
        unused = [name for name in unused if name != "time"]
    if len(ends := [table.names[end] for end in LINKS.keys if end in table]) == 1:
        unused += ends
    if unused and "count" in table:
        source.warn(
            f"the column {some([quoted(name) for name in unused], most=30)} was not used. Each "
            "count was taken as it stands: at full weight, for one direction of its link, and "
            "for the period of the trips. If that is wrong, convert the counts."
        )
    return table, "count"


def _is_all(name: str) -> bool:
    return not name or is_total(name)


def _are_roads(names: Sequence[str], network: Network) -> bool:
    types = {str(kind).casefold() for kind in set(network.link_type or ())}
    return all(name.casefold() in types or _ROAD_CLASS.fullmatch(name) for name in names)


def _all_traffic(table: Table, network: Network) -> Table:
    """The rows to read where no class was asked for."""
    rows = class_rows(table)
    if not (names := [name for name in rows if not _is_all(name)]):
        return table
    holds = f"its column {quoted(table.names['class'])} holds {listing(names)}"
    advice = "If those are user classes, name each with --class, or in Python with user_class=."
    if len(names) == len(rows) or _are_roads(names, network):
        table.source.warn(f"{holds}, but every row was read as all of a link's traffic. {advice}")
        return table
    table.source.warn(f"{holds}, and only the rows of all traffic were read. {advice}")
    return table.take(~np.any([rows[name] for name in names], axis=0))


def flows_in(source: Source, network: Network, sheet: str | None) -> np.ndarray:
    """Flows ``[links]``, which the file must give for every link."""
    source = source.at(file_in(source.path, "links.csv") or source.path)
    table = Tntp(source).flows() if source.format == "tntp" else read_table(source, FLOWS, sheet)
    flows = _by_link(_all_traffic(table, network), "flow", network, needed=True)
    if len(missing := np.flatnonzero(np.isnan(flows))):
        names = some([name_link(network, link) for link in missing[:5]], len(missing))
        source.fail(f"has no flow for {names}. It is truncated, or for another network.")
    return flows


def _by_link(table: Table, column: str, network: Network, needed: bool) -> np.ndarray:
    table.require(column)
    links = _links(table, network)
    table.fail_repeats(links, lambda row: name_link(network, links[row]))
    amounts = table.amounts(column, needed)
    if (blank := np.isnan(amounts)).any():
        table.source.warn(f"{table.names[column]} is blank on {table.places(blank)}: no count.")
    values = np.full(network.num_links, np.nan)
    values[links[links >= 0]] = amounts[links >= 0]
    return values


def _links(table: Table, network: Network) -> np.ndarray:
    """The link that each row is about, or -1."""
    has_ends = all(end in table for end in LINKS.keys)
    if not has_ends and "link_id" not in table:
        table.require("link_id", "from_node and to_node")
    if not has_ends:
        links = table.positions("link_id", Index(network.link_ids), "a link of the network")
        _warn_of_two_way(table, network, links)
        return links
    index = Index(network.node_ids)
    tail, head = (table.positions(end, index, "a node of the network") for end in LINKS.keys)
    if "link_id" not in table:
        return _by_ends(table, network, tail, head)
    links = table.positions("link_id", Index(network.link_ids), "a link of the network")
    differs = (network.tail.numpy()[links] != tail) | (network.head.numpy()[links] != head)
    table.fail(
        differs & (links >= 0) & (tail >= 0) & (head >= 0),
        lambda row: f"its nodes are not those of the network's {name_link(network, links[row])}.",
    )
    return links


def _warn_of_two_way(table: Table, network: Network, links: np.ndarray) -> None:
    """A count beside a two-way link's id may have been meant for both ways together."""
    named = [network.link_ids[link] for link in links[links >= 0]]
    others = set(network.link_ids).difference(named)
    if halves := [id for id in named if f"{id}:back" in others]:
        table.source.warn(
            f"link {some(halves)} is two-way, and its number was read as that of the way from "
            f"from_node to to_node. The other way is '{halves[0]}:back'."
        )


def _by_ends(table: Table, network: Network, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Parallel links are matched in order, but only if each of them has a row."""
    links, rows = _grouped(network.tail.numpy(), network.head.numpy()), _grouped(tail, head)
    found, choices = np.full(len(table), -1), np.zeros(len(table), dtype=int)
    for pair, places in rows.items():
        choices[places] = len(links[pair])
        if len(links[pair]) in (1, len(places)):
            found[places] = links[pair]

    def between(row: int) -> str:
        return f"from node {network.node_ids[tail[row]]} to node {network.node_ids[head[row]]}"

    table.fail((choices == 0) & (tail >= 0) & (head >= 0), lambda r: f"no link runs {between(r)}.")
    table.fail(
        (choices > 1) & (found < 0),
        lambda row: f"{choices[row]} links run {between(row)}. Say which in a column link_id.",
    )
    return found


def _grouped(tail: np.ndarray, head: np.ndarray) -> dict[tuple[int, int], list[int]]:
    """The places at which each pair of ends stands."""
    groups = defaultdict(list)
    for place, pair in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        groups[pair].append(place)
    return groups

"""Numbers by link: traffic counts, and flows.

A row names its link by its id, or by its two nodes. A count may be of one direction or of both
together, and of one user class or of all traffic. It becomes a *site*: one link or two, and the
number of vehicles on them.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ..analysis.validation import Sites
from ..errors import Message, Option, some
from ..network import Network, name_link
from .formats.tntp import Tntp
from .header import read_table
from .labels import BACK, Index, spelled
from .report import listing, quoted, some_quoted
from .source import Source, file_in
from .table import Table, class_rows, meaning_of, of_class, spelling_of
from .vocabulary import COUNTS, ENDS, FLOWS, bare, is_total

# The way that each column of counts is for. Each row says which that of a plain count is.
_WAY_OF_COLUMN = {"count_ab": "ab", "count_ba": "ba", "count_two_way": "both", "count": None}
# What a column "direction" may say, by its bare words. A compass point says nothing of the link.
_WORDS_FOR_WAY = {
    "both": "both bothways bothdirections twoway 2way abba bidirectional combined total",
    "ab": "ab forward oneway 1way",
    "ba": "ba back backward reverse",
}
_WAYS = {word: way for way, words in _WORDS_FOR_WAY.items() for word in words.split()}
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
    sites = sites_in(source, network, sheet, user_class)
    if sites.two_way.any():
        source.warn(
            f"two-way counts were divided between their two links: {sites.two_way.sum():,}. "
            "Each link has half, or what the other's own count leaves.",
            kind="assumed value",
        )
    return sites.by_link(network.num_links)


def sites_in(
    source: Source, network: Network, sheet: str | None = None, user_class: str | None = None
) -> Sites:
    """One class's counts, or those of all traffic."""
    table = _table_of_counts(source, sheet)
    if user_class is None or is_total(user_class):
        return _sites(_all_traffic(table, network), network)
    return _sites(of_class(table, user_class), network)


def sites_by_class(
    source: Source, network: Network, classes: Sequence[str] | None, fitted: bool
) -> dict[str | None, Sites]:
    """The counts of those ``classes`` that have any, and under None those of all traffic.

    Rows of another class are an error if the counts are to be ``fitted``, and else are left out.
    Without ``classes``, all that the file names are read.
    """
    table = _table_of_counts(source, None)
    rows = class_rows(table)
    if classes is None:
        classes = [name for name in rows if not _is_all(name) and not _are_roads([name], network)]
    spellings = {user_class: spelling_of(user_class, rows) for user_class in classes}
    found = {user_class: rows[name] for user_class, name in spellings.items() if name is not None}
    unclaimed = [name for name in rows if name not in spellings.values()]
    totals = [name for name in unclaimed if _is_all(name)]
    others = [name for name in unclaimed if not _is_all(name)]
    # One class alone may be all the traffic that there is in a run without classes.
    if not found and (_are_roads(others, network) or (not classes and len(rows) == 1)):
        return {None: _sites(_all_traffic(table, network), network)}
    if others:
        known = f"The classes are {listing(classes)}" if classes else "There are no user classes"
        text = f"has counts of the class {listing(others)}. {known}"
        if fitted:
            raise source.error(
                f"{text}. Add a ",
                Option("user_class"),
                " of that name, or remove those rows.",
                kind="unknown class",
            )
        source.warn(f"{text}, so those rows were left out.", kind="unknown class")
    masks: dict[str | None, np.ndarray] = {}
    if totals:
        masks[None] = np.any([rows[name] for name in totals], axis=0)
    masks.update(found.items())
    return {user_class: _sites(table.take(mask), network) for user_class, mask in masks.items()}


def flows_in(source: Source, network: Network, sheet: str | None) -> np.ndarray:
    """Flows ``[links]``, which the file must give for every link."""
    source = source.at(file_in(source.path, "links.csv") or source.path)
    table = Tntp(source).flows() if source.format == "tntp" else read_table(source, FLOWS, sheet)
    table = _all_traffic(table, network)
    table.require("flow")
    links = _links_of(table, network)
    _warn_of_halves(table, network, links)
    table.fail_repeats(links, lambda row: name_link(network, links[row]))
    flows = np.full(network.num_links, np.nan)
    flows[links[links >= 0]] = table.amounts("flow")[links >= 0]
    missing = np.flatnonzero(np.isnan(flows))
    if len(missing):
        names = some([name_link(network, link) for link in missing[:5]], len(missing))
        source.fail(
            f"has no flow for {names}. It is truncated, or for another network.",
            kind="missing links",
        )
    return flows


# From a table to sites


def _table_of_counts(source: Source, sheet: str | None) -> Table:
    if source.format == "tntp":
        table = Tntp(source).flows()
        table.columns["count"] = table.columns.pop("flow")
        table.names["count"] = table.names.pop("flow")
        return table
    table = read_table(source, COUNTS, sheet)
    if not any(column in table for column in _WAY_OF_COLUMN):
        table.require("count")
    if any(word and bare(word) not in _WAYS for word in _words(table, "direction")):
        table.unused[table.names["direction"]] = table.columns["direction"]
    table.note_columns()
    unused = [name for name in table.unused if not _DESCRIPTIVE.fullmatch(bare(name))]
    if "volume_capacity" in table.unused:  # our own links.csv, whose time is no time of day
        unused = [name for name in unused if name != "time"]
    ends = [table.names[end] for end in ENDS if end in table]
    if len(ends) == 1:  # one node alone names no link
        unused += ends
    if unused:
        source.warn(
            f"the column {some_quoted(unused)} was not used. Each count was taken as it stands: at "
            "full weight, for the period of the trips, and for one direction unless it is marked "
            "two-way. If that is wrong, convert the counts.",
            kind="unused column",
        )
    return table


def _sites(table: Table, network: Network) -> Sites:
    source = table.source
    columns = [column for column in _WAY_OF_COLUMN if column in table]
    amounts = np.stack([table.amounts(column, needed=False) for column in columns], axis=1)
    if (blank := np.isnan(amounts).all(1)).any():
        source.warn(
            f"{table.names[columns[0]]} is blank on {table.places(blank)}: no count.",
            kind="rows left out",
        )
    stated = _stated_ways(table)
    named = _links_of(table, network, lenient=True, either_way=stated == "both")
    if "count_ab" in table or "count_ba" in table:  # a plain count beside them is their sum
        stated = np.where(stated == "", "both", stated)
    elif "count" in table:
        _warn_of_halves(table, network, np.where(stated == "", named, -1))

    # From here on there is a row for each count.
    rows, places = np.nonzero(~np.isnan(amounts) & (named >= 0)[:, None])
    table = table.take(rows)
    links = named[rows]
    counts = amounts[rows, places]
    cells = zip(rows, places, strict=True)
    ways = np.array([_WAY_OF_COLUMN[columns[place]] or stated[row] for row, place in cells], str)
    back = ways == "ba"
    both = ways == "both"
    opposite = _opposites(table, network, np.where(back | both, links, -1))
    if (alone := both & (opposite < 0)).any():
        source.warn(
            f"the two-way count on {table.places(alone)} is of a link with no way back, and was "
            "set against that link alone.",
            kind="guessed direction",
        )
    if (lost := back & (opposite < 0) & (counts > 0)).any():
        source.warn(
            f"the link on {table.places(lost)} has no way back: no count for that.",
            kind="rows left out",
        )
    pairs = np.stack([np.where(back, opposite, links), np.where(both, opposite, -1)], axis=1)
    kept = pairs[:, 0] >= 0
    keys = pairs.max(1) * (network.num_links + 1) + pairs.min(1) + 1  # the same in either order
    table.fail_repeats(np.where(kept, keys, -1), lambda row: name_link(network, pairs[row, 0]))
    return Sites(pairs[kept], counts[kept], _screenlines(table.take(kept)))


def _stated_ways(table: Table) -> np.ndarray:
    """For each row "ab", "ba" or "both", or "" if it does not say."""

    def way(two_way: bool | None, direction: str) -> str:
        if two_way:
            return "both"
        return _WAYS.get(bare(direction), "" if two_way is None else "ab")

    return np.array(list(map(way, table.flags("two_way"), _words(table, "direction"))))


def _screenlines(table: Table) -> tuple[tuple[Hashable, ...], ...]:
    """Each row's screenlines, which a semicolon separates. Letter case does not count."""
    spellings: dict[Hashable, Hashable] = {}
    rows = []
    for text in _words(table, "screenline"):
        names = [name for name in map(spelled, text.split(";")) if name not in (None, 0)]
        rows.append(tuple(dict.fromkeys(spellings.setdefault(meaning_of(n), n) for n in names)))
    return tuple(rows)


def _words(table: Table, column: str) -> list[str]:
    return ["" if word is None else str(word) for word in table.ids(column, needed=False)]


# User classes


def _all_traffic(table: Table, network: Network) -> Table:
    """The rows to read where no class was asked for."""
    rows = class_rows(table)
    names = [name for name in rows if not _is_all(name)]
    if not names:
        return table
    holds = f"its column {quoted(table.names['class'])} holds {listing(names)}"
    advice = Message("If those are user classes, name each with ", Option("user_class"), ".")
    if len(names) == len(rows) or _are_roads(names, network):
        text = f"{holds}, but every row was read as all of a link's traffic. "
        table.source.warn(text, advice, kind="assumed class")
        return table
    text = f"{holds}, and only the rows of all traffic were read. "
    table.source.warn(text, advice, kind="assumed class")
    return table.take(~np.any([rows[name] for name in names], axis=0))


def _is_all(name: str) -> bool:
    return not name or is_total(name)


def _are_roads(names: Sequence[str], network: Network) -> bool:
    types = {str(link_type).casefold() for link_type in set(network.link_type or ())}
    return all(name.casefold() in types or _ROAD_CLASS.fullmatch(name) for name in names)


# Which link each row is about


def _links_of(
    table: Table, network: Network, lenient: bool = False, either_way: np.ndarray | bool = False
) -> np.ndarray:
    """The link of each row, or -1.

    A row of an unknown link is an error, unless ``lenient``: a scheme may have removed the link.
    The nodes of the rows in the mask ``either_way`` may stand in either order.
    """
    if not _has_ends(table) and "link_id" not in table:
        table.require("link_id", "from_node and to_node")
    if lenient:
        links, unknown = _find_links(table, network, either_way, strict=False)
        if not unknown.any():
            return links
        if (links >= 0).any():  # else the file is for another network
            table.source.warn(
                f"the network has no link {some(_link_names(table.take(unknown)))}, so "
                f"{table.places(unknown)} could not be used.",
                kind="rows left out",
            )
            return links
    links, _ = _find_links(table, network, either_way, strict=True)
    return links


def _find_links(
    table: Table, network: Network, either_way: np.ndarray | bool, strict: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The links, and a mask of the rows that name none. Those are errors if ``strict``."""

    def places(column: str, ids: Sequence[Hashable], what: str) -> np.ndarray:
        return table.positions(column, Index(ids), f"{what} of the network" if strict else None)

    if not _has_ends(table):
        links = places("link_id", network.link_ids, "a link")
        return links, links < 0
    tail = places("from_node", network.node_ids, "a node")
    head = places("to_node", network.node_ids, "a node")
    if "link_id" not in table:
        return _links_by_ends(table, network, tail, head, either_way, strict)
    links = places("link_id", network.link_ids, "a link")
    start = network.tail.numpy()[links]
    end = network.head.numpy()[links]
    fits = ((start == tail) & (end == head)) | (either_way & (start == head) & (end == tail))
    known = (tail >= 0) & (head >= 0)
    table.fail(
        ~fits & (links >= 0) & known,
        lambda row: f"its nodes are not those of the network's {name_link(network, links[row])}.",
        kind="contradiction",
    )
    links = np.where(known, links, -1)
    return links, links < 0


def _links_by_ends(
    table: Table,
    network: Network,
    tail: np.ndarray,
    head: np.ndarray,
    either_way: np.ndarray | bool,
    strict: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Parallel links are matched in order, but only if each of them has a row."""
    links = _by_pair(network.tail.numpy(), network.head.numpy())
    turned = either_way & np.array([pair not in links for pair in zip(tail, head, strict=True)])
    tail, head = np.where(turned, head, tail), np.where(turned, tail, head)
    found = np.full(len(table), -1)
    choices = np.zeros(len(table), dtype=int)
    for pair, rows in _by_pair(tail, head).items():
        choices[rows] = len(links[pair])
        if len(links[pair]) in (1, len(rows)):
            found[rows] = links[pair]

    def between(row: int) -> str:
        return f"from node {network.node_ids[tail[row]]} to node {network.node_ids[head[row]]}"

    if strict:
        absent = (choices == 0) & (tail >= 0) & (head >= 0)
        table.fail(absent, lambda row: f"no link runs {between(row)}.", kind="unknown id")
    table.fail(
        (choices > 1) & (found < 0),
        lambda row: f"{choices[row]} links run {between(row)}. Say which in a column link_id.",
        kind="several choices",
    )
    return found, choices == 0


def _opposites(table: Table, network: Network, links: np.ndarray) -> np.ndarray:
    """For each row's link, the one that runs the other way. It is -1 if there is none."""
    tail, head = network.tail.numpy(), network.head.numpy()
    between = _by_pair(tail, head)

    def road(link: int) -> str:
        return str(network.link_ids[link]).removesuffix(BACK)

    found = np.full(len(links), -1)
    choices = np.zeros(len(links), dtype=int)
    for row in np.flatnonzero(links >= 0):
        link = links[row]
        others = [other for other in between[head[link], tail[link]] if other != link]
        others = [other for other in others if road(other) == road(link)] or others
        choices[row] = len(others)
        if others:
            found[row] = others[0]
    table.fail(
        choices > 1,
        lambda row: (
            f"{choices[row]} links run the other way from {name_link(network, links[row])}. "
            "Give a count for each direction."
        ),
        kind="several choices",
    )
    return found


def _warn_of_halves(table: Table, network: Network, links: np.ndarray) -> None:
    """A number beside a two-way link's id may have been meant for both ways together."""
    if _has_ends(table):
        return
    named = [network.link_ids[link] for link in links[links >= 0]]
    others = set(network.link_ids).difference(named)
    if halves := [id for id in named if f"{id}{BACK}" in others]:
        table.source.warn(
            f"link {some(halves)} is two-way, and its number was read as that of the way from "
            f"from_node to to_node. The other way is '{halves[0]}{BACK}'. A column two_way marks "
            "counts of both together.",
            kind="guessed direction",
        )


def _has_ends(table: Table) -> bool:
    return all(end in table for end in ENDS)


def _link_names(table: Table) -> list[Hashable]:
    if "link_id" in table:
        return table.ids("link_id")
    ends = zip(table.ids("from_node"), table.ids("to_node"), strict=True)
    return [f"{tail} -> {head}" for tail, head in ends]


def _by_pair(tail: np.ndarray, head: np.ndarray) -> dict[tuple[int, int], list[int]]:
    """The places at which each pair of ends stands. Any other pair gives an empty list."""
    groups = defaultdict(list)
    for place, pair in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        groups[pair].append(place)
    return groups

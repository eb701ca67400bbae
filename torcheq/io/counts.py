"""Numbers by link: traffic counts, and flows.

A row names its link by its id, or by its two nodes. A count is of vehicles: of one user class or of
all traffic, in the period of the trips or in a day. It becomes a *site*: one link, both directions
of a road, or all the links of a station.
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
from .labels import BACK, Index, loosely, spelled
from .matrices import MULTIPLIES
from .report import listing, quoted
from .source import Source, file_in
from .table import Table, class_rows, meaning_of, of_class, spelling_of
from .vocabulary import COUNTS, DAILY, ENDS, FLOWS, Layout, bare, is_total, words_in

# The way that each column of counts is for. Each row says which that of a plain count is.
_WAY_OF_COLUMN = {"count_ab": "ab", "count_ba": "ba", "count_two_way": "both", "count": None}
# What a column "direction" may say, by its bare words. A compass point says nothing of the link.
_WORDS_FOR_WAY = {
    "both": "both bothways bothdirections twoway 2way abba bidirectional combined total",
    "ab": "ab forward oneway 1way",
    "ba": "ba back backward reverse",
}
_WAYS = {word: way for way, words in _WORDS_FOR_WAY.items() for word in words.split()}
_COMPASS = re.compile(r"(north|south|[ns])?(east|west|[ew])?(bound|b)?(?<!^b)|(in|out)(bound)?")


def counts_in(
    source: Source, network: Network, sheet: str | None, user_class: str | None = None
) -> np.ndarray:
    """Counts ``[links]``, NaN where there is none: one class's, or those of all traffic."""
    sites = _sites(_of_class(_table(source, COUNTS, sheet), user_class), network)
    if sites.two_way.any():
        text = f"counts that are of several links together: {sites.two_way.sum():,}. Give each link"
        source.doubt(f"{text} its own, or divide them evenly", waiver="sums")
    return sites.by_link(network.num_links)


def sites_by_class(
    source: Source, network: Network, classes: Sequence[str] | None, fitted: bool
) -> dict[str | None, Sites]:
    """The counts of those ``classes`` that have any, and under None those of all traffic.

    Rows of another class are an error if the counts are to be ``fitted``, or if no others are left.
    Without ``classes``, all that the file names are read.
    """
    table = _table(source, COUNTS, None)
    rows = class_rows(table) or {"": np.ones(len(table), dtype=bool)}
    names = [name for name in rows if name and not is_total(name)]
    spellings = {name: spelling_of(name, names) for name in (names if classes is None else classes)}
    masks: dict[str | None, np.ndarray] = {}
    if len(names) < len(rows):
        masks[None] = np.any([rows[name] for name in rows if name not in names], axis=0)
    masks |= {user_class: rows[name] for user_class, name in spellings.items() if name}
    if others := [name for name in names if name not in spellings.values()]:
        known = f"The classes are {listing(classes)}" if classes else "There are no user classes"
        text = f"has counts of the class {listing(others)}. {known}"
        if fitted or not masks:
            advice = ". Add a ", Option("user_class"), " of that name, or read all rows alike"
            source.doubt(text, *advice, waiver=table.names["class"], kind="unknown class")
        else:
            source.warn(f"{text}, so those rows were left out.", kind="unknown class")
    return {user_class: _sites(table.take(mask), network) for user_class, mask in masks.items()}


def flows_in(source: Source, network: Network, sheet: str | None) -> np.ndarray:
    """Flows ``[links]``, which the file must give for every link."""
    source = source.inside(file_in(source.path, "links.csv"))
    table = _of_class(_table(source, FLOWS, sheet), None)
    links = _links_of(table, network)
    table.fail_repeats(links, lambda row: name_link(network, links[row]))
    flows = np.full(network.num_links, np.nan)
    flows[links[links >= 0]] = table.amounts("flow")[links >= 0]
    missing = np.flatnonzero(np.isnan(flows))
    if len(missing):
        names = some([name_link(network, link) for link in missing[:5]], len(missing))
        text = f"has no flow for {names}. It is truncated, or for another network."
        source.fail(text, kind="missing links")
    return flows


# From a table to sites


def _table(source: Source, layout: Layout, sheet: str | None) -> Table:
    is_tntp = source.format == "tntp"
    table = Tntp(source).flows(layout) if is_tntp else read_table(source, layout, sheet)
    if not layout.describes(table.columns):
        table.require(layout.telling[0])
    table.note_columns(lambda words: layout is COUNTS and MULTIPLIES(words))
    return table


def _of_class(table: Table, user_class: str | None) -> Table:
    """The rows of one class, or else those of all traffic, whose class is blank or ``all``."""
    if user_class is not None and not is_total(user_class):
        return of_class(table, user_class)
    rows = class_rows(table)
    names = [name for name in rows if name and not is_total(name)]
    if names and (user_class is None or len(names) == len(rows)):
        column = table.names["class"]
        text = f"its column {quoted(column)} holds {listing(names)}. Choose rows with "
        advice = Message(Option("user_class"), ", or take each for all of its link's traffic")
        table.source.doubt(text, advice, waiver=column, kind="unknown class")
    if len(names) in (0, len(rows)):
        return table
    return table.take(~np.any([rows[name] for name in names], axis=0))


def _counts(table: Table, columns: list[str]) -> np.ndarray:
    """The numbers ``[rows, columns]``, NaN where nothing was counted."""
    source = table.source
    counts = np.stack([table.amounts(column, needed=False) for column in columns], axis=1)
    for column in columns:
        if re.search(r"\bpc[eu]s?\b", words_in(name := table.names[column])):
            text = f"{quoted(name)} is in passenger cars, but counts are set against vehicles."
            source.doubt(text, " Convert it, or take it as it stands", waiver="pcu")
    largest = np.fmax.reduce(counts, axis=1)
    zeros = np.sum(largest == 0)
    in_doubt = source.zeros_are is None and zeros > np.sum(largest > 0)
    if in_doubt:
        text = f"most of its counts are 0: {zeros:,}. Say whether that means not counted: "
        source.fail(text, *source.zeros_options, kind="zeros")
    if in_doubt or source.zeros_are == "missing":
        counts[counts == 0] = np.nan
    if (blank := np.isnan(counts).all(1)).any():
        source.assume("rows without a count", f"left out: {blank.sum():,}")
    return counts


def _sites(table: Table, network: Network) -> Sites:
    source = table.source
    columns = [column for column in _WAY_OF_COLUMN if column in table]
    daily = any(DAILY.search(words_in(table.names[column])) for column in columns)
    amounts = _counts(table, columns)
    counted = ~np.isnan(amounts).all(1)
    if not counted.any():
        raise source.error("has no counts.")
    table, amounts = table.take(counted), amounts[counted]
    stated = _stated_ways(table)
    named = _links_of(table, network, lenient=True, either_way=stated == "both")
    if "count_ab" in table or "count_ba" in table:  # a plain count beside them is their sum
        stated = np.where(stated == "", "both", stated)
    elif "count" in table:
        _doubt_halves(table, network, named[(named >= 0) & (stated == "")])

    # From here on there is a row for each count.
    rows, places = np.nonzero(~np.isnan(amounts) & (named >= 0)[:, None])
    table, links, counts = table.take(rows), named[rows], amounts[rows, places]
    cells = zip(rows, places, strict=True)
    ways = np.array([_WAY_OF_COLUMN[columns[place]] or stated[row] for row, place in cells], str)
    back, both = ways == "ba", ways == "both"
    opposite = _opposites(table, network, np.where(back | both, links, -1))
    stations = _stations(table, counts, ways)
    is_single = np.bincount(stations)[stations] == 1
    if (alone := (both & is_single | back) & (opposite < 0) & (counts > 0)).any():
        text = f"the link on {table.places(alone)} has no way back. If that runs apart, give it a"
        advice = " row of the same station. If there is none, count the link alone"
        source.doubt(text, advice, waiver="one-way")
    members: dict[int, dict[int, None]] = defaultdict(dict)
    for row, station in enumerate(stations.tolist()):
        own = [opposite[row]] if back[row] else [links[row], opposite[row]]
        members[station] |= dict.fromkeys(link for link in own if link >= 0)
    kept = np.array([row for row in members if members[row]], dtype=int)
    if (unknown := np.sum(named < 0)) and source.report.ok:
        source.assume("counts of unknown links", f"left out: {unknown:,}")
    if not len(kept) and source.report.ok:
        raise source.error("has no count of any link of the network.")
    sites = np.full((len(kept), max([2, *map(len, members.values())])), -1)
    for site, row in zip(sites, kept, strict=True):
        site[: len(members[row])] = list(members[row])
    table = table.take(kept)
    keys = np.unique(np.sort(sites), axis=0, return_inverse=True)[1].ravel()
    table.fail_repeats(keys, lambda site: name_link(network, sites[site, 0]))
    return Sites(sites, counts[kept], _screenlines(table), daily)


def _stations(table: Table, counts: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """For each row, the first of its site. A station may give its total on each of its links."""
    firsts: dict[Hashable, int] = {}
    keys = zip(table.ids("station", needed=False), counts, ways, strict=True)
    stations = np.arange(len(table))
    for row, (id, count, way) in enumerate(keys):
        if id:
            stations[row] = firsts.setdefault((loosely(id), count, way), row)
    again = (stations != np.arange(len(table))) & (counts > 0)
    if again.any() and "station" not in table.source.chosen:
        name = table.names["station"]
        table.source.doubt(
            f"links with one {name} have the same count, as on {table.places(again)}. If that is "
            "their total, say ",
            table.source.column_option("station", name),
            ". If it is each link's own",
            waiver=name,
        )
    return stations


def _stated_ways(table: Table) -> np.ndarray:
    """For each row "ab", "ba" or "both", or "" if it does not say."""
    words = [bare(word) for word in _words(table, "direction")]
    if odd := [word for word in words if word not in _WAYS and not _COMPASS.fullmatch(word)]:
        name = table.names["direction"]
        text = f"its column {quoted(name)} holds {quoted(odd[0])}."
        table.source.doubt(text, " Write AB, BA or both, or do without", waiver=name)
    by_flag = {None: "", False: "ab"}
    flags = zip(table.flags("two_way"), words, strict=True)
    return np.array(["both" if both else _WAYS.get(word, by_flag[both]) for both, word in flags])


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


# Which link each row is about


def _links_of(
    table: Table, network: Network, lenient: bool = False, either_way: np.ndarray | bool = False
) -> np.ndarray:
    """The link of each row, or -1.

    A row of an unknown link is an error. If ``lenient``, the user may waive that, since a scheme
    may have removed the link. The nodes of the rows in the mask ``either_way`` may be swapped.
    """
    strict = not (lenient and table.source.ignores("unknown-links"))
    advice = Message(". ", Option("ignore", ["unknown-links"]), " leaves it out") if lenient else ""

    def places(column: str, ids: Sequence[Hashable], what: str) -> np.ndarray:
        among = Message(f"{what} of the network", advice)
        return table.positions(column, Index(ids), among if strict else None)

    if not _has_ends(table):
        table.require("link_id")
        return places("link_id", network.link_ids, "a link")
    tail = places("from_node", network.node_ids, "a node")
    head = places("to_node", network.node_ids, "a node")
    between = _by_pair(network.tail.numpy(), network.head.numpy())
    is_absent = np.array([pair not in between for pair in zip(tail, head, strict=True)])
    tail, head = np.where(either_way & is_absent, [head, tail], [tail, head])
    known = (tail >= 0) & (head >= 0)
    if "link_id" in table:
        found = np.where(known, places("link_id", network.link_ids, "a link"), -1)
        ends = np.stack([network.tail.numpy()[found], network.head.numpy()[found]])
        fits = (ends == [tail, head]).all(0) | either_way & (ends == [head, tail]).all(0)
        table.fail(
            ~fits & (found >= 0),
            lambda at: f"its nodes are not those of the network's {name_link(network, found[at])}.",
            kind="contradiction",
        )
        return found
    found = np.full(len(table), -1)
    faults: dict[int, Message] = {}
    for (start, end), rows in _by_pair(tail, head).items():
        links = between[start, end]
        way = f"from node {network.node_ids[start]} to node {network.node_ids[end]}"
        if len(links) in (1, len(rows)):  # parallel links go in order, if each has a row
            found[rows] = links
        elif links:
            text = f"{len(links)} links run {way}. Say which in a column link_id."
            faults |= dict.fromkeys(rows, Message(text, kind="several choices"))
        elif strict and known[rows[0]]:
            fault = Message(f"no link runs {way}", advice, ".", kind="unknown id")
            faults |= dict.fromkeys(rows, fault)
    table.fail_each(faults.items())
    return found


def _opposites(table: Table, network: Network, links: np.ndarray) -> np.ndarray:
    """For each row's link, the one that runs the other way. It is -1 if there is none."""
    tail, head = network.tail.numpy(), network.head.numpy()
    between = _by_pair(tail, head)

    def road(link: int) -> str:
        return str(network.link_ids[link]).removesuffix(BACK)

    found = np.full(len(links), -1)
    faults = []
    for row in np.flatnonzero(links >= 0).tolist():
        link = links[row]
        others = [other for other in between[head[link], tail[link]] if other != link]
        others = [other for other in others if road(other) == road(link)] or others or [-1]
        found[row] = others[0]
        if len(others) > 1:
            text = f"{len(others)} links run the other way from {name_link(network, link)}."
            faults.append((row, f"{text} Give a count for each direction."))
    table.fail_each(faults, kind="several choices")
    return found


def _doubt_halves(table: Table, network: Network, links: np.ndarray) -> None:
    """A number beside a two-way link's id may be meant for one way, or for both together."""
    named = [] if _has_ends(table) else [network.link_ids[link] for link in links]
    others = set(network.link_ids).difference(named)
    if halves := [id for id in named if f"{id}{BACK}" in others]:
        table.source.doubt(
            f"link {some(halves)} is two-way. If the counts are of both ways together, say ",
            table.source.column_option("count_two_way", table.names["count"]),
            ". If they are from from_node to to_node",
            waiver="way-back",
        )


def _has_ends(table: Table) -> bool:
    return all(end in table for end in ENDS)


def _by_pair(tail: np.ndarray, head: np.ndarray) -> dict[tuple[int, int], list[int]]:
    """The places at which each pair of ends stands. Any other pair gives an empty list."""
    groups = defaultdict(list)
    for place, pair in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        groups[pair].append(place)
    return groups

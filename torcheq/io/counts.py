"""Traffic counts, and a flow for each link."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np

from ..analysis.validation import Sites
from ..errors import some
from ..network import Network, name_link
from .labels import spelled
from .link_rows import links_of, opposites, warn_of_halves
from .report import quoted
from .source import Source, file_in
from .tables.classes import class_rows, listing, meaning_of, of_class, spelling_of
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
# What a column "direction" may say, by its bare words. A compass point says nothing of the link.
_WAYS = dict.fromkeys(["both", "bothways", "bothdirections", "twoway", "2way", "abba"], "both")
_WAYS |= dict.fromkeys(["bidirectional", "combined", "total"], "both")
_WAYS |= dict.fromkeys(["ab", "forward", "oneway", "1way"], "ab")
_WAYS |= dict.fromkeys(["ba", "back", "backward", "reverse"], "ba")
_COLUMNS = {"count_ab": "ab", "count_ba": "ba", "count_two_way": "both", "count": None}


def counts_in(
    source: Source, network: Network, sheet: str | None, user_class: str | None = None
) -> np.ndarray:
    """Counts ``[links]``, NaN where there is none: one class's, or those of all traffic."""
    sites = sites_in(source, network, sheet, user_class)
    if sites.two_way.any():
        source.warn(
            f"two-way counts were divided between their two links: {sites.two_way.sum():,}. "
            "Each link has half, or what the other's own count leaves."
        )
    return sites.by_link(network.num_links)


def sites_in(
    source: Source, network: Network, sheet: str | None = None, user_class: str | None = None
) -> Sites:
    """One class's counts, or those of all traffic."""
    table = _counts(source, sheet)
    if user_class is None or is_total(user_class):
        return _sites(_all_traffic(table, network), network)
    return _sites(of_class(table, user_class), network)


def sites_by_class(
    source: Source, network: Network, classes: Sequence[str] | None, fitted: bool
) -> dict[str | None, Sites]:
    """The counts of those ``classes`` that have any, and under None those of all traffic.

    Rows of another class are an error if the counts are to be ``fitted``, and else are left out.
    None stands for all the classes that the file names.
    """
    table = _counts(source, None)
    rows = class_rows(table)
    if classes is None:
        classes = [name for name in rows if not _is_all(name) and not _are_roads([name], network)]
    found = {c: rows[name] for c in classes if (name := spelling_of(c, rows)) is not None}
    claimed = {spelling_of(c, rows) for c in found}
    totals = [name for name in rows if name not in claimed and _is_all(name)]
    others = [name for name in rows if name not in claimed and name not in totals]
    # One class alone may be all the traffic that there is in a run without classes.
    if not found and (_are_roads(others, network) or (not classes and len(rows) == 1)):
        return {None: _sites(_all_traffic(table, network), network)}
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
    return {c: _sites(table.take(mask), network) for c, mask in masks.items()}


def _counts(source: Source, sheet: str | None) -> Table:
    if source.format == "tntp":
        table = Tntp(source).flows()
        table.columns["count"], table.names["count"] = table.columns.pop("flow"), "flow"
        del table.names["flow"]
        return table
    table = read_table(source, COUNTS, sheet)
    if not any(column in table for column in _COLUMNS):
        table.require("count")
    if "direction" in table and not all(bare(w) in _WAYS for w in _words(table, "direction") if w):
        table.unused.append(table.names["direction"])
    table.note_unused()
    unused = [name for name in table.unused if not _DESCRIPTIVE.fullmatch(bare(name))]
    if "volume_capacity" in table.unused:  # our own links.csv, whose time is no time of day
        unused = [name for name in unused if name != "time"]
    if len(ends := [table.names[end] for end in LINKS.keys if end in table]) == 1:
        unused += ends
    if unused:
        source.warn(
            f"the column {some([quoted(name) for name in unused], most=30)} was not used. Each "
            "count was taken as it stands: at full weight, for the period of the trips, and for "
            "one direction unless it is marked two-way. If that is wrong, convert the counts."
        )
    return table


def _words(table: Table, column: str) -> list[str]:
    return ["" if word is None else str(word) for word in table.ids(column, needed=False)]


def _sites(table: Table, network: Network) -> Sites:
    columns = [column for column in _COLUMNS if column in table]
    amounts = np.stack([table.amounts(column, needed=False) for column in columns], 1)
    if (blank := np.isnan(amounts).all(1)).any():
        table.source.warn(f"{table.names[columns[0]]} is blank on {table.places(blank)}: no count.")
    stated = np.array(
        [
            "both" if flag else _WAYS.get(bare(word), "" if flag is None else "ab")
            for flag, word in zip(table.flags("two_way"), _words(table, "direction"), strict=True)
        ]
    )
    named = links_of(table, network, lenient=True, either_way=stated == "both")
    if "count_ab" in table or "count_ba" in table:  # a plain count beside them is their sum
        stated = np.where(stated == "", "both", stated)
    elif "count" in table:
        warn_of_halves(table, network, np.where(stated == "", named, -1))
    # From here on there is a row for each count.
    rows, places = np.nonzero(~np.isnan(amounts) & (named >= 0)[:, None])
    ways = np.array([_COLUMNS[columns[p]] or stated[r] for r, p in zip(rows, places, strict=True)])
    table, links = table.take(rows), named[rows]
    back, both = np.isin(ways, ["ba"]), np.isin(ways, ["both"])
    other = opposites(table, network, np.where(back | both, links, -1))
    counts = amounts[rows, places]
    if (alone := both & (other < 0)).any():
        table.source.warn(
            f"the two-way count on {table.places(alone)} is of a link with no way back, and was "
            "set against that link alone."
        )
    if (lost := back & (other < 0) & (counts > 0)).any():
        table.source.warn(f"the link on {table.places(lost)} has no way back: no count for that.")
    pairs = np.stack([np.where(back, other, links), np.where(both, other, -1)], 1)
    kept = pairs[:, 0] >= 0
    keys = pairs.max(1) * (network.num_links + 1) + pairs.min(1) + 1
    table.fail_repeats(np.where(kept, keys, -1), lambda row: name_link(network, pairs[row, 0]))
    return Sites(pairs[kept], counts[kept], _screenlines(table.take(kept)))


def _screenlines(table: Table) -> tuple[tuple[Hashable, ...], ...]:
    """Each row's screenlines, which a semicolon separates. Letter case does not count."""
    spellings: dict[Hashable, Hashable] = {}
    cells = (map(spelled, text.split(";")) for text in _words(table, "screenline"))
    return tuple(
        tuple({spellings.setdefault(meaning_of(n), n): None for n in names if n not in (None, 0)})
        for names in cells
    )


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
    table = _all_traffic(table, network)
    table.require("flow")
    links = links_of(table, network)
    warn_of_halves(table, network, links)
    table.fail_repeats(links, lambda row: name_link(network, links[row]))
    flows = np.full(network.num_links, np.nan)
    flows[links[links >= 0]] = table.amounts("flow")[links >= 0]
    if len(missing := np.flatnonzero(np.isnan(flows))):
        names = some([name_link(network, link) for link in missing[:5]], len(missing))
        source.fail(f"has no flow for {names}. It is truncated, or for another network.")
    return flows

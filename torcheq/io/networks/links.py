"""From a table of links, in any format, to a network that has no zones yet.

A two-way row becomes two links, and those that are closed are left out. A cell that will not do is
reported and replaced by a harmless value, so that one reading finds every fault.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from itertools import compress
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch

from ...delays import BPR
from ...errors import Message, Option
from ...network import Network, link_faults, name_link
from ...network.network import Features
from ...network.uses import Uses, is_off_road
from ..labels import Index, label, loosely, ordered
from ..numbers import is_blank
from ..report import quoted, some_quoted
from ..table import Table
from ..vocabulary import CAPACITIES, ENDS, LINKS, WAYS, bare, is_connector
from .allowed_uses import allowed_uses
from .directions import row_for_each, ways_of
from .link_values import link_values, road_types, unit_of
from .options import NetworkOptions
from .shapes import shape_features, with_lengths, with_shapes

T = TypeVar("T")
# The links of the file that are not in the network, by id, each with its ends. Turns may name them.
LeftOut: TypeAlias = dict[Hashable, tuple[Hashable, Hashable]]

# Words in the name of an unread column that may change the answer, unless the user has had a say on
# the column of ours that they stand under.
_WEIGHTY = {
    "toll": r"toll|price|\b(fees?|charges?|costs?)\b",
    "capacity": r"\bcap(\d|am|pm|md|nt)|cap\b|capacity",
    "alpha": r"alpha|^[ab]$|\bcoef",
    "beta": r"beta|\bpower\b|exponent",
    "direction": r"^dir(ection)?$|\b(one|two) ?way|reversible|bidir|both ?(way|dir)",
    "closed": r"clos(ed|ure)|\b(open|active|enabled|disabled|status|blocked|built)\b"
    r"|in ?service|(ex|in)clude|delete|remove|proposed|planned",
    "allowed_uses": r"\b(access|hov\d?|bans?|banned|trucks?|modes?)\b|prohibit|restrict|allow"
    r"|only\b|\bno ?(car|auto|tr(uc)?k|hgv)|^uses?( ?class)?$",
    "": r"\b(vdf|bpr|phf|plf)|penalt|delay|impedance|^r (cap|tsys|v0)",
}
_ONLY_DESCRIBES = re.compile(r"(ref|obs) |vdf (length|free speed|gamma|mu)|volume capacity")


def unzoned_network(
    table: Table, node_ids: Sequence[Hashable], options: NetworkOptions
) -> tuple[Network, LeftOut]:
    """The links in the table's order, followed by the way back of each two-way link."""
    table = _with_kept_columns(table, options.keep)
    note_link_columns(table, options)
    index = Index(node_ids)
    ends = np.stack([table.positions(end, index, "in the table of nodes") for end in ENDS])
    if not node_ids:
        raise table.source.error("has no nodes.")

    # From here on there is a row for each link.
    rows, backward, link_ids = ways_of(table, ends[0], ends[1], options.columns)
    table = row_for_each(with_shapes(table), rows, backward)
    # An unknown node has been reported, and any other will do for checking the rest.
    tail, head = np.where(backward, ends[::-1, rows], ends[:, rows]).clip(min=0)
    uses = allowed_uses(table, options)
    if options.dialect != "tntp":
        table = _without_placeholders(table)
    kept = ~_closed(table, uses, options)
    left_out = {link_ids[k]: (node_ids[tail[k]], node_ids[head[k]]) for k in np.flatnonzero(~kept)}
    table = with_lengths(table.take(kept), options)

    values, time_unit = link_values(table, options)
    if options.toll_factor is None and values["toll"].any():
        text = f"has tolls on {table.places(values['toll'] != 0)}. Give "
        table.source.fail(
            text, Option("toll_factor"), ", the time that a toll of 1 is worth, or 0."
        )
    points, first_point = shape_features(table, backward[kept])
    numbers = [table.numbers(f"kept {k}", needed=False) for k in range(len(options.keep))]
    tensors: dict[str, Any] = {name: torch.from_numpy(column) for name, column in values.items()}
    network = Network(
        tail=torch.from_numpy(tail[kept]),
        head=torch.from_numpy(head[kept]),
        zone_nodes=torch.from_numpy(np.arange(0)),
        closed=torch.from_numpy(np.zeros(len(node_ids), dtype=bool)),
        node_ids=tuple(node_ids),
        zone_ids=(),
        link_ids=tuple(compress(link_ids, kept)),
        toll_factor=1.0 if options.toll_factor is None else options.toll_factor,
        distance_factor=0.0 if options.distance_factor is None else options.distance_factor,
        delay=BPR() if options.delay is None else options.delay,
        link_type=_if_any(link_types(table)),
        allowed_uses=_if_any(list(compress(uses, kept))),
        _features=Features(
            names=_if_any([_link_name(cell) for cell in table.columns.get("name", ())]),
            crs=options.crs,
            length_unit=unit_of(table, options, "length_unit"),
            time_unit=time_unit,
            period_hours=options.hours,
            column_names=tuple(options.keep),
            columns=np.nan_to_num(np.stack(numbers, axis=1), posinf=np.inf) if numbers else None,
            points=points,
            first_point=first_point,
        ),
        **tensors,
    )
    faults = link_faults(network)
    table.fail_each((link, Message(f"{name_link(network, link)} ", x)) for link, x in faults)
    return network, left_out


def node_ids_of(table: Table) -> list[Hashable]:
    """The nodes that the links name: numbers rising, and then the rest."""
    ids = ordered(id for end in ENDS for id in table.coded(end, needed=False)[1])
    texts = [] if table.verbatim else [id for id in ids if isinstance(label(id), str)]
    cases = Counter(map(loosely, texts))
    # A slip of the hand makes a node of its own.
    if twins := some_quoted(text for text in texts if cases[loosely(text)] > 1):
        cause = f"the nodes {twins} differ only in letter case. If they are meant to, say"
        table.source.doubt(cause, waiver="letter-case")
    elif len(texts) == 1 < len(ids) - 1:
        table.source.warn(f"node {texts[0]!r} is no number, unlike the others.", kind="odd node")
    return ids


def _with_kept_columns(table: Table, names: Sequence[str]) -> Table:
    """The table with ``kept 0``, ``kept 1`` and so on for these columns, or their pairs."""
    cells = table.as_in_file
    found: dict[str, str] = {}
    for place, name in enumerate(names):
        roles = {bare(f"{name} {way}"): f"kept {place}_{way}" for way in WAYS}
        roles |= {bare(f"{way} {name}"): f"kept {place}_{way}" for way in WAYS}
        roles |= {bare(name): f"kept {place}"}
        fits = [name] if name in cells else [other for other in cells if bare(other) in roles]
        if not fits:
            table.source.fail(table.lacks(f"{quoted(name)} to keep"))
        found |= {roles[bare(other)]: other for other in fits}
    return replace(
        table,
        columns=table.columns | {role: cells[name] for role, name in found.items()},
        names=table.names | found,
        unused={name: cells[name] for name in table.unused if name not in found.values()},
    )


def note_link_columns(table: Table, options: NetworkOptions) -> None:
    """Say what was read, and refuse an unread column that by its name may change the answer."""
    chosen = {column.removesuffix("_ab").removesuffix("_ba") for column in options.columns}
    present = {column.removesuffix("_ab") for column in table.columns} | chosen
    patterns = [pattern for column, pattern in _WEIGHTY.items() if column not in chosen]
    if "free_flow_time" not in present:
        patterns.append(r"\btime\b|fftt")
    if "lanes" not in present and options.dialect == "gmns":
        patterns.append("lanes")
    if "direction" not in present:
        patterns.append(r"^ba | ba$")
    weighty = re.compile("|".join(patterns))
    absent = {"alpha", "beta", "toll", "direction", "directed", "background"} - present

    def may_matter(words: str) -> bool:
        if options.dialect == "osm" and words == "access":  # OSMnx has applied it already
            return False
        if _ONLY_DESCRIBES.match(words) or not chosen.isdisjoint(LINKS.match([words])):
            return False
        return bool(weighty.search(words) or get_close_matches(words, absent, cutoff=0.8))

    # The columns of TNTP are fixed, and those that our own results add only describe the traffic.
    is_settled = options.dialect == "tntp" or "volume_capacity" in table.unused
    table.note_columns(lambda words: not is_settled and may_matter(words))


# Closed links


def _without_placeholders(table: Table) -> Table:
    """A 0 closes a link, but not if it fills its whole column or stands on a centroid connector."""
    types = road_types(table)
    of_connectors = {kinds for kinds in set(types) if any(map(is_connector, kinds))}
    connectors = np.array([kinds in of_connectors for kinds in types])
    for column in ["lanes"] if table.verbatim else [*CAPACITIES, "lanes"]:
        zero = table.peek(column) == 0
        if zero.any() and (zero | table.blanks(column)).all():
            table = table.with_column(column, np.full(len(table), None))
        elif (zero & connectors).any():
            stand_in = np.array(1 if column == "lanes" else None, dtype=object)
            table = table.with_column(
                column, np.where(zero & connectors, stand_in, table.columns[column])
            )
    return table


def _closed(table: Table, uses: list[Uses | None], options: NetworkOptions) -> np.ndarray:
    """The links that no motor traffic can use."""
    capacity = np.fmax.reduce([table.peek(column) for column in CAPACITIES])
    time = table.peek("free_flow_time")
    no_capacity = capacity == 0
    if options.dialect == "tntp" or table.verbatim:  # where 0 is also a capacity that is not used
        no_capacity &= (table.peek("alpha") != 0) & ((time != 0) | table.verbatim)
    is_timed = (table.peek("free_speed") > 0) | ~np.isnan(time)
    is_visum = bare(table.names.get("modes")) == "tsysset"
    reasons = {
        "are not for motor traffic and have no capacity or speed for it": (
            np.array(list(map(is_off_road, uses))) & ~((capacity > 0) & is_timed)
        ),
        "are marked as closed": np.array(table.flags("closed"), dtype=bool),
        "are marked as not open": np.array([flag is False for flag in table.flags("open")]),
        "have no transport system": table.blanks("modes") & is_visum,
        "have an infinite time": (time == np.inf) & (not table.verbatim),
        "have no capacity": no_capacity,
        "have no lanes": (table.peek("lanes") == 0) & (options.dialect != "tntp"),
    }
    closed = np.zeros(len(table), dtype=bool)
    for reason, rows in reasons.items():
        if (rows & ~closed).any():
            text = f"the links on {table.places(rows & ~closed)} {reason}, so they are closed"
            table.source.warn(f"{text}, and were left out.", kind="links left out")
        closed |= rows
    if closed.all():
        raise table.source.error("has no open link.")
    return closed


# Labels


def _if_any(values: list[T]) -> tuple[T, ...] | None:
    return tuple(values) if any(value is not None for value in values) else None


def _link_name(cell: object) -> str | None:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return None if is_blank(cell) else str(cell).strip()


def link_types(table: Table) -> list[Hashable]:
    """Each link's type, from the column that is called just that in preference to another."""

    def typed(kind: Hashable) -> Hashable:
        if isinstance(kind, str) and "." in kind and not table.verbatim:
            with suppress(ValueError):
                return float(kind)
        return kind

    present = [column for column in ("link_type", "facility_type") if column in table]
    by_name = {bare(table.names[column]): column for column in present}
    column = by_name.get("linktype") or by_name.get("facilitytype") or next(iter(present), "")
    return [typed(kind) for kind in table.ids(column, needed=False)]

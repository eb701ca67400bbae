"""From a table of links, in any format, to a network that has no zones yet.

Footpaths and links of infinite time are left out, and a two-way row becomes two links. A cell that
will not do is reported and replaced by a harmless value, so that one reading finds every fault.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from pandas.api.types import is_list_like

from ...delays import BPR
from ...errors import InputError, Message, Option, some
from ...network import FACTORS, Network, link_faults, name_link
from ...network.network import Features
from ..labels import Index, label, ordered
from ..numbers import is_blank, parse
from ..report import quoted, some_quoted
from ..table import Table
from ..vocabulary import BASIC_LINKS, ENDS, bare
from .allowed_uses import allowed_uses, footpaths, warn_of_paths
from .directions import row_for_each, ways_of
from .link_values import link_values, warn_of_lanes
from .options import NetworkOptions
from .shapes import shape_features, with_lengths, with_shapes

T = TypeVar("T")


class LeftOut(NamedTuple):
    """A link of the file that is not in the network, by its ids. Turns may still name it."""

    link: Hashable
    from_node: Hashable
    to_node: Hashable


def unzoned_network(
    table: Table, node_ids: Sequence[Hashable], options: NetworkOptions, doubt_lanes: bool = False
) -> tuple[Network, list[LeftOut]]:
    """The links in the table's order, followed by the way back of each two-way link.

    With ``doubt_lanes``, no standard says whether a capacity is that of one lane.
    """
    table, link_ids, left_out = _without_footpaths(_with_one_facility_type(table), options)
    index = Index(node_ids)
    ends = np.stack([table.positions(end, index, "in the table of nodes") for end in ENDS])
    if not node_ids:
        raise table.source.error("has no nodes.")

    # From here on there is a row for each link.
    rows, backward, link_ids = ways_of(table, link_ids, *ends)
    table = row_for_each(with_shapes(table), rows, backward)
    # An unknown node has been reported, and any other will do for checking the rest.
    tail, head = np.where(backward, ends[::-1, rows], ends[:, rows]).clip(min=0)
    closed = _of_infinite_time(table)
    if closed.any():
        for link in np.flatnonzero(closed):
            left_out.append(LeftOut(link_ids[link], node_ids[tail[link]], node_ids[head[link]]))
        table = table.take(~closed)
        tail, head, backward = (values[~closed] for values in (tail, head, backward))
        link_ids = list(compress(link_ids, ~closed))

    if doubt_lanes:
        warn_of_lanes(table, options)
    table, options = with_lengths(table, options)
    values, length_unit, time_unit = link_values(table, options)
    uses = allowed_uses(table, options.modes)
    warn_of_paths(table, uses)
    points, first_point = shape_features(table, backward)
    tensors: dict[str, Any] = {name: _tensor(column) for name, column in values.items()}
    network = Network(
        tail=_tensor(tail),
        head=_tensor(head),
        zone_nodes=_tensor(np.arange(0)),
        closed=_tensor(np.zeros(len(node_ids), dtype=bool)),
        node_ids=tuple(node_ids),
        zone_ids=(),
        link_ids=tuple(link_ids),
        delay=BPR() if options.delay is None else options.delay,
        link_type=_if_any(_link_types(table)),
        allowed_uses=_if_any(uses),
        _features=Features(
            names=_if_any([_link_name(cell) for cell in table.columns.get("name", ())]),
            crs=options.crs,
            length_unit=length_unit,
            time_unit=time_unit,
            points=points,
            first_point=first_point,
        ),
        **tensors,
        **_cost_factors(table, options, has_tolls=bool(values["toll"].any())),
    )
    _report_faults(table, network)
    return network, left_out


def node_ids_of(table: Table) -> list[Hashable]:
    """The nodes that the links name: numbers rising, and then the rest."""
    named = (id for end in ENDS for id in table.coded(end, needed=False)[1])
    ids = ordered(id for id in named if id is not None)
    texts = [id for id in ids if isinstance(id, str)]
    last = {text.casefold(): text for text in texts}
    twins = [(text, last[text.casefold()]) for text in texts if last[text.casefold()] != text]
    if twins:
        pairs = some([f"{first!r} and {second!r}" for first, second in twins])
        table.source.warn(
            f"{pairs} differ only in letter case, and were read as two nodes.", kind="doubtful node"
        )
    return ids


def _with_one_facility_type(table: Table) -> Table:
    """OSMnx lists the types along a link that it has simplified."""
    if "facility_type" not in table:
        return table
    types = [
        min(map(str, cell), default=None) if is_list_like(cell) else cell
        for cell in table.columns["facility_type"].tolist()
    ]
    return table.with_column("facility_type", np.array(types, dtype=object))


def _without_footpaths(
    table: Table, options: NetworkOptions
) -> tuple[Table, list[Hashable], list[LeftOut]]:
    """The rows that are kept, their ids, and the rest. By default ids number all the rows."""
    ids: list[Hashable] = list(range(1, len(table) + 1))
    if "link_id" in table:
        ids = table.ids("link_id")
    paths = footpaths(table, options.modes)
    if not paths.any() or paths.all():
        return table, ids, []
    table.source.warn(
        f"the links on {table.places(paths)} are not for motor traffic and have no capacity, "
        "lanes or speed for it, so they were left out.",
        kind="links left out",
    )
    tails, heads = (table.ids(end, needed=False) for end in ENDS)
    left_out = [LeftOut(ids[row], tails[row], heads[row]) for row in np.flatnonzero(paths)]
    return table.take(~paths), list(compress(ids, ~paths)), left_out


def _of_infinite_time(table: Table) -> np.ndarray:
    if "free_flow_time" not in table or table.verbatim:
        return np.zeros(len(table), dtype=bool)
    closed = table.peek("free_flow_time") == np.inf
    if closed.all():
        raise table.source.error("has no open link: every time is infinite.")
    if closed.any():
        table.source.warn(
            f"the links on {table.places(closed)} have an infinite time, so they are closed, and "
            "were left out.",
            kind="links left out",
        )
    return closed


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def _if_any(values: list[T]) -> tuple[T, ...] | None:
    return tuple(values) if any(value is not None for value in values) else None


def _link_name(cell: object) -> str | None:
    if isinstance(cell, list | tuple):  # OSMnx lists the names along a link
        return ", ".join(map(str, cell))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return None if is_blank(cell) else str(cell).strip()


def _link_types(table: Table) -> list[Hashable]:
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


def _cost_factors(table: Table, options: NetworkOptions, has_tolls: bool) -> dict[str, Any]:
    """The time that a unit of toll is worth, and a unit of length."""
    factors = {name: getattr(options, name) for name in FACTORS}
    for name, value in factors.items():
        if value is not None and not isinstance(value, torch.Tensor):
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value!r}.", kind="option")
            factors[name] = float(value)
    if factors["toll_factor"] is None:
        factors["toll_factor"] = 1.0
        if has_tolls and not table.verbatim:
            factors["toll_factor"] = 0.0
            table.source.warn(
                "has tolls, but their money unit is unknown, so they count for nothing. Give ",
                Option("toll_factor"),
                ", the time that one unit of toll is worth.",
                kind="unused tolls",
            )
    if factors["distance_factor"] is None:
        factors["distance_factor"] = 0.0
    elif factors["distance_factor"] != 0:
        table.require("length")
    return factors


def _report_faults(table: Table, network: Network) -> None:
    """Report each value that no network may have, on the line that it came from."""
    groups: dict[tuple[str, int], dict[int, Message]] = defaultdict(dict)
    seen: Counter[tuple[str, int]] = Counter()
    has_fault = np.zeros(len(table), dtype=bool)
    for link, fault in link_faults(network):
        message = Message(f"{name_link(network, link)} ", fault)
        # A link's second fault of one kind goes into a group of its own, so that both are told.
        seen[message.kind, link] += 1
        groups[message.kind, seen[message.kind, link]][link] = message
        has_fault[link] = True
    for (kind, _), messages in groups.items():
        rows = np.isin(np.arange(len(table)), list(messages))
        table.fail(rows, messages.__getitem__, kind=kind or "impossible value")
    harmless = (network.capacity.numpy() == 0) & ~has_fault
    if harmless.any():
        table.source.note(
            f"links on {table.places(harmless)} have capacity 0. Check that it is meant."
        )


# Signs that a table may not mean what it was read as

# The owner of such a column probably thinks that it is read.
_SAYS_OPEN_OR_WAY = re.compile(r"dir(ection)?|closed|open|active|enabled|status|[ab]")
_OF_THE_WAY_BACK = re.compile(r"ba_.+|.+_ba")
# These matter unless they hold nothing, or only a value that has no effect.
_BEARS_ON_COSTS = re.compile(
    r"(^|_)(vdf|toll|(fixed_?)?costs?$|fixed_?cost|penalt|delay|phf|plf|cap(acity)?(_|\d|$)|closure"
    r"|ban(ned)?(_|$)|prohibit|restrict|access(_|$)|allow|hov|reversible|trucks?$)"
)
_IS_A_FACTOR = re.compile(r"phf|plf|factor")
_ONLY_DESCRIBES = re.compile(r"(ref|obs)_|vdf_(length|free_speed|gamma|mu)")


def warn_of_unused_columns(table: Table, chosen: Container[str] = ()) -> None:
    """Warn of columns that were not read, though by their names they might change the answer.

    ``chosen`` are the columns on which the user had a say.
    """
    present = {column.removesuffix("_ab") for column in table.columns}
    absent = [
        column
        for column in BASIC_LINKS.names
        if column not in present and column not in chosen and "capacity" not in column
    ]
    weighty = []
    for name in table.unused:
        words = re.split(r"[\W_]+", name.casefold())
        plain = "_".join(words)
        if bare(name) in chosen or plain in chosen:
            continue
        close = get_close_matches(name.casefold(), absent, n=1, cutoff=0.8)
        close += [word for word in ("toll", "alpha", "beta") if word in words and word in absent]
        of_way_back = _OF_THE_WAY_BACK.fullmatch(plain) and "direction" not in table
        unused = f"the column {quoted(name)} was not used."
        if close:
            table.source.warn(f"{unused} Is it meant as {close[0]}?", kind="unused column")
        elif _SAYS_OPEN_OR_WAY.fullmatch(plain) or of_way_back:
            table.source.warn(
                f"{unused} Each row is an open link, one-way unless a column two_way or direction "
                "says otherwise, and its delay has the columns alpha and beta.",
                kind="unused column",
            )
        elif not table.verbatim and _bears_on_costs(
            plain, table.unused[name], table.decimal, chosen
        ):
            weighty.append(name)
    if weighty:
        table.source.warn(
            f"{some_quoted(weighty, most=20)} may bear on costs or routes, but no such column is "
            "used. To read one in place of another, say ",
            Option("columns", {"toll": "NAME"}),
            " or the like.",
            kind="unused column",
        )
    table.note_columns()


def _bears_on_costs(name: str, cells: np.ndarray, mark: str | None, chosen: Container[str]) -> bool:
    if not _BEARS_ON_COSTS.search(name) or _ONLY_DESCRIBES.match(name):
        return False
    if "cap" in name and ("capacity" in chosen or "capacity_ab" in chosen):
        return False
    values, blank = parse(cells, mark)
    no_effect = 1 if _IS_A_FACTOR.search(name) else 0
    return bool((~blank & (values != no_effect)).any())


def warn_of_strays(network: Network, table: Table) -> None:
    """A slip of the hand, or a row of averages, makes a node with a name among numbered ones."""
    degree = np.bincount(torch.cat([network.tail, network.head]), minlength=network.num_nodes)
    named = np.array([not isinstance(label(id), int) for id in network.node_ids])
    if named.any() and named.mean() <= 0.5 and (degree[named] == 1).all():
        ids = some_quoted(compress(network.node_ids, named), most=5)
        table.source.warn(
            f"node {ids} is no number, and has one link. Is it a slip?", kind="doubtful node"
        )

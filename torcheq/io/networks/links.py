"""From a table of links, in any format, to a network that has no zones yet."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import torch

from ...delays import BPR
from ...errors import InputError, some
from ...network import FACTORS, Network, link_faults, name_link
from ...network.network import Features
from ..labels import Index, label, ordered
from ..report import quoted
from ..tables.columns import bare
from ..tables.header import Grid
from ..tables.numbers import is_blank, parse
from ..tables.table import Table
from .capacity import warn_of_lanes
from .columns import LINKS, Chosen, table_of
from .directions import Ways, row_for_each, ways_of
from .fields import link_fields
from .lengths import with_lengths
from .link_options import LinkOptions
from .shapes import shape_features, with_shapes
from .unused import warn_of_unused
from .uses import allowed_uses, footpaths, warn_of_paths


def links_in(grid: Grid, chosen: Chosen) -> Table:
    table = table_of(grid, LINKS, chosen)
    warn_of_unused(table, dict(zip(grid.header, grid.columns, strict=True)), chosen)
    return table


def node_ids_of(table: Table) -> list[Hashable]:
    ends = (id for end in LINKS.keys for id in table.coded(end, needed=False)[1])
    ids = ordered(id for id in ends if id is not None)
    texts = [id for id in ids if isinstance(id, str)]
    spelling = {text.casefold(): text for text in texts}
    if twins := [
        f"{t!r} and {spelling[t.casefold()]!r}" for t in texts if spelling[t.casefold()] != t
    ]:
        table.source.warn(f"{some(twins)} differ only in letter case, and were read as two nodes.")
    return ids


def warn_of_strays(network: Network, table: Table) -> None:
    """A slip of the hand, or a row of averages, makes a node with a name among numbered ones."""
    ends = np.bincount(torch.cat([network.tail, network.head]), minlength=network.num_nodes)
    named = np.array([not isinstance(label(id), int) for id in network.node_ids])
    if named.mean() <= 0.5 and (ends[named] == 1).all() and named.any():
        ids = [quoted(network.node_ids[node]) for node in np.flatnonzero(named)]
        table.source.warn(f"node {some(ids)} is no number, and has one link. Is it a slip?")


def unzoned_network(
    table: Table, node_ids: Sequence[Hashable], options: LinkOptions, doubt_lanes: bool = False
) -> Network:
    """The links in the table's order, followed by the way back of each two-way link.

    With ``doubt_lanes``, no standard says whether a capacity is that of one lane.
    """
    table, ids = _without_footpaths(table, options)
    index = Index(node_ids)
    ends = np.stack([table.positions(end, index, "in the table of nodes") for end in LINKS.keys])
    if not node_ids:
        raise table.source.error("has no nodes.")
    ways = ways_of(table, ids, *ends)
    table = row_for_each(with_shapes(table), ways)
    # An unknown node has been reported, and any other will do for checking the rest.
    ends = np.where(ways.backward, ends[::-1, ways.rows], ends[:, ways.rows]).clip(min=0)
    if (closed := _of_infinite_time(table)).any():
        options.left_out.extend(
            (ways.ids[k], node_ids[ends[0, k]], node_ids[ends[1, k]])
            for k in np.flatnonzero(closed)
        )
        table, ends, kept = table.take(~closed), ends[:, ~closed], ~closed
        ways = Ways(ways.rows[kept], ways.backward[kept], list(compress(ways.ids, kept)))
    if doubt_lanes:
        warn_of_lanes(table, options)
    table, options = with_lengths(table, options)
    fields, units = link_fields(table, options)
    warn_of_paths(table, uses := allowed_uses(table, options.modes))
    tensors: dict[str, Any] = {name: _tensor(values) for name, values in fields.items()}
    features: dict[str, Any] = units | shape_features(table, ways.backward)
    network = Network(
        tail=_tensor(ends[0]),
        head=_tensor(ends[1]),
        zone_nodes=_tensor(np.arange(0)),
        closed=_tensor(np.zeros(len(node_ids), dtype=bool)),
        node_ids=tuple(node_ids),
        zone_ids=(),
        link_ids=tuple(ways.ids),
        delay=BPR() if options.delay is None else options.delay,
        link_type=_if_any(_link_types(table)),
        allowed_uses=_if_any(uses),
        _features=Features(names=_if_any(_names(table)), crs=options.crs, **features),
        **tensors,
        **_factors(table, options, fields),
    )
    _report_faults(table, network)
    return network


def _without_footpaths(table: Table, options: LinkOptions) -> tuple[Table, list[Hashable]]:
    """The rows that are left, and their ids, which by default number all the rows."""
    ids: list[Hashable] = (
        table.ids("link_id") if "link_id" in table else [*range(1, len(table) + 1)]
    )
    paths = footpaths(table, options.modes)
    if not paths.any() or paths.all():
        return table, ids
    table.source.warn(
        f"the links on {table.places(paths)} are not for motor traffic and have no capacity, "
        "lanes or speed for it, so they were left out."
    )
    ends = (table.ids(end, needed=False) for end in LINKS.keys)
    options.left_out.extend(compress(zip(ids, *ends, strict=True), paths))
    return table.take(~paths), list(compress(ids, ~paths))


def _of_infinite_time(table: Table) -> np.ndarray:
    closed = np.zeros(len(table), dtype=bool)
    if "free_flow_time" in table and not table.verbatim:
        closed = parse(table.columns["free_flow_time"], table.decimal)[0] == np.inf
    if closed.all():
        raise table.source.error("has no open link: every time is infinite.")
    if closed.any():
        table.source.warn(
            f"the links on {table.places(closed)} have an infinite time, so they are closed, and "
            "were left out."
        )
    return closed


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def _if_any(values: list[Any]) -> tuple[Any, ...] | None:
    return tuple(values) if any(value is not None for value in values) else None


def _names(table: Table) -> list[str | None]:
    def name(cell: Any) -> str | None:
        if isinstance(cell, list | tuple):  # OSMnx lists the names along a link
            return ", ".join(map(str, cell))
        whole = isinstance(cell, float) and cell.is_integer()
        return None if is_blank(cell) else str(int(cell) if whole else cell).strip()

    return [name(cell) for cell in table.columns.get("name", ())]


def _link_types(table: Table) -> list[Hashable]:
    def typed(kind: Hashable) -> Hashable:
        with suppress(ValueError):
            if isinstance(kind, str) and "." in kind and not table.verbatim:
                return float(kind)
        return kind

    by_name = {bare(table.names[c]): c for c in ("link_type", "facility_type") if c in table}
    first = "link_type" if "link_type" in table else "facility_type"
    column = by_name.get("linktype") or by_name.get("facilitytype") or first
    return [typed(kind) for kind in table.ids(column, needed=False)]


def _factors(table: Table, options: LinkOptions, fields: dict[str, np.ndarray]) -> dict[str, Any]:
    factors = {name: getattr(options, name) for name in FACTORS}
    for name, value in factors.items():
        if value is not None and not isinstance(value, torch.Tensor):
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value!r}.")
            factors[name] = float(value)
    if factors["toll_factor"] is None:
        unknown = fields["toll"].any() and not table.verbatim
        factors["toll_factor"] = 0.0 if unknown else 1.0
        if unknown:
            table.source.warn(
                "has tolls, but their money unit is unknown, so they count for nothing. "
                "Give toll_factor=, the time that one unit of toll is worth."
            )
    if factors["distance_factor"] is None:
        factors["distance_factor"] = 0.0
    elif factors["distance_factor"] != 0:
        table.require("length")
    return factors


def _report_faults(table: Table, network: Network) -> None:
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for link, fault in link_faults(network):
        kind = re.sub(r"-?\d\S*|-?inf\b", "", fault)
        kinds[kind][link] = fault
    for faults in kinds.values():
        causes = {link: f"{name_link(network, link)} {fault}" for link, fault in faults.items()}
        table.fail(np.isin(np.arange(len(table)), list(causes)), causes.__getitem__)
    harmless = network.capacity.numpy() == 0
    harmless[[link for faults in kinds.values() for link in faults]] = False
    if harmless.any():
        table.source.note(
            f"links on {table.places(harmless)} have capacity 0. Check that it is meant."
        )

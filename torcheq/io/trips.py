"""Trips and zone totals, in the order of a network's zones.

``matrices`` tells what a file holds. Here a pair that it leaves out has no trips. Trips of a zone
that the network lacks are an error, unless they may be dropped. All are multiplied by a TNTP file's
``<DEMAND MULTIPLIER>``.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd
from torch import Tensor

from ..errors import InputError, Message, Option, require_choice, some
from ..network import Network
from ..numerics.pairs import is_worth_listing, sparse_matrix
from .archive import saved_zones
from .formats.emme_visum import emme_matrices
from .formats.omx import omx_zones
from .formats.tntp import Tntp
from .header import WIDEST_HEADER, sheets_of, with_names
from .labels import Index, distinct, lacking
from .matrices import (
    MULTIPLIES,
    NOT_TABLES,
    NULL,
    Pairs,
    column_of_values,
    content_of,
    marks_no_route,
)
from .source import Source, file_in
from .staging import SUMMARY, listed
from .table import BY_CLASS, Table, class_rows, of_class
from .vocabulary import TRIPS, is_total

NOT_TRIPS = "holds zone totals, not trips. Totals are for the two-stage model."


def read_trips(
    source: Source,
    network: Network,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    unreachable: str = "error",
    sparse: bool | None = False,
) -> np.ndarray | Tensor | tuple[np.ndarray, np.ndarray]:
    """Trips ``[zones, zones]``, or departures and arrivals if those are what the file holds.

    With ``unreachable="drop"``, the trips of unknown zones are added to the report's ``dropped``.
    They are an array, or a ``sparse`` tensor. None chooses that if few pairs have any.
    """
    require_choice("unreachable", unreachable, ("error", "drop"))
    source = _in_folder(source, by_class=user_class is not None)
    pairs = _trips(source, matrix, lookup, network.zone_ids, user_class)
    pairs.values *= _multiplier(source, network)
    origins, destinations, trips = _in_network(pairs, network, may_drop=unreachable == "drop")
    size = network.num_zones
    if trips.ndim == 2:
        return _sums(origins, trips[:, 0], size), _sums(destinations, trips[:, 1], size)
    if sparse or (sparse is None and is_worth_listing(int(np.count_nonzero(trips)), size)):
        return sparse_matrix(origins, destinations, trips, size)
    source.require_zones(size, ", which the network has,")
    return _sums(origins.astype(int) * size + destinations, trips, size**2).reshape(size, size)


def demand_in(
    source: Source, network: Network, matrix: str | None = None, unreachable: str = "error"
) -> np.ndarray | Tensor:
    """Trips ``[zones, zones]``, from a file that must hold those and not totals."""
    trips = read_trips(source, network, matrix, unreachable=unreachable)
    if isinstance(trips, tuple):
        raise source.error(NOT_TRIPS)
    return trips


def classes_in(source: Source, matrix: str | None) -> list[str]:
    """The names in the class column of a file of trips or totals, if it has one."""
    source = _in_folder(source, by_class=True)
    if source.format in NOT_TABLES:
        return []
    heads = (cells[:WIDEST_HEADER] for sheet in sheets_of(source) for _, cells in sheet.head)
    layout = with_names(TRIPS, source.chosen)
    if not any("class" in layout.match(cells) for cells in heads):  # without reading the rows
        return []
    content = content_of(source, matrix=matrix)
    return [name for name in class_rows(content) if name] if isinstance(content, Table) else []


def zones_in(source: Source, nodes: Sequence[Hashable]) -> list[Hashable]:
    """The zones that a file of trips or totals names, on any of its sheets, or a saved result."""
    if source.path.suffix == ".npz":
        # Like a start, this may be the result that the run replaces, so it is not held as an input.
        source.report.opened.add(source.path)
        with source.decoding("a saved result"):
            return list(saved_zones(source.path))
    source = _in_folder(source)
    if source.format == "omx":
        return omx_zones(source, nodes)
    if source.format not in ("xlsx", "emme"):
        return _zones_of(content_of(source))
    is_emme = source.format == "emme"
    names = emme_matrices(source) if is_emme else [sheet.name for sheet in sheets_of(source)]
    zones = []
    for name in names:
        with suppress(InputError):  # such a file may hold much besides trips
            zones += _zones_of(content_of(source, matrix=name))
    return zones


def check_alone(source: Source, matrix: str | None, lookup: str | None) -> None:
    """Report the faults that show without a network."""
    _trips(_in_folder(source), matrix, lookup, None, "all")


def _in_folder(source: Source, by_class: bool = False) -> Source:
    """The file of trips in a GMNS folder or a folder of results. Any other stays as it is."""
    results = listed(source.path, SUMMARY)  # an earlier run may have left files that are not listed
    by_class = by_class and (not results or BY_CLASS in results)
    inside = file_in(source.path, BY_CLASS) if by_class else None
    return source.inside(inside or file_in(source.path, "demand.csv"))


def _trips(
    source: Source,
    matrix: str | None,
    lookup: str | None,
    zones: Sequence[Hashable] | None,
    user_class: str | None,
) -> Pairs:
    """The file's trips. A zone's totals are a pair with itself, whose values are ``[pairs, 2]``."""
    pairs = content_of(source, TRIPS, matrix, lookup, zones)
    if isinstance(pairs, Table):
        table = of_class(pairs, user_class)
        if "zone" not in table:
            return Pairs.of_table(table, table.amounts(column_of_values(table, "trips")))
        table.note_columns(MULTIPLIES)
        codes, ids = table.coded("zone")
        totals = np.stack([table.amounts("departures"), table.amounts("arrivals")], axis=1)
        return Pairs(source, (ids, ids), (codes, codes), totals, table)
    of_class(Table(source, {}, {}, np.empty(0)), user_class)  # a matrix has no classes
    values = pairs.values
    values[values < NULL] = np.nan
    if source.format == "omx" and (blank := np.isnan(values)).any():
        source.warn(
            f"cells that are NaN or marked as missing were read as no trips: {blank.sum():,}, "
            f"such as that {pairs.name(blank.argmax())}.",
            kind="missing pairs",
        )
    bad = (values < 0) | np.isinf(values)

    def cause(pair: int) -> str:
        subject = pairs.listed.names["trips"] if pairs.listed else f"the cell {pairs.name(pair)}"
        return f"{subject} is {values[pair]:g}. It must be a finite number, 0 or more."

    if pairs.table is not None:
        pairs.table.fail(bad, cause)
    elif bad.any():
        source.fail(f"{cause(int(bad.argmax()))} Such cells: {bad.sum():,}.")
    values[bad] = 0
    if source.format != "csv" and (marked := marks_no_route(values)).any():
        text = f"{marked.sum():,} cells hold a mark for no route, so it may hold costs. If it holds"
        source.doubt(f"{text} trips, read those as none", waiver="no-route", kind="perhaps costs")
        values[marked] = 0
    if abs(pairs.rest) > 0:
        source.fail(f"its default is {pairs.rest:g}, so it may hold costs. Export trips with 0.")
    np.nan_to_num(values, copy=False)
    return pairs


def _multiplier(source: Source, network: Network) -> float:
    multiplier = network.demand_multiplier
    if source.format == "tntp":
        multiplier = Tntp(source).multiplier_on(network)
    elif source.path.name in listed(source.path.parent, SUMMARY):
        multiplier = 1.0  # a result's trips have been multiplied already
    if multiplier != 1:
        source.note(f"trips were multiplied by the <DEMAND MULTIPLIER>, {multiplier:g}.")
    return multiplier


def _zones_of(content: Table | Pairs) -> list[Hashable]:
    if isinstance(content, Pairs):
        return distinct(chain(*content.ids))
    return distinct(chain(*(content.coded(x)[1] for x in ("zone", *TRIPS.keys) if x in content)))


def _sums(places: np.ndarray, trips: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(places, trips, minlength=size).astype(float, copy=False)


def _in_network(
    pairs: Pairs, network: Network, may_drop: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origins, destinations and values of the pairs between the network's zones."""
    zones = network.zone_ids
    origins, destinations = pairs.places(zones)
    known = (origins >= 0) & (destinations >= 0)
    if not known.all():
        has_trips = pairs.values.reshape(len(known), -1).any(1)
        _leave_out(pairs, zones, ~known, refused=~known & has_trips & (not may_drop))
    if pairs.listed is not None:
        _doubt_repeats(pairs, pairs.listed, origins.astype(int) * len(zones) + destinations, known)
    if pairs.listed is None or "zone" in pairs.listed:
        present = np.intersect1d(Index(zones).find(pairs.ids[0]), Index(zones).find(pairs.ids[1]))
        if absent := [zones[zone] for zone in np.setdiff1d(np.arange(len(zones)), present)]:
            what = "row or no column" if pairs.listed is None else "row"
            text = f"has no {what} for zone {some(absent)}, so that has no trips."
            pairs.source.warn(text, kind="missing zones")
    kept = slice(None) if known.all() else known  # a slice copies nothing
    return origins[kept], destinations[kept], pairs.values[kept]


def _doubt_repeats(pairs: Pairs, table: Table, keys: np.ndarray, known: np.ndarray) -> None:
    """Rows of one pair and class may be for two periods, or may have been pasted twice."""
    for rows in class_rows(table).values():
        keys = pd.factorize(2 * keys + rows)[0]
    for name in filter(pairs.source.ignores, table.unused):  # such as a period, to be added up
        if not any(map(is_total, pd.unique(table.unused[name]))):  # else it has the sums already
            keys = pd.MultiIndex.from_arrays([keys, table.unused[name]]).factorize()[0]
    again = known & pd.Index(keys).duplicated()
    if again.any():
        row = again.argmax()
        zone = pairs.ids[0][pairs.ends[0][row]]
        what = f"zone {zone}" if "zone" in table else f"the pair {pairs.name(row)}"
        first = table.lines[keys == keys[row]][0]
        pairs.source.doubt(
            f"{what} on {table.word} {table.lines[row]} is also on {table.word} {first}. Such "
            f"repeats: {again.sum():,}. Pick rows with ",
            Option("where"),
            ", or add them up",
            waiver="repeats",
            kind="repeated row",
        )


def _leave_out(
    pairs: Pairs, zones: Sequence[Hashable], outside: np.ndarray, refused: np.ndarray
) -> None:
    """Tell of the pairs ``outside`` the network's zones, of which the ``refused`` are errors."""
    source = pairs.source
    a_zone = Message(f"a zone of the network, whose zones are {some(zones, most=3)}")
    fault = Message(f"zone {some(lacking(chain(*pairs.ids), zones))} is not ", a_zone, ".")
    advice = Message(" ", Option("unreachable", "drop"), " leaves its trips out")
    if outside.all():  # the file is for another network, so dropping would not help
        refused, advice = outside, Message()
    if refused.any() and pairs.listed is not None:
        among = Message(a_zone, ".", advice) if advice.parts else a_zone
        for column in ["zone"] if "zone" in pairs.listed else TRIPS.keys:
            pairs.listed.take(refused).positions(column, Index(zones), among, needed=False)
    elif refused.any():
        source.fail(fault, advice, "." if advice.parts else "")
    else:
        departures, arrivals = np.broadcast_to(pairs.values[outside].sum(0), 2).tolist()
        source.report.dropped += departures
        source.report.dropped_arrivals += arrivals
        if departures != arrivals:
            fate = f"Its {departures:,.6g} departures and {arrivals:,.6g} arrivals were dropped."
        elif departures:
            fate = f"Its {departures:,.6g} trips were dropped."
        else:
            fate = "It has no trips, and was left out."
        source.warn(fault, f" {fate}", kind="zones left out")

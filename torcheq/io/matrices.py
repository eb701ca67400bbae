"""A number for each pair of zones, from any format.

A table may hold them in three ways, which :func:`content_of` tells apart by the header:

    a list of pairs             a labelled matrix         zone totals
    origin,destination,trips    ,1,2                      zone,departures,arrivals
    1,2,100                     1,0,100                   1,100,30
    2,1,30                      2,30,0                    2,30,100

A list and a matrix both become :class:`Pairs`, and the matrix of a network's zones is made from
those last of all. ``trips`` reads them as trips. The readers here are for costs and K-factors,
which differ in that a pair without a number has none, and not 0.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, filterfalse

import numpy as np

from ..errors import Option, some
from ..network import Network
from .formats.emme_visum import emme_pairs, visum_pairs
from .formats.omx import read_omx
from .formats.tntp import Tntp
from .header import (
    Header,
    agrees,
    chosen_sheets,
    find_header,
    holds,
    likeliest_header,
    no_header,
    read_table,
    sheets_of,
    table_in,
    with_names,
)
from .labels import Index, distinct, label, lacking, loosely
from .numbers import blanked, is_blank, parse, readings, says
from .report import quoted, some_quoted
from .source import DAMAGED, Source
from .table import Sheet, Table
from .vocabulary import (
    BASIC_LINKS,
    INTRAZONAL_COSTS,
    PAIRS,
    TERMINAL_COSTS,
    TEXT,
    TOTALS,
    TRIPS,
    Layout,
    is_total,
)

NOT_TABLES = ("omx", "tntp", "emme", "visum matrix")
_DASHES = ("-", "–", "—")  # typed on the diagonal, and shown for 0 by accounting formats
_NO_NUMBER = (*_DASHES, "nan", "na", "n/a", "#n/a", "null")  # for a cost or a factor
NULL = -3e38  # TransCAD's null is the most negative float
_DESTINATIONS_FIRST = re.compile(r"(to|d|j|dest\w*)(\W+(from|o|i|orig\w*))?\W*", re.IGNORECASE)
# The words of a column that a row may have to be multiplied by.
MULTIPLIES = re.compile(r"factor|weight|multiplier|expansion|\bpc[eu]\b|occupancy").search


@dataclass
class Pairs:
    """A list of (origin, destination, value), in which a missing value is NaN.

    Attributes:
        ids: the file's ids for the origins, and those for the destinations.
        ends: for each pair, its places among those.
        table: a row for each pair, if the file has lines.
        rest: the value of a pair that is not listed, if the file says.
    """

    source: Source
    ids: tuple[list[Hashable], list[Hashable]]
    ends: tuple[np.ndarray, np.ndarray]
    values: np.ndarray
    table: Table | None = None
    rest: float = np.nan

    @classmethod
    def of_matrix(
        cls, source: Source, rows: list[Hashable], columns: list[Hashable], values: np.ndarray
    ) -> Pairs:
        origins, destinations = np.indices(values.shape, dtype=np.int32).reshape(2, -1)
        return cls(source, (rows, columns), (origins, destinations), values.ravel())

    @classmethod
    def of_table(cls, table: Table, values: np.ndarray, rest: float = np.nan) -> Pairs:
        (origins, rows), (destinations, columns) = map(table.coded, TRIPS.keys)
        return cls(table.source, (rows, columns), (origins, destinations), values, table, rest)

    @property
    def listed(self) -> Table | None:
        """The table, if the file is a list and no matrix."""
        return self.table if self.table is not None and self.table.columns else None

    def name(self, pair: int) -> str:
        origin, destination = (ids[end[pair]] for ids, end in zip(self.ids, self.ends, strict=True))
        return f"from zone {origin} to zone {destination}"

    def places(self, zones: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """Where each pair's origin and destination are among ``zones``, or -1."""
        rows, columns = (Index(zones).find(ids).astype(np.int32) for ids in self.ids)
        is_twice = any(len(set(side[side >= 0])) < (side >= 0).sum() for side in (rows, columns))
        if is_twice and self.listed is None:
            raise self.source.error("names one zone twice, in two spellings.")
        return rows[self.ends[0]], columns[self.ends[1]]


def marks_no_route(values: np.ndarray) -> np.ndarray:
    """The mask of what programs write in a skim in place of infinity. Emme's is 1e20."""
    return (values == 999_999) | (values > 0.99e20)


def content_of(
    source: Source,
    layout: Layout = TRIPS,
    matrix: str | None = None,
    lookup: str | None = None,
    zones: Sequence[Hashable] | None = None,
) -> Table | Pairs:
    """What a file holds: its pairs, or a table that lists pairs or has the column ``zone``.

    ``layout`` is ``TRIPS`` or ``PAIRS``. ``matrix`` names a matrix, a sheet or a list's column.
    The network's ``zones`` help to choose an OMX lookup.
    """
    if source.format == "omx":
        return Pairs.of_matrix(source, *read_omx(source, matrix, lookup, zones))
    if lookup is not None:
        source.warn("is not an OMX file, so it has no use for ", Option("lookup"), kind="option")
    if source.format in NOT_TABLES:
        if source.format != "emme" and matrix is not None and layout is TRIPS:
            raise source.error(f"has no matrix {quoted(matrix)}.")
        if source.format == "tntp":
            return Tntp(source).trips()
        table, rest = emme_pairs(source, matrix) if source.format == "emme" else visum_pairs(source)
        return Pairs.of_table(table, table.numbers("trips"), rest)
    is_sheet = any(sheet.is_called(matrix or "") for sheet in sheets_of(source))
    name, column = (matrix, None) if is_sheet else (None, matrix)
    sheets = chosen_sheets(source, name, lambda sheet: _has_trips(source, sheet), "matrix")
    if any(holds(sheet, BASIC_LINKS) for sheet in sheets) and not source.chosen:
        raise source.misplaced("links, not trips")
    if header := _list_header(source, sheets):
        return _list_of_pairs(source, header, column, layout)
    if column is not None:
        source.choose("matrix", [sheet.name for sheet in sheets_of(source) if sheet.name], column)
    totals = with_names(TOTALS, source.chosen)
    header = find_header([sheet for sheet in sheets if holds(sheet, totals)], totals)
    if header and not looks_like_matrix(source, header.sheet):
        table = table_in(header.grid(), TOTALS)
        table.require("departures", "arrivals")
        return table
    return _labelled_matrix(likeliest_header(source, sheets), of_trips=layout is TRIPS)


def looks_like_matrix(source: Source, sheet: Sheet) -> bool:
    """Whether most of the first rows begin with an id that the header has too."""
    header = likeliest_header(source, [sheet])
    ids = set(map(loosely, header.names))
    rows = (filterfalse(is_blank, cells) for line, cells in sheet.head if line > header.line)
    known = [loosely(next(cells, "")) in ids for cells in rows]
    return 2 * sum(known) > len(known)


def _has_trips(source: Source, sheet: Sheet) -> bool:
    if not sheet.head or holds(sheet, BASIC_LINKS):
        return False
    is_list = _list_header(source, [sheet]) or holds(sheet, with_names(TOTALS, source.chosen))
    return bool(is_list) or looks_like_matrix(source, sheet)


# A list of pairs


def column_of_values(table: Table, column: str) -> str:
    """The column that has a list's numbers: this one, or a TNTP file's. What was read is noted."""
    if column not in table and "trips" not in table:
        text = f"has no column {column}. Choose one of {some_quoted(table.unused)} with "
        raise table.source.error(text, Option("matrix"), kind="missing column")
    table.note_columns(MULTIPLIES)
    return column if column in table else "trips"


def _list_header(source: Source, sheets: list[Sheet]) -> Header | None:
    header = find_header(sheets, with_names(TRIPS, source.chosen))
    # The two words alone may be captions above a matrix.
    return header if header and sum(not is_blank(name) for name in header.names) > 2 else None


def _list_of_pairs(source: Source, header: Header, column: str | None, layout: Layout) -> Table:
    """``column`` holds the numbers. Any but trips may also be in the one column that is left."""
    (values,) = layout.telling
    known = with_names(layout, source.chosen).match(header.names)
    grid = header.grid(ids=[at for name in known if name in TEXT for at in known[name]])
    if column is None and layout is PAIRS and values not in known:
        read = [places[0] for places in known.values()]
        others = [name for at, name in enumerate(grid.header) if name and at not in read]
        column = others[0] if len(others) == 1 else None
    return table_in(grid, layout, None if column is None else {values: str(column)})


# A labelled matrix


def _labelled_matrix(header: Header, of_trips: bool) -> Pairs:
    """The matrix in a sheet that has zone ids along its first row and column."""
    grid = header.grid(ids=[0])
    source = grid.source
    named = enumerate(grid.header)
    first, *places = (at for at, name in named if name or not all(map(is_blank, grid.columns[at])))
    # All the cells as one column, row by row, so that they share one decimal mark.
    cells = np.stack([grid.columns[place] for place in places or [0]], axis=1).ravel()
    lines = np.repeat(grid.lines, len(places))
    table = replace(grid.table({}), columns={"trips": cells}, unused={}, lines=lines)
    rows = [table.as_id(cell) for cell in grid.columns[first].tolist()]
    columns = [table.as_id(grid.header[place]) for place in places]
    corner = grid.header[first]
    shares_ids = set(map(loosely, rows)) & set(map(loosely, columns)) - {None}
    # Some programs write 0 in the corner. With three columns, that may as well be a list's zone.
    if readings(corner) and (any(readings(corner)) or len(places) == 2 or not shares_ids):
        raise no_header(source, header, [*TRIPS.keys, "trips" if of_trips else "cost"])
    if not shares_ids:
        raise source.error(
            "is not a list of trips (origin, destination, trips), zone totals (zone, departures, "
            "arrivals), or a matrix with the same zone ids along its first row and column. Its "
            f"header is {some_quoted(grid.header, most=10)}. Say which column is which with ",
            source.column_option("origin"),
            Option("header"),
        )
    values, blank = parse(cells, table.decimal)
    unread = np.isnan(values) & ~blank
    blank[unread] = says(cells[unread], _DASHES if of_trips else _NO_NUMBER)
    whole = Pairs.of_matrix(source, rows, columns, values.reshape(len(rows), -1))
    table.fail(
        np.isnan(values) & ~blank,
        lambda cell: table.why_unreadable(f"the cell {whole.name(cell)}", cells[cell]),
    )
    if of_trips and blank.any():
        source.assume("blank cells", "no trips")
        values[blank] = 0
    inner = _without_margins(source, rows, columns, values.reshape(len(rows), -1))
    rows, columns = rows[: inner.shape[0]], columns[: inner.shape[1]]
    _require_distinct(source, "row", zip(rows, grid.lines, strict=False))
    _require_distinct(source, "column", ((id, header.line) for id in columns))
    if len(rows) < len(columns) and [*map(loosely, rows)] == [*map(loosely, columns[: len(rows)])]:
        raise source.error(
            f"has {len(columns):,} columns but only {len(rows):,} rows, so it is truncated. "
            f"The first zone without a row is {columns[len(rows)]}.",
            kind=DAMAGED,
        )
    pairs = Pairs.of_matrix(source, rows, columns, inner)
    pairs.table = replace(table, columns={}, lines=grid.lines[pairs.ends[0]])
    if _origins_are_columns(source, corner):
        return replace(pairs, ids=(columns, rows), ends=(pairs.ends[1], pairs.ends[0]))
    return pairs


def _origins_are_columns(source: Source, corner: str) -> bool:
    """A corner that begins with the destinations may caption either the rows or the columns."""
    side = source.chosen.get("origin")
    if side in ("rows", "columns"):
        source.report.readings[source.path].columns["origin"] = side
    elif _DESTINATIONS_FIRST.fullmatch(corner):
        text = f"its corner says {quoted(corner)}, so its rows may be destinations. Say which: "
        source.fail(text, *(source.column_option("origin", side) for side in ("rows", "columns")))
    return side == "columns"


def _without_margins(
    source: Source, rows: list[Hashable], columns: list[Hashable], values: np.ndarray
) -> np.ndarray:
    """The values without a last row or column of totals."""

    def zone_count(ids: list[Hashable]) -> int:
        is_margin = is_total(ids[-1]) or TOTALS.match(ids[-1:]).keys() & TOTALS.telling
        return len(ids) - 1 if len(ids) > 1 and is_margin else len(ids)

    height, width = zone_count(rows), zone_count(columns)
    inner = values[:height, :width]
    checks = [agrees(totals, inner) for totals in values[height:, :width]]
    checks += [agrees(totals, inner.T) for totals in values[:height, width:].T]
    if not all(checks):
        text = "its totals are not the sums of its cells. If the cells are right, leave them out"
        source.doubt(text, waiver="totals", kind="wrong total")
    return inner


def _require_distinct(source: Source, what: str, ids: Iterable[tuple[Hashable, int]]) -> None:
    """``ids`` are those of the rows or the columns, each with its line."""
    seen: set[Hashable] = {None}
    for id, line in ids:
        if label(id) in seen:
            cause = f"a {what} has no zone id" if id is None else f"zone {id} has two {what}s"
            rule = "A matrix has each id once along its first row, and once down its first column."
            raise source.error(f"{cause}. {rule}", line=line or None)
        seen.add(label(id))


# Costs and K-factors


def pair_values_in(
    source: Source,
    network: Network,
    matrix: str | None = None,
    lookup: str | None = None,
    missing: float = np.inf,
) -> np.ndarray:
    """``[zones, zones]`` in the network's order, with ``missing`` where the file has no number."""
    # What a study says of zeros is about its modes and its counts. A K-factor of 0 is real.
    return matrix_in(replace(source, zeros=None), network, matrix, lookup, missing)[0]


def mode_costs_in(
    source: Source, network: Network, matrix: str | None = None, lookup: str | None = None
) -> np.ndarray:
    """A mode's costs, ∞ where it does not run. Transit skims often hold 0 for that."""
    costs, _ = matrix_in(source, network, matrix, lookup, np.inf)
    free = (costs <= 0) & ~np.eye(len(costs), dtype=bool)
    if free.any() and source.zeros_are is None:
        text = _counted("pairs that cost 0 or less", free, network.zone_ids)
        question = " Say whether that means no service: "
        source.fail(text, question, *source.zeros_options, kind="zeros")
    return costs


def matrix_in(
    source: Source,
    network: Network | None,
    matrix: str | None,
    lookup: str | None,
    missing: float | None,
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """The numbers ``[zones, zones]`` and their zones: the network's, or else the file's."""
    zones: Sequence[Hashable] | None = None if network is None else network.zone_ids
    content = content_of(source, PAIRS, matrix, lookup, zones)
    pairs = content if isinstance(content, Pairs) else _costs_of_list(content)
    if zones is None:
        rows, columns = pairs.ids
        zones = distinct(rows) + lacking(columns, distinct(rows))
    source.require_zones(len(zones))
    values = _arranged(pairs, zones)
    values[marks_no_route(values)] = np.inf
    values[values < NULL] = np.nan
    if source.zeros_are == "missing":
        values[values <= 0] = np.nan
    blank = np.isnan(values)
    if blank.all():
        raise source.error("has no number for any pair of zones.")
    if blank.any() and missing is None:
        text = f"{_counted('pairs without a number', blank, zones)} They were read as NaN."
        source.warn(text, " Give a value with ", Option("missing"), kind="missing pairs")
    elif blank.any() and missing is not None:
        source.assume("missing pairs", f"{missing:g}, for {blank.sum():,}")
        values[blank] = missing
    return values, zones


def terminal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """What each pair pays at its two ends, ``[zones, zones]``. ``matrix`` names a sheet.

    The column ``cost`` is paid at either end, on top of that end's own column.
    """
    costs = _costs_by_zone(source, TERMINAL_COSTS, matrix, network)
    leaving, arriving, either = np.nan_to_num(costs, posinf=np.inf)
    return np.add.outer(leaving + either, arriving + either)


def intrazonal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """A diagonal matrix, from a table of zones or from the diagonal of any matrix."""
    sheets = [] if source.format in NOT_TABLES else sheets_of(source)
    layout = with_names(INTRAZONAL_COSTS, source.chosen)
    by_zone = (sheet for sheet in sheets if holds(sheet, layout))
    if any(not looks_like_matrix(source, sheet) for sheet in by_zone):
        (costs,) = _costs_by_zone(source, INTRAZONAL_COSTS, matrix, network)
    else:
        costs = pair_values_in(source, network, matrix, missing=np.nan).diagonal()
    if absent := [network.zone_ids[zone] for zone in np.flatnonzero(np.isnan(costs))]:
        text = f"has no cost for zone {some(absent)}. Give one, or let trips there cost nothing"
        source.doubt(text, waiver="missing-zones", kind="missing zones")
    return np.diag(np.nan_to_num(costs, posinf=np.inf))


def _counted(what: str, pairs: np.ndarray, zones: Sequence[Hashable]) -> str:
    origin, destination = (zones[zone] for zone in divmod(int(pairs.argmax()), len(zones)))
    return f"{what}: {pairs.sum():,}, such as that from zone {origin} to zone {destination}."


def _costs_of_list(table: Table) -> Pairs:
    if "zone" in table:
        raise table.source.error("holds zone totals, not a number for each pair of zones.")
    column = column_of_values(table, "cost")
    table.columns[column] = blanked(table.columns[column], _NO_NUMBER)
    return Pairs.of_table(table, table.numbers(column, needed=False))


def _arranged(pairs: Pairs, zones: Sequence[Hashable]) -> np.ndarray:
    """The matrix ``[zones, zones]``."""
    origins, destinations = pairs.places(zones)
    known = (origins >= 0) & (destinations >= 0)
    if len(known) and not known.any():
        raise pairs.source.error(f"has none of the network's zones, {some(zones, most=3)}.")
    if not known.all():
        text = f"zone {some(lacking(chain(*pairs.ids), zones))} is not a zone of the network"
        pairs.source.warn(f"{text}, and was left out.", kind="zones left out")
    if pairs.listed is not None:
        cells = np.where(known, origins.astype(int) * len(zones) + destinations, -1)
        pairs.listed.fail_repeats(cells, lambda pair: f"the pair {pairs.name(pair)}")
    values = np.full((len(zones), len(zones)), pairs.rest)
    values[origins[known], destinations[known]] = pairs.values[known]
    return values


def _costs_by_zone(
    source: Source, layout: Layout, sheet: str | None, network: Network
) -> np.ndarray:
    """Each of the layout's costs for each zone, ``[costs, zones]``, NaN where there is none."""
    table = read_table(source, layout, sheet)
    if not layout.describes(table.columns):
        table.require(*layout.telling)
    table.note_columns(re.compile("cost|time|park|fee|charge|penalty").search)
    zones = table.positions("zone", Index(network.zone_ids), "a zone of the network")
    table.fail_repeats(zones, lambda row: f"zone {network.zone_ids[zones[row]]}")
    costs = np.full((len(layout.telling), network.num_zones), np.nan)
    for place, column in enumerate(layout.telling):
        costs[place, zones[zones >= 0]] = table.numbers(column, needed=False)[zones >= 0]
    return costs

"""A number for each pair of zones that is not trips: a cost or a K-factor. A blank is not 0."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from ...errors import some
from ...network import Network
from ..labels import Index, distinct
from ..source import Source
from ..tables.columns import PAIRS
from ..tables.header import sheets_of
from ..tables.table import Table
from ..tables.tntp import Tntp
from .matrices import NO_NUMBER, Matrix
from .omx import NO_ROUTE, read_omx
from .tabular import require_values, tabular
from .tntp import tntp_trips


def pair_values_in(
    source: Source,
    network: Network,
    matrix: str | None = None,
    lookup: str | None = None,
    missing: float = np.inf,
) -> np.ndarray:
    """``[zones, zones]`` in the network's order, with ``missing`` where the file has no number."""
    return matrix_in(source, network, matrix, lookup, missing)[0]


def matrix_in(
    source: Source,
    network: Network | None,
    matrix: str | None,
    lookup: str | None,
    missing: float | None,
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """The numbers and their zones, which are the network's or else the file's."""
    found = _content(source, matrix, lookup, None if network is None else network.zone_ids)
    zones = _own_zones(found) if network is None else network.zone_ids
    source.require_zones(len(zones))
    values = _arranged(found, zones)
    values[values == NO_ROUTE] = np.inf
    if np.isnan(values).all():
        raise source.error("has no number for any pair of zones.")
    if len(blank := np.flatnonzero(np.isnan(values))):
        first = Matrix(source, [*zones], [*zones], values).pair(blank[0])
        told = f"pairs without a number: {len(blank):,}, such as that {first}. They were read as"
        if missing is None:
            source.warn(f"{told} NaN. Give them a value with missing=.")
        else:
            source.note(f"{told} {missing:g}.")
            values.flat[blank] = missing
    return values, zones


def _content(
    source: Source, matrix: str | None, lookup: str | None, zones: Sequence[Hashable] | None
) -> Matrix:
    if source.format == "omx":
        return read_omx(source, matrix, lookup, zones)
    if lookup is not None:
        source.warn("is not an OMX file, so lookup= was not used.")
    if source.format == "tntp":
        return _from_list(tntp_trips(Tntp(source)))
    content = tabular(source, sheets_of(source), matrix, PAIRS)
    if isinstance(content, Table) and "zone" in content:
        raise source.error("holds zone totals, not a number for each pair of zones.")
    return content if isinstance(content, Matrix) else _from_list(content)


def _from_list(table: Table) -> Matrix:
    require_values(table, "cost, factor or value")
    (rows, origins), (columns, destinations) = (_zones_in(table, end) for end in PAIRS.keys)
    table.source.require_zones(max(len(origins), len(destinations)))
    values = np.full((len(origins), len(destinations)), np.nan)
    matrix = Matrix(table.source, origins, destinations, values)
    cells = np.where((rows < 0) | (columns < 0), -1, rows * len(destinations) + columns)
    table.fail_repeats(cells, lambda row: f"the pair {matrix.pair(cells[row])}")
    if (given := table.columns["trips"]).dtype == object:
        marked = [str(cell).strip().casefold() in NO_NUMBER for cell in given.tolist()]
        table.columns["trips"] = np.where(marked, "", given)
    matrix.values.flat[cells[cells >= 0]] = table.numbers("trips", needed=False)[cells >= 0]
    return matrix


def _zones_in(table: Table, column: str) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's place among the column's zones, and those zones."""
    codes, ids = table.coded(column)
    zones = distinct(id for id in ids if id is not None)
    return Index(zones).find(ids)[codes], zones


def _own_zones(matrix: Matrix) -> list[Hashable]:
    others = np.flatnonzero(Index(matrix.origins).find(matrix.destinations) < 0)
    return matrix.origins + [matrix.destinations[n] for n in others]


def _arranged(matrix: Matrix, zones: Sequence[Hashable]) -> np.ndarray:
    rows, columns = matrix.places(zones)
    if (rows < 0).all() or (columns < 0).all():
        raise matrix.source.error(f"has none of the network's zones, {some(zones, most=3)}.")
    if unknown := matrix.unknown(rows, columns):
        matrix.source.warn(f"zone {some(unknown)} is not a zone of the network, and was left out.")
    return matrix.spread(rows, columns, len(zones), np.nan)

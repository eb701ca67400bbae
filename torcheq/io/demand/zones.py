"""The zones that a file names, among those of a network."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import some
from ...network import Network
from ..labels import Index
from ..source import Source
from ..tables.table import Table
from .matrices import Matrix


@dataclass
class Zones:
    """Finds zones' places, -1 for an unknown one. Its trips are an error, unless they may ``drop``.

    ``multiplier`` is what the file's numbers are multiplied by to give trips.
    """

    source: Source
    network: Network
    drop: bool = False
    multiplier: float = 1.0

    def of_rows(self, table: Table, columns: Sequence[str], trips: np.ndarray) -> list[np.ndarray]:
        """The zones in these columns of a table, whose rows have ``trips``."""
        index = Index(self.network.zone_ids)
        places = [table.positions(column, index, None) for column in columns]
        outside = np.min(places, axis=0) < 0
        if not outside.any():
            return places
        refused = outside if outside.all() else outside & (trips > 0) & (not self.drop)
        ids: list[Hashable] = []
        for column, place in zip(columns, places, strict=True):
            advice = "" if outside.all() else '. unreachable="drop" leaves its trips out'
            named = table.take(refused & (place < 0))
            named.positions(column, index, self._a_zone + advice, needed=False)
            ids += table.take(~refused & (place < 0)).coded(column, needed=False)[1]
        self._leave_out([id for id in ids if id is not None], trips[outside & ~refused].sum())
        return places

    def of_matrix(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The zones of a matrix's rows, and of its columns."""
        rows, columns = matrix.places(self.network.zone_ids)
        unknown = matrix.unknown(rows, columns)
        trips = matrix.values[rows < 0].sum() + matrix.values[np.ix_(rows >= 0, columns < 0)].sum()
        if (rows < 0).all():
            self.source.fail(self._are_not(unknown))
        elif trips and not self.drop:
            self.source.fail(f'{self._are_not(unknown)} unreachable="drop" leaves its trips out.')
        else:
            self._leave_out(unknown, trips)
        return rows, columns

    def warn_of_absent(self, present: np.ndarray, what: str) -> None:
        ids = self.network.zone_ids
        if absent := [ids[zone] for zone in np.setdiff1d(np.arange(len(ids)), present)]:
            self.source.warn(f"has no {what} for zone {some(absent)}. That was read as no trips.")

    @property
    def _a_zone(self) -> str:
        return f"a zone of the network, whose zones are {some(self.network.zone_ids, most=3)}"

    def _are_not(self, ids: list[Hashable]) -> str:
        return f"zone {some(list(dict.fromkeys(ids)))} is not {self._a_zone}."

    def _leave_out(self, ids: list[Hashable], amount: float) -> None:
        trips = float(self.multiplier * amount)
        self.source.report.dropped += trips
        fate = (
            f"Its {trips:,.6g} trips were dropped."
            if trips
            else "It has no trips, and was left out."
        )
        if ids:
            self.source.warn(f"{self._are_not(ids)} {fate}")

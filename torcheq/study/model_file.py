"""A model file: a whole study and its outputs, in TOML.

Its keys are the flags' names, and its paths start from its own folder::

    network = "links.csv"
    through_zones = false

    [periods.am]
    hours = 2

    [classes.car]

    [purposes.work]
    demand = "zones.csv"
    gamma = 10
    outward = { am = 1.0 }

The settings themselves are defined in ``settings``. This module only says which go in which table.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..errors import InputError, Message
from ..io.report import Report
from . import notation
from .settings import (
    PRICE_SETTINGS,
    ClassSettings,
    ModelSettings,
    NetworkSettings,
    OutputSettings,
    PeriodSettings,
    ProjectSettings,
    PurposeSettings,
    ReadingSettings,
    SolverSettings,
    Study,
    Trips,
    from_keys,
    spelled_keys,
    toml_in,
)

T = TypeVar("T")
Table = Mapping[str, Any]

_PARTS = {
    "network": NetworkSettings,
    "reading": ReadingSettings,
    "model": ModelSettings,
    "solver": SolverSettings,
    "projects": ProjectSettings,
    "outputs": OutputSettings,
}
_KEYS = ["network", "demand", "periods", "classes", "purposes", *spelled_keys(*_PARTS.values())]
_PERIOD_KEYS = (
    *("hours", "network", "sheet", "layer", "column", "where", "ignore", "closed_links"),
    *("capacities", "lane_capacities", "speeds", "uses", "turns", "no_turns", "background"),
    *("counts", "classes"),
)
_CLASS_KEYS_IN_PERIOD = (*PRICE_SETTINGS, "closed_links")


def read_model_file(file: Path) -> tuple[Study, OutputSettings]:
    """What a model file says. One error lists the faults of all its tables."""
    table = _with_underscores(toml_in(file))
    reader = _Reader(file, report := Report())
    place, folder = str(file), file.parent
    with report.catching():
        notation.require_known_keys(table, _KEYS, place)
    parts: dict[str, Any] = {}
    for name, kind in _PARTS.items():
        with report.catching():
            parts[name] = from_keys(kind, table, place, folder)
    with report.catching():
        if "network" not in table:
            raise InputError('name the links, as in network = "links.csv".', place=place)
        parts["network_file"] = _path(table, "network", place, folder)
        parts["demand_file"] = _path(table, "demand", place, folder)
    if isinstance(table.get("classes"), str):
        parts["classes_file"] = folder / table["classes"]
    else:
        parts["classes"] = reader.tables(table, "classes", partial(_trips, ClassSettings))
    parts["purposes"] = reader.tables(table, "purposes", partial(_trips, PurposeSettings))
    parts["periods"] = reader.tables(table, "periods", reader.period)
    report.finish()
    outputs = parts.pop("outputs")
    return Study(**parts, model_file=file), outputs


class _Reader(NamedTuple):
    """Reads the tables of one file, and goes on past their faults."""

    file: Path
    report: Report

    def tables(
        self, parent: Table, key: str, read: Callable[[str, Table, str, Path], T], prefix: str = ""
    ) -> list[T]:
        """What ``read`` makes of each table ``[key.NAME]``."""
        tables = parent.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(x, dict) for x in tables.values()):
            fault = f"give each of the {key} a table of its own, as in [{prefix}{key}.NAME]."
            self.report.fail(Message(fault, place=str(self.file)))
            return []
        found = []
        for name, table in tables.items():
            place = f"{self.file}, [{prefix}{key}.{name}]"
            with self.report.catching():
                found.append(read(name, _with_underscores(table), place, self.file.parent))
        return found

    def period(self, name: str, table: Table, place: str, folder: Path) -> PeriodSettings:
        classes = self.tables(table, "classes", _class_in_period, f"periods.{name}.")
        _require_keys(table, _PERIOD_KEYS, place)
        if not re.fullmatch(r"\w[\w-]*", name):
            fault = "a period's name goes into those of files, so use letters, digits, _ and -."
            raise InputError(fault, place=place)
        return PeriodSettings(
            name,
            _path(table, "network", place, folder),
            from_keys(NetworkSettings, table, place, folder),
            from_keys(ReadingSettings, table, place, folder),
            {user.name: user for user in classes},
            _path(table, "counts", place, folder),
        )


def _trips(kind: type[Trips], name: str, table: Table, place: str, folder: Path) -> Trips:
    _require_keys(table, kind.known_keys(), place)
    return kind.from_keys(name, table, place, folder)


def _class_in_period(name: str, table: Table, place: str, folder: Path) -> ClassSettings:
    notation.require_known_keys(table, _CLASS_KEYS_IN_PERIOD, place)
    return ClassSettings.from_keys(name, table, place, folder)


def _require_keys(table: Table, known: Sequence[str], place: str) -> None:
    """In TOML, a key belongs to the last table above it, which may not have been meant."""
    if misplaced := [key for key in table if key in _KEYS and key not in known]:
        fault = f"{misplaced[0]} is for the whole model, so it goes above the file's first table."
        raise InputError(fault, place=place)
    notation.require_known_keys(table, known, place)


def _path(table: Table, key: str, place: str, folder: Path) -> Path | None:
    return folder / notation.text(table[key], f"{place}: {key}") if key in table else None


def _with_underscores(table: Table) -> dict[str, Any]:
    """A key may be spelled as its flag is."""
    return {key.replace("-", "_"): value for key, value in table.items()}

"""The rows of each user class, in a table that has a class column."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Hashable

import numpy as np

from ...errors import some
from ..labels import Index, loosely
from ..report import quoted
from ..source import Source
from .header import is_total
from .table import Table

BY_CLASS = "demand_by_class.csv"  # in a folder of results


def class_rows(table: Table) -> dict[str, np.ndarray]:
    """A mask of the rows under each name in the class column. Blank ones are under ``""``."""
    if "class" not in table:
        return {}
    codes, ids = table.coded("class", needed=False)
    # People vary how they write a name. Where we do, there are two classes.
    meaning = str if table.source.path.name == BY_CLASS else meaning_of
    spellings: dict[object, str] = {}
    names = ["" if id is None else spellings.setdefault(meaning(id), str(id)) for id in ids]
    rows = {name: (np.array(names) == name)[codes] for name in dict.fromkeys(names)}
    return {name: mask for name, mask in rows.items() if mask.any()}


def spelling_of(user_class: str, names: Collection[str]) -> str | None:
    """The one of ``names`` that means this class."""
    (place,) = Index([*names]).find([user_class])
    alike = [name for name in names if meaning_of(name) == meaning_of(user_class)]
    return [*names][place] if place >= 0 else alike[0] if len(alike) == 1 else None


def meaning_of(name: object) -> Hashable:
    return loosely(unicodedata.normalize("NFKC", str(name)).removesuffix("."))


def listing(names: Collection[str]) -> str:
    return some([quoted(name) if name else "blank" for name in names], most=10)


def of_class(table: Table, user_class: str) -> Table:
    """The rows of one class, or with ``"all"``, those of all traffic."""
    if not any(rows := class_rows(table)):
        warn_of_no_classes(table.source, user_class)
        return table
    name = spelling_of(user_class, rows)
    if name is None and is_total(user_class):
        name = next(filter(is_total, rows), None)
        if name is None:
            return table
    if name is None:
        raise table.source.error(
            f"has no rows of the class {quoted(user_class)}. Its column "
            f"{quoted(table.names['class'])} holds {listing(rows)}."
        )
    if "" in rows:
        table.source.warn(f"no class is named on {table.places(rows[''])}: left out.")
    return table.take(rows[name])


def warn_of_no_classes(source: Source, user_class: str) -> None:
    if not is_total(user_class):
        source.warn(f"has no column class, so all of it was read as {quoted(user_class)}.")

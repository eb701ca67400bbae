"""How the user classes that read one table of trips divide it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..io.staging import SUMMARY
from .classes import ClassSpec
from .console import warn

_WHOLE = 1.001  # shares such as 0.334, 0.334 and 0.333 still make one


def rows_by_class(
    path: Path, specs: Sequence[ClassSpec], names: Sequence[str]
) -> dict[str, tuple[str | None, float]]:
    """Each class's ``user_class`` for the readers, and its share of those trips.

    ``names`` are those in the table's class column.
    """
    from ..io.tables.classes import listing, spelling_of

    rows = {c.name: c.rows or spelling_of(c.name, names) for c in specs}
    claimed = {spelling_of(own, names) for own in rows.values() if own}
    idle = _without_trips(path) if names else []
    shares = {c.name: 0.0 if c.name in idle and not rows[c.name] else c.share for c in specs}
    # A class that the table does not name can have all of it, unless that counts trips twice.
    for spec in [c for c in specs if names and not rows[c.name]]:
        rows[spec.name] = "all"
        if spec.name in idle:
            continue
        lacks = f"{path} has no rows of the class {spec.name!r}, only of {listing(names)}"
        advice = "Say whose rows it takes with the key class, as in class=NAME or class=all."
        if len(names) == 1:
            twice = any(claimed) and spec.share == 1
        else:
            twice = any(claimed) or (len(specs) > 1 and sum(shares.values()) > _WHOLE)
        if twice:
            raise InputError(f"{lacks}. {advice}")
        warn(f"{lacks}, so it takes its trips from all of them. {advice}")
    if claimed and None not in claimed and "all" not in rows.values():
        if unread := [name for name in names if name not in claimed]:
            warn(f"{path}: the trips of {listing(unread)} were left out. Add a --class for each.")
        if len(claimed) > 1 and abs(sum(shares.values()) - 1) < 1e-9 and all(shares.values()):
            warn(f"{path} has rows for each class, so each share is of that class's own trips.")
    for own in dict.fromkeys(rows.values()):
        _warn_of_excess(path, {c: share for c, share in shares.items() if rows[c] == own and share})
    return {name: (rows[name], shares[name]) for name in rows}


def _warn_of_excess(path: Path, shares: dict[str, float]) -> None:
    """One class may take all the trips, and others a share on top. No other excess is usual."""
    parts = [*shares.values()]
    if 1 in parts:
        parts.remove(1)
    if 1 in parts or (sum(parts) > _WHOLE and max(parts) <= 1):
        warn(
            f"The classes {', '.join(shares)} share the trips in {path}, and together take "
            f"{sum(shares.values()):g} times them. Check each one's share, or give each its own."
        )


def _without_trips(path: Path) -> list[str]:
    """The classes of a saved result that had no trips, and so have no rows."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        summary = json.loads(((path if path.is_dir() else path.parent) / SUMMARY).read_bytes())
        if path.is_dir() or path.name in summary["files"]:
            return [name for name, facts in summary["classes"].items() if not facts["trips"]]
    return []

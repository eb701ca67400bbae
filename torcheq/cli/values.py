"""What may follow a flag or a key: a number, a list of keys, or a matrix in a file."""

from __future__ import annotations

import csv
import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, some


class MatrixFile(NamedTuple):
    """A file, and which matrix, sheet or column of it is meant."""

    path: Path
    matrix: str | None = None

    @classmethod
    def of(cls, text: str, folder: Path = Path()) -> MatrixFile:
        """From ``FILE`` or ``FILE:NAME``."""
        file, _, name = text.rpartition(":")
        if file and name and (folder / file).is_file() and not (folder / text).exists():
            return cls(folder / file, name)
        return cls(folder / text)


def keyed(flag: str, text: str, example: str) -> tuple[str, dict[str, Any]]:
    """The name and the keys in ``NAME,KEY=VALUE,...``."""
    name, *pairs = next(csv.reader([text], skipinitialspace=True)) or [""]
    parts = [pair.partition("=") for pair in pairs]
    fields = {key.strip().replace("-", "_"): value for key, _, value in parts if value}
    if not name or "=" in name[1:] or len(fields) < len(pairs):
        raise InputError(f"{flag} {text}: write the name, then each key once, as in {example}.")
    return name, fields


def require_keys(place: str, fields: Collection[str], known: Sequence[str]) -> None:
    if unknown := [repr(key) for key in fields if key not in known]:
        raise InputError(f"{place}: there is no key {some(unknown)}. Use {', '.join(known)}.")


def number(value: Any, what: str, signed: bool = False) -> float:
    with suppress(ValueError):
        if math.isfinite(found := float(str(value))) and (signed or found >= 0):
            return found
    advice = " Write a fraction, such as 0.92 for 92%." * ("%" in str(value))
    least = "" if signed else ", 0 or more"
    raise InputError(f"{what} must be a finite number{least}, not {value!r}.{advice}")

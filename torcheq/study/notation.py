"""The values that settings take, and how they are read from what users type.

A :data:`Parser` takes what follows a flag or a key: text, or from TOML also a number or a list. It
also takes ``what`` to call the value in a message, and the ``folder`` from which paths start.
"""

from __future__ import annotations

import csv
import math
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from ..errors import InputError

Parser: TypeAlias = Callable[[Any, str, Path], object]

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# The name of each delay function, and that of its class in `torcheq.delays`.
DELAYS = {"bpr": "BPR", "conical": "Conical", "akcelik": "Akcelik", "hard-capacity": "HardCapacity"}
_MOST_WORDS_IN_ID = 12


class MatrixFile(NamedTuple):
    """A file, and which matrix, sheet or column of it is meant."""

    path: Path
    matrix: str | None = None


class Nearest(NamedTuple):
    """A trip within a zone costs this ``share`` of the mean cost to the nearest ``zones``."""

    zones: int = 3
    share: float = 0.5


class Mode(NamedTuple):
    """A mode besides the road.

    Attributes:
        costs: its costs between zones, or None to remove a base's mode of this name.
        constant: added to those costs.
        user_class: the one class that may use it. By default all may that are not fixed.
    """

    name: str
    costs: MatrixFile | None
    constant: float = 0.0
    user_class: str | None = None


class NamedDelay(NamedTuple):
    """A delay function by its name, with any first argument, as in ``akcelik:15``."""

    name: str
    argument: float | str | None = None


# Single values.


def number(value: object, what: str, signed: bool = False) -> float:
    with suppress(ValueError):
        found = float(str(value))
        if math.isfinite(found) and (signed or found >= 0):
            return found
    least = "" if signed else ", 0 or more"
    advice = " Write a fraction, such as 0.92 for 92%." if "%" in str(value) else ""
    raise InputError(f"{what} must be a finite number{least}, not {value!r}.{advice}")


def truth(value: object, what: str) -> bool:
    found = _TRUTH.get(str(value).casefold())
    if found is None:
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return found


def whole_number(value: object, what: str, allowed: range | None) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if allowed is not None and value not in allowed:
        raise InputError(f"{what} must be from {allowed[0]} to {allowed[-1]}, not {value}.")
    return value


def text(value: object, what: str) -> str:
    """One text or number, where TOML would also allow a table or a list."""
    if isinstance(value, dict | list | bool):
        raise InputError(f"{what} takes one text, not {value!r}.")
    return str(value)


def _with_commas(value: object) -> str:
    """A list of TOML as it would be typed after a flag."""
    return "".join(f"{item}," for item in value) if isinstance(value, list) else str(value)


def choice(value: object, what: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(
            f"{what} must be {', '.join(choices[:-1])} or {choices[-1]}, not {value!r}."
        )
    return str(value)


def named_keys(text: str, what: str, example: str) -> tuple[str, dict[str, str]]:
    """The name and the keys in ``NAME,KEY=VALUE,...``. A part with a comma goes in quotes."""
    name, *pairs = next(csv.reader([text], skipinitialspace=True)) or [""]
    parts = [pair.partition("=") for pair in pairs]
    keys = {key.strip().replace("-", "_"): value for key, _, value in parts if value}
    # A name may begin with an equals sign, but one further on means that the name was left out.
    if not name or "=" in name[1:] or len(keys) < len(pairs):
        raise InputError(f"{what} {text}: write the name, then each key once, as in {example}.")
    return name, keys


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question that names the nearest of the ``known`` names, or "" if none is near."""
    return "".join(f"Did you mean {near}?" for near in get_close_matches(name, known, n=1))


def require_known_keys(keys: Iterable[str], known: Collection[str], place: str) -> None:
    faults = []
    for key in keys:
        if key not in known:
            advice = did_you_mean(key.casefold(), known) or f"Use {', '.join(known)}."
            faults.append(f"there is no key {key!r}. {advice}")
    if faults:
        raise InputError(f"\n{place}: ".join(faults), place=place)


def _entries(values: Sequence[object], what: str, example: str) -> Iterator[tuple[str, Any]]:
    """The keys and values of tables, or of texts like ``KEY=VALUE,KEY=VALUE``."""
    for value in values:
        if isinstance(value, dict):
            yield from value.items()
            continue
        for entry in re.split(r",(?=[^,=]+=)", str(value)):  # a value may itself hold a comma
            key, equals, rest = map(str.strip, entry.partition("="))
            if not (key and equals):
                raise InputError(f"write it as in {example}.", place=f"{what} {entry}")
            yield key, rest


def _each_once(values: Sequence[object], what: str, example: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in _entries(values, what, example):
        if key in found:
            raise InputError(f"{what}: give {key} once.")
        found[key] = value
    return found


# Parsers. That of a setting which may be repeated takes all its values at once.


def matrix_file(value: object, what: str, folder: Path) -> MatrixFile:
    """``FILE`` or ``FILE:NAME``. A path may itself hold a colon, so the files that exist decide."""
    path = text(value, what)
    file, _, name = path.rpartition(":")
    if file and name and (folder / file).is_file() and not (folder / path).exists():
        return MatrixFile(folder / file, name)
    return MatrixFile(folder / path)


def matrix_files(values: Sequence[object], what: str, folder: Path) -> tuple[MatrixFile, ...]:
    return tuple(matrix_file(value, what, folder) for value in values)


def nearest(value: object, what: str, folder: Path) -> Nearest:
    """``nearest[:ZONES[:SHARE]]``."""
    match str(value).split(":"):
        case ["nearest"]:
            return Nearest()
        case ["nearest", zones] if zones.isdecimal() and int(zones):
            return Nearest(int(zones))
        case ["nearest", zones, share] if zones.isdecimal() and int(zones):
            return Nearest(int(zones), number(share, f"{what}: the share"))
    raise InputError(f"{what} takes nearest:ZONES:SHARE, as in nearest:3:0.5, not {value!r}.")


def intrazonal_costs(value: object, what: str, folder: Path) -> Nearest | MatrixFile:
    parser = nearest if str(value).split(":")[0] == "nearest" else matrix_file
    return parser(value, what, folder)


def modes(texts: Sequence[str], what: str, folder: Path) -> tuple[Mode, ...]:
    """Each is ``NAME,costs=FILE``, perhaps with the keys ``matrix``, ``constant`` and ``class``."""
    found = []
    for given in texts:
        place = f"{what} {given}"
        name, keys = named_keys(text(given, what), what, "transit,costs=bus.csv,constant=5")
        require_known_keys(keys, ("costs", "matrix", "constant", "class"), place)
        if "costs" not in keys:
            advice = f"name the file of its costs, as in {name},costs=bus.csv."
            raise InputError(advice, place=place)
        costs = None
        if keys["costs"] != "none" or (folder / "none").is_file():
            file = matrix_file(keys["costs"], what, folder)
            costs = MatrixFile(file.path, keys.get("matrix", file.matrix))
        constant = number(keys.get("constant", 0), f"{place}: constant", signed=True)
        found.append(Mode(name, costs, constant, keys.get("class")))
    return tuple(found)


def zones(value: object, what: str, folder: Path) -> int | tuple[str, ...] | Path:
    """A number of zones, their ids between commas, or a file that names them."""
    given = _with_commas(value)
    if given.isdecimal():
        return int(given)
    if "," in given:
        return tuple(zone for zone in given.split(",") if zone)
    return folder / given


def columns(values: Sequence[object], what: str, folder: Path) -> dict[str, str | None]:
    """Each is ``[FILE:]ROLE=NAME``. No name leaves a role unread."""
    names = _each_once(values, what, "capacity=CAP")
    return {_from(folder, role): str(name) or None for role, name in names.items()}


def rows(values: Sequence[object], what: str, folder: Path) -> dict[str, object]:
    """Each is ``[FILE:]COLUMN=VALUE``."""
    given = _each_once(values, what, "period=AM")
    return {_from(folder, name): text(value, what) for name, value in given.items()}


def numbers_by_name(values: Sequence[object], what: str, folder: Path) -> dict[str, float]:
    """Each is ``NAME=NUMBER``."""
    given = _each_once(values, what, "NAME=0.5")
    return {name: number(value, f"{what} {name}") for name, value in given.items()}


def uses(values: Sequence[object], what: str, folder: Path) -> dict[str, list[str]]:
    """Each is ``USE=CLASS,...``."""
    found: dict[str, list[str]] = {}
    for use, classes in _entries(values, what, "sov=low,high"):
        found.setdefault(use, []).extend(names([classes], what, folder))
    return found


def headers(values: Sequence[object], what: str, folder: Path) -> dict[str, tuple[str, ...]]:
    """Each is ``FILE=NAME,NAME,...``."""
    given = _each_once(values, what, "trips.txt=origin,destination,trips")
    return {_path_from(folder, file): names([x], what, folder) for file, x in given.items()}


def words_for_files(values: Sequence[object], what: str, folder: Path) -> tuple[str, ...]:
    """Each is ``[FILE:]WORD``, or several."""
    return tuple(_from(folder, word) for word in names(values, what, folder))


def _from(folder: Path, entry: str) -> str:
    file, colon, rest = entry.rpartition(":")
    return _path_from(folder, file) + colon + rest


def _path_from(folder: Path, file: str) -> str:
    """A bare name fits a file in any folder. Any other path starts from ``folder``."""
    return file if Path(file).name == file else str(folder / file)


def link_sets(values: Sequence[object], what: str, folder: Path) -> tuple[str, ...]:
    """Each is an id, or several between commas or in a list."""
    return tuple(map(_with_commas, values))


def patterns(values: Sequence[object], what: str, folder: Path) -> tuple[str, ...]:
    """Each is ``[CHOICE=]PATTERN``, or a table of those."""
    return tuple(_as_texts(values, what))


def _as_texts(values: Sequence[object], what: str) -> Iterator[str]:
    for value in values:
        if isinstance(value, dict):
            yield from (f"{key}={text(item, what)}" for key, item in value.items())
        else:
            yield text(value, what)


def names(values: Sequence[object], what: str, folder: Path) -> tuple[str, ...]:
    """Each is a list, or has commas between its names."""
    lists = (value if isinstance(value, list) else str(value).split(",") for value in values)
    return tuple(str(name).strip() for listed in lists for name in listed if str(name).strip())


def delays(texts: Sequence[str], what: str, folder: Path) -> dict[str | None, NamedDelay]:
    """Each text is ``[TYPE=]NAME[:ARGUMENT]``. The function for all other links goes under None."""
    by_type: dict[str | None, NamedDelay] = {}
    for given in _as_texts(texts, what):
        link_type, _, name = given.rpartition("=")
        if (link_type or None) in by_type:
            links = f"type {link_type}" if link_type else "all links"
            raise InputError(f"{what} is given twice for {links}.")
        name, _, argument = name.lower().partition(":")
        if name not in DELAYS:
            raise InputError(f"{what} takes {', '.join(DELAYS)}, not {name!r}.")
        value = argument if argument.isalpha() else number(argument or 0, f"{what} {name}:")
        by_type[link_type or None] = NamedDelay(name, value if argument else None)
    return by_type


def zoom(value: object, what: str, folder: Path) -> float | tuple[float, ...]:
    """A magnification, or the corners of a box."""
    try:
        numbers = tuple(float(part) for part in _with_commas(value).removesuffix(",").split(","))
    except ValueError:
        raise InputError(f"{what} takes a number, or corners X0,Y0,X1,Y1, not {value!r}.") from None
    return numbers[0] if len(numbers) == 1 else numbers


def bands(value: object, what: str, folder: Path) -> int | tuple[float, ...]:
    """A number of bands, or their edges between commas."""
    text = str(value)
    if text.isdecimal():
        return int(text)
    return tuple(number(edge, f"An edge in {what}") for edge in text.split(",") if edge.strip())


def distances(value: object, what: str, folder: Path) -> Literal["free-flow"] | MatrixFile:
    return "free-flow" if value == "free-flow" else matrix_file(value, what, folder)


def link_ids(value: object, what: str, folder: Path) -> tuple[str, ...] | str:
    """A list of ids, or text that :func:`split_link_ids` can split once the network is known."""
    return tuple(map(str, value)) if isinstance(value, list) else text(value, what)


# Lists of link ids, in which spaces may stand both between ids and inside them.


def split_link_ids(text: str, what: str, is_link: Callable[[str], bool]) -> list[str]:
    """The ids in a text. Where the network's own ids leave no doubt, no separator is needed."""
    advice = "Put a semicolon after each id."
    words = text.split()
    readings = _readings(words, is_link)
    if readings and is_link(text) and not all(map(is_link, words)):
        return [text]
    if len(readings) > 1:
        raise InputError(f"{what} may mean {readings[0]} or {readings[1]}. {advice}")
    if readings:
        return readings[0]
    if ";" in text:
        return [part.strip() for part in text.split(";") if part.strip()]
    try:
        return shlex.split(text)  # ids in quotes, or unknown ones for the solve to name
    except ValueError:
        return words


def _readings(words: list[str], is_link: Callable[[str], bool]) -> list[list[str]]:
    """Up to two ways of joining neighbouring words so that all are ids."""
    # Dynamic programming: entry n holds the readings of the first n words.
    readings: list[list[list[str]]] = [[[]]]
    for end in range(1, len(words) + 1):
        found = []
        for start in range(max(0, end - _MOST_WORDS_IN_ID), end):
            last_id = " ".join(words[start:end])
            if is_link(last_id):
                found += [[*earlier, last_id] for earlier in readings[start]]
        readings.append(found[:2])
    return readings[-1]

"""User classes as the command line describes them: by repeated options, or in a TOML file."""

from __future__ import annotations

import shlex
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .console import warn
from .model_options import MODEL_KEYS, model_keys
from .values import keyed, number, require_keys

_NUMBERS = ("pce", "toll_factor", "distance_factor")
_READING = ("matrix", "lookup")
_KEYS = ("demand", *_READING, "class", "share", *_NUMBERS, "closed_links", *MODEL_KEYS)
_MOST_PCE = 10  # a road train counts for less


class ClassSpec(NamedTuple):
    """A class whose trips are ``share`` × those that the options ``reading`` find in ``demand``.

    ``rows`` is its name in that file's class column, where that was stated. ``closed_links`` is a
    list of ids, or text that only the network's ids can tell how to split. ``model`` holds what
    the class says of its demand model, in place of the flags.
    """

    name: str
    demand: Path | None
    reading: dict[str, str]
    rows: str | None
    share: float
    numbers: dict[str, Any]
    closed_links: list[str] | str
    model: dict[str, Any]

    @property
    def owner(self) -> str:
        return f" of class {self.name}"


def describe_classes(
    options: Sequence[str], file: Path | None, demand: Path | None
) -> list[ClassSpec]:
    """The classes in ``file``, then in ``options``. One that names no trips takes ``demand``."""
    specs = []
    if file is not None:
        for name, fields in _tables(file).items():
            specs.append(_spec(name, fields, f"{file}, class {name!r}", file.parent, demand))
    for text in options:
        name, fields = keyed("--class", text, "truck,share=0.1,pce=2")
        specs.append(_spec(name, fields, f"--class {text}", Path(), demand))
    if specs and demand is not None and all(spec.demand != demand for spec in specs):
        raise InputError(
            f"Every class names its own demand, so the trips in {demand} would go unused. "
            "Leave DEMAND out, or add a class for it."
        )
    return specs


def _tables(file: Path) -> dict[str, dict[str, Any]]:
    try:
        tables = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{file} is not valid TOML: {error}.") from None
    if not tables or not all(isinstance(fields, dict) for fields in tables.values()):
        raise InputError(f"{file} must hold one table for each class, such as [car], and no more.")
    return tables


def _spec(
    name: str, fields: dict[str, Any], place: str, folder: Path, demand: Path | None
) -> ClassSpec:
    require_keys(place, fields, _KEYS)
    if "demand" in fields:
        demand = folder / str(fields["demand"])
    numbers = {
        key: number(fields[key], f"{place}: {key}") for key in (*_NUMBERS, "share") if key in fields
    }
    closed = fields.get("closed_links", [])
    closed = [*map(str, closed)] if isinstance(closed, list) else str(closed)
    reading = {key: str(fields[key]) for key in _READING if key in fields}
    rows = str(fields["class"]) if "class" in fields else None
    if (share := numbers.pop("share", 1.0)) > 1:
        warn(
            f"{place}: a share of {share:g} multiplies the trips by {share:g}. If it means "
            f"{share:g}%, write {share / 100:g}."
        )
    if (pce := numbers.get("pce", 1)) > _MOST_PCE:
        warn(f"{place}: each vehicle counts as {pce:g} cars. Check its pce: a truck's is about 2.")
    model = model_keys(fields, place, folder)
    return ClassSpec(name, demand, reading, rows, share, numbers, closed, model)


def closed_ids(spec: ClassSpec, is_link: Callable[[str], bool]) -> list[str]:
    """The ids of a class's closed links. Spaces may stand between ids, and inside them."""
    if isinstance(text := spec.closed_links, list):
        return text
    place, words = f"closed_links of class {spec.name!r}", text.split()
    advice = "Put a semicolon after each id."
    ways = _splits(words, is_link)
    if all(map(is_link, words)):
        if len(ways) > 1:
            warn(f"{place} was split at every space, but some ids hold spaces. {advice}")
        return words
    if len(ways) > 1 and not is_link(text):
        raise InputError(f"{place} may mean {ways[0]} or {ways[1]}. {advice}")
    if ways:
        return [text] if is_link(text) else ways[0]
    if ";" in text:
        return [id.strip() for id in text.split(";") if id.strip()]
    with suppress(ValueError):
        return shlex.split(text)  # ids in quotes, or unknown ones for the solver to name
    return words


def _splits(words: list[str], is_link: Callable[[str], bool]) -> list[list[str]]:
    """Up to two ways of joining neighbouring words so that all are ids."""
    ways: list[list[list[str]]] = [[[]]]  # for each number of words from the start
    for end in range(1, len(words) + 1):
        ids = {start: " ".join(words[start:end]) for start in range(max(0, end - 12), end)}
        ways.append([[*way, id] for n, id in ids.items() if is_link(id) for way in ways[n]][:2])
    return ways[-1]

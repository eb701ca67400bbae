"""The flags that say how to read a network, and the arguments of ``read_network`` for them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import click
from click import Choice, option

import torcheq as teq

from ..errors import InputError

_PATH = click.Path(path_type=Path, readable=False)

NETWORK_FLAGS = (
    option("--toll-factor", type=float, help="The time that one unit of toll is worth."),
    option("--distance-factor", type=float, help="The time that one unit of length is worth."),
    option("--zones", metavar="N|IDS|FILE", help="The zones: nodes 1 to N, 4,8,15, or a file's."),
    option("--through-zones/--no-through-zones", default=None, help="May routes pass zones?"),
    option("--nodes", type=_PATH, metavar="FILE", help="A table or layer of nodes."),
    option("--turns", type=_PATH, metavar="FILE", help="A table of turn penalties and bans."),
    option("--no-turns", is_flag=True, help="Leave the network's own table of turns unread."),
    option("--length-unit", type=Choice(["m", "km", "ft", "mi"]), help="The network's lengths."),
    option("--speed-unit", type=Choice(["km/h", "mph", "m/s"]), help="The network's speeds."),
    option("--capacity-per", type=Choice(["lane", "link"]), help="What a capacity is for."),
    option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        help="Which column is which, such as capacity_ab=AB_CAP. Repeat for each.",
    ),
    option("--crs", metavar="NAME", help="The system of the coordinates, such as EPSG:3735."),
    option("--layer", metavar="NAME", help="The layer of links in a GIS file."),
    option("--sheet", metavar="NAME", help="The sheet of links in a workbook."),
    option(
        "--delay",
        multiple=True,
        metavar="[TYPE=]NAME",
        help="bpr, conical, akcelik[:PERIOD] or hard-capacity, for all links or one type.",
    ),
)


def network_arguments(
    *, zones: str | None, delay: Sequence[str], columns: Sequence[str], no_turns: bool, **flags: Any
) -> dict[str, Any]:
    typed = {"zones": zones and _zones(zones), "delay": _delay(delay), "columns": _columns(columns)}
    if no_turns and flags["turns"] is not None:
        raise InputError("Give --turns or --no-turns, but not both.")
    return flags | typed | ({"turns": False} if no_turns else {})


def _columns(choices: Sequence[str]) -> dict[str, str | None]:
    """Each flag holds one ROLE=NAME, or several between commas. No name leaves a role unread."""
    columns: dict[str, str | None] = {}
    for choice in (part for text in choices for part in re.split(r",(?=\s*\w+=)", text)):
        role, equals, name = map(str.strip, choice.partition("="))
        if not equals or role in columns:
            raise InputError(
                f"--column {choice}: give each role once, with the file's name for it after an "
                "equals sign."
            )
        columns[role] = name or None
    return columns


def as_id(text: str, ids: Sequence[Hashable] = ()) -> Hashable:
    """The one among ``ids`` that typed text means, or else what the readers would make of it."""
    from ..io.labels import Index, spelled

    (place,) = Index(ids).find([text])
    return spelled(text) if place < 0 else ids[place]


def _zones(text: str) -> int | Path | list[Hashable]:
    if text.isdecimal():
        return int(text)
    return [as_id(zone) for zone in text.split(",") if zone] if "," in text else Path(text)


def _delay(choices: Sequence[str]) -> Any:
    """The delay function that ``--delay`` flags describe, or None."""
    by_type = {}
    for choice in choices:
        kind, _, name = choice.rpartition("=")
        if (key := as_id(kind) if kind else None) in by_type:
            raise InputError(
                f"--delay is given twice for {f'type {kind}' if kind else 'all links'}."
            )
        by_type[key] = _named_delay(name)
    default = by_type.pop(None, None)
    return teq.delays.ByType(by_type, default or teq.delays.BPR()) if by_type else default


def _named_delay(text: str) -> Any:
    match text.lower().split(":"):
        case ["bpr"]:
            return teq.delays.BPR()
        case ["conical"]:
            return teq.delays.Conical()
        case ["hard-capacity"]:
            return teq.delays.HardCapacity()
        case ["akcelik"]:
            return teq.delays.Akcelik()
        case ["akcelik", period] if period.replace(".", "", 1).isdecimal():
            return teq.delays.Akcelik(float(period))
    raise InputError(
        f"--delay takes bpr, conical, akcelik, akcelik:PERIOD or hard-capacity, not {text!r}."
    )

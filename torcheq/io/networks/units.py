"""Free-flow times from lengths and speeds, in whatever units those are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..report import quoted
from ..tables.columns import bare, unit_in
from ..tables.table import Table

KILOMETRES = {"m": 0.001, "km": 1.0, "ft": 0.0003048, "mi": 1.609344}
KILOMETRES_PER_HOUR = {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6}

_SPELLINGS = {
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "ft": "foot feet",
    "mi": "mile miles",
    "km/h": "kph kmph kmhr kilometersperhour kilometresperhour",
    "mph": "mih milesperhour",
    "m/s": "mps meterspersecond metrespersecond",
}
_UNITS = {bare(word): unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
_TIMES = {"s": "s sec secs seconds", "min": "min mins minute minutes", "h": "h hr hrs hour hours"}
_PLAUSIBLE = 0.01, 60.0  # the minutes that a network's median link can take
_LONG = 30  # a median length above this is taken for metres or feet, not kilometres or miles


class Units(NamedTuple):
    """The units of length and speed as somebody stated them, where they did."""

    length: str | None = None
    speed: str | None = None


def length_unit_of(table: Table, stated: Units) -> str | None:
    """The unit of length, if the user, the files or the column's name tell it."""
    known(table, stated.speed, KILOMETRES_PER_HOUR, "speed_unit")
    in_header = _UNITS.get(bare(unit_in(table.names.get("length", ""))))
    unit = known(table, stated.length, KILOMETRES, "length_unit") or in_header
    return unit if unit in KILOMETRES else None


def time_unit_of(table: Table) -> str | None:
    """The unit of the column of times, if its name tells it."""
    name = table.names.get("free_flow_time", "")
    unit = unit_in(name) or ("min" if bare(name).startswith("vdf") else None)
    return unit and next((u for u, words in _TIMES.items() if bare(unit) in words.split()), unit)


def settled(table: Table, length: np.ndarray, stated: Units) -> Units:
    """Both units. Those that are not ``stated`` come from the header, or are assumed."""
    in_header = Units(*(unit_in(table.names.get(name, "")) for name in ("length", "free_speed")))
    length_unit = known(table, stated.length or in_header.length, KILOMETRES, "length_unit")
    speed_unit = known(table, stated.speed or in_header.speed, KILOMETRES_PER_HOUR, "speed_unit")
    unstated = [] if length_unit else ["length_unit"]
    unstated += [] if speed_unit or "free_speed" not in table else ["speed_unit"]
    speed_unit = speed_unit or ("mph" if length_unit in ("mi", "ft") else "km/h")
    short, long = _lengths_with(speed_unit)
    length_unit = length_unit or (short if _median(length) > _LONG else long)
    reading = f"times are in minutes, from lengths in {length_unit} and speeds in {speed_unit}."
    if unstated:
        table.source.warn(f"{reading} These units are a guess: state {' and '.join(unstated)}.")
    else:
        table.source.note(reading)
    return Units(length_unit, speed_unit)


def minutes(table: Table, length: np.ndarray, speed: np.ndarray, units: Units) -> np.ndarray:
    """Length over speed, in units that are ``settled``."""
    assert units.length and units.speed
    with np.errstate(all="ignore"):
        times = 60 * length * KILOMETRES[units.length] / (speed * KILOMETRES_PER_HOUR[units.speed])
    _warn_if_implausible(table, _median(times), units.length, _lengths_with(units.speed))
    return times


def _lengths_with(speed_unit: str) -> tuple[str, str]:
    return ("ft", "mi") if speed_unit == "mph" else ("m", "km")


def known(table: Table, unit: str | None, choices: dict[str, float], option: str) -> str | None:
    if unit is not None and _UNITS.get(bare(unit)) not in choices:
        raise table.source.error(
            f"the unit {quoted(unit)} is not known. Give {option} as one of {', '.join(choices)}."
        )
    return unit and _UNITS[bare(unit)]


def _warn_if_implausible(table: Table, median: float, unit: str, others: tuple[str, str]) -> None:
    least, most = _PLAUSIBLE
    if median < least or median > most:
        times = {other: median * KILOMETRES[other] / KILOMETRES[unit] for other in others}
        advice = [
            f'With length_unit="{other}" it takes {time:.2g}.'
            for other, time in times.items()
            if least <= time <= most
        ]
        table.source.warn(
            f"the units look wrong: with lengths in {unit}, the median link takes an implausible "
            f"{median:,.4g} minutes. {' '.join(advice) or 'State length_unit and speed_unit.'}"
        )


def _median(values: np.ndarray) -> float:
    usable = values[(values > 0) & (values < np.inf)]
    return float(np.median(usable)) if len(usable) else np.nan

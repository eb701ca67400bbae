"""The numbers on each link: its time, its capacity, and the parameters of its delay."""

from __future__ import annotations

import numpy as np

from ..report import quoted
from ..tables.table import Table
from .capacity import link_capacity
from .columns import blanks, or_default
from .link_options import LinkOptions
from .roads import typical, typical_road
from .units import KILOMETRES_PER_HOUR, Units, length_unit_of, minutes, settled, time_unit_of

DEFAULTS = {"alpha": 0.15, "beta": 4.0, "length": 0.0, "toll": 0.0, "background": 0.0}


def link_fields(
    table: Table, options: LinkOptions
) -> tuple[dict[str, np.ndarray], dict[str, str | None]]:
    """Each of a network's numbers for each row, and the units of length and time if known."""
    units = {"length_unit": length_unit_of(table, options.units), "time_unit": time_unit_of(table)}
    from_speed = "length" in table and ("free_speed" in table or _names_roads(table))
    # In GMNS and in GIS layers a link's own time is optional. Elsewhere a blank among times is an
    # oversight.
    optional = options.gmns or options.from_layer or blanks(table, "free_flow_time").all()
    needed = "free_flow_time" in table and not (from_speed and optional)
    time = table.numbers("free_flow_time", needed)
    if not from_speed and "free_flow_time" not in table:
        table.source.fail(table.lacks("free_flow_time, nor both length and free_speed"))
        time[:] = 1.0  # so that the other columns can be checked
    untimed = np.isnan(time)
    fields = {
        name: or_default(table, name, default, needed=untimed & (name == "length"))
        for name, default in DEFAULTS.items()
    }
    if untimed.any() and not untimed.all():
        _check_mixed_times(table, untimed, units["time_unit"])
    if untimed.any():
        part, length = table.take(untimed), fields["length"][untimed].clip(min=0)
        used = settled(part, length, options.units)
        time[untimed] = minutes(part, length, _speeds(part, used, options), used)
        units = {"length_unit": used.length, "time_unit": "min"}
    if "free_flow_time" in table and not untimed.all():
        table.source.note(f"times are as in {quoted(table.names['free_flow_time'])}, in its unit.")
    if not table.verbatim and 0 < fields["beta"].max() < 1 < fields["alpha"].min():
        table.source.warn("alpha and beta look swapped: beta is the power, and is usually 4.")
    return fields | {"free_flow_time": time, "capacity": link_capacity(table, options)}, units


def _names_roads(table: Table) -> bool:
    kinds = {k for c in ("facility_type", "link_type") for k in table.ids(c, needed=False)}
    return any(map(typical_road, kinds))


def _check_mixed_times(table: Table, untimed: np.ndarray, unit: str | None) -> None:
    name = table.names["free_flow_time"]
    if unit is None:
        table.source.warn(
            f"{name} is blank on {table.places(untimed)}, so those times come from speeds, and the "
            "others were taken for minutes too."
        )
    elif unit != "min":
        table.fail(untimed, lambda _: f"{name} is blank, and a speed gives only minutes.")


def _speeds(table: Table, units: Units, options: LinkOptions) -> np.ndarray:
    by_type = typical(table, blanks(table, "free_speed"), "speed", options.roads)
    speed = table.numbers("free_speed", needed=np.isnan(by_type))
    speed = np.where(np.isnan(by_type), speed, by_type / KILOMETRES_PER_HOUR[str(units.speed)])
    bad, name = ~(speed > 0), table.names.get("free_speed")
    table.fail(bad, lambda row: f"{name} is {speed[row]:g}. It must be above 0 to give a time.")
    return np.where(bad, np.inf, speed)

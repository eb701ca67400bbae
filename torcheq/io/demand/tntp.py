"""Trips from a TNTP file, which lists them under each origin."""

from __future__ import annotations

import re
from decimal import Decimal
from itertools import repeat

import numpy as np

from ...network import Network
from ..report import quoted
from ..tables.table import Table
from ..tables.tntp import Tntp

# No group here may be possessive: Python 3.11.2 matches those wrongly.
_WHOLE = rb"\d{1,15}+(?:\.0*+)?"
_AMOUNT = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?"
_BLOCK = re.compile(rb"\s*+%s(?:[\s;]++%s\s*+:\s*+%s)*[\s;]*+" % (_WHOLE, _WHOLE, _AMOUNT))
_NUMBERED = re.compile(rb"\s*+%s(?![^\s;])" % _WHOLE)
_ENTRY = re.compile(rb"%s\s*+:\s*+%s(?![^\s;])|([^\s;][^;\n]*+)" % (_WHOLE, _AMOUNT))
_LONGEST = 10**6  # bytes of a block to match at once, which takes memory for each entry
_SPACED = bytes.maketrans(b":;", b"  ")


def tntp_trips(tntp: Tntp) -> Table:
    """A row for each entry, checked against the declared total but not yet multiplied."""
    if not tntp.holds_trips and tntp.body.strip():
        what = "a network, not trips" if "NUMBER OF LINKS" in tntp.tags else "no Origin lines"
        raise tntp.source.error(f"holds {what}. Check the order of the arguments.")
    tntp.note_unused()
    body = re.sub("~.*", "", tntp.body) if "~" in tntp.body else tntp.body
    data = body.replace("\u00a0", " ").encode()
    if b":" not in data:  # the collection's README gives the form "destination , flow ;"
        data = data.replace(b",", b":")
    before, *blocks = (
        data.replace(b"ORIGIN", b"Origin").replace(b"origin", b"Origin").split(b"Origin")
    )
    if before.strip():
        raise tntp.source.error(
            "trips must follow a line such as 'Origin 1'.", line=tntp.first_line
        )
    line, origins, entries, lines = tntp.first_line + before.count(b"\n"), [], [], []
    faults: list[tuple[int, str]] = []
    for block in blocks:
        whole = len(block) < _LONGEST and _BLOCK.fullmatch(block)
        sound = block if whole else _without_faults(block, line, faults)
        colons = list(map(bytes.count, sound.split(b"\n"), repeat(b":")))
        if any(colons):
            values = np.fromstring(sound.translate(_SPACED), sep=" ")
            origins.append(np.full(len(values) // 2, values[0]))
            entries.append(values[1:])
            lines.append(np.repeat(np.arange(line, line + len(colons)), colons))
        line += block.count(b"\n")
    tntp.fail(
        [line for line, _ in faults],
        lambda n: (
            f"cannot read {quoted(faults[n][1])}. Each origin has its number, then entries "
            "such as '7 : 12.5;' with finite trips. The file is truncated or damaged."
        ),
    )
    destination, trips = np.concatenate([[], *entries]).reshape(-1, 2).T
    origin, numbers = (np.concatenate([[], *parts]).astype(int) for parts in (origins, lines))
    columns = {"origin": origin, "destination": destination.astype(int), "trips": trips}
    names = {
        "origin": "origin zone",
        "destination": "destination zone",
        "trips": "the number of trips",
    }
    table = Table(tntp.source, columns, names, numbers)
    if not faults and ((trips >= 0) & (trips < 1e100)).all():
        _check_total(tntp, table)
    return table


def _without_faults(block: bytes, line: int, faults: list[tuple[int, str]]) -> bytes:
    """What can be read of an origin's text, which starts on ``line``. The rest joins ``faults``."""
    if (origin := _NUMBERED.match(block)) is None:
        faults.append((line, "Origin" + block.partition(b"\n")[0].decode()))
        return b""
    kept, counted = bytearray(block), 0
    for entry in _ENTRY.finditer(block, origin.end()):
        if entry[1]:
            line += block.count(b"\n", counted, entry.start())
            counted = entry.start()
            faults.append((line, " ".join(entry[1].decode().split())))
            kept[entry.start() : entry.end()] = b" " * len(entry[1])
    return bytes(kept)


def _check_total(tntp: Tntp, table: Table) -> None:
    zones, declared = tntp.count("NUMBER OF ZONES") or 0, tntp.number("TOTAL OD FLOW")
    last = [table.columns[end][-1] if len(table) else 0 for end in ("origin", "destination")]
    ending = tntp.body.rstrip(" \t")
    ends_cleanly = ending.endswith((";", "\n")) or ";" not in ending
    if declared is None:
        if not len(table):
            raise tntp.source.error("has no trips. It may be truncated.")
        if not ends_cleanly:
            tntp.source.warn("ends without a semicolon, so it may be truncated.")
        return
    total = table.columns["trips"].sum()
    last_digit = 10.0 ** int(Decimal(repr(declared)).normalize().as_tuple().exponent)
    if abs(total - declared) <= min(last_digit / 2, 5e-3 * declared) + 1e-6 * declared:
        return
    complete = last[0] == zones and last[1] >= zones - 1
    if total < declared and not (ends_cleanly and (complete or total > (1 - 1e-4) * declared)):
        cause = f"but the trips sum to {total:,.10g}. The file is truncated, or the tag is wrong."
        tntp.source.report.fail(tntp.error("TOTAL OD FLOW", cause).message)
    else:
        tntp.source.warn(f"declares {declared:,.10g} trips but has {total:,.10g}.")


def checked_multiplier(tntp: Tntp, network: Network) -> float:
    """Compare a trip file's tags with the network, and return what to multiply its trips by."""
    source, zones = tntp.source, tntp.count("NUMBER OF ZONES")
    if zones is not None and zones != network.num_zones:
        if zones > network.num_zones:
            source.require_zones(zones, ", which it declares,")
        source.warn(f"declares {zones:,} zones, but the network has {network.num_zones:,}.")
    for name, stated in tntp.factors().items():
        if isinstance(used := getattr(network, name), float | int) and stated != used:
            source.warn(
                f"states a {name} of {stated:g}, but the network has {used:g}. "
                f"To use it, pass {name}={stated:g} to read_network."
            )
    multiplier = tntp.multiplier() or network.demand_multiplier
    if network.demand_multiplier not in (1, multiplier) and multiplier != 1:
        cause = f"but the network's file says {network.demand_multiplier:g}. Keep one of them."
        raise tntp.error("DEMAND MULTIPLIER", cause)
    return multiplier if multiplier != 1 else network.demand_multiplier

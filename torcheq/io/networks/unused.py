"""Warnings about columns of links that were not read, though they might change the answer."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping
from difflib import get_close_matches

import numpy as np

from ...errors import some
from ..report import quoted
from ..tables.columns import LINKS, bare
from ..tables.numbers import parse
from ..tables.table import Table

# Their owner probably thinks that these are read.
_SUSPECT = re.compile(r"dir(ection)?|closed|open|active|enabled|status|[ab]")
_OF_THE_WAY_BACK = re.compile(r"ba_.+|.+_ba")
# These matter unless they hold nothing, or only a value that has no effect.
_WEIGHTY = re.compile(
    r"(^|_)(vdf|toll|(fixed_?)?costs?$|fixed_?cost|penalt|delay|phf|plf|cap(acity)?(_|\d|$)|closure"
    r"|ban(ned)?(_|$)|prohibit|restrict|access(_|$)|allow|hov|reversible|trucks?$)"
)
_FACTORS = re.compile(r"phf|plf|factor")
_DESCRIBES = re.compile(r"(ref|obs)_|vdf_(length|free_speed|gamma|mu)")


def warn_of_unused(
    table: Table, cells: Mapping[str, np.ndarray] | None = None, chosen: Container[str] = ()
) -> None:
    """``cells`` are those of the unused columns, and ``chosen`` the columns that the user named."""
    present = {column.removesuffix("_ab") for column in table.columns}
    absent = [
        c for c in LINKS.names if c not in present and c not in chosen and "capacity" not in c
    ]
    weighty = []
    for name in table.unused:
        words = re.split(r"[\W_]+", name.casefold())
        joined = "_".join(words)
        close = get_close_matches(name.casefold(), absent, n=1, cutoff=0.8)
        close += [word for word in ("toll", "alpha", "beta") if word in words and word in absent]
        if any(column in chosen for column in (bare(name), joined)):
            continue
        if close:
            table.source.warn(f"the column {quoted(name)} was not used. Is it meant as {close[0]}?")
        elif _SUSPECT.fullmatch(joined) or (
            _OF_THE_WAY_BACK.fullmatch(joined) and "direction" not in table
        ):
            table.source.warn(
                f"the column {quoted(name)} was not used. Each row is an open link, one-way unless "
                "a column two_way or direction says otherwise, and its delay has the columns alpha "
                "and beta."
            )
        elif cells and _matters(joined, cells[name], table.decimal, chosen):
            weighty.append(quoted(name))
    if weighty:
        table.source.warn(
            f"{some(weighty, most=20)} may bear on costs or routes, but no such column is used. "
            'To read one in place of another, say columns={"toll": "NAME"} or the like.'
        )
    table.note_unused()


def _matters(name: str, cells: np.ndarray, decimal: str | None, chosen: Container[str]) -> bool:
    if not _WEIGHTY.search(name) or _DESCRIBES.match(name):
        return False
    if "cap" in name and any(f"capacity{end}" in chosen for end in ("", "_ab")):
        return False
    values, blank = parse(cells, decimal)
    return bool((~blank & (values != (1 if _FACTORS.search(name) else 0))).any())

"""The look that the figures share.

Matplotlib reads ``$…$`` as mathematics. Labels may hold the user's ids and names, so all text is
drawn with ``parse_math=False``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter

from ..analysis.measures import Result
from ..day import Day

INK = "#22303c"  # titles and marks
MUTED = "#6b7785"  # notes and axes
STREET = "#c3cad2"
FAINT = "#dde2e7"  # grids
PAPER = "#ffffff"
BLUE = "#2b6cb0"
RED = "#d1495b"
SERIES = (BLUE, "#e08e27", "#2a9d8f", RED, "#7d5ba6", MUTED)
THOUSANDS = FuncFormatter(lambda value, _: f"{value:,.10g}")

Entry = tuple[Artist, str]  # of a legend


def canvas(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> tuple[Figure, Axes]:
    """The user's axes, or new ones that need no screen and leave no trace in pyplot."""
    if ax is None:
        layout = ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.15)
        ax = Figure(figsize=size, dpi=150, layout=layout, facecolor=PAPER).add_subplot()
    figure = ax.figure.figure  # the axes may be in a subfigure
    assert isinstance(figure, Figure)
    return figure, ax


def headline(ax: Axes, title: str, note: str) -> None:
    """A title, and a line under it that says what to see."""
    ax.set_title(title, loc="left", color=INK, size=13, weight="bold", pad=22, parse_math=False)
    ax.annotate(
        note,
        xy=(0, 1),
        xycoords="axes fraction",
        xytext=(0, 8),
        textcoords="offset points",
        color=MUTED,
        fontsize=9,
        parse_math=False,
    )


def titled(title: str, result: Result) -> str:
    """A title that names the period, for a day or one of its periods."""
    period = "whole day" if isinstance(result, Day) else result.settings.get("period")
    return f"{title}: {period}" if period else title


def span(result: Result, hours: float | None = None) -> str:
    """What follows "vehicles" to say in how long a time, if that is known."""
    if hours is None and isinstance(result, Day):
        hours = 24
    if hours is None and "period" in result.settings:  # its network may have been read for an hour
        return " in the period"
    hours = hours or result.network._features.period_hours
    return {1.0: " an hour", 24.0: " a day"}.get(hours, f" in {hours:g} hours") if hours else ""


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, color=MUTED, parse_math=False)
    ax.set_ylabel(y, color=MUTED, parse_math=False)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_color(MUTED)
    ax.tick_params(which="both", colors=MUTED, length=0, labelsize=9, pad=5)
    ax.grid(axis="y", color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)


def legend(ax: Axes, entries: Sequence[Entry], **layout: Any) -> None:
    """A legend that shows each label as it is, even ``$x$`` or ``_x``."""
    handles = [handle for handle, _ in entries]
    # Matplotlib drops a label that starts with an underscore, so the text is put in afterwards.
    box = ax.legend(handles, [" "] * len(entries), frameon=False, fontsize=9, **layout)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, color=INK)


def amount(value: float) -> str:
    """A number as a map shows it: whole if it is large, and otherwise to three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

"""What every map is drawn on: the streets, and bands to the right of their direction of travel."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ..analysis.geometry import could_be_degrees, joined
from ..errors import InputError
from .style import FAINT, INK, MUTED, PAPER, amount, canvas

Zoom = float | Sequence[float] | None

THINNEST = 0.005  # of the widest band; a thinner one would be drawn wider than it is
FEW = 12  # marked links, which need rings to be found; bold marks on more would hide the bands


class Streets:
    """Links as faint lines, in units that are equal along both axes.

    Args:
        shapes: each link's vertices. One without any is left out.
        zoom: the corners ``(x0, y0, x1, y1)`` to show, or how many times to magnify.
        focus: a mask of the links that a magnified map centres on.

    Attributes:
        visible: a mask of the links that are in view.
    """

    def __init__(
        self, shapes: Sequence[np.ndarray], zoom: Zoom, focus: np.ndarray, ax: Axes | None
    ) -> None:
        points, owners = joined(shapes)
        view, scale = window(points, zoom, points[focus[owners]]), _scale(points)
        within = np.flatnonzero(owners[:-1] == owners[1:])
        segments = np.stack([points[within], points[within + 1]], axis=1)
        seen = _crossing(segments, view)
        self._segments, self._owners = segments[seen] * scale, owners[within[seen]]
        self._shapes = [shape * scale for shape in shapes]
        self.visible = np.isin(np.arange(len(shapes)), self._owners)
        low, high = view * scale
        self._extent, (width, height) = (high - low).max(), high - low

        shape = np.clip(height / width if width else 1.0, 0.4, 1.3)
        self.figure, self.ax = canvas(ax, (7.5, 7.0 * shape + 1.4))
        self.ax.add_collection(self._lines(self.visible, color=FAINT, lw=0.6, zorder=0))
        self.ax.set_aspect("equal", adjustable="datalim" if zoom is None else "box")
        self.ax.margins(0.02)
        self.ax.set_axis_off()
        if zoom is not None:
            self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    def bands(
        self, amounts: np.ndarray, colours: np.ndarray, order: np.ndarray, unit: str
    ) -> float:
        """Draw each link as wide as its amount, with the highest in ``order`` on top.

        Returns the largest amount in view.
        """
        most = float(amounts[self.visible].max(initial=0.0))
        along = self._segments[:, 1] - self._segments[:, 0]
        lengths = np.hypot(*along.T)
        drawn = np.flatnonzero((lengths > 0) & (amounts[self._owners] > THINNEST * most))
        if len(drawn):
            drawn = drawn[np.argsort(order[self._owners[drawn]], kind="stable")]
            links = self._owners[drawn]
            usual = np.median(np.bincount(self._owners, lengths, len(amounts))[self.visible])
            widest = np.clip(0.36 * usual, self._extent / 150, self._extent / 50)
            ahead = (along[drawn] / lengths[drawn, None])[:, None]
            right = ahead[..., ::-1] * (1, -1)
            inner = self._segments[drawn] + right * widest * 0.02
            widths = (widest * amounts[links] / most)[:, None, None]
            band = np.concatenate([inner, inner[:, ::-1] + right * widths], axis=1)
            # The same band with round ends lies under all of them, and fills the notch at a bend.
            turn = np.linspace(0, np.pi, 7)[:, None]
            rim = (np.sin(turn) * ahead + np.cos(turn) * right) * widths / 2
            middle = inner + right * widths / 2
            rounded = np.concatenate([middle[:, 1:] + rim, middle[:, :1] - rim], axis=1)
            for outlines, layer in ((band, 1), (rounded, 0.5)):
                polygons = PolyCollection([*outlines], color=colours[links], lw=0.1, zorder=layer)
                self.ax.add_collection(polygons)
            self._width_legend(unit, most, widest)
        self.ax.autoscale_view()
        return most

    def mark(self, links: np.ndarray, label: str, style: Any = "solid") -> list[tuple[Any, str]]:
        """Draw a dark line along the links in a mask. Returns its entry for a legend, if any."""
        if not (links := links & self.visible).any():
            return []
        few = links.sum() <= FEW
        look: dict[str, Any] = {"color": INK, "ls": style, "lw": 1.5 if few else 0.8}
        if few:
            self.ax.add_collection(self._lines(links, color=PAPER, lw=2.8, zorder=2))
            ring: dict[str, Any] = {"marker": "o", "ms": 11, "mfc": "none", "mec": INK, "mew": 0.8}
            self.ax.plot(*self.middles(np.flatnonzero(links)).T, ls="", zorder=3, **ring)
        self.ax.add_collection(self._lines(links, zorder=3, **look))
        return [(Line2D([], [], **look), label)]

    def middles(self, links: np.ndarray, aside: Any = False) -> np.ndarray:
        """The middle of each of these links, or where ``aside``, a point just to its right."""
        halves = [len(self._shapes[link]) // 2 for link in links]
        ends = [self._shapes[link][k - 1 : k + 1] for link, k in zip(links, halves, strict=True)]
        first, second = np.reshape(ends, (-1, 2, 2)).transpose(1, 0, 2)
        right = (second - first)[:, ::-1] * (1, -1)
        step = aside * self._extent / 150 / np.maximum(np.hypot(*right.T), 1e-300)
        return (first + second) / 2 + right * step[:, None]

    def _lines(self, links: np.ndarray, **look: Any) -> LineCollection:
        return LineCollection([self._shapes[link] for link in np.flatnonzero(links)], **look)

    def _width_legend(self, unit: str, most: float, widest: float) -> None:
        """Sample bands below the map. They are in its units, so they scale as it does."""
        ticks = np.asarray(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(0, most))
        largest, text = ticks[ticks <= most].max(), {"size": 9, "parse_math": False}
        parts: list[Any] = [TextArea(unit, textprops=text | {"color": MUTED})]
        for value in (largest / 4, largest / 2, largest):
            size = self._extent / 28, widest * value / most
            parts.append(sample := AuxTransformBox(self.ax.transData))
            sample.add_artist(Rectangle((0, 0), *size, color=MUTED, lw=0))
            parts.append(TextArea(f"{amount(value)} ", textprops=text | {"color": INK}))
        row = HPacker(children=parts, align="center", pad=0, sep=4)
        place: dict[str, Any] = {"bbox_to_anchor": (0, 0), "bbox_transform": self.ax.transAxes}
        box = AnchoredOffsetbox("upper left", child=row, pad=0, frameon=False, **place)
        self.ax.add_artist(box)


def window(points: np.ndarray, zoom: Zoom, focus: np.ndarray) -> np.ndarray:
    """The lower and the upper corner of what a map of ``points`` shows, ``[2, 2]``."""
    whole = _corners(points)
    if zoom is None:
        return whole
    if isinstance(zoom, Real) and 0 < float(zoom) < np.inf:
        centre = (_corners(focus) if len(focus) else whole).mean(0)
        half = max(np.ptp(whole * _scale(points), axis=0).max(), 1e-9) / _scale(points) / 2
        return centre + np.array([-half, half]) / float(zoom)
    try:
        view = _corners(np.array(zoom, dtype=float).reshape(2, 2))
    except (TypeError, ValueError):
        view = np.zeros((2, 2))
    if not (np.isfinite(view).all() and (view[0] < view[1]).all()):
        raise InputError(
            f"The zoom must be a number above 0, or two corners x0, y0, x1, y1, not {zoom!r}."
        )
    if not _crossing(whole[None], view).any():
        corners = ", ".join(f"{x:.7g}" for x in whole.ravel())
        raise InputError(f"The zoom lies outside the network, whose corners are {corners}.")
    return view


def _corners(points: np.ndarray) -> np.ndarray:
    return np.stack([points.min(0), points.max(0)])


def _crossing(segments: np.ndarray, view: np.ndarray) -> np.ndarray:
    """The segments whose bounding box meets the view."""
    return ((segments.max(1) >= view[0]) & (segments.min(1) <= view[1])).all(1)


def _scale(points: np.ndarray) -> np.ndarray:
    """What makes x and y equal in length, where they seem to be longitude and latitude."""
    low, high = _corners(points)
    degrees = could_be_degrees(points) and (high - low).max() < max(5, abs(low).max() / 4)
    return np.array([max(np.cos(np.radians(low[1] + high[1]) / 2), 0.1) if degrees else 1.0, 1.0])

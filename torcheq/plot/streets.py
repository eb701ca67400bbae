"""What every map is drawn on: the streets, and bands to the right of their direction of travel.

A link's shape is cut into straight segments, ``[segments, 2 ends, 2 coordinates]``. A band is a
polygon beside each segment, in the map's own units, so that it scales with the map. A *view* is the
lower and the upper corner of what is shown, ``[2, 2]``.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Rectangle

from ..analysis.geometry import could_be_degrees, joined
from ..errors import InputError
from .style import INK, MUTED, PAPER, STREET, Entry, amount, canvas

Zoom = float | Sequence[float] | None

THINNEST_BAND = 0.005  # of the widest. A thinner one would be drawn wider than it is.
FEW_MARKS = 12  # so few need rings to be found, and bold marks on more would hide the bands

KILOMETRES = {"m": 1e-3, "km": 1.0, "ft": 3.048e-4, "mi": 1.609344}  # in each unit of length
DEGREE = 111.2  # kilometres, along a meridian
AGREEING = 1.25  # the ratio within which a link's length agrees with the map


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
        points, point_links = joined(shapes)
        view = window(points, zoom, points[focus[point_links]])
        scale = _equal_scale(points)
        starts = np.flatnonzero(point_links[:-1] == point_links[1:])
        segments = np.stack([points[starts], points[starts + 1]], axis=1)
        seen = _crossing(segments, view)
        self._segments = segments[seen] * scale
        self._segment_links = point_links[starts[seen]]
        self._shapes = [shape * scale for shape in shapes]
        self.visible = np.isin(np.arange(len(shapes)), self._segment_links)

        low, high = view * scale
        width, height = high - low
        self._extent = max(width, height)
        aspect = np.clip(height / width if width else 1.0, 0.4, 1.3)
        self.figure, self.ax = canvas(ax, (7.5, 7.0 * aspect + 1.4))
        self.ax.add_collection(self._lines(self.visible, color=STREET, lw=0.5, zorder=0))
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
        lengths = np.hypot(*(self._segments[:, 1] - self._segments[:, 0]).T)
        wide_enough = amounts[self._segment_links] > THINNEST_BAND * most
        drawn = np.flatnonzero((lengths > 0) & wide_enough)
        if len(drawn):
            drawn = drawn[np.argsort(order[self._segment_links[drawn]], kind="stable")]
            links = self._segment_links[drawn]
            # Bands on a dense network are narrower, or they would fill its blocks.
            link_lengths = np.bincount(self._segment_links, lengths, len(amounts))
            usual_length = np.median(link_lengths[self.visible])
            widest = np.clip(0.36 * usual_length, self._extent / 150, self._extent / 50)
            widths = widest * amounts[links] / most
            square, rounded = _band_outlines(self._segments[drawn], widths, gap=0.02 * widest)
            # The bands with round ends lie under all the others, and fill the notch at a bend.
            for outlines, layer in ((square, 1), (rounded, 0.5)):
                polygons = PolyCollection([*outlines], color=colours[links], lw=0.1, zorder=layer)
                self.ax.add_collection(polygons)
            values = round_down(most) * np.array([0.25, 0.5, 1])
            samples = [self._bar(self._extent / 28, widest * value / most) for value in values]
            self.key(unit, samples, values)
        self.ax.autoscale_view()
        return most

    def stress(self, flows: np.ndarray) -> None:
        """Draw the busier streets bolder, so that the main roads show where one is."""
        flows = flows[self.visible]
        self.ax.collections[0].set_linewidth(0.4 + 2.2 * flows / (flows.max(initial=0) or 1))

    def mark(
        self, links: np.ndarray, label: str, style: Literal["solid", "dotted", "dashed"] = "solid"
    ) -> list[Entry]:
        """Draw a dark line along the links in a mask. Returns its entry for a legend, if any."""
        links = links & self.visible
        if not links.any():
            return []
        few = links.sum() <= FEW_MARKS
        width = 1.5 if few else 0.8
        if few:  # a white halo, and a ring round the middle
            self.ax.add_collection(self._lines(links, color=PAPER, lw=2.8, zorder=2))
            x, y = self.middles(np.flatnonzero(links)).T
            self.ax.plot(x, y, ls="", marker="o", ms=11, mfc="none", mec=INK, mew=0.8, zorder=3)
        self.ax.add_collection(self._lines(links, color=INK, ls=style, lw=width, zorder=3))
        return [(Line2D([], [], color=INK, ls=style, lw=width), label)]

    def middles(self, links: np.ndarray, aside: np.ndarray | bool = False) -> np.ndarray:
        """The middle of each of these links, or where ``aside``, a point just to its right."""
        shapes = [self._shapes[link] for link in links]
        middle_segments = [shape[len(shape) // 2 - 1 :][:2] for shape in shapes]
        start, end = np.reshape(middle_segments, (-1, 2, 2)).transpose(1, 0, 2)
        right = _turned_right(end - start)
        length = np.maximum(np.hypot(*right.T), 1e-300)  # a link may have none
        return (start + end) / 2 + right * (aside * self._extent / 150 / length)[:, None]

    def label(self, texts: Mapping[int, str], key: Sequence[str]) -> None:
        """Write beside some links, on the side of their bands, and a ``key`` right of the map."""
        look: dict[str, Any] = {"color": INK, "size": 8, "parse_math": False}
        beside: dict[str, Any] = {"transform": self.ax.transAxes, "va": "top", "linespacing": 1.6}
        self.ax.text(1.02, 0.98, "\n".join(key), **look | beside)
        links = np.array([*texts], dtype=int)
        middles = self.middles(links)
        sides = (self.middles(links, aside=True) - middles) * 150 / self._extent
        for text, middle, (x, y) in zip(texts.values(), middles, sides, strict=True):
            self.ax.annotate(
                text,
                middle,
                xytext=(10 * x, 10 * y),
                textcoords="offset points",
                ha=("right", "center", "left")[round(x) + 1],
                va=("top", "center", "bottom")[round(y) + 1],
                **look,
            )

    def key(self, unit: str, samples: Sequence[Artist], values: Iterable[float]) -> None:
        """Samples of these values, below the map on the left."""
        parts: list[Artist] = [_text(unit, MUTED)]
        for sample, value in zip(samples, values, strict=True):
            parts += [sample, _text(f"{amount(value)} ")]
        self._below(parts, "left")

    def scale_bar(self, length: float, unit: str) -> None:
        """A round distance, below the map on the right. A unit of the map has that ``length``."""
        if self._extent > 0:
            shown = round_down(length * self._extent / 6)
            bar = self._bar(shown / length, self._extent / 300)
            self._below([bar, _text(f"{shown:g} {unit}")], "right")

    def _lines(self, links: np.ndarray, **look: Any) -> LineCollection:
        return LineCollection([self._shapes[link] for link in np.flatnonzero(links)], **look)

    def _bar(self, width: float, height: float) -> Artist:
        """A rectangle in the map's units, which scales as the map does."""
        box = AuxTransformBox(self.ax.transData)
        # Snapped to pixels, thin bars would all be alike.
        box.add_artist(Rectangle((0, 0), width, height, color=MUTED, lw=0, snap=False))
        return box

    def _below(self, parts: list[Artist], side: Literal["left", "right"]) -> None:
        box = AnchoredOffsetbox(
            f"upper {side}",
            child=HPacker(children=parts, align="center", pad=0, sep=4),
            pad=0,
            frameon=False,
            bbox_to_anchor=(float(side == "right"), 0),
            bbox_transform=self.ax.transAxes,
        )
        self.ax.add_artist(box)


def window(points: np.ndarray, zoom: Zoom, focus: np.ndarray) -> np.ndarray:
    """The lower and the upper corner of what a map of ``points`` shows, ``[2, 2]``."""
    whole = _corners(points)
    if zoom is None:
        return whole
    if isinstance(zoom, Real) and 0 < float(zoom) < np.inf:
        centre = (_corners(focus) if len(focus) else whole).mean(0)
        scale = _equal_scale(points)
        side = max(np.ptp(whole * scale, axis=0).max(), 1e-9)  # of a square round the whole
        half = side / scale / 2
        return centre + np.array([-half, half]) / float(zoom)
    try:
        view = _corners(np.array(zoom, dtype=float).reshape(2, 2))
    except (TypeError, ValueError):
        view = np.zeros((2, 2))  # which is refused next
    if not (np.isfinite(view).all() and (view[0] < view[1]).all()):
        raise InputError(
            f"The zoom must be a number above 0, or two corners x0, y0, x1, y1, not {zoom!r}."
        )
    if not _crossing(whole[None], view).any():
        corners = ", ".join(f"{value:.7g}" for value in whole.ravel())
        raise InputError(f"The zoom lies outside the network, whose corners are {corners}.")
    return view


def _band_outlines(
    segments: np.ndarray, widths: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Polygons at a ``gap`` to the right of each segment: with square ends, and with round ones."""
    along = segments[:, 1] - segments[:, 0]
    ahead = (along / np.hypot(*along.T)[:, None])[:, None]
    right = _turned_right(ahead)
    widths = widths[:, None, None]
    inner_edge = segments + right * gap
    square = np.concatenate([inner_edge, inner_edge[:, ::-1] + right * widths], axis=1)
    angles = np.linspace(0, np.pi, 7)[:, None]
    half_circle = (np.sin(angles) * ahead + np.cos(angles) * right) * widths / 2
    centre_line = inner_edge + right * widths / 2
    front, back = centre_line[:, 1:] + half_circle, centre_line[:, :1] - half_circle
    return square, np.concatenate([front, back], axis=1)


def _turned_right(directions: np.ndarray) -> np.ndarray:
    return directions[..., ::-1] * (1, -1)


def _corners(points: np.ndarray) -> np.ndarray:
    return np.stack([points.min(0), points.max(0)])


def _crossing(segments: np.ndarray, view: np.ndarray) -> np.ndarray:
    """The segments whose bounding box meets the view."""
    return ((segments.max(1) >= view[0]) & (segments.min(1) <= view[1])).all(1)


def round_down(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20 and so on, either way, that is no more than ``value``."""
    power = 10 ** np.floor(np.log10(value) + 1e-9)
    return float(max(step * power for step in (1, 2, 5) if step * power <= value * (1 + 1e-8)))


def scale_of(
    shapes: Sequence[np.ndarray], lengths: np.ndarray, unit: str | None
) -> tuple[float, str] | None:
    """How long a unit of the map is, in "km" or "mi", or None if the network does not show it.

    Coordinates seldom state their unit, and some are only a sketch. So they are measured against
    the first links' ``lengths``, most of which must agree on one scale.
    """
    points, links = joined(shapes)
    scale = _equal_scale(points)
    steps = np.hypot(*np.diff(points * scale, axis=0).T) * (links[:-1] == links[1:])
    drawn = np.bincount(links[1:], steps, len(shapes))[: len(lengths)]
    measured = (drawn > 0) & (lengths > 0)
    ratios = lengths[measured] / drawn[measured]
    if not len(ratios):
        return None
    candidates = [(DEGREE / KILOMETRES[x], x) for x in ([unit] if unit else KILOMETRES)]
    candidates = candidates if could_be_degrees(points) else []
    if unit:
        candidates.append((float(np.median(ratios)), unit))
    for ratio, name in candidates:
        if np.mean(abs(np.log(ratios / ratio)) < np.log(AGREEING)) > 2 / 3:
            shown = "mi" if name in ("ft", "mi") else "km"
            return ratio * KILOMETRES[name] / KILOMETRES[shown], shown
    return None


def _text(text: str, colour: str = INK) -> TextArea:
    return TextArea(text, textprops={"size": 9, "parse_math": False, "color": colour})


def _equal_scale(points: np.ndarray) -> np.ndarray:
    """What makes x and y equal in length, where they seem to be longitude and latitude."""
    low, high = _corners(points)
    # Kilometres from a local origin fit the range of degrees too, but spread widely for their size.
    compact = (high - low).max() < max(5, abs(low).max() / 4)
    if not (could_be_degrees(points) and compact):
        return np.ones(2)
    latitude = np.radians(low[1] + high[1]) / 2
    return np.array([max(np.cos(latitude), 0.1), 1.0])

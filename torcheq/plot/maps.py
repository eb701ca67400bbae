"""Maps on which each link is a band, to the right of its direction of travel."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from torch import Tensor

from ..analysis.compare import compare, matched_rows
from ..analysis.measures import (
    array,
    link_lines,
    require_coordinates,
    require_single,
    shaped_like,
    volume_capacity,
)
from ..equilibrium import Equilibrium
from ..network import Network
from .style import BLUE, FAINT, INK, MUTED, RED, canvas, headline, legend

# By volume over capacity: from cool to hot, and past capacity also from light to dark, so that it
# survives grey print. The darkest comes at the end of the scale.
CONGESTION = {0.0: "#8fc1d4", 0.3: "#62b5a6", 0.6: "#f2c94c", 0.9: "#ee8434", 1.2: "#cf3440"}
DARKEST = "#5c1a45"
THINNEST = 0.005  # of the widest band; a thinner one would be drawn wider than it is


def flow_map(
    result: Equilibrium,
    flows: Tensor | None = None,
    *,
    title: str = "Flow and congestion",
    ax: Axes | None = None,
) -> Figure:
    """Links as wide as their flow, coloured by volume over capacity.

    Each direction lies to the right of its line, and centroid connectors are left out. The network
    needs coordinates.

    Args:
        flows: a part of the traffic to take the widths from, such as one class's, ``[links]``.
    """
    require_single(result)
    require_coordinates(result.network, "A map")
    flows = result.flows if flows is None else flows
    flows = shaped_like("flows", flows, result.flows, result.network.link_ids)
    roads = _roads(result.network)
    amounts, fullness = np.nan_to_num(array(flows))[roads], array(volume_capacity(result))[roads]
    figure, ax, lines = _base_map(link_lines(result.network)[roads], ax)
    scale = _congestion_scale(fullness)
    _bands(ax, lines, amounts, scale.to_rgba(fullness), order=fullness)
    bar = figure.colorbar(
        scale, ax=ax, location="bottom", shrink=0.45, aspect=35, pad=0.01, extend="max"
    )
    bar.set_ticks(np.arange(0, 0.1 + scale.get_clim()[1], 0.5).tolist())
    bar.set_label("volume / capacity", color=MUTED, fontsize=9)
    bar.ax.tick_params(colors=MUTED, length=0, labelsize=9)
    bar.ax.spines[:].set_visible(False)
    over = f"Over capacity: {(fullness > 1 + 1e-6).sum():,} of {len(amounts):,} road links."
    headline(ax, title, f"Width is flow, up to {_amount(amounts.max())}. {over}")
    return figure


def difference_map(
    base: Equilibrium, scheme: Equilibrium, *, match: str = "auto", ax: Axes | None = None
) -> Figure:
    """Links as wide as the change in their flow. ``match`` is as for :func:`torcheq.compare`.

    It shows more and less flow, and the links added and removed. One of the two networks needs
    coordinates.
    """
    comparison = compare(base, scheme, match=match)
    before, after = _placed(base.network, scheme.network), _placed(scheme.network, base.network)
    require_coordinates(after, "A map")
    old, new = matched_rows(before, after, match)[0].T
    lines = np.concatenate([link_lines(after), link_lines(before)[old[new < 0]]])
    shown = (old < 0) | (new < 0) | _roads(after)[new]
    change = comparison.links["flow_change"].to_numpy()[shown]
    figure, ax, lines = _base_map(lines[shown], ax)
    _bands(ax, lines, abs(change), np.where(change > 0, RED, BLUE), order=abs(change))
    entries: list = [(Patch(color=RED), "more flow"), (Patch(color=BLUE), "less flow")]
    for rows, label, style in ((old, "added", "solid"), (new, "removed", "dotted")):
        if len(marked := lines[rows[shown] < 0]):
            ax.add_collection(LineCollection(list(marked), color=INK, lw=1.5, ls=style))
            entries.append((Line2D([], [], color=INK, lw=1.5, ls=style), label))
    legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=len(entries))
    time = comparison.totals["percent"].fillna(0.0)["total_time"]
    note = f"Width is the change, up to {_amount(abs(change).max())}. Total time {time:+.2f}%."
    headline(ax, "Change in flow", note)
    return figure


def _placed(network: Network, other: Network) -> Network:
    """The network, with the other's coordinates if it has none."""
    if network.coordinates is not None or other.coordinates is None:
        return network
    known = dict(zip(map(str, other.node_ids), other.coordinates.tolist(), strict=True))
    points = [known.get(str(node), [np.nan, np.nan]) for node in network.node_ids]
    return network.replace(coordinates=other.coordinates.new_tensor(points))


def _roads(network: Network) -> np.ndarray:
    """The links other than centroid connectors, whose flow would hide the streets."""
    closed = network.closed.cpu()
    roads = ~(closed[network.tail.cpu()] | closed[network.head.cpu()]).numpy()
    placed = np.isfinite(link_lines(network)).all((1, 2))
    return roads if (roads & placed).any() else placed


def _congestion_scale(fullness: np.ndarray) -> ScalarMappable:
    """The same colours on every map, but for a longer dark end where many links are overloaded."""
    top = np.clip(np.ceil(2 * np.quantile(np.nan_to_num(fullness), 0.9)) / 2, 1.5, 4.0)
    stops = [(level / top, colour) for level, colour in (CONGESTION | {top: DARKEST}).items()]
    return ScalarMappable(Normalize(0, top), LinearSegmentedColormap.from_list("load", stops))


def _base_map(lines: np.ndarray, ax: Axes | None) -> tuple[Figure, Axes, np.ndarray]:
    """Every link as a faint line, and the lines in units that are equal along both axes."""
    low, high = np.nanmin(lines, (0, 1)), np.nanmax(lines, (0, 1))
    if (high - low).max() < 5 and (abs(low) <= (180, 85)).all():  # longitude and latitude
        lines = lines * (np.cos(np.radians(low[1] + high[1]) / 2), 1.0)
    width, height = _extent(lines)
    shape = np.clip(height / width if width else 1.0, 0.4, 1.3)
    figure, ax = canvas(ax, (7.5, 7.0 * shape + 1.2))
    ax.add_collection(LineCollection(list(lines), color=FAINT, lw=0.6, zorder=0))
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.02)
    ax.set_axis_off()
    return figure, ax, lines


def _bands(
    ax: Axes, lines: np.ndarray, amounts: np.ndarray, colours: np.ndarray, order: np.ndarray
) -> None:
    """Draw each line as wide as its amount, with the highest in ``order`` on top."""
    along = lines[:, 1] - lines[:, 0]
    lengths = np.hypot(*along.T)
    drawn = np.flatnonzero((lengths > 0) & (amounts > THINNEST * amounts.max()))
    if len(drawn):
        drawn = drawn[np.argsort(order[drawn])]
        extent = _extent(lines).max()
        widest = np.clip(0.36 * np.nanmedian(lengths), extent / 150, extent / 50)
        ahead = (along[drawn] / lengths[drawn, None])[:, None]
        right = ahead[..., ::-1] * (1, -1)
        inner = lines[drawn] + right * widest * 0.02
        widths = (widest * amounts[drawn] / amounts[drawn].max())[:, None, None]
        band = np.concatenate([inner, inner[:, ::-1] + right * widths], axis=1)
        # The same band with round ends lies under all of them, and fills the notch at a bend.
        turn = np.linspace(0, np.pi, 7)[:, None]
        rim = (np.sin(turn) * ahead + np.cos(turn) * right) * widths / 2
        middle = inner + right * widths / 2
        rounded = np.concatenate([middle[:, 1:] + rim, middle[:, :1] - rim], axis=1)
        for shapes, layer in ((band, 1), (rounded, 0.5)):
            ax.add_collection(PolyCollection([*shapes], color=colours[drawn], lw=0.1, zorder=layer))
    ax.autoscale_view()


def _extent(lines: np.ndarray) -> np.ndarray:
    return np.nanmax(lines, (0, 1)) - np.nanmin(lines, (0, 1))


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

"""Maps of flows, of their changes, and of their errors against counts.

This module chooses what to show, and in which colours. ``streets.py`` has the geometry.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.offsetbox import DrawingArea
from matplotlib.patches import Circle, Patch
from matplotlib.transforms import offset_copy
from torch import Tensor

from ..analysis.compare import Rows, link_changes, turn_changes
from ..analysis.geometry import (
    NOWHERE,
    has_coordinates,
    link_shapes,
    require_coordinates,
    road_links,
    shared_shapes,
)
from ..analysis.measures import (
    Result,
    array,
    first_period,
    require_single,
    shaped_like,
    volume_capacity,
)
from ..analysis.select_link import link_list
from ..analysis.validation import Sites
from ..day import Day
from ..equilibrium import Equilibrium
from ..network import Network
from ..solving.arguments import named_links
from .charts import LONGEST_NAME, counted, fit_in_words, good_fit
from .streets import Streets, Zoom, round_down, scale_of
from .style import BLUE, MUTED, PAPER, RED, Entry, amount, headline, legend, span, titled

# By volume over capacity: from cool to hot, and past capacity also from light to dark, so that it
# survives grey print. The darkest comes at the end of the scale.
CONGESTION = {0.0: "#8fc1d4", 0.3: "#62b5a6", 0.6: "#f2c94c", 0.9: "#ee8434", 1.2: "#cf3440"}
DARKEST = "#5c1a45"

# In square points. A map has about 200,000, and the discs of errors must leave most of it to see.
LARGEST_DISC, SMALLEST_DISC, ALL_DISCS = 220, 3, 5000
MOST_NAMED = 20  # projects


def flow_map(
    result: Equilibrium | Day,
    flows: Tensor | None = None,
    *,
    title: str = "Flow and congestion",
    mark: Hashable | Iterable[Hashable] | None = None,
    zoom: float | Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Links as wide as their flow, coloured by volume over capacity.

    Each direction lies to the right of its line, and centroid connectors are left out. The network
    needs coordinates. Of a day, the colour is that of each link's fullest period.

    Args:
        flows: a part of the traffic to take the widths from, such as one class's, ``[links]``.
        mark: the id of a link to mark, or a list of them.
        zoom: the corners ``(x0, y0, x1, y1)`` to show, in the network's coordinates. A number
            magnifies so many times, about the marked links or else the middle.
    """
    require_single(result, or_day=True)
    network = result.network
    require_coordinates(network, "A map")
    unit = _flow_unit(result, flows)
    flows = result.flows if flows is None else flows
    amounts = np.nan_to_num(array(shaped_like("flows", flows, result.flows, network.link_ids)))
    fullness = array(volume_capacity(result))
    marked = np.zeros(network.num_links, bool)
    if mark is not None:
        either_way = [True] * network.num_links  # a mark on one way leaves no doubt
        marked[named_links(network, link_list(network, mark), "mark", either_way)] = True

    streets = _streets(network, link_shapes(network), road_links(network), marked, zoom, ax)
    scale = _congestion_scale(fullness[streets.visible])
    most = streets.bands(amounts, scale.to_rgba(fullness), order=fullness, unit=unit)
    _legend(streets.ax, streets.mark(marked, "selected"))
    _colour_bar(streets, scale, isinstance(result, Day))
    overloaded = fullness[streets.visible] > 1 + 1e-6  # a link at its hard capacity is not
    over = f"{overloaded.sum():,} of {len(overloaded):,}"
    note = f"Width is flow, up to {amount(most)}. Over capacity: {over} road links."
    headline(streets.ax, titled(title, result), note)
    return streets.figure


def difference_map(
    base: Equilibrium | Day,
    scheme: Equilibrium | Day,
    *,
    match: str = "auto",
    zoom: float | Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Links as wide as the change in their flow. ``match`` is as for :func:`torcheq.compare`.

    It marks the links that the scheme added, removed or changed, and leaves out differences that
    are within the error of the two solves. One of the two networks needs coordinates.

    Args:
        zoom: as for :func:`flow_map`. A number magnifies about the scheme's own links.
    """
    rows = Rows.of(base, scheme, match)
    if not has_coordinates(base.network):
        require_coordinates(scheme.network, "A map")
    links = link_changes(base, scheme, rows)[0]
    edited = (links["changed"] != "").to_numpy(copy=True)
    turns = turn_changes(base.network, scheme.network, rows)
    # A changed turn is shown on the link that leads to it.
    edited |= (links["link_id"].isin(turns["from_link"]) & (links["status"] == "kept")).to_numpy()
    added, removed = rows.old < 0, rows.new < 0
    shapes = shared_shapes(base.network, scheme.network, rows)[0]
    roads = np.where(
        removed, road_links(base.network)[rows.old], road_links(scheme.network)[rows.new]
    )
    streets = _streets(scheme.network, shapes, roads, added | removed | edited, zoom, ax)
    change, error = (links[name].to_numpy() for name in ("flow_change", "flow_error"))
    sizes = np.where(abs(change) > error, abs(change), 0.0)
    colours = np.where(change > 0, RED, BLUE)
    most = streets.bands(sizes, colours, order=sizes, unit=_flow_unit(scheme))
    entries: list[Entry] = [(Patch(color=RED), "more"), (Patch(color=BLUE), "less")]
    entries += streets.mark(added, "added")
    entries += streets.mark(removed, "removed", "dotted")
    entries += streets.mark(edited, "changed", "dashed")
    _legend(streets.ax, entries)
    noise = f"the solves' own error (at most {amount(error.max())})"
    if most:
        note = f"Width is the change, up to {amount(most)}. What is within {noise} is left out."
    else:
        note = f"No change in flow exceeds {noise}."
    headline(streets.ax, titled("Change in flow", scheme), note)
    return streets.figure


def error_map(
    result: Equilibrium | Day,
    counts: Tensor | Sites,
    *,
    user_class: str | None = None,
    hours: float | None = None,
    zoom: float | Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Where modelled vehicles miss ``counts``, which is ``[links]`` and NaN where there is none.

    Each count is a disc: red where the model has too much flow, blue where it has too little, and
    grey where it fits as in :func:`counts`. Its area is its GEH, or for counts that are not an
    hour's, its error in vehicles.

    Args:
        user_class, hours: as for :func:`counts`.
        zoom: as for :func:`flow_map`. A number magnifies about the counted links.
    """
    sites, table = counted(result, counts, user_class, hours)
    network, links = result.network, sites.links[:, 0]
    require_coordinates(network, "A map")
    has_count = np.isin(np.arange(network.num_links), links)
    streets = _streets(network, link_shapes(network), road_links(network), has_count, zoom, ax)
    streets.stress(array(result.vehicles))
    misfit, errors = table["misfit"].to_numpy(), table["error"].to_numpy()
    colours = np.where(table["fits"], MUTED, np.where(errors > 0, RED, BLUE))
    # The largest discs come first, so that they hide no others.
    shown = [site for site in np.argsort(-misfit) if streets.visible[links[site]]]
    # A model that fits well gets small discs: the scale reaches at least a clear misfit.
    worst = max(misfit[shown].max(initial=0), sites.counts.mean() / 2 if sites.daily else 10) or 1
    area = min(LARGEST_DISC / worst, ALL_DISCS / max(misfit[shown].sum(), worst))
    # The two directions of a road lie side by side, and a count of both lies on its line.
    x, y = streets.middles(links[shown], aside=~sites.two_way[shown]).T
    areas = (area * misfit[shown]).clip(min=SMALLEST_DISC)
    streets.ax.scatter(x, y, areas, colours[shown], alpha=0.8, lw=0.3, ec=PAPER)

    sizes = round_down(worst) * np.array([0.2, 0.5, 1])
    discs = [Circle((0, 0), (area * size) ** 0.5 / 2, color=MUTED, lw=0) for size in sizes]
    unit = f"error in {user_class or 'vehicles'}{span(result, hours)}" if sites.daily else "GEH"
    streets.key(unit, [*map(_in_points, discs)], sizes)
    kinds = {RED: "too much flow", BLUE: "too little", MUTED: good_fit(sites)}
    _legend(streets.ax, [(Patch(color=colour), label) for colour, label in kinds.items()])
    title = "Errors against counts" + (f" of {user_class}" if user_class else "")
    headline(streets.ax, titled(title, result), fit_in_words(sites, table))
    return streets.figure


def project_map(
    network: Network,
    links: Mapping[Hashable, list[int]],
    ranking: pd.DataFrame,
    title: str,
    unit: str,
    zoom: Zoom,
) -> Figure:
    """The ``links`` of each project in a ``ranking``, as wide as its benefit or harm."""
    benefits, strands = np.zeros(network.num_links), np.zeros(network.num_links, bool)
    sizes = ranking["benefit"].abs().mask(ranking["verdict"] == "strands trips", np.inf)
    largest_first = ranking.loc[sizes.sort_values(ascending=False, kind="stable").index]
    rows = largest_first[["project", "verdict", "benefit"]].to_numpy(object)
    for name, verdict, benefit in rows[::-1]:
        if verdict in ("gain", "harmful"):
            benefits[links[name]] = benefit
        strands[links[name]] |= verdict == "strands trips"
    edited = np.isin(np.arange(network.num_links), np.concatenate([*links.values()]))
    streets = _streets(network, link_shapes(network), road_links(network), edited, zoom, None)
    # A new road may run along an old one, so the narrower band lies on top.
    streets.bands(abs(benefits), np.where(benefits > 0, BLUE, RED), -abs(benefits), unit)

    numbers: dict[int, list[str]] = {}
    lines: list[str] = []
    for name, verdict, benefit in rows[:MOST_NAMED]:
        if shown := [link for link in links[name] if streets.visible[link]]:
            worth = amount(benefit) if verdict in ("gain", "harmful") else verdict
            lines.append(f"{len(lines) + 1}  {str(name)[:LONGEST_NAME]}: {worth}")
            numbers.setdefault(shown[0], []).append(str(len(lines)))
    streets.label({link: ", ".join(texts) for link, texts in numbers.items()}, lines)
    entries: list[Entry] = [(Patch(color=BLUE), "gain"), (Patch(color=RED), "harm")]
    _legend(streets.ax, entries + streets.mark(strands, "strands trips", "dotted"))
    headline(streets.ax, title, "Width is the benefit or harm. A shared link shows the largest.")
    return streets.figure


def _in_points(disc: Circle) -> DrawingArea:
    radius = disc.get_radius()
    box = DrawingArea(2 * radius, 2 * radius, radius, radius)
    box.add_artist(disc)
    return box


def _flow_unit(result: Result, part: Tensor | None = None) -> str:
    """What widths count. Where classes differ in pce, a ``part`` may be vehicles or cars."""
    if all(x.pce == 1 for x in first_period(result).classes.values()):
        return f"vehicles{span(result)}"
    return f"{'passenger cars' if part is None else 'flow'}{span(result)}"


def _streets(
    network: Network,
    shapes: Sequence[np.ndarray],
    roads: np.ndarray,
    focus: np.ndarray,
    zoom: Zoom,
    ax: Axes | None,
) -> Streets:
    """The roads and the links in ``focus``, or every link if no road has a place.

    The ``shapes`` begin with those of the network's links.
    """
    if any(len(shapes[link]) for link in np.flatnonzero(roads).tolist()):
        pairs = zip(shapes, roads | focus, strict=True)
        shapes = [shape if shown else NOWHERE for shape, shown in pairs]
    streets = Streets(shapes, zoom, focus, ax)
    if scale := scale_of(shapes, array(network.length), network._features.length_unit):
        streets.scale_bar(*scale)
    return streets


def _legend(ax: Axes, entries: list[Entry]) -> None:
    """One row, below the map and its other keys."""
    if entries:
        legend(
            ax,
            entries,
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=offset_copy(ax.transAxes, ax.figure.figure, y=-22, units="points"),
            borderaxespad=0.5,
            ncols=len(entries),
            borderpad=0,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.0,
        )


def _colour_bar(streets: Streets, scale: ScalarMappable, is_day: bool) -> None:
    bar = streets.figure.colorbar(
        scale, ax=streets.ax, location="bottom", shrink=0.45, aspect=35, pad=0.02, extend="max"
    )
    bar.set_ticks(np.arange(0, 0.1 + scale.get_clim()[1], 0.5).tolist())
    label = "volume / capacity" + (", in the link's fullest period" if is_day else "")
    bar.set_label(label, color=MUTED, fontsize=9)
    bar.ax.tick_params(colors=MUTED, length=0, labelsize=9)
    bar.ax.spines[:].set_visible(False)


def _congestion_scale(fullness: np.ndarray) -> ScalarMappable:
    """The same colours on every map, but for a longer dark end where many links are overloaded."""
    usual = np.quantile(np.nan_to_num(fullness), 0.9) if len(fullness) else 0.0
    top = np.clip(np.ceil(2 * usual) / 2, 1.5, 4.0)  # a multiple of a half
    stops = [(level / top, colour) for level, colour in (CONGESTION | {top: DARKEST}).items()]
    return ScalarMappable(Normalize(0, top), LinearSegmentedColormap.from_list("load", stops))

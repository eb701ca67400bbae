"""The figures that ``--plot`` draws."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torcheq as teq

from ..errors import InputError, some
from .console import warn

if TYPE_CHECKING:
    from torch import Tensor

    from ..plot.streets import Zoom


def parse_zoom(text: str | None, plot: bool) -> Zoom:
    if text is None:
        return None
    if not plot:
        raise InputError("--zoom needs --plot, which draws the maps.")
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--zoom takes a number, or corners X0,Y0,X1,Y1, not {text!r}.") from None
    return numbers[0] if len(numbers) == 1 else numbers


def require_view(network: teq.Network, zoom: Zoom) -> None:
    """Refuse a zoom now, and not after the solve."""
    from ..analysis.geometry import joined, link_shapes, require_coordinates
    from ..plot.streets import window

    require_coordinates(network, "--zoom")
    points = joined(link_shapes(network))[0]
    window(points, zoom, points)


def result_figures(
    result: teq.Equilibrium,
    counts: Mapping[str | None, Any],
    selected: Sequence[tuple[Sequence[Hashable], Tensor]],
    zoom: Zoom,
) -> dict[str, Any]:
    """``selected`` holds each set of selected links, with the flows of the trips that use it."""
    from ..analysis.geometry import has_coordinates
    from ..plot.style import retitle

    figures = {
        "convergence.png": teq.plot.convergence(result),
        "trip_costs.png": teq.plot.trip_costs(result),
        **count_figures("counts", result, counts),
    }
    if not has_coordinates(result.network):
        warn("No map was drawn, since the nodes have no coordinates. Give them with --nodes.")
        return figures
    figures["map.png"] = teq.plot.flow_map(result, zoom=zoom)
    for suffix, name, own in _counted(result, counts):
        figures[f"errors{suffix}.png"] = figure = teq.plot.error_map(own, counts[name], zoom=zoom)
        if name is not None:
            retitle(figure.axes[0], f"Errors against counts of {name}")
    for number, (links, flows) in enumerate(selected, 1):  # an id may not suit a file's name
        title = (
            f"The trips that use {'link' if len(links) == 1 else 'any of'} {some(links, most=3)}"
        )
        figure = teq.plot.flow_map(result, flows, title=title, mark=list(links), zoom=zoom)
        figures[f"select_link_{number}.png"] = figure
    return figures


def count_figures(
    stem: str, result: teq.Equilibrium, counts: Mapping[str | None, Any]
) -> dict[str, Any]:
    """Flows against counts: a figure for all traffic, and one for each counted class."""
    figures = {}
    for suffix, name, own in _counted(result, counts):
        figures[f"{stem}{suffix}.png"] = figure = teq.plot.counts(own, counts[name])
        if name is not None:
            figure.axes[0].xaxis.label.set(text=f"count of {name}", parse_math=False)
    return figures


def _counted(
    result: teq.Equilibrium, counts: Mapping[str | None, Any]
) -> list[tuple[str, str | None, teq.Equilibrium]]:
    """For all traffic and each class, if counted: its files' ending, its name and its flows."""
    from ..analysis.validation import Sites

    found = [("", None, result)] + [
        (f"_class_{number}", name, dataclasses.replace(result, flows=part.flows))
        for number, (name, part) in enumerate(result.classes.items(), 1)  # a name may not suit
    ]
    return [x for x in found if x[1] in counts and len(Sites.of(counts[x[1]]))]

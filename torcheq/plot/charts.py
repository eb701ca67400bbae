"""Charts: convergence, the costs of trips, and counts against flows."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..analysis.measures import array, require_single, shaped_like
from ..analysis.validation import Sites, site_table, statistics
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, require_choice
from .style import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    RED,
    SERIES,
    THOUSANDS,
    canvas,
    headline,
    label_axes,
    legend,
)

ROUNDING = 1e-16  # where a gap of 0 is drawn on the logarithmic axis


def convergence(
    results: Equilibrium | Mapping[str, Equilibrium],
    *,
    x: str = "iteration",
    ax: Axes | None = None,
) -> Figure:
    """The gap against ``x``, a column of the history, for one result or for several by name."""
    named = results if isinstance(results, Mapping) else {"gap": results}
    figure, ax = canvas(ax)
    entries: list = []
    for (name, result), colour in zip(named.items(), cycle(SERIES)):
        require_single(result)
        history = result.history
        require_choice("x", x, tuple(history.columns))
        curves = {"gap": (name, "solid")}
        if len(named) == 1 and history["residual"].any():
            curves["residual"] = ("residual", "dashed")
        for column, (label, style) in curves.items():
            values, marker = history[column].clip(lower=ROUNDING), "o" if len(history) < 40 else ""
            (line,) = ax.semilogy(history[x], values, color=colour, ls=style, marker=marker, ms=3.5)
            entries.append((line, str(label)))
    if len(entries) > 1:
        legend(ax, entries, loc="upper right")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=x != "seconds", steps=[1, 2, 5, 10]))
    label_axes(ax, x.replace("_", " "), "relative gap")
    note = "Lower is closer to equilibrium."
    if isinstance(results, Equilibrium):
        note = (
            f"{results.method!r} reached gap {results.gap:.1e} at iteration {results.iterations:,}."
        )
    headline(ax, "Convergence", note)
    return figure


def trip_costs(
    result: Equilibrium, observed: Tensor | None = None, *, ax: Axes | None = None
) -> Figure:
    """The share of trips at each cost, by class. ``observed`` trips meet the same skims."""
    require_single(result)
    parts: Mapping[str, Equilibrium | ClassResult] = result.classes or {"modelled": result}
    series = [(name, *_priced(part.demand, part.skims)) for name, part in parts.items()]
    if observed is not None:
        observed = shaped_like("observed", observed, result.skims, result.network.zone_ids)
        series.append(("observed", *_priced(observed, result.skims)))
    series = [(name, costs, shares) for name, costs, shares in series if len(costs)]
    edges = _bins([(costs, shares) for _, costs, shares in series])
    figure, ax = canvas(ax)
    entries: list = []
    for (name, costs, shares), colour in zip(series, cycle(SERIES)):
        heights = np.histogram(costs.clip(edges[0], edges[-1]), edges, weights=shares)[0]
        ax.stairs(heights, edges, color=colour, alpha=0.22, fill=True)
        ax.axvline(costs @ shares, color=colour, lw=1, ls="dashed")
        outline = ax.stairs(heights, edges, color=colour, lw=1.5)
        entries.append((outline, f"{name}, mean {costs @ shares:.4g}"))
    if entries:
        legend(ax, entries, loc="upper right")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    label_axes(ax, "cost of the trip", "share of trips")
    trips = array(result.demand).sum()
    headline(ax, "Trip costs", f"{trips:,.0f} trips, in bands of {edges[1] - edges[0]:g}.")
    return figure


def counts(result: Equilibrium, counts: Tensor, *, ax: Axes | None = None) -> Figure:
    """Modelled flows against ``counts``, which is ``[links]`` and NaN where there is none.

    The figure gives the RMSE and GEH, and names the links that fit worst.
    """
    table = counted(result, counts)[1]
    seen, flows, errors = (table[name].to_numpy() for name in ("count", "flow", "geh"))
    figure, ax = canvas(ax, (5.4, 5.6))
    top = 1.06 * max(seen.max(), flows.max()) or 1.0
    level = np.linspace(0, top, 200)
    middle, spread = level + 6.25, 2.5 * np.sqrt(4 * level + 6.25)  # the flows with a GEH of 5
    band = ax.fill_between(level, middle - spread, middle + spread, color=FAINT, lw=0)
    ax.plot(level, level, color=MUTED, lw=0.8)
    ax.scatter(seen, flows, s=20, c=np.where(errors < 5, BLUE, RED), alpha=0.8, lw=0)
    for worst in [place for place in np.argsort(-errors)[:3] if errors[place] >= 5]:
        name, point = str(table["link_id"].iloc[worst]), (seen[worst], flows[worst])
        shift, side = (-4, "right") if point[1] > point[0] else (4, "left")  # off the diagonal
        style: dict = {"color": INK, "size": 8, "ha": side, "va": "center", "parse_math": False}
        ax.annotate(name, point, (shift, 0), textcoords="offset points", **style)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.xaxis.set_major_formatter(THOUSANDS)
    ax.yaxis.set_major_formatter(THOUSANDS)
    legend(ax, [(band, "GEH below 5")], loc="lower right")
    label_axes(ax, "count", "modelled flow")
    headline(ax, "Counts against flows", fit_in_words(table))
    return figure


def counted(result: Equilibrium, counts: Tensor | Sites) -> tuple[Sites, pd.DataFrame]:
    """The sites of a figure's counts, and their table."""
    require_single(result)
    if not isinstance(counts, Sites):
        values = shaped_like("counts", counts, result.flows, result.network.link_ids)
        counts = Sites.of(values.where(values.isfinite(), np.nan))
    if not len(counts):
        raise InputError("No link has a count.")
    return counts, site_table(result, counts)


def fit_in_words(sites: pd.DataFrame) -> str:
    fit = statistics(sites["flow"].to_numpy(), sites["count"].to_numpy())
    close = f"{fit['geh_below_5']:.0%} have a GEH below 5"
    return f"{len(sites):,} counts. RMSE {fit['rmse']:,.1f}, and {close}."


def _priced(trips: Tensor, skims: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The cost of each pair with trips, and its share of them."""
    amounts, costs = array(trips), array(skims)
    used = (amounts > 0) & np.isfinite(costs)
    return costs[used], amounts[used] / amounts[used].sum()


def _bins(series: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Round edges that hold all but the last thousandth of the trips at either end."""
    ends = [np.quantile(c, [0.001, 0.999], weights=s, method="inverted_cdf") for c, s in series]
    low, high = np.min([0.0, *np.ravel(ends)]), np.max([0.0, *np.ravel(ends)])
    return np.asarray(MaxNLocator(32, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high or 1.0))

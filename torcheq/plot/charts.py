"""Charts: convergence, the costs of trips, and counts against flows.

A flow m is judged against its count c by GEH = √(2·(m − c)² / (m + c)), the planners' usual measure
for hourly flows. Below 5 it is taken to fit. For daily counts, an error below 20% takes its place.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..analysis.measures import array, require_single, shaped_like
from ..analysis.validation import Sites, site_table
from ..day import Day, PurposeResult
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
    Entry,
    canvas,
    headline,
    label_axes,
    legend,
)

LOWEST_GAP = 1e-16  # where a gap of 0 is drawn on the logarithmic axis
MOST_MARKERS = 40  # iterations: a longer history is drawn as a bare line
GOOD_GEH = 5
GOOD_DAILY_ERROR = 0.2  # as a share of the count
WORST_NAMED = 3  # how many of the counts that fit worst get a label


def convergence(
    results: Equilibrium | Day | Mapping[str, Equilibrium | Day],
    *,
    x: str = "iteration",
    ax: Axes | None = None,
) -> Figure:
    """The gap against ``x``, a column of the history, for one result or for several by name."""
    named = results if isinstance(results, Mapping) else {"gap": results}
    figure, ax = canvas(ax)
    entries: list[Entry] = []
    for (name, result), colour in zip(named.items(), cycle(SERIES)):
        require_single(result, or_day=True)
        history = result.history
        require_choice("x", x, tuple(history.columns))
        curves = {"gap": (name, "solid")}
        if len(named) == 1 and history["residual"].any():
            curves["residual"] = ("residual", "dashed")
        marker = "o" if len(history) < MOST_MARKERS else ""
        for column, (label, style) in curves.items():
            values = history[column].clip(lower=LOWEST_GAP)
            (line,) = ax.semilogy(history[x], values, color=colour, ls=style, marker=marker, ms=3.5)
            entries.append((line, str(label)))
    if len(entries) > 1:
        legend(ax, entries, loc="upper right")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=x != "seconds", steps=[1, 2, 5, 10]))
    label_axes(ax, x.replace("_", " "), "relative gap")
    note = "Lower is closer to equilibrium."
    if not isinstance(results, Mapping):
        note = (
            f"{results.method!r} reached gap {results.gap:.1e} at iteration {results.iterations:,}."
        )
    headline(ax, "Convergence", note)
    return figure


def trip_costs(
    result: Equilibrium | Day, observed: Tensor | None = None, *, ax: Axes | None = None
) -> Figure:
    """The share of trips at each cost, by class or purpose. ``observed`` meet the same skims."""
    require_single(result, or_day=observed is None)
    parts: Mapping[str, Equilibrium | ClassResult | PurposeResult]
    parts = result.purposes if isinstance(result, Day) else result.classes
    if isinstance(result, Equilibrium) and not parts:
        parts = {"modelled": result}
    series = [_priced(name, part.demand, part.skims) for name, part in parts.items()]
    if observed is not None and isinstance(result, Equilibrium):
        observed = shaped_like("observed", observed, result.skims, result.network.zone_ids)
        series.append(_priced("observed", observed, result.skims))
    series = [trips for trips in series if len(trips.costs)]
    edges = _bin_edges(series)
    figure, ax = canvas(ax)
    entries: list[Entry] = []
    for (name, costs, shares), colour in zip(series, cycle(SERIES)):
        heights, _ = np.histogram(costs.clip(edges[0], edges[-1]), edges, weights=shares)
        ax.stairs(heights, edges, color=colour, alpha=0.22, fill=True)
        ax.axvline(costs @ shares, color=colour, lw=1, ls="dashed")
        outline = ax.stairs(heights, edges, color=colour, lw=1.5)
        entries.append((outline, f"{name}, mean {costs @ shares:.4g}"))
    if entries:
        legend(ax, entries, loc="upper right")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    label_axes(ax, "cost of the trip", "share of trips")
    total = array(result.demand).sum()
    headline(ax, "Trip costs", f"{total:,.0f} trips, in bands of {edges[1] - edges[0]:g}.")
    return figure


def counts(
    result: Equilibrium | Day,
    counts: Tensor | Sites,
    *,
    user_class: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Modelled vehicles against ``counts``, which is ``[links]`` and NaN where there is none.

    The figure gives the RMSE and GEH, and names the links that fit worst. With ``user_class``, the
    counts are of that class alone.
    """
    sites, table = counted(result, counts, user_class)
    observed, flows, geh = (table[name].to_numpy() for name in ("count", "flow", "misfit"))
    figure, ax = canvas(ax, (5.4, 5.6))
    top = 1.06 * max(observed.max(), flows.max()) or 1.0
    levels = np.linspace(0, top, 200)
    band = ax.fill_between(levels, *_flows_that_fit(levels, sites.daily), color=FAINT, lw=0)
    ax.plot(levels, levels, color=MUTED, lw=0.8)
    ax.scatter(observed, flows, s=20, c=np.where(geh < GOOD_GEH, BLUE, RED), alpha=0.8, lw=0)
    for site in np.argsort(-geh)[:WORST_NAMED]:
        if geh[site] >= GOOD_GEH:
            _name_point(ax, str(table["link_id"].iloc[site]), observed[site], flows[site])
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.xaxis.set_major_formatter(THOUSANDS)
    ax.yaxis.set_major_formatter(THOUSANDS)
    legend(ax, [(band, f"within {misfit_in_words(GOOD_GEH, sites)}")], loc="lower right")
    label_axes(ax, f"count of {user_class}" if user_class else "count", "modelled vehicles")
    headline(ax, "Counts against flows", fit_in_words(sites, table))
    return figure


def counted(
    result: Equilibrium | Day, counts: Tensor | Sites, user_class: str | None
) -> tuple[Sites, pd.DataFrame]:
    """The sites of a figure's counts, and their table, with a ``misfit`` on GEH's scale."""
    require_single(result, or_day=True)
    if not isinstance(counts, Sites):
        values = shaped_like("counts", counts, result.flows, result.network.link_ids)
        counts = Sites.of(values.where(values.isfinite(), np.nan))
        counts = replace(counts, daily=isinstance(result, Day))
    if not len(counts):
        raise InputError("No link has a count.")
    table = site_table(result, counts, user_class)
    shares = table["error"].abs() / table["count"].clip(lower=1)
    misfit = GOOD_GEH * shares / GOOD_DAILY_ERROR if counts.daily else table["geh"]
    return counts, table.assign(misfit=misfit)


def misfit_in_words(misfit: float, sites: Sites) -> str:
    return f"{misfit / GOOD_GEH * GOOD_DAILY_ERROR:.0%}" if sites.daily else f"GEH {misfit}"


def fit_in_words(sites: Sites, table: pd.DataFrame) -> str:
    """The note of a figure of counts."""
    rmse = (table["error"] ** 2).mean() ** 0.5
    good = f"an error below {GOOD_DAILY_ERROR:.0%}" if sites.daily else "a GEH below 5"
    close = (table["misfit"] < GOOD_GEH).mean()
    return f"{len(sites):,} counts. RMSE {rmse:,.1f}, and {close:.0%} have {good}."


def _flows_that_fit(counts: np.ndarray, daily: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest flow with a good GEH: the roots of 2·(m − c)² = GEH²·(m + c)."""
    if daily:
        return (1 - GOOD_DAILY_ERROR) * counts, (1 + GOOD_DAILY_ERROR) * counts
    offset = GOOD_GEH**2 / 4
    spread = GOOD_GEH * np.sqrt(counts + offset / 4)
    return counts + offset - spread, counts + offset + spread


def _name_point(ax: Axes, name: str, count: float, flow: float) -> None:
    """Label a point on the side that faces away from the diagonal."""
    above = flow > count
    ax.annotate(
        name,
        xy=(count, flow),
        xytext=(-4 if above else 4, 0),
        textcoords="offset points",
        ha="right" if above else "left",
        va="center",
        color=INK,
        size=8,
        parse_math=False,
    )


class _PricedTrips(NamedTuple):
    """The cost of each pair that has trips, and its share of them."""

    name: str
    costs: np.ndarray
    shares: np.ndarray


def _priced(name: str, trips: Tensor, skims: Tensor) -> _PricedTrips:
    amounts, costs = array(trips), array(skims)
    used = (amounts > 0) & np.isfinite(costs)
    return _PricedTrips(name, costs[used], amounts[used] / amounts[used].sum())


def _bin_edges(series: list[_PricedTrips]) -> np.ndarray:
    """Round edges that hold 0, and all but the last thousandth of the trips at either end."""
    ends = [0.0]
    for _, costs, shares in series:
        ends.extend(np.quantile(costs, [0.001, 0.999], weights=shares, method="inverted_cdf"))
    locator = MaxNLocator(32, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(min(ends), max(ends) or 1.0))

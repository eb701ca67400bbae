"""Charts: convergence, the costs of trips, and counts against flows.

A flow m is judged against its count c by GEH = √(2·(m − c)² / (m + c)), the planners' usual measure
for hourly flows. Below 5 it is taken to fit. For the counts of a day, or of any period that is not
an hour, an error below 20% takes its place.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..analysis.measures import Result, array, require_single, shaped_like
from ..analysis.validation import Sites, site_table, statistics
from ..day import Day, PurposeResult
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, require_choice, require_positive
from ..numerics import pairs
from .style import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    PAPER,
    RED,
    SERIES,
    THOUSANDS,
    Entry,
    amount,
    canvas,
    headline,
    label_axes,
    legend,
    span,
    titled,
)

LOWEST_GAP = 1e-16  # where a gap of 0 is drawn on the logarithmic axis
MOST_MARKERS = 40  # iterations: a longer history is drawn as a bare line
GOOD_GEH = 5
GOOD_DAILY_ERROR = 0.2  # as a share of the count
WORST_NAMED = 4  # how many of the roads that fit worst get a label
LONGEST_NAME = 24  # characters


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
    held = {k: [pairs.entries(x, name) for name in ("demand", "skims")] for k, x in parts.items()}
    series = [_priced(name, *matrices) for name, matrices in held.items()]
    if observed is not None and isinstance(result, Equilibrium):
        observed = shaped_like("observed", observed, result.skims, result.network.zone_ids)
        series.append(_priced("observed", observed, result.skims))
    series = [trips for trips in series if len(trips.costs)]
    edges = _bin_edges(series)
    figure, ax = canvas(ax, (8.0, 4.0))
    entries: list[Entry] = []
    for (name, costs, shares), colour in zip(series, cycle(SERIES)):
        heights, _ = np.histogram(costs.clip(edges[0], edges[-1]), edges, weights=shares)
        ax.stairs(heights, edges, color=colour, alpha=0.22, fill=True)
        ax.axvline(costs @ shares, color=colour, lw=1, ls="dashed")
        outline = ax.stairs(heights, edges, color=colour, lw=1.5)
        entries.append((outline, f"{name}, mean {costs @ shares:.4g}"))
    if entries:  # beside the axes, since a peak may stand anywhere in them
        legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    unit = result.network._features.time_unit
    label_axes(ax, "cost of the trip" + (f" ({unit})" if unit else ""), "share of trips")
    total = sum(array(trips).sum() for trips, _ in held.values())
    note = f"{total:,.0f} trips, in bands of {edges[1] - edges[0]:g}."
    headline(ax, titled("Trip costs", result), note)
    return figure


def counts(
    result: Equilibrium | Day,
    counts: Tensor | Sites,
    *,
    user_class: str | None = None,
    hours: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Modelled vehicles against ``counts``, which is ``[links]`` and NaN where there is none.

    The figure gives the RMSE, %RMSE and R², and names the roads that fit worst. An hour's counts
    are judged by GEH, and any others by whether they are within 20%.

    Args:
        user_class: the class that was counted. By default all traffic was.
        hours: the length of the counts' period. A day and its periods are not taken for an hour.
            Any other result is, unless its network was read with other ``hours``.
    """
    sites, table = counted(result, counts, user_class, hours)
    observed, flows = table["count"].to_numpy(), table["flow"].to_numpy()
    figure, ax = canvas(ax, (5.6, 6.0))
    top = 1.06 * max(observed.max(), flows.max()) or 1.0
    levels = np.linspace(0, top, 200)
    band = ax.fill_between(levels, *_flows_that_fit(levels, sites.daily), color=FAINT, lw=0)
    ax.plot(levels, levels, color=MUTED, lw=0.8)
    area = np.clip(3000 / len(sites), 6, 20)  # smaller where there are many
    ax.scatter(observed, flows, s=area, c=np.where(table["fits"], BLUE, RED), alpha=0.8, lw=0)
    _name_worst(ax, table)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))  # more would run together
        axis.set_major_formatter(THOUSANDS)
    legend(ax, [(band, good_fit(sites))], loc="lower right")
    unit = f"{user_class or 'vehicles'}{span(result, hours)}"
    label_axes(ax, f"counted ({unit})", f"modelled ({unit})")
    headline(ax, titled("Counts against flows", result), fit_in_words(sites, table))
    return figure


def counted(
    result: Result, counts: Tensor | Sites, user_class: str | None, hours: float | None
) -> tuple[Sites, pd.DataFrame]:
    """The sites of a figure's counts, and their table.

    It says which ``fits``, and has each ``misfit``: GEH, or where that is no measure, the vehicles
    by which the count is missed. A share of the count would make most of the emptiest roads.
    """
    require_single(result, or_day=True)
    if not isinstance(counts, Sites):
        values = shaped_like("counts", counts, result.flows, result.network.link_ids)
        counts = Sites.of(values.where(values.isfinite(), np.nan))
        is_of_day = isinstance(result, Day) or "period" in result.settings
        is_long = result.network._features.period_hours not in (None, 1)
        counts = replace(counts, daily=is_of_day or is_long)
    if hours is not None:
        require_positive("hours", torch.as_tensor([hours]))
        counts = replace(counts, daily=hours != 1)
    if not len(counts):
        raise InputError("No link has a count.")
    table = site_table(result, counts, user_class)
    misfit = table["error"].abs() if counts.daily else table["geh"]
    fits = misfit <= GOOD_DAILY_ERROR * table["count"] if counts.daily else misfit < GOOD_GEH
    return counts, table.assign(misfit=misfit, fits=fits)


def good_fit(sites: Sites) -> str:
    return f"within {GOOD_DAILY_ERROR:.0%}" if sites.daily else f"within GEH {GOOD_GEH}"


def fit_in_words(sites: Sites, table: pd.DataFrame) -> str:
    """The note of a figure of counts, without any measure that they leave undefined."""
    fit = statistics(table["flow"].to_numpy(), sites.counts, sites.daily)
    measures = [f"RMSE {amount(fit['rmse'])}"]
    if np.isfinite(fit["percent_rmse"]):
        measures.append(f"%RMSE {fit['percent_rmse']:.1f}")
    if np.isfinite(fit["r_squared"]):
        measures.append(f"R² {fit['r_squared']:.2f}")
    close = f"{table['fits'].mean():.0%} {good_fit(sites)}"
    return f"{len(sites):,} count{'s' * (len(sites) > 1)}, {close}. {', '.join(measures)}."


def _flows_that_fit(counts: np.ndarray, daily: bool) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest flow with a good GEH: the roots of 2·(m − c)² = GEH²·(m + c)."""
    if daily:
        return (1 - GOOD_DAILY_ERROR) * counts, (1 + GOOD_DAILY_ERROR) * counts
    offset = GOOD_GEH**2 / 4
    spread = GOOD_GEH * np.sqrt(counts + offset / 4)
    return counts + offset - spread, counts + offset + spread


def _name_worst(ax: Axes, table: pd.DataFrame) -> None:
    """Label the roads that fit worst, each at its worst count.

    Their points are often close together. So the labels stand in rows, in the two corners that are
    far from the diagonal, and a line leads from each to its point.
    """
    missed = table[~table["fits"]].sort_values("misfit", ascending=False)
    ends = zip(missed["from_node"], missed["to_node"], strict=True)
    roads = pd.Series([*map(frozenset, ends)], missed.index, object)
    if "name" in missed:  # which also joins the two halves of a divided road
        roads = missed["name"].fillna(roads)
    worst = missed[~roads.duplicated()].head(WORST_NAMED)
    for is_above, sites in worst.sort_values("flow", ascending=False).groupby(worst["error"] > 0):
        for row, site in enumerate(sites.to_dict("records")):
            label = f"link {site['link_id']}"
            if isinstance(name := site.get("name"), str):
                label = f"{name[:LONGEST_NAME]} ({site['link_id']})"
            x, y = (0.02, 0.96) if is_above else (0.98, 0.08 + 0.045 * len(sites))
            ax.annotate(
                label,
                xy=(site["count"], site["flow"]),
                xytext=(x, y - 0.045 * row),
                textcoords="axes fraction",
                ha="left" if is_above else "right",
                va="center",
                color=INK,
                size=8,
                parse_math=False,
                bbox={"color": PAPER, "alpha": 0.85, "pad": 1},  # over the grid and other lines
                arrowprops={
                    "arrowstyle": "-",
                    "color": MUTED,
                    "lw": 0.5,
                    "relpos": (is_above, 0.5),
                },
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

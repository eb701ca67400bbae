"""A result, a day, or a comparison of two, as tables and as a folder of files.

This module says what each file holds. ``writers`` and ``gis_writers`` know the formats, and
``staging`` puts the files in their folder. The manual's page on outputs describes every column.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..analysis.compare import Comparison, Rows
from ..analysis.geometry import has_coordinates, link_shapes, require_coordinates, shared_shapes
from ..analysis.measures import (
    Result,
    array,
    by_period,
    class_names,
    first_period,
    label_links,
    link_attributes,
    link_times,
    mode_totals,
    part_of,
    periods_of,
    require_single,
    stacked,
    traffic_totals,
    travel,
    travel_totals,
    vehicles_of,
    volume_capacity,
)
from ..analysis.skim_tables import Skim, SkimOptions, skims_of
from ..analysis.turn_flows import turn_flows
from ..day import Day, PurposeResult
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, require_choice, require_extra
from ..network import Network
from ..numerics.inputs import by_label
from ..numerics.linalg import spent
from ..numerics.pairs import EVERY_PAIR, Pairs, entries, pairs_of
from ..solving.pivots import BASE_FILES
from .archive import ARCHIVE, write_archive
from .gis_writers import LAYER_FORMATS, in_degrees, layer_files, require_gis_libraries
from .staging import SUMMARY, note_input
from .writers import WORKBOOK, Content, write_folder, write_omx, write_tntp, write_workbook

Columns: TypeAlias = Mapping[str, Tensor | ArrayLike] | pd.DataFrame

# The optional formats, and the files that each adds to a result's.
FORMATS = {
    "omx": ("demand.omx", "skims.omx"),
    "geojson": ("links.geojson",),
    "gpkg": ("links.gpkg",),
    "tntp": ("flows.tntp",),
    "xlsx": (WORKBOOK,),
}


_DAY_TABLES = ("links_by_period.csv", "demand_by_period.csv", "demand_by_purpose.csv")


def save_result(
    result: Result,
    folder: str | PathLike[str],
    *,
    formats: Collection[str] = (),
    skims: bool | Sequence[str] = False,
    skim_names: Sequence[str] = (),
    intrazonal_skims: tuple[int, float] | None = None,
    routes: bool = True,
    columns: Columns | None = None,
    files: Mapping[str, Content] | None = None,
    summary: Mapping[str, object] | None = None,
) -> None:
    """Write a result's files to ``folder``: all of them, or on failure none.

    It refuses to replace a file that one of the ``read_`` functions has read in this process,
    or the saved result that this one pivots on.

    Args:
        formats: any of ``"omx"``, ``"geojson"``, ``"gpkg"``, ``"tntp"`` and ``"xlsx"``.
        skims: also write time, distance and toll along the chosen routes, for all pairs. Given
            names, also the sums of those columns, which the network was read to ``keep``.
        skim_names: patterns that name the skims in ``skims.omx``, such as
            ``"time={CLASS}_TIME__{PERIOD}"``.
        intrazonal_skims: fill their diagonals from so many nearest zones, times a share. For a
            day, and with ``skim_names``, it is by default ``(3, 0.5)``.
        routes: keep the routes, which a warm start and select-link analysis use.
        columns: more columns for ``links.csv``, each with one value per link.
        files: more files by name: each a DataFrame, a dict for JSON, or a figure.
        summary: more entries for ``summary.json``.
    """
    if isinstance(formats, str):
        formats = [formats]
    for path in BASE_FILES.get(result, ()):
        note_input(path)
    options = SkimOptions.of(skims, skim_names, intrazonal_skims, isinstance(result, Day))
    formats = [*formats, "omx"] if skim_names else formats
    contents = result_files(result, formats, options, routes, columns, files or {})
    write_folder(Path(folder), contents, SUMMARY, {**result_summary(result), **(summary or {})})


def result_files(
    result: Result,
    formats: Collection[str],
    skims: SkimOptions,
    routes: bool,
    columns: Columns | None,
    more_files: Mapping[str, Content],
) -> dict[str, Content]:
    """The content of each file, by its name. The arguments are those of :func:`save_result`."""
    links = link_table(result)
    network = result.network
    is_day = isinstance(result, Day)
    require_formats(formats, network, is_day)
    if columns is not None:
        replaced = [name for name in ("name", *_travel_columns(result)) if name in columns]
        links = links.drop(columns=replaced, errors="ignore")
        _add_columns(links, columns, network.link_ids)
    files: dict[str, Content] = {
        "links.csv": links,
        **(_day_tables(result) if isinstance(result, Day) else _trip_tables(result)),
        "history.csv": result.history,
        ARCHIVE: partial(write_archive, result, routes),
    }
    if network.turn_links is not None:
        files["turn_flows.csv"] = by_period(result, _turn_table)
    matrices = skims_of(result, skims) if skims.along_routes or "omx" in formats else {}
    if _has_skim_table(skims, formats, is_day):
        files["skims.csv"] = _skim_table(network.zone_ids, matrices)
    if "omx" in formats:
        names = skims.names(class_names(result), periods_of(result))
        named = {name: matrices[skim] for name, skim in names.items()}
        files["demand.omx"] = partial(write_omx, _trip_matrices(result), network.zone_ids)
        files["skims.omx"] = partial(write_omx, named, network.zone_ids)
    if _has_layer(formats):
        attributes = link_attributes(network).drop(columns=links.columns, errors="ignore")
        if is_day:  # each period has its own
            attributes = attributes.drop(columns=["capacity", "toll"], errors="ignore")
        table = links.join(attributes)
        files |= layer_files("links", table, link_shapes(network), network._features.crs, formats)
    if "tntp" in formats:
        files["flows.tntp"] = partial(write_tntp, links)
    return _with_workbook({**files, **more_files}, formats)


def result_file_names(
    network: Network,
    formats: Collection[str],
    skims: SkimOptions,
    *,
    classes: bool,
    modes: bool,
    is_day: bool,
) -> list[str]:
    """The names that :func:`result_files` will give, as they can be told before the solve."""
    optional = {
        "demand_by_class.csv": classes and not is_day,
        "demand_by_mode.csv": modes and not is_day,
        **dict.fromkeys(_DAY_TABLES, is_day),
        "turn_flows.csv": network.turn_links is not None,
        "skims.csv": _has_skim_table(skims, formats, is_day),
    }
    names = ["links.csv", "demand.csv", "history.csv", ARCHIVE]
    names += [name for name, is_written in optional.items() if is_written]
    return names + [name for kind in formats for name in FORMATS[kind]]


def _has_skim_table(skims: SkimOptions, formats: Collection[str], is_day: bool) -> bool:
    """A day's skims, and those that are named for another model, need no table besides OMX."""
    return skims.along_routes and not ("omx" in formats and (is_day or skims.patterns))


def require_formats(formats: Collection[str], network: Network, is_day: bool) -> None:
    """Refuse a format that cannot be written for this network, or on this installation."""
    for name in formats:
        require_choice("A format", name, tuple(FORMATS))
    if "tntp" in formats and is_day:
        raise InputError("A TNTP file has the flows of one period, and not those of a day.")
    if "omx" in formats:
        require_extra("h5py", "Writing OMX")
    require_gis_libraries(formats)
    if _has_layer(formats):
        require_coordinates(network, "A layer for a GIS")
    if "geojson" in formats:
        in_degrees(link_shapes(network), network._features.crs)  # which refuses an unknown system


def result_summary(result: Result) -> dict[str, object]:
    """What ``summary.json`` says of a result."""

    def totals(whole: Result, name: str | None = None) -> dict[str, float]:
        return traffic_totals(whole, name) | travel_totals(whole, name)

    status = ("converged", "gap", "residual", "objective", "iterations", "seconds", "method")
    classes = first_period(result).classes
    summary = {
        **{name: getattr(result, name) for name in status},
        **totals(result),
        "total_time": result.total_time,  # the result's own sum, to the last digit
        "dropped_trips": result.dropped,
        "modes": mode_totals(result),
        "surplus": result.surplus,
        "classes": {name: {"pce": x.pce, **totals(result, name)} for name, x in classes.items()},
        "units": units(result),
        "settings": result.settings,
    }
    if isinstance(result, Day):
        summary["periods"] = {k: {"gap": x.gap, **totals(x)} for k, x in result.periods.items()}
        summary["purposes"] = {
            name: {"class": part.user_class, "persons": part.demand.sum()}
            | {key: getattr(part, key) for key in ("outward", "returning", "occupancy", "surplus")}
            | {"modes": mode_totals(part)}
            for name, part in result.purposes.items()
        }
    return summary


def units(result: Result) -> dict[str, str | None]:
    """The units of a result's numbers, with None for one that the input did not state."""
    features = result.network._features
    return {
        "time": features.time_unit,
        "cost": features.time_unit,
        "length": features.length_unit,
        "flow": "passenger cars" if class_names(result) else "vehicles",
        "trips": "vehicles",
        "coordinates": features.crs,
    }


def _has_layer(formats: Collection[str]) -> bool:
    return any(name in formats for name in LAYER_FORMATS)


def _with_workbook(files: dict[str, Content], formats: Collection[str]) -> dict[str, Content]:
    if "xlsx" in formats:
        return {**files, WORKBOOK: partial(write_workbook, files)}
    return files


# Tables of links and turns.


def link_table(result: Result) -> pd.DataFrame:
    """One row for each link, in the network's order."""
    require_single(result, or_day=True)
    columns = {"flow": array(result.flows), "time": link_times(result)}
    if isinstance(result, Equilibrium):
        columns["cost"] = array(result.costs)
    columns["volume_capacity"] = array(volume_capacity(result))
    for name in class_names(result):
        columns[f"flow_{name}"] = array(vehicles_of(result, name))
        if isinstance(result, Equilibrium):
            columns[f"cost_{name}"] = array(result.classes[name].costs)
    columns |= _travel_columns(result)
    if isinstance(result, Day):
        columns |= {f"vehicles_{name}": array(x.vehicles) for name, x in result.periods.items()}
    labels = label_links(result.network)
    return labels.iloc[:, :3].assign(**columns).join(labels.iloc[:, 3:])  # any names come last


def _travel_columns(result: Result) -> dict[str, np.ndarray]:
    vehicles = array(result.vehicles)
    network = result.network
    measures = travel(network, array(network.length), link_times(result), vehicles)
    return {"vehicles": vehicles, **measures}


def _add_columns(links: pd.DataFrame, columns: Columns, link_ids: Sequence[Hashable]) -> None:
    for name, given in columns.items():
        # A Series is matched to the links by its labels.
        values = array(given) if isinstance(given, Tensor) else by_label(given, link_ids)
        if name in links or np.shape(values) != (len(links),):
            raise InputError(f"The column {name!r} must have a new name and one value per link.")
        links[name] = np.asarray(values)


def _turn_table(result: Equilibrium) -> pd.DataFrame:
    """The flow of every turn in use, in all and by class."""
    table = turn_flows(result)
    turns = list(zip(table["from_link"], table["to_link"], strict=True))
    for name in result.classes:
        rows = turn_flows(result, name).itertuples(index=False)
        class_flows = {(from_link, to_link): flow for from_link, to_link, flow in rows}
        table[f"flow_{name}"] = [class_flows.get(turn, 0.0) for turn in turns]
    return table


# Tables and matrices of pairs of zones.


def pair_table(
    zone_ids: Sequence[Hashable],
    matrices: Mapping[str, Tensor],
    where: Tensor | None = None,
    pairs: Pairs = EVERY_PAIR,
) -> pd.DataFrame:
    """A column for each matrix over the ``pairs``, and a row for each, or for each ``where``."""
    zones = pd.Index(zone_ids, tupleize_cols=False)
    places = np.arange(len(zones) ** 2) if where is None else np.flatnonzero(where.cpu())
    origins, destinations = pairs.ends(*np.divmod(places, pairs.shape(len(zones), len(zones))[1]))
    return pd.DataFrame(
        {
            "origin": pd.Categorical.from_codes(origins, zones),
            "destination": pd.Categorical.from_codes(destinations, zones),
            **{name: array(matrix).ravel()[places] for name, matrix in matrices.items()},
        }
    )


def _trip_tables(result: Equilibrium) -> dict[str, pd.DataFrame]:
    tables = {"demand.csv": _demand_table(result, None, _mean_cost(result))}
    if result.classes:
        tables["demand_by_class.csv"] = _class_table(result)
    if result.modes:
        tables["demand_by_mode.csv"] = _mode_table(result)
    return tables


def _day_tables(day: Day) -> dict[str, pd.DataFrame]:
    zone_ids = day.network.zone_ids
    purposes: dict[str | None, pd.DataFrame] = {}
    for name, part in day.purposes.items():
        columns = {"trips": part.demand, "cost": part.skims}
        columns |= {f"trips_by_{mode}": trips for mode, trips in part.modes.items()}
        purposes[name] = pair_table(zone_ids, columns, sum(part.modes.values(), part.demand) > 0)
    tables = by_period(day, link_table), by_period(day, _class_table), stacked(purposes, "purpose")
    all_trips = pair_table(zone_ids, {"trips": day.demand}, day.demand > 0)
    return {"demand.csv": all_trips, **dict(zip(_DAY_TABLES, tables, strict=True))}


def _demand_table(result: Equilibrium, name: str | None, costs: Tensor) -> pd.DataFrame:
    pairs = pairs_of(result)
    trips = entries(part_of(result, name), "demand", pairs)
    return pair_table(result.network.zone_ids, {"trips": trips, "cost": costs}, trips > 0, pairs)


def _class_table(result: Equilibrium) -> pd.DataFrame:
    names = result.classes or [None]
    skims = {name: entries(part_of(result, name), "skims", pairs_of(result)) for name in names}
    return stacked({name: _demand_table(result, name, x) for name, x in skims.items()}, "class")


def _mode_table(result: Equilibrium) -> pd.DataFrame:
    """The trips by the modes other than the road, in all and by class."""
    tables = {}
    for mode, trips in result.modes.items():
        columns = {"trips": trips}
        for name, part in result.classes.items():
            if mode in part.modes:
                columns[f"trips_{name}"] = part.modes[mode]
        tables[mode] = pair_table(result.network.zone_ids, columns, trips > 0)
    return pd.concat(tables, names=["mode"]).reset_index(level=0)


def _mean_cost(result: Equilibrium) -> Tensor:
    """The cost of the average trip of each pair, over all classes."""
    if len(result.classes) < 2:
        return entries(result, "skims")
    trips, costs = (
        torch.stack([entries(x, name, pairs_of(result)) for x in result.classes.values()], -1)
        for name in ("demand", "skims")
    )
    return spent(trips, costs) / entries(result, "demand")


def _trip_matrices(result: Result) -> dict[str, Tensor]:
    """The trips in all and of each class, period and purpose: by road, then by each other mode."""
    parts: dict[str, Equilibrium | ClassResult | PurposeResult] = {}
    for name, period in periods_of(result).items():
        suffix = f"_{name}" if name else ""
        parts[f"trips{suffix}"] = period
        parts |= {f"trips_{key}{suffix}": part for key, part in period.classes.items()}
    if isinstance(result, Day):
        parts |= {f"persons_{name}": part for name, part in result.purposes.items()}
    matrices = {label: part.demand for label, part in parts.items()}
    for label, part in parts.items():
        matrices |= {f"{label}_by_{mode}": trips for mode, trips in part.modes.items()}
    return matrices


def _skim_table(zone_ids: Sequence[Hashable], skims: Mapping[Skim, Tensor]) -> pd.DataFrame:
    columns: dict[str | None, dict[str, Tensor]] = {}
    for (measure, name, period), skim in skims.items():
        columns.setdefault(period, {})[measure if name is None else f"{measure}_{name}"] = skim
    return stacked({period: pair_table(zone_ids, x) for period, x in columns.items()}, "period")


# A comparison. No table of it has the name of one of a result's, so the two can share a folder.


def comparison_files(
    comparison: Comparison, base: Result, scheme: Result, formats: Collection[str]
) -> dict[str, Content]:
    """The content of each file, by its name."""
    files: dict[str, Content] = {
        "changes.csv": comparison.links,
        "changed_links.csv": comparison.changed,
        "benefits.csv": comparison.benefits.reset_index(),
        "benefits_by_origin.csv": comparison.origins,
        "road_types.csv": comparison.road_types.reset_index(),
    }
    if comparison.purposes is not None:
        files["benefits_by_purpose.csv"] = comparison.purposes.reset_index()
    if len(comparison.turns):
        files["changed_turns.csv"] = comparison.turns
    if _has_layer(formats):
        require_gis_libraries(formats)
        if not has_coordinates(base.network):  # those of either network will do
            require_coordinates(scheme.network, "A layer for a GIS")
        rows = Rows.of(base, scheme, comparison.match)
        attributes = rows.table(link_attributes(base.network), link_attributes(scheme.network))
        table = comparison.links.join(attributes.drop(columns=[*comparison.links], errors="ignore"))
        shapes, crs = shared_shapes(base.network, scheme.network, rows)
        files |= layer_files("changes", table, shapes, crs, formats)
    return _with_workbook(files, formats)


def comparison_summary(comparison: Comparison) -> dict[str, object]:
    """What ``comparison.json`` says of a comparison."""
    return {
        "match": comparison.match,
        "benefit": comparison.benefit,
        "unit": comparison.unit,
        "benefits": comparison.benefits.reset_index().to_dict("records"),
        "warnings": comparison.warnings,
        **comparison.totals.to_dict("index"),
    }

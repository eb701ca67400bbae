"""A result, or a comparison of two, as tables and as a folder of files.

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
    array,
    kept_column,
    label_links,
    link_attributes,
    mode_totals,
    part_of,
    require_single,
    traffic_totals,
    travel,
    travel_totals,
    volume_capacity,
)
from ..analysis.route_skims import attribute_skim, route_skims
from ..analysis.turn_flows import turn_flows
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, require_choice, require_extra
from ..network import Network
from ..numerics.inputs import by_label
from ..numerics.linalg import spent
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


def save_result(
    result: Equilibrium,
    folder: str | PathLike[str],
    *,
    formats: Collection[str] = (),
    skims: bool | Sequence[str] = False,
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
        routes: keep the routes, which a warm start and select-link analysis use.
        columns: more columns for ``links.csv``, each with one value per link.
        files: more files by name: each a DataFrame, a dict for JSON, or a figure.
        summary: more entries for ``summary.json``.
    """
    if isinstance(formats, str):
        formats = [formats]
    for path in BASE_FILES.get(result, ()):
        note_input(path)
    contents = result_files(result, formats, skims, routes, columns, files or {})
    write_folder(Path(folder), contents, SUMMARY, {**result_summary(result), **(summary or {})})


def result_files(
    result: Equilibrium,
    formats: Collection[str],
    skims: bool | Sequence[str],
    routes: bool,
    columns: Columns | None,
    more_files: Mapping[str, Content],
) -> dict[str, Content]:
    """The content of each file, by its name. The arguments are those of :func:`save_result`."""
    require_single(result)
    network = result.network
    require_formats(formats, network)
    links = link_table(result)
    if columns is not None:
        links = links.drop(columns=[name for name in _travel_columns(result) if name in columns])
        _add_columns(links, columns, network.link_ids)
    skim_matrices = _skim_matrices(result, skims)
    files: dict[str, Content] = {
        "links.csv": links,
        "demand.csv": _demand_table(network.zone_ids, result.demand, _mean_cost(result)),
        "history.csv": result.history,
        ARCHIVE: partial(write_archive, result, routes),
    }
    if result.classes:
        files["demand_by_class.csv"] = _class_table(result)
    if result.modes:
        files["demand_by_mode.csv"] = _mode_table(result)
    if network.turn_links is not None:
        files["turn_flows.csv"] = _turn_table(result)
    if skims:
        files["skims.csv"] = pair_table(network.zone_ids, skim_matrices)
    if "omx" in formats:
        files["demand.omx"] = partial(write_omx, _trip_matrices(result), network.zone_ids)
        files["skims.omx"] = partial(write_omx, skim_matrices, network.zone_ids)
    if _has_layer(formats):
        attributes = link_attributes(network).drop(columns=links.columns, errors="ignore")
        table = links.join(attributes)
        files |= layer_files("links", table, link_shapes(network), network._features.crs, formats)
    if "tntp" in formats:
        files["flows.tntp"] = partial(write_tntp, links)
    return _with_workbook({**files, **more_files}, formats)


def result_file_names(
    network: Network, formats: Collection[str], *, skims: bool, classes: bool, modes: bool
) -> list[str]:
    """The names that :func:`result_files` will give, as they can be told before the solve."""
    optional = {
        "demand_by_class.csv": classes,
        "demand_by_mode.csv": modes,
        "turn_flows.csv": network.turn_links is not None,
        "skims.csv": skims,
    }
    names = ["links.csv", "demand.csv", "history.csv", ARCHIVE]
    names += [name for name, is_written in optional.items() if is_written]
    return names + [name for kind in formats for name in FORMATS[kind]]


def require_formats(formats: Collection[str], network: Network) -> None:
    """Refuse a format that cannot be written for this network, or on this installation."""
    for name in formats:
        require_choice("A format", name, tuple(FORMATS))
    if "omx" in formats:
        require_extra("h5py", "Writing OMX")
    if "xlsx" in formats:
        require_extra("openpyxl", "Writing a workbook")
    require_gis_libraries(formats)
    if _has_layer(formats):
        require_coordinates(network, "A layer for a GIS")
    if "geojson" in formats:
        in_degrees(link_shapes(network), network._features.crs)  # which refuses an unknown system


def result_summary(result: Equilibrium) -> dict[str, object]:
    """What ``summary.json`` says of a result."""
    status = ("converged", "gap", "residual", "objective", "iterations", "seconds", "method")
    return {
        **{name: getattr(result, name) for name in status},
        **traffic_totals(result),
        "total_time": result.total_time,  # the result's own sum, to the last digit
        **travel_totals(result),
        "dropped_trips": result.dropped,
        "modes": mode_totals(result),
        "surplus": result.surplus,
        "classes": {
            name: {"pce": part.pce, **traffic_totals(result, name), **travel_totals(result, name)}
            for name, part in result.classes.items()
        },
        "units": units(result),
        "settings": result.settings,
    }


def units(result: Equilibrium) -> dict[str, str | None]:
    """The units of a result's numbers, with None for one that the input did not state."""
    features = result.network._features
    return {
        "time": features.time_unit,
        "cost": features.time_unit,
        "length": features.length_unit,
        "flow": "passenger cars" if result.classes else "vehicles",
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


def link_table(result: Equilibrium) -> pd.DataFrame:
    """One row for each link, in the network's order."""
    require_single(result)
    columns = {
        "flow": result.flows,
        "time": result.times,
        "cost": result.costs,
        "volume_capacity": volume_capacity(result),
    }
    for name, part in result.classes.items():
        columns[f"flow_{name}"] = part.flows
        columns[f"cost_{name}"] = part.costs
    arrays = {name: array(values) for name, values in columns.items()}
    return label_links(result.network).assign(**arrays, **_travel_columns(result))


def _travel_columns(result: Equilibrium) -> dict[str, np.ndarray]:
    vehicles = array(result.vehicles)
    network = result.network
    measures = travel(network, array(network.length), array(result.times), vehicles)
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
    zone_ids: Sequence[Hashable], matrices: Mapping[str, Tensor], where: Tensor | None = None
) -> pd.DataFrame:
    """A column for each matrix, and a row for each pair of zones, or each in the mask ``where``."""
    zones = pd.Index(zone_ids, tupleize_cols=False)
    pairs = np.arange(len(zones) ** 2) if where is None else np.flatnonzero(where.cpu())
    origins, destinations = np.divmod(pairs, len(zones))
    return pd.DataFrame(
        {
            "origin": pd.Categorical.from_codes(origins, zones),
            "destination": pd.Categorical.from_codes(destinations, zones),
            **{name: array(matrix).ravel()[pairs] for name, matrix in matrices.items()},
        }
    )


def _demand_table(zone_ids: Sequence[Hashable], trips: Tensor, costs: Tensor) -> pd.DataFrame:
    return pair_table(zone_ids, {"trips": trips, "cost": costs}, trips > 0)


def _class_table(result: Equilibrium) -> pd.DataFrame:
    tables = {
        name: _demand_table(result.network.zone_ids, part.demand, part.skims)
        for name, part in result.classes.items()
    }
    return pd.concat(tables, names=["class"]).reset_index(level=0)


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
        return result.skims
    trips = torch.stack([part.demand for part in result.classes.values()], -1)
    costs = torch.stack([part.skims for part in result.classes.values()], -1)
    return spent(trips, costs) / result.demand


def _trip_matrices(result: Equilibrium) -> dict[str, Tensor]:
    """The trips in all and of each class, by road and then by each other mode."""
    parts: dict[str, Equilibrium | ClassResult] = {"trips": result}
    parts |= {f"trips_{name}": part for name, part in result.classes.items()}
    matrices = {label: part.demand for label, part in parts.items()}
    for label, part in parts.items():
        matrices |= {f"{label}_by_{mode}": trips for mode, trips in part.modes.items()}
    return matrices


def class_skims(
    result: Equilibrium, name: str | None, wanted: bool | Sequence[str]
) -> dict[str, Tensor]:
    """A class's costs between zones and, if ``wanted``, the sums along its routes."""
    skims = {"cost": part_of(result, name).skims}
    if wanted:
        skims |= route_skims(result, name)._asdict()
    for column in () if isinstance(wanted, bool) else wanted:
        label = f"link_{column}" if column in (*skims, "origin", "destination") else column
        skims[label] = attribute_skim(result, kept_column(result.network, column), name)
    return skims


def _skim_matrices(result: Equilibrium, wanted: bool | Sequence[str]) -> dict[str, Tensor]:
    return {
        measure if name is None else f"{measure}_{name}": skim
        for name in result.classes or [None]
        for measure, skim in class_skims(result, name, wanted).items()
    }


# A comparison. No table of it has the name of one of a result's, so the two can share a folder.


def comparison_files(
    comparison: Comparison, base: Equilibrium, scheme: Equilibrium, formats: Collection[str]
) -> dict[str, Content]:
    """The content of each file, by its name."""
    files: dict[str, Content] = {
        "changes.csv": comparison.links,
        "changed_links.csv": comparison.changed,
        "benefits.csv": comparison.benefits.reset_index(),
        "benefits_by_origin.csv": comparison.origins,
        "road_types.csv": comparison.road_types.reset_index(),
    }
    if len(comparison.turns):
        files["changed_turns.csv"] = comparison.turns
    if _has_layer(formats):
        require_gis_libraries(formats)
        if not has_coordinates(base.network):  # those of either network will do
            require_coordinates(scheme.network, "A layer for a GIS")
        rows = Rows.of(base, scheme, comparison.match)
        attributes = rows.table(link_attributes(base.network), link_attributes(scheme.network))
        shapes, crs = shared_shapes(base.network, scheme.network, rows)
        files |= layer_files("changes", comparison.links.join(attributes), shapes, crs, formats)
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

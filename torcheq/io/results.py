"""A result as tables, and as a folder of files."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..analysis.geometry import link_shapes, require_coordinates
from ..analysis.measures import (
    array,
    label_links,
    link_attributes,
    mode_totals,
    require_single,
    traffic_totals,
    volume_capacity,
)
from ..analysis.route_skims import route_skims
from ..analysis.turn_flows import turn_flows
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, require_choice, require_extra
from ..network import Network
from ..numerics.inputs import by_label
from ..numerics.linalg import spent
from . import exports
from .archive import ARCHIVE, write_archive
from .layers import LAYERS, layer_files, require_libraries
from .staging import SUMMARY
from .workbook import with_workbook
from .writers import write_folder

FORMATS = ("omx", *LAYERS, "tntp", "xlsx")


def save_result(
    result: Equilibrium,
    folder: str | PathLike[str],
    *,
    formats: Collection[str] = (),
    skims: bool = False,
    routes: bool = True,
    columns: Mapping[str, Any] | pd.DataFrame | None = None,
    files: Mapping[str, Any] | None = None,
    summary: Mapping[str, Any] | None = None,
) -> None:
    """Write a result's files to ``folder``: all of them, or on failure none.

    Args:
        formats: any of ``"omx"``, ``"geojson"``, ``"gpkg"``, ``"tntp"`` and ``"xlsx"``.
        skims: also write time, distance and toll along the chosen routes, for all pairs.
        routes: keep the routes, which a warm start and select-link analysis use.
        columns: more columns for ``links.csv``, each with one value per link.
        files: more files by name: each a DataFrame, a dict for JSON, or a figure.
        summary: more entries for ``summary.json``.
    """
    formats = [formats] if isinstance(formats, str) else formats
    contents = result_files(result, formats, skims, routes, columns) | dict(files or {})
    contents = with_workbook(contents, formats)
    write_folder(Path(folder), contents, SUMMARY, result_summary(result) | dict(summary or {}))


def result_files(
    result: Equilibrium, formats: Collection[str], skims: bool, routes: bool, columns: Any
) -> dict[str, Any]:
    """What ``write_folder`` is to put in each file. The arguments are :func:`save_result`'s."""
    require_single(result)
    network, zones = result.network, result.network.zone_ids
    require_formats(formats, network)
    links = _with_columns(link_table(result), columns, network.link_ids)
    matrices = _skim_matrices(result, skims)
    contents: dict[str, Any] = {
        "links.csv": links,
        "demand.csv": _demand_table(zones, result.demand, _mean_cost(result)),
        "history.csv": result.history,
        ARCHIVE: partial(write_archive, result, routes),
    }
    if result.classes:
        tables = {n: _demand_table(zones, c.demand, c.skims) for n, c in result.classes.items()}
        contents["demand_by_class.csv"] = pd.concat(tables, names=["class"]).reset_index(level=0)
    if result.modes:
        contents["demand_by_mode.csv"] = _mode_table(result)
    if network.turn_links is not None:
        contents["turn_flows.csv"] = _turn_table(result)
    if skims:
        contents["skims.csv"] = pair_table(zones, matrices)
    if "omx" in formats:
        trips = {f"trips{suffix}": part.demand for suffix, part in _parts(result).items()}
        for suffix, part in ({"": result} | _parts(result)).items():
            trips |= {f"trips{suffix}_by_{mode}": x for mode, x in part.modes.items()}
        contents["demand.omx"] = partial(exports.write_omx, {"trips": result.demand} | trips, zones)
        contents["skims.omx"] = partial(exports.write_omx, matrices, zones)
    if not set(formats).isdisjoint(LAYERS):
        own = link_attributes(network).drop(columns=links.columns, errors="ignore")
        shapes, crs = link_shapes(network), network._features.crs
        contents |= layer_files("links", links.join(own), shapes, crs, formats)
    if "tntp" in formats:
        contents["flows.tntp"] = partial(exports.write_tntp, links)
    return contents


def require_formats(formats: Collection[str], network: Network) -> None:
    """Refuse a format that cannot be written for this network, or on this installation."""
    for name in formats:
        require_choice("A format", name, FORMATS)
    if "omx" in formats:
        require_extra("h5py", "Writing OMX")
    if "xlsx" in formats:
        require_extra("openpyxl", "Writing a workbook")
    require_libraries(formats)
    if not set(formats).isdisjoint(LAYERS):
        require_coordinates(network, "A layer for a GIS")


def link_table(result: Equilibrium) -> pd.DataFrame:
    """One row for each link, in the network's order."""
    require_single(result)
    values = {
        "flow": result.flows,
        "time": result.times,
        "cost": result.costs,
        "volume_capacity": volume_capacity(result),
    }
    for name, part in result.classes.items():
        values |= {f"flow_{name}": part.flows, f"cost_{name}": part.costs}
    return label_links(result.network).assign(**{k: array(v) for k, v in values.items()})


def pair_table(
    zone_ids: Sequence[Hashable], matrices: Mapping[str, Tensor], where: Tensor | None = None
) -> pd.DataFrame:
    """One row for each pair of zones, or for each in the mask ``where``."""
    zones = pd.Index(zone_ids, tupleize_cols=False)
    pairs = np.arange(len(zones) ** 2) if where is None else np.flatnonzero(where.cpu())
    ends = [pd.Categorical.from_codes(end, zones) for end in np.divmod(pairs, len(zones))]
    values = {name: array(matrix).ravel()[pairs] for name, matrix in matrices.items()}
    return pd.DataFrame({"origin": ends[0], "destination": ends[1], **values})


def _demand_table(zone_ids: Sequence[Hashable], trips: Tensor, costs: Tensor) -> pd.DataFrame:
    return pair_table(zone_ids, {"trips": trips, "cost": costs}, trips > 0)


def _mode_table(result: Equilibrium) -> pd.DataFrame:
    """The trips by the modes other than the road, in all and by class."""
    tables = {}
    for mode, trips in result.modes.items():
        own = {f"trips_{n}": c.modes[mode] for n, c in result.classes.items() if mode in c.modes}
        tables[mode] = pair_table(result.network.zone_ids, {"trips": trips} | own, trips > 0)
    return pd.concat(tables, names=["mode"]).reset_index(level=0)


def _turn_table(result: Equilibrium) -> pd.DataFrame:
    """The flow of every turn in use, in all and by class."""
    table = turn_flows(result)
    turns = [*zip(table["from_link"], table["to_link"], strict=True)]
    for name in result.classes:
        own = {(a, b): flow for a, b, flow in turn_flows(result, name).itertuples(index=False)}
        table[f"flow_{name}"] = [own.get(turn, 0.0) for turn in turns]
    return table


def _mean_cost(result: Equilibrium) -> Tensor:
    """The cost of the average trip of each pair, over all classes."""
    if len(result.classes) < 2:
        return result.skims
    trips = torch.stack([part.demand for part in result.classes.values()], -1)
    costs = torch.stack([part.skims for part in result.classes.values()], -1)
    return spent(trips, costs) / result.demand


def _parts(result: Equilibrium) -> dict[str, Equilibrium | ClassResult]:
    """Each class by the ending of its columns' names."""
    return {f"_{name}": part for name, part in result.classes.items()} or {"": result}


def _skim_matrices(result: Equilibrium, along_routes: bool) -> dict[str, Tensor]:
    matrices: dict[str, Tensor] = {}
    for suffix, part in _parts(result).items():
        skims = route_skims(result, suffix[1:] or None)._asdict() if along_routes else {}
        matrices |= {name + suffix: skim for name, skim in {"cost": part.skims, **skims}.items()}
    return matrices


def _with_columns(links: pd.DataFrame, columns: Any, ids: Sequence[Hashable]) -> pd.DataFrame:
    for name, values in ({} if columns is None else columns).items():
        values = array(values) if isinstance(values, Tensor) else np.asarray(by_label(values, ids))
        if name in links or values.shape != (len(links),):
            raise InputError(f"The column {name!r} must have a new name and one value per link.")
        links[name] = values
    return links


def result_summary(result: Equilibrium) -> dict[str, Any]:
    names = ("converged", "gap", "residual", "objective", "iterations", "seconds", "method")
    classes = {
        name: {"pce": part.pce, **traffic_totals(result, name)}
        for name, part in result.classes.items()
    }
    return {name: getattr(result, name) for name in names} | {
        **traffic_totals(result),
        "dropped_trips": result.dropped,
        "modes": mode_totals(result),
        "surplus": result.surplus,
        "classes": classes,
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

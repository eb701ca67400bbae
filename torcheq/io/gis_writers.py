"""Links as a layer for a GIS.

A layer is a table of links, with a line ``[points, 2]`` for each. A GeoPackage keeps the network's
own coordinate system. GeoJSON must be in longitude and latitude, so its lines are reprojected.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import BinaryIO

import numpy as np
import pandas as pd

from ..analysis.geometry import could_be_degrees, joined, reprojected, short
from ..errors import InputError, Option, require_extra, warn
from .staging import Writer
from .writers import write_json

LAYER_FORMATS = ("geojson", "gpkg")

# The names of longitude and latitude, for which pyproj is not needed.
_DEGREES = ("4326", "EPSG:4326", "OGC:CRS84", "CRS84", "WGS84")


def layer_files(
    name: str,
    links: pd.DataFrame,
    shapes: Sequence[np.ndarray],
    crs: str | None,
    formats: Collection[str],
) -> dict[str, Writer]:
    """The layer's file in each of ``formats``. A link whose shape is empty gets no geometry."""
    files: dict[str, Writer] = {}
    if "geojson" in formats:
        files[f"{name}.geojson"] = partial(_write_geojson, links, in_degrees(shapes, crs))
    if "gpkg" in formats:
        files[f"{name}.gpkg"] = partial(_write_geopackage, name, links, shapes, _as_wkt(crs))
    return files


def require_gis_libraries(formats: Collection[str]) -> None:
    if "gpkg" in formats:
        for module in ("pyogrio", "shapely", "pyproj"):
            require_extra(module, "Writing a GeoPackage")


# GeoJSON


def in_degrees(shapes: Sequence[np.ndarray], crs: str | None) -> Sequence[np.ndarray]:
    if crs is not None and crs.upper() not in _DEGREES:
        shapes = reprojected(shapes, crs, "EPSG:4326")
    points, _ = joined(shapes)
    if could_be_degrees(points):
        return shapes
    fault = "is unknown" if crs is None else f"is not {short(crs)}"
    raise InputError(
        f"GeoJSON needs longitude and latitude, but the system of the coordinates {fault}. Read "
        "the network with ",
        Option("crs", "EPSG:CODE"),
        ", or write a GeoPackage, which takes them as they are.",
    )


def _write_geojson(links: pd.DataFrame, shapes: Sequence[np.ndarray], file: BinaryIO) -> None:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": shape} if len(shape) else None,
            "properties": row,
        }
        for shape, row in zip(shapes, links.to_dict("records"), strict=True)
    ]
    write_json({"type": "FeatureCollection", "features": features}, file, indent=None)


# GeoPackage


def _as_wkt(crs: str | None) -> str | None:
    import pyproj

    if not crs:
        return None
    try:
        return pyproj.CRS(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        warn(f"The GeoPackage names no coordinate system: {short(crs)} is not a known one.")
        return None


def _write_geopackage(
    name: str, links: pd.DataFrame, shapes: Sequence[np.ndarray], crs: str | None, file: BinaryIO
) -> None:
    import pyogrio.raw
    import shapely

    points, link_of_point = joined(shapes)
    lines = shapely.linestrings(points, indices=link_of_point, out=np.full(len(shapes), None))
    # SQLite works in memory, so that a full disk is met as it is for every other file.
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            image,
            shapely.to_wkb(lines),
            [_numbers_or_text(column) for _, column in links.items()],
            _field_names(links.columns),
            layer=name,
            driver="GPKG",
            geometry_type="LineString",
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
        )
    file.write(image.getbuffer())


def _numbers_or_text(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "bif":
        return column.to_numpy()
    cells = zip(column, column.isna(), strict=True)
    return np.array([None if blank else str(value) for value, blank in cells], dtype=object)


def _field_names(columns: Sequence[str]) -> list[str]:
    """Names that differ, in any letter case, from one another and from the format's own."""
    names = []
    taken = {"fid", "geom"}
    for name in map(str, columns):
        while name.lower() in taken:
            name += "_"
        names.append(name)
        taken.add(name.lower())
    return names

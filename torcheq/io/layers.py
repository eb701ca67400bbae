"""Links as a layer for a GIS: GeoJSON and GeoPackage."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from ..analysis.geometry import could_be_degrees, joined, reprojected, short
from ..errors import InputError, InputWarning, require_extra
from .writers import write_json

LAYERS = ("geojson", "gpkg")

_DEGREES = ("4326", "EPSG:4326", "OGC:CRS84", "CRS84", "WGS84")  # for which pyproj is not needed


def require_libraries(formats: Collection[str]) -> None:
    if "gpkg" in formats:
        for module in ("pyogrio", "shapely", "pyproj"):
            require_extra(module, "Writing a GeoPackage")


def layer_files(
    name: str,
    links: pd.DataFrame,
    shapes: Sequence[np.ndarray],
    crs: str | None,
    formats: Collection[str],
) -> dict[str, Any]:
    """The layer in each of ``formats``, for ``write_folder``. A link without a shape has none."""
    files: dict[str, Any] = {}
    if "geojson" in formats:
        files[f"{name}.geojson"] = partial(_write_geojson, links, _in_degrees(shapes, crs))
    if "gpkg" in formats:
        files[f"{name}.gpkg"] = partial(_write_geopackage, name, links, shapes, _as_wkt(crs))
    return files


def _in_degrees(shapes: Sequence[np.ndarray], crs: str | None) -> Sequence[np.ndarray]:
    """Longitude and latitude, which GeoJSON must have, or else the shapes with a warning."""
    fault = 'Their system is unknown: name it with crs="EPSG:CODE".'
    try:
        if crs is not None:
            fault = f"They do not fit their system, {short(crs)}."
            found = shapes if crs.upper() in _DEGREES else reprojected(shapes, crs, "EPSG:4326")
            if could_be_degrees(joined(found)[0]):
                return found
        elif could_be_degrees(joined(shapes)[0]):
            return shapes
    except InputError as error:
        fault = str(error)
    message = "The GeoJSON file has the coordinates as given, and not as longitude and latitude"
    warnings.warn(f"{message}, so a GIS will misplace it. {fault}", InputWarning, stacklevel=2)
    return shapes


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


def _as_wkt(crs: str | None) -> str | None:
    import pyproj

    try:
        return crs and pyproj.CRS(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        message = (
            f"The GeoPackage names no coordinate system: {short(str(crs))} is not a known one."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return None


def _write_geopackage(
    name: str, links: pd.DataFrame, shapes: Sequence[np.ndarray], crs: str | None, file: BinaryIO
) -> None:
    import pyogrio.raw
    import shapely

    points, owners = joined(shapes)
    lines = shapely.linestrings(points, indices=owners, out=np.full(len(shapes), None))
    # SQLite works in memory, so that a full disk is met as it is for every other file.
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            image,
            shapely.to_wkb(lines),
            [_field(column) for _, column in links.items()],
            _field_names(links.columns),
            layer=name,
            driver="GPKG",
            geometry_type="LineString",
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
        )
    file.write(image.getbuffer())


def _field(column: pd.Series) -> np.ndarray:
    """Numbers, or else text."""
    if column.dtype.kind in "bif":
        return column.to_numpy()
    texts = [None if blank else str(x) for x, blank in zip(column, column.isna(), strict=True)]
    return np.array(texts, dtype=object)


def _field_names(columns: Sequence[str]) -> list[str]:
    """Names that differ, in any letter case, from one another and from the format's own."""
    names, taken = [], {"fid", "geom"}
    for name in map(str, columns):
        while name.lower() in taken:
            name += "_"
        names.append(name)
        taken.add(name.lower())
    return names

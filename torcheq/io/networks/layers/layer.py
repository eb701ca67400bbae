"""What a layer is, and the one call to GDAL."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...source import Source


class Layer(NamedTuple):
    """A layer's attributes, its Shapely geometries if it has any, and their system."""

    source: Source
    frame: pd.DataFrame
    shapes: np.ndarray | None
    crs: str | None
    cut_names: bool = False  # to ten letters


class Entry(NamedTuple):
    """A layer that has not been read yet. ``kind`` is that of its geometry, or empty."""

    kind: str
    read: Callable[[], Layer]


def content_of(source: Source) -> bytes:
    with source.open() as file:
        source.require_size(file.seek(0, io.SEEK_END), "reading it")
        file.seek(0)
        return file.read()


def read_by_gdal(source: Source, content: bytes, name: str, **options: Any) -> tuple[Layer, str]:
    """A layer, whose rows have their features' ids, and the name of its column of geometry."""
    pyogrio, shapely = source.library("pyogrio"), source.library("shapely")
    with warnings.catch_warnings(action="ignore"):
        info = pyogrio.read_info(content, layer=name)
        if info["driver"] not in ("ESRI Shapefile", "GPKG", "SQLite"):
            raise ValueError(f"it is of the format {info['driver']}")
        meta, keys, geometry, fields = pyogrio.raw.read(
            content, name, force_2d=True, return_fids=True, datetime_as_string=True, **options
        )
    frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), keys)
    shapes = None if geometry is None else shapely.from_wkb(geometry, on_invalid="ignore")
    return Layer(source, frame, shapes, meta["crs"]), info["geometry_name"]

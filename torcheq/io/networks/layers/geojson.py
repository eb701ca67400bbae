"""GeoJSON."""

from __future__ import annotations

import io
import json
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...source import Source
from .layer import Entry, Layer

_JSON_GROWTH = 6  # how much more memory JSON takes once it is parsed


def geojson_layers(source: Source) -> dict[str, Entry]:
    """Its lines and its points, as two layers. GDAL would fetch a system given by its address."""
    shapely = source.library("shapely")
    with source.open() as file:
        source.require_size(_JSON_GROWTH * file.seek(0, io.SEEK_END), "reading it")
    with source.decoding("GeoJSON"):
        document = json.loads(source.text)
        if not isinstance(features := document.get("features"), list):
            raise ValueError("it has no list of features")
        frame = pd.DataFrame([_properties(f) for f in features], range(len(features)), dtype=object)
        texts = [
            feature.get("geometry") and json.dumps(feature["geometry"]) for feature in features
        ]
        shapes = shapely.from_geojson(np.array([t or None for t in texts], dtype=object), "ignore")
        named = str(((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    code = re.search(r"EPSG.*?(\d+)$", named, re.IGNORECASE)
    crs: str | None = f"EPSG:{code[1]}" if code else "EPSG:4326" if "CRS84" in named else None
    if crs == "EPSG:4326" and (np.abs(shapely.get_coordinates(shapes)) > (360, 90)).any():
        crs = None
    points = shapely.get_type_id(shapes) == 0

    def part(rows: np.ndarray) -> Layer:
        own = frame[rows].loc[:, frame[rows].map(lambda cell: cell == cell).any()]
        return Layer(source, own, shapes[rows], crs)

    kinds = {"links": ("LineString", ~points), "nodes": ("Point", points)}
    return {name: Entry(k, partial(part, rows)) for name, (k, rows) in kinds.items() if rows.any()}


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties") or {}
    named = any(re.fullmatch(r"(link|node|edge)?_?(id|no)?", key.lower()) for key in properties)
    return properties if named or "id" not in feature else {"id": feature["id"], **properties}

"""The layers in GIS files: Shapefiles, GeoPackage, SpatiaLite and GeoJSON.

GDAL never sees the user's path, only checked bytes in memory. Given a path it would choose among
all its drivers, and some files can send those to other files or to the network.
"""

from __future__ import annotations

import io
import json
import re
import sqlite3
import struct
import warnings
import zipfile
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..source import Source, file_in

FORMATS = ("shapefile", "sqlite", "geojson", "zip")
PROJECT = "project_database.sqlite"  # in the folder of an AequilibraE project

_SHAPE_KINDS = {1: "Point", 3: "LineString"}  # 10 and 20 more with heights and measures
_DATABASE = "a GeoPackage or SpatiaLite file"
_JSON_GROWTH = 6  # how much more memory JSON takes once it is parsed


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


def holds_layers(source: Source) -> bool:
    if not source.path.is_dir():
        return source.format in FORMATS
    return any(p.suffix.lower() == ".shp" or p.name == PROJECT for p in source.path.glob("*"))


def layers_in(source: Source) -> dict[str, Entry]:
    """The layers of a file, or of a folder of Shapefiles or with an AequilibraE project."""
    if source.path.is_dir():
        if (project := file_in(source.path, PROJECT)) is not None:
            return layers_in(source.at(project))
        return _shapefiles(source, _files(source, source.path))
    if source.format == "shapefile":
        stem = source.path.name.lower().removesuffix(".gz").rpartition(".")[0]
        files = _files(source, source.path.parent)
        own = {path: read for path, read in files.items() if path.stem.lower() == stem}
        return _shapefiles(source, own)
    if source.format == "zip":
        return _zipped(source)
    if source.format == "geojson":
        return _geojson(source)
    return _database(source, _database_bytes(source))


def _content(source: Source) -> bytes:
    with source.open() as file:
        source.require_size(file.seek(0, io.SEEK_END), "reading it")
        file.seek(0)
        return file.read()


def _files(source: Source, folder: Path) -> dict[Path, Callable[[], bytes]]:
    return {
        path.with_name(path.name.removesuffix(".gz")): partial(_content, source.at(path))
        for path in sorted(folder.glob("*"))
    }


def _zipped(source: Source) -> dict[str, Entry]:
    with source.decoding("a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(_content(source)))
        members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX")]
    source.require_size(sum(member.file_size for member in members), "unpacked, it")

    def read(member: zipfile.ZipInfo) -> bytes:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # The others are unpacked whole, whatever size they declare.
            raise source.error("is packed in an unusual way. Unpack it first.")
        with source.decoding("a zip archive"), archive.open(member) as file:
            return file.read(member.file_size)

    files = {source.path / m.filename.lstrip("/"): partial(read, m) for m in members}
    for wanted in PROJECT, "*.gpkg", "*.sqlite":
        if len(found := [p for p in files if PurePosixPath(p.name.lower()).match(wanted)]) == 1:
            return _database(source.at(found[0]), files[found[0]]())
    return _shapefiles(source, files)


def _shapefiles(source: Source, files: Mapping[Path, Callable[[], bytes]]) -> dict[str, Entry]:
    entries = {}
    for path in (path for path in files if path.suffix.lower() == ".shp"):
        stem = path.with_suffix("").as_posix().lower()
        parts = {
            other.suffix.lower(): read
            for other, read in files.items()
            if other.suffix and other.with_suffix("").as_posix().lower() == stem
        }
        kind = _SHAPE_KINDS.get(int.from_bytes(parts[".shp"]()[32:36], "little") % 10, "")
        name = path.relative_to(source.path).as_posix() if path.stem in entries else path.stem
        entries[name] = Entry(kind, partial(_shapefile, source.at(path), parts))
    if not entries:
        raise source.error("holds no Shapefile, GeoPackage or AequilibraE project.")
    return entries


def _shapefile(source: Source, files: Mapping[str, Callable[[], bytes]]) -> Layer:
    if missing := [suffix for suffix in (".shx", ".dbf") if suffix not in files]:
        raise source.error(f"needs its {' and '.join(missing)} file beside it.")
    parts = {s: files[s]() for s in (".shp", ".shx", ".dbf", ".prj", ".cpg") if s in files}
    _require_whole(source, parts)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for suffix, content in parts.items():
            archive.writestr(f"layer{suffix}", content)
    options = {"encoding": source.encoding} if source.encoding else {}
    with source.decoding("a Shapefile"):
        return _by_gdal(source, packed.getvalue(), "layer", **options)[0]._replace(cut_names=True)


def _require_whole(source: Source, parts: dict[str, bytes]) -> None:
    """GDAL would read as many features as are left of a Shapefile, and say nothing."""
    for suffix in ".shp", ".shx", ".dbf":
        content = parts[suffix].ljust(100, b"\0")
        if suffix == ".dbf":
            rows, start, width = struct.unpack_from("<IHH", content, 4)
            whole = start + rows * width <= len(parts[suffix]) and start > 0
            source.require_size(8 * rows * (start // 32) * whole, "its cells")
            whole &= rows == (len(parts[".shx"]) - 100) // 8
        else:
            mark, words = struct.unpack_from(">I20xI", content)
            whole = mark == 9994 and 100 <= 2 * words <= len(parts[suffix])
        if not whole:
            raise source.error(f"its {suffix} file is damaged, cut short or of another layer.")


def _database_bytes(source: Source) -> bytes:
    content, log = _content(source), source.path.with_name(f"{source.path.name}-wal")
    if not log.is_file() or not log.stat().st_size:
        return content
    # A program has the file open, and its latest edits are in the log.
    source.require_size(len(content) + log.stat().st_size, "reading it")
    address = f"{source.path.resolve().as_uri()}?mode=ro"
    with source.decoding(_DATABASE), closing(sqlite3.connect(address, uri=True)) as database:
        return database.serialize()


def _database(source: Source, content: bytes) -> dict[str, Entry]:
    pyogrio = source.library("pyogrio")
    with source.decoding(_DATABASE), closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(content[:18] + b"\1\1" + content[20:])  # memory keeps no log
        database.execute("SELECT count(*) FROM sqlite_master")
        # Only plain tables stay: the others hold queries, or the names of other files.
        database.execute("PRAGMA writable_schema = ON")
        database.execute("DELETE FROM sqlite_master WHERE rootpage = 0 OR rootpage IS NULL")
        database.commit()
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        content = database.serialize()
        with warnings.catch_warnings(action="ignore"):
            kinds = {name: kind or "" for name, kind in pyogrio.list_layers(content)}
    return {
        name: Entry(
            kinds.get(name, ""), partial(_table, source, content, name, bool(kinds.get(name)))
        )
        for (name,) in tables
    }


def _table(source: Source, content: bytes, name: str, has_shapes: bool) -> Layer:
    """SQLite reads the attributes, since GDAL would cut 1.5 to 1 in a column declared INTEGER."""
    with source.decoding(_DATABASE), closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(content)
        database.text_factory = lambda text: text.decode(errors="replace")
        table = '"{}"'.format(name.replace('"', '""'))
        (rows,) = database.execute(f"SELECT count(*) FROM {table}").fetchone()
        width = len(database.execute(f"SELECT * FROM {table} LIMIT 0").description)
        source.require_size(8 * rows * width, "its cells")
        query = f"SELECT _rowid_ AS _rowid_, * FROM {table} ORDER BY 1"
        frame = pd.read_sql_query(query, database, index_col="_rowid_")
        if not has_shapes:
            return Layer(source, frame, None, None)
        layer, column = _by_gdal(source, content, name, columns=[])
        shapes = pd.Series(layer.shapes, layer.frame.index).loc[frame.index].to_numpy()
        own = [name for name in frame if name.casefold() != column.casefold()]
        return layer._replace(frame=frame[own], shapes=shapes)


def _by_gdal(source: Source, content: bytes, name: str, **options: Any) -> tuple[Layer, str]:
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


def _geojson(source: Source) -> dict[str, Entry]:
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

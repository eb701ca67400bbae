"""The layers of GIS files: Shapefiles, GeoPackage, SpatiaLite and GeoJSON, perhaps zipped.

:func:`layers_in` lists a file's layers without reading them. :func:`link_layer` and
:func:`node_layer` choose the lines and the points among those, and give their cells. A line becomes
an array of points ``[points, 2]``, with a row of NaN between its parts.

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
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...errors import InputError, Option
from ..header import Chosen, named
from ..report import quoted, some_quoted, spans
from ..source import DAMAGED, Source, file_in
from ..table import Grid, Table
from ..vocabulary import LINKS, NODES, Layout, bare
from .binary import dbf_rows

if TYPE_CHECKING:
    from pyproj import CRS

_FORMATS = ("shapefile", "sqlite", "geojson", "zip")
_PROJECT_FILE = "project_database.sqlite"  # in the folder of an AequilibraE project
_DATABASE = "a GeoPackage or SpatiaLite file"
_JSON_GROWTH = 6  # how many times more memory JSON takes once it is parsed

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_MARK = 9994  # the first four bytes of its .shp and its .shx
_SHAPEFILE_KINDS = {1: "Point", 3: "LineString"}  # 10 and 20 more with heights and measures
_FIELD_LETTERS = 10  # the most in the name of a Shapefile's field

# Shapely's numbers for kinds of geometry.
_NO_GEOMETRY = -1
_POINT = 0
_LINE = 1
_MULTILINE = 5


class Layer(NamedTuple):
    """A layer's attributes, its Shapely geometries if it has any, and their coordinate system."""

    source: Source
    frame: pd.DataFrame
    shapes: np.ndarray | None
    crs: str | None
    cut_names: bool = False  # to ten letters


class Entry(NamedTuple):
    """A layer that has not been read yet. ``kind`` is that of its geometry, or empty."""

    kind: str
    read: Callable[[], Layer]


Layers: TypeAlias = Mapping[str, Entry]
Contents: TypeAlias = Mapping[Path, Callable[[], bytes]]  # files that are read only if needed


def holds_layers(source: Source) -> bool:
    if not source.path.is_dir():
        return source.format in _FORMATS
    files = source.path.glob("*")
    return any(file.suffix.lower() == ".shp" or file.name == _PROJECT_FILE for file in files)


def layers_in(source: Source) -> Layers:
    """The layers of a file, or of a folder of Shapefiles or with an AequilibraE project."""
    if source.path.is_dir():
        if (project := file_in(source.path, _PROJECT_FILE)) is not None:
            return layers_in(source.at(project))
        return _shapefile_layers(source, _contents(source, source.path))
    if source.format == "shapefile":
        files = _contents(source, source.path.parent)
        parts = {path: read for path, read in files.items() if path.stem.lower() == source.stem}
        return _shapefile_layers(source, parts)
    if source.format == "zip":
        return _zipped_layers(source)
    if source.format == "geojson":
        return _geojson_layers(source)
    return _database_layers(source, _database_content(source))


def link_layer(
    source: Source, layers: Layers, wanted: str | None, chosen: Chosen
) -> tuple[Grid, str | None]:
    """The cells of the layer of links, with its lines as ``geometry``, and their system."""
    lines = [name for name in layers if "LineString" in layers[name].kind]
    lines = lines or [name for name in layers if layers[name].kind == "Unknown" or len(layers) == 1]
    fitting = _called("link", layers, lines) if wanted is None else list(layers)
    if not fitting:
        raise source.error("has no layer of lines.")
    name = source.choose("layer", fitting, wanted)
    for other in lines:
        if other != name and re.search("connector|centroid", other, re.IGNORECASE):
            text = f"its layer {quoted(other)} cannot be read beside the links. Merge them, or say"
            source.doubt(text, waiver=other)
    layer = layers[name].read()
    source.note(f"read as a GIS file, with the links in the layer {quoted(name)}.")
    grid = _grid(layer, LINKS, chosen)
    if layer.shapes is not None:
        header = ["geometry", *grid.header]
        grid = replace(grid, header=header, columns=[_lines(layer), *grid.columns])
    return grid, layer.crs


def node_layer(source: Source, layers: Layers, chosen: Chosen, crs: str | None) -> Table | None:
    """The layer of points, if there is one, with coordinates in the links' system ``crs``."""
    points = [name for name, entry in layers.items() if "Point" in entry.kind]
    fitting = [name for name in _called("node", layers, points) if not source.ignores(name)]
    if not fitting:
        return None
    name, *others = fitting
    if others:
        text = f"the nodes may be any of {some_quoted(fitting)}. Leave the others out, as with "
        raise source.error(text, Option("ignore", others))
    layer = layers[name].read()
    source.note(f"the nodes are in the layer {quoted(name)}.")
    if layer.shapes is not None:  # the points come before any columns of coordinates
        chosen = {**chosen, "x": None, "y": None}
    nodes = named(_grid(layer, NODES, chosen), NODES, chosen)
    nodes.note_columns()
    if not nodes.columns.keys() & {"node", "zone", "is_centroid"} and "node" not in name.casefold():
        text = f"the layer {quoted(name)} {nodes.lacks('node_id')} Name one with "
        raise source.error(text, Option("columns", {"node": "NAME"}), Option("ignore", [name]))
    if layer.shapes is None:
        return nodes
    x, y = _points(layer, crs)
    return nodes.with_column("x", x).with_column("y", y)


def nodes_at_hand(source: Source, layers: Layers, chosen: Chosen, crs: str | None) -> Table | None:
    """The nodes that nobody named: in the links' own file, or in nodes.shp beside links.shp."""
    nodes = node_layer(source, layers, chosen, crs)
    if nodes is not None or source.path.is_dir():
        return nodes
    name = source.path.name.lower()
    suffix = source.path.suffix
    for other in re.sub("link|edge", "node", name), f"nodes{suffix}", f"node{suffix}":
        if other != name and (beside := source.beside(other)):
            return node_layer(beside, layers_in(beside), chosen, crs)
    return None


def crs_named(value: object) -> str | None:
    """A coordinate system as pyproj reads it. A bare number is an EPSG code."""
    text = "" if value is None else str(value).strip()
    if text.isdecimal():
        return f"EPSG:{text}"
    return re.sub(r"(?i)^epsg\W*", "EPSG:", text) or None


def crs_of(name: str, source: Source) -> CRS:
    pyproj = source.library("pyproj")
    try:
        return pyproj.CRS(name)
    except pyproj.exceptions.CRSError:
        text = f"the coordinate system {quoted(name)} is not known. Give one like "
        raise source.error(text, Option("crs", "EPSG:4326")) from None


def line_of_parts(parts: list[np.ndarray]) -> np.ndarray | None:
    """One array for a line in several parts, with a row of NaN between them."""
    if len(parts) < 2:
        return parts[0] if parts else None
    gap = np.full((1, 2), np.nan)
    return np.concatenate([piece for part in parts for piece in (part, gap)][:-1])


def _called(word: str, layers: Layers, fitting: list[str]) -> list[str]:
    """The layers that are called like ``word``, or else all of ``fitting`` geometry."""
    called = [name for name in layers if bare(name) in (word, f"{word}s")]
    return called or [name for name in fitting if word in name.casefold()] or fitting


# From a layer to cells


def _grid(layer: Layer, layout: Layout, chosen: Chosen) -> Grid:
    if not len(layer.frame):
        raise layer.source.error(f"its layer of {layout.what} has no features.")
    grid = Grid.of_frame(layer.source, layer.frame)
    if layer.cut_names:
        grid.header = _full_names(grid.header, layout, chosen, layer.source)
    return grid


def _full_names(header: list[str], layout: Layout, chosen: Chosen, source: Source) -> list[str]:
    """The names that a Shapefile has cut, such as ``capacity_a``, in full."""
    given = {str(name).casefold() for name in chosen.values()}
    lower = [name.casefold() for name in header]
    full = list(header)
    for place, cut in enumerate(lower):
        if len(cut) != _FIELD_LETTERS or cut in given or source.ignores(cut):
            continue
        fits = {
            column: name
            for column, others in layout.names.items()
            for name in (*others.split(), column)
            if name[:_FIELD_LETTERS] == cut and column not in chosen
        }
        # Where two names are cut alike, GDAL ends the second with _1.
        second = f"{cut[:-2]}_1"
        pairs = [column for column in fits if column.endswith(("_ab", "_ba"))]
        stems = {column.removesuffix("_ab").removesuffix("_ba") for column in fits}
        if second in lower and len(pairs) > 1:
            advice = {pairs[0]: header[place], pairs[1]: header[lower.index(second)]}
        elif len(stems) > 1:
            advice = {next(iter(fits)): header[place]}
        else:
            full[place] = next(iter(fits.values()), header[place])
            continue
        text = f"the name {header[place]} is cut short. Say what it stands for, as in "
        raise source.error(text, Option("columns", advice))
    return full


def _lines(layer: Layer) -> np.ndarray:
    """Each feature's line as an array of points, or None."""
    source = layer.source
    shapely = source.library("shapely")
    shapes = np.array(layer.shapes)
    kinds = shapely.get_type_id(shapes)
    other = ~np.isin(kinds, (_NO_GEOMETRY, _LINE, _MULTILINE))
    if other.any():
        row = int(other.argmax())
        raise source.error(f"links are lines, but row {row + 1} is a {shapes[row].geom_type}.")
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise source.error("has a coordinate that is no finite number.")
    # Parts that meet end to end become one line, whatever their order.
    several = kinds == _MULTILINE
    merged = shapely.line_merge(shapes[several], directed=True)
    shapes[several] = np.where(shapely.get_type_id(merged) == _LINE, merged, shapes[several])

    parts, rows = shapely.get_parts(shapes, return_index=True)
    points = np.split(shapely.get_coordinates(parts), np.cumsum(shapely.get_num_coordinates(parts)))
    first = np.searchsorted(rows, np.arange(len(shapes) + 1))
    lines = np.full(len(shapes), None)
    for row in range(len(shapes)):
        lines[row] = line_of_parts([p for p in points[first[row] : first[row + 1]] if len(p)])
    if shapeless := [row for row, line in enumerate(lines, start=1) if line is None]:
        source.warn(f"row {spans(shapeless)} has no line that can be read.", kind="missing shape")
    return lines


def _points(layer: Layer, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each feature, as x and y in the system ``crs``."""
    source = layer.source
    bounds = source.library("shapely").bounds(layer.shapes)
    x, y = (bounds[:, :2] + bounds[:, 2:]).T / 2
    if not layer.crs or not crs or layer.crs == crs:
        return x, y
    transformer = source.library("pyproj").Transformer.from_crs(
        crs_of(layer.crs, source), crs_of(crs, source), always_xy=True
    )
    return transformer.transform(x, y)


def _read_by_gdal(source: Source, content: bytes, name: str, **options: Any) -> tuple[Layer, str]:
    """A layer, whose rows have their features' ids, and the name of its column of geometry."""
    pyogrio = source.library("pyogrio")
    shapely = source.library("shapely")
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


# Folders and zip archives


def _contents(source: Source, folder: Path) -> Contents:
    return {
        path.with_name(path.name.removesuffix(".gz")): source.at(path).content
        for path in sorted(folder.glob("*"))
    }


def _zipped_layers(source: Source) -> Layers:
    with source.decoding("a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(source.content()))
        members = [part for part in archive.infolist() if not part.filename.startswith("__MACOSX")]
    source.require_size(sum(member.file_size for member in members), "unpacked, it")

    def read(member: zipfile.ZipInfo) -> bytes:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # The others are unpacked whole, whatever size they declare.
            raise source.error("is packed in an unusual way. Unpack it first.")
        with source.decoding("a zip archive"), archive.open(member) as file:
            return file.read(member.file_size)

    files = {source.path / member.filename.lstrip("/"): partial(read, member) for member in members}
    for pattern in _PROJECT_FILE, "*.gpkg", "*.sqlite":
        found = [path for path in files if PurePosixPath(path.name.lower()).match(pattern)]
        if len(found) == 1:
            return _database_layers(source.at(found[0]), files[found[0]]())
    return _shapefile_layers(source, files)


# Shapefiles


def _shapefile_layers(source: Source, files: Contents) -> Layers:
    entries: dict[str, Entry] = {}
    for path in files:
        if path.suffix.lower() != ".shp":
            continue
        stem = path.with_suffix("").as_posix().lower()
        parts = {
            other.suffix.lower(): read
            for other, read in files.items()
            if other.suffix and other.with_suffix("").as_posix().lower() == stem
        }
        shape_type = int.from_bytes(parts[".shp"]()[32:36], "little")
        # Two folders in an archive may each have a layer of one name.
        name = path.relative_to(source.path).as_posix() if path.stem in entries else path.stem
        entries[name] = Entry(
            _SHAPEFILE_KINDS.get(shape_type % 10, ""), partial(_shapefile, source.at(path), parts)
        )
    if not entries:
        raise source.error("holds no Shapefile, GeoPackage or AequilibraE project.")
    return entries


def _shapefile(source: Source, files: Mapping[str, Callable[[], bytes]]) -> Layer:
    """The layer whose parts are ``files``, by their suffixes. GDAL gets them as a zip archive."""
    if missing := " and ".join(suffix for suffix in (".shx", ".dbf") if suffix not in files):
        raise source.error(f"needs its {missing} file beside it.")
    parts = {suffix: files[suffix]() for suffix in SHAPEFILE_PARTS if suffix in files}
    _require_whole(source, parts)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for suffix, content in parts.items():
            archive.writestr(f"layer{suffix}", content)
    options = {"encoding": source.encoding} if source.encoding else {}
    with source.decoding("a Shapefile"):
        layer, _ = _read_by_gdal(source, packed.getvalue(), "layer", **options)
    return layer._replace(cut_names=True)


def _require_whole(source: Source, parts: dict[str, bytes]) -> None:
    """GDAL would read as many features as are left of a Shapefile, and say nothing."""

    def damaged(suffix: str) -> InputError:
        return source.error(f"its {suffix} is damaged, cut short or another's.", kind=DAMAGED)

    for suffix in ".shp", ".shx":  # each has a header of 100 bytes, with its length in 16-bit words
        mark, words = struct.unpack_from(">I20xI", parts[suffix].ljust(100, b"\0"))
        if mark != _SHAPEFILE_MARK or not 100 <= 2 * words <= len(parts[suffix]):
            raise damaged(suffix)
    features = (len(parts[".shx"]) - 100) // 8  # the index has 8 bytes for each
    if dbf_rows(source, parts[".dbf"]) != features:
        raise damaged(".dbf")


# GeoPackage and SpatiaLite, which are both SQLite


def _database_content(source: Source) -> bytes:
    content = source.content()
    log = source.at(source.path.with_name(f"{source.path.name}-wal"))
    if not log.path.is_file() or not log.path.stat().st_size:
        return content
    # A program has the file open, and its latest edits are in the log.
    log.count_as_opened()
    source.require_size(len(content) + log.path.stat().st_size, "reading it")
    address = f"{source.path.resolve().as_uri()}?mode=ro"
    with source.decoding(_DATABASE), closing(sqlite3.connect(address, uri=True)) as database:
        return database.serialize()


def _database_layers(source: Source, content: bytes) -> Layers:
    pyogrio = source.library("pyogrio")
    with source.decoding(_DATABASE), closing(sqlite3.connect(":memory:")) as database:
        # These two bytes of the header say whether there is a log, which memory cannot keep.
        database.deserialize(content[:18] + b"\1\1" + content[20:])
        database.execute("SELECT count(*) FROM sqlite_master")
        # Only plain tables stay: the others hold queries, or the names of other files.
        database.execute("PRAGMA writable_schema = ON")
        database.execute("DELETE FROM sqlite_master WHERE rootpage = 0 OR rootpage IS NULL")
        database.commit()
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        content = database.serialize()
        with warnings.catch_warnings(action="ignore"):
            kinds = {name: kind or "" for name, kind in pyogrio.list_layers(content)}
    entries = {}
    for (name,) in tables:
        kind = kinds.get(name, "")
        entries[name] = Entry(kind, partial(_database_table, source, content, name, bool(kind)))
    return entries


def _database_table(source: Source, content: bytes, name: str, has_shapes: bool) -> Layer:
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
        layer, geometry = _read_by_gdal(source, content, name, columns=[])
        shapes = pd.Series(layer.shapes, layer.frame.index).loc[frame.index].to_numpy()
        attributes = [column for column in frame if column.casefold() != geometry.casefold()]
        return layer._replace(frame=frame[attributes], shapes=shapes)


# GeoJSON


def _geojson_layers(source: Source) -> Layers:
    """Its lines and its points, as two layers. GDAL would fetch a system given by its address."""
    shapely = source.library("shapely")
    with source.open() as file:
        source.require_size(_JSON_GROWTH * file.seek(0, io.SEEK_END), "reading it")
    with source.decoding("GeoJSON"):
        document = json.loads(source.text)
        features = document.get("features")
        if not isinstance(features, list):
            raise ValueError("it has no list of features")
        frame = pd.DataFrame(list(map(_properties, features)), range(len(features)), dtype=object)
        shapes = np.full(len(features), None)
        for row, feature in enumerate(features):
            # Shapely's own parser refuses elevations before GEOS 3.12.
            with suppress(KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
                flat = feature["geometry"] | {
                    "coordinates": _flat(feature["geometry"]["coordinates"])
                }
                shapes[row] = shapely.geometry.shape(flat)
        crs = _geojson_crs(document)
    if crs == "EPSG:4326" and (np.abs(shapely.get_coordinates(shapes)) > (360, 90)).any():
        crs = None  # many programs write projected coordinates, against the standard

    def layer(rows: np.ndarray) -> Layer:
        # A property that a feature lacks is NaN, which alone is unequal to itself.
        present = frame[rows].map(lambda cell: cell == cell).any()
        return Layer(source, frame[rows].loc[:, present], shapes[rows], crs)

    is_point = shapely.get_type_id(shapes) == _POINT
    entries = {}
    if not is_point.all():
        entries["links"] = Entry("LineString", partial(layer, ~is_point))
    if is_point.any():
        entries["nodes"] = Entry("Point", partial(layer, is_point))
    return entries


def _flat(nested: list[Any]) -> list[Any]:
    """Coordinates with only the first two numbers of each position."""
    return list(map(_flat, nested)) if nested and isinstance(nested[0], list) else nested[:2]


def _geojson_crs(document: dict[str, Any]) -> str | None:
    """The standard has longitude and latitude, and its first version let a file name a system."""
    properties = (document.get("crs") or {}).get("properties") or {}
    name = str(properties.get("name", "CRS84"))
    if code := re.search(r"EPSG.*?(\d+)$", name, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    return "EPSG:4326" if "CRS84" in name else None


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    """A feature's properties, with its own id if none of them is one."""
    properties = feature.get("properties") or {}
    has_id = any(re.fullmatch(r"(link|node|edge)?_?(id|no)?", key.lower()) for key in properties)
    return properties if has_id or "id" not in feature else {"id": feature["id"], **properties}

"""Shapefiles, whose parts are checked against each other."""

from __future__ import annotations

import io
import struct
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from ...source import Source
from .layer import Entry, Layer, read_by_gdal

_SHAPE_KINDS = {1: "Point", 3: "LineString"}  # 10 and 20 more with heights and measures


def shapefile_layers(source: Source, files: Mapping[Path, Callable[[], bytes]]) -> dict[str, Entry]:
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
        return read_by_gdal(source, packed.getvalue(), "layer", **options)[0]._replace(
            cut_names=True
        )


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

"""The layers of a file, a folder or a zip archive, whatever their format."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath

from ...source import Source, file_in
from .database import database_bytes, database_layers
from .geojson import geojson_layers
from .layer import Entry, content_of
from .shapefile import shapefile_layers

FORMATS = ("shapefile", "sqlite", "geojson", "zip")
PROJECT = "project_database.sqlite"  # in the folder of an AequilibraE project


def holds_layers(source: Source) -> bool:
    if not source.path.is_dir():
        return source.format in FORMATS
    return any(p.suffix.lower() == ".shp" or p.name == PROJECT for p in source.path.glob("*"))


def layers_in(source: Source) -> dict[str, Entry]:
    """The layers of a file, or of a folder of Shapefiles or with an AequilibraE project."""
    if source.path.is_dir():
        if (project := file_in(source.path, PROJECT)) is not None:
            return layers_in(source.at(project))
        return shapefile_layers(source, _files(source, source.path))
    if source.format == "shapefile":
        stem = source.path.name.lower().removesuffix(".gz").rpartition(".")[0]
        files = _files(source, source.path.parent)
        own = {path: read for path, read in files.items() if path.stem.lower() == stem}
        return shapefile_layers(source, own)
    if source.format == "zip":
        return _zipped(source)
    if source.format == "geojson":
        return geojson_layers(source)
    return database_layers(source, database_bytes(source))


def _files(source: Source, folder: Path) -> dict[Path, Callable[[], bytes]]:
    return {
        path.with_name(path.name.removesuffix(".gz")): partial(content_of, source.at(path))
        for path in sorted(folder.glob("*"))
    }


def _zipped(source: Source) -> dict[str, Entry]:
    with source.decoding("a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content_of(source)))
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
            return database_layers(source.at(found[0]), files[found[0]]())
    return shapefile_layers(source, files)

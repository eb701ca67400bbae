"""GeoPackage and SpatiaLite, which are both SQLite."""

from __future__ import annotations

import sqlite3
import warnings
from contextlib import closing
from functools import partial

import pandas as pd

from ...source import Source
from .layer import Entry, Layer, content_of, read_by_gdal

_DATABASE = "a GeoPackage or SpatiaLite file"


def database_bytes(source: Source) -> bytes:
    content, log = content_of(source), source.path.with_name(f"{source.path.name}-wal")
    if not log.is_file() or not log.stat().st_size:
        return content
    # A program has the file open, and its latest edits are in the log.
    source.require_size(len(content) + log.stat().st_size, "reading it")
    address = f"{source.path.resolve().as_uri()}?mode=ro"
    with source.decoding(_DATABASE), closing(sqlite3.connect(address, uri=True)) as database:
        return database.serialize()


def database_layers(source: Source, content: bytes) -> dict[str, Entry]:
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
        layer, column = read_by_gdal(source, content, name, columns=[])
        shapes = pd.Series(layer.shapes, layer.frame.index).loc[frame.index].to_numpy()
        own = [name for name in frame if name.casefold() != column.casefold()]
        return layer._replace(frame=frame[own], shapes=shapes)

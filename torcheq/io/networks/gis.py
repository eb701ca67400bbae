"""Tables of links and of nodes, from the layers of a GIS file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import InputError, some
from ..report import quoted, spans
from ..source import Source, file_in
from ..tables.columns import Layout, bare
from ..tables.header import Grid
from ..tables.sheet import frame_sheet
from ..tables.table import Table
from .columns import LINKS, NODES, Chosen, named, with_column
from .layers.files import layers_in
from .layers.layer import Entry, Layer
from .lengths import crs_of
from .options import Options
from .shapes import joined
from .unused import warn_of_unused

_CUT = 10  # the most letters in the name of a Shapefile's field


def links_of_layer(
    source: Source, layers: Mapping[str, Entry], options: Options
) -> tuple[Table, Options]:
    """The table of links, and the options with the layer's coordinate system."""
    options.warn_of_no_effect(source, "sheet")
    name = _choice(source, layers, "link", "LineString", options.layer)
    if name is None:
        raise source.error("has no layer of lines.")
    layer = layers[name].read()
    source.note(f"read as a GIS file, with the links in the layer {quoted(name)}.")
    grid = _grid(layer, LINKS, options.columns)
    if layer.shapes is not None:
        grid = replace(
            grid, header=["geometry", *grid.header], columns=[_lines(layer), *grid.columns]
        )
    links = named(grid, LINKS, options.columns)
    warn_of_unused(links, dict(zip(grid.header, grid.columns, strict=True)), options.columns)
    return links, options.with_links(crs=options.links.crs or layer.crs, from_layer=True)


def nodes_of_layer(source: Source, layers: Mapping[str, Entry], options: Options) -> Table | None:
    """The layer of points, if there is one, with coordinates in the system of the links."""
    if (name := _choice(source, layers, "node", "Point")) is None:
        return None
    layer = layers[name].read()
    source.note(f"the nodes are in the layer {quoted(name)}.")
    chosen = {**options.columns, **({} if layer.shapes is None else {"x": None, "y": None})}
    nodes = named(_grid(layer, NODES, chosen), NODES, chosen)
    nodes.note_unused()
    if layer.shapes is not None:
        for axis, values in zip("xy", _points(layer, options), strict=True):
            nodes = with_column(nodes, axis, values)
    return nodes


def nodes_with(source: Source, layers: Mapping[str, Entry], options: Options) -> Table | None:
    """The nodes that nobody named: in the links' own file, or in nodes.shp beside links.shp."""
    name = source.path.name.lower()
    names = [
        re.sub("link|edge", "node", name),
        *(n + source.path.suffix for n in ("nodes", "node")),
    ]
    beside = (file_in(source.path.parent, other) for other in names if other != name)
    try:
        nodes = nodes_of_layer(source, layers, options)
        if (
            nodes is None
            and not source.path.is_dir()
            and (path := next(filter(None, beside), None))
        ):
            nodes = nodes_of_layer(source.at(path), layers_in(source.at(path)), options)
    except InputError as error:
        if options.columns.keys() & NODES.names or re.search("damaged|size limit", str(error)):
            raise
        source.warn(f"no layer of nodes was used. {error}")
        return None
    return nodes


def _choice(
    source: Source, layers: Mapping[str, Entry], word: str, kind: str, wanted: str | None = None
) -> str | None:
    """The layer that is ``wanted``, or called like ``word``, or else alone of its ``kind``."""
    if wanted is not None:
        if found := [name for name in layers if name.casefold() == str(wanted).casefold()]:
            return found[0]
        known = some([quoted(name) for name, entry in layers.items() if entry.kind], most=30)
        raise source.error(f"has no layer {quoted(wanted)}. Its layers are {known}.")
    fitting = [name for name, entry in layers.items() if kind in entry.kind]
    if not fitting and word == "link":
        fitting = [n for n, e in layers.items() if e.kind == "Unknown" or len(layers) == 1]
    called = [name for name in layers if bare(name) in (word, f"{word}s")]
    candidates = called or [name for name in fitting if word in name.casefold()] or fitting
    if len(candidates) > 1:
        advice = "Choose with layer=." if word == "link" else "Name a file of them with nodes=."
        names = some([quoted(name) for name in candidates], most=30)
        raise source.error(f"has several layers that could be the {word}s: {names}. {advice}")
    others = [quoted(name) for name in fitting if name not in (*candidates, "turn_restrictions")]
    if others and word == "link":
        source.warn(f"the lines in {some(others)} were not read. To read others, give layer=.")
    return candidates[0] if candidates else None


def _grid(layer: Layer, layout: Layout, chosen: Chosen) -> Grid:
    if not len(layer.frame):
        raise layer.source.error(f"its layer of {layout.what} has no features.")
    sheet = frame_sheet(layer.frame)
    header = [str(name) for name in layer.frame.columns]
    if layer.cut_names:
        header = _restored(header, layout, chosen, layer.source)
    return Grid(layer.source, header, 0, *sheet.body(sheet.head[0], ())[:2])


def _restored(header: list[str], layout: Layout, chosen: Chosen, source: Source) -> list[str]:
    """The names that a Shapefile has cut, such as ``capacity_a``, in full."""
    given = [name for name in chosen.values() if name]
    own = [
        full
        for name in given
        for full in (name, f"{name}_ab", f"{name}_ba", f"ab_{name}", f"ba_{name}")
    ]
    known = [name for column, more in layout.names.items() for name in (column, *more.split())]
    full, lower = list(header), [name.casefold() for name in header]
    for place, cut in enumerate(lower):
        fits = [name for name in (*own, *known) if name.casefold()[:_CUT] == cut]
        if len(cut) != _CUT or not fits or cut in map(str.casefold, given):
            continue
        # Where two names are cut alike, GDAL ends the second with _1.
        twin = next((n for n, name in enumerate(lower) if name == f"{cut[:-2]}_1"), None)
        pairs = [name[:-3] for name in fits if name.casefold().endswith("_ab")]
        if twin is not None and pairs and f"{pairs[0]}_ba".casefold()[:_CUT] == cut:
            full[place], full[twin] = f"{pairs[0]}_ab", f"{pairs[0]}_ba"
            source.warn(
                f"its names are cut short, so {header[place]} and {header[twin]} were taken for "
                f"{full[place]} and {full[twin]}. If they are not, say which is which in columns=."
            )
        else:
            full[place] = fits[0]
            if cut == "free_flow_" and fits[0] not in own:
                source.warn(
                    f"{header[place]} was taken for {fits[0]}. If it is a speed, say "
                    f'columns={{"free_speed": "{header[place]}"}}.'
                )
    return full


def _lines(layer: Layer) -> np.ndarray:
    """Each feature's shape, as ``shapes.py`` holds them."""
    shapely, shapes = layer.source.library("shapely"), np.array(layer.shapes)
    kinds = shapely.get_type_id(shapes)
    if (other := ~np.isin(kinds, (-1, 1, 5))).any():
        kind = shapes[other][0].geom_type
        raise layer.source.error(
            f"its links must be lines, but row {other.argmax() + 1} is a {kind}."
        )
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise layer.source.error("has a coordinate that is no finite number.")
    merged = shapely.line_merge(shapes[several := kinds == 5], directed=True)
    shapes[several] = np.where(shapely.get_type_id(merged) == 1, merged, shapes[several])
    parts, rows = shapely.get_parts(shapes, return_index=True)
    points = np.split(shapely.get_coordinates(parts), np.cumsum(shapely.get_num_coordinates(parts)))
    first, lines = np.searchsorted(rows, np.arange(len(shapes) + 1)), np.full(len(shapes), None)
    for row in range(len(shapes)):
        lines[row] = joined([part for part in points[first[row] : first[row + 1]] if len(part)])
    if len(shapeless := np.flatnonzero([line is None for line in lines])):
        layer.source.warn(f"row {spans((shapeless + 1).tolist())} has no line that can be read.")
    return lines


def _points(layer: Layer, options: Options) -> tuple[np.ndarray, np.ndarray]:
    shapely, source = layer.source.library("shapely"), layer.source
    bounds = shapely.bounds(layer.shapes)
    x, y = (bounds[:, :2] + bounds[:, 2:]).T / 2
    if layer.crs and options.links.crs and layer.crs != options.links.crs:
        systems = (crs_of(name, source) for name in (layer.crs, options.links.crs))
        return (
            source.library("pyproj").Transformer.from_crs(*systems, always_xy=True).transform(x, y)
        )
    return x, y

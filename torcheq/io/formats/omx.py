"""Open Matrix (OMX) files, which are HDF5 with matrices under /data and zone ids under /lookup.

A lookup may have any name, and a file may have several, such as zones and their districts. The one
that holds the zone ids is the one whose entries are distinct, and are all zones of the network.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...errors import Option
from ..labels import distinct, label, lacking, ordered, spelled
from ..report import quoted, some_quoted
from ..source import DAMAGED, Source

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

Ids: TypeAlias = list[Hashable]
Zones: TypeAlias = Sequence[Hashable] | None  # the network's, if there is one
Datasets: TypeAlias = "dict[str, Dataset]"


def read_omx(
    source: Source, matrix: str | None, lookup: str | None, zones: Zones = None
) -> tuple[Ids, Ids, np.ndarray]:
    """One matrix: the ids of its rows and of its columns, and its values, NaN where missing.

    The network's ``zones`` help to tell which lookup holds the ids.
    """
    with _opened(source) as (matrices, lookups):
        name = source.choose("matrix", list(matrices), matrix)
        dataset = matrices[name]
        shape = list(dataset.shape or ())
        has_lookup_for_each_axis = {_axis(ids) for ids in lookups.values()} >= {0, 1}
        shape_fits = len(shape) == 2 and (has_lookup_for_each_axis or shape[0] == shape[1])
        if not shape_fits or dataset.dtype.kind not in "iuf":
            found = f"it has shape {shape} and type {dataset.dtype}"
            raise source.error(f"{quoted(name)} must be square and hold numbers, but {found}.")
        declared = np.ravel(dataset.file.attrs.get("SHAPE", shape)).tolist()
        values = _values(source, dataset).astype(np.float64, copy=False)
        if declared != shape:
            raise source.error(f"declares the SHAPE {declared[:4]}, but has {shape}.", kind=DAMAGED)
        values[values == _missing_mark(source, dataset)] = np.nan
        source.note(f"OMX matrix {quoted(name)}, of {len(matrices)}, for {shape[0]:,} zones.")
        if others := some_quoted(other for other in matrices if other != name):
            source.note(f"matrices not used: {others}.")
        origins, destinations = _ids_by_axis(source, lookups, lookup, shape, zones)
        return origins, destinations, values


def omx_zones(source: Source, nodes: Sequence[Hashable]) -> Ids:
    """The zone ids alone, which should be among ``nodes``."""
    with _opened(source) as (matrices, lookups):
        shape = next(iter(matrices.values())).shape
        source.require_zones(max(shape))
        if not lookups and 0 not in map(label, nodes):  # else the first row may be zone 0
            numbers = set(range(1, shape[0] + 1))
            return [id for id in nodes if label(id) in numbers]
        rows, columns = _ids_by_axis(source, lookups, None, shape, nodes)
        return distinct(rows + columns)


@contextmanager
def _opened(source: Source) -> Iterator[tuple[Datasets, Datasets]]:
    """The matrices and the lookups."""
    h5py = source.library("h5py")
    with source.open() as content, source.decoding("an OMX file"), h5py.File(content, "r") as file:
        matrices = _datasets(source, file, "data")
        if not matrices:
            raise source.error("has no matrix under /data, so it is not an OMX file.")
        yield matrices, _datasets(source, file, "lookup")


def _datasets(source: Source, file: File, group_name: str) -> Datasets:
    """The arrays in a group. What lies in another file is refused, not followed."""
    h5py = source.library("h5py")

    def member(group: Group, key: str) -> Group | Dataset:
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            item = group[key]
            if not isinstance(item, h5py.Dataset) or not (item.is_virtual or item.external):
                return item
        raise source.error(f"{quoted(key)} is only a link to data elsewhere, and is not followed.")

    group = member(file, group_name) if group_name in list(file) else None
    if not isinstance(group, h5py.Group):
        return {}
    members = {key: member(group, key) for key in group}
    return {key: item for key, item in members.items() if isinstance(item, h5py.Dataset)}


def _values(source: Source, dataset: Dataset) -> np.ndarray:
    cells = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))  # a chunk is read whole
    what = f"{dataset.name}, for {dataset.shape[0]:,} zones,"
    source.require_size(cells * max(8, dataset.dtype.itemsize), what)
    return dataset[()]


def _missing_mark(source: Source, dataset: Dataset) -> float:
    """The value that the attribute NA gives to missing cells, as the matrix would store it."""
    stated = np.ravel(dataset.attrs.get("NA", dataset.file.attrs.get("NA", np.nan)))
    try:
        return float(stated.astype(dataset.dtype if dataset.dtype.kind == "f" else float).item())
    except (TypeError, ValueError):
        # Such as the text "NA", which no cell can hold.
        return np.nan


def _axis(lookup: Dataset) -> Hashable:
    """0 for a lookup of the rows alone, 1 for one of the columns, and None for one of both."""
    return next(map(spelled, np.ravel(lookup.attrs.get("DIM", []))), None)


def _ids_by_axis(
    source: Source, lookups: Datasets, wanted: str | None, shape: Sequence[int], zones: Zones
) -> list[Ids]:
    """The ids of the rows, and those of the columns."""
    if not lookups:
        return [_numbered(source, size, wanted, zones) for size in shape]
    if wanted:
        wanted = source.choose("lookup", list(lookups), wanted)
    sides = []
    for axis, side in enumerate(["rows", "columns"]):
        fitting = {name: ids for name, ids in lookups.items() if _axis(ids) != 1 - axis}
        if not fitting and not wanted:
            advice = Option("lookup", next(iter(lookups)))
            source.fail(f"has no lookup for its {side}. If one serves both sides, say ", advice)
        fitting = fitting or lookups
        name = wanted if wanted in fitting else None
        sides.append(_looked_up(source, fitting, name, shape[axis], zones))
    return sides


def _numbered(source: Source, size: int, wanted: str | None, zones: Zones) -> Ids:
    """The ids in a file without a lookup. Row n is zone n, as in Cube, and some may be unused."""
    if wanted == "network" and zones is not None and len(zones) == size:
        return ordered(zones)
    if wanted or not set(map(label, zones or ())) <= set(range(1, size + 1)):
        raise source.error(
            f"has {size:,} rows and no lookup of zone ids, so nothing says which row is which "
            "zone. If they are the network's ",
            Option("zones"),
            " in rising order, say ",
            Option("lookup", "network"),
        )
    source.assume("zones", f"1 to {size}")
    return list(range(1, size + 1))


def _looked_up(
    source: Source, lookups: Datasets, wanted: str | None, size: int, zones: Zones
) -> Ids:
    """The ids in the lookup that is ``wanted``, or else in the only one that could hold them."""
    vectors = {
        name: [spelled(id) for id in _values(source, dataset).tolist()]
        for name, dataset in lookups.items()
        if dataset.shape == (size,)
    }
    sound = {name: ids for name, ids in vectors.items() if len({*map(label, ids)} - {None}) == size}
    # Of two that are the same, one is enough. Those for this side alone go first.
    fits = {tuple(ids): name for name, ids in sound.items() if not lacking(ids, zones or ids)}
    names = [name for name in fits.values() if _axis(lookups[name]) is not None] or [*fits.values()]
    name = source.choose("lookup", names if names and not wanted else list(lookups), wanted)
    if name not in vectors:
        raise source.error(f"lookup {quoted(name)} does not have one id for each of {size} zones.")
    if name not in sound:
        raise source.error(f"lookup {quoted(name)} has blank or repeated zone ids.")
    source.note(f"zone ids are from the lookup {quoted(name)}.")
    return vectors[name]

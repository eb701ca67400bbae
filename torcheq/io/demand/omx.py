"""Open Matrix files, which are HDF5 with matrices under /data and zone ids under /lookup."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...errors import some
from ..labels import Index, distinct, label, spelled
from ..report import quoted
from ..source import Source
from .matrices import Matrix

NO_ROUTE = 999_999  # what some programs write in a skim in place of infinity


def read_omx(
    source: Source, matrix: str | None, lookup: str | None, zones: Sequence[Hashable] | None = None
) -> Matrix:
    """One matrix. The network's ``zones`` help to tell which lookup holds its ids."""
    h5py = source.library("h5py")
    with source.open() as file, source.decoding("an OMX file"), h5py.File(file, "r") as hdf:
        matrices, lookups = _matrices(source, hdf), _datasets(source, hdf, "lookup")
        name = _choose(source, "matrix", list(matrices), matrix)
        dataset = matrices[name]
        shape = list(dataset.shape or ())
        tied = {_axis(ids) for ids in lookups.values()} >= {0, 1}
        if len(shape) != 2 or not (tied or shape[0] == shape[1]) or dataset.dtype.kind not in "iuf":
            raise source.error(
                f"matrix {quoted(name)} must be square and hold numbers, but it has shape {shape} "
                f"and type {dataset.dtype}."
            )
        declared = np.ravel(hdf.attrs.get("SHAPE", shape)).tolist()
        values = _values(source, dataset).astype(np.float64, copy=False)
        if declared != shape:
            raise source.error(
                f"declares the SHAPE {declared[:4]}, but {quoted(name)} has {shape}."
            )
        values[values == _missing_mark(source, dataset)] = np.nan
        source.note(f"OMX matrix {quoted(name)}, of {len(matrices)}, for {shape[0]:,} zones.")
        if others := [quoted(other) for other in matrices if other != name]:
            source.note(f"matrices not used: {some(others, most=30)}.")
        origins, destinations = _sides(source, lookups, lookup, shape, zones)
        return Matrix(source, origins, destinations, values)


def omx_zones(source: Source, nodes: Sequence[Hashable]) -> list[Hashable]:
    """The zone ids alone, which should be among ``nodes``."""
    h5py = source.library("h5py")
    with source.open() as file, source.decoding("an OMX file"), h5py.File(file, "r") as hdf:
        shape = next(iter(_matrices(source, hdf).values())).shape
        source.require_zones(max(shape))
        lookups = _datasets(source, hdf, "lookup")
        origins, destinations = _sides(source, lookups, None, shape, nodes if lookups else None)
        return distinct(origins + destinations)


def omx_trips(matrix: Matrix) -> Matrix:
    """The matrix as trips, of which a missing cell has none."""
    source, values = matrix.source, matrix.values
    if len(bad := np.flatnonzero((values < 0) | np.isinf(values))):
        cells = [f"{values.flat[n]:g} {matrix.pair(n)}" for n in bad[:5]]
        source.fail(f"has {some(cells, len(bad))}. Trips must be finite numbers, 0 or more.")
        values.flat[bad] = 0
    if len(missing := np.flatnonzero(np.isnan(values))):
        source.warn(
            f"cells that are NaN or marked as missing were read as no trips: {len(missing):,}, "
            f"such as that {matrix.pair(missing[0])}."
        )
        values.flat[missing] = 0
    if (marked := values == NO_ROUTE).any():
        source.warn(
            f"{marked.sum():,} cells hold {NO_ROUTE}, the mark for no route, and were read as no "
            "trips. Check that this matrix holds trips and not costs."
        )
        values[marked] = 0
    return matrix


def _missing_mark(source: Source, dataset: Any) -> float:
    """The value that the attribute NA gives to missing cells, as the matrix would store it."""
    stated = np.ravel(dataset.attrs.get("NA", dataset.file.attrs.get("NA", np.nan)))
    try:
        return float(stated.astype(dataset.dtype if dataset.dtype.kind == "f" else float).item())
    except (TypeError, ValueError):
        source.warn(f"the attribute NA of {dataset.name} is not a number, and was not used.")
        return np.nan


def _axis(lookup: Any) -> Hashable:
    """0 for a lookup of the rows alone, and 1 for one of the columns."""
    return next(map(spelled, np.ravel(lookup.attrs.get("DIM", []))), None)


def _sides(
    source: Source,
    lookups: dict[str, Any],
    wanted: str | None,
    shape: Sequence[int],
    zones: Sequence[Hashable] | None,
) -> list[list[Hashable]]:
    """The ids of the rows, and of the columns."""
    wanted = wanted and _choose(source, "lookup", list(lookups), wanted)
    sides = []
    for axis in 0, 1:
        fitting = {name: ids for name, ids in lookups.items() if _axis(ids) != 1 - axis}
        if lookups and not fitting:
            lacking, other = ("rows", "columns")[axis], ("columns", "rows")[axis]
            source.warn(f"has no lookup for its {lacking}, so they were given the {other}' ids.")
        name = wanted if wanted in (fitting or lookups) else None
        sides.append(_zone_ids(source, fitting or lookups, name, shape[axis], zones))
    return sides


def _matrices(source: Source, hdf: Any) -> dict[str, Any]:
    if not (matrices := _datasets(source, hdf, "data")):
        raise source.error("has no matrix under /data, so it is not an OMX file.")
    return matrices


def _datasets(source: Source, hdf: Any, name: str) -> dict[str, Any]:
    """The arrays in a group. What lies in another file is refused, not followed."""
    h5py = source.library("h5py")

    def member(group: Any, key: str) -> Any:
        if isinstance(group.get(key, getlink=True), h5py.HardLink):
            item = group[key]
            if not isinstance(item, h5py.Dataset) or not (item.is_virtual or item.external):
                return item
        raise source.error(
            f"{quoted(key)} is only a link to data elsewhere, which is not followed."
        )

    if name not in list(hdf) or not isinstance(group := member(hdf, name), h5py.Group):
        return {}
    members = {key: member(group, key) for key in group}
    return {key: item for key, item in members.items() if isinstance(item, h5py.Dataset)}


def _values(source: Source, dataset: Any) -> np.ndarray:
    cells = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    what = f"{dataset.name}, for {dataset.shape[0]:,} zones,"
    source.require_size(cells * max(8, dataset.dtype.itemsize), what)
    return dataset[()]


def _choose(source: Source, what: str, names: list[str], wanted: str | None) -> str:
    if wanted in names:
        return wanted
    fits = [name for name in names if wanted is None or name.casefold() == str(wanted).casefold()]
    if len(fits) == 1:
        return fits[0]
    problem = f"has more than one {what}" if fits else f"has no {what} {quoted(wanted)}"
    choices = some([quoted(name) for name in names], most=30) or "none"
    raise source.error(f"{problem}. Choose by name, with {what}=. It has {choices}.")


def _zone_ids(
    source: Source,
    lookups: dict[str, Any],
    wanted: str | None,
    size: int,
    zones: Sequence[Hashable] | None,
) -> list[Hashable]:
    if not lookups and wanted is None:
        numbers: list[Hashable] = list(range(1, size + 1))
        if zones is not None and set(map(label, zones)) != set(numbers):
            raise source.error(
                f"has no lookup of zone ids, and the network's zones are not 1 to {size}, so "
                "nothing says which row is which zone. Add a lookup."
            )
        source.note(f"has no lookup, so its zones are 1 to {size}.")
        return numbers
    vectors = {
        name: [spelled(id) for id in _values(source, dataset).tolist()]
        for name, dataset in lookups.items()
        if dataset.shape == (size,)
    }
    names = list(lookups)
    if wanted is None:
        tied = {name: ids for name, ids in vectors.items() if _axis(lookups[name]) is not None}
        names = _plausible(tied, zones) or _plausible(vectors, zones) or names
    name = _choose(source, "lookup", names, wanted)
    if name not in vectors:
        raise source.error(f"lookup {quoted(name)} does not have one id for each of {size} zones.")
    if not _distinct(vectors[name]):
        raise source.error(f"lookup {quoted(name)} has blank or repeated zone ids.")
    source.note(f"zone ids are from the lookup {quoted(name)}.")
    return vectors[name]


def _plausible(vectors: dict[str, list[Hashable]], zones: Sequence[Hashable] | None) -> list[str]:
    """The lookups that could be the zone ids. Of two that are the same, one is enough."""
    fits = {
        tuple(ids): name
        for name, ids in vectors.items()
        if _distinct(ids) and (zones is None or (Index(zones).find(ids) >= 0).all())
    }
    return list(fits.values())


def _distinct(ids: list[Hashable]) -> bool:
    return len(set(map(label, ids)) - {None}) == len(ids)

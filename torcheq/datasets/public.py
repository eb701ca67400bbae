"""The networks of the Transportation Networks for Research collection."""

import functools
import hashlib
import json
import os
import sys
from importlib import resources
from pathlib import Path

import torch
from torch import Tensor

from ..errors import InputError
from ..io.read import read_demand, read_network
from ..io.report import reading
from ..io.source import Source, file_in
from ..io.tables.columns import bare
from ..network import Network

COMMIT = "d1639b4ef218c17928ba573e806ddf8ba5e7ae6d"
URL = f"https://raw.githubusercontent.com/bstabler/TransportationNetworks/{COMMIT}/"
TERMS = (
    "These data are for academic research only, and a publication must cite their source: "
    "Transportation Networks for Research Core Team, Transportation Networks for Research, "
    "https://github.com/bstabler/TransportationNetworks"
)

# The collection states these beside the files, not in them. No other network here has tolls.
_FACTORS = {
    "Chicago-Sketch": {"toll_factor": 0.02, "distance_factor": 0.04},
    "Philadelphia": {"toll_factor": 0.055},
}


def load(name: str) -> tuple[Network, Tensor]:
    """A public network, such as ``"SiouxFalls"``, and its demand.

    The files are downloaded once, checked and kept in the user's cache. If the environment variable
    ``TORCHEQ_DATA`` names a copy of the collection, they come from there and nothing is downloaded.
    The data are for academic research only.
    """
    folder = _folder(name)
    _show_terms(folder)
    files = {kind: _file(path, kind) for kind, path in _catalogue()[folder].items()}
    links, trips, points = files["net"], files["trips"], files.get("nodes")
    assert links and trips
    network = read_network(links, **_FACTORS.get(folder, {}))  # type: ignore[arg-type]
    if points is not None:
        network = network.replace(coordinates=_geojson_points(points, network))
    return network, read_demand(trips, network)


@functools.cache
def _checksums() -> dict[str, str]:
    lines = resources.files(__package__).joinpath("checksums.txt").read_text("ascii").splitlines()
    return dict(line.split() for line in lines)


def _catalogue() -> dict[str, dict[str, str]]:
    """Each network's files, by the last word of their names: net, trips, and node or nodes."""
    folders: dict[str, dict[str, str]] = {}
    for path in _checksums():
        folders.setdefault(path.partition("/")[0], {})[Path(path).stem.rpartition("_")[2]] = path
    return folders


def _folder(name: str) -> str:
    for folder in _catalogue():
        if bare(name) in (bare(folder), bare(folder.removesuffix("-Example"))):
            return folder
    raise InputError(f"There is no public network {name!r}. There are {', '.join(_catalogue())}.")


@functools.cache
def _show_terms(folder: str) -> None:
    print(f"{folder}: {TERMS}", file=sys.stderr)


def _file(path: str, kind: str) -> Path | None:
    """A file on this machine. A local copy may do without coordinates."""
    if not (root := os.environ.get("TORCHEQ_DATA")):
        return _downloaded(path)
    wanted = Path(root, path).expanduser()
    found = file_in(wanted.parent, wanted.name)
    if found is None and kind in ("net", "trips"):
        raise InputError(
            f"{wanted}: no such file. Put it there, or unset TORCHEQ_DATA to download."
        )
    if found is not None:
        with reading() as report, (source := Source(found, report)).open() as file:
            if hashlib.sha256(file.read()).hexdigest() != _checksums()[path]:
                source.warn("its checksum is not that of the published file, so it was changed.")
    return found


def _downloaded(path: str) -> Path:
    import pooch

    cache = pooch.os_cache("torcheq") / COMMIT
    try:
        return Path(pooch.create(cache, URL, registry=_checksums()).fetch(path))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not download {URL}{path}: {error}\n"
            "To work offline, set TORCHEQ_DATA to a copy of the collection."
        ) from None


def _geojson_points(path: Path, network: Network) -> Tensor:
    with reading() as report, (source := Source(path, report)).decoding("GeoJSON"):
        features = json.loads(source.text)["features"]
        points = {f["properties"]["id"]: f["geometry"]["coordinates"] for f in features}
        return torch.tensor([points[id] for id in network.node_ids], dtype=torch.float64)

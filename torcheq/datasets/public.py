"""The networks of the Transportation Networks for Research collection.

``checksums.txt`` lists every file that is offered, at one fixed commit of the collection, with its
SHA-256. It is also the catalogue: to offer another network, add the lines of its files.
"""

import functools
import hashlib
import json
import os
import sys
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..io.read import read_demand, read_network
from ..io.report import reading
from ..io.source import Source, file_in
from ..io.vocabulary import bare
from ..network import Network

COMMIT = "d1639b4ef218c17928ba573e806ddf8ba5e7ae6d"
URL = f"https://raw.githubusercontent.com/bstabler/TransportationNetworks/{COMMIT}/"
TERMS = (
    "These data are for academic research only, and a publication must cite their source: "
    "Transportation Networks for Research Core Team, Transportation Networks for Research, "
    "https://github.com/bstabler/TransportationNetworks"
)

# The collection states these beside the files, not in them. No other network here has tolls.
_FACTORS: dict[str, dict[str, Any]] = {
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
    links, trips = files["net"], files["trips"]
    assert links and trips  # only coordinates may be missing
    network = read_network(links, **_FACTORS.get(folder, {}))
    # The reader finds a TNTP file of nodes beside the links by itself, but not one in GeoJSON.
    if points := files.get("nodes"):
        network = network.replace(coordinates=_geojson_points(points, network))
    return network, read_demand(trips, network)


@functools.cache
def _checksums() -> dict[str, str]:
    """The SHA-256 of each file, by its path in the collection."""
    lines = resources.files(__package__).joinpath("checksums.txt").read_text("ascii").splitlines()
    return dict(line.split() for line in lines)


def _catalogue() -> dict[str, dict[str, str]]:
    """Each network's files, by the last word of their names: net, trips, and node or nodes."""
    folders: dict[str, dict[str, str]] = {}
    for path in _checksums():
        folder = path.partition("/")[0]
        kind = Path(path).stem.rpartition("_")[2]
        folders.setdefault(folder, {})[kind] = path
    return folders


def _folder(name: str) -> str:
    """The collection's folder for a name, whatever its case and punctuation."""
    for folder in _catalogue():
        if bare(name) in (bare(folder), bare(folder.removesuffix("-Example"))):
            return folder
    raise InputError(f"There is no public network {name!r}. There are {', '.join(_catalogue())}.")


@functools.cache
def _show_terms(folder: str) -> None:
    """Once for each network, thanks to the cache."""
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
        with reading() as report:
            source = Source(found, report)
            if hashlib.sha256(source.content()).hexdigest() != _checksums()[path]:
                source.warn(
                    "its checksum is not that of the published file, so it was changed.",
                    kind="changed file",
                )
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
    """The coordinates of the network's nodes, ``[nodes, 2]``."""
    with reading() as report:
        source = Source(path, report)
        with source.decoding("GeoJSON"):
            points = {
                feature["properties"]["id"]: feature["geometry"]["coordinates"]
                for feature in json.loads(source.text)["features"]
            }
            return torch.tensor([points[node] for node in network.node_ids], dtype=torch.float64)

"""Where a network's links lie, for maps and for a GIS.

A link's shape is the array of its vertices, ``[points, 2]``, from its tail to its head.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, Option, require_extra
from ..network import Network
from .compare import Rows
from .measures import array

# The shape of a link whose place is unknown.
NOWHERE = np.empty((0, 2))


def link_shapes(network: Network) -> list[np.ndarray]:
    """Each link's shape. One that was given none runs straight, if both its ends have a place."""
    shapes = [NOWHERE] * network.num_links
    if network.coordinates is not None:
        ends = np.stack([end.cpu().numpy() for end in (network.tail, network.head)], axis=1)
        lines = array(network.coordinates)[ends]
        for link in np.flatnonzero(np.isfinite(lines).all((1, 2))):
            shapes[link] = lines[link]
    points = network._features.points
    first = network._features.first_point
    if points is not None and first is not None:
        for link in np.flatnonzero(np.diff(first) > 1):
            shapes[link] = points[first[link] : first[link + 1]]
    return shapes


def road_links(network: Network) -> np.ndarray:
    """The links other than centroid connectors."""
    closed = network.closed.cpu()
    return ~(closed[network.tail.cpu()] | closed[network.head.cpu()]).numpy()


def has_coordinates(network: Network) -> bool:
    return any(map(len, link_shapes(network)))


def require_coordinates(network: Network, purpose: str) -> None:
    if not has_coordinates(network):
        raise InputError(
            f"{purpose} needs node coordinates, and this network has none. "
            "Name a file of nodes with ",
            Option("nodes", "FILE"),
            ".",
        )


def joined(shapes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All the vertices, ``[points, 2]``, and the number of the shape that each belongs to."""
    owners = np.repeat(np.arange(len(shapes)), [*map(len, shapes)])
    return np.concatenate([NOWHERE, *shapes]), owners


def could_be_degrees(points: np.ndarray) -> bool:
    """Whether all the points are within the range of longitudes and latitudes."""
    return bool((abs(points) <= (180, 90)).all())


def shared_shapes(
    base: Network, scheme: Network, rows: Rows
) -> tuple[list[np.ndarray], str | None]:
    """The shapes of a comparison's links, and their coordinate system.

    What one network does not know of where a link lies comes from the other.
    """
    systems = [
        network._features.crs
        for network in (scheme, base)
        if has_coordinates(network) and network._features.crs
    ]
    old = link_shapes(_placed(base, scheme))
    new = link_shapes(_placed(scheme, base))
    if len(set(systems)) > 1:
        old = reprojected(old, systems[1], systems[0])
    shapes = []
    for before, after in zip(rows.old.tolist(), rows.new.tolist(), strict=True):
        was = old[before] if before >= 0 else NOWHERE
        now = new[after] if after >= 0 else NOWHERE
        # A scheme that was edited as a plain table has lost the curves that its base had.
        straightened = len(now) == 2 and len(was) > 2 and scheme._features.points is None
        shapes.append(was if straightened or not len(now) else now)
    return shapes, systems[0] if systems else None


def _placed(network: Network, other: Network) -> Network:
    """The network, with the other's coordinates if it has none."""
    if has_coordinates(network) or other.coordinates is None:
        return network
    known = dict(zip(map(str, other.node_ids), other.coordinates.tolist(), strict=True))
    points = [known.get(str(node), [np.nan, np.nan]) for node in network.node_ids]
    return network.replace(coordinates=other.coordinates.new_tensor(points))


def reprojected(shapes: Sequence[np.ndarray], source: str, target: str) -> list[np.ndarray]:
    """The shapes in another coordinate system, with x, or longitude, first."""
    require_extra("pyproj", f"Converting coordinates from {short(source)}")
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"pyproj cannot convert coordinates from {short(source)} to {short(target)}."
        ) from None
    vertices, _ = joined(shapes)
    points = np.stack(transformer.transform(*vertices.T), axis=1)
    if not np.isfinite(points).all():
        raise InputError(f"Some coordinates lie outside their system, {short(source)}.")
    return np.split(points, np.cumsum([*map(len, shapes)])[:-1])


def short(crs: str) -> str:
    """A coordinate system for a message. One that is given as WKT has its name in quotes."""
    return repr(crs.split('"')[1] if '["' in crs else crs[:60])

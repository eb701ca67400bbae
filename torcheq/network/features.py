"""What a network's files say of it that no solve reads."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Features:
    """Names, shapes and units, for tables and maps. Each is None where it is unknown.

    Attributes:
        names: each link's, or None for a link without one.
        points: the vertices of every link's shape, from its tail to its head, ``[points, 2]``.
        first_point: where each link's vertices begin, ``[links + 1]``. A link may have none.
        crs: the system of those points and of the nodes' coordinates, as pyproj reads it.
        length_unit, time_unit: those of the network's fields, such as ``"km"`` and ``"min"``.
    """

    names: tuple[str | None, ...] | None = None
    points: np.ndarray | None = None
    first_point: np.ndarray | None = None
    crs: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None

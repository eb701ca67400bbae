from ..edges import network_from_edge_index  # noqa: F401
from ..frames import network_from_frame  # noqa: F401
from ..osmnx import network_from_networkx  # noqa: F401

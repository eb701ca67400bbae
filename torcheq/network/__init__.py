"""The road network, its turns, its routing graph, and its link times as a solve meets them."""

from .network import (
    FACTORS,
    LINK_FIELDS,
    Network,
    link_faults,
    name_link,
    name_turn,
    require_network,
)

__all__ = [
    "FACTORS",
    "LINK_FIELDS",
    "Network",
    "link_faults",
    "name_link",
    "name_turn",
    "require_network",
]

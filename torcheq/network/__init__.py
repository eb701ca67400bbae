"""The road network, its turns, and its routing graph."""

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

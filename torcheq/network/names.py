"""Links and turns as messages name them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .expansion import ZONE

if TYPE_CHECKING:
    from .network import Network


def name_link(network: Network, link: int) -> str:
    """A link in the user's own labels, such as ``link 7 (31 -> 40)``."""
    if network._expanded is not None and (place := link - network._expanded[1].num_links) >= 0:
        expansion = network._expanded[0].expansion
        return name_turn(network, expansion.before[place], expansion.after[place])
    tail, head = (network.node_ids[int(end[link])] for end in (network.tail, network.head))
    return f"link {network.link_ids[link]} ({tail} -> {head})"


def name_turn(network: Network, before: int, after: int) -> str:
    names = ["its zone" if link == ZONE else name_link(network, link) for link in (before, after)]
    return f"the turn from {names[0]} to {names[1]}"

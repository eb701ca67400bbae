"""What the user may say about a network, and the steps that every format takes with it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...delays import Delay
from ...errors import InputError, require_choice
from ...network import Network
from ..demand.trips import zones_in
from ..labels import Index, ordered
from ..source import PathLike, Source, as_path
from .columns import Chosen, checked
from .lengths import crs_named
from .link_options import LinkOptions
from .turns import with_turns
from .units import Units
from .zones import listed_zones, with_closed, with_zones, zone_mask


@dataclass(frozen=True)
class Options:
    """The arguments of ``read_network``."""

    links: LinkOptions
    zones: Any = None
    zones_from: Sequence[PathLike] = ()
    through_zones: bool | None = None
    nodes: PathLike | None = None
    sheet: str | None = None
    layer: str | None = None
    turns: Any = None
    columns: Chosen = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        toll_factor: float | None = None,
        distance_factor: float | None = None,
        delay: Delay | None = None,
        length_unit: str | None = None,
        speed_unit: str | None = None,
        zones_from: Any = None,
        capacity_per: str | None = None,
        crs: Any = None,
        columns: Chosen | None = None,
        **rest: Any,
    ) -> Options:
        if capacity_per is not None:
            require_choice("capacity_per", capacity_per, ("lane", "link"))
        units = Units(length_unit, speed_unit)
        links = LinkOptions(
            toll_factor, distance_factor, delay, units, capacity_per, crs_named(crs)
        )
        paths = zones_from if isinstance(zones_from, list | tuple) else [zones_from]
        paths = [as_path(path) for path in paths if path is not None]
        return cls(links, zones_from=paths, columns=checked(columns), **rest)

    def with_links(self, **changes: Any) -> Options:
        return replace(self, links=replace(self.links, **changes))

    def finished(self, network: Network, source: Source) -> Network:
        """The last step for any format. ``source`` is the file of links."""
        if not source.report.ok:
            return network
        return with_turns(network, self.turns, source, self.links.gmns, self.links.left_out)

    def warn_of_no_effect(self, source: Source, *names: str) -> None:
        for name in names:
            if getattr(self if hasattr(self, name) else self.links, name):
                source.warn(f"{name}= has no effect on a file of this format.")

    def with_factors(self, stated: dict[str, float], source: Source) -> Options:
        """The options, with the cost factors that a file states where the user gave none."""
        taken = {name: value for name, value in stated.items() if getattr(self.links, name) is None}
        for name, value in taken.items():
            source.note(f"{name} is {value:g}, as a TNTP tag states.")
        return self.with_links(**taken)

    def stated_zones(self, network: Network, source: Source) -> Network | None:
        """The network with the zones that the user named, if any."""
        if self.zones is None:
            return None
        zones = self.zones
        if isinstance(zones, str) or hasattr(zones, "__fspath__"):
            zones = ordered(zones_in(source.at(zones), network.node_ids))
        return with_zones(network, listed_zones(zones, network, source))

    def inferred_zones(self, network: Network, source: Source) -> Network:
        """For a file that names no zones: the nodes that the trips name, or else every node."""
        named = named_zones(source, self.zones_from, network)
        nodes = np.unique(Index(network.node_ids).find(named))
        if len(nodes := nodes[nodes >= 0]):
            source.note("its zones are the nodes that the demand names.")
            return with_zones(network, nodes.tolist())
        source.note("nothing says which nodes are zones, so all are. Name them with zones=.")
        return with_zones(network, range(network.num_nodes))

    def stated_passage(self, network: Network) -> Network | None:
        """The network with its zones' nodes open or closed, if the user said which."""
        if self.through_zones is None:
            return None
        if self.through_zones not in (True, False):
            raise InputError(f"through_zones must be True or False, not {self.through_zones!r}.")
        return with_closed(network, zone_mask(network) & (not self.through_zones))


def named_zones(source: Source, paths: Sequence[PathLike], network: Network) -> list[Hashable]:
    """The zones in files of trips. Their faults are reported when they are read as trips."""
    zones: list[Hashable] = []
    for path in paths:
        try:
            zones += zones_in(source.at(path).aside(), network.node_ids)
        except InputError as error:
            source.warn(f"no zones could be taken from the demand. {error}")
    return zones

"""``--select-link`` and ``--list-routes``: who goes which way."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torcheq as teq

from .study import Study

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor


@dataclass(frozen=True)
class Tracing:
    """What to trace.

    Attributes:
        links: each set of link ids, by its name in the tables.
        pairs: the ids of origins and destinations.
    """

    links: Mapping[Hashable, list[Hashable]] = field(default_factory=dict)
    pairs: Sequence[tuple[Hashable, Hashable]] = ()

    @classmethod
    def of(cls, study: Study, links: Sequence[str], pairs: Sequence[tuple[str, str]]) -> Tracing:
        """From the flags' texts."""
        sets = [_link_ids(study, text) for text in links]
        named = {ids[0] if len(ids) == 1 else "+".join(map(str, ids)): ids for ids in sets}
        zones = [(_zone_id(study.network, a), _zone_id(study.network, b)) for a, b in pairs]
        return cls(named, [*dict.fromkeys(zones)])

    def select(self, result: teq.Equilibrium) -> tuple[pd.DataFrame, dict[Hashable, Tensor]]:
        """The trips that use each set of links, and their flows on every link."""
        import pandas as pd

        from ..io.results import pair_table

        tables, flows = {}, {}
        for name, ids in self.links.items():
            trips, flows[name] = teq.select_link(result, ids)
            own = {f"trips_{c}": teq.select_link(result, ids, c).trips for c in result.classes}
            tables[name] = pair_table(result.network.zone_ids, {"trips": trips} | own, trips > 0)
        return pd.concat(tables, names=["link_id"]).reset_index(level=0), flows

    def routes(self, result: teq.Equilibrium) -> pd.DataFrame:
        """Each pair's routes, class by class, with their nodes and links as text."""
        import pandas as pd

        from ..analysis.pair_routes import pair_routes

        tables = []
        for origin, destination in self.pairs:
            table = pair_routes(result, origin, destination)
            for name in ("nodes", "links"):  # the long columns go last
                table[name] = [" > ".join(map(str, ids)) for ids in table.pop(name)]
            table.insert(0, "origin", [origin] * len(table))
            table.insert(1, "destination", [destination] * len(table))
            tables.append(table)
        return pd.concat([x for x in tables if len(x)] or tables, ignore_index=True)


def _link_ids(study: Study, text: str) -> list[Hashable]:
    """One link's id, or several between commas."""
    from ..analysis.select_link import link_number

    whole = study.link_id(text)
    several = whole not in study.network.link_ids and text.strip(", ")
    ids = [study.link_id(part) for part in text.split(",") if part.strip()] if several else [whole]
    for link in ids:
        link_number(study.network, link)
    return [*dict.fromkeys(ids)]


def _zone_id(network: teq.Network, text: str) -> Hashable:
    from ..analysis.pair_routes import zone_number
    from ..io.labels import Index

    (place,) = Index(network.zone_ids).find([text])
    return network.zone_ids[zone_number(network, text) if place < 0 else place]

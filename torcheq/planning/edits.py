"""Projects, as a table of edits to one network.

A row whose ``link_id`` the network has sets the fields that it fills. Any other row with two nodes
adds a link, and is read as a row of a network's table is. Both come down to :class:`Edit`: a new
link is there all along, closed, and its project sets its fields and opens it. So all sets of
projects share one graph, and can be solved as a batch.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..delays import Conical
from ..errors import Option
from ..io.header import frame_grid, named, picked, read_grid, table_in
from ..io.labels import BACK, Index, distinct, label, loosely
from ..io.networks.allowed_uses import allowed_uses
from ..io.networks.directions import BOTH, DIRECTION_COLUMNS, FORWARD, codes_of
from ..io.networks.link_values import capacities_in, times_in, unit_of
from ..io.networks.links import link_types, note_link_columns, unzoned_network
from ..io.networks.options import NetworkOptions
from ..io.numbers import parse
from ..io.report import quoted, some_quoted
from ..io.source import Source
from ..io.table import Table
from ..io.vocabulary import CAPACITIES, ENDS, PROJECTS, ROAD_TYPES, UNITS, unit_in, words_in
from ..network import LINK_FIELDS, Network, name_link
from ..network.edge_index import DEFAULTS

Periods = Mapping[str | None, Network]  # a day's networks by name, or one network under None

# The options of a network's table that hold for a table of projects too.
LINK_OPTIONS = (
    *("hours", "length_unit", "speed_unit", "time_unit", "capacity_per", "uses"),
    *("typical", "speeds", "lane_capacities", "capacities"),
)

_LABELS = ("link_type", "allowed_uses")  # the fields that cannot differ within a batch
_FORWARD = ":forward"  # ends an id that means only one way of a two-way road
_CAPACITY_COLUMNS = [name for name in PROJECTS.names if "capacity" in name]
# The columns that only say what a row is about, and those that it may fill to change a link.
_NO_FIELDS = {"project", "cost", "period", "name", "link_id", *ENDS, *DIRECTION_COLUMNS}
_CHANGEABLE = {*LINK_FIELDS, *_LABELS, *CAPACITIES, *ROAD_TYPES}
_CHANGEABLE |= {"lanes", "free_speed", "modes", "closed", "open", "geometry"}


class Edit(NamedTuple):
    """The value that a project, counted from 0, gives one field of one link in one period."""

    project: int
    period: str | None
    link: Hashable
    field: str
    value: Any


@dataclass(frozen=True, eq=False)
class Projects:
    """Projects for the networks ``periods``. ``added`` has the two nodes of each new link."""

    periods: Periods
    names: list[Hashable]
    costs: np.ndarray
    edits: list[Edit]
    added: dict[Hashable, tuple[Hashable, Hashable]]

    @classmethod
    def closures(cls, periods: Periods, links: list[Hashable]) -> Projects:
        """For each link, a project of its id that closes it, and costs nothing."""
        edits = [
            Edit(project, period, link, "open_links", False)
            for project, link in enumerate(links)
            for period in periods
        ]
        return cls(periods, links, np.zeros(len(links)), edits, {})

    @cached_property
    def rivals(self) -> np.ndarray:
        """Which projects set the same field of one link, ``[projects, projects]``."""
        setters = defaultdict(list)
        for edit in self.edits:
            setters[edit.period, edit.link, edit.field].append(edit.project)
        rivals = np.zeros((len(self.names), len(self.names)), dtype=bool)
        for projects in setters.values():
            for pair in permutations(projects, 2):
                rivals[pair] = True
        return rivals

    @property
    def relabelling(self) -> list[int]:
        """The projects that all sets of a batch must agree on, since they change labels."""
        return sorted({edit.project for edit, _ in self._changes if edit.field in _LABELS})

    def links(self) -> tuple[Network, dict[Hashable, list[int]]]:
        """The network with all the new links, and the places of each project's links in it."""
        network = next(iter(self._unbuilt.values()))
        places = Index(network.link_ids).find(edit.link for edit in self.edits)
        links: dict[Hashable, list[int]] = {name: [] for name in self.names}
        for edit, place in zip(self.edits, places.tolist(), strict=True):
            links[self.names[edit.project]].append(place)
        return network, links

    def only(self, chosen: np.ndarray) -> Projects:
        """The same list, in which the projects outside a mask do nothing and add no links."""
        edits = [edit for edit in self.edits if chosen[edit.project]]
        links = {edit.link for edit in edits}
        return replace(self, edits=edits, added={k: x for k, x in self.added.items() if k in links})

    def built(self, sets: np.ndarray) -> dict[str | None, Network]:
        """Each period's network with the projects in a mask ``[..., projects]``."""
        changed: dict[str | None, dict[str, np.ndarray]] = {name: {} for name in self.periods}
        for name, network in self._unbuilt.items():  # a batch, even if its sets are all alike
            changed[name]["capacity"] = np.tile(_values(network, "capacity"), (*sets.shape[:-1], 1))
        for (project, period, _, field, value), place in self._changes:
            if field not in changed[period]:
                batch = () if field in _LABELS else sets.shape[:-1]
                changed[period][field] = np.tile(_values(self._unbuilt[period], field), (*batch, 1))
            if field not in _LABELS:
                changed[period][field][sets[..., project], place] = value
            elif sets[..., project].any():
                changed[period][field][place] = value
        return {name: _with_values(self._unbuilt[name], changed[name]) for name in changed}

    @cached_property
    def _changes(self) -> list[tuple[Edit, int]]:
        """The edits that change anything, each with its link's place."""
        places = Index(next(iter(self._unbuilt.values())).link_ids).find(x.link for x in self.edits)
        keys = {(edit.period, edit.field) for edit in self.edits}
        old = {(period, field): _values(self._unbuilt[period], field) for period, field in keys}
        pairs = zip(self.edits, places.tolist(), strict=True)
        return [(x, place) for x, place in pairs if x.value != old[x.period, x.field][place]]

    @cached_property
    def _unbuilt(self) -> dict[str | None, Network]:
        """The networks with all the new links, closed."""
        first = {(x.link, x.field): x.value for x in reversed(self.edits)}
        first |= {(link, "open_links"): False for link in self.added}
        networks = dict(self.periods)
        for name, network in networks.items() if self.added else ():
            ends = [node for pair in self.added.values() for node in pair]
            nodes = tuple(dict.fromkeys([*network.node_ids, *ends]))
            tail, head = Index(nodes).find(ends).reshape(-1, 2).T
            more: dict[str, Any] = {"tail": tail, "head": head}
            more["closed"] = np.zeros(len(nodes) - network.num_nodes, dtype=bool)
            if network.coordinates is not None:
                more["coordinates"] = _between_neighbours(
                    _values(network, "coordinates"), tail, head
                )
            for field in (*LINK_FIELDS, *_LABELS, "open_links"):
                more[field] = np.array([first[link, field] for link in self.added])
            values = {key: np.concatenate([_values(network, key), x]) for key, x in more.items()}
            ids = (*network.link_ids, *self.added)
            networks[name] = _with_values(network, values, node_ids=nodes, link_ids=ids)
        return networks


def _between_neighbours(known: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Places for the new nodes of some links, so that a map can show them."""
    nodes, neighbours = np.r_[tail, head], np.r_[head, tail]
    new = np.arange(len(known), nodes.max() + 1)
    places = np.concatenate([known, np.full((len(new), 2), np.nan)])
    for _ in range(50 if len(new) else 0):  # a chain of new nodes takes a while to straighten
        places[new] = pd.DataFrame(places[neighbours]).groupby(nodes).mean().loc[new]
    return places[len(known) :]


def _values(network: Network, field: str) -> np.ndarray:
    values = getattr(network, field)
    if values is None:
        return np.full(network.num_links, None if field in _LABELS else True)
    return np.fromiter(values, object) if field in _LABELS else values.numpy(force=True)


def _with_values(network: Network, values: Mapping[str, np.ndarray], **fields: Any) -> Network:
    for field, array in values.items():
        if field in _LABELS:
            fields[field] = tuple(array.tolist()) if any(x is not None for x in array) else None
        else:
            fields[field] = torch.from_numpy(array).to(network.device)
    return network.replace(**fields)


# Reading


def projects_in(
    source: Source,
    frame: pd.DataFrame | None,
    periods: Periods,
    given: Mapping[str | None, Mapping[str, Any]],
) -> Projects:
    """The projects in a ``frame``, or else in the file. ``given`` has each period's options."""
    by_period = {name: NetworkOptions.of(**given[name]) for name in periods}
    for options in by_period.values():
        options.columns = source.chosen  # which may be any of this table's, and not only a link's
    options = next(iter(by_period.values()))
    periods = {name: network.to(torch.float64) for name, network in periods.items()}
    grid = (
        read_grid(source, PROJECTS, options.sheet) if frame is None else frame_grid(source, frame)
    )
    table = named(grid, PROJECTS)
    table.require(*PROJECTS.keys)
    # A last row about a link is no row of totals, even if its project is called "Total rebuild".
    ends_in_link = _filled(table, PROJECTS.telling)[-1:].any()
    table = picked(table) if ends_in_link else table_in(grid, PROJECTS)
    # Any other column of numbers may be a field that is misspelt.
    note_link_columns(table, options)
    numeric = [x for x, cells in table.unused.items() if np.isfinite(parse(cells, None)[0]).any()]
    table.note_columns(set(map(words_in, numeric)).__contains__)
    table = replace(table, unused={})

    names, numbers = _names(replace(table, verbatim=frame is not None))
    costs = _costs(table, numbers)
    when = np.full(len(table), -1)
    if "period" in table and None in periods:
        text = "has a column period, but the network is not a day's. To apply every row, say"
        source.doubt(text, waiver=table.names["period"])
    elif "period" in table:
        when = table.positions("period", Index([*periods]), "a period of the day", needed=False)
    rows = _Rows(table.with_column("project", numbers), names, next(iter(periods.values())))

    edits: dict[tuple[object, ...], tuple[int, Edit]] = {}
    for place, (name, network) in enumerate(periods.items()):
        if by_period[name].hours is None:
            _require_hourly(table, network, rows.network)
        of_period = _options_for(table, network, by_period[name])
        for row, link, field, value in rows.edits(np.isin(when, (-1, place)), network, of_period):
            edit = Edit(int(numbers[row]), name, link, field, value)
            first, _ = edits.setdefault(edit[:-1], (row, edit))
            if first != row:
                also = f"{table.word} {table.lines[first]}"
                rows.fail(row, f"its project sets the same of link {link} on {also}.")
    if None not in periods and "period" in source.report.readings[source.path].defaults:
        source.assume("period", "each one's hours, times the hourly capacities")
    for number in set(numbers) - {edit.project for _, edit in edits.values()}:
        if source.report.ok:
            rows.fail(np.argmax(numbers == number), "its project changes no link.")
    return Projects(periods, names, costs, [edit for _, edit in edits.values()], rows.added)


def _names(table: Table) -> tuple[list[Hashable], np.ndarray]:
    """The projects in their order, and each row's place among them."""
    ids = ["" if id is None else id for id in table.ids("project")]  # a blank has been reported
    names = distinct(ids)
    plain = {x: unicodedata.normalize("NFKC", str(x)).casefold().strip(" .,;") for x in names}
    spellings = Counter(plain.values())
    if twins := some_quoted(name for name in names if spellings[plain[name]] > 1):
        cause = f"the projects {twins} differ only in letter case or a mark. If they are two, say"
        table.source.doubt(cause, waiver="letter-case")
    return names, Index([*map(label, names)]).find(map(label, ids))


def _costs(table: Table, numbers: np.ndarray) -> np.ndarray:
    """The sum of each project's rows, of which one at least must have a cost."""
    costs = table.numbers("cost", needed=~np.isin(numbers, numbers[~table.blanks("cost")]))
    table.refuse("cost", np.isinf(costs), "It must be a finite number.")
    if re.search("thousand|million|000", name := table.names["cost"], re.IGNORECASE):
        text = f"{quoted(name)} names a scale. The costs are read as {np.nansum(costs):,.12g} in"
        table.source.warn(f"{text} all, and a budget is in that unit.", kind="scale")
    return np.bincount(numbers, np.nan_to_num(costs))


def _require_hourly(table: Table, network: Network, first: Network) -> None:
    """Capacities are in doubt if a period is not an hour, or is unlike the day's first."""
    is_unlike_first = (first.capacity != network.capacity).double().mean() > 0.5
    is_hourly = network._features.period_hours in (None, 1) and not is_unlike_first
    if not is_hourly and _filled(table, _CAPACITY_COLUMNS).any():
        table.source.fail(
            "has capacities, and the network's are not those of one hour. If these are hourly, "
            "give the length of the period, or of each, with ",
            Option("hours"),
            ". To take them as they stand, say ",
            Option("hours", 1),
        )


def _options_for(table: Table, network: Network, options: NetworkOptions) -> NetworkOptions:
    """A unit is the one in its column's name, or else the user's, or else the network's."""
    features = network._features
    by_speed = _filled(table, ["free_speed"]) & table.blanks("free_flow_time")
    if by_speed.any() and not (features.time_unit or options.time_unit):
        text = "has times that come from speeds, and the unit of the network's is not known. Give "
        table.source.fail(text, Option("time_unit"))
    in_names = [x for x, (column, _) in UNITS.items() if unit_in(table.names.get(column, ""))]
    return replace(
        options,
        **dict.fromkeys(in_names, None),  # type: ignore[arg-type]
        declared={"length_unit": features.length_unit, "time_unit": features.time_unit},
        toll_factor=1.0,  # the network's counts
        distance_factor=float(network.distance_factor),
        delay=network.delay if isinstance(network.delay, Conical) else None,
        crs=features.crs,
    )


def _filled(table: Table, columns: Iterable[str]) -> np.ndarray:
    """The rows that have a value in any of these columns."""
    return np.any([np.zeros(len(table), bool), *(~table.blanks(x) for x in columns)], axis=0)


Cell = tuple[int, Hashable, str, Any]  # a row, a link, a field and its value


class _Rows:
    """What each row of a table is about: links of the network, or new ones.

    Attributes:
        places: the network's link that each row names, or −1.
        added: the nodes of each new link that ``edits`` has given.
    """

    def __init__(self, table: Table, names: list[Hashable], network: Network) -> None:
        self.table, self.names, self.network = table, names, network
        self.added: dict[Hashable, tuple[Hashable, Hashable]] = {}
        self.ids = table.ids("link_id", needed=False)
        self.links = Index(network.link_ids)
        plain = (x.removesuffix(_FORWARD) if isinstance(x, str) else x for x in self.ids)
        self.places = self.links.find(plain)
        self.is_new = (self.places < 0) & ~table.blanks(ENDS[0]) & ~table.blanks(ENDS[1])

        has_fields = _filled(table, table.columns.keys() - _NO_FIELDS)
        is_lost = (self.places < 0) & ~self.is_new
        advice = "To change a link, give its link_id. To add one, give from_node and to_node."
        has_id = _filled(table, ["link_id"])
        table.refuse("link_id", is_lost & has_id, f"The network has no such link. {advice}")
        # A row with nothing but a cost only adds to its project's.
        table.fail(
            is_lost & ~has_id & (has_fields | _filled(table, ENDS)), f"has no link. {advice}"
        )
        table.fail((self.places >= 0) & ~has_fields, "changes nothing. Fill in a field, or closed.")

        self.is_closed = np.any([table.peek(x) == 0 for x in (*CAPACITIES, "lanes")], axis=0)
        self.is_opened = np.zeros(len(table), dtype=bool)
        for column, closing in ("closed", True), ("open", False):
            self.is_closed |= [flag is closing for flag in table.flags(column)]
            self.is_opened |= [flag is (not closing) for flag in table.flags(column)]
        is_shaped = _filled(
            table, ("free_flow_time", "free_speed", "length", "geometry", *ROAD_TYPES)
        )
        is_shaped |= _filled(table, ("free_flow_time_ab", "free_speed_ab"))
        is_edit = self.is_new & (self.is_closed | ~is_shaped)
        table.fail(is_edit, f"would add a link that is closed, or has no time. {advice}")
        self.is_new &= ~is_edit

    def fail(self, row: int | np.integer, cause: str) -> None:
        self.table.fail(np.arange(len(self.table)) == row, cause)

    def edits(self, rows: np.ndarray, network: Network, options: NetworkOptions) -> Iterator[Cell]:
        """What the rows in a mask do to one period's network."""
        if len(new := np.flatnonzero(rows & self.is_new)):
            yield from self._additions(new, options)
        if len(changed := np.flatnonzero(rows & (self.places >= 0))):
            yield from self._changes(changed, network, options)

    def _changes(
        self, rows: np.ndarray, network: Network, options: NetworkOptions
    ) -> Iterator[Cell]:
        table = self.table.take(rows)
        for column in table.columns.keys() - _NO_FIELDS - _CHANGEABLE:
            text = "That is for new links. To change one, give each way a row, with its own fields."
            table.refuse(column, ~table.blanks(column), text)
        is_sized = _filled(table, CAPACITIES) & ~self.is_closed[rows]
        has_lanes = ~table.blanks("lanes") & ~self.is_closed[rows]
        table.refuse("lanes", has_lanes & ~is_sized, "A network keeps no lanes. Give the capacity.")

        fields = {name: table.numbers(name, needed=False) for name in DEFAULTS}
        fields |= {name: np.full(len(table), np.nan) for name in ("capacity", "free_flow_time")}
        if is_sized.any():
            sized = table.take(is_sized)
            fields["capacity"][is_sized] = capacities_in(sized, replace(options, capacities=None))
        to_network = self._factor("length_unit", unit_of(table, options, "length_unit"))
        lengths = _values(network, "length")[self.places[rows]] / to_network
        lengths = np.where(np.isnan(fields["length"]), lengths, fields["length"])
        fields["length"] *= to_network
        has_time = ~table.blanks("free_flow_time")
        has_speed = ~table.blanks("free_speed") & ~has_time
        table.refuse("free_speed", has_speed & (lengths == 0), "The link has no length to go by.")
        for timed in filter(np.any, (has_time, has_speed)):
            times, unit = times_in(table.with_column("length", lengths).take(timed), options)
            fields["free_flow_time"][timed] = times * self._factor("time_unit", unit)

        labels: dict[str, list[Any]] = {"link_type": link_types(table)}
        labels["allowed_uses"] = allowed_uses(table, options)
        has_uses = _filled(table, ("allowed_uses", "modes"))
        is_open = _values(network, "open_links")
        for k, row in enumerate(rows.tolist()):
            values = {name: float(x[k]) for name, x in fields.items() if not np.isnan(x[k])}
            for name, value in values.items():
                if (value < 0 and name != "toll") or (np.isinf(value) and name != "capacity"):
                    self.fail(row, f"{name} is {value:g}, which no link can have.")
            values |= {name: x[k] for name, x in labels.items() if x[k] is not None}
            if has_uses[k]:  # which may be None, for all
                values["allowed_uses"] = labels["allowed_uses"][k]
            for place in self._ways(row):
                link = network.link_ids[place]
                yield from ((row, link, name, value) for name, value in values.items())
                if self.is_closed[row] or (self.is_opened[row] and not is_open[place]):
                    yield row, link, "open_links", not self.is_closed[row]

    def _ways(self, row: int) -> list[int]:
        """The places of the links that a row changes: its own, the way back, or both."""
        network, place, cells = self.network, self.places[row], self.table.take(slice(row, row + 1))
        tail, head = _values(network, "tail"), _values(network, "head")
        for column, nodes in zip(ENDS, (tail, head), strict=True):
            (given,) = cells.ids(column, needed=False)
            if given is not None and loosely(given) != loosely(network.node_ids[nodes[place]]):
                text = f"has other nodes than {name_link(network, place)}, whose id it has."
                self.fail(row, f"{text} Give a new link an id of its own, or none.")

        link = network.link_ids[place]
        (back,) = self.links.find([f"{link}{BACK}"])
        if not _filled(cells, DIRECTION_COLUMNS).any():
            of_project = self.places[self.table.columns["project"] == cells.columns["project"]]
            if back >= 0 and back not in of_project and not str(self.ids[row]).endswith(_FORWARD):
                text = f"link {link} is one way of a two-way road. For both ways, set two_way to"
                self.fail(row, f"{text} true. For that way alone, write '{link}{_FORWARD}'.")
            return [place]
        (code,), _ = codes_of(cells)
        if code == FORWARD:
            return [place]
        opposite = np.flatnonzero((tail == head[place]) & (head == tail[place])).tolist()
        if back < 0 and len(opposite) != 1:
            self.fail(row, f"link {link} has no one way back. Give each way a row of its own.")
        ways_back = [back] if back >= 0 else opposite
        return [place, *ways_back] if code == BOTH else ways_back

    def _additions(self, rows: np.ndarray, options: NetworkOptions) -> Iterator[Cell]:
        table = self.table.take(rows)
        has_blank_capacity = not _filled(table, _CAPACITY_COLUMNS).all()
        options = options if has_blank_capacity else replace(options, capacities=None)
        # Rows of both kinds share the columns, so here a blank is a field that was left out.
        filled = [x for x in table.columns if x != "link_id" and _filled(table, [x]).any()]
        table = replace(table, columns={column: table.columns[column] for column in filled})
        for name, default in DEFAULTS.items():
            if default and name in table:
                cells = np.where(table.blanks(name), default, table.columns[name].astype(object))
                table = table.with_column(name, cells)
        links, _ = unzoned_network(table, self._nodes, options)  # which numbers them from 1
        fields = {name: _values(links, name) for name in (*LINK_FIELDS, *_LABELS, "open_links")}
        for option, name in ("time_unit", "free_flow_time"), ("length_unit", "length"):
            fields[name] = fields[name] * self._factor(option, getattr(links._features, option))

        if self.network._features.length_unit and not fields["length"].all():
            text = "a new link has no length, so the change in vehicle-distance leaves it out."
            table.source.warn(text, kind="no length")

        for k, number in enumerate(map(str, links.link_ids)):
            row = int(rows[int(number.removesuffix(BACK)) - 1])
            ends = self._nodes[int(links.tail[k])], self._nodes[int(links.head[k])]
            link = self.ids[row]
            if link is None:
                link = f"{self.names[self.table.columns['project'][row]]}:{ends[0]}-{ends[1]}"
            elif number.endswith(BACK) or self.added.get(link) == ends[::-1]:
                link = f"{link}{BACK}"
            if self.added.setdefault(link, ends) != ends or link in self.network.link_ids:
                self.fail(row, f"another link has the id {quoted(link)}.")
            yield from ((row, link, name, values.item(k)) for name, values in fields.items())

    @cached_property
    def _nodes(self) -> list[Hashable]:
        """The network's nodes and then the new ones, each of which must lie between two others."""
        table, old = self.table.take(self.is_new), self.network.node_ids
        ids = [id for end in ENDS for id in table.ids(end)]
        nodes = [*old, *distinct(compress(ids, Index(old).find(ids) < 0))]
        ends = Index(nodes).find(ids).reshape(2, -1)
        table.fail(ends[0] == ends[1], "would add a link from a node to itself.")
        for node in range(len(old), len(nodes)):
            if len(np.unique(ends[::-1][ends == node])) < 2:
                text = f"node {quoted(nodes[node])} is not in the network, and leads nowhere."
                table.fail((ends == node).any(0), f"{text} A new node needs two neighbours.")
        return nodes

    def _factor(self, option: str, unit: str | None) -> float:
        """From a unit of the table's to the network's, if both are known."""
        wanted, sizes = getattr(self.network._features, option), UNITS[option][1]
        return sizes[unit] / sizes[wanted] if unit and wanted else 1.0

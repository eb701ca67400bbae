"""The road network: nodes, one-way links, zones and listed turns.

A ``Network`` is an immutable set of tensors over the links, with the user's labels. Variants that
have the same links share one routing ``Graph``, so whatever is worked out about it, such as its
contraction hierarchy, serves every scenario.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..delays import BPR, Delay
from ..delays.custom import user_code
from ..delays.snapshot import Snapshot
from ..errors import InputError, Message, some, warn
from ..migration import compact, current_form, pickled_as, versioned
from ..numerics.inputs import (
    Input,
    as_floats,
    by_label,
    mapped,
    pytree,
    recallable,
    recalled,
    with_fields,
)
from .edge_index import network_from_edge_index
from .graph import Graph
from .matching import inverse, match_links
from .turns import ZONE, Topology, Turns, as_array

if TYPE_CHECKING:
    import pandas as pd

LINK_FIELDS = ("free_flow_time", "capacity", "alpha", "beta", "toll", "length", "background")
FACTORS = ("toll_factor", "distance_factor")
_TOPOLOGY = ("tail", "head", "zone_nodes", "closed")
_TURNS = ("turn_links", "turn_penalty")


@dataclass(frozen=True, eq=False)
class Features:
    """Names, shapes and units, for tables and maps. Each is None where it is unknown.

    Attributes:
        names: each link's, or None for a link without one.
        points: the vertices of every link's shape, from its tail to its head, ``[points, 2]``.
        first_point: where each link's vertices begin, ``[links + 1]``. A link may have none.
        crs: the system of those points and of the nodes' coordinates, as pyproj reads it.
        length_unit, time_unit: those of the network's fields, such as ``"km"`` and ``"min"``.
        period_hours: the length of the period that the capacities and the trips cover.
        column_names, columns: further numbers that were kept from the file, ``[links, names]``.
    """

    names: tuple[str | None, ...] | None = None
    points: np.ndarray | None = None
    first_point: np.ndarray | None = None
    crs: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    period_hours: float | None = None
    column_names: tuple[str, ...] = ()
    columns: np.ndarray | None = None


class _TurnPenalty:
    """The field ``turn_penalty``. Without turns it reads as empty, but is not held.

    So a network without turns has no such tensor to batch, differentiate or map over.
    """

    def __get__(self, network: Network | None, owner: type) -> Tensor | _TurnPenalty:
        return self if network is None else network.free_flow_time.new_empty(0)

    @staticmethod
    def drop_if_empty(network: Network) -> None:
        # A ``__set__`` could do this, but the compiler of torch 2.6 could not then read the field.
        penalty = network.turn_penalty
        is_omitted = penalty is None or isinstance(penalty, _TurnPenalty)  # the dataclass's default
        if is_omitted or (isinstance(penalty, Tensor) and penalty.shape[-1:] == (0,)):
            network.__dict__.pop("turn_penalty", None)


@pickled_as("torcheq")
@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """Nodes, one-way links and zones. It is immutable: make variants with :meth:`replace`.

    A link's cost is its time, plus ``toll_factor`` × toll, plus ``distance_factor`` × length.
    The fields from ``free_flow_time`` to ``open_links``, and ``turn_penalty``, may have leading
    batch dimensions.

    Attributes:
        tail, head: the nodes that each link leaves and enters, counted from 0, ``[links]``.
        zone_nodes: each zone's node, ``[zones]``.
        closed: the nodes that a route may start or end at but not pass, ``[nodes]``.
        free_flow_time, capacity, alpha, beta: the parameters of ``delay``, ``[..., links]``.
        toll, length, toll_factor, distance_factor: the rest of a link's cost.
        background: fixed flow that slows each link but is not assigned, ``[..., links]``.
        open_links: a mask ``[..., links]``, or None if all are open. A closed link keeps its place
            in every result, with the flow 0 and the cost ∞. Its capacity may be 0.
        node_ids, zone_ids, link_ids: the user's own labels.
        link_type: a label for each link, which ``delays.ByType`` looks up.
        allowed_uses: for each link, the names of the user classes that may use it (None: all).
        turn_links: the link that each listed turn comes from and the link that it goes to, counted
            from 0, ``[turns, 2]``, or None. A turn that is not listed is allowed and takes no time.
        turn_penalty: the time that each listed turn takes, ∞ if it is banned, ``[..., turns]``.
        coordinates: each node's x and y, NaN where unknown, ``[nodes, 2]``.
        demand_multiplier: what ``read_demand`` multiplies trips by, if the network's file says so.
    """

    tail: Tensor
    head: Tensor
    zone_nodes: Tensor
    closed: Tensor
    free_flow_time: Tensor
    capacity: Tensor
    alpha: Tensor
    beta: Tensor
    toll: Tensor
    length: Tensor
    background: Tensor
    node_ids: tuple[Hashable, ...]
    zone_ids: tuple[Hashable, ...]
    link_ids: tuple[Hashable, ...]
    toll_factor: float | Tensor = 1.0
    distance_factor: float | Tensor = 0.0
    delay: Delay = field(default_factory=BPR)
    link_type: tuple[Hashable, ...] | None = None
    allowed_uses: tuple[frozenset[str] | None, ...] | None = None
    coordinates: Tensor | None = None
    demand_multiplier: float = 1.0
    open_links: Tensor | None = None
    turn_links: Tensor | None = None
    turn_penalty: Tensor = _TurnPenalty()  # type: ignore[assignment]
    # Which of the listed turns get links of their own when the network is expanded.
    _turns: Turns | None = None
    # If this network is itself an expansion: by which turns, and of which graph.
    _expanded: tuple[Turns, Graph] | None = None
    _features: Features = Features()
    _graph: Graph = None  # type: ignore[assignment]

    _dims: ClassVar = {
        **dict.fromkeys((*LINK_FIELDS, "turn_penalty", "open_links"), 1),
        **dict.fromkeys((*FACTORS, "delay"), 0),
    }

    def __post_init__(self) -> None:
        if not isinstance(self.delay, Delay):
            raise InputError(
                f"delay must be one of torcheq.delays, such as BPR(), not {self.delay!r}. "
                "Wrap a function or a module in delays.Custom."
            )
        for name in LINK_FIELDS:
            _require_links(name, getattr(self, name), self.num_links)
        if self.open_links is not None:
            self.__dict__["open_links"] = link_mask("open_links", self.open_links, self)
        if self._graph is None:
            self._check_topology()
            graph = Graph(*(getattr(self, name).clone() for name in _TOPOLOGY))
            object.__setattr__(self, "_graph", graph)
        _TurnPenalty.drop_if_empty(self)
        if self.turn_links is not None or "turn_penalty" in vars(self):
            self.__dict__.update(_listed_turns(self))

    def _check_topology(self) -> None:
        links, zones, nodes = self.num_links, self.num_zones, self.num_nodes
        for name, size in zip(_TOPOLOGY, (links, links, zones, nodes), strict=True):
            value = getattr(self, name)
            kind = torch.bool if name == "closed" else torch.int64
            if not isinstance(value, Tensor) or value.shape != (size,) or value.dtype != kind:
                raise InputError(f"{name} must be a {kind} tensor of shape [{size}].")
            if name != "closed" and ((value < 0) | (value >= nodes)).any():
                raise InputError(f"{name} must hold node indices from 0 to {nodes - 1}.")
        if len(self.zone_nodes.unique()) < zones:
            raise InputError("Two zones share a node. Give each zone a node of its own.")

    @classmethod
    def from_frame(cls, links: pd.DataFrame, zones: Sequence[Hashable], **options: Any) -> Network:
        """A network from a table of links. See the manual's page on formats for the options."""
        from ..io.networks.objects import network_from_frame

        return network_from_frame(links, zones, **options)

    @classmethod
    def from_networkx(cls, graph: Any, zones: Sequence[Hashable], **options: Any) -> Network:
        """A network from an OSMnx-style graph. See the manual's page on formats for the options."""
        from ..io.networks.objects import network_from_networkx

        return network_from_networkx(graph, zones, **options)

    @classmethod
    def from_edge_index(cls, edge_index: Tensor, zones: Any, **fields: Any) -> Network:
        """A network from tensors, in PyG's convention. Gradients reach the fields.

        Args:
            edge_index: the node that each link leaves and the node that it enters, ``[2, links]``.
            zones: their nodes' indices, a mask over the nodes, or a count of the first nodes.
            fields: ``free_flow_time``, ``capacity`` and any other field. Ids are by default the
                indices. ``num_nodes`` counts nodes without links too, and ``through_zones=False``
                closes the zones' nodes.
        """
        return network_from_edge_index(cls, edge_index, zones, **fields)

    @property
    def num_links(self) -> int:
        return len(self.link_ids)

    @property
    def num_nodes(self) -> int:
        return len(self.node_ids)

    @property
    def num_zones(self) -> int:
        return len(self.zone_ids)

    @property
    def device(self) -> torch.device:
        return self.free_flow_time.device

    @property
    def dtype(self) -> torch.dtype:
        return self.free_flow_time.dtype

    @property
    def _routing_graph(self) -> Graph:
        """The graph of a result's routes, which is the expanded one where there are turns."""
        return self._graph if self._turns is None else self._turns.graph

    @property
    def fixed_cost(self) -> Tensor:
        """The part of each link's cost that does not depend on flow: ∞ if it is closed."""

        def per_link(factor: float | Tensor) -> float | Tensor:
            # A 0-dim tensor may be on the host, as torch allows.
            return factor.to(self.toll.device)[..., None] if isinstance(factor, Tensor) else factor

        cost = per_link(self.toll_factor) * self.toll + per_link(self.distance_factor) * self.length
        return cost if self.open_links is None else cost.where(self.open_links, torch.inf)

    def replace(self, **fields: Any) -> Network:
        """A copy with some fields changed. A number given for a link field holds for every link.

        Where the links change, turns and a delay's features stay with the links that keep their ids
        and their nodes.
        """
        known = [name for name in self.__dataclass_fields__ if not name.startswith("_")]
        if unknown := [name for name in fields if name not in known]:
            raise InputError(f"A network has no field {some(unknown)}. It has {', '.join(known)}.")
        for name in fields.keys() & LINK_FIELDS:
            fields[name] = _by_link(name, fields[name], self)
        if fields.keys() <= {*LINK_FIELDS, *FACTORS}:  # as at each step of training
            for name in fields.keys() & LINK_FIELDS:
                _require_links(name, fields[name], self.num_links)
            return with_fields(self, **fields)
        if fields.keys() & _TURNS:
            fields |= _replaced_turns(self, fields)
        if fields.keys() & _TOPOLOGY:
            fields |= {"_graph": None, "_turns": None}
        if not fields.keys() & {"tail", "head", "coordinates"}:
            return dataclasses.replace(self, **fields)
        # The links or the nodes' places change. What is tied to them is carried over afterwards.
        turns = {name: fields[name] for name in _TURNS if name in fields}
        fields.update(turn_links=None, turn_penalty=None)  # the old ones may not fit the new links
        new = dataclasses.replace(self, **fields)
        if "delay" not in fields and self.delay._dims and fields.keys() & {"tail", "head"}:
            new = with_fields(new, delay=_delay_carried_over(self, new))
        return dataclasses.replace(new, **_carried_over(self, new) | turns)

    def to(self, *args: Any, **kwargs: Any) -> Network:
        """A copy on another device or in another dtype. It takes what ``Tensor.to`` takes.

        A field with a value beyond the range of the dtype keeps its own, with a warning.
        """
        like = self.free_flow_time.to(*args, **kwargs)
        if not like.is_floating_point():
            raise InputError(f"A network needs a floating-point dtype, not {like.dtype}.")
        moved: dict[str, Any] = {}
        for name in (*_TOPOLOGY, "turn_links", *self._dims):
            if not isinstance(value := vars(self).get(name), Tensor):
                continue
            if value.dtype == torch.bool or name not in self._dims:
                moved[name] = value.to(like.device)
            else:
                moved[name] = unharmed(name, value, value.to(*args, **kwargs))
        moved = {name: recallable(x, getattr(self, name)) for name, x in moved.items()}

        def features(found: Input) -> Tensor:
            name, value, _ = found
            if not value.is_floating_point():
                return recallable(value.to(like.device), value)
            return recallable(unharmed(name, value, value.to(*args, **kwargs)), value)

        if self.delay._dims:
            moved["delay"] = mapped(self.delay, features)
        return dataclasses.replace(self, **moved)

    def _snapshot(self) -> Network:
        """A copy that no later change to a tensor reaches. Gradients pass through it."""
        names = (*_TOPOLOGY, *self._dims, "turn_links", "coordinates")
        fields = {name: vars(self)[name] for name in names if name in vars(self)}
        snapshot, has_gradients = Snapshot(), torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
            return with_fields(self, **{name: snapshot(x) for name, x in fields.items()})

    def __copy__(self) -> Network:
        return with_fields(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Network:
        # The graphs never change, and are worth keeping for all that has been derived from them.
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return with_fields(self, **copy.deepcopy(public, memo))

    def __getstate__(self) -> dict[str, Any]:
        """The public fields, the features, and which turns have links of their own."""
        assert self._expanded is None, "only a user's own network is stored"
        fields = vars(mapped(self, lambda found: compact(found.tensor)))
        state = {name: value for name, value in fields.items() if not name.startswith("_")}
        state.setdefault("turn_penalty", None)
        state["features"] = dict(vars(self._features))
        if self._turns is not None:
            state["expansion"] = {x: getattr(self._turns, x) for x in ("free", "banned", "uniform")}
        return versioned(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = current_form("Network", state)
        features, expansion = Features(**fields.pop("features")), fields.pop("expansion", None)

        def values(name: str) -> Tensor:
            known = recalled(fields[name])  # on the meta device
            return (fields[name] if known is None else known).to("cpu", copy=True)

        topology, turns = [values(name) for name in _TOPOLOGY], None
        if expansion is not None:
            roads = Topology(**{k: x.numpy() for k, x in zip(_TOPOLOGY, topology, strict=True)})
            turns = Turns(roads, values("turn_links").numpy(), **expansion)
        private = {"_graph": Graph(*topology), "_turns": turns, "_expanded": None}
        self.__dict__.update({"open_links": None} | fields, **private, _features=features)
        _TurnPenalty.drop_if_empty(self)

    def __repr__(self) -> str:
        sizes = f"{self.num_zones:,} zones, {self.num_nodes:,} nodes, {self.num_links:,} links"
        turns = "" if self.turn_links is None else f", {len(self.turn_links):,} turns"
        return f"Network({sizes}{turns}, delay={self.delay!r})"


def require_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"The first argument must be a Network, not {type(network).__name__}. "
            "Check the order of the arguments; read_network reads one from a file."
        )


def link_values(name: str, value: object, network: Network) -> Tensor:
    """A user's number for every link, or values ``[..., links]``, as a tensor."""
    values = _by_link(name, value, network)
    _require_links(name, values, network.num_links)
    return values


def link_mask(name: str, value: object, network: Network) -> Tensor:
    """A user's mask ``[..., links]``, as a tensor."""
    mask = by_label(value, network.link_ids)
    if not isinstance(mask, Tensor):
        array = np.array(mask, dtype=object)
        if all(isinstance(entry, bool | np.bool_) for entry in array.flat):
            mask = torch.tensor(array.astype(bool), device=network.device)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise InputError(f"{name} must be a mask of True and False, such as capacity > 0.")
    _require_links(name, mask, network.num_links)
    return mask


def _by_link(name: str, value: object, network: Network) -> Tensor:
    values = as_floats(name, by_label(value, network.link_ids), like=network.free_flow_time)
    return values.repeat(network.num_links) if values.dim() == 0 else values


def _require_links(name: str, values: Tensor, num_links: int) -> None:
    if values.shape[-1:] != (num_links,):
        raise InputError(
            f"{name} has shape {list(values.shape)}, but the network has {num_links} links. Its "
            "last dimension must run over the links."
        )


def name_link(network: Network, link: int) -> str:
    """A link in the user's own labels, such as ``link 7 (31 -> 40)``, or the turn that it is."""
    if _is_turn_link(network, link):
        assert network._expanded is not None
        turns, roads = network._expanded
        place = link - roads.num_links
        return name_turn(network, turns.expansion.before[place], turns.expansion.after[place])
    tail = network.node_ids[int(network.tail[link])]
    head = network.node_ids[int(network.head[link])]
    return f"link {network.link_ids[link]} ({tail} -> {head})"


def name_turn(network: Network, before: int, after: int) -> str:
    names = ["its zone" if link == ZONE else name_link(network, link) for link in (before, after)]
    return f"the turn from {names[0]} to {names[1]}"


def link_faults(network: Network) -> Iterator[tuple[int, Message]]:
    """Every impossible value in a network, as a link and the rest of a sentence."""
    # One test of all the fields at once shows which of them need a closer look.
    fields = torch.stack([getattr(network, name) for name in LINK_FIELDS]).flatten(1)
    least, most = (dict(zip(LINK_FIELDS, x.tolist(), strict=True)) for x in fields.aminmax(dim=1))
    for name in LINK_FIELDS:
        if not 0 <= least[name] <= most[name] < torch.inf:
            yield from _field_faults(network, name)
    for bad, fault in network.delay._faults(network):
        for link in _flagged(bad):
            yield link, Message(fault, kind=fault)
    factors = [getattr(network, name) for name in FACTORS]
    has_no_subsidy = least["toll"] >= 0 and all(isinstance(x, float) and x >= 0 for x in factors)
    if has_no_subsidy and not user_code(network.delay):
        return
    cost = network.delay.time(network, torch.zeros_like(network.capacity)) + network.fixed_cost
    for link in _flagged((cost < 0) & (network.free_flow_time >= 0) & (network.length >= 0)):
        fault = (
            f"costs {cost[..., link].min().item():g} when empty. No toll may make a cost negative."
        )
        yield link, Message(fault, kind="negative cost")


def _field_faults(network: Network, name: str) -> Iterator[tuple[int, Message]]:
    values = getattr(network, name)
    need = "a finite number, 0 or more"
    if name == "toll":  # a subsidy is a negative toll
        bad, need = ~values.isfinite(), "a finite number"
    elif name == "capacity":  # a link that never fills has infinite capacity
        bad = ~(values >= 0)
    else:
        bad = ~values.isfinite() | (values < 0)
    for link in _flagged(bad):
        value = values[..., link].min().item()
        if _is_turn_link(network, link):
            fault = f"has the penalty {value:g}. It must be 0 or more, or ∞ for a ban."
        else:
            fault = f"has {name} {value:g}. It must be {need}."
        yield link, Message(fault, kind=f"bad {name}")


def _flagged(bad: Tensor) -> list[int]:
    return bad.nonzero()[:, -1].tolist()


def _is_turn_link(network: Network, link: int) -> bool:
    return network._expanded is not None and link >= network._expanded[1].num_links


def unharmed(name: str, value: Tensor, cast: Tensor) -> Tensor:
    """``cast``, unless it made ∞ or 0 of a number in ``value``: then that, on the new device."""
    if cast.dtype in (value.dtype, torch.float64):
        return cast
    trial = value.to(cast.dtype)
    try:
        if not ((trial.isinf() != value.isinf()) | ((trial == 0) != (value == 0))).any():
            return cast
    except RuntimeError:  # under vmap, and on the meta device, there are no values to read
        return cast
    warn(
        f"{name} has values beyond the range of {cast.dtype}, so it stays in {value.dtype}. "
        "Use a wider dtype, or other units.",
        stacklevel=3,
    )
    return value.to(cast.device)


def _replaced_turns(network: Network, given: dict[str, Any]) -> dict[str, Any]:
    """The fields for other turns, or for other penalties. A number holds for every turn."""
    fields: dict[str, Any] = {}
    links = given.get("turn_links", network.turn_links)
    if links is not network.turn_links:
        if links is not None and not isinstance(links, Tensor):
            numbers = as_floats("turn_links", links).to(network.device)
            links = numbers.long() if (numbers == numbers.long()).all() else numbers
        if links is not None and not links.numel():
            links = None
        fields = {"turn_links": links, "_turns": None}
    if given.get("turn_penalty") is not None:
        penalty = as_floats("turn_penalty", given["turn_penalty"], like=network.free_flow_time)
        count = 0 if links is None else links.numel() // 2
        fields["turn_penalty"] = penalty.repeat(count) if penalty.dim() == 0 else penalty
    elif links is None:
        fields["turn_penalty"] = None
    return fields


def _listed_turns(network: Network) -> dict[str, Any]:
    """Check a new network's turns, and give the fields that follow from them."""
    links, penalty = network.turn_links, network.turn_penalty
    if links is None:
        links = network.tail.new_empty(0, 2)
    if not isinstance(links, Tensor) or links.shape[1:] != (2,) or links.dtype != torch.int64:
        raise InputError(f"turn_links must be a {torch.int64} tensor of shape [turns, 2].")
    if not isinstance(penalty, Tensor) or penalty.shape[-1:] != (len(links),):
        raise InputError(
            f"turn_penalty has shape {list(np.shape(penalty))}, but turn_links lists "
            f"{len(links):,} turns. It must be a tensor whose last dimension runs over them."
        )
    if not len(links):
        return {"turn_links": None, "_turns": None}
    if network._turns is not None:  # the same turns were checked in the network that it came from
        return {}

    roads = Topology(*(as_array(getattr(network, name)) for name in Topology._fields))
    pairs, count = as_array(links), network.num_links
    if ((pairs < 0) | (pairs >= count)).any():
        raise InputError(f"turn_links must hold link indices from 0 to {count - 1}.")
    apart = pairs[roads.head[pairs[:, 0]] != roads.tail[pairs[:, 1]]]
    if len(apart):
        raise InputError(f"{name_turn(network, *apart[0])} cannot be made: the links do not meet.")
    keys, listings = np.unique(pairs[:, 0] * count + pairs[:, 1], return_counts=True)
    repeated = keys[listings > 1]
    if len(repeated):
        raise InputError(f"{name_turn(network, *divmod(repeated[0], count))} is listed twice.")
    return {"_turns": Turns.listed(roads, pairs, penalty)}


def _carried_over(old: Network, new: Network) -> dict[str, Any]:
    """The fields that give ``new`` the turns, names and shapes of the links that it has kept."""
    features = old._features
    by_link = (old.turn_links, features.names, features.points, features.columns)
    if all(values is None for values in by_link):
        return {"_features": _after_moves(features, old, new)}
    places = np.arange(new.num_links)
    if new.tail is not old.tail or new.head is not old.head:
        places = match_links(old, new).in_base
    fields: dict[str, Any] = {"_features": _after_moves(_taken(features, places), old, new)}
    if old.turn_links is not None:
        links = inverse(places, old.num_links)[as_array(old.turn_links)]
        kept = np.flatnonzero((links >= 0).all(1))
        fields["turn_links"] = torch.tensor(links[kept], device=old.device)
        fields["turn_penalty"] = old.turn_penalty[..., kept.tolist()]
    return fields


def _delay_carried_over(old: Network, new: Network) -> Delay:
    """The delay function of ``old``, with its features in the order of the links of ``new``."""
    places = match_links(old, new).in_base
    added = np.flatnonzero(places < 0)
    if len(added):
        raise InputError(
            f"{name_link(new, int(added[0]))} is new, so the custom delay has no features for it. "
            "Replace the delay too, by one with features for all the links."
        )
    return mapped(old.delay, lambda found: found.tensor[..., places.tolist(), :])


def _taken(features: Features, places: np.ndarray) -> Features:
    """The features of the links at these places. At -1 is a link that has none."""
    if features.names is not None:
        names = (*features.names, None)
        features = dataclasses.replace(features, names=tuple(names[k] for k in places.tolist()))
    if features.columns is not None:
        columns = np.pad(features.columns, ((0, 1), (0, 0)))
        features = dataclasses.replace(features, columns=columns[places])
    if features.points is None or features.first_point is None:
        return features
    counts = np.append(np.diff(features.first_point), 0)[places]
    first = np.append(0, counts.cumsum())
    rows = np.arange(first[-1]) + np.repeat(features.first_point[places] - first[:-1], counts)
    return dataclasses.replace(features, points=features.points[rows], first_point=first)


def _after_moves(features: Features, old: Network, new: Network) -> Features:
    """A link whose end has moved loses its shape. If all nodes have, their system is unknown."""
    if old.coordinates is None or new.coordinates is old.coordinates:
        return features
    before = dict(zip(old.node_ids, old.coordinates.tolist(), strict=True))
    was = np.array([before.get(node, [np.nan] * 2) for node in new.node_ids])
    now = np.full_like(was, np.nan) if new.coordinates is None else as_array(new.coordinates)
    known = ~np.isnan(was).any(1)
    moved = known & ~np.isclose(was, now, rtol=1e-7, atol=0).all(1)
    if moved.any() and (moved == known).all():
        return dataclasses.replace(features, points=None, first_point=None, crs=None)
    bent = moved[as_array(new.tail)] | moved[as_array(new.head)]
    shapes = _taken(features, np.where(bent, -1, np.arange(new.num_links)))
    return dataclasses.replace(features, points=shapes.points, first_point=shapes.first_point)

"""Plain facts about a result, as NumPy arrays and tables, for analyses, files and figures."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..day import Day, PurposeResult
from ..delays.akcelik import IN_AN_HOUR
from ..delays.delay import usable_capacity
from ..equilibrium import ClassResult, Equilibrium, solved_of, toll_of, unique_flows
from ..errors import InputError, Option, some
from ..network import Network
from ..numerics.inputs import as_floats, by_label
from ..numerics.pairs import entries, pairs_of

Result: TypeAlias = Equilibrium | Day

# By a network's unit of length: the names of vehicle-distance and of speed, and the factor to them.
_REPORTED_IN = {
    "m": ("vehicle_km", "speed_kmh", 1 / 1000),
    "km": ("vehicle_km", "speed_kmh", 1.0),
    "ft": ("vehicle_miles", "speed_mph", 1 / 5280),
    "mi": ("vehicle_miles", "speed_mph", 1.0),
    None: ("vehicle_distance", "speed", 1.0),
}

# A day, or one period.


def periods_of(result: Result) -> Mapping[str | None, Equilibrium]:
    """A day's periods by name, or any other result under None."""
    return dict(result.periods.items()) if isinstance(result, Day) else {None: result}


def first_period(result: Result) -> Equilibrium:
    return next(iter(periods_of(result).values()))


def class_names(result: Result) -> list[str]:
    return [*first_period(result).classes]


def by_period(result: Result, table: Callable[[Equilibrium], pd.DataFrame]) -> pd.DataFrame:
    """A result's table, or those of a day's periods after a column ``period``."""
    return stacked({name: table(period) for name, period in periods_of(result).items()}, "period")


def stacked(tables: Mapping[str | None, pd.DataFrame], column: str) -> pd.DataFrame:
    """One table, with their names in a first ``column`` if any has one. None is a blank."""
    named = {name or "": table for name, table in tables.items()}
    table = pd.concat(named, names=[column]).reset_index(level=0, drop=not any(named))
    return table.reset_index(drop=True)


# Sums and ratios. Those of a day are over its periods.


def _summed(parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = {}
    for part in parts:
        sums |= {name: sums.get(name, 0.0) + value for name, value in part.items()}
    return sums


def traffic_totals(result: Result, user_class: str | None = None) -> dict[str, float]:
    """The trips, and the total time, distance and toll, in one class's vehicles.

    Over all classes, time and distance are in passenger cars, but a vehicle pays its toll once.
    Time includes that of turns.
    """
    if isinstance(result, Day):
        return _summed(traffic_totals(period, user_class) for period in result.periods.values())
    part = part_of(result, user_class)
    flows = array(part.flows)
    totals = {
        "trips": float(array(entries(part, "demand")).sum()),
        "total_time": float(flows @ array(result.times)) + _turning_time(result, user_class),
        "total_distance": float(flows @ array(result.network.length)),
        "total_toll": float(flows @ array(toll_of(result, user_class))),
    }
    if user_class is None and result.classes:
        tolls = (traffic_totals(result, name)["total_toll"] for name in result.classes)
        totals["total_toll"] = sum(tolls)
    return totals


def travel(
    network: Network, distance: np.ndarray, time: np.ndarray, vehicles: np.ndarray | float = 1.0
) -> dict[str, np.ndarray]:
    """Speed, vehicle-distance and vehicle-time, under names that give their units.

    A name without a unit is in the network's own, which its file did not state. A network without
    lengths has only the time.
    """
    features = network._features
    distance_name, speed_name, factor = _REPORTED_IN[features.length_unit]
    time_name = "vehicle_hours" if features.time_unit else "vehicle_time"
    hours = time / IN_AN_HOUR[features.time_unit or "h"]
    if not network.length.any():
        return {time_name: vehicles * hours}
    if not (features.length_unit and features.time_unit):
        speeds = {"speed": distance / np.where(time > 0, time, np.nan)}
    else:
        speeds = {speed_name: factor * distance / np.where(time > 0, hours, np.nan)}
    return speeds | {distance_name: vehicles * factor * distance, time_name: vehicles * hours}


def travel_totals(result: Result, user_class: str | None = None) -> dict[str, float]:
    """:func:`travel` over all links and turns, for one class or for all vehicles."""
    names = class_names(result) if user_class is None and class_names(result) else [user_class]
    totals = [traffic_totals(result, name) for name in names]
    distance = np.sum([of_class["total_distance"] for of_class in totals])
    time = np.sum([of_class["total_time"] for of_class in totals])
    return {name: float(value) for name, value in travel(result.network, distance, time).items()}


def vehicles_of(result: Result, user_class: str | None) -> Tensor:
    """What a count of one class, or of all traffic, would see on each link."""
    if user_class is None:
        return result.vehicles
    return torch.stack([part_of(x, user_class).flows for x in periods_of(result).values()]).sum(0)


def link_times(result: Result) -> np.ndarray:
    """Each link's time. For a day it is the mean over its vehicles, or else over the periods."""
    if isinstance(result, Equilibrium):
        return array(result.times)
    times = np.array([array(period.times) for period in result.periods.values()])
    vehicles = np.array([array(period.vehicles) for period in result.periods.values()])
    return np.average(times, 0, np.where(vehicles.sum(0) > 0, vehicles, 1.0))


def total_cost(result: Result, user_class: str | None = None) -> float:
    """Σ flow × cost over the links and turns, in one class's vehicles or in those of all."""
    if isinstance(result, Day):
        return sum(total_cost(period, user_class) for period in result.periods.values())
    if user_class is None and result.classes:
        return sum(total_cost(result, name) for name in result.classes)
    part = part_of(result, user_class)
    on_links = array(part.flows) @ np.nan_to_num(array(part.costs), posinf=0.0)
    return float(on_links) + _turning_time(result, user_class)


def _turning_time(result: Equilibrium, user_class: str | None) -> float:
    """Σ flow × penalty over the turns, in one class's vehicles or in everyone's passenger cars."""
    if result.network.turn_links is None:
        return 0.0
    solved = solved_of(result)
    cars = solved.point.flows[0]
    if user_class is None:
        flows = cars.sum(0)
    else:
        number = [*result.classes].index(user_class)
        if result._solver_flows is not None:  # the solver's split among the classes is arbitrary
            cars = unique_flows(result).detach()
        flows = cars[number] / solved.problem.classes[number].pce
    return float(flows[solved.num_roads :] @ solved.times[0, solved.num_roads :])


def mode_totals(part: Result | ClassResult | PurposeResult) -> dict[str, float]:
    """The trips by each mode but the road. Those of a day or a purpose are persons."""
    if isinstance(part, Day):
        return _summed(map(mode_totals, part.purposes.values()))
    return {name: float(array(trips).sum()) for name, trips in part.modes.items()}


def volume_capacity(result: Result) -> Tensor:
    """Flow, with the background, over capacity: for a day, in each link's fullest period.

    It is 0 on a link that has no capacity.
    """
    if isinstance(result, Day):
        return torch.stack([*map(volume_capacity, result.periods.values())]).amax(0)
    return (result.flows + result.network.background) / usable_capacity(result.network)


def geh(flows: np.ndarray, counts: np.ndarray, daily: bool = False) -> np.ndarray:
    """The GEH statistic, |flow − count| / √(their mean). For hourly flows, below 5 is good."""
    if daily:
        return np.full_like(flows, np.nan)
    return abs(flows - counts) / np.sqrt(np.maximum((flows + counts) / 2, 1e-300))


# Links in the user's own labels.


def label_links(network: Network) -> pd.DataFrame:
    """Each link's id, those of its two nodes, and its road's name if the network has any."""
    names = network._features.names
    table = pd.DataFrame(
        {
            "link_id": list(network.link_ids),
            "from_node": [network.node_ids[node] for node in network.tail.tolist()],
            "to_node": [network.node_ids[node] for node in network.head.tolist()],
        }
    )
    return table.assign(name=pd.Series(names, dtype=object)) if names and any(names) else table


def link_attributes(network: Network) -> pd.DataFrame:
    """What the input says of each link: its type and name, if it has them, and its main fields."""
    labels = {"link_type": network.link_type, "name": network._features.names}
    fields = ("length", "capacity", "free_flow_time", "toll")
    columns = {name: list(values) for name, values in labels.items() if values is not None}
    return pd.DataFrame(columns | {name: array(getattr(network, name)) for name in fields})


def kept_column(network: Network, name: str) -> Tensor:
    """A column ``[links]`` that was kept from the network's file."""
    features = network._features
    if features.columns is None or name not in features.column_names:
        advice = Option("keep", [name])
        raise InputError(f"The network has no column {name!r}. Read it with ", advice, ".")
    return network.toll.new_tensor(features.columns[:, features.column_names.index(name)])


def name_of_set(ids: Sequence[Hashable]) -> Hashable:
    """One link's id, or several as ``A+B``."""
    return ids[0] if len(ids) == 1 else "+".join(map(str, ids)) or None


def road_types(labels: Sequence[Hashable]) -> tuple[np.ndarray, list[str]]:
    """Each link's type as a place in a sorted list of the types' names, and that list."""
    texts = ["none" if pd.isna(label) is True else str(label) for label in labels]
    # Padded with zeros, whole numbers sort by their value.
    names = sorted(set(texts), key=lambda text: text.zfill(20) if text.isdecimal() else text)
    return pd.Index(names).get_indexer(texts), names


# The arguments of an analysis.


def require_single(result: object, *, or_day: bool = False) -> None:
    """Refuse anything but one whole, solved scenario of one period, or of a day if that will do."""
    if isinstance(result, Day):
        if not or_day:
            name = next(iter(result.periods))
            raise InputError(f"This takes one period of a day, such as day.periods[{name!r}].")
        result = first_period(result)
    if not isinstance(result, Equilibrium):
        raise InputError(
            f"This needs an Equilibrium, not {type(result).__name__}. "
            "load_result reads one from a folder."
        )
    if result.flows.dim() > 1:
        raise InputError(
            f"This result is a batch of shape {list(result.flows.shape[:-1])}, but tables, files "
            "and figures describe one scenario. Pick one with result[i]."
        )
    if result.history.empty:
        raise InputError(f"This sample of a batch was not solved: {result.failures[()]}")
    if is_sharded(result):
        raise InputError(
            "This result is sharded: it holds the trips of one rank's origins, but tables, files "
            "and figures describe them all. Use its tensors, or solve without shard."
        )


def is_sharded(result: Equilibrium) -> bool:
    """Whether a result's matrices have the rows of only one rank's origins."""
    return not pairs_of(result).listed and result.demand.shape[-2] != result.network.num_zones


def part_of(result: Equilibrium, user_class: str | None) -> Equilibrium | ClassResult:
    """One class's flows, costs, demand and skims, or the whole result's."""
    if user_class is None:
        return result
    if user_class not in result.classes:
        known = f"The classes are {some([*result.classes])}." if result.classes else "It has none."
        raise InputError(f"The result has no user class {user_class!r}. {known}")
    return result.classes[user_class]


def place_of(label: object, ids: Sequence[Hashable], kind: str) -> int:
    """The place of an id among those of the network's links or zones, which is its ``kind``."""
    if label not in ids:
        known = some([*map(repr, ids[:5])], len(ids))
        raise InputError(f"The network has no {kind} with the id {label!r}. Its ids are {known}.")
    return ids.index(label)


def shaped_like(name: str, value: Tensor, like: Tensor, ids: Sequence[Hashable]) -> Tensor:
    """An argument as a tensor of the shape of ``like``. Labels put it in the order of ``ids``."""
    tensor = as_floats(name, by_label(value, ids))
    if tensor.shape != like.shape:
        raise InputError(f"{name} must have shape {list(like.shape)}, not {list(tensor.shape)}.")
    return tensor


def array(tensor: Tensor) -> np.ndarray:
    """The values in float64 on the host. They may share the tensor's memory."""
    return tensor.detach().cpu().double().numpy()


def alike(first: ArrayLike | Tensor, second: ArrayLike | Tensor) -> np.ndarray:
    """Whether numbers are the same, but for the rounding of a file or of float32."""
    return np.isclose(first, second, rtol=1e-6, atol=1e-12)

"""``result.npz``: a whole result as plain arrays and one JSON header, and the way back.

The arrays are named ``group/field``:

    network, features, turns    the network, its links' shapes, and its listed turns
    delay                       the features of its custom delays
    result, class0, …           the fields of the result, and of each class
    pairs                       for sparse trips, those at which each ``listed_`` field is held
    modes0, modes1, …           the trips by other modes, of all classes and then of each
    model0, …                   each class's demand model; ``model0.model`` is one within it
    history                     the history's columns
    routes, closed, held_costs  the rest of a ``Remainder``

A day has these groups, and a header of its own:

    period0, …                  each period, as a whole result
    day, purpose0, …            the fields of the day, and of each purpose
    model0, …                   each purpose's demand model

The header has everything that is no array. Format 1 had no demand models, surplus, modes or turns.
Format 2 had no days, ``open_links``, features of delays, tolls and link costs by class, or pairs.
"""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import delays
from ..day import Day, PurposeResult, models_of, solved_day, with_models
from ..delays.custom import user_code
from ..equilibrium import ClassResult, Equilibrium, solved_of, unique_flows, with_solutions
from ..errors import InputError
from ..network import FACTORS, LINK_FIELDS, Network
from ..network.network import Features
from ..numerics.pairs import Listed, PairList, entries, pairs_of
from ..problem import LINK_TERMS
from ..routing.skim import ListedSkims
from ..solving.memory import LOADING, refuse_above
from ..solving.pivots import LOADED_FROM
from ..stored import Description, Remainder, remainder_of
from .writers import plain

ARCHIVE = "result.npz"
FORMAT = 3

Arrays = dict[str, np.ndarray]

_NETWORK = ("tail", "head", "zone_nodes", "closed", *LINK_FIELDS, "open_links", "coordinates")
_SCALES = (*FACTORS, "demand_multiplier")
_LABELS = ("node_ids", "zone_ids", "link_ids", "link_type")
_SHAPES = ("points", "first_point", "columns")
_RESULT = ("flows", "times", "costs", "demand", "skims", "total_time", "objective", "surplus")
_CLASS = ("flows", "costs", "demand", "skims", "pce", "surplus", *LINK_TERMS)
_PURPOSE = ("demand", "skims", "surplus", "occupancy", "mode_gamma")
_BY_NAME = ("outward", "returning", "modes", "mode_costs")  # the fields of a purpose that are dicts
_NUMBERS = ("gap", "residual", "converged", "iterations", "seconds", "dropped")


def write_archive(result: Equilibrium | Day, routes: bool, file: BinaryIO) -> None:
    """Write one result or one day, with or without its ``routes``."""
    arrays = _of_day(result, routes) if isinstance(result, Day) else _of_result(result, routes)
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def _of_day(day: Day, routes: bool) -> Arrays:
    arrays = _arrays("day", day, ("objective", "gap", "dropped"))
    for k, period in enumerate(day.periods.values()):
        arrays |= {f"period{k}/{name}": x for name, x in _of_result(period, routes).items()}
    purposes = []
    for k, (part, model) in enumerate(
        zip(day.purposes.values(), models_of(solved_day(day)), strict=True)
    ):
        arrays |= _arrays(f"purpose{k}", part, _PURPOSE)
        keys = {}
        for field in _BY_NAME:
            by_name = getattr(part, field)
            keys[field] = list(by_name)
            for place, values in enumerate(by_name.values()):
                arrays[f"purpose{k}.{field}/{place}"] = values.numpy(force=True)
        model = model and _without_tensors(model, f"model{k}", arrays)
        purposes.append({"class": part.user_class, "model": model, **keys})
    header = {
        "format": FORMAT,
        "periods": list(day.periods),
        "purposes": dict(zip(day.purposes, purposes, strict=True)),
        "zone_ids": day.network.zone_ids,
    }
    return _with_header(header, arrays)


def _of_result(result: Equilibrium, routes: bool) -> Arrays:
    network = result.network
    remainder = remainder_of(solved_of(result), routes)
    parts: list[Equilibrium | ClassResult] = [result, *result.classes.values()]

    arrays = _arrays("network", network, (*_NETWORK, *_SCALES))
    arrays |= _arrays("features", network._features, _SHAPES)
    arrays |= _arrays("result", result, (*_RESULT, *_NUMBERS))
    for number, part in enumerate(result.classes.values()):
        arrays |= _arrays(f"class{number}", part, _CLASS)
    for number, shown in enumerate(parts):
        by_mode = enumerate(shown.modes.values())
        arrays |= {f"modes{number}/{k}": trips.numpy(force=True) for k, trips in by_mode}
    arrays |= _turn_arrays(result, remainder)
    if isinstance(pairs := solved_of(result).problem.pairs, PairList):
        arrays["pairs"] = pairs.keys
    if not result.classes and remainder["closed"].any():
        arrays["closed"] = remainder["closed"].numpy()
    for k, held_costs in enumerate(remainder["held_costs"]):
        if held_costs is not None:
            arrays[f"held_costs/{k}"] = held_costs.numpy()
    arrays |= {f"history/{name}": column.to_numpy() for name, column in result.history.items()}
    arrays |= {f"routes/{name}": values for name, values in (remainder["routes"] or {}).items()}

    models = enumerate(remainder["models"])
    header = {
        "format": FORMAT,
        "method": result.method,
        "settings": result.settings,
        "failure": result.failures.get(()),
        "classes": list(result.classes),
        "models": [model and _without_tensors(model, f"model{k}", arrays) for k, model in models],
        "modes": [list(shown.modes) for shown in parts],
        "delay": _described_delay(network.delay, arrays),
        "allowed_uses": [x if x is None else sorted(x) for x in network.allowed_uses or ()],
        "features": {k: x for k, x in vars(network._features).items() if k not in _SHAPES},
        **{name: getattr(network, name) for name in _LABELS},
    }
    return _with_header(header, arrays)


def _with_header(header: Mapping[str, Any], arrays: Arrays) -> Arrays:
    return {"header": np.frombuffer(json.dumps(plain(header)).encode(), np.uint8)} | arrays


def load_result(folder: str | PathLike[str]) -> Equilibrium | Day:
    """A result or a day that its ``save`` or the command line wrote, with its network.

    It is on the CPU and carries no gradients. It can be compared, drawn and used as ``start``.
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"Expected the path of a folder, not {type(folder).__name__}.")
    path = archive_in(Path(folder))
    if not path.is_file():
        raise InputError(f"{folder} holds no saved result: there is no {path}.")
    refuse_above(LOADING * path.stat().st_size, f"To load {path} takes about")
    try:
        reader = _Reader(_read_arrays(path))
        result = reader.day() if "periods" in reader.header else reader.result()
    except Exception as error:  # whatever a damaged file makes zipfile, NumPy or torch raise
        cause = error if isinstance(error, InputError | OSError) else f"it is damaged ({error!r})"
        raise InputError(f"{path} cannot be loaded: {str(cause).rstrip('.')}.") from error
    for loaded in (result, *getattr(result, "periods", {}).values()):
        LOADED_FROM[loaded] = path.absolute()
    return result


def archive_in(path: Path) -> Path:
    """A saved result may be named by its folder or by its archive."""
    return path / ARCHIVE if path.is_dir() or path.suffix != ".npz" else path


def saved_zones(path: Path) -> tuple[Any, ...]:
    """The ids of a saved result's zones, with or without trips. Only the header is read."""
    with np.load(path, allow_pickle=False) as archive:
        if archive.zip.getinfo("header.npy").file_size > path.stat().st_size:
            raise ValueError("it is compressed")
        return _label(json.loads(archive["header"].tobytes())["zone_ids"])


def _arrays(group: str, owner: object, names: tuple[str, ...]) -> Arrays:
    values = {}
    for name in names:
        if not isinstance(held := vars(owner).get(name), Listed):
            values[name] = getattr(owner, name)
            continue
        values[f"listed_{name}"] = held.values[0]
        if isinstance(held, ListedSkims):
            values["choice_costs"] = held.costs
    return {
        f"{group}/{name}": x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)
        for name, x in values.items()
        if x is not None
    }


def _turn_arrays(result: Equilibrium, remainder: Remainder) -> Arrays:
    """The listed turns, how they were expanded, and the flows on the turn links.

    The flows are all classes' in passenger cars, and then each named class's in its vehicles.
    """
    network = result.network
    if network._turns is None:
        return {}
    cars = remainder["turn_flows"]
    if result._solver_flows is not None:  # they must go with the class flows that are saved
        cars = unique_flows(result).detach()[:, network.num_links :]
    rows = [cars.sum(0)]
    rows += [cars[k] / part.pce.item() for k, part in enumerate(result.classes.values())]
    arrays = _arrays("turns", network._turns, ("links", "free", "banned", "uniform"))
    arrays["turns/penalty"] = network.turn_penalty.numpy(force=True)
    arrays["turns/flows"] = torch.stack(rows).to(result.flows.dtype).numpy()
    return arrays


def _without_tensors(model: Description, group: str, arrays: Arrays) -> dict[str, Any]:
    """A demand model's plain fields. Its tensors are added to the ``arrays``."""
    fields = {}
    for name, value in model.items():
        if isinstance(value, Tensor):
            arrays[f"{group}/{name}"] = value.numpy(force=True)
        elif isinstance(value, dict):
            fields[name] = _without_tensors(value, f"{group}.{name}", arrays)
        else:
            fields[name] = value
    return fields


def _described_delay(delay: delays.Delay, arrays: Arrays) -> dict[str, Any]:
    """A delay function's plain fields. Its features are added to the ``arrays``."""
    if isinstance(delay, delays.ByType):
        by_type = [(kind, _described_delay(part, arrays)) for kind, part in delay.delays.items()]
        default = _described_delay(delay.default, arrays)
        return {"name": "ByType", "delays": by_type, "default": default}
    if isinstance(delay, delays.Custom) and delay.features is not None:
        name = f"delay/{len(arrays)}"
        arrays[name] = delay.features.numpy(force=True)
        return {"name": "Custom", "features": name}
    if user_code(delay):
        return {"name": "Custom"}
    assert dataclasses.is_dataclass(delay)  # as every built-in one is
    return {"name": type(delay).__name__, **dataclasses.asdict(delay)}


def _read_arrays(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        # We never compress, so what we read is no larger than the file.
        if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
            raise InputError("it is compressed, so torcheq did not write it")
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


class _Reader:
    """Makes a result of arrays that may be damaged."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self.header = json.loads(self.arrays["header"].tobytes())
        if self.header["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"it has format {self.header['format']}, and this torcheq reads up to {FORMAT}. "
                "Upgrade torcheq"
            )

    def result(self) -> Equilibrium:
        header, network = self.header, self._network()
        classes = {
            name: ClassResult(**self._part(f"class{k}", network), modes=self._modes(1 + k))
            for k, name in enumerate(header["classes"])
        }
        result = Equilibrium(
            **self._part("result", network),
            network=network,
            method=header["method"],
            settings=header["settings"],
            failures={(): header["failure"]} if header.get("failure") else {},
            history=pd.DataFrame(self._group("history")),
            classes=classes,
            modes=self._modes(0),
        )
        _check_shapes(result)
        return with_solutions(result, [self._remainder(result)])

    def day(self) -> Day:
        names = enumerate(self.header["periods"])
        periods = {name: _Reader(self._group(f"period{k}")).result() for k, name in names}
        pairs = (len(self.header["zone_ids"]),) * 2
        purposes, models = {}, []
        for k, (name, stored) in enumerate(self.header["purposes"].items()):
            fields = self._fields(f"purpose{k}")
            for field in _BY_NAME:
                values = self._fields(f"purpose{k}.{field}")
                fields[field] = {key: values[str(place)] for place, key in enumerate(stored[field])}
            purposes[name] = part = PurposeResult(**fields, user_class=stored["class"])
            if any(x.shape != pairs for x in (part.demand, part.skims, *part.modes.values())):
                raise InputError("its arrays do not fit its network")
            models.append(stored["model"] and self._model(stored["model"], f"model{k}"))
        return with_models(Day(periods=periods, purposes=purposes, **self._fields("day")), [models])

    def _group(self, group: str) -> Arrays:
        prefix = f"{group}/"
        return {k.removeprefix(prefix): x for k, x in self.arrays.items() if k.startswith(prefix)}

    def _fields(self, group: str) -> dict[str, Any]:
        return {
            name: values.item() if name in (*_NUMBERS, *_SCALES) else torch.from_numpy(values)
            for name, values in self._group(group).items()
        }

    def _part(self, group: str, network: Network) -> dict[str, Any]:
        """The fields of a result or of a class, whose matrices may be listed."""
        fields = self._fields(group)
        if "listed_demand" in fields:
            pairs, graph = PairList(network.num_zones, self.arrays["pairs"]), network._routing_graph
            demand, skims = (fields.pop(f"listed_{name}")[None] for name in ("demand", "skims"))
            costs = fields.pop("choice_costs")
            if not pairs.is_sound or costs.shape != (graph.num_links,):
                raise InputError("its pairs do not fit its network")
            fields |= {"demand": Listed(demand, pairs)}
            fields |= {"skims": ListedSkims(skims, pairs, costs, graph)}
        return fields

    def _modes(self, number: int) -> dict[str, Tensor]:
        names = self.header["modes"][number] if self.header.get("modes") else []
        return {x: torch.from_numpy(self.arrays[f"modes{number}/{k}"]) for k, x in enumerate(names)}

    def _network(self) -> Network:
        header = self.header
        uses = tuple(x if x is None else frozenset(x) for x in header["allowed_uses"])
        described = header.get("features", {}).items()
        features: dict[str, Any] = {name: _label(value) for name, value in described}
        features |= self._group("features")
        network = Network(
            **self._fields("network"),
            **{name: _label(header[name]) for name in _LABELS},
            allowed_uses=uses or None,
            delay=_delay(header["delay"], self.arrays),
            _features=Features(**features),
        )
        turns = self._group("turns")
        if not turns:
            return network
        links, penalty = torch.from_numpy(turns["links"]), torch.from_numpy(turns["penalty"])
        network = network.replace(turn_links=links, turn_penalty=penalty)
        assert network._turns is not None
        masks = {name: turns[name] & getattr(network._turns, name) for name in ("free", "banned")}
        expansion = dataclasses.replace(network._turns, **masks, uniform=bool(turns["uniform"]))
        return dataclasses.replace(network, _turns=expansion)

    def _remainder(self, result: Equilibrium) -> Remainder:
        models = enumerate(self.header.get("models", ()))
        remainder = Remainder(
            models=[model and self._model(model, f"model{k}") for k, model in models],
            routes=self._group("routes"),
        )
        if held := self._group("held_costs"):
            remainder["held_costs"] = [torch.from_numpy(held[str(k)]) for k in range(len(held))]
        if "closed" in self.arrays:
            remainder["closed"] = torch.from_numpy(self.arrays["closed"])
        if (turns := result.network._turns) is not None:
            flows = torch.from_numpy(self.arrays["turns/flows"]).double()
            if flows.shape != (1 + len(result.classes), len(turns.expansion.turn)):
                raise InputError("its turns do not fit its network")
            by_class = [flows[k] * x.pce for k, x in enumerate(result.classes.values(), 1)]
            remainder["turn_flows"] = torch.stack(by_class) if by_class else flows
        return remainder

    def _model(self, fields: Mapping[str, Any], group: str) -> Description:
        model: Description = {name: torch.from_numpy(x) for name, x in self._group(group).items()}
        for name, value in fields.items():
            is_model = isinstance(value, dict)
            model[name] = self._model(value, f"{group}.{name}") if is_model else _label(value)
        return model


def _check_shapes(result: Equilibrium) -> None:
    links, zones = (result.network.num_links,), result.network.num_zones
    parts: list[Equilibrium | ClassResult] = [result, *result.classes.values()]
    for part in parts:
        by_link = [part.flows, part.costs, result.times]
        by_pair = [entries(part, "demand"), entries(part, "skims"), *part.modes.values()]
        pairs = pairs_of(part).shape(zones, zones)
        if any(x.shape != links for x in by_link) or any(x.shape != pairs for x in by_pair):
            raise InputError("its arrays do not fit its network")


def _label(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _delay(description: Mapping[str, Any], arrays: Arrays) -> delays.Delay:
    fields = dict(description)
    name = fields.pop("name")
    if name == "ByType":
        by_type = {_label(kind): _delay(part, arrays) for kind, part in fields["delays"]}
        return delays.ByType(by_type, _delay(fields["default"], arrays))
    if name == "Custom":
        features = torch.from_numpy(arrays[fields["features"]]) if "features" in fields else None
        return delays.Custom(_not_saved, features=features)
    if name not in delays.__all__:
        raise InputError(f"its delay function {name!r} is not known")
    return getattr(delays, name)(**fields)


def _not_saved(*_: Tensor) -> Tensor:
    raise InputError(
        "This network was loaded from a saved result, and its custom delay function is code, "
        "which is not saved. Give it back with network.replace(delay=...)."
    )

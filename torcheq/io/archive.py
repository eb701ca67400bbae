"""``result.npz``: a whole result as plain arrays and one JSON header, and the way back."""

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
from ..compat.problems import problem_of
from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError
from ..network import FACTORS, LINK_FIELDS, Network
from ..network.network import Features
from ..routing.device_store import host_routes
from ..routing.host_store import RouteSet
from .archived_models import restored, stored
from .archived_turns import turn_arrays, turn_fields
from .writers import plain

ARCHIVE = "result.npz"
VERSION = 2  # 1 had no demand models, surplus or modes

_NETWORK = ("tail", "head", "zone_nodes", "closed", *LINK_FIELDS, "coordinates")
_SCALES = (*FACTORS, "demand_multiplier")
_LABELS = ("node_ids", "zone_ids", "link_ids", "link_type")
_SHAPES = ("points", "first_point")
_RESULT = ("flows", "times", "costs", "demand", "skims", "total_time", "objective", "surplus")
_CLASS = ("flows", "costs", "demand", "skims", "pce", "surplus")
_NUMBERS = ("gap", "residual", "converged", "iterations", "seconds", "dropped")
_DELAYS = {
    kind.__name__: kind
    for kind in (delays.BPR, delays.Conical, delays.Akcelik, delays.HardCapacity)
}


def write_archive(result: Equilibrium, routes: bool, file: BinaryIO) -> None:
    network = result.network
    parts: list[Equilibrium | ClassResult] = [result, *result.classes.values()]
    models, model_arrays = stored(result._problem.models if result._problem else ())
    header = {
        "format": VERSION,
        "method": result.method,
        "settings": result.settings,
        "failure": result.failures.get(()),
        "classes": [*result.classes],
        "models": models,
        "modes": [[*part.modes] for part in parts],
        "delay": _describe(network.delay),
        "allowed_uses": [u if u is None else sorted(u) for u in network.allowed_uses or ()],
        "features": {k: x for k, x in vars(network._features).items() if k not in _SHAPES},
        **{name: getattr(network, name) for name in _LABELS},
    }
    arrays = {"header": np.frombuffer(json.dumps(plain(header)).encode(), np.uint8)}
    arrays |= _arrays("network", network, (*_NETWORK, *_SCALES))
    arrays |= _arrays("features", network._features, _SHAPES)
    arrays |= _arrays("result", result, (*_RESULT, *_NUMBERS))
    for number, part in enumerate(parts[1:]):
        arrays |= _arrays(f"class{number}", part, _CLASS)
    for number, part in enumerate(parts):
        each = enumerate(part.modes.values())
        arrays |= {f"modes{number}/{k}": x.numpy(force=True) for k, x in each}
    arrays |= model_arrays | turn_arrays(result)
    if result._problem and not result.classes:  # a named class's costs show its closed links
        closed = result._problem.classes[0].fixed_cost[: network.num_links].isinf()
        arrays |= {"closed": closed.numpy(force=True)} if closed.any() else {}
    arrays |= {f"history/{name}": column.to_numpy() for name, column in result.history.items()}
    if routes and (kept := host_routes(result._state)):
        arrays |= {f"routes/{name}": x for name, x in kept.to_arrays().items()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def load_result(folder: str | PathLike[str]) -> Equilibrium:
    """A result that :meth:`Equilibrium.save` or the command line wrote, with its network.

    It is on the CPU and carries no gradients. It can be compared, drawn and used as ``start``.
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"Expected the path of a folder, not {type(folder).__name__}.")
    path = Path(folder) if Path(folder).suffix == ".npz" else Path(folder, ARCHIVE)
    if not path.is_file():
        raise InputError(f"{folder} holds no saved result: there is no {path}.")
    try:
        arrays = _read(path)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] not in range(1, VERSION + 1):
            raise InputError(
                f"it has format {header['format']}, and this torcheq reads up to {VERSION}. "
                "Upgrade torcheq"
            )
        return _result(header, arrays)
    except Exception as error:  # whatever a damaged file makes zipfile, NumPy or torch raise
        cause = error if isinstance(error, InputError | OSError) else f"it is damaged ({error!r})"
        raise InputError(f"{path} cannot be loaded: {str(cause).rstrip('.')}.") from error


def _arrays(group: str, owner: object, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    values = {name: getattr(owner, name) for name in names}
    return {
        f"{group}/{name}": x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)
        for name, x in values.items()
        if x is not None
    }


def saved_zones(path: Path) -> tuple[Any, ...]:
    """The ids of a saved result's zones, with or without trips. Only the header is read."""
    with np.load(path, allow_pickle=False) as archive:
        if archive.zip.getinfo("header.npy").file_size > path.stat().st_size:
            raise ValueError("it is compressed")
        return _label(json.loads(archive["header"].tobytes())["zone_ids"])


def _read(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        # We never compress, so what we read is no larger than the file.
        if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
            raise InputError("it is compressed, so torcheq did not write it")
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def _result(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Equilibrium:
    def group(name: str) -> dict[str, np.ndarray]:
        return {k.partition("/")[2]: x for k, x in arrays.items() if k.startswith(f"{name}/")}

    def tensors(name: str) -> dict[str, Any]:
        plain_numbers = (*_NUMBERS, *_SCALES)
        return {
            key: x.item() if key in plain_numbers else torch.from_numpy(x)
            for key, x in group(name).items()
        }

    uses = tuple(u if u is None else frozenset(u) for u in header["allowed_uses"])
    features: Any = {name: _label(x) for name, x in header.get("features", {}).items()}
    network = Network(
        **tensors("network"),
        **{name: _label(header[name]) for name in _LABELS},
        allowed_uses=uses or None,
        delay=_delay(header["delay"]),
        _features=Features(**features | group("features")),
    )
    modes = [
        {name: torch.from_numpy(arrays[f"modes{number}/{k}"]) for k, name in enumerate(names)}
        for number, names in enumerate(header.get("modes") or [[]] * (1 + len(header["classes"])))
    ]
    classes = {
        name: ClassResult(**tensors(f"class{number}"), modes=modes[1 + number])
        for number, name in enumerate(header["classes"])
    }
    routes, turns = group("routes"), turn_fields(network, group("turns"), len(classes))
    result = Equilibrium(
        **tensors("result"),
        **turns,
        method=header["method"],
        settings=header["settings"],
        failures={(): header["failure"]} if header.get("failure") else {},
        history=pd.DataFrame(group("history")),
        classes=classes,
        modes=modes[0],
        _state=RouteSet.from_arrays(routes, turns["network"]._routing_graph) if routes else None,
    )
    _check_shapes(result)
    models = restored(header.get("models", ()), arrays, network.num_zones)
    if not any(models) and "closed" not in arrays:
        return result
    problem = problem_of(result, models)
    if "closed" in arrays:
        (own,), closed = problem.classes, torch.from_numpy(arrays["closed"])
        own = dataclasses.replace(own, fixed_cost=own.fixed_cost.masked_fill(closed, torch.inf))
        problem = dataclasses.replace(problem, classes=(own,))
    return dataclasses.replace(result, _problem=problem)


def _check_shapes(result: Equilibrium) -> None:
    links, pairs = (result.network.num_links,), (result.network.num_zones,) * 2
    parts: list[Equilibrium | ClassResult] = [result, *result.classes.values()]
    for part in parts:
        shapes = [x.shape for x in (part.flows, part.costs, result.times, part.demand, part.skims)]
        others = {x.shape for x in part.modes.values()}
        if shapes != [links, links, links, pairs, pairs] or others - {pairs}:
            raise InputError("its arrays do not fit its network")


def _label(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _describe(delay: Any) -> dict[str, Any]:
    if isinstance(delay, delays.ByType):
        pairs = [(kind, _describe(own)) for kind, own in delay.delays.items()]
        return {"name": "ByType", "delays": pairs, "default": _describe(delay.default)}
    if type(delay) in _DELAYS.values():
        return {"name": type(delay).__name__, **dataclasses.asdict(delay)}
    return {"name": "Custom"}


def _delay(description: dict[str, Any]) -> delays.Delay:
    fields = dict(description)
    name = fields.pop("name")
    if name == "ByType":
        by_type = {_label(kind): _delay(own) for kind, own in fields["delays"]}
        return delays.ByType(by_type, _delay(fields["default"]))
    return delays.Custom(_not_saved) if name == "Custom" else _DELAYS[name](**fields)


def _not_saved(ratio: Tensor) -> Tensor:
    raise InputError(
        "This network was loaded from a saved result, and its custom delay function is code, "
        "which is not saved. Give it back with network.replace(delay=...)."
    )

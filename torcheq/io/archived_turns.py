"""A result's turns in ``result.npz``: the list, how it was expanded, and the turn links' flows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..equilibrium import Equilibrium
from ..errors import InputError
from ..network import Network


def turn_arrays(result: Equilibrium) -> dict[str, np.ndarray]:
    if (turns := result.network._turns) is None or result._turn_flows is None:
        return {}
    arrays = {name: getattr(turns, name) for name in ("links", "free", "banned", "uniform")}
    arrays["penalty"] = result.network.turn_penalty.numpy(force=True)
    arrays["flows"] = result._turn_flows.numpy(force=True)
    return {f"turns/{name}": np.asarray(x) for name, x in arrays.items()}


def turn_fields(network: Network, saved: Mapping[str, np.ndarray], classes: int) -> dict[str, Any]:
    """The fields of a result that its saved turns set: ``network``, and any ``_turn_flows``."""
    if not saved:
        return {"network": network}
    links, penalty, flows = (torch.from_numpy(saved[k]) for k in ("links", "penalty", "flows"))
    network = network.replace(turn_links=links, turn_penalty=penalty)
    assert network._turns is not None
    masks = {name: saved[name] & getattr(network._turns, name) for name in ("free", "banned")}
    turns = dataclasses.replace(network._turns, **masks, uniform=bool(saved["uniform"]))
    if flows.shape != (1 + classes, len(turns.expansion.turn)):
        raise InputError("its turns do not fit its network")
    return {"network": dataclasses.replace(network, _turns=turns), "_turn_flows": flows}

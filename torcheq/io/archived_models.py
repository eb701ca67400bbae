"""A result's demand models as plain arrays and a description, and the way back."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..demand.elastic import Exponential
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained, SinglyConstrained
from ..demand.model import DemandModel
from ..demand.modes import ModeChoice
from ..errors import InputError
from ..numerics.inputs import inputs_of
from ..numerics.origins import Origins

KINDS: dict[str, type[DemandModel]] = {
    "fixed": Fixed,
    "doubly constrained": DoublyConstrained,
    "singly constrained": SinglyConstrained,
    "elastic": Exponential,
    "modes": ModeChoice,
}


def stored(models: Sequence[DemandModel]) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Each class's description and the arrays. None stands for the class's own trips, fixed."""
    arrays: dict[str, np.ndarray] = {}

    def described(model: DemandModel, group: str) -> dict[str, Any] | None:
        names = [name for name, kind in KINDS.items() if type(model) is kind]
        fields: dict[str, Any] = {}
        for name in (x.name for x in dataclasses.fields(model) if x.name != "origins"):
            if isinstance(value := getattr(model, name), Tensor):
                arrays[f"{group}/{name}"] = value.numpy(force=True)
            else:
                nested = isinstance(value, DemandModel)
                fields[name] = described(value, f"{group}.{name}") if nested else value
        return {"kind": names[0], **fields} if names else None

    each = enumerate(models)
    return [None if type(x) is Fixed else described(x, f"model{k}") for k, x in each], arrays


def restored(
    descriptions: Sequence[Any], arrays: Mapping[str, np.ndarray], zones: int
) -> list[DemandModel | None]:
    def built(description: dict[str, Any], group: str) -> DemandModel:
        fields: dict[str, Any] = {}
        for name, value in description.items():
            value = tuple(value) if isinstance(value, list) else value
            fields[name] = built(value, f"{group}.{name}") if isinstance(value, dict) else value
        for owner, _, name in (key.partition("/") for key in arrays):
            if owner == group:
                fields[name] = torch.from_numpy(arrays[f"{group}/{name}"])
        model = KINDS[fields.pop("kind")](**fields, origins=Origins(zones))
        for _, tensor, dims in inputs_of(model):
            if tensor.dim() != dims or any(size != zones for size in tensor.shape[-2:]):
                raise InputError("its demand model does not fit its network")
        return model

    return [x and built(x, f"model{k}") for k, x in enumerate(descriptions)]

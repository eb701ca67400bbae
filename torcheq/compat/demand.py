"""The demand models of results that 0.1.0 stored without them, and their surplus."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..demand.model import DemandModel
from ..numerics.origins import Origins


def model_of(trips: Tensor, settings: Mapping[str, Any], name: str | None) -> DemandModel:
    """The model that gave a class these trips."""
    origins = Origins(trips.shape[-2])
    if settings.get(f"model_{name}", settings.get("model")) != "two-stage":
        return Fixed(trips, origins=origins)
    # The gravity model sends trips wherever it may, so they show which pairs were allowed.
    gamma = trips.new_tensor(settings.get(f"gamma_{name}", settings["gamma"]))
    return DoublyConstrained(trips.sum(-1), trips.sum(-2), gamma, trips > 0, origins=origins)


def with_surplus(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result, with the ``surplus`` and ``modes`` that it and its classes lack."""
    if fields.get("surplus") is not None:
        return fields

    def added(part: dict[str, Any], name: str | None) -> Tensor:
        trips, skims = part["demand"].double(), part["skims"].double()
        model = model_of(trips, fields["settings"], name)
        surplus = model.surplus(skims, trips, model.objective(trips)).to(part["demand"].dtype)
        part.update(surplus=surplus, modes={})
        return surplus

    each = [added(vars(part), name) for name, part in fields["classes"].items()]
    return fields | {"surplus": sum(each) if each else added(fields, None), "modes": {}}

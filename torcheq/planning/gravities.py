"""The gravity models that a calibration fits, among any others that share the roads."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..analysis.class_routes import ClassRoutes
from ..analysis.measures import part_of
from ..demand import Elastic, Gravity, Modes
from ..demand.entropy import EntropyModel
from ..equilibrium import Equilibrium
from ..errors import InputError
from ..linalg import spent
from ..models.checks.arguments import named_classes
from ..models.checks.demand import MODELS, Zones
from ..models.turns import expanded
from ..network import Network
from ..origins import Origins
from ..user_class import UserClass

OPTIONS = ("prior", "pair_costs", "intrazonal", "pairs", "balance")  # of a gravity model
_UNSET: Any = None  # in place of the gamma that is to be fitted


@dataclass(frozen=True, eq=False)
class Gravities:
    """A demand in which some gravity models have no gamma yet.

    Attributes:
        classes: the user classes, each with its model or fixed matrix, if there are any.
        fitted: those models by class, or the only one under None.
        checked: the same, with their arguments as tensors.
    """

    classes: list[UserClass]
    fitted: dict[str | None, Gravity]
    checked: dict[str | None, EntropyModel]

    @classmethod
    def of(
        cls, network: Network, given: Any, arrivals: Any, fixed: Collection[str], **options: Any
    ) -> Self:
        """From the arguments of ``calibrate``."""
        zones = zones_of(network)
        if (users := named_classes(given)) is None:
            alone = UserClass("", departures=given, arrivals=arrivals)
            users = [
                UserClass("", given) if isinstance(given, Gravity | Elastic | Modes) else alone
            ]
        if arrivals is not None and users[0].arrivals is not arrivals:
            raise InputError("User classes and models carry their own arrivals.")
        if options and all(isinstance(user.demand, MODELS) for user in users):
            raise InputError(f"A model carries its own {', '.join(options)}. Set that in it.")
        users = [_with_model(zones, user, user.name in fixed, options) for user in users]
        fitted: dict[str | None, Any] = {
            user.name or None: user.demand
            for user in users
            if isinstance(user.demand, Gravity) and user.demand.gamma is None
        }
        if not fitted:
            raise InputError(
                "There is no gamma to fit. Every class has its own gamma, is fixed, or has Elastic "
                "or Modes. Leave gamma out of a class, or give a Gravity whose gamma is None."
            )
        checked: Any = {k: zones.demand(replace(x, gamma=1.0)).model for k, x in fitted.items()}
        return cls([user for user in users if user.name], fitted, checked)

    def at(self, gamma: float, factors: Tensor | None = None) -> Any:
        """What to solve for. ``factors`` multiply the fitted models' priors."""
        models = {name: replace(model, gamma=gamma) for name, model in self.fitted.items()}
        if factors is not None:
            priors = {k: 1.0 if x.prior is None else x.prior for k, x in self.checked.items()}
            models = {k: replace(model, prior=factors * priors[k]) for k, model in models.items()}
        users = [replace(c, demand=models.get(c.name, c.demand)) for c in self.classes]
        return users or models[None]

    def trips_and_costs(self, result: Equilibrium) -> tuple[Tensor, Tensor]:
        """The fitted classes' trips between each pair of zones, and what one pays on average."""
        each = torch.stack([part_of(result, name).demand for name in self.fitted], -1)
        paid = [
            route_costs(result, name) + (0 if model.pair_costs is None else model.pair_costs)
            for name, model in self.checked.items()
        ]
        total, costs = each.sum(-1), torch.stack(paid, -1)
        if not total.any():
            raise InputError("The totals hold no trips, so there is nothing to fit.")
        return total, torch.where(total > 0, spent(each, costs) / total, costs.amin(-1))


def zones_of(network: Network) -> Zones:
    ids = network.zone_ids
    return Zones(Origins(len(ids)), ids, ids, network.free_flow_time.double())


def route_costs(result: Equilibrium, user_class: str | None) -> Tensor:
    """What a trip between each pair of zones pays on the road, on average.

    The skims are not always that: they are soft minima under logit routes, and marginal at an
    optimum.
    """
    skims = part_of(result, user_class).skims
    if not (result.settings["route_gamma"] or result.settings["system_optimum"]):
        return skims
    costs = part_of(whole := expanded(result), user_class).costs.nan_to_num(posinf=0.0)
    paid = ClassRoutes(whole, user_class).along(costs).to(skims)
    return paid.masked_fill(skims.isinf(), torch.inf)


def _with_model(zones: Zones, user: UserClass, fixed: bool, options: dict[str, Any]) -> UserClass:
    """A class as ``two_stage`` takes it, as ``solve`` does."""
    if fixed or isinstance(user.demand, MODELS):
        return user
    owner, ends = f" of class {user.name!r}" * bool(user.name), [user.departures, user.arrivals]
    if user.demand is not None:
        if any(end is not None for end in ends):
            raise InputError(f"Class {user.name!r} has both a demand and totals. Give one.")
        trips = zones.matrix(f"demand{owner}", user.demand).double()
        trips = trips * zones.allowed(None, options.get("intrazonal", True))
        ends = [trips.sum(-1), trips.sum(-2)]
    for name, end in zip(("departures", "arrivals"), ends, strict=True):
        if end is None:
            raise InputError(f"{name}{owner} is missing.")
    model = Gravity(ends[0], ends[1], _UNSET if user.gamma is None else user.gamma, **options)
    return replace(user, demand=model, departures=None, arrivals=None, gamma=None)

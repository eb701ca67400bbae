"""From a demand as the user states it, to a ``DemandModel`` in vehicles."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...autodiff import is_mapped
from ...demand import Elastic, Gravity, Modes
from ...demand.base import DemandModel
from ...demand.elastic import Exponential
from ...demand.fixed import Fixed
from ...demand.gravity import DoublyConstrained, SinglyConstrained
from ...demand.modes import ModeChoice
from ...errors import InputError, InputWarning, require_choice
from ...inputs import Input, as_floats, as_text, by_label, inputs_of, shape_of
from ...origins import Origins
from .shapes import ending_in, over_pairs, per_pair, scalar

MODELS = (Gravity, Elastic, Modes, DemandModel)


class Demand(NamedTuple):
    """A model, and the dtype that its trips were given in."""

    model: DemandModel
    dtype: torch.dtype


@dataclass(frozen=True)
class Zones:
    """The rows and columns of the matrices, and how one class's arguments are read.

    Attributes:
        rows, columns: the ids by which tables are put in order. Either may be a ``range``.
        like: a tensor on the right device, whose dtype whole numbers get.
        owner: what follows the name of an argument in a message.
    """

    origins: Origins
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    like: Tensor
    owner: str = ""

    def demand(self, given: Any) -> Demand:
        """A matrix, or any model."""
        if isinstance(given, Gravity):
            return self._gravity(given)
        if isinstance(given, Elastic):
            return self._elastic(given)
        if isinstance(given, Modes):
            return self._modes(given)
        if isinstance(given, DemandModel):
            dtype = next(x.tensor.dtype for x in inputs_of(given) if x.name in given._amounts)
            return Demand(replace(given, origins=self.origins), dtype)
        trips = self.matrix("demand", given)
        return Demand(Fixed(trips.double(), origins=self.origins), trips.dtype)

    def matrix(self, name: str, value: Any) -> Tensor:
        value = by_label(value, self.rows, self.columns)
        return per_pair(name + self.owner, value, self.origins, len(self.columns), self.like)

    def allowed(self, pairs: Any, intrazonal: bool) -> Tensor:
        """The mask ``[..., origins, zones]`` of where trips may go."""
        device, shape = self.like.device, (len(self.origins.rows), len(self.columns))
        if pairs is None:
            mask = torch.ones(shape, dtype=torch.bool, device=device)
        else:
            like = torch.empty((), device=device)
            mask = as_floats("pairs", by_label(pairs, self.rows, self.columns), like).to(device)
            weights = per_pair("pairs", mask, self.origins, shape[1], like)
            mask = weights != 0
            if getattr(pairs, "dtype", None) is not torch.bool and not is_mapped(weights):
                _warn_of_weights(weights[mask])
        return mask if intrazonal else mask & ~self._within()

    def _within(self) -> Tensor:
        """The mask of the trips that stay in their zone."""
        if self.rows == self.columns:
            return self.origins.diagonal(self.like.device)
        if isinstance(self.rows, range) or isinstance(self.columns, range):
            raise InputError(
                "intrazonal=False needs to know which origins are also destinations. Label the "
                "costs, as a DataFrame, or leave those pairs out with pairs."
            )
        same = [[as_text(a) == as_text(b) for b in self.columns] for a in self.rows]
        return torch.tensor(same, device=self.like.device)

    def _broadcast(self, name: str, value: Any) -> Input:
        value = by_label(
            value, self.columns if getattr(value, "ndim", 0) == 1 else self.rows, self.columns
        )
        name += self.owner
        return Input(name, over_pairs(name, value, self.origins, len(self.columns), self.like), 2)

    def _scalar(self, name: str, value: Any) -> Tensor:
        return scalar(name + self.owner, value, self.like)

    def _gravity(self, given: Gravity) -> Demand:
        require_choice("balance", given.balance, (None, "departures", "arrivals"))
        ends = {
            end: Input(name, ending_in(name, by_label(value, ids), (len(ids),), self.like), 1)
            for end, ids in (("departures", self.rows), ("arrivals", self.columns))
            if (name := end + self.owner) and (value := getattr(given, end)) is not None
        }
        if not ends:
            raise InputError(f"The gravity model{self.owner} needs departures, arrivals or both.")
        shape_of([*ends.values()])
        totals = {end: x.tensor.double() for end, x in ends.items()}
        rest = self._scalar("gamma", given.gamma), *self._preferences(given)
        dtype = next(iter(ends.values())).tensor.dtype
        if len(totals) == 1:
            if given.balance:
                raise InputError(f"balance{self.owner} needs both departures and arrivals.")
            ((end, sums),) = totals.items()
            return Demand(SinglyConstrained(sums, end, *rest, origins=self.origins), dtype)
        leaving, arriving = totals.values()
        if given.balance == "departures":
            arriving = _scaled_to(arriving, leaving)
        elif given.balance == "arrivals":
            leaving = _scaled_to(leaving, arriving)
        return Demand(DoublyConstrained(leaving, arriving, *rest, origins=self.origins), dtype)

    def _preferences(self, given: Gravity) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The open pairs, and K and U, which are 1 and 0 on the others."""
        pairs = self.allowed(given.pairs, given.intrazonal)
        prior, costs = (
            None if (value := getattr(given, name)) is None else self._broadcast(name, value)
            for name in ("prior", "pair_costs")
        )
        shape_of([Input("pairs", pairs, 2), *filter(None, (prior, costs))])
        pairs = pairs & (prior.tensor != 0) if prior else pairs
        pairs = pairs & (costs.tensor != torch.inf) if costs else pairs
        return (
            pairs,
            prior and prior.tensor.where(pairs, 1.0),
            costs and costs.tensor.where(pairs, 0.0),
        )

    def _elastic(self, given: Elastic) -> Demand:
        trips, costs = self.matrix("trips", given.trips), self._broadcast("costs", given.costs)
        shape_of([Input(f"trips{self.owner}", trips, 2), costs])
        pairs = (trips != 0) | costs.tensor.isfinite()  # a base has no cost where it has no route
        parts = -costs.tensor.where(pairs, 0.0), self._scalar("gamma", given.gamma), pairs
        return Demand(Exponential(trips.double(), *parts, origins=self.origins), trips.dtype)

    def _modes(self, given: Modes) -> Demand:
        costs = given.costs
        costs = dict(costs.items()) if isinstance(costs, torch.nn.ParameterDict) else costs
        if not (isinstance(costs, Mapping) and costs and all(isinstance(k, str) for k in costs)):
            raise InputError(
                f"The costs of the modes{self.owner} must name at least one mode besides the road, "
                'such as {"transit": costs}.'
            )
        model, dtype = self.demand(given.model)
        if model.off_road:
            raise InputError(f"Modes{self.owner} holds another Modes. List all modes in one.")
        each = [self._broadcast(f"The cost of {name!r}", x) for name, x in costs.items()]
        shape_of(each)
        together = torch.stack(torch.broadcast_tensors(*(x.tensor for x in each)), -3)
        gamma = self._scalar("The gamma among modes", given.gamma)
        return Demand(ModeChoice(model, (*costs,), together, gamma, origins=self.origins), dtype)


def _warn_of_weights(weights: Tensor) -> None:
    if len(weights) and (weights != weights[0]).any():
        warnings.warn(
            "pairs holds different weights, but counts only as a mask. Pass K-factors as prior.",
            InputWarning,
            stacklevel=2,
        )


def _scaled_to(totals: Tensor, other: Tensor) -> Tensor:
    """``totals`` with the sum of ``other``. Bad values are left for the checks to name."""
    own, wanted = totals.sum(-1, keepdim=True), other.sum(-1, keepdim=True)
    usable = (own > 0) & (wanted >= 0) & (own + wanted).isfinite()
    return totals * (torch.where(usable, wanted, 1.0) / torch.where(usable, own, 1.0))

"""From a demand as the user states it, to a ``DemandModel`` in vehicles.

A user gives a matrix, or describes a model by ``Gravity``, ``Elastic`` or ``Modes``. Any part may
be a tensor, an array or a table with the zones' ids. Here each becomes a tensor of the right shape
on the right device, with its gradients. Only types and shapes are checked: under ``vmap`` values
cannot be read yet, and a bad value in a batch must spoil only its own sample.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..demand import Elastic, Gravity, Modes, Purpose
from ..demand.elastic import Exponential
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained, SinglyConstrained
from ..demand.model import DemandModel
from ..demand.modes import ModeChoice
from ..errors import InputError, Option, require_choice, warn
from ..numerics.autodiff import is_mapped
from ..numerics.inputs import Input, as_floats, as_text, by_label, inputs_of, shape_of
from ..numerics.origins import Origins
from ..numerics.pairs import listed
from .memory import require_matrices

MODELS = (Gravity, Elastic, Modes, DemandModel)


class Demand(NamedTuple):
    """A model, and the dtype that its trips were given in."""

    model: DemandModel
    dtype: torch.dtype


@dataclass(frozen=True)
class Zones:
    """The rows and columns of the matrices, by which one class's arguments are read.

    Attributes:
        rows, columns: the ids by which tables are put in order. Either may be a ``range``.
        like: a tensor on the right device, whose dtype whole numbers get.
        owner: what follows the name of an argument in a message.
        matrices: how many classes or purposes there are, which must all fit in memory.
    """

    origins: Origins
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    like: Tensor
    owner: str = ""
    matrices: int = 1

    def demand(self, given: object) -> Demand:
        """A matrix, or any model."""
        if isinstance(given, MODELS):
            self._require_room()
        if isinstance(given, Gravity):
            return self._gravity(given)
        if isinstance(given, Elastic):
            return self._elastic(given)
        if isinstance(given, Modes):
            return self._modes(given)
        if isinstance(given, DemandModel):
            amounts = [found for found in inputs_of(given) if found.name in given._amounts]
            return Demand(replace(given, origins=self.origins), amounts[0].tensor.dtype)
        items = given if isinstance(given, list | tuple) else [given]
        if any(isinstance(item, Purpose) for item in items):
            raise InputError(
                f"The demand{self.owner} is given as purposes. Only solve_day takes those, as the "
                "demand of a class."
            )
        trips = self.matrix("demand", given)
        return Demand(Fixed(trips.double(), origins=self.origins), trips.dtype)

    def sparse_demand(self, given: object) -> Demand:
        """The same, but a matrix of few trips is kept as a list of its pairs."""
        if self.origins.ranks == 1 and hasattr(given, "shape"):
            given = by_label(given, self.rows, self.columns)
            if found := listed(f"demand{self.owner}", given, self.origins.zones, self.like):
                trips, pairs = found
                origins = replace(self.origins, pairs=pairs)
                return Demand(Fixed(trips.double(), origins=origins), trips.dtype)
        return self.demand(given)

    def matrix(self, name: str, value: object) -> Tensor:
        """A zone-to-zone matrix ``[..., origins, zones]``, or this rank's rows of one."""
        self._require_room()
        return self._matrix(name + self.owner, by_label(value, self.rows, self.columns), self.like)

    def allowed(self, pairs: object, intrazonal: bool) -> Tensor:
        """The mask ``[..., origins, zones]`` of where trips may go."""
        device = self.like.device
        if pairs is None:
            mask = torch.ones(self._shape, dtype=torch.bool, device=device)
        else:
            like = torch.empty((), device=device)
            weights = as_floats("pairs", by_label(pairs, self.rows, self.columns), like)
            weights = self._matrix("pairs", weights.to(device), like)
            mask = weights != 0
            if getattr(pairs, "dtype", None) is not torch.bool and not is_mapped(weights):
                _warn_of_weights(weights[mask])
        return mask if intrazonal else mask & ~self._intrazonal()

    def _gravity(self, given: Gravity) -> Demand:
        require_choice("balance", given.balance, (None, "departures", "arrivals"))
        ends = {}
        for end, ids in (("departures", self.rows), ("arrivals", self.columns)):
            if (value := getattr(given, end)) is not None:
                name = end + self.owner
                totals = _ending_in(name, by_label(value, ids), (len(ids),), self.like)
                ends[end] = Input(name, totals, 1)
        if not ends:
            raise InputError(f"The gravity model{self.owner} needs departures, arrivals or both.")
        shape_of(list(ends.values()))
        dtype = next(iter(ends.values())).tensor.dtype
        gamma = scalar(f"gamma{self.owner}", given.gamma, self.like)
        pairs, prior, pair_costs = self._preferences(given)

        model: DemandModel
        if len(ends) == 1:
            if given.balance:
                raise InputError(f"balance{self.owner} needs both departures and arrivals.")
            end, found = ends.popitem()
            model = SinglyConstrained(
                found.tensor.double(), end, gamma, pairs, prior, pair_costs, origins=self.origins
            )
            return Demand(model, dtype)
        departures, arrivals = (found.tensor.double() for found in ends.values())
        if given.balance == "departures":
            arrivals = _scaled_to(arrivals, departures)
        elif given.balance == "arrivals":
            departures = _scaled_to(departures, arrivals)
        model = DoublyConstrained(
            departures, arrivals, gamma, pairs, prior, pair_costs, origins=self.origins
        )
        return Demand(model, dtype)

    def _preferences(self, given: Gravity) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The open pairs, and the K-factors and pair costs, which are 1 and 0 on the others."""
        pairs = self.allowed(given.pairs, given.intrazonal)
        prior = None if given.prior is None else self._over_pairs("prior", given.prior)
        costs = (
            None if given.pair_costs is None else self._over_pairs("pair_costs", given.pair_costs)
        )
        shape_of([found for found in (Input("pairs", pairs, 2), prior, costs) if found is not None])
        if prior is not None:
            pairs = pairs & (prior.tensor != 0)
        if costs is not None:
            pairs = pairs & (costs.tensor != torch.inf)
        return (
            pairs,
            None if prior is None else prior.tensor.where(pairs, 1.0),
            None if costs is None else costs.tensor.where(pairs, 0.0),
        )

    def _elastic(self, given: Elastic) -> Demand:
        trips = self.matrix("trips", given.trips)
        costs = self._over_pairs("costs", given.costs)
        shape_of([Input(f"trips{self.owner}", trips, 2), costs])
        pairs = (trips != 0) | costs.tensor.isfinite()  # a base has no cost where it has no route
        pair_costs = -costs.tensor.where(pairs, 0.0)
        gamma = scalar(f"gamma{self.owner}", given.gamma, self.like)
        model = Exponential(trips.double(), pair_costs, gamma, pairs, origins=self.origins)
        return Demand(model, trips.dtype)

    def _modes(self, given: Modes) -> Demand:
        costs = given.costs
        if isinstance(costs, torch.nn.ParameterDict):
            costs = dict(costs.items())
        if not (isinstance(costs, Mapping) and costs and all(isinstance(k, str) for k in costs)):
            raise InputError(
                f"The costs of the modes{self.owner} must name at least one mode besides the road, "
                'such as {"transit": costs}.'
            )
        inner, dtype = self.demand(given.model)
        if inner.off_road:
            raise InputError(f"Modes{self.owner} holds another Modes. List all modes in one.")
        by_mode = [self._over_pairs(f"The cost of {name!r}", x) for name, x in costs.items()]
        shape_of(by_mode)
        mode_costs = torch.stack(torch.broadcast_tensors(*(x.tensor for x in by_mode)), -3)
        gamma = scalar(f"The gamma among modes{self.owner}", given.gamma, self.like)
        model = ModeChoice(inner, tuple(costs), mode_costs, gamma, origins=self.origins)
        return Demand(model, dtype)

    @property
    def _shape(self) -> tuple[int, int]:
        """That of this rank's rows of a matrix."""
        return len(self.origins.rows), len(self.columns)

    def _require_room(self) -> None:
        with self.origins.together():
            require_matrices(self._shape, self.matrices)

    def _matrix(self, name: str, value: object, like: Tensor) -> Tensor:
        if self.origins.ranks == 1:
            return _ending_in(name, value, self._shape, like)
        with self.origins.together():
            tensor = _ending_in(name, value, self._shape[1:], like)
            if tensor.shape != self._shape:
                raise InputError(
                    f"{name} has shape {list(tensor.shape)}, not {list(self._shape)}. With "
                    "shard=True, each rank passes only the rows that own_origins(network) gives, "
                    "and no batch."
                )
        return tensor

    def _over_pairs(self, name: str, value: object) -> Input:
        """An argument that broadcasts to a matrix, as that matrix in float64."""
        name += self.owner
        is_row = getattr(value, "ndim", 0) == 1  # which runs over the destinations
        value = by_label(value, self.columns if is_row else self.rows, self.columns)
        with self.origins.together():
            tensor = _tensor(name, value, self.like.new_empty((), dtype=torch.float64))
            sizes = zip(reversed(tensor.shape), reversed(self._shape), strict=False)
            if any(given not in (1, wanted) for given, wanted in sizes):
                raise InputError(
                    f"{name} has shape {list(tensor.shape)}, which does not broadcast to "
                    f"{list(self._shape)}: a row for each origin, and a column for each "
                    "destination."
                )
        tensor = tensor.to(self.like.device, torch.float64)
        return Input(name, tensor.expand(*tensor.shape[:-2], *self._shape), 2)

    def _intrazonal(self) -> Tensor:
        """The mask of the trips that stay in their zone."""
        if self.rows == self.columns:
            return self.origins.diagonal(self.like.device)
        if isinstance(self.rows, range) or isinstance(self.columns, range):
            raise InputError(
                Option("intrazonal", False),
                " needs to know which origins are also destinations. Label the costs, as a "
                "DataFrame, or leave those pairs out with pairs.",
            )
        same = [[as_text(row) == as_text(column) for column in self.columns] for row in self.rows]
        return torch.tensor(same, device=self.like.device)


def scalar(name: str, value: object, like: Tensor) -> Tensor:
    """A number, or a batch of them. A Python number loses no digits to a float32 network."""
    if value is None:
        raise InputError(f"{name} is missing.")
    return as_floats(name, value, like.new_empty((), dtype=torch.float64)).to(like.device)


def _tensor(name: str, value: object, like: Tensor) -> Tensor:
    if value is None:
        raise InputError(f"{name} is missing.")
    tensor = as_floats(name, value, like)
    if tensor.dim() and tensor.device != like.device:
        raise InputError(f"{name} is on {tensor.device}, the rest on {like.device}. Use .to().")
    return tensor


def _ending_in(name: str, value: object, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An argument whose last dimensions run over so many zones."""
    tensor = _tensor(name, value, like)
    if tensor.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {list(tensor.shape)}, but there are {shape[-1]} zones, so it must "
            f"end in {list(shape)}. Check the order of the arguments."
        )
    return tensor


def _warn_of_weights(weights: Tensor) -> None:
    if len(weights) and (weights != weights[0]).any():
        warn("pairs holds different weights, but counts only as a mask. Pass K-factors as prior.")


def _scaled_to(totals: Tensor, other: Tensor) -> Tensor:
    """``totals`` with the sum of ``other``. Bad values are left for the checks to name."""
    present = totals.sum(-1, keepdim=True)
    wanted = other.sum(-1, keepdim=True)
    usable = (present > 0) & (wanted >= 0) & (present + wanted).isfinite()
    return totals * (torch.where(usable, wanted, 1.0) / torch.where(usable, present, 1.0))

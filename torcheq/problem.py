"""What is solved: a network, its user classes, and how they choose their routes.

Every equilibrium here is the minimum of one convex function of the link flows f and the trips d,

    P = Σ over links σ(f) + Σ over classes (fixed costs · flows + Ω(d)) + the routes' entropy,

among the flows that carry the trips. σ is the integral of a link's time, and Ω is the class's
demand model. Only logit routes have the last term.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .delays import HardCapacity
from .delays.custom import BySample, user_code, without_zero_capacity
from .delays.delay import derivative
from .demand.fixed import Fixed
from .demand.model import DemandModel, Jacobian
from .network import FACTORS, Network
from .network.expanded import expanded_network, fitted, with_bans
from .numerics.autodiff import is_tracked
from .numerics.inputs import Input, inputs_of, mapped, shape_of, taken
from .numerics.linalg import spent, stacked
from .numerics.origins import Origins
from .numerics.pairs import EVERY_PAIR, Pairs
from .routing.route_models import BestRoutes, RouteModel
from .routing.router import Router

LINK_TERMS = ("toll", "link_costs", "closed_links")  # what a class may state for each link


@dataclass(frozen=True, eq=False)
class Congestion:
    """A network's delay function, with its background flow and the aim of the solve folded in.

    With the delay function τ and the background flow b, a vehicle spends τ(f + b) on a link. At a
    user equilibrium routes are chosen by that time. At a system optimum they are chosen by the
    marginal time τ + f·τ′, whose integral is the total time f·τ.

    ``flows`` is the assigned flow of all classes in passenger cars, ``[..., links]``.

    Attributes:
        has_background: whether any link has background flow, if that is known without a read.
    """

    network: Network
    system_optimum: bool = False
    has_background: bool | None = None

    def time(self, flows: Tensor) -> Tensor:
        """The time that a vehicle spends on each link."""
        return self.network.delay.time(self.network, flows + self.network.background)

    def perceived(self, flows: Tensor) -> Tensor:
        """The time that routes are chosen by: marginal time for a system optimum."""
        if not self.system_optimum:
            return self.time(flows)
        return self.time(flows) + flows * self._time_slope(flows).nan_to_num(posinf=0.0)

    def slope(self, flows: Tensor) -> Tensor:
        """The derivative of :meth:`perceived`. It is ∞ on an empty link with a power below 1."""
        slope = self._time_slope(flows)
        if not self.system_optimum:
            return slope
        curvature = derivative(self._time_slope, flows)
        return 2 * slope + torch.where(flows > 0, flows * curvature, 0.0)

    def integral(self, flows: Tensor) -> Tensor:
        """The integral of :meth:`perceived` from no flow: each link's part of the objective."""
        if self.system_optimum:
            return flows * self.time(flows)
        network, delay, background = self.network, self.network.delay, self.network.background
        has_background = self.has_background
        if has_background is None:
            is_readable = background.is_cpu and not is_tracked([background])
            has_background = not is_readable or bool(background.any())
        if not has_background:
            return delay.integral(network, flows)
        # The difference of two integrals cancels where the flow is slight beside the background.
        # There the mean time is taken over a wider window with the same centre. Its width makes
        # the errors of rounding and of curvature, eps·b / width and (width / b)², equal.
        least_width = torch.finfo(background.dtype).eps ** (1 / 3) * background
        slight = flows.abs() < least_width
        margin = torch.where(slight, (least_width - flows) / 2, 0.0)
        upper = delay.integral(network, flows + background + margin)
        area = upper - delay.integral(network, background - margin)
        return torch.where(slight, area * flows / least_width.where(slight, 1.0), area)

    def _time_slope(self, flows: Tensor) -> Tensor:
        return self.network.delay.slope(self.network, flows + self.network.background)


class Loading(NamedTuple):
    """Trips, as a ``Problem`` lays them out, and flows ``[classes, links]`` that carry them."""

    flows: Tensor
    demand: Tensor

    def towards(self, other: Loading, step: float) -> Loading:
        """The loading that lies a share ``step`` of the way to the other."""
        is_fixed = self.demand is other.demand
        demand = self.demand if is_fixed else self.demand.lerp(other.demand, step)
        return Loading(self.flows.lerp(other.flows, step), demand)


@dataclass(frozen=True, eq=False)
class Segment:
    """One user class. Its trips, and so its flows, are counted in passenger cars.

    Attributes:
        name: None for the only class of a call that named none.
        fixed_cost: what it pays on each link besides time, ∞ on a link closed to it.
        pce: passenger cars per vehicle.
        dtype: that in which its trips were given.
        toll_factor, distance_factor: a named class's own, which are part of its fixed cost.
        toll, link_costs, closed_links: likewise, on the network's own links, if it states them.
        stranded: once checked, a mask of the samples that lost fixed trips or totals, if any did.
        held_costs: the costs that fix its efficient routes, where those are held.
    """

    name: str | None
    model: DemandModel
    fixed_cost: Tensor
    pce: Tensor
    dtype: torch.dtype = torch.float64
    toll_factor: Tensor | None = None
    distance_factor: Tensor | None = None
    stranded: Tensor | None = None
    held_costs: Tensor | None = None
    toll: Tensor | None = None
    link_costs: Tensor | None = None
    closed_links: Tensor | None = None

    _dims: ClassVar = {
        **dict.fromkeys(("fixed_cost", "held_costs", *LINK_TERMS), 1),
        **dict.fromkeys(("pce", *FACTORS, "stranded", "model"), 0),
    }

    @property
    def owner(self) -> str:
        """What follows the name of one of its inputs in a message."""
        return f" of class {self.name!r}" if self.name else ""


@dataclass(frozen=True, eq=False)
class Problem:
    """An equilibrium to find, or a batch of them: any tensor may have leading batch dimensions.

    As built from the user's arguments, its tensors may require gradients. As given to a solver it
    is checked, detached and in float64, and every tensor has one leading axis for the samples.

    Flows and costs are ``[..., classes, links]``. Skims and trips are
    ``[..., classes, origins, zones]``. After the classes' trips by road comes one more matrix for
    each class that has other modes, with its trips by those. Sparse fixed trips and their skims are
    ``[..., classes, 1, pairs]``, over a list of pairs.

    Here each class has one demand model. In a day (``periods.py``) the models are the purposes',
    and the trips have a matrix for each of those. So solvers go from trips to routes by
    :meth:`on_road`, and from skims to demand models by :meth:`felt`.

    Attributes:
        shard: the origins that this process holds, where several share the problem.
        periods: of a day, each period's own network and classes.
        pairs: those that the matrices have entries for.
    """

    network: Network
    classes: tuple[Segment, ...]
    routes: RouteModel = field(default_factory=BestRoutes)
    system_optimum: bool = False
    shard: Origins | None = None
    periods: tuple[Problem, ...] = ()
    pairs: Pairs = field(default=EVERY_PAIR, kw_only=True)

    _dims: ClassVar = {"network": 0, "classes": 0, "routes": 0}

    def inputs(self) -> list[Input]:
        """Every tensor that may be batched."""
        return inputs_of(self)

    def with_inputs(self, tensors: Iterable[Tensor]) -> Problem:
        """The problem with other tensors in place of its :meth:`inputs`."""
        supply = iter(tensors)
        return mapped(self, lambda _: next(supply))

    @property
    def batch(self) -> torch.Size:
        """The batch dimensions of a checked problem, in which every input has them: one or none."""
        return self.network.capacity.shape[:-1]

    def __getitem__(self, index: int | slice | list[int] | Tensor) -> Problem:
        """Some samples of a checked batch. A list or an index tensor holds their numbers."""
        if isinstance(index, list):
            if index == list(range(self.batch.numel())):
                return self
            index = torch.tensor(index, device=self.network.device)
        return mapped(self, lambda found: taken(found.tensor, index))

    def to(self, device: torch.device | str, dtype: torch.dtype = torch.float64) -> Problem:
        def moved(found: Input) -> Tensor:
            return found.tensor.to(device, dtype if found.tensor.is_floating_point() else None)

        return replace(mapped(self, moved), network=self.network.to(device, dtype))

    def on_host(self, home: torch.device | None = None) -> Problem:
        """The problem on the CPU. A user's delay function still runs on the device ``home``."""
        home = home or self.network.device
        if home.type == "cpu":
            return self
        moved = self.to("cpu")
        if not user_code(moved.network.delay):
            return moved
        return replace(moved, network=BySample.around(moved.network, device=home))

    def expanded(self) -> Problem:
        """The same problem on a network whose turns are links. Its own links come first."""
        network = without_zero_capacity(self.network)
        if network.turn_links is None:
            return self if network is self.network else replace(self, network=network)
        shape_of(self.inputs())  # so that a mismatch is told in the user's names
        network = fitted(network, self.routes.counts_links)
        classes = [replace(c, fixed_cost=with_bans(network, c.fixed_cost)) for c in self.classes]
        return replace(self, network=expanded_network(network), classes=tuple(classes))

    def router(self, segment: Segment, engine: str = "auto") -> Router:
        """What finds one class's routes."""
        costs = segment.fixed_cost, segment.held_costs
        return Router(self.network, self.routes, engine, self.origins, *costs)

    def with_models(self, models: Iterable[DemandModel]) -> Problem:
        pairs = zip(self.classes, models, strict=True)
        return replace(self, classes=tuple(replace(c, model=model) for c, model in pairs))

    def with_fixed(self, trips: Tensor) -> Problem:
        """The assignment of each class's ``trips`` by road, in place of what its models make."""
        pairs = zip(self.classes, trips.unbind(-3), strict=True)
        classes = tuple(replace(c, model=Fixed(x, origins=self.origins)) for c, x in pairs)
        options = self.routes, self.system_optimum, self.shard
        return Problem(self.network, classes, *options, pairs=self.pairs)

    def on(self, pairs: Pairs) -> Problem:
        """The problem with all fixed trips on these pairs, whichever each class's were on."""
        if all(model.origins.pairs is pairs for model in self.models):
            return self if pairs is self.pairs else replace(self, pairs=pairs)
        models = [x.on(pairs) if isinstance(x, Fixed) else x for x in self.models]
        return replace(self.with_models(models), pairs=pairs)

    @property
    def models(self) -> list[DemandModel]:
        return [c.model for c in self.classes]

    @property
    def elastic(self) -> bool:
        """Whether any trips respond to cost."""
        return not all(isinstance(model, Fixed) for model in self.models)

    @property
    def support(self) -> Tensor:
        """A mask of the pairs between which each class can have trips by road."""
        return stacked([model.support for model in self.models], -3)

    @property
    def needs_route(self) -> Tensor:
        """The :attr:`support` without the trips that stay in their zone."""
        support = self.support
        return support & ~self.origins.diagonal(support.device)

    @property
    def shares(self) -> list[Tensor]:
        """The tensors on which :meth:`to_classes` and :meth:`to_models` depend."""
        return []

    @property
    def congestion(self) -> Congestion:
        return Congestion(self.network, self.system_optimum)

    @property
    def origins(self) -> Origins:
        """The rows of the matrices that this process holds: all, unless it is sharded."""
        return self.shard or Origins(self.network.num_zones, pairs=self.pairs)

    @property
    def hard_capacity(self) -> bool:
        return isinstance(self.network.delay, HardCapacity)

    @property
    def fixed_costs(self) -> Tensor:
        return stacked([c.fixed_cost for c in self.classes], -2)

    def costs(self, flows: Tensor) -> Tensor:
        """What each class chooses its routes by, at these flows."""
        return self.congestion.perceived(flows.sum(-2)).unsqueeze(-2) + self.fixed_costs

    def total_cost(self, flows: Tensor, costs: Tensor) -> Tensor:
        """Σ flow × :meth:`costs`, which a gap is divided by. It is ∞ if a used link overflows."""
        return (flows * costs.masked_fill(flows == 0, 0.0)).sum((-2, -1))

    def paid(self, demand: Tensor, skims: Tensor) -> Tensor:
        """Σ trips × skim, over every class and every rank's origins."""
        return self.origins.sum(spent(self.on_road(demand), skims).sum((-2, -1)))

    def route_entropy(self, loading: Loading, costs: Tensor, skims: Tensor) -> Tensor:
        """What the spread over routes adds to the objective, for a loading at these costs."""
        if not self.routes.smooth:
            return costs.new_zeros(costs.shape[:-2])
        return self.paid(loading.demand, skims) - spent(loading.flows, costs).sum(-1)

    def on_road(self, demand: Tensor) -> Tensor:
        """The classes' trips by road, ``[..., classes, origins, zones]``."""
        return self.to_classes(self.by_road(demand))

    def by_road(self, demand: Tensor) -> Tensor:
        """The demand models' trips by road, as a view ``[..., models, origins, zones]``."""
        models = len(self.models)
        return demand if demand.shape[-3] == models else demand[..., :models, :, :]

    def to_classes(self, trips: Tensor) -> Tensor:
        """The linear map from the models' trips by road to the classes'."""
        return trips

    def to_models(self, costs: Tensor) -> Tensor:
        """Its transpose: from finite costs between zones for each class, to those of each model."""
        return costs

    def felt(self, skims: Tensor) -> Tensor:
        """The costs that each demand model answers to: :meth:`to_models`, of skims that have ∞."""
        return skims

    def jacobians(self, skims: Tensor, demand: Tensor) -> list[Jacobian]:
        """Each demand model's derivative in the costs that it feels."""
        return self.by_model("linearise", self.felt(skims), demand)

    def response(self, jacobians: Sequence[Jacobian], d_skims: Tensor) -> Tensor:
        """The change in the classes' trips by road that one in their skims causes."""
        parts = zip(jacobians, self.to_models(d_skims).unbind(-3), strict=True)
        return self.to_classes(stacked([jacobian(change)[0] for jacobian, change in parts], -3))

    def split(self, matrices: Tensor) -> Sequence[Tensor]:
        """Each model's part of the trips, or of the costs that the models feel."""
        models = len(self.models)
        if models == matrices.shape[-3]:
            return matrices.unbind(-3)
        if models == 1:
            return [matrices]
        by_road = matrices.unbind(-3)[:models]
        by_other_modes = iter(matrices.unbind(-3)[models:])
        return [
            torch.stack([road, next(by_other_modes)], -3) if model.off_road else road
            for model, road in zip(self.models, by_road, strict=True)
        ]

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`split`: all the trips, from those of each model."""
        if len(parts) == 1 and self.models[0].off_road:
            return parts[0]
        by_model = list(zip(self.models, parts, strict=True))
        by_road = [model.on_road(trips) for model, trips in by_model]
        by_other_modes = [trips[..., 1, :, :] for model, trips in by_model if model.off_road]
        return stacked(by_road + by_other_modes, -3)

    def by_model(self, method: str, *matrices: Tensor) -> list[Any]:
        """A method of each demand model, on that model's part of the matrices."""
        parts = zip(self.models, *map(self.split, matrices), strict=True)
        return [getattr(model, method)(*arguments) for model, *arguments in parts]

    def objective(self, flows: Tensor, demand: Tensor) -> Tensor:
        """P, without the :meth:`route_entropy`."""
        on_links = self.congestion.integral(flows.sum(-2)).sum(-1)
        on_links = on_links + spent(flows, self.fixed_costs).sum(-1)
        return sum(self.by_model("objective", demand), on_links)

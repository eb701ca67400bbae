"""The dual as a module: its parameters, and the mean loading that its primal point is made from."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError
from ..numerics.autodiff import without_autocast
from ..optim.optimizer import AcceleratedOptimizer
from ..problem import Loading, Problem
from ..travellers import Travellers
from .function import DualFunction, count_trips
from .recovery import recover

# Between the shapes of a dual's tensors as its user sees them, and as a ``Problem`` has them.


class Layout(NamedTuple):
    """A problem has at most one batch dimension, and always one for its classes.

    Attributes:
        batch: the user's batch dimensions.
        classes: whether the user named classes, and so sees their dimension.
    """

    batch: tuple[int, ...] = ()
    classes: bool = False

    def flat(self, tensor: Tensor, dims: int) -> Tensor:
        """With the batch in one dimension. The last ``dims`` are the tensor's own."""
        if len(self.batch) < 2:
            return tensor
        given, own = tensor.shape[: tensor.dim() - dims], tensor.shape[tensor.dim() - dims :]
        whole = np.broadcast_shapes(given, self.batch)
        return tensor.expand(whole + own).flatten(len(whole) - len(self.batch), len(whole) - 1)

    def shaped(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat`."""
        return tensor if len(self.batch) < 2 else tensor.unflatten(-1 - dims, self.batch)

    def flat_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """:meth:`flat`, with the classes' dimension before the last ``dims``."""
        return self.flat(tensor if self.classes else tensor.unsqueeze(-1 - dims), dims + 1)

    def shaped_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat_classes`."""
        tensor = self.shaped(tensor, dims + 1)
        return tensor if self.classes else tensor.squeeze(-1 - dims)

    def holds(self, tensor: Tensor, dims: int) -> bool:
        """Whether a tensor has no more samples than the batch."""
        given = tensor.shape[: tensor.dim() - dims]
        return math.prod(np.broadcast_shapes(given, self.batch)) == math.prod(self.batch)


At = Callable[[Tensor], Tensor]  # from a parameter to the value to use for it


class Primal(NamedTuple):
    """Trips, the flows that carry them, and how good they are, for each sample.

    Attributes:
        flows: in passenger cars, over all classes, ``[..., links]``.
        demand: vehicle trips by road, over all classes, ``[..., zones, zones]``.
        objective: P per trip.
        duality_gap: P + D per trip. Neither is further than this from its optimum, as long as the
            flows are within any hard capacities.
    """

    flows: Tensor
    demand: Tensor
    objective: Tensor
    duality_gap: Tensor


class Dual(nn.Module):
    """Its parameters are the link times and the demand models' multipliers.

    Args:
        problem: a checked one, or a batch.
        links: how many of its links have a time to find, where the rest are turns. By default, all.
    """

    _version = 1  # of the state dict, in which torch stores it
    _in_gradient = False  # whether σ* has been differentiated since Φ was last worked out
    _constant = True  # whether the problem stays as it is
    _layout = Layout()
    _weights: Tensor | None = None  # of a batch's samples, in the last loss made of Φ
    _balancing: dict[str, Any] | None = None  # what blocks() has handed to Sinkhorn
    mean_flows: Tensor  # the running mean, and the mean of that
    mean_demand: Tensor
    averaged: Tensor

    def __init__(
        self, problem: Problem, engine: str, layout: Layout | None = None, links: int | None = None
    ) -> None:
        super().__init__()
        self._exact, self._engine, self._trips = problem, engine, count_trips(problem).detach()
        self._layout = layout = layout or Layout(tuple(problem.batch), len(problem.classes) > 1)
        self._function = function = DualFunction(problem, engine, self._trips)
        times = layout.shaped(function.conjugate.lowest[..., :links], 1)
        self.times = nn.Parameter(times.clone(memory_format=torch.contiguous_format))
        for name, owners in function.owners.items():
            shape = (*layout.batch, *[len(owners)] * layout.classes, problem.network.num_zones)
            self.register_parameter(name, nn.Parameter(times.new_zeros(shape)))
        self._forget()

    @without_autocast()
    def forward(self) -> Tensor:
        """D per trip, at the times that :meth:`project_` would leave, for each sample."""
        function, self._in_gradient = self._current(), False
        links = function.links(times := function.conjugate.project(self._times(function)))
        if links.requires_grad:
            links.register_hook(lambda _: setattr(self, "_in_gradient", True))
        smooth = function.smooth(function.skims(times), self._multipliers())
        return self._layout.shaped(smooth + links, 0)

    def smooth(self, skims: Tensor | None = None) -> Tensor:
        """D without σ*, Φ in the paper. Its gradient in the times is minus the flows per trip.

        Args:
            skims: what :meth:`skims` gave, to save finding the routes again.
        """
        function, self._in_gradient = self._current(), False
        if skims is None:
            skims = function.skims(self._times(function))
        else:
            skims = self._layout.flat_classes(skims, 2)
        values = function.smooth(skims, self._multipliers())
        if self._layout.batch and values.requires_grad and values.dim() == 1:
            values.register_hook(lambda weights: setattr(self, "_weights", weights.detach()))
        return self._layout.shaped(values, 0)

    def skims(self) -> Tensor:
        """The cost between zones at the current times, T(t), ``[..., zones, zones]``.

        With user classes it is ``[..., classes, zones, zones]``.
        """
        function, self._in_gradient = self._current(), False
        return self._layout.shaped_classes(function.skims(self._times(function)), 2)

    def blocks(self) -> list[dict[str, Any]]:
        """Parameter groups for minimising :meth:`smooth`: the times, and any potentials.

        σ* is in the times' ``prox``. The potentials come with what ``Sinkhorn`` needs. The loss of
        a batch is the sum of its values, and for USTM and ACRCD it may be their mean.
        """
        blocks = [{"params": [self.times], "prox": self._prox}]
        if not (potentials := self._potentials()):
            return blocks
        self._balancing = self._balancing or self._for_sinkhorn()
        return [*blocks, {"params": potentials, **self._balancing}]

    @torch.no_grad()
    def project_(self) -> Self:
        """Raise times that fell below free flow, and put back those that are constant."""
        function = self._current()
        self.times.copy_(self._like_times(function.conjugate.project(self._times(function))))
        return self

    @torch.no_grad()
    def average_(self, optimizer: Optimizer | None = None) -> Self:
        """Add a loading to the mean that the primal point is made from. Call it after each step.

        With USTM or ACRCD that is the loading behind the step's gradient, and otherwise the
        current one. The paper takes a plain mean at the method's weights. That remembers the first
        steps and swings with the last, so here the weights favour later steps, and the running
        mean is itself averaged.
        """
        if self._exact.routes.smooth:
            return self  # logit flows vary smoothly, so the latest are the best
        function = self._current()
        share = 1 / (self.averaged + 1).to(self.times.dtype)
        at: At = Tensor.detach
        if isinstance(optimizer, AcceleratedOptimizer):
            if not (own := optimizer.share(self.times)):
                return self
            share, at = share.masked_fill(self.averaged > 0, own), optimizer.probe
        share = 1 - (1 - share) ** 3
        loading = function.loading(*self._point(function, at))
        for means, new in zip((self.mean_flows, self.mean_demand), loading, strict=True):
            means[1].lerp_(means[0].lerp_(new.reshape(means.shape[1:]), share), share)
        self.averaged += 1
        return self

    @torch.no_grad()
    @without_autocast()
    def primal(self) -> Primal:
        """The primal point that the steps so far lead to. Its trips meet the totals.

        It is made from the mean that :meth:`average_` keeps. With logit routes, or before any
        averaging, it is what travellers do at the current times.
        """
        function, layout = self._current(), self._layout
        problem = self._exact.to(self.times.device)
        times = function.conjugate.project(self._point(function, Tensor.detach)[0]).double()
        loading, entropy = recover(Travellers(problem, self._engine), times, self._mean())
        objective = (problem.objective(*loading) + entropy) / self._trips.to(times.device)
        objective = layout.shaped(objective, 0)
        sizes = torch.stack([c.pce for c in problem.classes], -1)[..., None, None]
        demand = layout.shaped((problem.on_road(loading.demand) / sizes).sum(-3), 2)
        parts = self._like_times(loading.flows.sum(-2)), demand, objective, objective + self()
        return Primal(*(x.to(self.times.dtype, copy=True) for x in parts))

    def duality_gap(self) -> Tensor:
        """P + D per trip, at :meth:`primal` and the current parameters."""
        return self.primal().duality_gap

    def _current(self) -> DualFunction:
        """The function to evaluate. A subclass may follow inputs that change."""
        return self._function

    def _times(self, function: DualFunction) -> Tensor:
        return function.with_turns(self._layout.flat(self.times, 1))

    def _like_times(self, values: Tensor) -> Tensor:
        return self._layout.shaped(values[..., : self.times.shape[-1]], 1)

    def _potentials(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._function.owners]

    def _multipliers(self) -> dict[str, Tensor]:
        pairs = zip(self._function.owners, self._potentials(), strict=True)
        return {name: self._layout.flat_classes(x, 1) for name, x in pairs}

    def _point(self, function: DualFunction, at: At) -> tuple[Tensor, dict[str, Tensor]]:
        """The times and the multipliers ``at`` gives, with just the problem's samples."""
        layout, batch = self._layout, self._exact.batch

        def own(name: str, dims: int) -> Tensor:
            if not layout.holds(p := getattr(self, name), dims):
                raise InputError(
                    f"{name} has shape {list(p.shape)}, but a dual keeps one primal point for each "
                    "sample of its inputs. Give the inputs that batch too."
                )
            value = layout.flat(at(p), dims).reshape(-1, *p.shape[-dims:])
            return value.expand(*batch, *p.shape[-dims:]) if batch else value[0]

        found = {name: own(name, 1 + layout.classes) for name in function.owners}
        multipliers = {k: x if layout.classes else x.unsqueeze(-2) for k, x in found.items()}
        return function.with_turns(own("times", 1)), multipliers

    def _mean(self) -> Loading | None:
        """The mean of the loadings so far, in float64."""
        if not self.averaged:
            return None
        flows, demand, batch = self.mean_flows[1], self.mean_demand[1], self._exact.batch
        flows = flows.reshape(*batch, -1, flows.shape[-1])
        return Loading(flows.double(), demand.reshape(*batch, -1, *demand.shape[-2:]).double())

    def _forget(self) -> None:
        """Start a new mean. The old tensors may be a caller's own, and are left as they are."""
        problem, layout, network = self._exact, self._layout, self._exact.network
        classes = len(problem.classes)
        matrices = classes + sum(model.off_road for model in problem.models)
        shapes = {
            "mean_flows": (classes, network.num_links),
            "mean_demand": (matrices, len(problem.origins.rows), network.num_zones),
        }
        for name, shape in shapes.items():
            shape = shape if layout.classes or shape[0] > 1 else shape[1:]
            self.register_buffer(name, self.times.new_zeros(2, *layout.batch, *shape))
        self.register_buffer("averaged", self.times.new_zeros((), dtype=torch.int64))

    @without_autocast()
    def _prox(self, times: Tensor, step: float) -> Tensor:
        if self._in_gradient:
            raise InputError(
                "σ* would count twice: dual() has it, and so has the prox of dual.blocks(). Step "
                "with dual.smooth, or give the optimizer dual.parameters()."
            )
        function, weights = self._function, 1.0 if self._weights is None else self._weights
        times = function.with_turns(self._layout.flat(times, 1))
        steps = (step * weights / function.trips)[..., None]
        return self._like_times(function.conjugate.prox(times, steps))

    def _for_sinkhorn(self) -> dict[str, Any]:
        if not (found := self._function.balancing()):
            return {}
        gamma, *totals = (
            self._layout.shaped_classes(x, 1) for x in (found["gamma"], *found["totals"])
        )
        plain = self._constant and gamma.numel() == 1
        return {"totals": totals, "gamma": gamma.item() if plain else gamma}

    @without_autocast()
    def _bind(self) -> None:
        """Make the function anew, with the parameters' device and dtype."""
        problem = self._exact.to(self.times.device, self.times.dtype)
        self._function = DualFunction(problem, self._engine, self._trips.to(self.times))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every ``to``, ``cuda`` and ``float`` ends here. The problem follows the parameters."""
        super()._apply(fn, recurse)
        self._weights = self._balancing = None
        self._bind()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("_function", "_weights"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._trips = torch.as_tensor(self._trips, dtype=torch.float64)  # it was once a number
        self._bind()

"""The dual as a torch module: its parameters, and the mean loading behind its primal point.

The parameters are the link times and the demand models' multipliers. Any optimizer can minimise the
module's value, D per trip. With best routes the loading at the times jumps about, so the module
also keeps a running mean of loadings, from which ``primal`` recovers feasible flows.

Users see their own batch dimensions, and a dimension for classes only if they named some. Inside,
there is always one axis for the samples and one for the classes. :class:`Layout` converts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError
from ..migration import pickled_as
from ..numerics.autodiff import Numbered, can_compile, without_autocast
from ..numerics.inputs import broadcast
from ..optim.optimizer import AcceleratedOptimizer
from ..problem import Loading, Problem
from ..travellers import Travellers
from .function import DualFunction, count_trips
from .recovery import recover

ValueOf = Callable[[Tensor], Tensor]  # from a parameter to the value to use for it
Group = dict[str, Any]  # an optimizer's parameter group, or some of its options

# The running mean gives each new loading the weight of this many plain ones, to forget the first.
RECENCY = 3


@pickled_as("torcheq")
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


class Dual(nn.Module, Numbered):
    """The dual of a checked problem.

    Args:
        layout: the shapes that its user sees. By default, those of one sample without a batch.
        links: how many of its links have a time to find, where the rest are turns. By default, all.

    Attributes:
        mean_flows, mean_demand: the running mean of the loadings, and then the mean of that.
        averaged: how many loadings are in the mean.
    """

    _version = 1  # of the state dict, in which torch stores it
    _constant = True  # whether the problem stays as it is
    _scheduled = False  # whether the scatter engine may give NaN in place of an error
    _in_gradient = False  # whether σ* has been differentiated since Φ was last worked out
    _weights: Tensor | None = None  # of the samples, in the last loss made of Φ
    _for_sinkhorn: Group | None = None  # what blocks() has handed out with the potentials
    mean_flows: Tensor
    mean_demand: Tensor
    averaged: Tensor

    def __init__(
        self, problem: Problem, engine: str, layout: Layout | None = None, links: int | None = None
    ) -> None:
        super().__init__()
        self._engine = engine
        self._layout = layout = layout or Layout((), len(problem.classes) > 1)
        self._exact = problem  # in float64, whatever becomes of the parameters
        self._trips = count_trips(problem).detach()
        self._function = DualFunction(problem, engine, self._trips, self._scheduled)

        times = layout.shaped(self._function.conjugate.lowest[:, :links], 1)
        self.times = nn.Parameter(times.clone(memory_format=torch.contiguous_format))
        for name, owners in self._function.owners.items():
            classes = [len(owners)] if layout.classes else []
            zeros = times.new_zeros(*layout.batch, *classes, problem.network.num_zones)
            self.register_parameter(name, nn.Parameter(zeros))
        self._forget()

    def forward(self) -> Tensor:
        """D per trip, at the times that :meth:`project_` would leave, for each sample."""
        if torch.compiler.is_compiling() and self._constant and self._function.can_compile:
            return self._value()  # it has no product that autocast would narrow
        with without_autocast():
            return self._value()

    def _value(self) -> Tensor:
        function = self._current()
        self._in_gradient = False
        times = function.conjugate.project(self._times(function))
        links = function.links(times)
        if links.requires_grad:
            links = self._watched(links, "links")
        smooth = function.smooth(function.skims(times), self._multipliers())
        return self._layout.shaped(smooth + links, 0)

    def smooth(self, skims: Tensor | None = None) -> Tensor:
        """D without σ*, Φ in the paper. Its gradient in the times is minus the flows per trip.

        Args:
            skims: what :meth:`skims` gave, to save finding the routes again.
        """
        function = self._current()
        self._in_gradient = False
        if skims is None:
            skims = function.skims(self._times(function))
        else:
            skims = self._layout.flat_classes(skims, 2)
        values = function.smooth(skims, self._multipliers())
        if self._layout.batch and values.requires_grad and values.dim() == 1:
            values = self._watched(values, "smooth")
        return self._layout.shaped(values, 0)

    def skims(self) -> Tensor:
        """The cost between zones at the current times, T(t), ``[..., zones, zones]``.

        With user classes it is ``[..., classes, zones, zones]``.
        """
        function = self._current()
        self._in_gradient = False
        return self._layout.shaped_classes(function.skims(self._times(function)), 2)

    def blocks(self) -> list[Group]:
        """Parameter groups for minimising :meth:`smooth`: the times, and any potentials.

        σ* is in the times' ``prox``. The potentials come with what ``Sinkhorn`` needs. The loss of
        a batch is the sum of its values, and for USTM and ACRCD it may be their mean.
        """
        blocks: list[Group] = [{"params": [self.times], "prox": self._prox}]
        if potentials := self._potentials():
            self._for_sinkhorn = self._for_sinkhorn or self._sinkhorn_options()
            blocks.append({"params": potentials, **self._for_sinkhorn})
        return blocks

    @torch.no_grad()
    def project_(self) -> Self:
        """Raise times that fell below free flow, and put back those that are constant."""
        function = self._current()
        self.times.copy_(self._user_links(function.conjugate.project(self._times(function))))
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
        value_of: ValueOf = Tensor.detach
        if isinstance(optimizer, AcceleratedOptimizer):
            step_share = optimizer.share(self.times)
            if not step_share:
                return self
            share = share.masked_fill(self.averaged > 0, step_share)
            value_of = optimizer.probe
        share = 1 - (1 - share) ** RECENCY

        loading = function.loading(*self._unknowns(function, value_of))
        for means, new in zip((self.mean_flows, self.mean_demand), loading, strict=True):
            means[0].lerp_(new.reshape(means.shape[1:]), share)
            means[1].lerp_(means[0], share)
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
        times, _ = self._unknowns(function, Tensor.detach)
        times = function.conjugate.project(times).double()
        loading, entropy = recover(Travellers(problem, self._engine), times, self._mean())

        per_trip = (problem.objective(*loading) + entropy) / self._trips.to(times.device)
        objective = layout.shaped(per_trip, 0)
        pce = torch.stack([c.pce for c in problem.classes], 1)
        vehicles = problem.on_road(loading.demand) / pce[..., None, None]
        primal = Primal(
            flows=self._user_links(loading.flows.sum(1)),
            demand=layout.shaped(vehicles.sum(1), 2),
            objective=objective,
            duality_gap=objective + self(),
        )
        return Primal(*(field.to(self.times.dtype, copy=True) for field in primal))

    def duality_gap(self) -> Tensor:
        """P + D per trip, at :meth:`primal` and the current parameters."""
        return self.primal().duality_gap

    # The parameters and the mean, as a ``Problem`` lays them out.

    def _current(self) -> DualFunction:
        """The function to evaluate. A subclass may follow inputs that change."""
        return self._function

    def _times(self, function: DualFunction) -> Tensor:
        return function.with_turns(self._layout.flat(self.times, 1))

    def _user_links(self, values: Tensor) -> Tensor:
        """Values on the problem's links, in the shape of ``times``."""
        return self._layout.shaped(values[..., : self.times.shape[-1]], 1)

    def _potentials(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._function.owners]

    def _multipliers(self) -> dict[str, Tensor]:
        layout = self._layout
        return {name: layout.flat_classes(getattr(self, name), 1) for name in self._function.owners}

    def _unknowns(
        self, function: DualFunction, value_of: ValueOf
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Values for the times and the multipliers, with exactly the problem's samples."""
        layout, samples = self._layout, len(self._trips)

        def for_samples(name: str, dims: int) -> Tensor:
            parameter = getattr(self, name)
            if not layout.holds(parameter, dims):
                raise InputError(
                    f"{name} has shape {list(parameter.shape)}, but a dual keeps one primal point "
                    "for each sample of its inputs. Give the inputs that batch too."
                )
            shape = parameter.shape[-dims:]
            return (
                layout.flat(value_of(parameter), dims).reshape(-1, *shape).expand(samples, *shape)
            )

        times = function.with_turns(for_samples("times", 1))
        if layout.classes:
            return times, {name: for_samples(name, 2) for name in function.owners}
        return times, {name: for_samples(name, 1)[:, None] for name in function.owners}

    def _mean(self) -> Loading | None:
        """The mean of the loadings so far, in float64."""
        if not self.averaged:
            return None
        samples = len(self._trips)
        flows = self.mean_flows[1].reshape(samples, -1, self.mean_flows.shape[-1])
        demand = self.mean_demand[1].reshape(samples, -1, *self.mean_demand.shape[-2:])
        return Loading(flows.double(), demand.double())

    def _forget(self) -> None:
        """Start a new mean. The old tensors may be a caller's own, and are left as they are."""
        problem, layout = self._exact, self._layout
        classes = len(problem.classes)
        matrices = classes + sum(model.off_road for model in problem.models)
        shapes = {
            "mean_flows": (classes, problem.network.num_links),
            "mean_demand": (matrices, len(problem.origins.rows), problem.network.num_zones),
        }
        for name, shape in shapes.items():
            shown = shape if layout.classes or shape[0] > 1 else shape[1:]
            self.register_buffer(name, self.times.new_zeros(2, *layout.batch, *shown))
        self.register_buffer("averaged", self.times.new_zeros((), dtype=torch.int64))

    # What optimizers are given.

    def _watched(self, values: Tensor, part: str) -> Tensor:
        """The values of a part of D, whose gradient :meth:`_note` will be shown."""
        if can_compile():  # the compiler traces no hook that has an effect
            return _watch(values, self._number, part)
        values.register_hook(functools.partial(self._note, part))
        return values

    def _note(self, part: str, gradient: Tensor) -> None:
        if part == "links":
            self._in_gradient = True
        else:  # the loss may be the samples' sum or their mean, and the prox must weigh σ* alike
            self._weights = gradient.detach()

    @without_autocast()
    def _prox(self, times: Tensor, step: float) -> Tensor:
        """The proximal step of σ*. Pickled optimizers refer to it by this name."""
        if self._in_gradient:
            raise InputError(
                "σ* would count twice: dual() has it, and so has the prox of dual.blocks(). Step "
                "with dual.smooth, or give the optimizer dual.parameters()."
            )
        function = self._function
        weights = 1.0 if self._weights is None else self._weights
        steps = step * weights / function.trips
        times = function.with_turns(self._layout.flat(times, 1))
        return self._user_links(function.conjugate.prox(times, steps[:, None]))

    def _sinkhorn_options(self) -> Group:
        marginals = self._function.marginals()
        if not marginals:
            return {}
        gamma, *totals = (self._layout.shaped_classes(tensor, 1) for tensor in marginals)
        # A γ that may change stays a tensor, so that it can be changed in the optimizer's hands.
        is_number = self._constant and gamma.numel() == 1
        return {"totals": totals, "gamma": gamma.item() if is_number else gamma}

    # The problem follows the parameters to their device and dtype.

    def _take(self, problem: Problem) -> None:
        """Go on with a checked problem of the same shapes."""
        self._exact = problem
        self._trips = count_trips(problem).detach()
        self._bind()

    @without_autocast()
    def _bind(self) -> None:
        """Make the function anew, with the parameters' device and dtype."""
        problem = self._exact.to(self.times.device, self.times.dtype)
        trips = self._trips.to(self.times)
        self._function = DualFunction(problem, self._engine, trips, self._scheduled)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every ``to``, ``cuda`` and ``float`` ends here."""
        super()._apply(fn, recurse)
        self._weights = None
        self._for_sinkhorn = None
        self._bind()
        return self


@torch.library.custom_op("torcheq::watch", mutates_args=())
def _watch(values: Tensor, dual: int, part: str) -> Tensor:
    """The identity, with :func:`_show` as its backward pass."""
    return values.clone()


@torch.library.custom_op("torcheq::show", mutates_args=())
def _show(gradient: Tensor, dual: int, part: str) -> Tensor:
    """The identity, which shows the gradient to the dual of that number."""
    cast(Dual, Numbered.by_number(dual))._note(part, gradient.clone())
    return gradient.clone()


for _operator in (_watch, _show):
    _operator.register_fake(lambda values, *_: torch.empty_like(values))
    _operator.register_autograd(
        lambda ctx, gradient: (_show(gradient, *ctx.options), None, None),
        setup_context=lambda ctx, inputs, output: setattr(ctx, "options", inputs[1:]),
    )


class Layout(NamedTuple):
    """Between the shapes that a dual's user sees, and those of a ``Problem``.

    In each method, the last ``dims`` dimensions are those of one sample and one class. A tensor may
    have more dimensions in front of the batch, and they stay there.

    Attributes:
        batch: the user's batch dimensions, which may be none.
        classes: whether the user named classes, and so sees their dimension.
    """

    batch: tuple[int, ...]
    classes: bool

    def flat(self, tensor: Tensor, dims: int) -> Tensor:
        """With one axis for the samples in place of the batch."""
        if not self.batch:
            return tensor.unsqueeze(-1 - dims)
        if len(self.batch) == 1:
            return tensor
        leading = self._leading(tensor, dims)
        tensor = tensor.expand(leading + tensor.shape[tensor.dim() - dims :])
        return tensor.flatten(len(leading) - len(self.batch), len(leading) - 1)

    def shaped(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat`."""
        if not self.batch:
            return tensor.squeeze(-1 - dims)
        return tensor if len(self.batch) == 1 else tensor.unflatten(-1 - dims, self.batch)

    def flat_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """:meth:`flat`, with an axis for the classes too."""
        return self.flat(tensor if self.classes else tensor.unsqueeze(-1 - dims), dims + 1)

    def shaped_classes(self, tensor: Tensor, dims: int) -> Tensor:
        """The inverse of :meth:`flat_classes`."""
        tensor = self.shaped(tensor, dims + 1)
        return tensor if self.classes else tensor.squeeze(-1 - dims)

    def holds(self, tensor: Tensor, dims: int) -> bool:
        """Whether a tensor has no more samples than the batch."""
        return math.prod(self._leading(tensor, dims)) == math.prod(self.batch)

    def _leading(self, tensor: Tensor, dims: int) -> tuple[int, ...]:
        return broadcast(tensor.shape[: tensor.dim() - dims], self.batch)

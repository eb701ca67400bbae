"""The dual objective, D(t) = −V(T(t)) + Σ σ*(t), of a checked problem with one class."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..compat.problems import upgraded
from ..demand.fixed import Fixed
from ..errors import InputError
from ..optim.base import AcceleratedOptimizer
from ..optim.precision import without_autocast
from ..problem import Loading, Problem
from ..routing.router import Router
from ..travellers import Travellers
from .conjugate import conjugate
from .recovery import recover


class Primal(NamedTuple):
    """Trips, the flows that carry them, and how good they are.

    Attributes:
        flows: ``[links]``.
        demand: ``[zones, zones]``.
        objective: P per trip.
        duality_gap: P + D per trip. Neither is further than this from its optimum, as long as the
            flows are within any hard capacities.
    """

    flows: Tensor
    demand: Tensor
    objective: Tensor
    duality_gap: Tensor


class Dual(nn.Module):
    """Its parameters are the link times and the demand model's multipliers."""

    _version = 1  # of the state dict, in which torch stores it
    _in_gradient = False  # whether σ* has been differentiated since Φ was last worked out
    mean_flows: Tensor  # the running mean, and the mean of that
    mean_demand: Tensor
    averaged: Tensor

    def __init__(self, problem: Problem, engine: str) -> None:
        super().__init__()
        self._exact, self._engine = problem, engine
        self._trips = float(problem.models[0].total()) or 1.0
        self._bind(problem)
        self.times = nn.Parameter(self._conjugate.lowest.clone())
        pairs = (len(problem.origins.rows), problem.network.num_zones)
        for name in self._model.multipliers:
            self.register_parameter(name, nn.Parameter(self.times.new_zeros(pairs[1])))
        self.register_buffer("mean_flows", self.times.new_zeros(2, len(self.times)))
        self.register_buffer("mean_demand", self.times.new_zeros(2, *pairs))
        self.register_buffer("averaged", self.times.new_zeros((), dtype=torch.int64))

    @without_autocast()
    def forward(self) -> Tensor:
        """D per trip, at the times that :meth:`project_` would leave, for each sample of those."""
        times = self._conjugate.project(self.times)
        links = self._conjugate(times).sum(-1) / self._trips
        if links.requires_grad:
            links.register_hook(lambda _: setattr(self, "_in_gradient", True))
        return self.smooth(self._skim(times)) + links

    def smooth(self, skims: Tensor | None = None) -> Tensor:
        """D without σ*, Φ in the paper. Its gradient in the times is minus the flows per trip.

        Args:
            skims: what :meth:`skims` gave, to save finding the routes again.
        """
        self._in_gradient = False
        skims = self.skims() if skims is None else skims
        return -self._model.value(skims, *self._multipliers()) / self._trips

    def skims(self) -> Tensor:
        """The cost between zones at the current times, T(t), ``[zones, zones]``."""
        return self._skim(self.times)

    def blocks(self) -> list[dict[str, Any]]:
        """Parameter groups for minimising :meth:`smooth`: the times, and any potentials.

        σ* is in the times' ``prox``. The potentials come with what ``Sinkhorn`` needs.
        """
        blocks = [{"params": [self.times], "prox": self._prox}]
        potentials = self._multipliers()
        return [*blocks, {"params": potentials, **self._model.block()}] if potentials else blocks

    @torch.no_grad()
    def project_(self) -> Self:
        """Raise times that fell below free flow, and put back those that are constant."""
        self.times.copy_(self._conjugate.project(self.times))
        return self

    @torch.no_grad()
    def average_(self, optimizer: Optimizer | None = None) -> Self:
        """Add a loading to the mean that the primal point is made from. Call it after each step.

        With USTM or ACRCD that is the loading behind the step's gradient, and otherwise the
        current one. The paper takes a plain mean at the method's weights. That remembers the first
        steps and swings with the last, so here the weights favour later steps, and the running
        mean is itself averaged.
        """
        if self._problem.routes.smooth:
            return self  # logit flows vary smoothly, so the latest are the best
        self._require_one_sample()
        share = 1 / (self.averaged + 1).to(self.times.dtype)
        at: Callable[[Tensor], Tensor] = Tensor.detach
        if isinstance(optimizer, AcceleratedOptimizer):
            if not (own := optimizer.share(self.times)):
                return self
            share, at = share.masked_fill(self.averaged > 0, own), optimizer.probe
        share = 1 - (1 - share) ** 3
        for means, new in zip((self.mean_flows, self.mean_demand), self._load(at), strict=True):
            means[1].lerp_(means[0].lerp_(new, share), share)
        self.averaged += 1
        return self

    @torch.no_grad()
    @without_autocast()
    def primal(self) -> Primal:
        """The primal point that the steps so far lead to. Its trips meet the totals.

        It is made from the mean that :meth:`average_` keeps. With logit routes, or before any
        averaging, it is what travellers do at the current times.
        """
        self._require_one_sample()
        problem = self._exact.to(self.times.device)
        times = self._conjugate.project(self.times).double()
        loading, entropy = recover(Travellers(problem, self._engine), times, self._mean())
        objective = (problem.objective(*loading) + entropy) / self._trips
        parts = (*(x[0] for x in loading), objective, objective + self())
        return Primal(*(x.to(self.times.dtype, copy=True) for x in parts))

    def duality_gap(self) -> Tensor:
        """P + D per trip, at :meth:`primal` and the current parameters."""
        return self.primal().duality_gap

    def _multipliers(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._model.multipliers]

    def _mean(self) -> Loading | None:
        """The mean of the loadings so far, in float64."""
        mean = Loading(self.mean_flows[1:].double(), self.mean_demand[1:].double())
        return mean if self.averaged else None

    def _require_one_sample(self) -> None:
        for name, p in self.named_parameters():
            if p.shape[:-1].numel() != 1:
                raise InputError(
                    f"{name} has shape {list(p.shape)}, but a dual keeps one primal point. Make a "
                    "dual for each sample."
                )

    def _load(self, at: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The flows and trips when each parameter ``p`` has the value ``at(p)``."""
        routes, model = self._router.at(self._costs(at(self.times))), self._model
        if isinstance(model, Fixed):
            demand = model.demand
        else:
            demand = model.trips(routes.skims, *map(at, self._multipliers()))
        return model.origins.sum(routes.load(demand)), demand

    @without_autocast()
    def _prox(self, times: Tensor, step: float) -> Tensor:
        if self._in_gradient:
            raise InputError(
                "σ* would count twice: dual() has it, and so has the prox of dual.blocks(). Step "
                "with dual.smooth, or give the optimizer dual.parameters()."
            )
        return self._conjugate.prox(times, step / self._trips)

    def _costs(self, times: Tensor) -> Tensor:
        """Any times, such as a line search may try, as costs that a route finder takes."""
        costs = times + self._problem.classes[0].fixed_cost
        return costs.masked_fill(costs < 0, 0.0).masked_fill(costs.isnan(), torch.inf)

    def _skim(self, times: Tensor) -> Tensor:
        """The skims, all NaN if some time is not finite."""
        self._in_gradient = False
        return self._router.skim(self._costs(times)) + 0 * times.detach().sum(-1)[..., None, None]

    @without_autocast()
    def _bind(self, problem: Problem) -> None:
        self._problem, (self._model,) = problem, problem.models
        self._router = Router(problem.network, problem.routes, self._engine, problem.origins)
        self._conjugate = conjugate(problem.congestion, self._trips)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every ``to``, ``cuda`` and ``float`` ends here. The problem follows the parameters."""
        super()._apply(fn, recurse)
        self._bind(self._exact.to(self.times.device, self.times.dtype))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(
            ("_problem", "_model", "_router", "_conjugate")
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(state))
        self._bind(self._exact.to(self.times.device, self.times.dtype))

"""The duals as modules that users make, with their arguments and their state dicts checked."""

import hashlib
import warnings
from typing import Any

import torch
from torch import Tensor

from ..demand.fixed import Fixed
from ..duals.objective import Dual
from ..duals.recovery import conserved
from ..errors import InputError, InputWarning
from ..linalg import spent
from ..network import Network
from ..optim.precision import without_autocast
from ..problem import Loading, Problem
from ..solvers import user_delay
from ..solvers.loop import Settings
from .checks import arguments
from .checks.values import checked

ROUNDING = 1e-4  # the share by which a long mean in float32 may drift


class _Checked(Dual):
    @without_autocast()
    def __init__(self, problem: Problem, settings: Settings) -> None:
        inputs = problem.inputs()
        if batched := [x.name for x in inputs if x.batch]:
            raise InputError(f"A dual takes no batch, but {batched[0]} has one. Make one for each.")
        own = problem.with_inputs(x.in_float64(()).detach() for x in inputs)
        super().__init__(user_delay.for_dual(checked(own, settings)[0]), settings.engine)
        self.to(problem.network.dtype)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["graph"] = self._digest()

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        """Any parameters give a true bound. A mean does only if its flows carry these trips."""
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        graph = self._digest()
        foreign = prefix + "mean_flows" in state and metadata.get("graph", graph) != graph
        if self.averaged and (foreign or not self._mean_fits()):
            for name, buffer in self.named_buffers(recurse=False):
                setattr(self, name, torch.zeros_like(buffer))  # it may be the caller's own tensor
            warnings.warn(
                "The state dict's mean flows belong to other trips or routes than this dual's. The "
                "parameters are loaded, and average_() starts a new mean.",
                InputWarning,
                stacklevel=4,
            )

    def _digest(self) -> str:
        """What tells one graph from another."""
        network = self._exact.network
        parts = (network.tail, network.head, network.zone_nodes, network.closed)
        return hashlib.sha256(str([x.tolist() for x in parts]).encode()).hexdigest()

    @torch.no_grad()
    def _mean_fits(self) -> bool:
        """Whether the mean passes every cheap test of being a loading of this problem."""
        problem, model = self._problem, self._model
        flows, trips = (x[1].to(self.times) for x in (self.mean_flows, self.mean_demand))
        strays = (trips > 0) & ~model.support
        if isinstance(model, Fixed):
            strays = ~trips.isclose(model.demand, rtol=ROUNDING, atol=0.0)
        if problem.routes.smooth or problem.origins.sum(strays.sum()) > 0:
            return False
        fits = conserved(problem, Loading(flows[None], trips[None]), ROUNDING)
        for times in (self._conjugate.lowest, self._conjugate.project(self.times)):
            least = problem.paid(trips[None], self._skim(times))  # no loading beats the best routes
            fits &= ~(spent(flows, self._costs(times)) < (1 - ROUNDING) * least)
        return bool(fits)


class AssignmentDual(_Checked):
    """The dual of :func:`assign`. Calling it gives ``D(t) = −Σ d·T(t) + Σ σ*(t)``, per trip.

    The arguments are those of :func:`assign`, for one sample and one class. They are constants:
    no gradient reaches them.

    Attributes:
        times: the parameter t, ``[links]``. It starts at free flow.
    """

    def __init__(
        self,
        network: Network,
        demand: Tensor,
        route_gamma: float = 0.0,
        *,
        route_set: str = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        unreachable: str = "error",
        shard: bool = False,
    ) -> None:
        if arguments.named_classes(demand):
            raise InputError("A dual takes one demand, not user classes.")
        options = (route_gamma, route_set, max_links, system_optimum, shard)
        problem = arguments.problem(network, demand, arguments.given_trips, *options)
        super().__init__(problem, Settings(engine=engine, unreachable=unreachable))


class TwoStageDual(_Checked):
    """The dual of :func:`two_stage`. Calling it gives, per trip::

        D(t, λ, μ) = γ·logsumexp((λ + μ − T(t)) / γ) − ⟨l, λ⟩ − ⟨w, μ⟩ + Σ σ*(t)

    The arguments are those of :func:`two_stage`, for one sample and one class. They are
    constants: no gradient reaches them.

    Attributes:
        times: the parameter t, ``[links]``. It starts at free flow.
        origin_potentials, destination_potentials: λ and μ, ``[zones]``. They start at 0.
    """

    def __init__(
        self,
        network: Network,
        departures: Tensor,
        arrivals: Tensor,
        gamma: float,
        route_gamma: float = 0.0,
        *,
        intrazonal: bool = True,
        pairs: Tensor | None = None,
        balance: str | None = None,
        route_set: str = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        shard: bool = False,
    ) -> None:
        if arguments.named_classes(departures):
            raise InputError("A dual takes one pair of totals, not user classes.")
        model = arguments.given_totals(arrivals, gamma, intrazonal, pairs, balance)
        options = (route_gamma, route_set, max_links, system_optimum, shard)
        super().__init__(
            arguments.problem(network, departures, model, *options), Settings(engine=engine)
        )

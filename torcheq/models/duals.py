"""The duals as modules that users make, with their arguments checked and their primal point."""

from __future__ import annotations

import hashlib
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..dual import Dual, FixedDemandDual, GravityDual, moved
from ..errors import InputError, InputWarning
from ..network import Network, by_label, require_network
from ..optim.precision import without_autocast
from ..problem import Problem, spent
from ..solvers.loop import Settings
from ..solvers.recovery import Recovery
from . import arguments
from .checks import checked
from .inputs import inputs_of, with_inputs

ROUNDING = 1e-4  # the share by which a long mean in float32 may drift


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


class _WithPrimal(Dual):
    @torch.no_grad()
    @without_autocast()
    def primal(self) -> Primal:
        """The primal point that the steps so far lead to. Its trips meet the totals.

        It is made from the mean that :meth:`average_` keeps. With logit routes, or before any
        averaging, it is what travellers do at the current times.
        """
        self._require_one_sample()
        problem = moved(self._exact, self.times.device, torch.float64)
        times = self._conjugate.project(self.times).double()
        loading, entropy = Recovery(problem, self._settings).mend(times, self._mean())
        objective = (problem.objective(*(x[None] for x in loading)) + entropy) / self._trips
        parts = (*loading, objective, objective + self())
        return Primal(*(x.to(self.times.dtype, copy=True) for x in parts))

    def duality_gap(self) -> Tensor:
        """P + D per trip, at :meth:`primal` and the current parameters."""
        return self.primal().duality_gap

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
        problem, origins = self._problem, self._origins
        network, travellers = problem.network, problem.classes[0]
        if problem.route_gamma is not None:
            return False
        flows, trips = (x[1].to(self.times) for x in (self.mean_flows, self.mean_demand))
        if travellers.totals is not None:
            strays = (trips > 0) & ~travellers.totals.with_trips(origins)
        else:
            assert travellers.demand is not None
            strays = ~trips.isclose(travellers.demand, rtol=ROUNDING, atol=0.0)
        trips = trips.masked_fill(origins.diagonal(trips.device), 0.0)
        ends = origins.gather(trips.sum(1)), origins.sum(trips.sum(0))
        zeros = flows.new_zeros(network.num_nodes)
        leaving, entering = (zeros.index_add(0, x, flows) for x in (network.tail, network.head))
        starting, ending = (zeros.index_add(0, network.zone_nodes, x) for x in ends)
        passing, slack = leaving - starting, ROUNDING * (leaving + entering)
        faults = [
            origins.sum(strays.sum()) > 0,
            (flows > 0) & travellers.fixed_cost.isinf(),
            ~((entering - ending - passing).abs() <= slack),
            passing.where(~network.closed, -passing.abs()) < -slack,
        ]
        for times in (self._conjugate.lowest, self._conjugate.project(self.times)):
            least = problem.paid(trips, self._skim(times))  # no loading beats the best routes
            faults.append(spent(flows, self._costs(times)) < (1 - ROUNDING) * least)
        return not any(x.any() for x in faults)


class AssignmentDual(_WithPrimal, FixedDemandDual):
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
        require_network(network)
        if arguments.named_classes(demand):
            raise InputError("A dual takes one demand, not user classes.")
        like, origins = network.free_flow_time, arguments.origins_of(network, shard)
        travellers = arguments.with_demand(network, origins, None, demand)
        dispersion = arguments.route_dispersion(route_gamma, like)
        routes = (system_optimum, dispersion, route_set, max_links)
        problem = Problem(network, (travellers,), *routes, origins if shard else None)
        settings = Settings(engine=engine, unreachable=unreachable)
        super().__init__(_sample(problem, settings), settings)
        self.to(network.dtype)


class TwoStageDual(_WithPrimal, GravityDual):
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
        require_network(network)
        like, origins = network.free_flow_time, arguments.origins_of(network, shard)
        departures, arrivals, pairs = (
            by_label(x, network.zone_ids) for x in (departures, arrivals, pairs)
        )
        allowed = arguments.allowed_pairs(pairs, intrazonal, origins, network.device)
        totals = arguments.totals(departures, arrivals, gamma, allowed, balance, like)
        travellers = arguments.travellers(network, None)._replace(totals=totals)
        dispersion = arguments.route_dispersion(route_gamma, like)
        routes = (system_optimum, dispersion, route_set, max_links)
        problem = Problem(network, (travellers,), *routes, origins if shard else None)
        settings = Settings(engine=engine)
        super().__init__(_sample(problem, settings), settings)
        self.to(network.dtype)


@without_autocast()
def _sample(problem: Problem, settings: Settings) -> Problem:
    """The problem checked, and cut loose from the user's tensors."""
    inputs = inputs_of(problem)
    if batched := [x.name for x in inputs if x.batch]:
        raise InputError(f"A dual takes no batch, but {batched[0]} has one. Make one for each.")
    copies = [x.in_float64(()).detach().clone() for x in inputs]
    return checked(with_inputs(problem, copies), settings)[0]

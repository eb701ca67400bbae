"""The duals that users make: ``AssignmentDual`` and ``TwoStageDual``.

``torcheq.duals`` has the mathematics, for a checked problem. This module adds what lies between
that and a user's arguments:

- The arguments are checked as a solve's are, and copied.
- Those that require gradients are not copied but followed. Each evaluation checks them again if
  they have changed, and passes gradients on to them.
- A state dict's mean loading is taken over only if it fits the dual that loads it.
- A dual is pickled as its arguments and its state as a module, and is built anew from those.
"""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..delays import BPR, Delay
from ..delays.custom import Surrogate, user_code
from ..demand.fixed import Fixed
from ..duals.function import DualFunction
from ..duals.objective import Dual, Layout
from ..duals.recovery import conserved
from ..errors import InputError, InputWarning, warn
from ..migration import State, current_form, pickled_as, versioned
from ..network import Network, require_network
from ..numerics.autodiff import is_mapped, is_tracked, plainly, uncompiled, without_autocast
from ..numerics.inputs import Index, Input, copied, mapped, shape_of
from ..numerics.linalg import TINY, finite, spent, tangent
from ..numerics.torch_private import (
    base_of,
    is_freed,
    tree_leaves,
    tree_map,
    tree_map_only,
    version_of,
)
from ..problem import Loading, Problem
from ..routing.route_sets import RouteSetOption, frozen
from ..solvers import user_delay
from ..solvers.loop import Settings
from ..solving import arguments
from ..solving.batches import about
from ..solving.checks import checked, require_plain
from ..solving.memory import densified, require_memory
from ..stored import for_solvers
from ..user_class import UserClass

MEAN_DRIFT = 1e-4  # the share by which a long mean in float32 may miss its trips

Arguments = dict[str, Any]  # those of a dual's constructor, by name

# The options of a dual that say how it routes, in the order that ``arguments.problem`` takes them.
ROUTE_OPTIONS = ("route_gamma", "route_set", "max_links", "system_optimum", "shard")
GRAVITY_OPTIONS = ("arrivals", "gamma", "intrazonal", "pairs", "balance", "prior", "pair_costs")
# The attributes that a pickle leaves out: what follows from the arguments, and the last gradient's.
REBUILT = ("_inputs", "_engine", "_layout", "_constant", "_exact", "_trips", "_function")
TRANSIENT = ("_weights", "_in_gradient")


class _UsersDual(Dual):
    """A dual that is made from a user's arguments."""

    _scheduled = True

    @uncompiled
    def __init__(self, **given: Any) -> None:
        network = given["network"]
        require_network(network)
        if isinstance(given["route_set"], str) and given["route_set"] == "efficient":
            given["route_set"] = frozen(network)  # or the set would jump as the network is trained

        def begin(problem: Problem) -> None:
            Dual.__init__(self, problem, given["engine"], self._layout, network.num_links)
            self.to(network.dtype)

        self._adopt(given, begin)

    @staticmethod
    def _problem(given: Arguments) -> Problem:
        """The problem that a constructor's arguments state."""
        raise NotImplementedError

    @without_autocast()
    def _adopt(self, given: Arguments, take: Callable[[Problem], None]) -> None:
        """Check and keep the arguments, and hand their checked problem to ``take``."""
        self._engine = given["engine"]
        self._inputs = Inputs(self._problem, given)
        problem = self._inputs.problem()
        batch = shape_of(problem.inputs())
        self._layout = Layout(batch, problem.classes[0].name is not None)

        require_memory(problem, method="dual")

        values = _watched(problem)
        with torch.enable_grad():
            follows = is_tracked(values)
        if problem.shard is not None:
            require_plain(problem.shard, batch, False)
            if follows:
                warn("No gradient reaches a sharded dual's inputs.", stacklevel=6)
        self._check(problem, values, take)
        self._constant = not follows or problem.shard is not None
        self._inputs.keep(following=not self._constant)

    def _check(
        self, problem: Problem, values: list[Tensor], take: Callable[[Problem], None]
    ) -> None:
        """Hand the checked problem to ``take``, in ordinary tensors even inside a transform."""

        unreachable = self._inputs.arguments.get("unreachable", "error")
        settings = Settings(engine=self._engine, unreachable=unreachable)

        def run(*tensors: Tensor) -> tuple[Tensor]:
            with torch.inference_mode(False), torch.no_grad():
                take(_checked(problem.with_inputs(tensors), settings, self._layout.batch))
                self._inputs.seen = [tensor.clone() for tensor in tensors]
            return (tensors[0].new_zeros(()),)

        plainly(run, *(value.detach() for value in values))

    def _current(self) -> DualFunction:
        return self._function if self._constant else self._following()

    @uncompiled
    def _following(self) -> DualFunction:
        """The function of the inputs as they are now, checked again if they have changed."""
        if torch.is_grad_enabled():
            self._inputs.detach_outdated()
        problem = self._inputs.problem()
        values = _watched(problem)
        if self._inputs.changed(values):
            self._check(problem, values, self._replace)
        if not is_tracked(values):
            return self._function
        attached = _attached(self._function.problem, problem, self._layout.batch)
        return self._function.following(attached)

    def _replace(self, problem: Problem) -> None:
        """Go on with other inputs. The mean is kept as long as its routes and trips are allowed."""
        old = self._exact
        self._take(problem)
        pairs = zip(old.inputs(), problem.inputs(), strict=True)
        same_closures = all(torch.equal(_shut(a.tensor), _shut(b.tensor)) for a, b in pairs)
        if not (same_closures and old.network._graph is problem.network._graph):
            self._forget()
        if self._for_sinkhorn:  # an optimizer holds these tensors
            held = tree_leaves(self._for_sinkhorn)
            for tensor, new in zip(held, tree_leaves(self._sinkhorn_options()), strict=True):
                tensor.copy_(new)

    def __getstate__(self) -> State:
        with torch.no_grad():
            self._current()  # which drops a mean that no longer fits the inputs
        module = nn.Module.__getstate__(self)
        for name in REBUILT + TRANSIENT:
            module.pop(name, None)
        sinkhorn = module.pop("_for_sinkhorn", None)
        return versioned(
            {"arguments": self._inputs.as_leaves(), "module": module, "sinkhorn": sinkhorn}
        )

    def __setstate__(self, state: State) -> None:
        state = current_form("Dual", state)
        nn.Module.__setstate__(self, state["module"])
        with warnings.catch_warnings():  # they were given when it was first made
            warnings.simplefilter("ignore", InputWarning)
            self._adopt(state["arguments"], self._take)
        self._for_sinkhorn = state["sinkhorn"]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        metadata["graph"] = self._graph_digest()

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, metadata: Mapping[str, object], *rest: Any
    ) -> None:
        """Any parameters give a true bound. A mean does only if its flows carry these trips."""
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        graph = self._graph_digest()
        foreign = prefix + "mean_flows" in state and metadata.get("graph", graph) != graph
        if self.averaged and (foreign or not self._mean_fits()):
            self._forget()
            warn(
                "The state dict's mean flows belong to other trips or routes than this dual's. The "
                "parameters are loaded, and average_() starts a new mean.",
                stacklevel=4,
            )

    def _graph_digest(self) -> str:
        """What tells one graph from another."""
        network = self._exact.network
        parts = (network.tail, network.head, network.zone_nodes, network.closed)
        return hashlib.sha256(str([part.tolist() for part in parts]).encode()).hexdigest()

    @torch.no_grad()
    def _mean_fits(self) -> bool:
        """Whether the mean passes every cheap test of being a loading of this problem."""
        function = self._current()
        problem = function.problem
        mean = self._mean()
        if mean is None or problem.routes.smooth:
            return False
        flows, demand = mean.flows.to(self.times), mean.demand.to(self.times)
        for model, trips in zip(problem.models, problem.split(demand), strict=True):
            if isinstance(model, Fixed):
                strays = ~trips.isclose(model.demand, rtol=MEAN_DRIFT, atol=0.0)
            else:
                strays = (model.on_road(trips) > 0) & ~model.support
            if problem.origins.sum(strays.sum()) > 0:
                return False
            if model.off_road and model.violation(trips)[..., -1].any():
                return False

        fits = conserved(problem, Loading(flows, demand), MEAN_DRIFT).all(-1)
        # At any times, no loading of these trips can cost less than their best routes do.
        for times in (function.conjugate.lowest, function.conjugate.project(self._times(function))):
            least = problem.paid(demand, function.skims(times))
            cost = spent(flows, function.costs(times)).sum(-1)
            fits = fits & ~(cost < (1 - MEAN_DRIFT) * least)
        return bool(fits.all())


@pickled_as("torcheq")
class AssignmentDual(_UsersDual):
    """The dual of :func:`assign`. Calling it gives ``D(t) = −Σ d·T(t) + Σ σ*(t)``, per trip.

    The arguments are those of :func:`assign`. Given a demand model, as :func:`solve` is, the first
    term is that model's. Tensors that require gradients get them, and the dual follows their
    changes. The rest are copied. Efficient routes stay those of the network as it is at first.

    Attributes:
        times: the parameter t, ``[..., links]``. It starts at free flow.
    """

    def __init__(
        self,
        network: Network,
        demand: Tensor | Sequence[UserClass],
        route_gamma: float | Tensor = 0.0,
        *,
        route_set: RouteSetOption = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        unreachable: str = "error",
        shard: bool = False,
    ) -> None:
        super().__init__(
            network=network,
            demand=demand,
            route_gamma=route_gamma,
            route_set=route_set,
            max_links=max_links,
            system_optimum=system_optimum,
            engine=engine,
            unreachable=unreachable,
            shard=shard,
        )

    @staticmethod
    def _problem(given: Arguments) -> Problem:
        options = (given[name] for name in ROUTE_OPTIONS)
        stated = given["network"], given["demand"], arguments.given_model
        return densified(arguments.problem(*stated, *options))


@pickled_as("torcheq")
class TwoStageDual(_UsersDual):
    """The dual of :func:`two_stage`. Calling it gives, per trip::

        D(t, λ, μ) = γ·logsumexp((λ + μ − T(t)) / γ) − ⟨l, λ⟩ − ⟨w, μ⟩ + Σ σ*(t)

    The arguments are those of :func:`two_stage`. Tensors that require gradients get them, and the
    dual follows their changes. The rest are copied. Efficient routes stay those of the network as
    it is at first.

    Attributes:
        times: the parameter t, ``[..., links]``. It starts at free flow.
        origin_potentials, destination_potentials: λ and μ, ``[..., zones]``, or with user classes
            ``[..., classes, zones]``. They start at 0.
    """

    def __init__(
        self,
        network: Network,
        departures: Tensor | Sequence[UserClass],
        arrivals: Tensor | None = None,
        gamma: float | Tensor | None = None,
        route_gamma: float | Tensor = 0.0,
        *,
        prior: Tensor | None = None,
        pair_costs: Tensor | None = None,
        intrazonal: bool = True,
        pairs: Tensor | None = None,
        balance: str | None = None,
        route_set: RouteSetOption = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        shard: bool = False,
    ) -> None:
        super().__init__(
            network=network,
            departures=departures,
            arrivals=arrivals,
            gamma=gamma,
            route_gamma=route_gamma,
            prior=prior,
            pair_costs=pair_costs,
            intrazonal=intrazonal,
            pairs=pairs,
            balance=balance,
            route_set=route_set,
            max_links=max_links,
            system_optimum=system_optimum,
            engine=engine,
            shard=shard,
        )

    @staticmethod
    def _problem(given: Arguments) -> Problem:
        build = arguments.given_totals(**{name: given[name] for name in GRAVITY_OPTIONS})
        options = (given[name] for name in ROUTE_OPTIONS)
        return arguments.problem(given["network"], given["departures"], build, *options)


class Inputs:
    """A dual's arguments. Tensors that may be differentiated are the user's own, the rest copies.

    Args:
        build: from the arguments to their problem.

    Attributes:
        derived: the arguments that were worked out from other tensors.
        seen: the values that were last checked, as :func:`_watched` lists them.
    """

    def __init__(self, build: Callable[[Arguments], Problem], given: Arguments) -> None:
        self.build = build
        self.arguments = given
        self.derived: list[Derived] = []
        self.seen: list[Tensor] = []

    def keep(self, following: bool) -> None:
        """Copy the constants, which the user is free to change. Unless ``following``, all are."""

        def kept(value: object) -> object:
            if isinstance(value, Tensor):
                return value if following and is_tracked([value]) else value.detach().clone()
            is_mutable = hasattr(value, "shape") or isinstance(value, set)
            return copy.deepcopy(value) if is_mutable else value

        with torch.inference_mode(False), torch.enable_grad():
            self.arguments = tree_map(kept, self.arguments)
        tensors = [value for value in tree_leaves(self.arguments) if isinstance(value, Tensor)]
        self.derived = [Derived(tensor) for tensor in tensors if tensor.grad_fn is not None]
        if not following:
            self.seen = []

    def problem(self) -> Problem:
        """The problem as it is now, with an autograd graph of its own, and any turns as links."""
        with torch.inference_mode(False), torch.enable_grad():
            return self.build(self.arguments).expanded()

    def changed(self, values: list[Tensor]) -> bool:
        return not all(map(torch.equal, values, self.seen))

    def detach_outdated(self) -> None:
        """Make constants of the arguments whose gradients would be wrong, or fail."""
        outdated = {derived.tensor for derived in self.derived if derived.outdated}
        if not outdated:
            return
        self.derived = [derived for derived in self.derived if derived.tensor not in outdated]
        self.arguments = tree_map_only(
            Tensor, lambda tensor: tensor.detach() if tensor in outdated else tensor, self.arguments
        )
        warn(
            f"An input of this dual, of shape {list(outdated.pop().shape)}, is a constant from now "
            "on. It was worked out from other tensors, and since then those have changed or a "
            "backward pass has freed its graph. To train them, make the dual anew in each step. "
            "Otherwise give it the input's detach()."
        )

    def as_leaves(self) -> Arguments:
        """The arguments without their autograd graphs, which cannot be copied."""
        return tree_map_only(
            Tensor, lambda tensor: tensor if tensor.is_leaf else tensor.detach(), self.arguments
        )


class Derived:
    """A tensor that was worked out from others, with its graph as that was when this was made."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.nodes: list[Any] = [tensor.grad_fn]
        seen = {None, *self.nodes}
        for node in self.nodes:  # which grows as the graph is searched
            new = {earlier for earlier, _ in node.next_functions} - seen
            self.nodes += new
            seen |= new
        leaves = [node.variable for node in self.nodes if hasattr(node, "variable")]
        # A view changes with its base, so it never falls behind that.
        self.versions = [(leaf, version_of(leaf)) for leaf in leaves if leaf is not base_of(tensor)]

    @property
    def outdated(self) -> bool:
        """Whether its leaves have changed without it, or a backward pass has freed its graph."""
        if any(version_of(leaf) != version for leaf, version in self.versions):
            return True
        return any(is_freed(node) for node in self.nodes)


def _watched(problem: Problem) -> list[Tensor]:
    """The inputs, and times that stand for the parameters of a user's delay function."""
    tensors = [found.tensor for found in problem.inputs()]
    if user_code(problem.network.delay):
        network = mapped(problem.network, lambda found: found.tensor.detach())
        with torch.inference_mode(False), torch.enable_grad():
            loads = (network.background, network.background + finite(network.capacity) / 3)
            tensors += [network.delay.time(network, load).nan_to_num() for load in loads]
    if any(map(is_mapped, tensors)):
        raise NotImplementedError("vmap cannot map over a dual's inputs. Give it them as a batch.")
    return tensors


def _checked(problem: Problem, settings: Settings, batch: Index) -> Problem:
    """A copy of a detached problem, fit for a dual. An error names its sample."""
    flat = problem.with_inputs(copied(_flattened(found, batch)) for found in problem.inputs())
    if not batch:
        return _checked_together(flat, settings)

    # Hard capacities are checked one sample at a time. Any other batch is too if it fails, to find
    # the sample at fault.
    failure = None
    if not problem.hard_capacity:
        try:
            return _checked_together(flat, settings)
        except InputError as error:
            failure = error
    samples = []
    for number, index in enumerate(np.ndindex(batch)):
        try:
            samples.append(_checked_together(flat[[number]], settings))
        except InputError as error:
            raise InputError(about(index, error.message)) from None
    if failure and not user_code(problem.network.delay):  # which may take one sample only
        raise failure
    return _concatenated(samples, for_solvers(flat).network.delay)


def _checked_together(problem: Problem, settings: Settings) -> Problem:
    return user_delay.for_dual(checked(for_solvers(problem), settings)[0])


def _concatenated(samples: list[Problem], delay: Delay) -> Problem:
    """Checked samples as one batch, which has this ``delay`` or a surrogate of it."""

    def with_delay(problem: Problem, delay: Delay) -> Problem:
        return dataclasses.replace(problem, network=problem.network.replace(delay=delay))

    columns = zip(*(with_delay(sample, BPR()).inputs() for sample in samples), strict=True)
    tensors = (torch.cat([found.tensor for found in column]) for column in columns)
    whole = with_delay(samples[0], BPR()).with_inputs(tensors)
    surrogates = [x.network.delay for x in samples if isinstance(x.network.delay, Surrogate)]
    if len(surrogates) == len(samples):
        # Samples with fewer peaks get more at a flow of ∞, which is never passed.
        most = max(each.peaks.shape[2] for each in surrogates)
        peaks = [
            pad(each.peaks, (0, 0, 0, most - each.peaks.shape[2]), value=torch.inf)
            for each in surrogates
        ]
        knees = torch.cat([each.knee for each in surrogates])
        slopes = torch.cat([each.knee_slope for each in surrogates])
        delay = Surrogate(delay, torch.cat(peaks), knees, slopes)
    return with_delay(whole, delay)


def _attached(exact: Problem, given: Problem, batch: Index) -> Problem:
    """The checked problem ``exact``, with the derivatives of the one that was ``given``."""
    moving = {
        name: found
        for name, found in _by_name(given).items()
        if found.tensor.is_floating_point() and is_tracked([found.tensor])
    }
    tensors = {}
    for name, (_, value, _) in _by_name(exact).items():
        if name in moving:
            stated = finite(_flattened(moving[name], batch))
            # The checks drop trips that have no route, and scale arrivals.
            kept = (finite(value).to(stated) / stated.detach()).nan_to_num(1.0, 1.0, 1.0)
            value = value + (kept * tangent(stated)).to(value)
        tensors[name] = value

    # Arrivals are scaled to the sum of the departures, and that scale changes with both.
    for segment in exact.classes:
        departures, arrivals = f"departures{segment.owner}", f"arrivals{segment.owner}"
        if {departures, arrivals} <= tensors.keys() and {departures, arrivals} & moving.keys():
            leaving = tensors[departures].sum(-1, keepdim=True)
            arriving = tensors[arrivals].sum(-1, keepdim=True)
            scale = 1 + tangent(leaving / arriving.where(arriving > TINY, 1.0))
            tensors[arrivals] = tensors[arrivals] * scale
    return exact.with_inputs(tensors.values())


def _by_name(problem: Problem) -> dict[str, Input]:
    """The inputs. Several delays may have features, so a name that repeats is given primes."""
    named: dict[str, Input] = {}
    for found in problem.inputs():
        name = found.name
        while name in named:
            name += "'"
        named[name] = found
    return named


def _flattened(found: Input, batch: Index) -> Tensor:
    """In float64, with one axis for all the samples of the batch."""
    return found.in_float64(batch)[None].flatten(0, len(batch))


def _shut(tensor: Tensor) -> Tensor:
    """Where an input closes a link, a pair or a mode."""
    return tensor.isinf() if tensor.is_floating_point() else ~tensor

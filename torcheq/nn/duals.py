"""The duals as modules that users make, with their arguments and their state dicts checked."""

import copy
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree

from ..delays.custom import Surrogate, user_code
from ..demand.fixed import Fixed
from ..duals.function import DualFunction, count_trips
from ..duals.objective import Dual, Layout
from ..duals.recovery import conserved
from ..errors import InputError, InputWarning
from ..network import Network
from ..numerics.autodiff import is_mapped, is_tracked, plainly, uncompiled, without_autocast
from ..numerics.inputs import Index, Input, mapped, shape_of
from ..numerics.linalg import TINY, finite, spent, tangent
from ..problem import Loading, Problem
from ..solvers import user_delay
from ..solvers.loop import Settings
from ..solving import arguments
from ..solving.batches import about
from ..solving.checks import checked, require_plain
from ..solving.turns import expanded_problem
from ..user_class import UserClass

# Whether a tensor that was worked out earlier can still pass gradients on.


class Derived:
    """A tensor that is no leaf, with its graph as that was when this was made."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.nodes = tensor, list[Any]([tensor.grad_fn])
        seen = {None, *self.nodes}
        for node in self.nodes:
            self.nodes += (new := {earlier for earlier, _ in node.next_functions} - seen)
            seen |= new
        leaves = [node.variable for node in self.nodes if hasattr(node, "variable")]
        self.versions = [(x, x._version) for x in leaves if x is not tensor._base]

    @property
    def outdated(self) -> bool:
        """Whether its leaves have changed without it, or a backward pass has freed its graph."""
        if any(leaf._version != version for leaf, version in self.versions):
            return True
        try:
            for node in self.nodes:
                for raw, name in _saved(node.__class__):
                    # Unpacking what a checkpoint holds would run its function again.
                    if not getattr(getattr(node, raw), "unpack_hook", None):
                        getattr(node, name)
        except RuntimeError:
            return True
        return False


@functools.lru_cache(1024)
def _saved(kind: type) -> list[tuple[str, str]]:
    """The attributes under which a kind of node offers its saved tensors, packed and unpacked."""
    names = [x.removeprefix("_raw_") for x in dir(kind) if x.startswith("_raw_saved_")]
    return [(f"_raw_{x}", x if hasattr(kind, x) else f"_{x}") for x in names]


# A dual's inputs: checked as a batch, and followed as they are trained.


class Inputs:
    """A dual's arguments. Tensors that may be differentiated are the user's own, the rest copies.

    Args:
        build: from the arguments to their problem.
    """

    def __init__(self, build: Callable[..., Problem], *arguments: Any) -> None:
        self.build, self.arguments = build, arguments
        self.derived: list[Derived] = []
        self.seen: list[Tensor] = []

    def keep(self) -> None:
        """Copy the constants, which the user is free to change."""

        def kept(x: Any) -> Any:
            if isinstance(x, Tensor):
                return x if is_tracked([x]) else x.clone()
            return copy.deepcopy(x) if hasattr(x, "shape") else x

        with torch.inference_mode(False), torch.enable_grad():
            self.arguments = _pytree.tree_map(kept, self.arguments)
        tensors = (x for x in _pytree.tree_leaves(self.arguments) if isinstance(x, Tensor))
        self.derived = [Derived(x) for x in tensors if x.grad_fn is not None]

    def detach_outdated(self) -> None:
        """Make constants of the arguments whose gradients would be wrong, or fail."""
        if not (outdated := {x.tensor for x in self.derived if x.outdated}):
            return
        self.derived = [x for x in self.derived if x.tensor not in outdated]
        self.arguments = _pytree.tree_map_only(
            Tensor, lambda x: x.detach() if x in outdated else x, self.arguments
        )
        warnings.warn(
            f"An input of this dual, of shape {list(outdated.pop().shape)}, is a constant from now "
            "on. It was worked out from other tensors, and since then those have changed or a "
            "backward pass has freed its graph. To train them, make the dual anew in each step. "
            "Otherwise give it the input's detach().",
            InputWarning,
            stacklevel=2,
        )

    def problem(self) -> Problem:
        """The problem as it is now, with a graph of its own, and with any turns as links."""
        with torch.inference_mode(False), torch.enable_grad():
            return expanded_problem(self.build(*self.arguments))

    def changed(self, values: list[Tensor]) -> bool:
        return not self.seen or not all(map(torch.equal, values, self.seen))

    def attached(self, exact: Problem, given: Problem, batch: Index) -> Problem:
        """The checked problem ``exact``, whose tensors change as those of ``given`` do."""
        found = {x.name: x for x in given.inputs() if _moves(x.tensor)}
        tensors = {}
        for name, value, _ in exact.inputs():
            if name in found:
                own = finite(flattened(found[name], batch))
                # The checks drop trips that have no route, and scale arrivals.
                kept = (finite(value).to(own) / own.detach()).nan_to_num(1.0, 1.0, 1.0)
                value = value + (kept * tangent(own)).to(value)
            tensors[name] = value
        for c in exact.classes:
            ends = [f"{end}{c.owner}" for end in ("departures", "arrivals")]
            if all(end in tensors for end in ends) and found.keys() & ends:
                leaving, arriving = (tensors[end].sum(-1, keepdim=True) for end in ends)
                scale = tangent(leaving / arriving.where(arriving > TINY, 1.0))
                tensors[ends[1]] = tensors[ends[1]] * (1 + scale)
        return exact.with_inputs(tensors.values())

    def __getstate__(self) -> dict[str, Any]:
        def leaf(x: Tensor) -> Tensor:
            return x if x.is_leaf else x.detach()

        arguments = _pytree.tree_map_only(Tensor, leaf, self.arguments)
        return vars(self) | {"arguments": arguments, "derived": []}


def watched(problem: Problem) -> list[Tensor]:
    """The inputs, and times that stand for the parameters of a user's delay function."""
    tensors = [x.tensor for x in problem.inputs()]
    if user_code((network := problem.network).delay):
        network = mapped(network, lambda x: x.tensor.detach())
        with torch.inference_mode(False), torch.enable_grad():
            loads = (network.background, network.background + finite(network.capacity) / 3)
            tensors += [network.delay.time(network, x).nan_to_num() for x in loads]
    if any(map(is_mapped, tensors)):
        raise NotImplementedError("vmap cannot map over a dual's inputs. Give it them as a batch.")
    return tensors


def flattened(found: Input, batch: Index) -> Tensor:
    """In float64, with every sample of the batch in one dimension."""
    tensor = found.in_float64(batch)
    return tensor.flatten(0, len(batch) - 1) if batch else tensor


def checked_batch(problem: Problem, settings: Settings, batch: Index) -> Problem:
    """A detached problem, fit for a dual. An error names its sample."""
    flat = problem.with_inputs(flattened(x, batch).clone() for x in problem.inputs())
    if not batch:
        return user_delay.for_dual(checked(flat, settings)[0])
    failure = None
    if not (problem.hard_capacity or user_code(problem.network.delay)):
        try:
            return checked(flat, settings)[0]
        except InputError as error:
            failure = error
    samples = []
    for number, index in enumerate(np.ndindex(batch)):
        try:
            samples.append(checked_batch(flat[number], settings, ()))
        except InputError as error:
            raise InputError(about(index, str(error))) from None
    if failure:
        raise failure
    return _stacked(samples)


def _stacked(samples: list[Problem]) -> Problem:
    columns = zip(*([x.tensor for x in sample.inputs()] for sample in samples), strict=True)
    whole = samples[0].with_inputs(map(torch.stack, columns))
    delays = [x.network.delay for x in samples]
    if len(own := [x for x in delays if isinstance(x, Surrogate)]) < len(delays):
        return whole
    most = max(x.peaks.shape[1] for x in own)  # a peak at ∞ is never passed
    peaks = [pad(x.peaks, (0, 0, 0, most - x.peaks.shape[1]), value=torch.inf) for x in own]
    knees, slopes = torch.stack([x.knee for x in own]), torch.stack([x.knee_slope for x in own])
    delay = Surrogate(own[0].delay, torch.stack(peaks, 1), knees, slopes)
    return dataclasses.replace(whole, network=whole.network.replace(delay=delay))


def _moves(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and is_tracked([tensor])


ROUNDING = 1e-4  # the share by which a long mean in float32 may drift


class _Checked(Dual):
    _inputs: Inputs | None = None  # if some of them may be differentiated

    @uncompiled
    @without_autocast()
    def __init__(self, network: Network, inputs: Inputs, settings: Settings) -> None:
        given = inputs.problem()
        batch, values = shape_of(given.inputs()), watched(given)
        with torch.enable_grad():
            follows = is_tracked(values)
        if given.shard is not None:
            require_plain(given.shard, batch, False)
            if follows:
                warnings.warn("No gradient reaches a sharded dual's inputs.", InputWarning, 4)
        layout = Layout(tuple(batch), given.classes[0].name is not None)

        def begin(problem: Problem) -> None:
            Dual.__init__(self, problem, settings.engine, layout, network.num_links)
            self.to(network.dtype)

        _check(inputs, given, values, settings, batch, begin)
        if follows and given.shard is None:
            inputs.keep()
            self._inputs, self._checks, self._constant = inputs, settings, False

    @uncompiled
    def _current(self) -> DualFunction:
        """The function of the inputs as they are now, checked again if they have changed."""
        if (inputs := self._inputs) is None:
            return self._function
        if torch.is_grad_enabled():
            inputs.detach_outdated()
        given, batch = inputs.problem(), self._layout.batch
        if inputs.changed(values := watched(given)):
            _check(inputs, given, values, self._checks, batch, self._replace)
        if not is_tracked(values):
            return self._function
        return self._function.following(inputs.attached(self._function.problem, given, batch))

    def _replace(self, problem: Problem) -> None:
        """Go on with other inputs. The mean is kept as long as its routes and trips are allowed."""
        old, self._exact, self._trips = self._exact, problem, count_trips(problem)
        self._bind()
        pairs = zip(old.inputs(), problem.inputs(), strict=True)
        same = old.network._graph is problem.network._graph and all(
            torch.equal(_shut(a.tensor), _shut(b.tensor)) for a, b in pairs
        )
        if not same or problem.routes.route_set == "efficient":
            self._forget()
        if self._balancing:  # an optimizer holds these tensors
            tensors = (_pytree.tree_leaves(x) for x in (self._balancing, self._for_sinkhorn()))
            for held, new in zip(*tensors, strict=True):
                held.copy_(new)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["graph"] = self._digest()

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        """Any parameters give a true bound. A mean does only if its flows carry these trips."""
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        graph = self._digest()
        foreign = prefix + "mean_flows" in state and metadata.get("graph", graph) != graph
        if self.averaged and (foreign or not self._mean_fits()):
            self._forget()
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
        function, mean = self._current(), self._mean()
        problem = function.problem
        if mean is None or problem.routes.smooth:
            return False
        flows, demand = mean = Loading(*(x.to(self.times) for x in mean))
        for model, trips in zip(problem.models, problem.split(demand), strict=True):
            strays = (model.on_road(trips) > 0) & ~model.support
            if isinstance(model, Fixed):
                strays = ~trips.isclose(model.demand, rtol=ROUNDING, atol=0.0)
            if problem.origins.sum(strays.sum()) > 0:
                return False
            if model.off_road and model.violation(trips)[..., -1].any():
                return False
        fits = conserved(problem, mean, ROUNDING).all(-1)
        own = function.conjugate.project(self._times(function))
        for times in (function.conjugate.lowest, own):
            least = problem.paid(demand, function.skims(times))  # no loading beats the best routes
            fits = fits & ~(spent(flows, function.costs(times)).sum(-1) < (1 - ROUNDING) * least)
        return bool(fits.all())


class AssignmentDual(_Checked):
    """The dual of :func:`assign`. Calling it gives ``D(t) = −Σ d·T(t) + Σ σ*(t)``, per trip.

    The arguments are those of :func:`assign`. Given a demand model, as :func:`solve` is, the first
    term is that model's. Tensors that require gradients get them, and the dual follows their
    changes. The rest are copied.

    Attributes:
        times: the parameter t, ``[..., links]``. It starts at free flow.
    """

    def __init__(
        self,
        network: Network,
        demand: Tensor | Sequence[UserClass],
        route_gamma: float | Tensor = 0.0,
        *,
        route_set: str = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        unreachable: str = "error",
        shard: bool = False,
    ) -> None:
        options = (route_gamma, route_set, max_links, system_optimum, shard)
        inputs = Inputs(arguments.problem, network, demand, arguments.given_model, *options)
        super().__init__(network, inputs, Settings(engine=engine, unreachable=unreachable))


class TwoStageDual(_Checked):
    """The dual of :func:`two_stage`. Calling it gives, per trip::

        D(t, λ, μ) = γ·logsumexp((λ + μ − T(t)) / γ) − ⟨l, λ⟩ − ⟨w, μ⟩ + Σ σ*(t)

    The arguments are those of :func:`two_stage`. Tensors that require gradients get them, and the
    dual follows their changes. The rest are copied.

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
        route_set: str = "walks",
        max_links: int | None = None,
        system_optimum: bool = False,
        engine: str = "auto",
        shard: bool = False,
    ) -> None:
        totals = (arrivals, gamma, intrazonal, pairs, balance, prior, pair_costs)
        options = (route_gamma, route_set, max_links, system_optimum, shard)
        inputs = Inputs(_two_stage, network, departures, totals, options)
        super().__init__(network, inputs, Settings(engine=engine))


def _two_stage(network: Network, departures: Any, totals: Any, options: Any) -> Problem:
    return arguments.problem(network, departures, arguments.given_totals(*totals), *options)


def _check(
    inputs: Inputs,
    given: Problem,
    values: list[Tensor],
    settings: Settings,
    batch: tuple[int, ...],
    take: Callable[[Problem], None],
) -> None:
    """Hand the checked problem to ``take``, in ordinary tensors whatever transform is at work."""

    def run(*tensors: Tensor) -> tuple[Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            take(checked_batch(given.with_inputs(tensors), settings, batch))
            inputs.seen = [x.clone() for x in tensors]
        return (tensors[0].new_zeros(()),)

    plainly(run, *(x.detach() for x in values))


def _shut(tensor: Tensor) -> Tensor:
    """Where an input closes a link, a pair or a mode."""
    return tensor.isinf() if tensor.is_floating_point() else ~tensor

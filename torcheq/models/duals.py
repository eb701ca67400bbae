"""The duals as modules that users make, with their arguments and their state dicts checked."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from ..autodiff import is_tracked, uncompiled
from ..demand.fixed import Fixed
from ..duals.function import DualFunction, count_trips
from ..duals.layout import Layout
from ..duals.objective import Dual
from ..duals.recovery import conserved
from ..errors import InputWarning
from ..implicit.functions import plainly
from ..inputs import shape_of
from ..linalg import spent
from ..network import Network
from ..optim.precision import without_autocast
from ..problem import Loading, Problem
from ..solvers.loop import Settings
from ..user_class import UserClass
from .checks import arguments
from .checks.shards import require_plain
from .dual_inputs import Inputs, checked_batch, watched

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

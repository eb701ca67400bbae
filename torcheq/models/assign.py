"""Traffic assignment: which routes given trips take."""

from collections.abc import Sequence

from torch import Tensor

from ..autodiff import uncompiled
from ..equilibrium import Equilibrium
from ..network import Network
from ..user_class import UserClass
from .checks import arguments
from .precision import hosted
from .solve import solve
from .starts import Start


@uncompiled
@hosted
def assign(
    network: Network,
    demand: Tensor | Sequence[UserClass],
    *,
    gap: float = 1e-8,
    residual: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    strict: bool = True,
    method: str = "auto",
    engine: str = "auto",
    route_gamma: float | Tensor = 0.0,
    route_set: str = "walks",
    max_links: int | None = None,
    system_optimum: bool = False,
    unreachable: str = "error",
    shard: bool = False,
    start: Start = None,
    damping: float = 0.0,
    seed: int = 0,
    progress: bool = False,
) -> Equilibrium:
    """Find the user equilibrium: the link flows at which no traveller has a cheaper route.

    Any tensor may have leading batch dimensions, which broadcast. The result is differentiable
    in the demand and in the network's link fields. It is :func:`solve` with a fixed matrix.

    Args:
        demand: the OD matrix, ``[..., zones, zones]``, or a list of :class:`UserClass`.
        gap: stop when the relative gap is this small.
        residual: for logit routes, also go on until the residual is this small.
        max_iterations, max_seconds: stop short after so many. By default each method has its
            own limit on iterations, and none on time.
        strict: whether stopping short raises :class:`ConvergenceError`, or returns a result with
            ``converged`` false.
        method: ``"auto"``, or a name from the manual's page on methods.
        engine: ``"scatter"`` uses torch operations alone, as on a GPU, even on the CPU.
        route_gamma: above 0, travellers spread over routes by a logit model of this dispersion.
        route_set, max_links: the logit model's routes: ``"walks"``, perhaps of at most
            ``max_links`` links, or Dial's ``"efficient"`` routes.
        system_optimum: minimise everyone's total cost instead.
        unreachable: ``"drop"`` leaves out trips that have no route, and warns of them.
        shard: share the origins among the ranks of ``torch.distributed``. Each passes and gets
            back only its own rows of every matrix; see :func:`own_origins`.
        start: an earlier result to start from, or a list with one or None for each sample. Its
            links are matched by id.
        damping: what the derivative adds to every link's slope, in cost per unit of flow. It bounds
            the derivative where routes nearly tie, and changes no value.
        seed: for methods that draw random numbers.
        progress: show a progress bar.
    """
    options = (route_gamma, route_set, max_links, system_optimum, shard)
    problem = arguments.problem(network, demand, arguments.given_trips, *options)
    limits = {"max_iterations": max_iterations, "max_seconds": max_seconds, "strict": strict}
    ways = {"method": method, "engine": engine, "unreachable": unreachable, "seed": seed}
    ways |= {"damping": damping, "progress": progress}
    return solve(problem, start, gap=gap, residual=residual, **limits, **ways)

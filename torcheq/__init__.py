"""Exact, fast and differentiable traffic equilibria in PyTorch.

The public interface is what ``__all__`` lists, here and in the namespaces listed there. Every
other module is private. Names load on first use, so that ``torcheq --help`` need not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import migration as migration
from .version import __version__

if TYPE_CHECKING:
    from . import delays as delays
    from . import demand as demand
    from .analysis.compare import Comparison as Comparison
    from .analysis.compare import compare as compare
    from .analysis.pair_routes import pair_routes as pair_routes
    from .analysis.route_skims import RouteSkims as RouteSkims
    from .analysis.route_skims import attribute_skim as attribute_skim
    from .analysis.route_skims import route_skims as route_skims
    from .analysis.select_link import SelectedLink as SelectedLink
    from .analysis.select_link import select_link as select_link
    from .analysis.turn_flows import turn_flows as turn_flows
    from .day import Day as Day
    from .day import PurposeResult as PurposeResult
    from .duals.objective import Primal as Primal
    from .equilibrium import ClassResult as ClassResult
    from .equilibrium import Equilibrium as Equilibrium
    from .equilibrium import PairResults as PairResults
    from .errors import ConvergenceError as ConvergenceError
    from .errors import InputError as InputError
    from .errors import InputWarning as InputWarning
    from .io.archive import load_result as load_result
    from .io.read import read_counts as read_counts
    from .io.read import read_demand as read_demand
    from .io.read import read_flows as read_flows
    from .io.read import read_matrix as read_matrix
    from .io.read import read_network as read_network
    from .io.read import read_totals as read_totals
    from .network import Network as Network
    from .nn.duals import AssignmentDual as AssignmentDual
    from .nn.duals import TwoStageDual as TwoStageDual
    from .planning.calibrate import Calibration as Calibration
    from .planning.calibrate import calibrate as calibrate
    from .planning.estimate import Estimate as Estimate
    from .planning.estimate import estimate as estimate
    from .planning.projects import Choice as Choice
    from .planning.projects import choose_projects as choose_projects
    from .planning.projects import rank_projects as rank_projects
    from .planning.sensitivity import sensitivity as sensitivity
    from .routing.skim import skim as skim
    from .routing.tensor.scatter import set_scatter_backend as set_scatter_backend
    from .solving.calls import assign as assign
    from .solving.calls import solve as solve
    from .solving.calls import two_stage as two_stage
    from .solving.checks import own_origins as own_origins
    from .solving.distribute import distribute as distribute
    from .solving.solve_day import solve_day as solve_day
    from .user_class import UserClass as UserClass

_NAMESPACES = ("datasets", "delays", "demand", "nn", "optim", "plot")
_NAMES = {
    "analysis.compare": "compare Comparison",
    "analysis.pair_routes": "pair_routes",
    "analysis.route_skims": "attribute_skim route_skims RouteSkims",
    "analysis.select_link": "select_link SelectedLink",
    "analysis.turn_flows": "turn_flows",
    "day": "Day PurposeResult",
    "duals.objective": "Primal",
    "equilibrium": "ClassResult Equilibrium PairResults",
    "errors": "ConvergenceError InputError InputWarning",
    "io.archive": "load_result",
    "io.read": "read_counts read_demand read_flows read_matrix read_network read_totals",
    "network": "Network",
    "nn.duals": "AssignmentDual TwoStageDual",
    "planning.calibrate": "calibrate Calibration",
    "planning.estimate": "estimate Estimate",
    "planning.projects": "Choice choose_projects rank_projects",
    "planning.sensitivity": "sensitivity",
    "routing.skim": "skim",
    "routing.tensor.scatter": "set_scatter_backend",
    "solving.calls": "assign solve two_stage",
    "solving.checks": "own_origins",
    "solving.solve_day": "solve_day",
    "solving.distribute": "distribute",
    "user_class": "UserClass",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

__all__ = ["__version__"]
__all__ += [*_NAMESPACES, *sorted(_HOMES)]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .numerics.threads import aside  # Ctrl-C would leave a compiled dependency half imported

    module = aside(import_module, f".{_HOMES.get(name, name)}", __name__)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)

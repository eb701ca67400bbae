"""The models as layers. Each starts from its last solution, which makes training quick."""

from .any_demand import Equilibrium
from .layers import Assignment, Distribution, TwoStage

__all__ = ["Assignment", "Distribution", "Equilibrium", "TwoStage"]

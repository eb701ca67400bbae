"""The models as layers. Each starts from its last solution, which makes training quick."""

from .layers import Assignment, Distribution, Equilibrium, TwoStage

__all__ = ["Assignment", "Distribution", "Equilibrium", "TwoStage"]

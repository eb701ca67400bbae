"""The doubly constrained gravity model."""

from .model import Gravity

__all__ = ["Gravity"]

"""Gravity models, which meet the zones' totals at one end of the trips or at both."""

from .doubly import DoublyConstrained
from .singly import SinglyConstrained

__all__ = ["DoublyConstrained", "SinglyConstrained"]

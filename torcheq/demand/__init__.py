"""Demand models: how many trips are made between zones, at given costs.

Pass one to :func:`torcheq.solve`, or give each :class:`torcheq.UserClass` its own.
"""

from .elastic import Elastic
from .gravity import Gravity
from .modes import Modes

__all__ = ["Elastic", "Gravity", "Modes"]

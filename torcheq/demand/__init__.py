"""Demand models: how many trips are made between zones, at given costs.

Pass one to :func:`torcheq.solve`, or give each :class:`torcheq.UserClass` its own. A day
has a :class:`Purpose` round each.
"""

from .elastic import Elastic
from .gravity import Gravity
from .modes import Modes
from .purpose import Purpose

__all__ = ["Elastic", "Gravity", "Modes", "Purpose"]

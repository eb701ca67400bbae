"""Accelerated methods for convex problems, as torch optimizers. Nothing here knows of traffic.

Each method has a file. ``optimizer.py`` holds what they owe to torch's conventions, ``search.py``
the line search, and ``closure_check.py`` the test that a closure keeps to one loss.
"""

from .acrcd import ACRCD
from .sinkhorn import Sinkhorn
from .ustm import USTM

__all__ = ["ACRCD", "USTM", "Sinkhorn"]

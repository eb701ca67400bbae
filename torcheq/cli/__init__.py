"""The command line. It only parses, calls :mod:`torcheq.study`, and prints.

``commands`` defines the commands, with the ``flags`` that a study's settings make. ``printing``
words their reports, and ``console`` their errors and warnings. Nothing imports torch until a
command runs, so that ``--help`` answers at once.
"""

from .commands import main

__all__ = ["main"]

"""How a link's time grows with its flow. Choose with ``network.replace(delay=...)``.

For a function that is not here, wrap it in :class:`Custom` or subclass :class:`Delay`.
"""

from .akcelik import Akcelik
from .bpr import BPR
from .by_type import ByType
from .conical import Conical
from .custom import Custom
from .delay import Delay
from .hard_capacity import HardCapacity

__all__ = ["BPR", "Akcelik", "ByType", "Conical", "Custom", "Delay", "HardCapacity"]

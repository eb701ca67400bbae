from .tables.classes import spelling_of  # noqa: F401
from .tables.sheet import Sheet  # noqa: F401

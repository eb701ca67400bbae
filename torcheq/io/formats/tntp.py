from ..tables.tntp import Tntp  # noqa: F401

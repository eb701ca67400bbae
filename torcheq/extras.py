"""Libraries that only some features need."""

from importlib.util import find_spec

from .errors import InputError

_EXTRAS = {"h5py": "omx", "openpyxl": "xlsx", "pyarrow": "parquet", "matplotlib": "plot"}
_EXTRAS |= dict.fromkeys(("pyogrio", "pyproj", "shapely"), "gis")


def require_extra(module: str, purpose: str) -> None:
    """Refuse early, without the cost of importing the library."""
    if find_spec(module) is None:
        raise missing_extra(module, purpose)


def missing_extra(module: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs {module}. Install it: pip install {module} "
        f'(or, in the folder of torcheq\'s source, pip install ".[{_EXTRAS[module]}]")'
    )

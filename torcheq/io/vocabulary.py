from .tables.columns import bare  # noqa: F401

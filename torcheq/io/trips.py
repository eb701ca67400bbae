from .demand.trips import classes_in, demand_in, totals_in  # noqa: F401

from .demand.pair_values import pair_values_in  # noqa: F401
from .zone_costs import intrazonal_costs_in, terminal_costs_in  # noqa: F401

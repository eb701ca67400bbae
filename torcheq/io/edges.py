from .networks.objects import network_from_edge_index  # noqa: F401

from .networks.objects import network_from_networkx  # noqa: F401

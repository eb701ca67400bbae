from .networks.objects import network_from_frame  # noqa: F401

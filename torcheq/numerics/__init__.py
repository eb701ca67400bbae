"""Tensors, derivatives, linear algebra and threads. Nothing here knows of traffic."""

"""Routes at given link costs: skims, loading, and their derivatives.

A ``Router`` asks a ``RouteModel`` for the ``Routes`` at some costs. The built-in models have two
engines: ``compiled`` kernels on the CPU, and ``tensor`` operations on any device. The stores keep
the routes that a solver has found, where the costs alone cannot tell how trips split among them.
"""

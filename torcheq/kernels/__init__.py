"""Numba kernels: arrays in, arrays out. Each is serial and releases the GIL.

``jit``, ``vectors``, ``stars`` and ``queues`` are their tools. ``hierarchy`` and ``shortest_paths``
find best routes. ``walks``, ``single_precision`` and ``dial`` load logit routes. ``tight`` and
``nests`` serve the route flows of greatest entropy. The rest belong to the stored routes and to the
method that balances them.
"""

"""The scatter engine: routes in torch operations alone, on any device.

Every step gathers values at the tails of some arcs, works on them, and reduces them at the heads.
``engine`` chooses between two orders of the steps. By ``levels`` of a contraction hierarchy their
number is fixed, and ``elimination`` sums all walks exactly. By ``sweeps`` of the whole graph any
route set is served, with the logit ones in ``walks``. Best routes are read back as a ``tree``.
"""

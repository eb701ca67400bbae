"""The dual of the equilibrium problem, whose unknowns are the link times t:

    D(t) = −V(T(t)) + Σ σ*(t).

T(t) are the skims at those times, V is the demand model's value of them, and σ* is the convex
conjugate of a link's cost integral. With P the primal objective, P + D is never negative, and is 0
at equilibrium.

``conjugate`` has σ*, and ``function`` has D. ``objective`` makes that a module with parameters, and
``recovery`` gets flows back from times. The modules that users make are in ``torcheq.nn.duals``.
"""

"""The route flows of greatest entropy among those that give an equilibrium's link flows.

An equilibrium of best routes fixes the link flows, but not how origins and classes share the routes
that tie. The split of greatest entropy is unique, and is *proportional*: all trips that choose
between the same two segments split alike (Bar-Gera). It is a logit loading over each origin's best
routes, with a multiplier on each link in place of its cost.

``tight_routes`` finds those routes, as ``bushes``, and ``multipliers`` fits them to the link flows.
``route_flows`` puts the two together. ``class_derivative`` and ``skim_derivative`` differentiate
the result. ``unique`` is the way in: it gives every question about a solution the same route flows.
"""

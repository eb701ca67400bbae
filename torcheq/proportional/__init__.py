"""The route flows of greatest entropy among those that give an equilibrium's link flows.

They are a logit loading over each origin's best routes, with a multiplier on each link in place of
its cost. ``tight`` finds those routes as ``bushes``, ``choices`` keeps the parts where they tie,
``nests`` merges those that origins have in common, ``multipliers`` fits the link flows there, and
``routes`` puts the steps together.
"""

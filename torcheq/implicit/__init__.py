"""The derivatives of a solution, from its optimality conditions, whichever solver found it.

Every input acts on an equilibrium in one of two ways: it changes the link costs at unchanged flows,
or the trips at unchanged skims. Autograd differentiates those two formulas. What is left is the
linear map

    (d_costs, d_trips) → (d_flows, d_skims).

The flows are the gradient of the least objective in the link costs, and the skims its gradient in
the trips. So that map is a Hessian. It is symmetric, and serves forward and reverse mode alike.

A solve that may be differentiated goes through these modules, in this order:

================= ================================================================================
``settling``      carries the solution on until it is clear which routes are in use,
``route_newton``  by Newton's method.
``attach``        adds terms to the solution that are 0 but carry its derivatives,
``functions``     through one autograd function that calls the map in either mode.
``linearisation`` is the map. It is built when it is first needed,
``cycles``        with the flow that shifts among tied routes.
================= ================================================================================

``solving.piece`` calls the first of them, and keeps the map. With a custom delay it builds the map
in the forward pass, since the delay's parameters may change afterwards.

For example, take the gradient of a loss in the capacities. Autograd hands ∂loss/∂flows to the map
as ``d_costs``. By symmetry, the ``d_flows`` that come back are ∂loss/∂costs, and autograd takes
them on through the delay function to the capacities.
"""

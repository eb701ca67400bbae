"""The methods that find an equilibrium.

A method is a generator of ever better points. ``loop`` draws from it until the gap is small enough,
``gap`` measures each point, and ``methods`` lists the methods and chooses among them. The other
files each hold a method, or a step that several share.

A method is given a checked problem whose tensors all have one leading axis for the samples.
"""

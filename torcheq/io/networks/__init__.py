"""From tables to a ``Network``.

``files`` tells the format, and hands ``tntp``, ``gmns`` and ``gis`` theirs. All of them build the
``links`` first, with a row for each of their ``directions``. Then they add the ``nodes``'
coordinates, the ``zones`` and the ``turns``, as the user's ``options`` direct.
"""

"""From tables to a ``Network``.

``files`` tells a file's format and leads it through the same steps, as the user's ``options``
direct. ``objects`` does likewise for frames and graphs.

1. ``gmns``, ``aequilibrae`` and ``osm`` add what their conventions and side files say.
2. ``links`` builds a network without zones. It has a link for each of a row's ``directions``, with
   its ``link_values``, its ``allowed_uses`` and its entry among the ``shapes``.
3. ``zones`` chooses the zones, and closes their nodes if routes may not pass through them.
4. ``turn_tables`` adds turn penalties and bans.
"""

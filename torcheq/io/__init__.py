"""Reading and writing files.

Reading starts in ``read``. It has three steps:

1. A ``source`` is one file. A module in ``formats`` turns its bytes into raw cells.
2. ``header`` finds among those the column names that ``vocabulary`` lists, and gives a ``table``,
   which reads its cells as ``numbers`` or as ``labels`` and knows the line of each.
3. ``networks``, ``trips``, ``matrices`` and ``counts`` give the tables their meaning.

Whatever is found on the way goes to one ``report``. Writing starts in ``results``.
"""

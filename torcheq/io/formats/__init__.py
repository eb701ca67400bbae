"""How each format of file is written.

``delimited`` and ``binary`` give sheets of raw cells, in which ``header`` looks for a table.
``tntp`` and ``gis`` know where their header is. The others hold matrices.
"""

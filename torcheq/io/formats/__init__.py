"""One module for each format of file, which knows how that format is written.

``delimited``, ``xlsx``, ``parquet`` and ``dbf`` give sheets of raw cells, in which ``header`` looks
for a table. ``tntp`` and ``gis`` know where their header is. The others hold matrices.
"""

"""The layers in GIS files: Shapefiles, GeoPackage, SpatiaLite and GeoJSON.

GDAL never sees the user's path, only checked bytes in memory. Given a path it would choose among
all its drivers, and some files can send those to other files or to the network.
"""

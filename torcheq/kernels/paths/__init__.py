"""Shortest paths and sums over walks."""

"""Stable dynamics, by generating routes and bottlenecks as they are needed."""

"""Storing, revising and balancing the routes in use.

A kernel works through some samples of a *stack*: a named tuple whose every array has gained a
leading dimension, with a row for each sample. Rows are padded to one length, with anything.
"""

"""Storing, revising and balancing the routes in use."""

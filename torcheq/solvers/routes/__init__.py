"""The default method for best routes."""

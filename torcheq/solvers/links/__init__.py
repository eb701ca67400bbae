"""Methods that keep link flows and no routes."""

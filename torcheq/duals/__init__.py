"""The dual objective, its conjugates, and primal recovery."""

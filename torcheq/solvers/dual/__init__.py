"""The paper's methods, which minimise the dual."""

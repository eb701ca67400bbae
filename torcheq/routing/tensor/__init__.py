"""The scatter engine: routes in torch operations alone, on any device."""

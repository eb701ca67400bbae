"""Best routes in tensor operations alone: route generation, with proximal Newton steps."""

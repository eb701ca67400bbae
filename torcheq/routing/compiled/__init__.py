"""The compiled engine: routes by Numba kernels, on the host's threads."""

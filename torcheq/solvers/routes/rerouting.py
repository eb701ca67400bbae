"""How the links' costs respond to new trips, once flow has shifted among the routes in use."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...kernels.jit import Floats


class Rerouting:
    """Flow shifts round the cycles in use until their two sides cost nearly the same.

    A cycle carries only so much before one side is empty, which a linear model cannot know. So each
    resists with a share of its own slope: its sample's ``ridge``. That also lets cycles depend on
    one another. Flows and costs are ``[samples, classes, links]``, and ``slope`` has no classes.
    """

    def __init__(self, cycles: sparse.csr_array, slope: Floats, ridge: Floats) -> None:
        self.slope, links, width = slope, slope.shape[1], cycles.shape[1] // len(slope)
        sample, shape = cycles.indices // width, (cycles.shape[0], slope.size)
        entries = cycles.data, sample * links + cycles.indices % links, cycles.indptr
        on_links = sparse.csr_array(entries, shape, copy=True)
        own = abs(on_links) @ slope.ravel()
        scale = sparse.diags_array(np.where(own > 0, own, np.inf) ** -0.5)
        self.cycles, on_links = scale @ cycles, scale @ on_links
        self.delays = (on_links @ sparse.diags_array(slope.ravel())).T.tocsr()
        gram = on_links @ self.delays + sparse.diags_array(ridge[sample[cycles.indptr[:-1]]])
        self.factors = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def balanced(self, costs: Floats) -> Floats:
        """The costs, once flow has shifted to even them out."""
        amounts = self.factors.solve(self.cycles @ costs.ravel())
        return costs - (self.delays @ amounts).reshape(self.slope.shape)[:, None]

    def rise(self, d_flows: Floats) -> Floats:
        """What these flows add to each class's costs, after the shifts that they cause."""
        d_times = self.slope * d_flows.sum(1)
        return self.balanced(np.broadcast_to(d_times[:, None], d_flows.shape))

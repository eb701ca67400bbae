"""How the links' costs respond to new trips, once flow has shifted among the routes in use."""

from __future__ import annotations

import numpy as np

from ...deferred import sparse, sparse_linalg
from ...kernels.jit import Floats

NOTABLE = 0.03  # a link with this share of a cycle's slope always counts


class Rerouting:
    """Flow shifts round the cycles in use until their two sides cost nearly the same.

    A cycle carries only so much before one side is empty, which a linear model cannot know. So each
    resists with a share of its own slope: its sample's ``ridge``. A link with less than that share
    only adds to the resistance, which keeps the factors sparse.

    Let J be the links' slopes, B the cycles times √J in rows of length 1, and R their resistances.
    New flows then change the times by √J (I + BᵀR⁻¹B)⁻¹ √J. Flows and costs are
    ``[samples, classes, links]``, and ``slope`` has no classes.
    """

    def __init__(self, cycles: sparse.csr_array, slope: Floats, ridge: Floats) -> None:
        self.cycles, self.slope, (count, width) = cycles, slope, cycles.shape
        row = np.repeat(np.arange(count), np.diff(cycles.indptr))
        sample = cycles.indices // (width // len(slope))
        link = sample * slope.shape[1] + cycles.indices % slope.shape[1]
        own = np.bincount(row, slope.ravel()[link], count)
        own = np.where(own > 0, own, np.inf)
        share = slope.ravel()[link] / own[row]
        kept = share > ridge[sample].clip(max=NOTABLE)
        resistance = ridge[sample[cycles.indptr[:-1]]] + np.bincount(row, share * ~kept, count)
        self.links, column = np.unique(link[kept], return_inverse=True)
        entries = (cycles.data * np.sqrt(share / resistance[row]))[kept]
        self.rows = sparse.csr_array((entries, (row[kept], column)), (count, len(self.links)))
        self.scale, self.root = (own * resistance) ** -0.5, np.sqrt(slope.ravel()[self.links])
        matrix = self.rows.T @ self.rows + sparse.eye_array(len(self.links))
        self.factors = sparse_linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )

    def balanced(self, costs: Floats) -> Floats:
        """The costs, once flow has shifted to even them out."""
        wanted = self.rows.T @ (self.scale * (self.cycles @ costs.ravel()))
        d_times = np.zeros(self.slope.shape)
        d_times.flat[self.links] = self.root * self.factors.solve(wanted)
        return costs - d_times[:, None]

    def rise(self, d_flows: Floats) -> Floats:
        """What these flows add to each class's costs, after the shifts that they cause."""
        d_times = self.slope * (cars := d_flows.sum(1))
        d_times.flat[self.links] = self.root * self.factors.solve(self.root * cars.flat[self.links])
        return d_times[:, None].repeat(d_flows.shape[1], 1)

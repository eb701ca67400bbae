"""One factor for each band of distance, at which the modelled trips have the observed lengths."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..analysis.measures import array, part_of
from ..equilibrium import Equilibrium
from .gravities import Gravities
from .lengths import Bands
from .trials import StoppedShort, Trials

SWEEPS = 300  # of proportional fitting, between two equilibria
MEMORY = 5  # earlier corrections that the next is mixed with
WIDEST = 50.0  # a spread of the factors' logarithms that only bands out of reach call for


class BandFactors:
    """Each correction makes the bands match at unchanged costs. The next equilibrium undoes a part
    of it, which Anderson's mixing foresees.

    Attributes:
        factors: those last tried, ``[bands]``. A band without observed trips has 0.
    """

    def __init__(self, models: Gravities, bands: Bands, observed: Tensor, trials: Trials) -> None:
        self.models, self.bands, self.trials = models, bands, trials
        self.shares = bands.sums(observed) / observed.sum()
        self.factors = torch.ones_like(self.shares)

    @property
    def by_pair(self) -> Tensor:
        return self.factors[self.bands.of_pairs]

    def misfit(self, trips: Tensor) -> float:
        """The share of the trips that are in the wrong band."""
        return float((self.bands.sums(trips) / trips.sum() - self.shares).abs().sum() / 2)

    def fit(self, solve: Callable[[], None], tolerance: float) -> None:
        """Go on from a trial without factors. ``solve`` makes one with the present factors."""
        seen, tried, corrections = self.shares > 0, [], []
        while self.misfit((each := self._trips(self.trials.last)).sum(0)) > tolerance:
            if (seen & (self.bands.sums(each.sum(0)) == 0)).any():
                raise StoppedShort("a band has observed trips, but the model can put none in it.")
            tried.append(array(self.factors[seen].log()))
            corrections.append(array(self._correction(each, tolerance / 10)[seen].log()))
            logs = self.shares.new_tensor(_mixed(tried[-MEMORY:], corrections[-MEMORY:]))
            if not logs.max() - logs.min() < WIDEST:
                raise StoppedShort(
                    "no factors give the observed shares of the bands within the zones' totals. "
                    "Use fewer bands, or totals that agree with the observed trips."
                )
            self.trials.require_another()
            logs = logs - logs @ self.shares[seen]
            self.factors = torch.zeros_like(self.shares).masked_scatter(seen, logs.exp())
            solve()

    def _trips(self, result: Equilibrium) -> Tensor:
        return torch.stack([part_of(result, name).demand for name in self.models.fitted])

    def _correction(self, each: Tensor, tolerance: float) -> Tensor:
        """Scale to the bands, then back to the margins that each model meets, and repeat."""
        margins = [
            {dim: x.sum(dim, keepdim=True) for dim, end in ends.items() if end is not None}
            for x, model in zip(each, self.models.fitted.values(), strict=True)
            if (ends := {1: model.departures, 0: model.arrivals})
        ]
        correction, total = torch.ones_like(self.shares), each.sum(0)
        for _ in range(SWEEPS):
            ratios = _ratio(self.shares * total.sum(), self.bands.sums(total))
            correction, each = correction * ratios, each * ratios[self.bands.of_pairs]
            for trips, sums in zip(each, margins, strict=True):
                for dim, wanted in sums.items():
                    trips *= _ratio(wanted, trips.sum(dim, keepdim=True))
            if self.misfit(total := each.sum(0)) <= tolerance:
                break
        return correction


def _ratio(wanted: Tensor, present: Tensor) -> Tensor:
    return torch.where(present > 0, wanted / present, 0.0)


def _mixed(tried: list[np.ndarray], corrections: list[np.ndarray]) -> np.ndarray:
    """The corrected mixture of the tried points whose mixed correction is the least."""
    points, steps = np.array(tried), np.array(corrections)
    steps -= steps.mean(1, keepdims=True)  # a common factor changes nothing
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)[0]
    return points[-1] + steps[-1] - weights @ np.diff(points + steps, axis=0)

"""Trip purposes: a day's trips from production to attraction, and when they are made.

A purpose's model distributes persons d over the whole day. In period p a share aₚ of them goes out
and a share bₚ comes back, o to a vehicle. So it puts on the road

    (aₚ d + bₚ dᵀ) / o    vehicles,    and feels the cost    T = Σₚ (aₚ Tₚ + bₚ Tₚᵀ).

Any model serves unchanged at that cost. ``periods.py`` makes one problem of a day.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import InputError, require_positive
from ..migration import pickled_as
from ..numerics.inputs import pytree
from .elastic import Elastic
from .gravity import Gravity
from .model import DemandModel
from .modes import Modes

DIRECTIONS = ("outward", "returning")
SHARE_TOLERANCE = 5e-4  # on their sum, for shares that were rounded to four decimals


@pickled_as("torcheq.demand")
@pytree
@dataclass(frozen=True, eq=False)
class Purpose:
    """A day's trips of one purpose, for :func:`torcheq.solve_day`.

    If the model is a pivot, the purpose has its base's shares and occupancy unless it states them.

    Attributes:
        name: labels its results.
        model: the day's person trips, out and back together, from the zone that produces them to
            the one that attracts them: a matrix ``[..., zones, zones]``, or any demand model.
        outward, returning: by period, the share of those trips that go from production to
            attraction, and the other way. Together they add up to 1. A period that is not named
            has the share 0.
        occupancy: the persons in a vehicle, by default 1.
    """

    name: str
    model: Tensor | Gravity | Elastic | Modes
    outward: Mapping[str, float | Tensor] | None = None
    returning: Mapping[str, float | Tensor] | None = None
    occupancy: float | Tensor | None = None
    _dims: ClassVar = {"model": 2, "outward": 0, "returning": 0, "occupancy": 0}


@dataclass(frozen=True, eq=False)
class Scheduled:
    """A :class:`Purpose` as solvers see it. Its model counts passenger cars.

    Attributes:
        user_class: the place of its class among a period's.
        outward, returning: its shares, ``[..., periods]``.
        pce: passenger cars per person, which is its class's pce over the ``occupancy``.
        dtype: that in which its trips were given.
        varied: the direction and the period of each share that may be differentiated.
        stranded: once checked, a mask of the samples that lost fixed trips or totals, if any did.
        dropped: once checked, the persons in each sample who have no route.
    """

    name: str
    user_class: int
    model: DemandModel
    outward: Tensor
    returning: Tensor
    occupancy: Tensor
    pce: Tensor
    dtype: torch.dtype = torch.float64
    varied: tuple[tuple[str, str], ...] = ()
    stranded: Tensor | None = None
    dropped: Tensor | None = None

    _dims: ClassVar = {
        **dict.fromkeys(DIRECTIONS, 1),
        **dict.fromkeys(("model", "occupancy", "pce", "stranded", "dropped"), 0),
    }

    @property
    def owner(self) -> str:
        """What follows the name of one of its inputs in a message."""
        return f" of purpose {self.name!r}"

    def check(self, periods: tuple[str, ...]) -> None:
        """Refuse an impossible occupancy or share, in a purpose with one axis for the samples."""
        require_positive(f"occupancy{self.owner}", self.occupancy)
        for outward, returning in zip(self.outward.tolist(), self.returning.tolist(), strict=True):
            for direction, shares in zip(DIRECTIONS, (outward, returning), strict=True):
                for period, share in zip(periods, shares, strict=True):
                    if not share >= 0:
                        raise InputError(
                            f"The {direction} share{self.owner} in period {period!r} is "
                            f"{share:g}. It must be from 0 to 1."
                        )
            total = sum(outward) + sum(returning)
            if not abs(total - 1) <= SHARE_TOLERANCE:
                raise InputError(
                    f"The shares{self.owner} add up to {total:.6g}: {sum(outward):.6g} outward and "
                    f"{sum(returning):.6g} returning. Together they must add up to 1, since the "
                    "purpose's trips count both ways. Divide each by their sum."
                )

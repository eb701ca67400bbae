"""Kinds of traffic that share the roads."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from torch import Tensor

from .demand import Elastic, Gravity, Modes, Purpose
from .migration import pickled_as, versioned
from .numerics.inputs import pytree


class _DefaultPce(float):
    """A pce that was not stated, which a pivot replaces with its base's."""


class _DefaultLinks(tuple[Hashable, ...]):
    """The same for closed links."""


@pickled_as("torcheq")
@pytree
@dataclass(frozen=True, eq=False)
class UserClass:
    """One kind of traffic, such as cars or trucks. Pass a list of them in place of the demand.

    Trips without a class are cars: they keep off links whose ``allowed_uses`` are others' alone.
    If the demand is a pivot, the class has its base's value for each field that it leaves out.

    Attributes:
        name: labels the class's results. Links whose ``allowed_uses`` omit it are closed to it.
        demand: vehicle trips, ``[..., zones, zones]``, or a model from :mod:`torcheq.demand`.
            ``two_stage`` takes a matrix's row and column sums. ``solve_day`` takes a list of
            purposes, and lets ``toll``, ``link_costs`` and ``closed_links`` be dicts by period.
        departures, arrivals: for ``two_stage``, in place of ``demand``, ``[..., zones]``.
        gamma: for ``two_stage``, this class's dispersion, where it differs from the call's.
        pce: how many passenger cars one vehicle counts as on a link.
        toll_factor, distance_factor: this class's own, where they differ from the network's.
        toll: what the class pays in place of the network's toll, ``[..., links]`` or a number.
        link_costs: added to its cost of each link, in units of time, and paid to nobody.
        closed_links: the ids of links that the class may not use, or a mask ``[..., links]``.
    """

    name: str
    demand: Tensor | Gravity | Elastic | Modes | Sequence[Purpose] | None = None
    _: KW_ONLY
    departures: Tensor | None = None
    arrivals: Tensor | None = None
    gamma: float | Tensor | None = None
    pce: float | Tensor = _DefaultPce(1.0)  # noqa: RUF009
    toll_factor: float | Tensor | None = None
    distance_factor: float | Tensor | None = None
    toll: float | Tensor | Mapping[str, float | Tensor] | None = None
    link_costs: float | Tensor | Mapping[str, float | Tensor] | None = None
    closed_links: Collection[Hashable] | Tensor = _DefaultLinks()  # noqa: RUF009

    _dims: ClassVar = {
        "demand": 2,
        **dict.fromkeys(("departures", "arrivals", "toll", "link_costs", "closed_links"), 1),
        **dict.fromkeys(("gamma", "pce", "toll_factor", "distance_factor"), 0),
    }

    def __getstate__(self) -> dict[str, Any]:
        return versioned({name: value for name, value in vars(self).items() if self._states(name)})

    def _states(self, name: str) -> bool:
        """Whether a field was given, and not left at its default."""
        return not isinstance(getattr(self, name), _DefaultPce | _DefaultLinks | None)

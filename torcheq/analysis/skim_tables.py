"""The skims that a run hands on to other models: which there are, their names, and their diagonals.

A skim is of one *measure*, for one class in one period. A trip within a zone uses no link, so its
skims are 0. A demand model needs a figure there, and the usual rule gives it a share of the mean to
the zones that cost least to reach.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import InputError, Option, some
from .measures import Result, class_names, kept_column, part_of, periods_of
from .route_skims import RouteSkims, attribute_skim, route_skims

NEAREST = (3, 0.5)  # half the mean to three zones

Skim = tuple[str, str | None, str | None]  # a measure, a class and a period


class SkimOptions(NamedTuple):
    """Which skims to make.

    Attributes:
        along_routes: whether to add time, distance and toll to the cost.
        columns: the columns of the links to add as well.
        patterns: each is ``[MEASURE[/CLASS[/PERIOD]]=]NAME``, and names the skims that fit it.
        within_zones: the rule for the diagonals: so many nearest zones, and the share.
    """

    along_routes: bool = False
    columns: Sequence[str] = ()
    patterns: Sequence[str] = ()
    within_zones: tuple[int, float] | None = None

    @classmethod
    def of(
        cls,
        skims: bool | Sequence[str],
        patterns: Sequence[str],
        within_zones: tuple[int, float] | None,
        is_day: bool,
    ) -> SkimOptions:
        """From the options of ``save``. A day's skims, and named ones, get a diagonal."""
        columns = [skims] if isinstance(skims, str) else () if isinstance(skims, bool) else skims
        patterns = [patterns] if isinstance(patterns, str) else patterns
        rule = within_zones or (NEAREST if is_day or patterns else None)
        return cls(bool(skims or patterns), columns, patterns, rule)

    @property
    def measures(self) -> list[str]:
        names = ["cost", *RouteSkims._fields] if self.along_routes else ["cost"]
        taken = (*names, "origin", "destination", "period")
        return names + [f"link_{name}" if name in taken else name for name in self.columns]

    def names(
        self, classes: Sequence[str | None], periods: Iterable[str | None]
    ) -> dict[str, Skim]:
        """The skims to write, by name."""
        skims = [(x, y, z) for z, y, x in product(periods, classes or [None], self.measures)]
        named = [("_".join(filter(None, skim)), skim) for skim in skims]
        if self.patterns:
            named = [entry for pattern in self.patterns for entry in _named_by(pattern, skims)]
        found: dict[str, Skim] = {}
        for name, skim in named:
            if found.setdefault(name, skim) != skim:
                raise InputError(
                    f"The skims {_label(found[name])} and {_label(skim)} would both be called "
                    f"{name!r}. Put {{measure}}, {{class}} and {{period}} in ",
                    Option("skim_names"),
                    f", or pick one, as in {_label(skim)}={name}.",
                )
        return found


def _named_by(pattern: str, skims: Sequence[Skim]) -> list[tuple[str, Skim]]:
    choice, _, template = pattern.rpartition("=")
    fitting = [skim for skim in skims if not choice or f"{_label(skim)}/".startswith(f"{choice}/")]
    if not fitting:
        known = some([*map(_label, skims)], most=8)
        raise InputError(f"{pattern!r} names no skim. There are {known}.")
    named = []
    for skim in fitting:
        words = dict(zip(("measure", "class", "period"), _label(skim).split("/"), strict=False))
        words |= {key.upper(): word.upper() for key, word in words.items()}
        if not template or not words.keys() >= set(re.findall("{(.*?)}", template)):
            known = ", ".join(f"{{{key}}}" for key in words)
            raise InputError(f"{pattern!r} must give a name, in which may stand {known}.")
        name = template
        for key, word in words.items():
            name = name.replace(f"{{{key}}}", word)
        named.append((name, skim))
    return named


def _label(skim: Skim) -> str:
    measure, user_class, period = skim
    return "/".join(filter(None, [measure, user_class or "all", period]))


def skims_of(result: Result, options: SkimOptions) -> dict[Skim, Tensor]:
    """Every measure, for each class in each period."""
    classes: list[str | None] = [*class_names(result)]
    return {
        (measure, user_class, name): skim
        for name, period in periods_of(result).items()
        for user_class in classes or [None]
        for measure, skim in _of_class(period, user_class, options).items()
    }


def _of_class(result: Equilibrium, name: str | None, options: SkimOptions) -> dict[str, Tensor]:
    costs = part_of(result, name).skims
    skims = [costs, *route_skims(result, name)] if options.along_routes else [costs]
    skims += [attribute_skim(result, kept_column(result.network, x), name) for x in options.columns]
    measures = dict(zip(options.measures, skims, strict=True))
    if options.within_zones is None:
        return measures
    for measure, skim in measures.items():
        if measure != "toll":  # which is paid at a place, and is no share of anything
            diagonal = within_zones(costs, skim, *options.within_zones)
            measures[measure] = skim.diagonal_scatter(diagonal)
    return measures


def within_zones(costs: Tensor, values: Tensor, zones: int, share: float) -> Tensor:
    """A ``share`` of the mean of the ``values`` to the cheapest ``zones``, or 0 if none."""
    others = costs.detach().clone().fill_diagonal_(math.inf)
    least, nearest = others.topk(min(zones, len(costs)), largest=False)
    mean = values.gather(1, nearest).where(least.isfinite(), math.nan).nanmean(1)
    return share * mean.nan_to_num(0.0)

"""The ways in which two runs may differ by more than a scheme."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..equilibrium import Equilibrium
from ..network import FACTORS
from .measures import alike, array


def obstacles(base: Equilibrium, scheme: Equilibrium) -> Iterator[str]:
    """What leaves the two runs with no common measure of the users' surplus."""
    # A scheme that drops none may have only the trips that the base kept. Its model will tell.
    if scheme.dropped and not alike(base.dropped, scheme.dropped):
        yield dropped(base, scheme)
    if base.classes.keys() != scheme.classes.keys():
        names = (", ".join(result.classes) or "none" for result in (base, scheme))
        yield _differ("user classes", *names)
    if (old := _route_model(base)) != (new := _route_model(scheme)):
        yield _differ("route models", old, new)
    units = [result.network._features.time_unit for result in (base, scheme)]
    if all(units) and units[0] != units[1]:
        yield _differ("units of time", *units)


def dropped(base: Equilibrium, scheme: Equilibrium) -> str:
    return (
        f"The base dropped {base.dropped:,.6g} trips that had no route, and the scheme "
        f"{scheme.dropped:,.6g}. Trips that are not made show in the totals as a saving."
    )


def caveats(base: Equilibrium, scheme: Equilibrium, links: pd.DataFrame) -> Iterator[str]:
    """What the changes include besides the scheme. ``links`` is ``Comparison.links``."""
    for name, result in (("base", base), ("scheme", scheme)):
        if not result.converged:
            yield f"The {name} did not converge (gap {result.gap:.1e}), so some changes are noise."
    if all(result.settings.get("system_optimum") for result in (base, scheme)):
        yield "Both runs are system optima, so the benefit is in marginal costs, which nobody pays."
    old, new = _assumptions(base), _assumptions(scheme)
    for name in (name for name in new if name in old):
        if not (
            old[name] == new[name] if isinstance(new[name], str) else alike(old[name], new[name])
        ):
            yield f"{_differ(name, old[name], new[name])} The changes include the effect of that."
    fields = links["changed"][links["status"] == "kept"]
    if (count := fields.str.contains("alpha|beta").sum()) > max(len(fields) / 2, 2):
        yield (
            f"The runs have different delay parameters on {count:,} of {len(fields):,} links. "
            "The changes include the effect of that."
        )


def _differ(what: str, base: Any, scheme: Any) -> str:
    base, scheme = (f"{x:g}" if isinstance(x, float) else x for x in (base, scheme))
    return f"The runs have different {what}: {base} in the base, and {scheme} in the scheme."


def _route_model(result: Equilibrium) -> str:
    settings, words = result.settings, "best routes"
    if gamma := settings.get("route_gamma"):
        words = f"logit {settings['route_set']} with a dispersion of {gamma:g}"
        words += f" and at most {most} links" if (most := settings["max_links"]) else ""
    return f"a system optimum on {words}" if settings.get("system_optimum") else words


def _assumptions(result: Equilibrium) -> dict[str, Any]:
    """What turns flows into costs, by its name in a message."""
    settings, network = result.settings, result.network
    delay = re.sub(r" at 0x\w+", "", str(settings.get("delay")))  # a custom function's address
    found: dict[str, Any] = {"delay functions": delay}
    if unit := network._features.length_unit:
        found["units of length"] = unit
    for factor in FACTORS:
        words = f"{factor.replace('_', ' ')}s"
        if not result.classes:
            found[words] = settings.get(factor, 0.0)
        for name in result.classes:
            found[f"{words} for {name!r}"] = settings.get(f"{factor}_{name}", settings[factor])
    return found | {f"pce for {n!r}": float(array(c.pce)) for n, c in result.classes.items()}

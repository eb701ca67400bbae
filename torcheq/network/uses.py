"""Whom a link's ``allowed_uses`` admit."""

import re

from . import Network

ANY_OTHER = "*"  # as a use: every class that no link names
NO_CARS = "no cars"  # as a use: the link's other uses do not include cars, whatever they mean
_CARS = re.compile(r"(auto(mobile)?|car|pc|passengercar|motorcar)s?|sov|drive|da")
_OFF_ROAD = re.compile(
    r"walk(ing)?|foot|ped(estrian)?s?|(bike|bicycle|cycle)s?|cycling|(light|heavy)?rail(way)?"
    r"|trains?|subway|metro|aeroway|ferry"
)
_OTHER_VEHICLES = re.compile(
    r"hov\d*p?|sr\d+p?|carpools?|bus(es)?|brt|trams?|transit|pt|taxis?|trucks?|trk|hgv|freight"
)


def is_off_road(uses: frozenset[str] | None) -> bool:
    """Whether a link is known to be for no motor traffic."""
    return bars_cars(uses) and all(map(_OFF_ROAD.fullmatch, _words(uses)))


def names_cars(uses: frozenset[str] | None) -> bool:
    """Whether a link is known to be open to any car."""
    return uses is None or ANY_OTHER in uses or any(map(_CARS.fullmatch, _words(uses)))


def bars_cars(uses: frozenset[str] | None) -> bool:
    """Whether a link is known to be for others alone. A use of unknown meaning may be a car's."""
    others = [_OFF_ROAD.fullmatch(word) or _OTHER_VEHICLES.fullmatch(word) for word in _words(uses)]
    return (NO_CARS in (uses or ()) or (bool(others) and all(others))) and not names_cars(uses)


def barred_links(network: Network, name: str | None) -> list[bool]:
    """The links that a class may not use. Trips without a class are those of cars."""
    kinds = set(filter(None, network.allowed_uses or ()))
    admitting = {None, *_admitting(kinds, name)}
    return [uses not in admitting for uses in network.allowed_uses or [None] * network.num_links]


def _admitting(kinds: set[frozenset[str]], name: str | None) -> set[frozenset[str]]:
    if name is None:
        return {uses for uses in kinds if not bars_cars(uses)}
    key = name.casefold()
    for spellings in {key}, {f"{key}s", key.removesuffix("s")}:
        if named := {uses for uses in kinds if spellings.intersection(map(str.casefold, uses))}:
            return named
    is_car = names_cars(frozenset({name}))
    return {uses for uses in kinds if (names_cars(uses) if is_car else ANY_OTHER in uses)}


def _words(uses: frozenset[str] | None) -> list[str]:
    """A single letter is a code, which the readers put beside the name that it stands for."""
    return [re.sub(r"[\W_]", "", use.casefold()) for use in uses or () if len(use) > 1]

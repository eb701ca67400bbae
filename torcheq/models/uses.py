"""Whom a link's ``allowed_uses`` admit."""

import re

from ..network import Network

ANY_OTHER = "*"  # as a use: every class that no link names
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
    return bool(uses) and all(_OFF_ROAD.fullmatch(word) for word in _words(uses))


def names_cars(uses: frozenset[str] | None) -> bool:
    """Whether a link is known to be open to any car."""
    return uses is None or ANY_OTHER in uses or any(map(_CARS.fullmatch, _words(uses)))


def bars_cars(uses: frozenset[str] | None) -> bool:
    """Whether a link is known to be for others alone. A use of unknown meaning may be a car's."""
    if not uses or names_cars(uses):
        return False
    # A single letter is a code, which the readers put beside the name that it stands for.
    words = [word for word in _words(uses) if len(word) > 1]
    return bool(words) and all(
        _OFF_ROAD.fullmatch(w) or _OTHER_VEHICLES.fullmatch(w) for w in words
    )


def barred_links(network: Network, name: str | None) -> list[bool]:
    """The links that a class may not use. Trips without a class are those of cars."""
    kinds = set(network.allowed_uses or ())
    if name is None:
        barred = {uses: bars_cars(uses) for uses in kinds}
    else:
        barred = {u: u is not None and name.casefold() not in map(str.casefold, u) for u in kinds}
        if all(barred[uses] for uses in kinds - {None}):  # no link names the class
            is_car = names_cars(frozenset({name}))
            for uses in filter(None, kinds):
                barred[uses] = not (names_cars(uses) if is_car else ANY_OTHER in uses)
    return [barred[uses] for uses in network.allowed_uses or ()] or [False] * network.num_links


def _words(uses: frozenset[str] | None) -> list[str]:
    return [re.sub(r"[\W_]", "", use.casefold()) for use in uses or ()]

"""Whom a link's ``allowed_uses`` admit.

A link's uses are a set of words from the user's file, such as ``{"bus", "taxi"}``, or None if it is
open to all. A class is admitted by its name. Trips without a class are those of cars, which only a
link that is known to be for others keeps out, since a word of unknown meaning may stand for cars.
"""

import re

from .network import Network

Uses = frozenset[str]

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


def is_off_road(uses: Uses | None) -> bool:
    """Whether a link is known to be for no motor traffic."""
    return bars_cars(uses) and all(map(_OFF_ROAD.fullmatch, _words(uses)))


def names_cars(uses: Uses | None) -> bool:
    """Whether a link is known to be open to any car."""
    return uses is None or ANY_OTHER in uses or any(map(_CARS.fullmatch, _words(uses)))


def bars_cars(uses: Uses | None) -> bool:
    """Whether a link is known to be for others alone. A use of unknown meaning may be a car's."""
    if uses is None or names_cars(uses):
        return False
    if NO_CARS in uses:
        return True
    others = [_OFF_ROAD.fullmatch(word) or _OTHER_VEHICLES.fullmatch(word) for word in _words(uses)]
    return bool(others) and all(others)


def barred_links(network: Network, name: str | None) -> list[bool]:
    """The links that a class may not use. Trips without a class are those of cars."""
    if network.allowed_uses is None:
        return [False] * network.num_links
    admitting = _admitting({uses for uses in network.allowed_uses if uses}, name)
    return [uses is not None and uses not in admitting for uses in network.allowed_uses]


def _admitting(kinds: set[Uses], name: str | None) -> set[Uses]:
    """Of the sets of uses that a network has, those that admit a class."""
    if name is None:
        return {uses for uses in kinds if not bars_cars(uses)}
    key = name.casefold()
    plural_or_singular = {f"{key}s", key.removesuffix("s")}
    for spellings in ({key}, plural_or_singular):
        if named := {uses for uses in kinds if spellings.intersection(map(str.casefold, uses))}:
            return named
    # No link names this class.
    if names_cars(frozenset({name})):
        return {uses for uses in kinds if names_cars(uses)}
    return {uses for uses in kinds if ANY_OTHER in uses}


def _words(uses: Uses | None) -> list[str]:
    """The uses in lower case and without punctuation.

    A single letter is left out: it is a code, which the readers put beside the name it stands for.
    """
    return [re.sub(r"[\W_]", "", use.casefold()) for use in uses or () if len(use) > 1]

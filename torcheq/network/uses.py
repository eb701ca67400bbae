"""Whom a link's ``allowed_uses`` admit.

A link's uses are a set of words from the user's file, such as ``{"bus", "taxi"}``, or None if it is
open to all. A class is admitted by its name. Trips without a class are those of cars, which only a
link that is known to be for others keeps out, since a word of unknown meaning may stand for cars.
"""

import re

from ..errors import InputError, Option, some
from .network import Network

Uses = frozenset[str]

ANY_OTHER = "*"  # as a use: every class that no link names
NO_CARS = "no cars"  # as a use: the link's other uses do not include cars, whatever they mean
_CARS = re.compile(r"(auto(mobile)?|car|pc|passengercar|motorcar)s?|sov|drive|da")
_OFF_ROAD = re.compile(
    r"walk(ing)?|foot|ped(estrian)?s?|(bike|bicycle|cycle)s?|cycling|(light|heavy)?rail(way)?"
    r"|trains?|subway|metro|aeroway|ferry"
)
_TRUCKS = re.compile(r"trucks?|trk|hgv|freight|lorry")
_TRANSIT = re.compile(r"bus(es)?|brt|trams?|transit|pt")
_SHARED_CARS = re.compile(r"hov\d*p?|sr\d+p?|carpools?|taxis?")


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
    kinds = (_OFF_ROAD, _TRUCKS, _TRANSIT, _SHARED_CARS)
    others = [any(kind.fullmatch(word) for kind in kinds) for word in _words(uses)]
    return bool(others) and all(others)


def barred_links(network: Network, name: str | None) -> list[bool]:
    """The links that a class may not use. It is an error if the links' uses leave that open."""
    if network.allowed_uses is None:
        return [False] * network.num_links
    admitting = _admitting(
        {uses for uses in network.allowed_uses if uses}, name, None in network.allowed_uses
    )
    return [uses is not None and uses not in admitting for uses in network.allowed_uses]


def _admitting(kinds: set[Uses], name: str | None, has_open_links: bool) -> set[Uses]:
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
    admitting = {uses for uses in kinds if ANY_OTHER in uses}
    for vehicles in _TRUCKS, _TRANSIT:  # these are no cars, and may go by another name
        if vehicles.fullmatch(key):
            admitting |= {uses for uses in kinds if any(map(vehicles.fullmatch, _words(uses)))}
            if admitting or has_open_links:
                return admitting
    # A class of any other name may be a part of those that the links name.
    words = {word for uses in kinds - admitting for word in _words(uses)}
    doubtful = sorted(
        word
        for word in words
        if word in key or _CARS.fullmatch(word) or _SHARED_CARS.fullmatch(word)
    )
    if doubtful:
        raise InputError(
            f"No link names the class {name!r}, and some are only for {some(doubtful)}. Say which "
            "of those it belongs to as the network is read, as in ",
            Option("uses", {doubtful[-1]: name}),
            ".",
        )
    return admitting


def _words(uses: Uses | None) -> list[str]:
    """The uses in lower case and without punctuation.

    A single letter is left out: it is a code, which the readers put beside the name it stands for.
    """
    return [re.sub(r"[\W_]", "", use.casefold()) for use in uses or () if len(use) > 1]
